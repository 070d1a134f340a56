"""check, score and conformalize: weights, new groups, bounds, and rows that were not held out."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import draw
from dependent_rows import panel

import qam
from qam._api import whole_distribution

TAUS = [0.1, 0.5, 0.9]


def weighted(rows, seed):
    return draw(rows, seed).assign(n=lambda d: 1 + 4 * (d.y > 1))


@pytest.mark.filterwarnings("ignore:The spread has moved")  # copies overstate the evidence
@pytest.mark.parametrize("saved", [False, True])
def test_weights_are_found_by_name_and_count_as_copies(saved, tmp_path):
    fits, new = qam.fit("y ~ s(x) + g", weighted(400, 0), TAUS, weights="n"), weighted(300, 1)
    if saved:
        fits.save(tmp_path / "m.qam")
        fits = qam.load(tmp_path / "m.qam")
    copies = new.loc[new.index.repeat(new.n)]
    pd.testing.assert_frame_equal(fits.score(new), fits.score(copies, weights=1))
    pd.testing.assert_frame_equal(fits.check(new).table, fits.check(copies, weights=1).table)
    safe, same = fits.conformalize(new), fits.conformalize(copies, weights=1)
    pd.testing.assert_frame_equal(safe.params, same.params)


@pytest.mark.filterwarnings("ignore:The level has moved")  # as it has, without the weights
@pytest.mark.parametrize("method", ["check", "score", "conformalize"])
@pytest.mark.parametrize("by_name", [False, True])
def test_a_table_without_the_fits_weights_is_warned_about(method, by_name):
    d = weighted(300, 0)
    fits = qam.fit("y ~ x", d, TAUS, weights="n" if by_name else d.n)
    with pytest.warns(qam.QAMWarning, match="fitted with weights"):
        getattr(fits, method)(draw(300, 1))


@pytest.mark.filterwarnings("ignore:The basis of")
def test_held_out_rows_may_have_new_groups():
    fits = qam.fit("y ~ s(x) + s(id, bs='re')", panel(0), TAUS)
    new, later = panel(1, 400, 1), panel(2, 4000, 1)
    for method in (fits.check, fits.score, fits.conformalize):
        with pytest.raises(qam.QAMError, match="new_levels"):
            method(new)
    table = fits.check(new, new_levels="typical").table.query("bin == '(new)'")
    expected = (new.y.to_numpy()[:, None] < fits.predict(new, new_levels="typical")).mean()
    np.testing.assert_allclose(table.below, expected)
    for choice in ("typical", "marginal"):
        ends = fits.conformalize(new, new_levels=choice).predict(later, new_levels=choice)
        assert later.y.between(ends[0.1], ends[0.9]).mean() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("discrete", [False, True])
def test_conformalize_knows_the_training_rows_and_no_others(discrete, tmp_path):
    d = draw(2000).assign(y=lambda d: (3 * d.y).round())
    qam.fit("y ~ s(x) + g", d[:1000], TAUS, discrete=discrete, exact=not discrete).save(
        tmp_path / "m"
    )
    fits = qam.load(tmp_path / "m")
    with warnings.catch_warnings(action="error"):
        fits.conformalize(d[1000:])
    with pytest.warns(qam.QAMWarning, match="trained on"):
        fits.conformalize(d[800:].round(12))


def test_rows_that_repeat_by_chance_are_not_taken_for_training_rows():
    d = draw(2000).round(1)
    with warnings.catch_warnings(action="error"):
        qam.fit("y ~ x", d[:1000], TAUS).conformalize(d[1000:])


@pytest.mark.parametrize("sign", [1, -1])
def test_conformalize_leaves_a_quantile_on_its_pile(sign):
    d, rng = draw(2000), np.random.default_rng(1)
    d["y"] = sign * (rng.uniform(size=2000) < 0.05 + 0.2 * d.x) * rng.lognormal(3 + d.x)
    fits = qam.fit("y ~ s(x)", d[:1000], [0.4, 0.6], bounds=(0, None)[::sign])
    assert (fits.conformalize(d[1000:]).predict(d) == 0).all().all()


def test_a_guessed_bound_gives_way_and_a_stated_one_does_not():
    d = draw(20_300).assign(y=lambda d: d.y + 5 * (d.index < 300))
    fits = qam.fit("y ~ s(x)", d[:300], TAUS, transform="auto")
    assert fits.bounds == (0, None)
    assert -40 < fits.zscore({"x": [0.5]}, y=-0.1)[0] < -3
    ends = fits.conformalize(d[300::2]).predict(later := d[301::2])
    assert (later.y < ends[0.1]).mean() == pytest.approx(0.1, abs=0.015)
    with pytest.raises(qam.QAMError, match="outside its bounds"):
        qam.fit("y ~ s(x)", d[:300], TAUS, bounds=(0, None)).conformalize(d[300:])


def test_an_event_that_always_happened_in_training_may_fail_to_later():
    d = draw(400)
    fits = qam.fit("Surv(y, seen) ~ x", d.assign(seen=True), TAUS)
    later = d.assign(seen=d.w > 0.2)
    pd.testing.assert_frame_equal(fits.score(later), fits.score(later.astype({"seen": int})))


def test_draws_are_made_in_pieces_with_the_same_result(monkeypatch):
    fits, new = qam.fit("y ~ s(x)", draw(400), TAUS), draw(30, 1)
    whole = fits.sample(new, 50)
    for size in (7, 120):
        monkeypatch.setattr(whole_distribution, "_DRAWS_AT_ONCE", size)
        pd.testing.assert_frame_equal(fits.sample(new, 50), whole)
