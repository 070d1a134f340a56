"""Late entry and interval censoring."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from statsmodels.duration.survfunc import SurvfuncRight

import qam
from qam._engine.solver.censored_rows import Censored
from qam._engine.solver.censoring import CensoredLoss
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import SmoothedCheck
from qam._formula.survival import WITHIN
from qam._response.intervals import IntervalLaw, _Likelihood

TAUS, INTERVALS = [0.25, 0.5, 0.75], "Surv(lower, upper, type='interval2')"
LAW = stats.weibull_min(1.7, scale=2)


def late(rows, slope=0.0):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(size=rows), "entry": rng.uniform(-0.5, 3, rows).clip(0)})
    times, leaves = (
        LAW.rvs(rows, random_state=rng) * np.exp(slope * d.x),
        d.entry + rng.exponential(5, rows),
    )
    return d.assign(time=np.minimum(times, leaves), event=times <= leaves)[times > d.entry]


def visited(rows, slope=0.0):
    rng = np.random.default_rng(0)
    x, visits = rng.uniform(size=rows), np.cumsum(rng.uniform(0.2, 2, (3, rows)), axis=0)
    times = LAW.rvs(rows, random_state=rng) * np.exp(slope * x)
    lower, upper = (
        np.where(visits < times, visits, 0).max(0),
        np.where(visits < times, np.inf, visits).min(0),
    )
    return pd.DataFrame({"x": x, "lower": lower, "upper": upper})


def test_late_entry_agrees_with_the_product_limit_estimate():
    d = late(4000)
    other = SurvfuncRight(d.time, d.event, entry=d.entry)
    band = qam.fit("Surv(entry, time, event) ~ 1", d, TAUS).interval(d[:1])
    assert band.estimate.tolist() == pytest.approx([other.quantile(tau) for tau in TAUS], rel=0.015)
    greenwood = other.surv_prob_se[np.searchsorted(other.surv_times, band.estimate)]
    assert band.se.tolist() == pytest.approx(greenwood / LAW.pdf(band.estimate), rel=0.25)


def test_intervals_agree_with_turnbulls_estimate():
    d = visited(1500).round(1)
    ends = np.unique(d.upper)
    holds = (d[["lower"]].to_numpy() < ends) & (ends <= d[["upper"]].to_numpy())
    mass = np.ones(len(ends))
    for _ in range(200):
        mass *= (1 / (holds @ mass)) @ holds / len(d)
    found = qam.fit(f"{INTERVALS} ~ 1", d, TAUS).predict(d[:1]).iloc[0]
    assert np.interp(found, ends, mass.cumsum()) == pytest.approx(TAUS, abs=0.04)


def test_the_law_of_intervals_has_a_binomials_error_where_all_share_their_ends():
    edges, counts = np.array([-np.inf, 0, 1, 2, np.inf]), np.array([2000.0, 3000, 4000, 1000])
    law = IntervalLaw.of(edges[:-1], edges[1:], counts)
    assert law.levels(edges[1:-1]) == pytest.approx([0.2, 0.5, 0.9], abs=1e-3)
    assert law.inflations(np.array([0.2, 0.5, 0.9]), 10_000) == pytest.approx(1, abs=0.02)


def test_the_gradient_of_that_law_is_its_finite_difference():
    lower, upper = np.array([[-np.inf, 0.2, 0.5, 1.4, 1.7], [0.3, 1.5, 0.5, 1.4, np.inf]])
    likelihood = _Likelihood(np.array([0.0, 1, 2]), lower, upper, np.arange(1.0, 6))
    theta = np.array([-1, 0.3, -0.2])
    differences = optimize.approx_fprime(theta, lambda at: likelihood._expanded(at)[0])
    assert likelihood._expanded(theta)[1] == pytest.approx(differences, rel=1e-4)


def test_scores_are_conditional_means():
    points = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    base = SmoothedCheck(0.5, 0.6, 0.0)
    loss = CensoredLoss(base, BinnedDistribution(points, np.ones(4000), 0 * points, True))

    def mean_psi(low, high):
        x = np.linspace(max(low, -6), min(high, 6), 2001)
        return integrate.simpson(base.psi(x) * stats.norm.pdf(x), x=x) / np.ptp(
            stats.norm.cdf([low, high])
        )

    upper, widths = np.array([0.3, -0.2, 1.5, 0.4, 9.0]), np.array([0.2, 1.3, 2.2, 12, 9.5])
    within = Censored(np.full(5, WITHIN), widths)
    found = loss.further(upper, within)
    assert found[1] == pytest.approx(list(map(mean_psi, upper - widths, upper)), abs=0.02)
    slopes = (loss.further(upper + 1e-5, within) - found) / 1e-5
    np.testing.assert_allclose(slopes[:2], found[1:3], atol=1e-3)
    wanted = [-mean_psi(entry, np.inf) for entry in upper - widths]
    for unseen in (None, stats.norm.cdf(upper - widths)):
        found = loss.further(upper, Censored(np.zeros(5), None, widths, unseen))
        assert found[1] == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize(
    ("left", "make"), [("Surv(entry, time, event)", late), (INTERVALS, visited)]
)
@pytest.mark.filterwarnings("ignore:Censoring hides the quantile at tau = 0.75")
def test_a_slope_is_recovered_and_the_checks_pass(left, make, tmp_path):
    d = make(3000, 0.8)
    qam.fit(f"{left} ~ x", d, TAUS, transform="log").save(tmp_path / "m.qam")
    fits = qam.load(tmp_path / "m.qam")
    assert fits.params.loc["x"].tolist() == pytest.approx([0.8] * 3, abs=0.08)
    assert np.exp(fits.params.loc["Intercept"]).tolist() == pytest.approx(LAW.ppf(TAUS), rel=0.07)
    check = fits.check(d, by="x")
    assert check.table.groupby("tau").below.mean().tolist() == pytest.approx(TAUS, abs=0.02)
    assert check.q_tests.pvalue.min() > 0.01
    law = stats.weibull_min(1.7, scale=2 * np.exp(0.8 * d.x))
    if "entry" in d:
        best = np.where(d.event, law.logpdf(d.time), law.logsf(d.time)) - law.logsf(d.entry)
    else:
        best = np.log(law.cdf(d.upper) - law.cdf(d.lower))
    assert fits.score(d).set_index("measure").value["log score"] == pytest.approx(
        -best.mean(), abs=0.05
    )


def test_all_of_rs_spellings_agree():
    d = visited(300, 0.5)
    d.loc[:40, "lower"] = d.loc[:40, "upper"] = 1 + d.x
    d["event"] = np.select([d.lower == d.upper, d.upper == np.inf, d.lower == 0], [1, 0, 2], 3)
    d["time"], d["time2"] = d.upper.where(d.event == 2, d.lower), d.upper.where(d.event == 3)
    gaps = d.replace({"lower": {0: np.nan}, "upper": {np.inf: np.nan}})
    gaps.loc[len(d), "x"] = 0.5
    lefts = [(INTERVALS, d), (INTERVALS, gaps), ("Surv(time, time2, event, type='interval')", d)]
    first, *others = (qam.fit(f"{left} ~ x", table, transform="log") for left, table in lefts)
    for fit in others:
        assert fit.nobs == 300
        assert fit.params.tolist() == pytest.approx(first.params.tolist(), abs=0.01)


@pytest.mark.parametrize(
    ("left", "words"),
    [
        ("Surv(lower + 9, upper, type='interval2')", "In row 0 of Surv.*lower end"),
        ("Surv(lower, upper, 5 + 0 * x, type='interval')", "the event is not 0"),
        ("Surv(lower, upper)", "add type='interval2'"),
        ("Surv(upper, lower, x > 0)", "Row 0 enters at"),
        ("Surv(lower, upper, type='counting')", "must be Surv"),
    ],
)
def test_mistakes_are_named(left, words):
    d = visited(60).query("upper < 9").reset_index()
    with pytest.raises(qam.QAMError, match=words):
        qam.fit(f"{left} ~ x", d)


def test_a_quantile_beyond_every_visit_is_said_to_be_hidden():
    d = visited(800)
    d = d.assign(lower=d.lower.clip(upper=2), upper=d.upper.where(d.upper < 2))
    with pytest.warns(qam.QAMWarning, match="Censoring hides the quantile at tau = 0.95"):
        qam.fit(f"{INTERVALS} ~ 1", d, 0.95)


@pytest.mark.filterwarnings("ignore:Censoring hides")
@pytest.mark.parametrize("seed", range(4))
def test_two_early_ends_do_not_carry_a_small_group_away(seed):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"entry": rng.normal(75, 6, 520), "age": rng.normal(84, 9, 520)})
    d = d[d.age > d.entry].assign(is_male=lambda d: d.index % 5 == 0)
    d = d.assign(leaves=d.entry + rng.uniform(0, 12, len(d)))
    early = pd.DataFrame({"entry": [57, 58], "age": [60, 61], "is_male": True, "leaves": 70})
    d = pd.concat([d, early], ignore_index=True)
    fit = qam.fit("Surv(entry, pmin(age, leaves), age <= leaves) ~ is_male", d)
    assert fit.predict({"is_male": [True]}).item() == pytest.approx(84, abs=7)


def test_a_change_of_spread_is_found_from_one_visit_each():
    rng = np.random.default_rng(0)
    x, visit = rng.integers(2, size=6000), rng.normal(scale=2, size=6000)
    is_before = (1 + x) * rng.normal(size=6000) < visit
    d = {"x": x, "lower": np.where(is_before, -np.inf, visit)}
    d["upper"] = np.where(is_before, visit, np.inf)
    fits = qam.fit(f"{INTERVALS} ~ x", d, [0.25, 0.75])
    assert fits.params.loc["x"].tolist() == pytest.approx(stats.norm.ppf(fits.taus), abs=0.15)
    spread = fits._model.spread
    assert 1 + spread[1] / spread[0] == pytest.approx(2, rel=0.15)
