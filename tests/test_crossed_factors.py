"""Models with several large factors, against the same models in dense algebra and a known truth."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import check_loss, training_of
from numpy.testing import assert_allclose

import qam
from qam._terms import many_levels
from qam._terms.model_matrix import build_model_matrix

BOTH = "y ~ s(x, k=6) + s(subject, bs='re') + s(item, bs='re')"


def crossed(rows, subjects, items, seed=0):
    """Subjects are nested in schools. `truth` is the 0.8 quantile."""
    rng = np.random.default_rng(seed)
    subject, item = (rng.permutation(rows) % count for count in (subjects, items))
    x, school = rng.uniform(size=rows), subject // 4
    effects = (rng.normal(size=own.max() + 1)[own] for own in (subject, item, school))
    centre = np.sin(5 * x) + np.dot([0.6, 0.5, 0.4], list(effects))
    y, limit = centre + (0.5 + x) * rng.normal(size=rows), 2.5 + rng.normal(size=rows)
    d = pd.DataFrame({"subject": subject, "item": item, "school": school}).astype("category")
    d = d.assign(x=x, y=y, w=rng.uniform(0.5, 2, rows), truth=centre + (0.5 + x) * 0.8416)
    return d.assign(stopped=np.minimum(y, limit), seen=y < limit)


@pytest.fixture
def both_ways(monkeypatch):
    def fit(formula, data, **options):
        fits = []
        for fewest in (10**9, 10):
            monkeypatch.setattr(many_levels, "FEWEST_COLUMNS", fewest)
            fits.append(qam.fit(formula, data, 0.8, **options))
        assert build_model_matrix(training_of(formula, data)).raw_gram.layout.links
        return fits

    return fit


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BOTH, {}),
        ("y ~ x + s(subject, bs='re') + s(school, bs='re')", {}),
        (f"{BOTH} + s(school, bs='re')", {"weights": "w"}),
        (f"{BOTH} + s(subject, x, bs='re')", {}),
        ("y ~ x + subject + s(item, bs='re')", {}),
        ("y ~ x + subject + item", {}),
        (BOTH, {"criterion": "cv", "folds": 2}),
    ],
)
def test_linked_levels_give_the_dense_fit(both_ways, formula, options):
    dense, linked = both_ways(formula, crossed(1200, 60, 40), **options)
    wanted, found = dense.interval(), linked.interval()
    assert linked.params.index.equals(dense.params.index)
    assert (np.abs(found.estimate - wanted.estimate) < 0.15 * wanted.se).all()
    assert_allclose(found.se, wanted.se, rtol=0.07)
    assert_allclose(linked.bse, dense.bse, rtol=0.15)
    assert_allclose(linked.edf, dense.edf, rtol=0.05, atol=0.3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BOTH, {"weights": "w", "weight_type": "sampling"}),
        (BOTH.replace("y", "Surv(stopped, seen)"), {}),
    ],
)
def test_dependence_and_censoring_stay_close_to_the_dense_fit(both_ways, formula, options):
    wanted, found = (f.interval() for f in both_ways(formula, crossed(1500, 60, 40), **options))
    assert np.mean(np.abs(found.estimate - wanted.estimate) / wanted.se) < 0.15
    assert np.median(found.se / wanted.se) == pytest.approx(1, abs=0.1)


def test_an_exact_fit_reaches_the_dense_minimum(both_ways):
    fits = both_ways("y ~ x + subject + item", crossed(900, 40, 30), exact=True)
    dense, linked = (check_loss(fit.resid, 0.8).sum() for fit in fits)
    assert linked == pytest.approx(dense, rel=1e-6)


def test_an_exact_fit_counts_its_interpolated_rows(both_ways):
    """Only their split between the factors is approximate."""
    dense, linked = both_ways(BOTH.replace("s(x, k=6)", "0 + x"), crossed(1200, 60, 40))
    wanted, found = dense.interval(), linked.interval()
    assert (np.abs(found.estimate - wanted.estimate) < 0.15 * wanted.se).all()
    assert_allclose(found.se, wanted.se, rtol=0.07)
    assert linked.edf.sum() == pytest.approx(np.sum(np.abs(linked.resid) < 1e-6), abs=1)


@pytest.mark.filterwarnings("ignore:.*liased:qam.QAMWarning")
def test_fixed_factors_that_rows_do_not_tie_together_lose_their_aliased_column(monkeypatch):
    monkeypatch.setattr(many_levels, "FEWEST_COLUMNS", 10)
    d = crossed(1600, 40, 30).query("(subject.cat.codes < 20) == (item.cat.codes < 15)")
    assert len(qam.fit("y ~ x + subject + item", d, 0.8).params) == 2 + 39 + 29 - 1


def test_partitions_give_the_in_memory_fit():
    d = crossed(3000, 300, 200)
    ours, theirs = (qam.fit(BOTH, t, 0.8).interval(d) for t in (dd.from_pandas(d, 3), d))
    assert_allclose(ours, theirs, atol=2e-3)


def test_more_levels_than_dense_algebra_could_take(tmp_path):
    d = crossed(40_000, 4000, 3000)
    fits = qam.fit(BOTH, d, [0.5, 0.8])
    band, effects = fits[0.8].interval(d), fits[0.8].effect("s(item)")
    assert 0.93 < np.mean((band.lower < d.truth) & (d.truth < band.upper)) < 0.98
    assert (fits[0.8].term_tests.pvalue < 1e-9).all()
    assert_allclose(effects.se, fits[0.8].bse.iloc[-3000:])
    wide = fits[0.8].effect("s(item)", simultaneous=True)
    assert (wide.upper - effects.estimate > 4 * effects.se).all()
    change = fits.difference("s(item)", 0.8, 0.5)
    assert np.mean((change.lower < 0) & (change.upper > 0)) > 0.95
    fits.save(tmp_path / "model.qam")
    pd.testing.assert_frame_equal(qam.load(tmp_path / "model.qam")[0.8].interval(d), band)
    new = crossed(20_000, 4000, 3000, seed=1).assign(subject="new", item="new")
    below = np.mean(new.y < fits[0.8].predict(new, new_levels="marginal"))
    assert below == pytest.approx(0.8, abs=0.02)
