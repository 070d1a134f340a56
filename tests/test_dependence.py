"""cluster=, time= and sampling weights, and what a fit says when they are left out."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import draw, rmse
from dependent_rows import panel, series, wave
from scipy.stats import norm
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, TimeSeriesSplit

import qam
from qam._cli.main import main
from qam._pipeline.options import GivenRows, Options
from qam._pipeline.stages import read

SAMPLING = {"weights": "weight", "weight_type": "sampling"}


def surveyed(seed):
    """Rows with a high response are the likelier to be sampled."""
    rng, d = np.random.default_rng([seed, 1]), series(seed, 5000, 0)
    chance = 0.02 + 0.2 * norm.cdf(1.5 * (d.y - wave(d.x)))
    return d.assign(weight=1 / chance)[rng.uniform(size=len(d)) < chance]


@pytest.mark.parametrize(
    ("sample", "idle", "options"),
    [
        (series, "s(t)", {"time": "t"}),
        (series, "s(w)", {"time": "t", "exact": True}),
        (panel, "s(b)", {"cluster": "id"}),
        (panel, "s(b)", {"cluster": "id", "time": "t"}),
        (surveyed, "s(w)", SAMPLING),
    ],
)
def test_bands_cover_and_an_idle_term_stays_idle(sample, idle, options):
    runs = []
    for seed in range(16):
        d = sample(seed)
        fit = qam.fit(f"y ~ s(x) + {idle}", d, 0.75, **options)
        band, truth = fit.interval(d), wave(d.x) + norm.ppf(0.75)
        covered = truth.between(band.lower, band.upper)
        rejected = fit.term_tests.pvalue[idle] < 0.05
        runs.append((covered.mean(), rejected, rmse(band.estimate, truth), band.se.mean()))
    coverage, rejected, error, se = np.mean(runs, axis=0)
    assert coverage > 0.88
    assert rejected < 0.2
    assert error < 0.3
    assert se < 1.8 * error


def test_a_wavy_trend_in_white_noise_is_not_taken_for_noise():
    d = series(0, 1000, 0)
    truth = wave(d.x) + wave(5 * d.t / 1000)
    fit = qam.fit("y ~ s(x) + s(t)", d.assign(y=d.y + truth - wave(d.x)), time="t")
    assert rmse(fit.predict(d), truth) < 0.2


@pytest.mark.parametrize("slopes", [0.0, 0.7])
def test_standard_errors_agree_with_a_cluster_bootstrap(slopes):
    d, rng = panel(1, 120, 6), np.random.default_rng(0)
    d["v"] = rng.choice([-1, 1], len(d))
    d["y"] += slopes * np.repeat(rng.normal(size=120), 6) * d.v - wave(d.x)
    draws = (6 * rng.integers(120, size=(120, 120, 1)) + np.arange(6)).reshape(120, -1)
    labels = np.repeat(np.arange(120), 6)
    refits = [qam.fit("y ~ v + b", d.iloc[rows], cluster=labels).params for rows in draws]
    ratio = qam.fit("y ~ v + b", d, cluster="id").bse / np.std(refits, axis=0)
    assert ratio.between(0.75, 1.33).all()


def test_copied_rows_tell_no_more_than_the_originals():
    d = draw(400).assign(id=np.arange(400))
    copied = qam.fit("y ~ s(x) + s(z) + g", pd.concat([d] * 5), 0.8, cluster="id").interval(d)
    once = qam.fit("y ~ s(x) + s(z) + g", d, 0.8).interval(d)
    assert copied.se.mean() == pytest.approx(once.se.mean(), rel=0.15)
    assert rmse(copied.estimate, once.estimate) < once.se.mean() / 2


def test_frequency_weights_are_repeated_rows():
    d = panel(0).assign(n=lambda d: d.index % 3)
    weighted = qam.fit("y ~ s(x) + b", d, cluster="id", weights="n")
    repeated = qam.fit("y ~ s(x) + b", d.loc[d.index.repeat(d.n)], cluster="id")
    np.testing.assert_allclose(weighted.interval(d), repeated.interval(d), atol=1e-6)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_scale_of_sampling_weights_does_not_matter(factor):
    d = surveyed(0)
    fits = [
        qam.fit("y ~ s(x)", d.assign(weight=d.weight * c), 0.9, **SAMPLING) for c in (1, factor)
    ]
    np.testing.assert_allclose(fits[0].interval(d), fits[1].interval(d), atol=1e-7)
    assert fits[1].nobs == len(d)
    np.testing.assert_allclose(fits[0].check().table.lower, fits[1].check().table.lower)


@pytest.mark.parametrize(
    "clock",
    [
        lambda t: 1e9 + t / 7,
        lambda t: pd.Timestamp("2020-03-20", tz="Europe/Oslo") + pd.to_timedelta(t, "h"),
        lambda t: (pd.Timestamp("2020") + pd.to_timedelta(t, "D")).astype(str),
    ],
)
def test_neither_the_order_of_rows_nor_the_unit_of_time_matters(clock):
    d = series(0)
    shuffled = d.assign(when=clock(d.t)).sample(frac=1, random_state=0)
    fit = qam.fit("y ~ s(x) + s(t)", d, time="t")
    other = qam.fit("y ~ s(x) + s(t)", shuffled, time="when")
    np.testing.assert_allclose(other.interval(d), fit.interval(d), atol=1e-8)
    pd.testing.assert_series_equal(other.resid, fit.resid[shuffled.index], atol=1e-8)


def test_random_effects_stay_fitted_when_their_factor_is_the_cluster():
    d, formula = panel(0), "y ~ s(x) + s(id, bs='re')"
    assert rmse(qam.fit(formula, d, cluster="id").predict(), qam.fit(formula, d).predict()) < 0.02


def test_a_missing_cluster_drops_its_row():
    d = panel(0)
    d.loc[:4, "id"] = None
    assert qam.fit("y ~ s(x)", d, cluster="id").nobs == len(d) - 5
    with pytest.raises(qam.QAMError, match="'id' has a missing value in row 0"):
        qam.fit("y ~ s(x)", d, cluster="id", missing="raise")


def test_few_clusters_get_t_and_a_warning():
    with pytest.warns(qam.QAMWarning, match=r"too few clusters \(5\)"):
        band = qam.fit("y ~ 1", panel(0, 5, 40), cluster="id").interval().iloc[0]
    assert (band.upper - band.estimate) / band.se == pytest.approx(2.776, abs=1e-3)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (qam.fit, {"cluster": np.zeros(400)}, "at least two clusters"),
        (qam.fit, {"time": "id"}, "time must hold numbers or dates"),
        (qam.fit, {"time": [1, 2]}, "time must have one value for each"),
        (qam.fit, {"cluster": "subject"}, "Unknown column 'subject'"),
        (qam.fit, {"weight_type": "sampling"}, "needs weights"),
        (qam.fit, {"weights": "b", "weight_type": "survey"}, "Unknown weight_type"),
        (qam.fit, {"cluster": "id", "criterion": "rcv"}, "'rcv' .* cluster='id'"),
        (qam.select, {"time": "t", "criterion": "sic"}, "'sic' .* time='t'"),
        (qam.fit, {"cluster": "id", "criterion": "cv", "groups": "t"}, "both sides of a split"),
        (qam.fit, {"time": "x", "criterion": "cv", "folds": KFold(3, shuffle=True)}, "both sides"),
    ],
)
def test_refusals_name_their_cause(function, options, message):
    with pytest.raises(qam.QAMError, match=message):
        function("y ~ s(x)", panel(0), **options)


def folds_on(d, folds, **carried):
    """Each fold's training and test rows."""
    reading = read("y ~ x", GivenRows(d, folds=folds, **carried), Options())
    made = reading.splitter().by_id(reading.ordered)
    return [(d.iloc[fold.train], d.iloc[fold.test]) for fold in made]


