"""Sections 6 and 7 of docs/method.md, against dense algebra written from the equations."""

from math import ceil

import numpy as np
import pytest
from conftest import draw, estimator_of
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space, sqrtm
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm
from test_equations_pilot import FORMULA, biweight, calls_to, dense

import qam
from qam._dependence.correlation import UNCORRELATED
from qam._engine.estimators import Estimator
from qam._engine.inference.covariance import (
    FurtherDeparture,
    around_pilot,
    covariance,
    from_pilot,
    sandwich,
)
from qam._engine.inference.pilot_errors import PilotErrors, posterior
from qam._engine.inference.smoothness import total_edf
from qam._engine.settings import Score, as_declared, independent_rows
from qam._linalg.maps import IDENTITY

TAU = 0.8
CROWDING = 1 + 8 * (6 - 2) / 600  # (2.12), for three curves and their null spaces


def fit_and_workings(formula, data, tau=0.5, **options):
    """What `qam.fit` returns, and then what its estimator found at each level, in rising order."""
    recording, calls = calls_to(Estimator, "fit")
    with recording:
        fit = qam.fit(formula, data, tau, **options)
    return fit, *sorted((found for _, found in calls), key=lambda found: found.objective.tau)


def assert_same_covariance(found, wanted, tolerance=1e-6):
    units = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
    assert_allclose(found / units, wanted / units, atol=tolerance, rtol=0)


def capped(weights, rho, hessian, margin):
    """S, with each log λ at most `margin` above that which leaves one degree of freedom."""
    caps = [np.log(np.sum(hessian.diagonal()[w > 0] / w[w > 0])) + margin for w in weights]
    return np.diag(np.exp(np.minimum(rho, caps)) @ weights)


def scaled_design(pilot):
    X, _, sigma = dense(pilot.scaled)
    return X / sigma[:, None]


def noise_of(pilot):
    X, y, sigma = dense(pilot.scaled)
    return (y - X @ pilot.centre.coefficients) / sigma


def sparsity(pilot, tau):
    u = pilot.centre.edf / pilot.plain.count
    return pilot.centre.residuals.local_spread(tau) / (norm.pdf(norm.ppf(tau)) * np.sqrt(1 - u))


def lever(pilot, tau):
    noise, loss = noise_of(pilot), pilot.centre.psi.loss
    pinned = np.average(noise, weights=biweight(loss.alpha, loss.kink).pdf(noise))
    return pilot.centre.residuals.quantile(tau) - pinned


def departure(found):
    """T, the expected Hessian in β, Var ψ / E ψ', and the share A of (6.5)."""
    objective, pilot = found.objective, found.objective.pilot
    noise, Z, kernel = noise_of(pilot), scaled_design(pilot), biweight(objective.alpha)
    noise -= brentq(lambda at: kernel.cdf(noise - at).mean() - 1 + objective.tau, -9, 9)
    c = kernel.pdf(noise).mean()
    variance = kernel.cdf(noise).var() / (1 - pilot.centre.edf / len(Z))
    T, H = objective.to_model @ np.eye(len(objective.start)), c * Z.T @ Z
    S = np.diag(np.exp(found.tuned.rho) @ objective.priors)
    return T, H, variance / c, T @ inv(T.T @ H @ T + S) @ T.T @ H


def calibration(pilot):
    """I - b x̄'."""
    mean = scaled_design(pilot).mean(axis=0)
    return np.eye(len(mean)) - np.outer(
        pilot.projected_sigma, mean / (mean @ pilot.projected_sigma)
    )


def skewed(rows):
    """The noise changes its size and its form with x, and w has no effect."""
    d = draw(rows)
    skew, noise = 0.1 + 0.7 * d.x, np.random.default_rng(1).normal(size=rows)
    return d.assign(y=np.sin(6 * d.x) + d.z**2 + (0.3 + d.x) * np.expm1(skew * noise) / skew)


@pytest.fixture(scope="module")
def found():
    """With the shape taken as constant, so that the departure has work to do."""
    estimator = estimator_of("y ~ s(x, k=8) + s(z, k=6) + s(w, k=5)", skewed(600))
    vars(estimator)["changes"] = []
    return estimator.fit(TAU)


@pytest.fixture(scope="module")
def errors(found):
    return PilotErrors(found.objective.pilot, as_declared)


