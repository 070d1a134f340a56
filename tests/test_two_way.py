"""cluster= with two groupings, against dense algebra, the analysis of variance and a known truth."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import training_of
from numpy.testing import assert_allclose
from scipy.stats import linregress

import qam
from qam._cli.main import main
from qam._data.folds import Splitter
from qam._data.grouping import Grouping, clusters_in
from qam._dependence.columns import Columns, correlation_of
from qam._dependence.declared import strata_of
from qam._engine.preparation import whole_problem
from qam._terms import many_levels
from qam._terms.chunks import LocalRows
from qam._terms.matrix import SplitMatrix
from qam._terms.model_matrix import build_model_matrix

BOTH = ["subject", "item"]


def trials(seed, subjects=30, items=25, rows=None, slope=0.0):
    """`a` belongs to the subject and `b` to the item. Without `rows`, each subject sees each item."""
    rng = np.random.default_rng(seed)
    s, i = np.divmod(np.arange(subjects * items), items)
    if rows:
        s, i = rng.integers(subjects, size=rows), rng.integers(items, size=rows)
    a, of_subject = rng.normal(size=(2, subjects))[:, s]
    b, of_item, own_slope = rng.normal(size=(3, items))[:, i]
    x, noise = rng.normal(size=(2, len(s)))
    y = a + b + (1 + slope * own_slope) * x + 0.6 * of_subject + 0.8 * of_item + noise
    d = pd.DataFrame({"y": y, "a": a, "b": b, "x": x, "w": rng.uniform(1, 2, len(s))})
    return d.assign(subject=[f"s{j}" for j in s], item=[f"i{j}" for j in i], t=i)


def clustered(formula, d, weights=None):
    grouping = Grouping.declared(BOTH, None, weights, "sampling" if weights else "frequency")
    return training_of(formula, d, clusters_in(BOTH), weights, grouping)


def test_gamma_matches_dense_algebra_wherever_chunks_are_cut():
    training = clustered("y ~ a + s(x, k=5)", trials(0, 8, 6, 150), "w")
    model_matrix, grouping = build_model_matrix(training), training.grouping
    problem, (chunk,) = whole_problem(model_matrix), model_matrix.rows.chunks
    X, w = chunk.matrix @ problem.to_raw, chunk.weight
    A, B = (np.equal.outer(labels, labels) for labels in chunk.carried.values())
    shares = np.array([0.5, 0.2, 0.3])
    wanted = X.T @ (np.outer(w, w) * (0.5 * np.eye(150) + 0.2 * A + 0.3 * B)) @ X
    rows = LocalRows(tuple(map(chunk.take, np.split(np.arange(150), [0, 9, 70, 71]))))
    found = strata_of(problem.on(rows), grouping).with_shares(shares)
    assert_allclose(found.correlated, wanted, atol=1e-8)
    columns = Columns(SplitMatrix.of_array(X), w, chunk.carried, grouping)
    assert_allclose(columns.design_effects(shares), found.design_effects)
    assert strata_of(problem, grouping).overlap == pytest.approx(w @ (A & B) @ w - w @ w)


def shares_of(d):
    rows = clustered("y ~ 1", d)
    return correlation_of(rows.y, rows.weights, rows.carried, rows.grouping)


def test_a_full_crossing_gives_the_two_way_analysis_of_variance():
    y = (d := trials(0)).y.to_numpy().reshape(30, 25)
    subjects, items = y.mean(axis=1), y.mean(axis=0)
    noise = np.sum((y - subjects[:, None] - items + y.mean()) ** 2) / (29 * 24)
    variances = [noise, subjects.var(ddof=1) - noise / 25, items.var(ddof=1) - noise / 30]
    found = shares_of(d)
    assert_allclose(found.shares, variances / np.sum(variances), rtol=1e-6)
    assert found.df == pytest.approx(24)


def test_nested_groupings_give_the_nested_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20, 1, 1)) + rng.normal(size=(20, 5, 1)) + rng.normal(size=(20, 5, 4))
    noise, pupils = y.var(axis=2, ddof=1).mean(), y.mean(axis=2).var(axis=1, ddof=1).mean()
    variances = [noise, y.mean(axis=(1, 2)).var(ddof=1) - pupils / 5, pupils - noise / 4]
    d = pd.DataFrame({"y": y.ravel(), "subject": np.arange(400) // 20, "item": np.arange(400) // 4})
    assert_allclose(shares_of(d).shares, variances / np.sum(variances), rtol=0.01)


def two_way_errors(d, fit):
    """Cameron, Gelbach and Miller's, for the median, with the true density of the errors."""
    X = np.c_[np.ones(len(d)), d[["a", "b", "x"]]]
    scores = pd.DataFrame(X * (0.5 - (fit.resid.values < 0))[:, None])
    bread = np.linalg.inv(X.T @ X)
    A, B, cells = (scores.groupby(by).sum() for by in (d.subject, d.item, [d.subject, d.item]))
    density = 1 / np.sqrt(2 * np.pi) / fit.resid.std()
    return np.sqrt(np.diag(bread @ (A.T @ A + B.T @ B - cells.T @ cells).values @ bread)) / density


@pytest.mark.parametrize("slope", [0, 0.5])
def test_standard_errors_agree_with_the_two_way_sandwich(slope):
    d = trials(1, 120, 100, 6000, slope)
    fit = qam.fit("y ~ a + b + x", d, exact=True, cluster=BOTH)
    assert_allclose(fit.bse, two_way_errors(d, fit), rtol=0.2)
    assert fit.bse["b"] > 2 * qam.fit("y ~ a + b + x", d, exact=True, cluster="subject").bse["b"]
    assert_allclose(qam.fit("y ~ a + b + x", d, exact=True, cluster=BOTH[::-1]).bse, fit.bse, 0.01)