def test_folds_keep_clusters_and_stretches_whole():
    subjects, days = (d.sample(frac=1, random_state=0) for d in (panel(0), series(0)))
    for folds in (4, GroupKFold(4)):
        made = folds_on(subjects, folds, cluster="id")
        assert [(test.id.nunique(), len(test)) for _, test in made] == [(10, 100)] * 4
    assert [(np.ptp(test.t), len(test)) for _, test in folds_on(days, 4, time="t")] == [
        (149, 150)
    ] * 4
    assert all(
        past.t.max() < later.t.min() for past, later in folds_on(days, TimeSeriesSplit(3), time="t")
    )
    ((_, test),) = folds_on(days, PredefinedSplit(np.where(days.t < 500, -1, 0)), time="t")
    assert sorted(test.t) == list(range(500, 600))


def test_compare_does_not_reward_learning_the_subjects():
    formulas, d = ["y ~ s(x)", "y ~ s(x) + s(b, k=30, fx=TRUE)"], panel(0)
    assert qam.compare(formulas, d, folds=4).index[0] == 1
    assert qam.compare(formulas, d, folds=4, cluster="id").index[0] == 0


@pytest.mark.parametrize(
    ("sample", "options"), [(panel, {"cluster": "id"}), (series, {"time": "t"})]
)
def test_selection_and_pairs_do_not_count_alike_rows_as_news(sample, options):
    for seed in range(3):
        d = sample(seed)
        slow = "b" if sample is panel else "w"
        d = d.assign(**{f"{slow}{j}": sample(10 * seed + j + 9)[slow] for j in range(3)})
        d = d[["y", "x", *options.values(), *d.filter(regex=f"^{slow}")]]
        chosen = qam.select("y ~ .", d, subsamples=2, **options)
        assert chosen.variables == ["x"]
        assert chosen.table.frequency["s(x)"] == 1
        fit = qam.fit("y ~ s(.)", d, transform="auto", interactions="auto", **options)
        assert (fit.transform, len(fit.terms)) == (None, 6)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (panel(0).sample(frac=1, random_state=0), {"cluster": "id", "time": "t"}),
        (panel(0).assign(weight=lambda d: 1 + 9 * d.x), {"cluster": "id", **SAMPLING}),
        (series(0).assign(t=lambda d: d.t.where(d.t % 50 > 0) // 3), {"time": "t"}),
    ],
)
def test_dask_gives_the_fit_in_memory(table, options):
    frame = dd.from_pandas(table.reset_index(drop=True), npartitions=5)
    fits = [qam.fit("y ~ s(x) + s(t)", rows, 0.8, **options) for rows in (table, frame)]
    np.testing.assert_allclose(fits[1].interval(table), fits[0].interval(table), atol=1e-6)
    assert fits[1].nobs == fits[0].nobs


