"""trend() beyond the data: its parts against direct sums and a general optimiser, and known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import softmax
from scipy.stats import norm

import qam
from qam import _constants as constants
from qam._forecast.combination import Trials, _best_mixture
from qam._forecast.errors import ForecastErrors
from qam._forecast.smoothers import Cells, Smoothers

TAUS = [0.1, 0.5, 0.9]


def series(y):
    return pd.DataFrame({"t": np.arange(len(y)), "y": y})


def forecast(y, horizons, formula="y ~ trend(t)"):
    fits = qam.fit(formula, series(y), TAUS, time="t")
    return fits.predict({"t": len(y) - 1 + np.array(horizons)}).to_numpy()


def test_each_rule_is_a_weighted_level_with_a_damped_slope():
    rng = np.random.default_rng(0)
    t = np.sort(rng.choice(90, 50, replace=False)) * 1.0
    z = rng.normal(size=50)
    w = rng.uniform(1, 2, 50)
    cells = Cells(np.zeros(50, np.int64), t, z + t / 9, w, np.full(50, 99.0))
    order = np.r_[:30, 31:50, 30]
    smoothers = Smoothers.empty(1, 90)
    for part in np.split(order, [20, 49]):  # one cell comes late
        smoothers = smoothers.after(Cells(*(column[part] for column in cells)))[0]
    found = smoothers.forecasts(smoothers.sums, np.array([[7.0]]))[0, 0]
    for value, level, slope in zip(found, *smoothers.rules, strict=True):
        first, second = (w * np.exp((t - t[-1]) / smoothers.memories[j]) for j in (level, slope))
        (variance, covariance), _ = np.cov(t, cells.values, aweights=second, bias=True)
        reach = constants.SLOPE_REACH * np.sqrt(variance + 1)
        ahead = t[-1] - np.average(t, weights=first) + reach * (1 - np.exp(-7 / reach))
        rise = (slope >= 0) * covariance / (variance + 1) * ahead
        assert value == pytest.approx(np.average(cells.values, weights=first) + rise)


def test_the_mixture_of_rules_is_the_best_one():
    errors = np.random.default_rng(0).normal(size=(60, 5)) @ np.triu(np.ones((5, 5)))
    C, prior = errors.T @ errors, np.array([1, 2, 3, 2, 2]) / 10

    def cost(a):
        return 15 * np.log(a @ C @ a) + a @ np.log(a / prior)

    best = softmax(minimize(lambda x: cost(softmax(x)), np.zeros(5), tol=1e-10).x)
    assert_allclose(_best_mixture(C, 30, prior), best, atol=2e-3)


def test_the_errors_of_a_noisy_walk_are_learned_and_drawn():
    rng, h = np.random.default_rng(0), np.arange(1.0, 33)
    made = np.cumsum(rng.normal(size=(4000, 32)) / 2, axis=1) + rng.normal(size=(4000, 32))
    errors = ForecastErrors.of(Trials(h + 0 * made, 1 + 0 * made, made, 1e4), [made])
    assert_allclose(errors.scales(h), np.sqrt(1 + h / 4), rtol=0.04)
    drawn = errors.scores([(np.zeros(32, int), h)], 4000, rng)
    assert_allclose(drawn.var(axis=1), 1, atol=0.1)
    assert_allclose(np.corrcoef(drawn), np.corrcoef(made.T), atol=0.08)


def test_a_random_walk_starts_from_its_last_value_and_fans_out_with_the_root_of_the_horizon():
    walks = np.cumsum(np.random.default_rng(0).normal(size=(8, 600)), axis=1)
    found = np.array([forecast(y, [1, 4, 16]) - y[-1] for y in walks])
    assert np.abs(found[:, 0, 1]).mean() < 0.3
    assert_allclose(
        np.ptp(found, axis=2).mean(axis=0) / 2, norm.ppf(0.9) * np.sqrt([1, 4, 16]), rtol=0.2
    )


def test_a_line_goes_on_and_is_damped_far_ahead():
    y = np.arange(200) / 2 + np.random.default_rng(0).normal(size=200) / 20
    near, later, far, furthest = forecast(y, [1, 10, 2000, 20_000])[:, 1] - 99.5
    assert_allclose([near, later], [0.5, 5], atol=0.25)
    assert 30 < far < 150 and furthest == pytest.approx(far, rel=0.01)


def test_noise_that_fades_is_forecast_to_fade():
    shocks = np.random.default_rng(0).normal(size=3000)
    shocks[-3:] = 2
    y = lfilter([1], [1, -0.8], shocks)
    assert_allclose(forecast(y, [1, 3, 40])[:, 1], y[-1] * 0.8 ** np.array([1, 3, 40]), atol=0.9)


def test_one_wild_last_value_is_doubted_and_a_jump_that_repeats_is_believed():
    y = np.cumsum(np.random.default_rng(0).normal(size=300))
    assert forecast(y + 500 * (np.arange(300) == 299), [1])[0, 1] - y[-1] < 25
    assert forecast(y + 60 * (np.arange(300) > 295), [1])[0, 1] - y[-1] > 50


def test_rows_that_share_a_time_keep_their_own_spread():
    d = pd.DataFrame({"t": np.arange(3000) // 30, "y": np.random.default_rng(0).normal(size=3000)})
    found = qam.fit("y ~ trend(t)", d, TAUS, time="t").predict({"t": [100, 104]})
    assert_allclose(found, [norm.ppf(TAUS)] * 2, atol=0.22)


def test_the_error_of_the_other_terms_counts_in_the_past_errors():
    """Sixty free effects leave residuals that are far smaller than the errors of a forecast."""
    rng = np.random.default_rng(0)
    d = series(rng.normal(size=3180)).assign(g=(np.arange(3180) % 60).astype(str))
    fits = qam.fit("y ~ trend(t) + g", d[:180], TAUS, time="t")
    limits = fits.predict(d[180:].assign(t=180 + np.arange(3000) % 10))
    assert 0.76 < d.y[180:].between(limits[0.1], limits[0.9]).mean() < 0.93


@pytest.fixture(scope="module")
def shops():
    """All rise together, and each wanders. Shop 0 opened four days before the end of training."""
    rng, t = np.random.default_rng(0), np.arange(140)
    own = 5 * rng.normal(size=(25, 1)) + np.cumsum(rng.normal(size=(25, 140)), axis=1) / 10
    d = pd.DataFrame(
        {"shop": np.arange(25).repeat(140), "t": np.tile(t, 25), "truth": (own + t / 4).ravel()}
    )
    d = d.assign(y=d.truth + rng.normal(size=len(d)) / 2).query("shop > 0 or t >= 116")
    past = d.query("t < 120 and (shop != 1 or t < 100)")
    return qam.fit("y ~ trend(t, by=shop)", past, TAUS, cluster="shop", time="t"), d.query(
        "t >= 120"
    )


def test_many_series_borrow_their_slope_and_keep_their_levels(shops):
    fits, future = shops
    found = fits.predict(future)
    errors = (found[0.5] - future.truth).abs().groupby(future.shop).mean()
    assert errors.mean() < 0.45 and errors[[0, 1]].max() < 1.2
    assert 0.72 < future.y.between(found[0.1], found[0.9]).mean() < 0.92
    new = fits.predict({"t": [130], "shop": [99]}, new_levels="marginal").iloc[0]
    assert_allclose(new, future.query("t == 130").y.quantile(TAUS), atol=2.5)


@pytest.mark.filterwarnings("ignore:The guarantee")
def test_every_view_of_a_forecast_agrees(shops, tmp_path):
    (fits, future), path = shops, tmp_path / "m.qam"
    fit, later = fits[0.9], future.query("shop == 2")
    fits.save(path)
    assert qam.load(path).predict(future).equals(fits.predict(future, outside="raise"))
    assert_allclose(fit.contributions(future).sum(axis=1), fit.predict(future))
    assert_allclose(fit.interval(future).estimate, fit.predict(future))
    assert_allclose(fits.cdf(future, fit.predict(future)), 0.9)
    assert (
        future.y > fits.conformalize(future).predict(future)[0.9] + 1e-9
    ).mean() == pytest.approx(0.1, abs=0.004)
    curve = fits[0.5].effect("trend(t)", later)
    assert_allclose(np.diff(curve.estimate), 0.25, atol=0.08)
    assert curve.se.is_monotonic_increasing
    assert_allclose(fits[0.5].effect("trend(t)", later, derivative=1).estimate, 0.25, atol=0.08)


def test_an_automatic_fit_lets_a_trend_pass_its_largest_value():
    t = np.arange(300)
    d = series(np.exp(t / 100 + np.random.default_rng(0).normal(size=300) / 50))
    fit = qam.fit("y ~ trend(t)", d, time="t", transform="auto")
    assert fit.predict({"t": [360]})[0] == pytest.approx(np.exp(3.6), rel=0.12)


@pytest.mark.filterwarnings("ignore::qam.QAMWarning")
@pytest.mark.parametrize("y", [[1.0, 3, 2], np.ones(50), np.arange(50.0)], ids=len)
def test_hardly_any_past_still_gives_ordered_numbers(y):
    found = forecast(y, [1, 1e6])
    assert (
        np.isfinite(found).all() and found[0, 0] - 0.5 <= y[-1] + (y[-1] > 9) <= found[0, -1] + 0.5
    )


def test_the_quantiles_of_skewed_noise_go_on_as_they_are():
    draws = np.random.default_rng(0).exponential(size=(4, 500))
    found = np.mean([forecast(y, [1, 10, 30]) for y in draws], axis=(0, 1))
    assert_allclose(-np.expm1(-found), TAUS, atol=0.04)


def test_a_series_that_wanders_fans_out_more_than_its_steady_fellows():
    rng = np.random.default_rng(0)
    parts = (
        series(rng.normal(size=300) + (j < 3) * np.cumsum(rng.normal(size=300)) / 2).assign(g=j)
        for j in range(12)
    )
    fits = qam.fit("y ~ trend(t, by=g)", pd.concat(parts), TAUS, time="t", cluster="g")
    near, far = (np.ptp(fits.predict({"t": [t] * 12, "g": range(12)}), axis=1) for t in (300, 340))
    assert np.mean((far / near)[:3]) > 1.25 * np.mean((far / near)[3:])
