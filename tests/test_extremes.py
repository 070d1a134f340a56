"""Bands at any quantile, the tail's shape, shortfalls, densities and log scores."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qam
from qam._constants import TAIL_SHAPE_RISE
from qam._results.any_quantile import _between
from qam._results.distribution import _FALLS, _area_under
from qam._results.tails import Excesses, TailPosterior, fitted_tail

ROW = {"x": [0.5]}


def fitted(noise, rows=4000, tau="all", seed=0, **options):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=rows)
    return qam.fit("y ~ x", {"x": x, "y": noise.rvs(rows, random_state=rng)}, tau, **options)


def test_the_shape_and_its_error_are_those_of_maximum_likelihood():
    x = stats.genpareto(0.3).rvs(390, random_state=0)
    found = fitted_tail(Excesses(x, x, 0 * x, 1 + 0 * x), 1.0, (0.1, 0.1)).posterior
    shape, _, scale = stats.genpareto.fit(x, floc=0)
    assert found.mean == pytest.approx([shape, np.log(scale)], abs=0.02)
    assert np.sqrt(found.covariance.diagonal() * 390) == pytest.approx(
        [1 + shape, np.sqrt(2 + 2 * shape)], rel=0.1
    )
    wider = fitted_tail(Excesses(x, x, 0 * x, 1 + 0 * x), 1.0, (0.1, 0.1), 4.0).posterior
    assert wider.covariance[0, 0] / found.covariance[0, 0] == pytest.approx(4, rel=0.2)
    further = fitted_tail(Excesses(x, x, 0 * x, 1 + 0 * x), 1.0, (0.1, 0.01)).posterior
    threshold = stats.genpareto(shape, scale=scale).isf(0.1)
    assert np.exp(further.mean[1]) == pytest.approx(scale + shape * threshold, rel=0.03)


def test_the_likelihood_of_censored_and_late_excesses():
    lower, upper, entry = np.array([[1.0, 2, 0.5], [1, np.inf, 3], [0.4, 1, 0]])
    law = stats.genpareto(0.2, scale=1.5)
    wanted = law.pdf(1) / law.sf(0.4) * law.sf(2) / law.sf(1) * (law.cdf(3) - law.cdf(0.5))
    found = Excesses(lower, upper, entry, np.ones(3)).costs(np.array([0.2]), np.array([1.5]))
    assert found.item() == pytest.approx(-np.log(wanted))


def test_the_limits_of_an_excess_are_those_of_draws(monkeypatch):
    monkeypatch.setattr("qam._constants.TAIL_SHAPE_DRIFT", 0.0)
    posterior = TailPosterior(
        np.array([0.1, -1]), np.array([[0.01, -0.008], [-0.008, 0.02]]), 0.1, 100
    )
    shapes, logs = np.random.default_rng(0).multivariate_normal(*posterior[:2], 50_000).T
    limits = [
        np.quantile(stats.genpareto(shapes + rise, scale=np.exp(logs)).isf(np.exp(-5)), chance)
        for rise, chance in ((0, 0.05), (0.1 * TAIL_SHAPE_RISE, 0.95))
    ]
    assert posterior.limits(5, 0.9) == pytest.approx(limits, rel=0.01)


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.t(6)], ids=["normal", "t3", "t6"])
def test_shapes_rise_from_the_bulk_as_far_as_bands_allow(law):
    even = (np.arange(1000) + 0.5) / 1000
    inner, outer = (
        stats.genpareto.fit(law.isf(chance * even) - law.isf(chance), floc=0)[0]
        for chance in (0.25, 0.002)
    )
    assert outer - inner == pytest.approx(0.25 * TAIL_SHAPE_RISE, abs=0.025)


@pytest.mark.parametrize(
    "noise", [stats.norm(), stats.t(3), stats.expon()], ids=["normal", "t3", "exp"]
)
def test_bands_hold_between_and_beyond_the_fitted_quantiles(noise):
    taus, held = [0.5, 0.83, 0.999, 0.9999], []
    for seed in range(10):
        fits = fitted(noise, 2000, [0.05, 0.25, 0.5, 0.75, 0.95], seed)
        band = fits.interval(ROW, tau=taus)
        held.append((band.lower < noise.ppf(taus)) & (noise.ppf(taus) < band.upper))
    assert np.mean(held) >= 0.9
    assert band.estimate.tolist() == pytest.approx(fits.quantile(ROW, taus).iloc[0].tolist())
    assert band.se.is_monotonic_increasing
    assert band.iloc[[0]].equals(fits.interval(ROW).query("tau == 0.5"))
    assert band.se.iloc[2] < band.estimate.iloc[2] / 2


def test_the_band_between_two_quantiles_has_their_joint_error(monkeypatch):
    monkeypatch.setattr("qam._constants.UNSEEN_BEND", 0.0)
    fits = fitted(stats.norm(), 500, [0.3, 0.7], exact=True)
    (a, b), r = fits.interval(ROW).se, 0.3 / 0.7
    assert fits.interval(ROW, tau=0.5).se[0] == pytest.approx(
        np.sqrt(a**2 + b**2 + 2 * r * a * b) / 2
    )
    with pytest.raises(qam.QAMError, match="Too few quantiles"):
        fits.interval(ROW, tau=0.99)


def test_the_allowance_for_a_bend_is_a_lines_error_on_a_parabola(monkeypatch):
    monkeypatch.setattr("qam._constants.UNSEEN_BEND", 0.0)
    taus = [0.1, 0.5, 0.75, 0.95]
    z, wanted = stats.norm.ppf(taus), stats.norm.ppf(0.3)
    reaches = _between(SimpleNamespace(taus=taus, knots=(z + 3)[None] ** 2), 0.3, 0.95)[2]
    error = np.interp(wanted, z, (z + 3) ** 2) - (wanted + 3) ** 2
    assert reaches == pytest.approx(stats.norm.ppf(0.975) * error)


def test_a_far_band_reaches_outwards_and_carries_the_fitted_quantiles_errors(monkeypatch):
    fits = fitted(stats.norm(), 500, [0.2, 0.5, 0.8], exact=True)
    own, far = fits.interval(ROW), fits.quantile(ROW, 0.999).item()
    m = (far - own.estimate.iloc[2]) / own.estimate.diff().iloc[2]
    monkeypatch.setattr(TailPosterior, "limits", lambda *_: (m, m))  # as if the tail were known
    a, b, r = m * own.se.iloc[1], (1 + m) * own.se.iloc[2], 0.5
    assert fits.interval(ROW, tau=0.999).se[0] == pytest.approx(
        np.sqrt(a**2 + b**2 - 2 * r * a * b)
    )
    monkeypatch.setattr(TailPosterior, "limits", lambda *_: (m, m + 50))
    band = fits.interval(ROW, tau=[0.001, 0.999])
    lower, upper = (band.upper - band.estimate) / (band.estimate - band.lower)
    assert lower < 0.1 and upper > 10


def test_the_summary_gives_each_tails_shape():
    tails = dict(fitted(stats.genpareto(0.4)).summary().sections)[
        "Tails beyond the fitted quantiles"
    ]
    assert abs(tails["shape"]["upper tail"] - 0.4) < 2 * tails["std err"]["upper tail"] < 0.35
    assert tails["shape"]["lower tail"] < -0.3


@pytest.mark.parametrize(("noise", "transform"), [(stats.t(5), None), (stats.lognorm(0.5), "log")])
def test_a_shortfall_is_the_mean_of_the_quantiles_beyond(noise, transform):
    fits, steps = fitted(noise, transform=transform), (np.arange(200_000) + 0.5) / 200_000
    rows = pd.DataFrame({"x": 0.5 + 0 * steps})
    for tau, levels in ((0.05, 0.05 * steps), (0.9, 0.9 + 0.1 * steps)):
        found = fits.expected_shortfall(ROW, tau)[0]
        assert found == pytest.approx(fits.quantile(rows, pd.Series(levels)).mean(), rel=1e-3)
        assert found == pytest.approx(noise.ppf(levels).mean(), rel=0.08)


@np.errstate(invalid="ignore")
def test_the_shortfall_of_a_very_heavy_tail_is_paretos():
    excess = np.expm1(0.85 * _FALLS) / 0.85 * np.exp(-_FALLS)
    assert _area_under(excess[None], True) == pytest.approx(stats.genpareto(0.85).mean(), rel=1e-3)


def test_a_tail_with_no_mean_has_an_infinite_shortfall():
    fits = fitted(stats.lognorm(1, scale=1), transform="log")
    heavy = qam.fit(
        "y ~ 1",
        {"y": np.exp(stats.expon(scale=2).rvs(2000, random_state=0))},
        "all",
        transform="log",
    )
    assert np.isfinite(fits.expected_shortfall(ROW, 0.99)[0])
    with pytest.warns(qam.QAMWarning, match="too heavy to have a mean"):
        assert heavy.expected_shortfall(ROW, 0.99)[0] == np.inf


@pytest.mark.parametrize("transform", [None, "log", "sqrt", "logit", "asinh"])
def test_the_density_is_the_slope_of_the_cdf(transform):
    fits = fitted(stats.beta(3, 4), 500, transform=transform)
    d = pd.DataFrame({"x": 0.5, "y": np.linspace(0.013, 0.987, 50)})
    slopes = (fits.cdf(d, d.y + 1e-7) - fits.cdf(d, d.y - 1e-7)) / 2e-7
    np.testing.assert_allclose(fits.pdf(d), slopes, rtol=1e-4, atol=1e-7)
    assert fits.score(d).set_index("measure").value["log score"] == pytest.approx(
        -np.log(fits.pdf(d)).mean()
    )


def test_counts_and_piles_have_chances():
    fits, d = (
        fitted(stats.poisson(3), 1000, discrete=True),
        pd.DataFrame({"x": 0.5, "y": range(40)}),
    )
    np.testing.assert_allclose(fits.pdf(d).cumsum(), fits.cdf(d))
    assert fits.pdf(ROW, 2.5)[0] == 0
    rng = np.random.default_rng(0)
    piled = qam.fit(
        "y ~ x",
        {"x": rng.uniform(size=1000), "y": rng.normal(size=1000).clip(0)},
        "all",
        bounds=(0, None),
    )
    assert (
        piled.pdf(ROW, 0)[0] == pytest.approx(piled.cdf(ROW, 0)[0]) == pytest.approx(0.5, abs=0.05)
    )
    assert piled.pdf(ROW, -1)[0] == 0


def test_a_row_that_barely_leaves_a_pile_has_a_finite_shortfall():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 1500)
    d = {"x": x, "y": np.maximum(15 * x + rng.normal(size=1500), 0)}
    fits = qam.fit("y ~ x", d, [0.05, 0.25, 0.5, 0.75, 0.95], bounds=(0, None))
    assert np.isfinite(fits.expected_shortfall()).all()


@pytest.mark.filterwarnings("ignore:Censoring hides")
def test_rows_censored_within_the_lower_tail_count_towards_it():
    y, limits = np.random.default_rng(0).normal(size=(2, 10_000)) - [[0], [1]]
    d, taus = {"y": y, "t": np.minimum(y, limits), "seen": y <= limits}, [0.1, 0.25, 0.5, 0.75, 0.9]
    whole, censored = (qam.fit(f"{left} ~ 1", d, taus) for left in ("y", "Surv(t, seen)"))
    assert censored.quantile(ROW, 0.01).item() == pytest.approx(
        whole.quantile(ROW, 0.01).item(), abs=0.1
    )
