import numpy as np
import pandas as pd
import pytest
from conftest import draw, rmse, true_quantile
from scipy.stats import binom, norm, t

import qam
from qam._engine.inference.wald import simultaneous_multiplier

FORMULA = "y ~ s(x, k=12) + s(z, k=8) + s(w, k=8) + g"


@pytest.fixture(scope="module")
def repeats():
    return [qam.fit(FORMULA, draw(600, seed), tau=[0.5, 0.9]) for seed in range(40)]


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_bands_cover_and_are_no_wider_than_the_errors(tau, repeats):
    test = draw(300, 99)
    bands = pd.concat(r[tau].interval(test) for r in repeats)
    truth = np.tile(true_quantile(test, tau), 40)
    assert 0.92 <= ((bands.lower < truth) & (truth < bands.upper)).mean() <= 0.985
    assert 0.75 < rmse(bands.estimate, truth) / rmse(bands.se, 0) < 1.15


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_term_tests_find_signal_and_spare_noise(tau, repeats):
    rejected = pd.DataFrame([r[tau].term_tests.pvalue < 0.05 for r in repeats])
    assert rejected[["g", "s(x)", "s(z)"]].all(axis=None)
    assert rejected["s(w)"].sum() <= binom.ppf(0.95, 40, 0.05)


def test_confidence_intervals_cover_a_coefficient(repeats):
    limits = np.array([r[0.9].conf_int().loc["g[T.b]"] for r in repeats])
    assert np.mean((limits[:, 0] < 1) & (limits[:, 1] > 1)) >= 0.875


@pytest.mark.parametrize("derivative", [0, 1])
def test_simultaneous_bands_hold_the_whole_curve(derivative, repeats):
    held = []
    for seed, fits in enumerate(repeats):
        band = fits[0.5].effect("s(z)", simultaneous=True, derivative=derivative, points=40)
        truth = 2 * band.z if derivative else band.z**2 - (draw(600, seed).z ** 2).mean()
        held.append(((band.lower < truth) & (truth < band.upper)).all())
    assert np.mean(held) >= 0.85


def test_simultaneous_multiplier_is_sidaks_for_independent_points():
    expected = norm.ppf((1 + 0.95 ** (1 / 20)) / 2)
    assert simultaneous_multiplier(3 * np.eye(20), 0.95) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("exact", [False, True])
def test_standard_error_of_a_plain_quantile(exact):
    y = np.random.default_rng(0).normal(size=20_000)
    fit = qam.fit("y ~ 1", {"y": y}, tau=0.8, exact=exact)
    assert fit.bse.item() == pytest.approx(
        np.sqrt(0.16 / 20_000) / norm.pdf(norm.ppf(0.8)), rel=0.08
    )


def test_interval_agrees_with_the_covariance(data):
    fit = qam.fit(FORMULA + " + x:w", data)
    X, band = fit.design_matrix(data), fit.interval(data, level=0.8)
    np.testing.assert_allclose(band.se**2, np.sum(X @ fit.cov_params().to_numpy() * X, axis=1))
    np.testing.assert_allclose(band.upper - band.estimate, norm.ppf(0.9) * band.se)
    np.testing.assert_allclose(fit.bse**2, np.diag(fit.cov_params()))


def test_derivatives_of_a_known_curve(data):
    fit = qam.fit("y ~ s(x)", data.assign(x=10 * data.x, y=(10 * data.x) ** 3), exact=True)
    slope, bend = (fit.effect("s(x)", derivative=order) for order in (1, 2))
    np.testing.assert_allclose(slope.estimate, 3 * slope.x**2, atol=1e-2)
    np.testing.assert_allclose(bend.estimate, 6 * bend.x, atol=0.1)


def test_default_beats_the_exact_estimator_in_a_tail():
    test = draw(300, 99)

    def error(exact):
        fits = (qam.fit(FORMULA, draw(500, seed), tau=0.95, exact=exact) for seed in range(5))
        return np.mean([rmse(fit.predict(test), true_quantile(test, 0.95)) for fit in fits])

    assert error(False) < 0.7 * error(True)


def test_default_leaves_a_wrong_pilot():
    """Only the far upper tail depends on x, so no location-scale model fits."""
    x, z = draw(6000).x, np.random.default_rng(1).normal(size=6000)

    def quantile(z):
        return z + 6 * np.sin(np.pi * x) ** 4 * np.maximum(z - 1, 0)

    fits = qam.fit("y ~ s(x)", {"x": x, "y": quantile(z)}, tau=[0.2, 0.97])
    assert rmse(fits[0.2].fittedvalues, quantile(norm.ppf(0.2))) < 0.1
    assert rmse(fits[0.97].fittedvalues, quantile(norm.ppf(0.97))) < 0.4


