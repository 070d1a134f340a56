"""Models whose levels are eliminated, against the same models in dense algebra and a known truth."""

import numpy as np
import pandas as pd
import pytest
from conftest import training_of
from numpy.testing import assert_allclose

import qam
from qam import _constants
from qam._engine.tuning import penalised
from qam._linalg.arrowhead import Arrowhead
from qam._terms import cost, many_levels
from qam._terms.model_matrix import build_model_matrix

RANDOM, FIXED = "y ~ s(x, k=6) + s(z, k=5) + s(g, bs='re')", "y ~ s(x, k=6) + g"


def grouped(rows, levels, seed=0):
    """`z` and `state` are constant within a level. `truth` is the 0.8 quantile."""
    rng = np.random.default_rng(seed)
    g, x = rng.permutation(np.arange(rows) % levels), rng.uniform(size=rows)
    d = pd.DataFrame({"x": x, "z": rng.uniform(size=levels)[g], "w": rng.uniform(0.5, 2, rows)})
    centre = np.sin(5 * x) + d.z**2 + 0.7 * rng.normal(size=levels)[g]
    y, limit = centre + (0.5 + x) * rng.normal(size=rows), 2.5 + rng.normal(size=rows)
    d = d.assign(
        y=y, stopped=np.minimum(y, limit), seen=y < limit, truth=centre + (0.5 + x) * 0.8416
    )
    return d.assign(g=pd.Categorical(g), state=pd.Categorical(g * 4 // levels), t=np.arange(rows))


@pytest.fixture
def both_ways(monkeypatch):
    def fit(formula, data, **options):
        fits = []
        for fewest, form in ((10**9, np.ndarray), (10, Arrowhead)):
            monkeypatch.setattr(many_levels, "FEWEST_COLUMNS", fewest)
            assert isinstance(build_model_matrix(training_of(formula, data)).raw_gram, form)
            fits.append(qam.fit(formula, data, 0.8, **options))
        return fits

    return fit


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (RANDOM, {}),
        (FIXED, {}),
        ("y ~ 0 + g + s(x, k=6)", {}),
        ("y ~ 0 + s(g, bs='re')", {}),
        ("y ~ x + s(g, bs='re') + s(g, x, bs='re')", {}),
        ("y ~ s(x, bs='tp', k=6) + s(x, g, bs='fs', k=4)", {}),
        ("y ~ s(z, k=6, constraint='I') + x + s(g, bs='re')", {}),
        ("y ~ qss(x, lambda=1) + g", {}),
        ("y ~ x + s(g, bs='re', sp=1e-3)", {"exact": True}),
        (RANDOM, {"weights": "w"}),
        (FIXED, {"criterion": "cv", "folds": 2, "seed": 1}),
        ("y ~ x + s(g, bs='re')", {"criterion": "acv"}),
    ],
)
def test_elimination_gives_the_dense_fit(both_ways, formula, options):
    dense, eliminated = both_ways(formula, grouped(840, 40), **options)
    wanted, found = dense.interval(), eliminated.interval()
    assert eliminated.params.index.equals(dense.params.index)
    assert (np.abs(found.estimate - wanted.estimate) < 0.1 * wanted.se).all()
    assert_allclose(found.se, wanted.se, rtol=0.05)
    assert_allclose(eliminated.bse, dense.bse, rtol=0.1)
    assert_allclose(eliminated.edf, dense.edf, rtol=0.03, atol=0.1)
    assert_allclose(np.diag(eliminated.cov_params()), eliminated.bse**2)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (RANDOM, {"cluster": "g"}),
        (FIXED, {"cluster": "g", "time": "t"}),
        (RANDOM, {"weights": "w", "weight_type": "sampling"}),
        (RANDOM.replace("y", "Surv(stopped, seen)"), {}),
    ],
)
def test_dependence_and_censoring_stay_close_to_the_dense_fit(both_ways, formula, options):
    wanted, found = (fit.interval() for fit in both_ways(formula, grouped(1200, 40), **options))
    assert np.mean(np.abs(found.estimate - wanted.estimate) / wanted.se) < 0.15
    assert np.median(found.se / wanted.se) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("formula", ["y ~ state + g + x + z", "y ~ 0 + z + g + x"])