def test_dask_refuses_a_series_out_of_order():
    frame = dd.from_pandas(series(0).sample(frac=1, ignore_index=True), npartitions=3)
    with pytest.raises(qam.QAMError, match="time='t' needs the rows sorted"):
        qam.fit("y ~ s(x)", frame, time="t")


def test_the_command_line_and_the_saved_model_keep_the_declaration(tmp_path, capsys):
    d, path = panel(0).assign(weight=lambda d: 100 + 900 * d.x), str(tmp_path / "m.qam")
    d.to_csv(tmp_path / "d.csv", index=False)
    flags = "--cluster id --time t --weights weight --weight-type sampling --save"
    assert main(["fit", "y ~ s(x) + b", str(tmp_path / "d.csv"), *flags.split(), path]) == 0
    assert "400 rows in 40 clusters" in capsys.readouterr().out
    fit, loaded = qam.fit("y ~ s(x) + b", d, cluster="id", time="t", **SAMPLING), qam.load(path)
    np.testing.assert_allclose(loaded.interval(d), fit.interval(d), atol=1e-8)
    pd.testing.assert_frame_equal(loaded.check(d, weights="weight").table, fit.check().table)


def test_the_check_allows_for_what_was_declared():
    tables = [qam.fit("y ~ s(x) + s(w)", series(seed), time="t").check().table for seed in range(6)]
    table = pd.concat(tables).set_index("variable")
    width = (table.upper - table.lower).groupby("variable").mean()
    assert table.ok.mean() > 0.9
    assert width["w"] > 1.2 * width["x"]


@pytest.mark.parametrize(
    ("table", "formula", "argument"),
    [
        (series(0).drop(columns="t"), "y ~ s(x)", "row order .* pass time="),
        (
            series(0).assign(t=pd.date_range("2020", periods=600)).sample(frac=1, random_state=0),
            "y ~ s(x) + s(t, k=20)",
            "pass time='t'",
        ),
        (panel(0).sample(frac=1, random_state=0), "y ~ s(x)", "pass cluster='id'"),
        (panel(0), "y ~ s(x) + s(b)", r"correlated within .* pass cluster='id'"),
    ],
)
def test_undeclared_dependence_is_named(table, formula, argument):
    with pytest.warns(qam.QAMWarning, match=argument):
        fit = qam.fit(formula, table, 0.9)
    with pytest.warns(qam.QAMWarning, match=argument):
        assert fit.check().dependence.dependent.sum() == 1
    assert "Residual signs are correlated" in fit.to_html()


def test_a_saved_model_tests_the_table_that_it_is_given(tmp_path):
    qam.fit("y ~ s(x)", series(0, rho=0)).save(tmp_path / "m.qam")
    with pytest.warns(qam.QAMWarning, match="pass cluster='id'"):
        qam.load(tmp_path / "m.qam").check(panel(1))


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ x"])
@pytest.mark.parametrize("key", ["w", "x", "y", "age", ["site", "y"], ["site", "x"]])
def test_independent_rows_stay_quiet_however_they_are_sorted(key, formula):
    d = draw(2000).assign(
        age=lambda d: (50 * d.z).astype(int), site=lambda d: (30 * d.w).astype(int)
    )
    d["grade"] = d.y.rank().astype(int) // 80
    with warnings.catch_warnings(record=True, action="always") as caught:
        qam.fit(formula, d.sort_values(key), 0.9)
    assert not caught


@pytest.mark.parametrize("term", ["id", "s(id, bs='re')"])
def test_a_constant_for_each_cluster_does_not_hide_its_slope(term):
    fits = []
    for seed in range(30):
        d, rng = panel(seed, 30, 20), np.random.default_rng([seed, 1])
        d["v"] = np.sign(d.x - 0.5)
        d["y"] += np.repeat(0.4 * rng.normal(size=30), 20) * d.v - wave(d.x)
        fits.append(qam.fit(f"y ~ v + {term}", d, cluster="id"))
    assert np.mean([f.bse["v"] for f in fits]) / np.std([f.params["v"] for f in fits]) > 0.75


def test_groups_within_a_cluster_do_not_roughen_a_curve():
    d = panel(0, 300, 8).assign(site=lambda d: d.index // 80)
    assert qam.fit("y ~ s(x) + s(b)", d, cluster="site").edf["s(b)"] < 3


def test_a_few_heavy_sampling_weights_are_warned_of():
    d = draw(200).assign(weight=lambda d: 1 + 500 * (d.index < 5))
    with pytest.warns(qam.QAMWarning, match="weights are so uneven"):
        qam.fit("y ~ x", d, **SAMPLING)
