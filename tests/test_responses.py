"""Censored responses, piles on a bound, and counts."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import draw, rmse, true_quantile
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import qam
from qam._engine.solver.censoring import CensoredLoss
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import SmoothedCheck
from qam._response.kaplan_meier import product_limit
from qam._terms.chunks import Chunk
from qam._terms.matrix import SplitMatrix, constant_block

TERMS = "s(x) + s(z) + g"
SURV = f"Surv(time, died) ~ {TERMS}"


def followed(rows, seed=0):
    """A third of the rows end early, at a time that depends on x."""
    d = draw(rows, seed)
    end = (
        1.2
        + 0.6 * np.sin(2 * np.pi * d.x)
        + 1.2 * np.random.default_rng([seed, 1]).normal(size=rows)
    )
    return d.assign(time=np.minimum(d.y, end), died=d.y <= end)


def test_the_product_limit_is_kaplan_meier():
    rng = np.random.default_rng(0)
    time, died = rng.integers(30, size=200), rng.uniform(size=200) < 0.7
    seen, lost, none = np.bincount(time, died), np.bincount(time, ~died), np.zeros(30)
    mass, _, tail = product_limit(np.arange(30.0), none, seen, lost)
    curve = SurvfuncRight(time, died)
    np.testing.assert_allclose(
        1 - np.cumsum(mass)[curve.surv_times] / 200, curve.surv_prob, atol=1e-12
    )
    assert mass.sum() + tail.sum() == pytest.approx(200)
    np.testing.assert_allclose(
        product_limit(np.arange(30.0), lost[::-1], seen[::-1], none)[0], mass[::-1]
    )


@pytest.mark.parametrize("side", [-1, 1])
def test_a_censored_rows_loss_has_its_derivatives_and_its_conditional_mean(side):
    points = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    base = SmoothedCheck(0.5, 0.8)
    loss = CensoredLoss(base, BinnedDistribution(points, np.ones(4000), np.zeros(4000), True))
    y, ones = np.array([-1.4, -0.3, 0.4, 1.1]), np.ones(4)
    chunk = Chunk(SplitMatrix.of([constant_block(4)]), 2 * y, ones, 2 * ones, {"side": side * ones})
    low, middle, high = (loss.on(chunk, np.array([shift])) for shift in (-1e-5, 0.0, 1e-5))
    assert (high.value - low.value) / 2e-5 == pytest.approx(middle.first.sum())
    np.testing.assert_allclose((high.first - low.first) / 2e-5, middle.second, atol=1e-7)
    np.testing.assert_allclose((high.second - low.second) / 2e-5, middle.third, atol=1e-6)
    means = [base.psi(points[side * points > side * r]).mean() for r in y]
    np.testing.assert_allclose(-2 * middle.first, means, atol=3e-3)


@pytest.mark.parametrize("transform", [None, "log"])
def test_with_no_covariates_the_quantiles_are_kaplan_meiers(transform):
    rng = np.random.default_rng(0)
    life, end = rng.weibull(1.3, 3000), rng.exponential(1.5, 3000)
    d = pd.DataFrame({"time": np.minimum(life, end), "died": 1 * (life <= end)})
    curve = SurvfuncRight(d.time, d.died)
    fits = qam.fit("Surv(time, died) ~ 1", d, [0.1, 0.5, 0.8], transform=transform)
    for tau, fit in fits.items():
        band, (low, high) = fit.interval(d.head(1)).iloc[0], curve.quantile_ci(tau)
        assert abs(band.estimate - curve.quantile(tau)) < (high - low) / 6
        assert band.upper - band.lower == pytest.approx(high - low, rel=0.35)


def test_with_nothing_censored_the_fit_is_the_plain_one(data):
    fit = qam.fit(SURV, data.assign(time=data.y, died=1), 0.8, exact=True)
    assert fit.interval(data).equals(qam.fit(f"y ~ {TERMS}", data, 0.8, exact=True).interval(data))
    fit = qam.fit(SURV, data.assign(time=data.y, died=True), 0.8)
    assert fit.interval(data).equals(qam.fit(f"y ~ {TERMS}", data, 0.8).interval(data))


@pytest.mark.parametrize("options", [{}, {"criterion": "sic"}, {"cluster": np.arange(1200) // 4}])
def test_censored_fits_find_the_uncensored_truth(options):
    runs = []
    for seed in range(6):
        d = followed(1200, seed)
        band, truth = qam.fit(SURV, d, 0.5, **options).interval(d), true_quantile(d, 0.5)
        runs.append((rmse(band.estimate, truth), truth.between(band.lower, band.upper).mean()))
    error, coverage = np.mean(runs, axis=0)
    assert error < 0.09
    assert coverage > 0.88
    assert rmse(qam.fit(f"time ~ {TERMS}", d).predict(d), truth) > 0.15


def test_left_censoring_mirrors_right():
    d = followed(800)
    left = qam.fit(f"Surv(-time, died, type='left') ~ {TERMS}", d, 0.7).interval(d)
    right = qam.fit(SURV, d, 0.3).interval(d)
    assert rmse(-left.estimate, right.estimate) < 0.2 * right.se.mean()


def test_a_hidden_level_is_warned_of_and_marked(tmp_path):
    d = draw(3000).assign(y=lambda d: 4 * d.x + stats.norm.ppf(d.w))
    d = d.assign(time=d.y.clip(upper=3), died=d.y < 3)
    with pytest.warns(
        qam.QAMWarning, match=r"hides the quantile at tau = 0.9 where x is 0\.[45]\d* to 1\."
    ):
        fits = qam.fit("Surv(time, died) ~ s(x) + s(z)", d, [0.1, 0.9])
    fits.save(tmp_path / "m.qam")
    loaded = qam.load(tmp_path / "m.qam")
    for figure, marks in (
        (loaded.plot("x"), [1]),
        (loaded[0.9].plot(), [1, 0]),
        (fits[0.1].plot(), [0, 0]),
    ):
        assert [sum(bool(p.get_hatch()) for p in axes.patches) for axes in figure.axes] == marks


def test_check_and_score_see_through_censoring():
    fits, new = qam.fit(SURV, followed(3000), [0.1, 0.25, 0.5, 0.75]), followed(6000, 1)
    check, whole = fits.check(new), new.assign(time=new.y, died=True)
    np.testing.assert_allclose(check.table.query("bin == 'all'").below, fits.taus, atol=0.03)
    assert check.centiles.share.between(0.08, 0.12).all()
    assert (new.time < fits.predict(new)[0.25]).mean() > 0.35
    censored, complete = (
        fits.score(rows).set_index(["measure", "level"]).value for rows in (new, whole)
    )
    np.testing.assert_allclose(censored["below"], complete["below"], atol=0.015)
    np.testing.assert_allclose(censored["pinball"], complete["pinball"], rtol=0.12)


def test_selection_comparison_and_automatic_scales_allow_for_censoring():
    d = draw(1000)
    end = np.exp(
        4 * d.w - 1 + np.random.default_rng(1).normal(size=1000)
    )  # w acts on the censoring alone
    d = d.assign(time=np.minimum(np.exp(d.y), end), died=np.exp(d.y) < end).drop(columns="y")
    chosen = qam.select("Surv(time, died) ~ .", d, transform="log")
    assert set(chosen.variables) == {"x", "z", "g"}
    assert chosen.formula.startswith("Surv(time, died) ~")
    assert "w" in qam.select("time ~ . - died", d, transform="log").variables
    fit = qam.fit("Surv(time, died) ~ s(.)", d, transform="auto", interactions="auto")
    assert (fit.transform, len(fit.terms)) == ("log", 5)
    assert qam.compare(["Surv(time, died) ~ s(w)", SURV], d, folds=3, transform="log").index[0] == 1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, 2 * died) ~ x", {}, "must be binary"),
        ("Surv(time, g) ~ x", {}, "must be binary"),
        ("Surv(time, x > 9) ~ x", {}, "Every row .* is censored"),
        ("Surv(x, time, died) ~ z", {}, "after it ends"),
        ("Surv(time, died, type='interval') ~ z", {}, "must be Surv"),
        ("Surv(time, died) ~ x", {"exact": True}, "exact=True cannot fit the censored"),
        ("Surv(time, died) ~ x", {"criterion": "cv"}, "criterion='cv' cannot fit the censored"),
        ("Surv(time, died) ~ qss(x)", {}, r"qss\(x\) cannot fit the censored"),
        ("time ~ x", {"discrete": True}, "needs whole numbers .* in row 0"),
    ],
)
def test_refusals_name_their_cause(formula, options, message):
    with pytest.raises(qam.QAMError, match=message):
        qam.fit(formula, followed(200), **options)


def test_a_quantile_sits_on_its_bound_with_a_band_that_holds():
    runs = []
    for seed in range(5):
        d = draw(1500, seed)
        fits = qam.fit(
            f"y ~ {TERMS}", d.assign(y=d.y.clip(0, 1.5)), [0.1, 0.5, 0.9], bounds=(0, 1.5)
        )
        for tau, fit in fits.items():
            band, latent = fit.interval(d), true_quantile(d, tau)
            assert (band.estimate[latent < -0.5] == 0).mean() > 0.99
            runs.append(latent.clip(0, 1.5).between(band.lower, band.upper).mean())
    assert np.mean(runs) > 0.93
    assert fits.cdf(d, y=0).mean() == pytest.approx((d.y <= 0).mean(), abs=0.02)
    assert (fits.cdf(d, y=-1e-9).max(), fits.cdf(d, y=1.5).min()) == (0, 1)
    assert fits.sample(d, 5).stack().between(0, 1.5).all()
    assert np.isfinite(fits.zscore(d.assign(y=d.y.clip(0, 1.5)))).all()


def counted(rows, seed=0):
    d = draw(rows, seed).assign(mean=lambda d: np.exp(1 + np.sin(2 * np.pi * d.x)))
    return d.assign(y=np.random.default_rng([seed, 1]).poisson(d["mean"]))


@pytest.mark.parametrize("transform", [None, "log", "auto"])
def test_counts_have_whole_quantiles_bands_that_hold_and_their_distribution(transform):
    d = counted(2000)
    fits = qam.fit("y ~ s(x)", d, [0.05, 0.25, 0.5, 0.75, 0.95], discrete=True, transform=transform)
    band, truth = fits[0.75].interval(d), stats.poisson.ppf(0.75, d["mean"])
    assert not (band.drop(columns="se") % 1).any(axis=None)
    assert ((band.lower <= truth) & (truth <= band.upper)).mean() > 0.95
    assert np.abs(fits.cdf(d) - stats.poisson.cdf(d.y, d["mean"])).mean() < 0.025
    draws = fits.sample(d, 3).to_numpy()
    assert (draws.min(), (draws % 1).max()) == (0, 0)
    assert (fits.cdf(d, y=fits.quantile(d, 0.3)) >= 0.3).all()
    assert (fits.cdf(d, y=fits.quantile(d, 0.3) - 1) < 0.3).all()
    np.testing.assert_array_equal(fits[0.5].resid, d.y - fits[0.5].predict(d))


def test_a_table_of_frequencies_fits_like_its_rows():
    d = counted(3000).assign(x=lambda d: (8 * d.x).round())
    table = d.groupby(["x", "y"]).size().rename("n").reset_index()
    fits = [
        qam.fit("y ~ s(x)", *rows, 0.8, discrete=True, weights=w)
        for *rows, w in ((d, None), (table, "n"))
    ]
    one, other = (fit.effect("s(x)") for fit in fits)
    assert rmse(one.estimate, other.estimate) < one.se.mean() / 2


def test_a_few_whole_numbers_suggest_discrete():
    with pytest.warns(qam.QAMWarning, match="pass discrete=True"):
        qam.fit("y ~ s(x)", counted(500))
    assert qam.select("y ~ x + z", counted(500), discrete=True).variables == ["x"]


@pytest.mark.parametrize(
    ("formula", "table", "options"),
    [(SURV, followed(1500), {}), ("y ~ s(x)", counted(1500), {"discrete": True})],
)
def test_partitions_and_files_give_the_fit(formula, table, options, tmp_path):
    fit = qam.fit(formula, table, **options)
    other = qam.fit(formula, dd.from_pandas(table, npartitions=3), **options).effect("s(x)")
    assert rmse(other.estimate, fit.effect("s(x)").estimate) < other.se.mean() / 3
    fit.save(tmp_path / "m.qam")
    assert qam.load(tmp_path / "m.qam").interval(table).equals(fit.interval(table))


def test_checks_run_on_a_bounded_count_and_on_skewed_survival_times():
    d = followed(400).assign(flag=lambda d: 1 * (d.y > 0.5), time=lambda d: np.exp(d.time))
    assert (
        qam.fit("flag ~ s(x) + z + g", d, discrete=True, bounds=(0, 1)).check().table.ok.mean()
        > 0.8
    )
    with pytest.warns(qam.QAMWarning, match="transform='auto'"):
        qam.fit(SURV, d, 0.3).check()


def test_survival_in_whole_days_is_discrete():
    rng = np.random.default_rng(0)
    life, end = np.ceil(rng.exponential(3, 3000)), rng.integers(1, 8, 3000)
    d = draw(3000).assign(days=np.minimum(life, end), died=life <= end)
    with pytest.warns(qam.QAMWarning, match="pass discrete=True"):
        qam.fit("Surv(days, died) ~ x", d)
    fits = qam.fit("Surv(days, died) ~ x", d, [0.2, 0.4, 0.55, 0.78], discrete=True)
    truth = np.ceil(stats.expon(scale=3).ppf(fits.taus))
    np.testing.assert_array_equal(fits.predict({"x": [0.5]}), [truth])
    assert fits.check().table.ok.all()
    below = fits.score(d).query("measure == 'below'").value
    np.testing.assert_allclose(below, stats.expon(scale=3).cdf(truth), atol=0.03)


@pytest.mark.filterwarnings("ignore:.*pass discrete=True")
@pytest.mark.parametrize("options", [{"discrete": True}, {"bounds": (0, None)}])
@pytest.mark.parametrize("few", [False, True])
def test_the_chance_of_an_inflated_zero(few, options):
    d = draw(2000)
    amount = 1 + (4 * d.z).round() if few else np.random.default_rng(1).poisson(np.exp(1 + 2 * d.x))
    d["y"] = amount * (d.w > 0.67)
    fits = qam.fit("y ~ s(x)", d, "all", **options)
    assert fits.cdf(d, y=0).mean() == pytest.approx((d.y == 0).mean(), abs=0.05)


@pytest.mark.parametrize("side", ["right", "left"])
def test_the_end_of_watching_is_no_bound(side):
    rng, sign = np.random.default_rng(0), 1 if side == "right" else -1
    x = rng.uniform(size=1500)
    latent = sign * (2 * x - 1.6 + 0.5 * rng.normal(size=1500))
    d = pd.DataFrame({"x": x, "y": sign * np.minimum(sign * latent, 0), "seen": sign * latent < 0})
    with pytest.warns(qam.QAMWarning, match="Censoring hides"):
        fit = qam.fit(f"Surv(y, seen, type='{side}') ~ x", d, transform="auto")
    assert fit.bounds == (None, None)
    assert fit.predict({"x": [1.0]})[0] == pytest.approx(sign * 0.4, abs=0.2)


@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
def test_one_heavy_row_is_no_pile(weight_type):
    d = draw(400).assign(n=lambda d: np.where((d.y == d.y.max()) | (d.y == d.y.min()), 9, 1))
    fit = qam.fit("y ~ s(x)", d, weights="n", weight_type=weight_type, transform="auto")
    assert fit.bounds == (None, None)


def test_a_table_of_counts_can_show_a_pile_in_one_row():
    d = pd.DataFrame({"y": np.arange(3.0, 40), "n": [20] + [3] * 36})
    assert qam.fit("y ~ 1", d, weights="n", transform="auto").bounds == (3, None)


@pytest.mark.filterwarnings("ignore:Weights count rows")
def test_all_copies_of_a_count_fall_in_one_fold():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(size=150), "n": 8, "y": rng.poisson(20, 150)})
    options = {"weights": "n", "discrete": True, "folds": 3}
    assert qam.compare(["y ~ 1", "y ~ s(x, k=60, fx=TRUE)"], d, **options).index[0] == 0
    assert qam.fit("y ~ s(x, k=60)", d, criterion="cv", **options).edf.sum() < 10


@pytest.mark.parametrize("bounds", [(0, 10), (4, None), (4, 8)])
def test_counts_that_pile_up_on_a_bound_are_censored_there(bounds):
    rng, x = np.random.default_rng(0), np.linspace(0.05, 0.95, 10)
    d = pd.DataFrame({"x": rng.uniform(size=1500)})
    d["y"] = rng.poisson(np.exp(1 + 2 * d.x)).clip(*bounds)
    fit = qam.fit("y ~ x", d, bounds=bounds, discrete=True, transform="log")
    truth = stats.poisson.ppf(0.5, np.exp(1 + 2 * x)).clip(*bounds)
    assert np.abs(fit.predict({"x": x}) - truth).mean() < 0.35
    assert fit.params["x"] == pytest.approx(1.85, abs=0.25)