def test_the_same_aliased_columns_are_left_out(both_ways, formula):
    with pytest.warns(qam.QAMWarning, match="Aliased"):
        dense, eliminated = both_ways(formula, grouped(800, 40), exact=True)
    assert eliminated.params.index.equals(dense.params.index)
    loss = [np.sum(fit.resid * (0.8 - (fit.resid < 0))) for fit in (dense, eliminated)]
    assert loss[1] == pytest.approx(loss[0], rel=1e-7)
    assert_allclose(eliminated.term_tests.df, dense.term_tests.df)


def test_the_reference_level_does_not_change_the_fit():
    d = grouped(3000, 250)
    d["y"] *= np.exp(d.g.cat.codes % 3)
    first, other = (qam.fit(f"y ~ x + relevel(g, {ref})", d, 0.9).predict() for ref in (0, 2))
    assert_allclose(first, other, atol=1e-3 * d.y.std())


def test_pooling_levels_for_the_search_changes_little(monkeypatch):
    d = grouped(6000, 1000)
    pooled = qam.fit(RANDOM, d, 0.8)
    monkeypatch.setattr(penalised, "_FEWEST", 10**9)
    wanted = qam.fit(RANDOM, d, 0.8).interval()
    assert 0 < np.max(np.abs(pooled.predict() - wanted.estimate) / wanted.se) < 0.1


def test_one_expansion_stands_in_for_the_first_stages(monkeypatch):
    d = grouped(20_000, 1000)
    d["y"] += 2 * np.sin(9 * d.x) ** 2 * (d.y - d.truth).clip(0)
    wanted = qam.fit(RANDOM, d, 0.95).interval()
    monkeypatch.setattr(_constants, "VERY_MANY_LEVELS", 100)
    found = qam.fit(RANDOM, d, 0.95)
    assert found.trace.alpha.nunique() == 1
    assert np.max(np.abs(found.predict() - wanted.estimate) / wanted.se) < 0.15


def test_more_levels_than_dense_algebra_could_take(tmp_path):
    d = grouped(70_000, 7000)
    fit = qam.fit(RANDOM, d, 0.8)
    band = fit.interval(d)
    assert 0.93 < np.mean((band.lower < d.truth) & (d.truth < band.upper)) < 0.98
    assert fit.term_tests.pvalue["s(g)"] < 1e-9
    effects = fit.effect("s(g)")
    assert_allclose(effects.se, fit.bse.iloc[-7000:])
    assert (fit.effect("s(g)", simultaneous=True).upper - effects.estimate > 4 * effects.se).all()
    fit.save(tmp_path / "model.qam")
    pd.testing.assert_frame_equal(qam.load(tmp_path / "model.qam").interval(d), band)


def test_plots_checks_and_reports_thin_the_levels():
    d = grouped(21_000, 7000)
    fit = qam.fit("y ~ x + g", d, 0.5)
    assert "Of the 6,999 coefficients of g, 10 are shown" in str(fit.summary())
    assert fit.plot("g").axes[0].get_title(loc="left").endswith("300 of 7,000 levels")
    assert fit.check().table.query("variable == 'g'").bin.tolist() == ["levels of 3 rows"]
    assert len(fit.to_html()) < 1_000_000


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ te(x, z, w, t, truth)", {}, "3,125 coefficients.*Lower k"),
        ("y ~ s(g, bs='re')", {"time": "t"}, "time= links them"),
        ("y ~ s(g, bs='re')", {"cluster": np.arange(14_000) % 50}, "clusters a random effect too"),
        ("y ~ g + factor(t %% 6500)", {}, "many rows tie all their levels together"),
        ("y ~ s(g, bs='re', sp=0)", {}, "λ of zero"),
        ("y ~ s(x, k=1000) + s(w, k=1000) + s(x, g, bs='fs', k=4)", {}, "GiB|minutes"),
    ],
)
def test_what_would_cost_too_much_is_refused_with_its_remedy(formula, options, message):
    with pytest.raises(qam.QAMError, match=message):
        qam.fit(formula, grouped(14_000, 7000), **options)


def test_memory_is_reckoned_before_rows_are_encoded(monkeypatch):
    monkeypatch.setattr(cost, "memory_limit", lambda: 10**6)
    with pytest.raises(qam.QAMError, match=r"GiB.*lower k in s\(x\)"):
        qam.fit("y ~ s(x, k=60)", grouped(500, 5))
