"""Section 11 of docs/method.md, against dense algebra written from the equations."""

import numpy as np
import pytest
from dependent_rows import autoregressive, panel, series
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats
from test_equations_bands import assert_same_covariance, fit_and_workings, noise_of, scaled_design
from test_equations_pilot import dense, psi_of

from qam._dependence.columns import excess
from qam._dependence.correlation import Correlated
from qam._dependence.undeclared import _serial, _within_levels
from qam._linalg.maps import Expansion


@pytest.fixture(scope="module")
def clustered():
    """The fit, its workings, and the B of whole clusters."""
    fit, found = fit_and_workings("y ~ s(x, k=7) + b", panel(0, 30, 8), cluster="id")
    ids = found.objective.pilot.scaled.rows.chunks[0].carried["cluster"]
    return fit, found, 1.0 * (ids[:, None] == ids)


@pytest.fixture(scope="module")
def in_time():
    """The fit, its workings, and the Bₖ of each depth."""
    fit, found = fit_and_workings("y ~ s(x, k=7) + s(w, k=5)", series(0, 400), time="t")
    t, shifts = np.arange(400), found.objective.pilot.scaled_strata.grouping.shifts
    return fit, found, np.array([t[:, None] >> s == t >> s for s in (0, *shifts)], dtype=float)


def hat_matrix(pilot):
    Z, centre = scaled_design(pilot), pilot.centre
    S = np.diag(centre.solution.penalty.diagonal / centre.psi.curvature)
    return Z @ np.linalg.solve(Z.T @ Z + S, Z.T)


def assert_bands_use_t(fit, df):
    band = fit.interval()
    assert_allclose((band.upper - band.estimate) / band.se, stats.t.ppf(0.975, df))


def test_each_stratum_loses_the_degrees_of_freedom_that_the_fit_takes_from_it(clustered):
    """(11.2), which two strata and two variances solve exactly."""
    _, found, B = clustered
    pilot = found.objective.pilot
    psi, A = psi_of(pilot.centre.psi.loss, noise_of(pilot)), hat_matrix(pilot)
    psi -= psi.mean()
    within, between = (
        psi @ P @ psi / (np.trace(P) - np.trace(P @ A)) for P in (np.eye(240) - B / 8, B / 8)
    )
    variances = np.array([within, (between - within) / 8])
    assert_allclose(pilot.centre.correlation.shares, variances / variances.sum())


def test_design_effects_multiply_the_penalties_and_price_the_edf(in_time):
    """(11.1) and (11.4), for the departure's own Γ."""
    _, found, blocks = in_time
    objective = found.objective
    X, _, sigma = dense(objective.unwinsorised)
    Z, gamma = X / sigma[:, None], np.tensordot(objective.correlation.shares, blocks, 1)
    kappa = (Z.T @ gamma @ Z).diagonal() / (Z.T @ Z).diagonal()
    assert np.ptp(kappa) > 2
    assert_allclose(objective.penalties.weights, objective.priors * kappa)
    assert_allclose(objective.penalties.prices, np.where(objective.priors.any(axis=0), kappa, 1))
    shrinkage, p = np.linspace(0, 0.9, len(found.beta)), len(found.beta)
    assert objective.correlation.taken(shrinkage) == pytest.approx(kappa[:p] @ (1 - shrinkage))


def test_the_gradient_and_hessian_are_discounted_to_the_information_that_they_hold():
    """(11.5)."""
    rng, t = np.random.default_rng(0), np.arange(40)
    X, g = rng.normal(size=(40, 4)).cumsum(axis=0), rng.normal(size=4)
    gram, correlated = X.T @ X, X.T @ 0.7 ** np.abs(t[:, None] - t) @ X
    found = Correlated(gram, correlated).discounted(Expansion(np.zeros(4), 0.0, g, 0.3 * gram))
    assert_allclose(found.gradient, gram @ inv(correlated) @ g, rtol=1e-6)
    assert_allclose(found.hessian, gram @ inv(correlated) @ (0.3 * gram), rtol=1e-6)


