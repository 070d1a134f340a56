"""Each part of the covariance, against a simulation or a closed form that fails without it."""

import numpy as np
import pandas as pd
import pytest
from conftest import draw, estimator_of, rmse
from scipy.stats import lognorm, norm

import qam
from qam._engine.inference.covariance import around_pilot, covariance
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.settings import independent_rows


def simulate(quantile, formula, tau, rows, repeats, **options):
    """Coverage of 95% bands, and the errors over the standard errors in root mean square."""
    test = draw(200, 999)
    bands, truth = [], np.tile(quantile(test, tau), repeats)
    for seed in range(repeats):
        d = draw(rows, seed)
        d["y"] = quantile(d, np.random.default_rng([seed, 1]).uniform(size=rows))
        bands.append(qam.fit(formula, d, tau, **options).interval(test))
    band = pd.concat(bands)
    covered = ((band.lower < truth) & (truth < band.upper)).mean()
    return covered, rmse(band.estimate, truth) / rmse(band.se, 0)


def test_the_centres_error_is_counted():
    def quantile(d, u):
        return 3 * np.sin(14 * d.x) + norm.ppf(u)

    assert 0.8 < simulate(quantile, "y ~ s(x)", 0.5, 400, 20)[1] < 1.1


def test_the_scales_error_is_counted():
    def quantile(d, u):
        return np.exp(0.8 * np.sin(14 * d.x)) * norm.ppf(u)

    assert 0.8 < simulate(quantile, "y ~ s(x)", 0.95, 2000, 20)[1] < 1.15


def test_the_departures_error_is_counted():
    """A term with a fixed λ borrows nothing, so all of its error is the departure's."""

    betas, variances = [], []
    for seed in range(60):
        d = draw(500).assign(y=np.random.default_rng(seed).normal(size=500))
        estimator = estimator_of("y ~ s(x, k=8, fx=TRUE)", d)
        found = estimator.fit(0.8)
        betas.append(found.beta)
        parts = around_pilot(PilotErrors(estimator.pilot, independent_rows), found)
        variances.append(np.diag(sum(parts)))
    simulated = np.var(betas, axis=0, ddof=1)[1:].sum()
    assert np.mean(variances, axis=0)[1:].sum() == pytest.approx(simulated, rel=0.2)


def test_bias_that_the_signs_still_show_is_counted():
    """The skew changes with x, so smoothing the loss biases the median differently along it."""

    def quantile(d, u):
        skew = 0.7 * np.sin(2 * np.pi * d.x) + 1e-9
        return np.expm1(skew * norm.ppf(u)) / skew

    assert simulate(quantile, "y ~ s(x)", 0.5, 1500, 20)[1] < 1.25


def test_the_mean_of_a_calibrated_fit_errs_as_a_sample_quantile():
    d, law = draw(40_000), lognorm(1.0)
    d["y"] = np.sin(5 * d.x) + law.rvs(len(d), random_state=1)
    for tau, fit in qam.fit("y ~ s(x)", d, tau=[0.5, 0.9]).items():
        mean = fit.design_matrix().mean(axis=0)
        expected = np.sqrt(tau * (1 - tau) / len(d)) / law.pdf(law.ppf(tau))
        assert np.sqrt(mean @ fit.cov_params() @ mean) == pytest.approx(expected, rel=0.06)


def test_the_sandwich_is_powells_under_a_changing_spread():
    d = draw(40_000)
    spread = np.exp(2 * d.x)
    d["y"] = spread * np.random.default_rng(1).normal(size=len(d))
    X = np.c_[np.ones(len(d)), d.x]
    inverse = np.linalg.inv(X.T / spread.to_numpy() @ X)  # the density at the median is φ(0) / σ
    expected = np.sqrt(np.diag(inverse @ X.T @ X @ inverse)) * 0.5 / norm.pdf(0)
    np.testing.assert_allclose(qam.fit("y ~ x", d, exact=True).bse, expected, rtol=0.05)


def test_the_sandwich_counts_the_smoothing_bias():
    def quantile(d, u):
        return np.sin(7 * d.x) + norm.ppf(u)

    assert simulate(quantile, "y ~ s(x, sp=2e-5)", 0.5, 500, 30, exact=True)[0] > 0.92


def by_cluster(pilot, score):
    def cluster_sums(chunk):
        masks = chunk.carried["id"] == np.arange(1000)[:, None]
        terms = chunk.weight * score.on(chunk)
        return (np.array([chunk.matrix.transposed_product(terms * mask) for mask in masks]),)

    sums = pilot.scaled.rows.sum(cluster_sums)[0] @ pilot.scaled.to_raw
    return sums.T @ sums


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("copies", [1, 4])
def test_summing_scores_by_cluster_sees_through_copied_rows(copies, exact):
    def variances(table, score_covariance):
        estimator = estimator_of("y ~ x + z", table, {"id": "id"}, exact=exact)
        vars(estimator)["changes"] = []  # it is not told of the copies, so it would find some
        errors = PilotErrors(estimator.pilot, score_covariance)
        return covariance(errors, estimator.fit(0.8))[0].errors() ** 2

    ratios = []
    for seed in range(5):
        d = draw(1000, seed).assign(id=np.arange(1000))
        d["y"] = d.z + np.exp(d.x) * np.random.default_rng([seed, 1]).normal(size=1000)
        ratios.append(
            variances(pd.concat([d] * copies), by_cluster) / variances(d, independent_rows)
        )
    np.testing.assert_allclose(np.sqrt(np.mean(ratios, axis=0)), 1, rtol=0.12)