def test_a_grouping_inside_the_other_is_not_counted_twice():
    d = trials(0, 200, 40, 3000, slope=0.5)
    d["subject"] = d.item + (np.arange(len(d)) % 5).astype(str)
    both, coarser = (qam.fit("y ~ b + x", d, cluster=by).bse for by in (BOTH, "item"))
    assert_allclose(both, coarser, rtol=0.07)


def test_an_effect_of_the_items_does_not_roughen_their_curve():
    edfs = [
        qam.fit("y ~ a + x + s(b)", trials(j, 40, 60), cluster=BOTH).edf["s(b)"] for j in range(3)
    ]
    assert max(edfs) < 3


@pytest.mark.parametrize("cluster", ["item", BOTH])
def test_large_factors_may_vary_in_clusters_that_have_their_own_effects(cluster, monkeypatch):
    d, fits = trials(0, 60, 50, 2000, slope=0.5), []
    formula = "y ~ x + s(subject, bs='re') + s(item, bs='re')"
    for fewest in (10**9, 10):
        monkeypatch.setattr(many_levels, "FEWEST_COLUMNS", fewest)
        fits.append(qam.fit(formula, d, cluster=cluster))
    effects = build_model_matrix(clustered(formula, d)).coordinates.effects
    assert [one.are_absorbed for one in effects.values()] == [True, True]
    wanted, found = (fit.interval() for fit in fits)
    assert np.mean(np.abs(found.estimate - wanted.estimate) / wanted.se) < 0.1
    assert fits[1].bse["x"] == pytest.approx(fits[0].bse["x"], rel=0.15)
    assert fits[1].bse["x"] > 1.8 * qam.fit(formula, d).bse["x"]


@pytest.mark.parametrize("fewest", [10**9, 10], ids=["dense", "eliminated"])
def test_random_effects_inside_clusters_do_not_hide_the_clusters(fewest, monkeypatch):
    """A regression on the 50 clusters' means gives the standard error of their own covariate."""
    monkeypatch.setattr(many_levels, "FEWEST_COLUMNS", fewest)
    d = trials(0, 50, 40).assign(pupil=lambda d: (d.index // 8).astype("category"))
    d["y"] += 0.5 * np.random.default_rng(1).normal(size=250)[d.pupil]
    means = d.groupby("subject")[["a", "y"]].mean()
    wanted = linregress(means.a, means.y).stderr
    fit = qam.fit("y ~ a + x + s(item, bs='re') + s(pupil, bs='re')", d, cluster="subject")
    assert fit.bse["a"] == pytest.approx(wanted, rel=0.3)


def test_folds_share_no_cluster_of_either_grouping():
    rows = clustered("y ~ x", trials(0))
    folds = Splitter(3, 0).by_position(rows)
    assert sorted(np.hstack([fold.test for fold in folds])) == list(range(750))
    for labels in rows.carried.values():
        assert not any(np.isin(labels[fold.test], labels[fold.train]).any() for fold in folds)


def test_every_way_to_give_two_groupings_gives_the_same_fit(tmp_path, capsys):
    d, formula = trials(0), "y ~ a + b + x"
    wanted = qam.fit(formula, d, cluster=BOTH)
    tables = d[BOTH], d[BOTH][::-1], d[BOTH].to_numpy(), pl.from_pandas(d[BOTH])
    for given in (*tables, tuple(BOTH), [d.subject, "item"]):
        assert_allclose(qam.fit(formula, d, cluster=given).bse, wanted.bse)
    assert_allclose(qam.fit(formula, dd.from_pandas(d, 3), cluster=BOTH).bse, wanted.bse, 1e-3)
    assert list(qam.fit("y ~ .", d.drop(columns=["w", "t"]), cluster=BOTH).bse.index[1:]) == [
        *"abx"
    ]
    regressor = qam.QAMRegressor().fit(d[["x", *BOTH]], d.y, cluster=BOTH)
    assert regressor.fit_.formula == "y ~ s(x)"
    d.to_csv(table := tmp_path / "d.csv")
    flags = "--cluster", "subject", "--cluster", "item", "--save", str(tmp_path / "m.qam")
    assert main(["fit", formula, str(table), *flags]) == 0
    assert "750 rows in 30 and 25 clusters" in capsys.readouterr().out
    loaded = qam.load(tmp_path / "m.qam")
    assert_allclose(loaded.bse, wanted.bse)
    pd.testing.assert_frame_equal(loaded.check(d).table, wanted.check(d).table)


def test_checks_use_whichever_grouping_the_table_has():
    fit, new = qam.fit("y ~ a + b + x", trials(0), cluster=BOTH), trials(1)
    tables = (fit.check(new.drop(columns=lost)).table for lost in ([], "subject", BOTH))
    both, one, none = (table.upper[0] - table.lower[0] for table in tables)
    assert both > one > 2 * none


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        ([*BOTH, "t"], "one grouping or two, not 3"),
        (["subject", "items"], "Unknown column 'items'"),
        (["subject", np.zeros(750)], "has only one cluster"),
        (["subject", np.zeros(7)], "one value for each of the 750 rows"),
    ],
)
def test_mistakes_are_named(cluster, message):
    with pytest.raises(qam.QAMError, match=message):
        qam.fit("y ~ x", trials(0), cluster=cluster)


def test_the_grouping_with_too_few_clusters_is_named():
    with pytest.warns(qam.QAMWarning, match=r"too few clusters in item \(5\)"):
        qam.fit("y ~ x", trials(0, 30, 5), cluster=BOTH)
