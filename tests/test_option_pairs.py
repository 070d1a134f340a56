"""Every pair in the table of options: right against a known truth, or refused by name."""

import re
from functools import partial
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import check_loss
from engines import assert_exports_agree
from option_cases import METHODS, TAUS, Case, can_be_written, completed, covering_cases

import qam
from qam._engine.tuning import refits
from qam._options import CONFLICTS, NEEDS, OPTIONS

pytestmark = pytest.mark.filterwarnings("ignore::qam.QAMWarning")

REFUSED = [
    pytest.param(pair, conflict.message, id=" + ".join(pair))
    for conflict in CONFLICTS
    for pair in product(conflict.these, conflict.those)
]


@pytest.fixture(autouse=True)
def coarse_grids(monkeypatch):
    """What is tested here is how options meet. test_criteria.py tests the grids at their full size."""
    monkeypatch.setattr(refits, "POINTS", 9)
    monkeypatch.setattr(refits, "_FINE_POINTS", 1)


def test_the_table_names_only_its_own_options():
    named = {name for conflict in CONFLICTS for name in (*conflict.these, *conflict.those)}
    assert named | {name for need in NEEDS for name in need[:2]} <= OPTIONS.keys()


@pytest.mark.parametrize(("pair", "message"), REFUSED)
def test_a_pair_that_does_not_combine_is_refused_by_name(pair, message):
    case = Case(completed(set(pair) - METHODS))
    assert can_be_written(case.options)
    d, words = case.table(0, 200), max(re.split(r"\{\d\}", message), key=len)
    with pytest.raises(qam.QAMError, match=re.escape(words)):
        fits = case.run(d)
        (method,) = METHODS.intersection(pair)
        fits.score(dd.from_pandas(d, 2)) if method == "rows in memory" else getattr(fits, method)(d)


@pytest.mark.parametrize("case", list(covering_cases()), ids=str)
def test_options_that_combine_are_right_from_the_fit_to_the_file(case, tmp_path):
    d, new = case.table(0), case.table(1, 2000)
    result = case.run(d)
    if case.has("compare"):
        assert_ranked(case, result, new)
    else:
        assert_near_the_truth(case, result, new)
        assert_the_same_when_saved(result, new[:50], tmp_path / "m.qam")
        assert_exports_agree(result, new[590:640])  # some of which lie beyond a trend's end
    if not case.has("compare", "select"):
        assert_held_out_rows_agree(case, result, new)
        assert_inference_agrees(case, result, new[:200].dropna(), qam.load(tmp_path / "m.qam"))
    assert_only_the_rows_matter(case, result, d)


def harder(case):
    """A triple takes over twice the degrees of freedom, and a trend half as many again."""
    return 1.6 if case.has_triple else 1.2 if case.has("trend") else 1


def assert_ranked(case, table, new):
    assert table.index[0] == 0
    if not case.has("censored"):
        best = check_loss(new.y - case.truth(new)[:, 2], 0.75).mean()
        assert 0.75 < table.loss[0] / best < 1.35


def assert_near_the_truth(case, result, new):
    truth, found = case.truth(new), result.predict(new).to_numpy()
    error = np.abs(found - truth).mean() / (truth[:, 2] - truth[:, 0]).mean()
    assert error < 5.5 * harder(case) / np.sqrt(case.rows)
    assert (np.diff(found) >= 0).all()
    assert not case.has("count") or (found % 1 == 0).all()
    assert not case.has("bounds") or found.min() >= case.floor
    if not case.has("published"):
        bands = pd.concat(one.interval(new) for one in result.values())
        assert ((bands.lower <= bands.estimate) & (bands.estimate <= bands.upper)).all()
        assert bands.lower.le(truth.T.ravel()).mul(bands.upper.ge(truth.T.ravel())).mean() > 0.6


def assert_the_same_when_saved(result, new, path):
    result.save(path)
    loaded = qam.load(path)
    pd.testing.assert_frame_equal(loaded.predict(new), result.predict(new), check_exact=True)
    assert loaded[0.5].interval(new).equals(result[0.5].interval(new))
    assert str(loaded.summary()) == str(result.summary())