@pytest.mark.parametrize("power", [0, 1])
def test_scores_and_their_covariance_have_the_stated_power_of_sigma(errors, power):
    """(6.1) and (6.2)."""
    pilot = errors.pilot
    (X, y, sigma), (chunk,) = dense(pilot.scaled), pilot.scaled.rows.chunks
    score = Score(lambda rows: np.tanh(rows.y), power, 0.3, pilot.centre)
    assert_allclose(score.on(chunk), np.tanh(y) / sigma**power)
    assert_same_covariance(independent_rows(pilot, score), 0.3 * X.T / sigma ** (2 * power) @ X)


def test_the_posterior_adds_each_columns_own_dispersion_times_its_penalty():
    """(6.3)."""
    rng = np.random.default_rng(0)
    X, S = rng.normal(size=(20, 5)), np.r_[0, rng.uniform(5, 50, 4)]
    H, V = X.T @ X, X.T * rng.exponential(size=20) @ X
    P = inv(H + np.diag(S))
    assert_allclose(posterior(H, V, S), P @ (V + np.diag(V.diagonal() / H.diagonal() * S)) @ P)
    assert_allclose(posterior(H, 0.3, S), 0.3 * P)


def of_pilot_fit(fit, X, gamma):
    H = fit.psi.curvature * X.T @ X
    S = capped(fit.penalties.weights, fit.solution.rho, H, 1.5)
    assert (S.diagonal() < 0.9 * fit.solution.penalty.diagonal).any()
    return gamma * fit.psi.variance * fit.psi.curvature * inv(H + S)


def test_the_centres_covariance_caps_the_lambda_of_an_idle_term(errors):
    """(6.3), for independent rows."""
    pilot = errors.pilot
    assert_same_covariance(
        errors.of_centre, of_pilot_fit(pilot.centre, scaled_design(pilot), CROWDING)
    )


def test_the_pilots_covariance_adds_the_scales_through_its_lever(errors):
    """(6.4). J has a light penalty, a hundredth of the middle λ, for what the rows leave open."""
    pilot, fit = errors.pilot, errors.pilot.log_sigma_fit
    X, Z = dense(pilot.plain)[0], scaled_design(pilot)
    light = 0.01 * np.exp(fit.penalties.bounds(np.sum(Z**2, axis=0)).middle) @ fit.penalties.weights
    J = np.linalg.solve(Z.T @ Z + np.diag(light), Z.T @ X)
    of_spread = J @ of_pilot_fit(fit, X, 1.5 * CROWDING) @ J.T
    for tau in (0.05, TAU):
        wanted = errors.of_centre + lever(pilot, tau) ** 2 * of_spread
        assert_same_covariance(errors.covariance(tau), wanted, 1e-3)


def test_the_departure_has_its_own_error_and_leaves_a_share_of_the_pilots(errors, found):
    """(6.5) and (6.6). The tolerance allows for means taken on a histogram of the residuals."""
    T, H, dispersion, A = departure(found)
    pilot, Z = errors.pilot, scaled_design(errors.pilot) @ T
    # The caps take E ψ' at the pilot's quantile, and not where ψ averages zero.
    at_start = noise_of(pilot) - pilot.centre.residuals.quantile(TAU)
    c = biweight(found.objective.alpha).pdf(at_start).mean()
    S = capped(found.objective.priors, found.tuned.rho, c * Z.T @ Z, 3.0)
    own, inherited = (T @ part @ T.T for part in around_pilot(errors, found))
    left = np.eye(len(A)) - A
    assert_same_covariance(own, dispersion * T @ inv(T.T @ H @ T + S) @ T.T, 5e-3)
    assert_same_covariance(inherited, left @ errors.covariance(TAU) @ left.T, 5e-3)


def test_remaining_bias_is_the_second_moment_of_a_step_on_the_signs(errors, found):
    """(6.7). Its penalty is read off its P, and must leave each term some edf, but few."""
    objective, pilot, p = found.objective, errors.pilot, len(found.beta)
    (X, y, sigma), Z, s = dense(pilot.scaled), scaled_design(pilot), sparsity(pilot, TAU)
    g = -Z.T @ (biweight(objective.alpha / 16).cdf((y - X @ found.beta) / sigma) - 1 + TAU)
    H, dispersion = Z.T @ Z / s, TAU * (1 - TAU) * s
    square, spread = (
        part[:p, :p]
        for part in FurtherDeparture(errors, found, UNCORRELATED, IDENTITY).mean_square()
    )
    P = inv(H + np.diag((dispersion * inv(spread) - H).diagonal()))
    assert_same_covariance(spread, dispersion * P)
    assert_same_covariance(square, np.outer(P @ g, P @ g), 1e-3)
    for columns in found.estimator.coordinates.terms[1:]:
        assert 0.2 < (P @ H).diagonal()[columns].sum() < 2.5