def test_bands_gain_the_positive_part_of_what_the_clusters_show_beyond_gamma(clustered):
    """(11.6), for scores with a slope in each cluster. E is first raised for what a fit takes."""
    _, found, B = clustered
    pilot, rng = found.objective.pilot, np.random.default_rng(0)
    (X, _, sigma), strata, Z = dense(pilot.scaled), pilot.scaled_strata, scaled_design(pilot)
    psi = B @ rng.normal(size=240) * X[:, -1] / X[:, -1].std() / 4 + 0.5 * rng.normal(size=240)
    S, variance = np.linspace(0, 30, X.shape[1]), 0.8
    pooled = Z.T @ (0.9 * np.eye(240) + 0.1 * B) @ Z
    E, V = Z.T @ (np.outer(psi, psi) * B) @ Z, variance * pooled
    L = np.linalg.cholesky(V + np.diag(V.diagonal() / (Z.T @ Z).diagonal() * S))
    directions = np.linalg.eigvalsh(inv(L) @ E @ inv(L).T).clip(0, 1).sum()
    left = 1 - min(directions / 30, 0.25)
    values, vectors = np.linalg.eigh(inv(L) @ (E / left - V) @ inv(L).T)
    positive = vectors * values.clip(0) @ vectors.T
    omega = 1 - directions * (directions + 1) / (2 * 30 * left**2) / np.sum(positive**2)
    assert values.min() < 0 < omega < 0.999
    correlation = strata.with_shares(np.array([0.9, 0.1]))
    (sandwich,), penalty = strata.sandwiches(correlation), S * correlation.design_effects
    added = excess(strata, sandwich, pilot.scaled.rows, lambda _: psi / sigma, variance, penalty)
    assert_same_covariance(added, omega * L @ positive @ L.T)


def test_sampling_weights_count_their_effective_rows_and_enter_v_squared():
    """(11.7), with weights that are large where the noise is."""
    d = series(0, 300, rho=0)
    w = (1 + 3 * d.y.abs()).to_numpy()
    _, found = fit_and_workings("y ~ s(x, k=6)", d, weights=w, weight_type="sampling")
    pilot, w = found.estimator.pilot, w * w.sum() / (w @ w)
    Z, psi = scaled_design(pilot), psi_of(pilot.centre.psi.loss, noise_of(pilot))
    assert_allclose(pilot.scaled.rows.chunks[0].weight, w)
    a = np.average(psi**2, weights=w**2) / np.average(psi**2, weights=w)
    assert_same_covariance(pilot.centre.correlation.correlated, a * Z.T * w**2 @ Z)


def test_serial_correlation_is_measured_about_the_means_on_either_side():
    """(11.8)."""
    noise = autoregressive(np.random.default_rng(0), 400, 0.2)
    s = stats.zscore(np.sign(noise))
    products = np.array(
        [
            (s[i] - s[i - 30 : i].mean()) * (s[i + 1] - s[i + 2 : i + 32].mean())
            for i in range(30, 400 - 31)
        ]
    )
    (finding,) = _serial("t", s, noise, [])
    assert finding.correlation == pytest.approx(products.mean())
    assert finding.pvalue == pytest.approx(stats.norm.sf(products.sum() / np.linalg.norm(products)))


def test_levels_are_compared_with_the_levels_on_either_side():
    """(11.9), with an eighth of the 40 levels on each side, against a χ² of the same two moments."""
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(40), sizes := rng.integers(3, 9, 40))
    s = stats.zscore(np.sign(0.5 * rng.normal(size=40)[codes] + rng.normal(size=len(codes))))
    total = variance = 0.0
    for j, m in enumerate(sizes[1:-1], 1):
        before, after = s[(j - 5 <= codes) & (codes < j)], s[(j < codes) & (codes <= j + 5)]
        mean = s[codes == j].mean()
        total += m * (mean - before.mean()) * (mean - after.mean()) - 1
        variance += 2 - 2 / m + 1.5 * m * (1 / len(before) + 1 / len(after))
    law = stats.chi2(2 * 38**2 / variance, scale=variance / (2 * 38))
    finding = _within_levels("id", s, codes)
    assert finding.correlation == pytest.approx(total / np.sum(sizes[1:-1] - 1))
    assert finding.pvalue == pytest.approx(law.sf(38 + total))


def test_bands_on_clusters_have_the_degrees_of_freedom_that_the_fit_leaves_them(clustered):
    """(11.10)."""
    fit, found, B = clustered
    assert_bands_use_t(fit, 30 - np.trace(B / 8 @ hat_matrix(found.objective.pilot)))


def test_bands_on_a_series_have_the_degrees_of_freedom_of_its_long_run_variance(in_time):
    """(11.10), where what the fit takes is tr AΓ: that is Σ κᵢeᵢ for orthogonal columns."""
    fit, found, blocks = in_time
    pilot = found.objective.pilot
    gamma = np.tensordot(pilot.centre.correlation.shares, blocks, 1)
    constant = scaled_design(pilot)[:, 0]
    kappa = constant @ gamma @ constant / (constant @ constant)
    df = (400 - np.trace(hat_matrix(pilot) @ gamma)) / (2 * kappa)
    assert df < 120
    assert_bands_use_t(fit, df)
