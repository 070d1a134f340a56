"""When the response moves: half_life, recalibrate, check(new) and score(by=)."""

import numpy as np
import pandas as pd
import pytest
from conftest import draw
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import binom

import qam
from qam import _constants as constants
from qam._results.adaptation import implicit_step

TAUS = [0.05, 0.5, 0.95]


def line(rows, seed=0, shift=0.0, spread=1.0, rho=0.0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"t": np.arange(rows), "x": rng.uniform(size=rows)})
    noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=rows))
    return d.assign(y=d.x + shift + spread * noise)


@pytest.fixture(scope="module")
def fits():
    return qam.fit("y ~ s(x)", line(2000), TAUS)


def test_a_half_life_is_sampling_weights_that_halve():
    d = line(600, shift=np.arange(600) / 300).assign(when=pd.date_range("2020-01-01", periods=600))
    found = qam.fit("y ~ s(x)", d, 0.9, time="when", half_life="100D")
    same = qam.fit(
        "y ~ s(x)", d, 0.9, time="t", weights=0.5 ** (-d.t / 100), weight_type="sampling"
    )
    assert_allclose(found.interval(d), same.interval(d), rtol=1e-5)
    assert found.nobs == 600 and found.check().table.ok[0]
    assert_allclose(found.check(d).table.rows[0], 600)


def test_counted_rows_fade_as_their_copies_would():
    d = line(400).assign(w=1 + np.arange(400) % 3)
    counted = qam.fit("y ~ x", d, time="t", half_life=80, weights="w")
    copied = qam.fit("y ~ x", d.loc[d.index.repeat(d.w)], time="t", half_life=80)
    assert counted.nobs == copied.nobs == d.w.sum()
    assert_allclose(counted.interval(d), copied.interval(d), rtol=1e-4)


@pytest.mark.parametrize("half_life", [0, "soon", -3, True, "", "1X"])
def test_a_half_life_must_be_a_length_of_time(half_life):
    with pytest.raises(qam.QAMError, match="half_life must be a positive length"):
        qam.fit("y ~ x", line(50), time="t", half_life=half_life)


@pytest.mark.parametrize("rows", [1, 7, 300])
def test_the_implicit_step_solves_its_equation(rows):
    rng = np.random.default_rng(rows)
    errors, weights = rng.normal(1, size=rows), rng.uniform(size=rows)
    t = implicit_step(errors, weights, 0.8)
    low, high = (
        constants.ADAPTATION_RATE / 0.8 * weights @ (0.8 - below)
        for below in (errors <= t, errors < t)
    )
    assert low - 1e-12 <= t <= high + 1e-12


def test_levels_follow_a_drift_one_row_at_a_time_and_never_cross(fits, tmp_path):
    later, issued = line(500, 1, np.arange(500) / 100, np.linspace(1, 2, 500)), []
    for j in range(len(later)):
        issued.append([fit.predict(later[j : j + 1]).iloc[0] for fit in fits.values()])
        fits = fits.recalibrate(later[j : j + 1])
    assert (np.diff(issued) > 0).all()
    assert_allclose(np.mean(later[["y"]].to_numpy() < issued, axis=0), TAUS, atol=0.03)
    fits.save(tmp_path / "m.qam")
    again = qam.load(tmp_path / "m.qam").recalibrate(later[:9])
    assert again.predict(later).equals(fits.recalibrate(later[:9]).predict(later))


def test_many_rows_move_each_level_to_their_own_quantile(fits):
    before, new = fits.predict(line(9)), line(20_000, 2, -4, 0.3)
    for found in (fits, fits[0.95]):
        moved = pd.DataFrame(found.recalibrate(line(3000, 1, -4, 0.3)).predict(new))
        assert_allclose(moved.gt(new.y, axis=0).mean(), moved.columns, atol=0.03)
    assert fits.predict(line(9)).equals(before)


def test_rows_that_are_alike_count_for_fewer():
    def step(rho):
        fit = qam.fit("y ~ x", line(2000, rho=rho), time="t")
        return (fit.recalibrate(line(20, shift=50)).params - fit.params)["Intercept"]

    assert 1 < step(0) < 20 * constants.ADAPTATION_RATE + 0.2 and step(0.9) < step(0) / 3


def test_a_trend_goes_on_from_the_rows_that_have_arrived():
    d = pd.DataFrame(
        {"t": np.arange(501), "y": np.cumsum(np.random.default_rng(0).normal(size=501))}
    )
    old = qam.fit("y ~ trend(t)", d[:400], TAUS, time="t")
    stale, fresh = (one.predict(d[500:]).iloc[0] for one in (old, old.recalibrate(d[400:500])))
    assert fresh[0.5] == pytest.approx(d.y[499], abs=0.7) and np.ptp(fresh) < np.ptp(stale) / 4