def test_calibration_swaps_the_mean_error_for_that_of_a_sample_quantile(errors, found):
    """(6.8)."""
    pilot, T = errors.pilot, departure(found)[0]
    parts = [
        *around_pilot(errors, found),
        *FurtherDeparture(errors, found, UNCORRELATED, IDENTITY).mean_square(),
    ]
    moved, b = calibration(pilot) @ T, pilot.projected_sigma
    of_quantile = TAU * (1 - TAU) * sparsity(pilot, TAU) ** 2 / 600
    wanted = moved @ sum(parts) @ moved.T + of_quantile * np.outer(b, b)
    assert_same_covariance(covariance(errors, found)[0].covariance(), wanted)


def test_other_estimators_have_powells_sandwich_and_the_smoothing_bias():
    """(6.9)."""
    estimator = estimator_of(FORMULA, draw(300), criterion="gacv")
    found, pilot = estimator.fit(TAU), estimator.pilot
    X, _, sigma = dense(pilot.scaled)
    H, V = X.T / (sigma * sparsity(pilot, TAU)) @ X, TAU * (1 - TAU) * X.T @ X
    rho = np.minimum(found.tuned.rho, found.objective.bounds.shrunk + 1.5)
    S = np.diag(np.exp(rho) @ estimator.coordinates.penalties)
    wanted = inv(H + S) @ (V + V.diagonal() / H.diagonal() * S) @ inv(H + S)
    assert_same_covariance(sandwich(PilotErrors(pilot, as_declared), found), wanted)


def test_two_levels_share_what_each_leaves_of_the_pilots_errors(errors, found):
    """(6.10), through G₁G₂', which is the same whatever the roots."""
    pilot, other = errors.pilot, found.estimator.fit(0.2)
    low, high = (
        calibration(pilot) @ (np.eye(len(pilot.projected_sigma)) - departure(one)[3])
        for one in (other, found)
    )
    shared = errors.of_centre + lever(pilot, 0.2) * lever(pilot, TAU) * errors.of_spread
    wanted = low @ shared @ high.T
    product = from_pilot(errors, other) @ from_pilot(errors, found).T
    assert_allclose(product, wanted, atol=5e-3 * np.abs(wanted).max())


@pytest.mark.parametrize("criterion", ["qgacv", "gacv"])
def test_a_difference_of_levels_has_shared_and_correlated_errors(criterion):
    """(6.11). Roots are symmetric once each column is in units of its two standard errors' sum."""
    d = draw(300)
    fits, *both = fit_and_workings(FORMULA, d, [0.4, TAU], criterion=criterion)
    at = fits[TAU].params.index.str.startswith("s(x)")
    errors, units = PilotErrors(both[0].objective.pilot, as_declared), fits[0.4].bse + fits[TAU].bse
    G1 = G2 = np.zeros((at.sum(), 0))
    if criterion == "qgacv":
        G1, G2 = (
            (one.estimator.coordinates.to_params @ from_pilot(errors, one))[at] for one in both
        )
    D = np.diag(units[at])
    R1, R2 = (
        D @ sqrtm(inv(D) @ (fit.cov_params().loc[at, at].to_numpy() - G @ G.T) @ inv(D))
        for fit, G in zip(fits.values(), (G1, G2), strict=True)
    )
    r = np.sqrt(0.4 * (1 - TAU) / (TAU * (1 - 0.4)))
    wanted = (G1 - G2) @ (G1 - G2).T + R1 @ R1.T + R2 @ R2.T - r * (R1 @ R2.T + R2 @ R1.T)
    X = fits.design_matrix(d[:20])[:, at]
    assert_allclose(fits.difference("s(x)", TAU, 0.4, d[:20]).se ** 2, np.diag(X @ wanted @ X.T))


def pilots_edf(pilot, tau):
    """e₀."""
    e = []
    for fit, X in (
        (pilot.centre, scaled_design(pilot)),
        (pilot.log_sigma_fit, dense(pilot.plain)[0]),
    ):
        H = fit.psi.curvature * X.T @ X
        e.append(np.linalg.solve(H + np.diag(fit.solution.penalty.diagonal), H).diagonal())
    of_spread = lever(pilot, tau) ** 2 * pilot.log_sigma_fit.psi.variance
    return 1 - (1 - e[0]) * (1 - of_spread / (of_spread + pilot.centre.psi.variance) * e[1])


def last_step(found):
    """P and the observed H of (3.2), in θ."""
    objective = found.objective
    X, y, sigma = dense(objective.problem)
    slopes = biweight(objective.alpha).pdf((y - X @ found.tuned.trial.coefficients) / sigma)
    H = X.T * (slopes / sigma**2) @ X
    return inv(H + np.diag(np.exp(found.tuned.rho) @ objective.priors)), H


