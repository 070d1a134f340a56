"""Formulas span the columns that they do in R.

answers/lm.csv holds what `lm(y ~ terms)` gave on answers/rows.csv, in R 4.2.2 with library(splines).
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import qam

ANSWERS = Path(__file__).with_name("answers")
ROWS, LM = pd.read_csv(ANSWERS / "rows.csv"), pd.read_csv(ANSWERS / "lm.csv")


@pytest.mark.filterwarnings("ignore::qam.QAMWarning")
@pytest.mark.parametrize(("terms", "intercept", "rank", "rss"), LM.to_numpy())
def test_least_squares_on_the_design_gives_rs_answer(terms, intercept, rank, rss):
    fit = qam.fit(f"y ~ {terms}", ROWS, exact=True)
    X = fit.design_matrix()
    y = ROWS.y - fit.predict() + X @ fit.params  # less any offset
    assert ("Intercept" in fit.params, X.shape[1]) == (intercept, rank)
    assert np.sum((y - X @ np.linalg.lstsq(X, y)[0]) ** 2) == pytest.approx(rss, abs=1e-7)


def test_no_fit_depends_on_the_reference_level():
    """Here R gives the first level of g no slope in x, because x:z holds x."""
    relevelled = ROWS.assign(g=pd.Categorical(ROWS.g, ["c", "b", "a"]))
    fits = (qam.fit("y ~ x:z + x:g", rows, exact=True) for rows in (ROWS, relevelled))
    np.testing.assert_allclose(*(fit.predict() for fit in fits), atol=1e-5)


def test_knots_count_each_row_by_its_weight():
    weights = np.resize([1, 4, 2, 1, 1], len(ROWS))
    repeated = ROWS.loc[ROWS.index.repeat(weights)]
    fits = qam.fit("y ~ ns(m, 4)", ROWS, weights=weights), qam.fit("y ~ ns(m, 4)", repeated)
    np.testing.assert_allclose(*(fit.design_matrix(ROWS) for fit in fits), atol=1e-12)


@pytest.mark.parametrize("terms", ["1 / x", "x:1", "I(g %in% c(1, 2))"])
def test_what_r_reads_in_a_way_that_nobody_means_is_refused(terms):
    with pytest.raises(qam.QAMError):
        qam.fit(f"y ~ {terms}", ROWS)


def test_ti_of_one_covariate_is_centred_before_by_multiplies_it(data):
    d = data.assign(w=data.z + 3 * data.x, y=data.y + 3 * data.z)
    centred, whole = (qam.fit(f"y ~ ti(x, k=6, by=w{mc})", d) for mc in ("", ", mc=FALSE"))
    np.testing.assert_allclose(
        centred.design_matrix(d.assign(w=1))[:, 1:].mean(axis=0), 0, atol=1e-9
    )
    assert len(whole.params) == len(centred.params) + 1


@pytest.mark.parametrize("term", ["s(x, by={}, k=5)", "s({}, bs='re')"])
def test_a_colon_inside_a_smooth_joins_two_factors(term, data, tmp_path):
    d = data.assign(h=np.where(data.w > 0.5, "u", "v")).assign(gh=lambda d: d.g + ":" + d.h)
    qam.fit(f"y ~ {term.format('g:h')}", d).save(tmp_path / "m.qam")
    wanted = qam.fit(f"y ~ {term.format('gh')}", d).predict(d[:2])
    np.testing.assert_allclose(qam.load(tmp_path / "m.qam").predict(d[:2]), wanted)
    with pytest.raises(qam.QAMError, match="joins two factors"):
        qam.fit(f"y ~ {term.format('z:w')}", d)


@pytest.mark.parametrize("other", ["s(x, g, bs='re')", "s(x, z, k=10)"])
def test_knots_pass_by_the_smooths_that_cannot_use_them(other, data):
    given = qam.fit(f"y ~ s(x, bs='cr') + {other}", data, knots={"x": [0, 0.3, 0.6, 1]})
    own = qam.fit(f"y ~ s(x, bs='cr', knots=c(0, 0.3, 0.6, 1)) + {other}", data)
    np.testing.assert_allclose(given.predict(), own.predict())
    with pytest.raises(qam.QAMError, match="No smooth of x can take"):
        qam.fit(f"y ~ {other}", data, knots={"x": [0, 0.3, 0.6, 1]})


@pytest.mark.parametrize("basis", ["bs='bs'", "bs='bs', k=6", "bs='ps'"])
def test_a_clamped_knot_vector_spans_scipys_splines(basis, data):
    knots = [0, 0, 0, 0, 0.2, 0.7, 1, 1, 1, 1]
    X = qam.fit(f"y ~ s(x, {basis})", data, knots={"x": knots}).design_matrix()
    wanted = BSpline.design_matrix(data.x, knots, 3).toarray()
    assert X.shape == wanted.shape
    np.testing.assert_allclose(X @ np.linalg.lstsq(X, wanted)[0], wanted, atol=1e-9)


@pytest.mark.parametrize(("family", "is_same"), [(3, True), (-1, True), (2, False)])
def test_only_the_power_exponential_process_uses_its_power(family, is_same, data):
    fits = (
        qam.fit(f"y ~ s(x, bs='gp', m=c({family}, 0.5{power}))", data) for power in ("", ", 1.5")
    )
    assert np.allclose(*(fit.predict() for fit in fits)) == is_same


@pytest.mark.parametrize(
    "inside", ["e, time=t", "event=e, t", "time2=e, time=t", "t, type='right', e"]
)
def test_surv_binds_names_first(inside, data):
    d = data.assign(e=data.w < 0.8, t=np.exp(data.y))
    np.testing.assert_array_equal(*(qam.fit(f"Surv({s}) ~ x", d).params for s in ("t, e", inside)))


def test_surv_with_no_event_or_an_event_of_labels(data):
    np.testing.assert_array_equal(*(qam.fit(f"{y} ~ x", data).params for y in ("y", "Surv(y)")))
    with pytest.raises(qam.QAMError, match="s == 'dead'"):
        qam.fit("Surv(y, s) ~ x", data.assign(s=np.where(data.w < 0.8, "dead", "alive")))
    with pytest.raises(qam.QAMError, match="after it ends"):
        qam.fit("Surv(x, y, event=w) ~ z", data)


def test_interaction_and_the_names_of_rs_packages(data):
    d = data.assign(h=np.where(data.w > 0.5, 2.0, 1.0))
    names = qam.fit("survival::Surv(y) ~ base::interaction(g, h)", d).params.index[1:]
    assert [name.partition("[T.")[2] for name in names] == ["b.1]", "c.1]", "a.2]", "b.2]", "c.2]"]