@pytest.mark.parametrize("tau", [0.5, 0.9, TAUS], ids=str)
def test_check_says_what_has_moved(tau):
    fit = qam.fit("y ~ s(x)", line(1500), tau)
    assert not fit.check(line(500, 1)).drift.moved.any() and fit.check().drift.empty
    for change, words, sizes in [
        ({"shift": -1}, "level has moved: these rows lie about .* lower", [-1, 1]),
        ({"spread": 2}, "spread has moved", [0, 2]),
    ]:
        with pytest.warns(qam.QAMWarning, match=words) as caught:
            found = fit.check(line(500, 1, **change))
        assert len(caught) == 1 and not found.basis.too_small.any()
        assert found.drift.moved.tolist() == ["shift" in change, "spread" in change]
        assert_allclose(found.drift.change, sizes, atol=0.25)


def test_slow_noise_is_not_taken_for_a_drift():
    fit = qam.fit("y ~ x", line(3000, rho=0.9), time="t")
    pvalues = [fit.check(line(100, seed, rho=0.9)).drift.pvalue["level"] for seed in range(1, 31)]
    assert 0.35 < np.mean(pvalues) < 0.65


def test_segments_are_scored_apart_with_binomial_limits():
    fits, new = qam.fit("y ~ s(x) + s(z)", draw(1000), [0.1, 0.9]), draw(900, 1)
    new["g"] = new.g.mask(new.index < 50)
    found = fits.score(new, by="g")
    assert found.g.unique().tolist() == ["a", "b", "c", "(missing)"]
    assert_allclose(found.query("g == 'b'").value, fits.score(new.query("g == 'b'")).value)
    shares = found.dropna(subset="lower")
    assert set(shares.measure) == {"below", "coverage"}
    assert_allclose(
        shares[["lower", "upper"]].T * shares.rows, binom.interval(0.95, shares.rows, shares.level)
    )
    assert fits.score(new, by="x").rows.between(179, 181).all()
    assert len(fits.score(new, by=["g", "I(z > 0.5)"])) == 2 * len(found)
    with pytest.raises(qam.QAMError, match="Unknown column 'gg'"):
        fits.score(new, by="gg")


def test_the_limits_of_chance_allow_for_a_series():
    fits = qam.fit("y ~ x", line(5000, rho=0.8), [0.25, 0.75], time="t")
    new = line(20_000, 1, rho=0.8)
    found = fits.score(new, by=(new.t // 200).astype(str)).query("measure == 'below'")
    assert 0.88 < found.value.between(found.lower, found.upper).mean() < 0.995


def test_a_half_life_in_months_needs_dates():
    d = line(200).assign(when=pd.date_range("2020-01-01", periods=200))
    found = qam.fit("y ~ x", d, time="when", half_life="2M")
    assert_allclose(found.params, qam.fit("y ~ x", d, time="t", half_life=365.25 / 6).params)
    with pytest.raises(qam.QAMError, match="must be a number, as the times are"):
        qam.fit("y ~ x", d, time="t", half_life="2M")


def test_rows_that_are_not_the_next_to_arrive_are_warned_about():
    d = line(300)
    plain, trend = (qam.fit(formula, d[:250], time="t") for formula in ("y ~ x", "y ~ trend(t)"))
    for fit, rows, words in [
        (plain, d, "trained on"),
        (trend.recalibrate(d[250:]), d[250:], "already seen"),
        (trend, d[250:251].assign(t=2500), "skip 2,251 steps"),
    ]:
        with pytest.warns(qam.QAMWarning, match=words):
            fit.recalibrate(rows)


def test_the_rows_of_a_new_series_do_not_move_the_others():
    d = pd.concat([line(300, j, 10 * j).assign(g=name) for j, name in enumerate("abcd")])
    past, latest = d.query("t < 250 and g < 'd'"), d.query("t >= 250")
    fits = qam.fit("y ~ x + trend(t, by=g)", past, TAUS, time="t", cluster="g")
    with pytest.warns(qam.QAMWarning, match="a g that the fit has not seen"):
        found = fits.recalibrate(latest, new_levels="marginal")
    new, without = past[:9].assign(t=300), fits.recalibrate(latest.query("g < 'd'"))
    assert_allclose(found.predict(new), without.predict(new), atol=0.2)
    assert not fits.check(latest, new_levels="marginal").drift.moved.any()