def test_many_levels_never_cross_and_match_single_fits(data):
    fits = qam.fit(FORMULA, data, tau=np.arange(0.05, 1, 0.05)[::-1])
    far = draw(500, 1).assign(x=lambda d: 40 * d.x - 20)
    assert (np.diff(pd.concat([fit.predict(far) for fit in fits.values()], axis=1)) < 0).any()
    assert (np.diff(fits.predict(far)) >= 0).all()
    assert fits.taus[5] == fits[0.3].tau == 0.3
    assert rmse(fits[0.8].predict(data), qam.fit(FORMULA, data, tau=0.8).predict(data)) < 0.02
    assert fits.effect("s(x)").groupby("tau").ngroups == 19
    assert (
        fits.interval(data).query("tau == 0.8").drop(columns="tau").equals(fits[0.8].interval(data))
    )
    with pytest.raises(KeyError, match=r"0\.33"):
        fits[0.33]


def test_check_counts_rows_below_with_binomial_limits():
    d = draw(2000)
    fit = qam.fit("y ~ s(x) + s(z) + g", d, tau=0.8)
    check = fit.check()
    row = check.table.set_index(["variable", "bin"]).loc["g", "b"]
    assert row.below == pytest.approx((fit.resid[d.g == "b"] < 0).mean())
    np.testing.assert_allclose(
        [row.lower, row.upper], np.divide(binom.interval(0.95, row.rows, 0.8), row.rows)
    )
    assert check.table.ok.mean() > 0.9
    assert len(check.plot().axes) == 3


def test_check_notices_a_shift_and_a_small_basis():
    d = draw(2000)
    line = qam.fit("y ~ x + z + g", d)
    with pytest.warns(qam.QAMWarning, match="about 0.3 higher"):
        assert not line.check(d.assign(y=d.y + 0.3)).table.ok.iloc[0]
    wavy = d.assign(y=d.y + np.sin(40 * d.x))
    with pytest.warns(qam.QAMWarning, match=r"basis of s\(x\) looks too small"):
        check = qam.fit("y ~ s(x, k=6) + s(z) + g", wavy).check()
    assert list(check.basis.too_small) == [True, False]
    assert not qam.fit("y ~ s(x, k=40) + s(z) + g", wavy).check().basis.too_small.any()


def test_an_idle_term_does_not_pick_up_wiggles_from_the_spread():
    """The spread is a product of two covariates' effects, which no additive model holds."""
    d = draw(120)
    d["y"] = np.exp(1.5 * d.x + 1.5 * d.z) * np.random.default_rng(1).normal(size=120)
    curve = qam.fit("y ~ s(x) + s(z) + s(w)", d, tau=0.9).effect("s(w)").estimate
    assert np.count_nonzero(np.diff(np.sign(np.diff(curve)))) <= 3


def test_few_rows_give_honest_intervals_and_tests():
    covered, rejected = [], []
    for seed in range(150):
        noise = np.random.default_rng(seed).normal(size=20)
        line = qam.fit("y ~ x", {"x": np.arange(6), "y": np.arange(6) + noise[:6]})
        covered.append(np.prod(line.conf_int().loc["x"] - 1) < 0)
        flat = qam.fit("y ~ s(x)", draw(20, seed + 500).assign(y=norm.cdf(noise)), 0.25)
        rejected.append(flat.term_tests.pvalue.item() < 0.05)
    assert np.mean(covered) > 0.92
    assert np.mean(rejected) < 0.09


def test_a_small_fit_uses_one_t_distribution_throughout():
    fit = qam.fit("y ~ z", draw(20))
    df, ratio = 20 * (1 - fit.edf.sum() / 20) ** 2 / 2, fit.params["z"] / fit.bse["z"]
    assert fit.term_tests.pvalue["z"] == pytest.approx(2 * t.sf(abs(ratio), df))
    for band in (fit.interval(), fit.effect("z"), fit.effect("z", simultaneous=True)):
        np.testing.assert_allclose(
            band.upper - band.estimate, t.ppf(0.975, df) * band.se, rtol=0.03
        )
    assert "P>|t|" in str(fit.summary())