def assert_held_out_rows_agree(case, fits, new):
    """Through score, check, conformalize and recalibrate, against shares and losses counted here."""
    weights = new.w if case.has("weights") else np.ones(len(new))
    y, found = new.y.to_numpy()[:, None], fits.predict(new).to_numpy()
    scores, checks = fits.score(new).groupby("measure").value, fits.check(new).table
    through, below = scores.get_group("below"), checks[checks.variable == "(all)"].below
    design_effect = 2 if case.has("time", "cluster") else 1
    slack = 1.6 * np.sqrt(design_effect / case.rows) + 0.02
    assert (below < np.add(TAUS, slack)).all() and (through > np.subtract(TAUS, slack)).all()
    if case.has("censored"):
        return
    unsorted = np.column_stack([fit.predict(new) for fit in fits.values()])
    np.testing.assert_allclose(below, np.average(y < unsorted - 1e-6, 0, weights), atol=1e-3)
    losses = np.average(check_loss(y - found, np.array(TAUS)), 0, weights)
    np.testing.assert_allclose(scores.get_group("pinball"), losses)
    if case.has("no constant"):
        with pytest.raises(qam.QAMError, match="no constant"):
            fits.conformalize(new)
        return
    safe = fits.conformalize(new).predict(new).to_numpy()
    assert np.average(new.y < safe[:, 0] - 1e-9, weights=weights) <= 0.25
    assert np.average(new.y > safe[:, 2] + 1e-9, weights=weights) <= 0.25
    if not case.has("trend"):  # which takes only rows that come later
        moved = fits.recalibrate(new).predict(new).to_numpy()
        assert (np.average(y < moved - 1e-9, 0, weights) < np.add(TAUS, 0.03)).all()
        assert (np.average(y <= moved + 1e-9, 0, weights) > np.subtract(TAUS, 0.03)).all()


def assert_inference_agrees(case, fits, new, loaded):
    """With what predict gives, and after loading."""
    pd.testing.assert_frame_equal(loaded.test_equal(), fits.test_equal())
    assert fits.test_equal().index.equals(fits[0.5].term_tests.index)
    assert fits.test_equal().pvalue.between(0, 1).all()
    fit, bands = loaded[0.75], loaded.interval(new[:20], tau=[0.6, 0.99])
    assert bands.estimate.between(bands.lower, bands.upper).all()
    explanation = fit.explain(new[:1]).table
    assert explanation.equals(fits[0.75].explain(new[:1]).table)
    assert explanation.total.iloc[-2:].tolist() == pytest.approx([fit.predict(new[:1]).item()] * 2)
    found = fit.avg_comparisons("v", new, values=(0.8, 1.2), weights=1).iloc[0]
    change = (fit.predict(new.assign(v=1.2)) - fit.predict(new.assign(v=0.8))).mean()
    assert found.estimate == pytest.approx(change, abs=0.15 if case.has("count") else 1e-9)
    assert found.se > 0


def assert_only_the_rows_matter(case, result, d):
    """Neither their order, nor whether a row has a weight of 2 or stands twice."""

    is_slow = case.has("rcv", "qss", "nychka")  # the median then stands for the three levels
    run = partial(case.run, tau=[0.5]) if is_slow else case.run

    def numbers(found):
        if case.has("compare"):
            return found.loss.sort_index()
        return (found[0.5] if is_slow else found).predict(d)

    # Partitions are jittered one by one, a Dask series must be in order, and SIC draws noise by row.
    if case.has("select by sic") or (case.has("dask") and case.has("count", "time")):
        return
    others = [run(d[::-1])]
    if case.has("weights") and not case.has("sampling"):
        others.append(run(d.loc[d.index.repeat(d.w)].reset_index(drop=True), weights=None))
    for other in others:
        np.testing.assert_allclose(
            numbers(other), numbers(result), atol=0.002 * d.y.std() * harder(case)
        )