def test_a_column_counts_if_the_departure_the_centre_or_the_scale_uses_it(errors, found):
    """(7.1)."""
    P, H = last_step(found)
    e = (P @ H).diagonal()[: len(found.beta)]
    wanted = e + (1 - e) * pilots_edf(errors.pilot, TAU)
    assert_allclose(total_edf(errors, found, found.tuned.record[-1]), wanted, atol=2e-3)


def test_binding_constraints_project_both_the_pilots_edf_and_the_departures():
    """(7.2), for a curve that is held flat where it would rise."""
    estimator = estimator_of("y ~ s(x, k=10, constraint='D')", draw(400))
    found, pilot = estimator.fit(TAU), estimator.pilot
    p, T = len(found.beta), departure(found)[0]

    def projection(beta, P):
        C = estimator.coordinates.inequalities.toarray()
        face = null_space(C[C @ beta < 1e-7 * np.linalg.norm(C, axis=1)], rcond=1e-9)
        assert face.shape[1] < p
        return face @ np.linalg.solve(face.T @ inv(P) @ face, face.T @ inv(P))

    P, H = last_step(found)
    first = projection(found.objective.start[:p], pilot.centre.solution.inverse)
    last, PH = projection(T @ found.tuned.trial.coefficients, T @ P @ T.T), (P @ H)[:p, :p]
    wanted = last @ (PH + np.diag(1 - PH.diagonal()) @ first @ np.diag(pilots_edf(pilot, TAU)))
    edf = total_edf(PilotErrors(pilot, as_declared), found, found.tuned.record[-1])
    assert_allclose(edf, wanted.diagonal(), atol=2e-3)


@pytest.mark.parametrize("tau", [0.1, TAU])
def test_the_reported_lambda_asks_for_the_shortest_step_from_the_fit(tau):
    """(7.3), with the expected Hessian. The search stops within 0.02 s² of the least sum."""
    fit, found = fit_and_workings("y ~ s(x, k=10)", skewed(600), tau)
    objective, pilot = found.objective, found.objective.pilot
    (X, y, sigma), Z = dense(pilot.scaled), scaled_design(pilot)
    beta, kernel = objective.to_model @ found.tuned.trial.coefficients, biweight(objective.alpha)
    g = -Z.T @ (kernel.cdf((y - X @ beta) / sigma) - 1 + tau)
    H = kernel.pdf(noise_of(pilot) - pilot.centre.residuals.quantile(tau)).mean() * Z.T @ Z

    def distance(rho):
        S = np.exp(rho) * found.estimator.coordinates.penalties[0]
        moves = X @ np.linalg.solve(H + np.diag(S), g + S * beta)
        return np.sum(((moves - np.average(moves, weights=sigma**-2)) / sigma) ** 2)

    rho = np.log(600 * fit.smoothing["s(x)"])
    least = minimize_scalar(distance, bounds=(rho - 5, rho + 5)).fun
    assert distance(rho) - least < 0.02 * pilot.centre.spread**2


def test_a_term_is_tested_in_the_leading_directions_of_its_values():
    """(7.4) and (7.5). The columns of the surface are far from orthogonal on these rows."""
    d = draw(120).assign(w=lambda d: d.z + d.w / 2)
    fit = qam.fit("y ~ s(x, k=8) + te(z, w, k=4) + g", d, 0.6)
    nu = 120 * (1 - fit.edf.sum() / 120) ** 2 / 2
    for term, test in fit.term_tests.iterrows():
        at = fit.params.index.str.startswith(term)
        X = fit.design_matrix()[:, at]
        V, sure = (
            X @ fit.cov_params().loc[at, at].to_numpy() @ X.T,
            X[:, fit._estimate.edf[at] > 0.9],
        )
        rank, rest = (
            2 if term == "g" else max(ceil(test.edf - 0.05), 1),
            np.eye(120) - sure @ np.linalg.pinv(sure),
        )
        U = np.hstack([sure, np.linalg.eigh(rest @ V @ rest)[1][:, ::-1]])[:, :rank]
        values = X @ fit.params[at] @ U
        statistic = values @ np.linalg.solve(U.T @ V @ U, values)
        assert (test.chi2, test.df) == pytest.approx((statistic, rank))
        assert test.pvalue == pytest.approx(stats.f.sf(statistic / rank, rank, nu), abs=0, rel=1e-6)
    assert len(fit.term_tests) == 3
