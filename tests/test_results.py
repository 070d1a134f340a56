"""A result describes the fit that was made."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import draw, estimator_of, rmse

import qam
from qam._engine import m_estimation
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.inference.smoothness import total_edf
from qam._engine.settings import independent_rows
from qam._engine.tuning.refits import SmoothFitter
from qam._selection.snqr import SNQR
from qam._terms.chunks import LocalRows


def sine(rows, seed=0):
    d = draw(rows, seed)
    return d.assign(y=np.sin(6 * d.x) + 0.3 * np.random.default_rng(seed + 1).normal(size=rows))


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_smoothing_is_the_sp_that_comes_nearest_to_the_default_fit(tau):
    d = sine(500)
    fit = qam.fit("y ~ s(x)", d, tau)
    distances = [
        rmse(qam.fit(f"y ~ s(x, sp={sp})", d, tau).fittedvalues, fit.fittedvalues)
        for sp in fit.smoothing["s(x)"] * 3.0 ** np.arange(-3, 4)
    ]
    assert distances[3] < min(1.15 * min(distances), 0.04)


def test_smoothing_reproduces_several_terms_and_gives_the_penalty():
    d = draw(1500).assign(y=lambda d: d.y + 2 * np.sin(4 * d.z * d.w))
    fit = qam.fit("y ~ g + s(x, by=g) + te(z, w)", d, 0.7)
    by, tensor = (", ".join(map(str, part)) for part in np.split(fit.smoothing.to_numpy(), [3]))
    again = qam.fit(f"y ~ g + s(x, by=g, sp=c({by})) + te(z, w, sp=c({tensor}))", d, 0.7)
    assert rmse(again.fittedvalues, fit.fittedvalues) < 0.6 * fit.interval().se.mean()
    np.testing.assert_allclose(again.penalty_matrix(), fit.penalty_matrix())


def test_the_pilots_failure_to_converge_is_reported(data, monkeypatch):
    real = m_estimation.fisher_scoring
    monkeypatch.setattr(
        m_estimation, "fisher_scoring", lambda *a: real(*a)._replace(converged=False)
    )
    with pytest.warns(qam.QAMWarning, match="pilot .* did not converge"):
        assert not qam.fit("y ~ s(x)", data).converged
    with pytest.warns(qam.QAMWarning, match="did not converge in 3 of 3 folds"):
        qam.compare(["y ~ s(x)"], data, folds=3)


@pytest.mark.parametrize("criterion", ["cv", "rcv"])
def test_a_folds_failure_to_converge_is_reported(criterion, monkeypatch):
    real = SmoothFitter.__call__

    def fails_on_fewer_rows(self, problem, *arguments):
        return replace(real(self, problem, *arguments), converged=problem.count == 20)

    monkeypatch.setattr(SmoothFitter, "__call__", fails_on_fewer_rows)
    with pytest.warns(qam.QAMWarning, match="did not converge"):
        fit = qam.fit("y ~ s(x, k=5)", sine(20), criterion=criterion)
    assert not fit.converged
    assert list(fit.trace.query("not converged").stage) == ["grid"]


def test_a_selections_folds_report_their_failure_too(monkeypatch):
    real = SNQR.kqr

    def fails_on_fewer_rows(self, sample, theta, lambdas):
        fits = real(self, sample, theta, lambdas)
        return [fit._replace(converged=sample.count == 60) for fit in fits]

    monkeypatch.setattr(SNQR, "kqr", fails_on_fewer_rows)
    with pytest.warns(qam.QAMWarning, match="did not converge"):
        assert not qam.kqr("y ~ x", sine(60)).converged


@pytest.mark.parametrize("options", [{"exact": True}, {"criterion": "sic"}])
@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_too_many_levels_are_not_blamed_on_tau(tau, options):
    d = sine(200).assign(g=np.arange(200) // 2)
    with pytest.warns(qam.QAMWarning, match="101 unpenalised coefficients") as caught:
        fit = qam.fit("y ~ factor(g) + s(x)", d, tau, **options)
    assert [w for w in caught if "tau" in str(w.message)] == []
    assert fit.converged
    np.testing.assert_allclose(fit.effect("s(x)", derivative=2).estimate, 0, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x) + g", {}),
        ("y ~ s(x) + g", {"exact": True}),
        ("y ~ s(x) + g", {"criterion": "cv", "folds": 3}),
        ("y ~ s(x, constraint='D')", {}),
        ("pmax(y, 0) ~ s(x)", {}),
        ("pmax(y, 1) ~ s(x)", {}),
    ],
)
def test_trace_ends_at_the_fits_edf(formula, options):
    fit = qam.fit(formula, sine(300), 0.6, **options)
    assert fit.trace.edf.iloc[-1] == pytest.approx(fit.edf.sum())


@pytest.mark.parametrize("options", [{}, {"criterion": "gacv"}, {"exact": True}])
@pytest.mark.parametrize(("code", "edf"), [("I", 0), ("V", 1)])
def test_a_constraint_that_flattens_a_curve_takes_its_edf(code, edf, options):
    d = sine(400).assign(y=lambda d: 0.1 * d.y - 4 * d.x - 6 * d.x**2 + d.z)
    fit = qam.fit(f"y ~ s(x, constraint='{code}') + z", d, **options)
    assert fit.edf["s(x)"] == pytest.approx(edf, abs=0.1)
    assert fit.term_tests.df["s(x)"] == 1


def test_constrained_edf_is_the_divergence_of_the_fit():
    """Σ ∂fitted/∂y by differences, for a curve that is held flat over half of its range."""
    d = sine(80)
    estimator = estimator_of("y ~ s(x, k=10, sp=1e-4, constraint='D')", d, criterion="gacv")
    found = estimator.fit(0.5)
    objective, (chunk,) = found.objective, found.objective.problem.rows.chunks
    fitter = SmoothFitter(objective.loss(), objective.penalties, objective.inequalities)

    def fitted(row, step):
        rows = LocalRows((replace(chunk, y=chunk.y + step * (np.arange(80) == row)),))
        problem, start = replace(objective.problem, rows=rows), found.tuned.trial.coefficients
        beta = fitter(problem, found.tuned.rho, start).coefficients
        return (chunk.matrix @ (problem.to_raw @ beta))[row]

    divergence = sum(fitted(row, 1e-3) - fitted(row, -1e-3) for row in range(80)) / 2e-3
    errors = PilotErrors(estimator.pilot, independent_rows)
    assert total_edf(errors, found, found.tuned.record[-1]).sum() == pytest.approx(
        divergence, abs=0.2
    )
    assert found.tuned.trial.edf.sum() > divergence + 1


@pytest.mark.parametrize("formula", ["y ~ s(x) + s(z)", "pmax(y, 0) ~ s(x) + s(z)"])
def test_criterion_curve_marks_the_chosen_lambda_among_several_taus(formula, data):
    for fit in qam.fit(formula, data, tau=np.arange(0.5, 0.91, 0.05)).values():
        chosen = fit.trace["lambda s(x)"].iloc[-1]
        curve = fit.criterion_curve("s(x)", lambdas=[chosen])
        assert curve.plot().axes[0].lines[-1].get_xdata()[0] == pytest.approx(chosen)
        searched = fit.trace.query("stage == 'graduated'").iloc[-1]
        assert curve.table.criterion.iloc[-1] == pytest.approx(searched.criterion, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The basis", "ignore:The level has moved")
def test_check_weights_the_training_rows(data):
    data.loc[:9, "x"] = np.nan
    fit, weights = qam.fit("y ~ s(x)", data), 1.0 + 4 * (data.y > 0)
    expected = fit.check(data, weights=weights).table
    assert expected.below[0] < 0.4
    for given in (weights, weights.to_numpy(), weights[10:], weights[::-1]):
        pd.testing.assert_frame_equal(fit.check(weights=given).table, expected)
    with pytest.raises(qam.QAMError, match="needs the table"):
        fit.check(weights="w")
    with pytest.raises(qam.QAMError, match="rows of weight zero"):
        qam.fit("y ~ x", data, weights=data.z > 0.5).check(weights=weights)


@pytest.mark.parametrize("exact", [False, True])
def test_ties_do_not_inflate_edf(exact):
    d = sine(400)
    assert qam.fit("pmax(y, 0) ~ s(x) + s(z)", d, exact=exact).edf["s(z)"] < 3
    falling = qam.fit("pmax(0.6 - x + y - sin(6 * x), 0) ~ s(x, constraint='I')", d, exact=exact)
    assert falling.edf["s(x)"] < 0.1


def test_a_fit_at_an_atom_reports_the_smoothest_lambda():
    d = sine(400).assign(y=lambda d: np.maximum(d.y - 0.8, 0))
    fit = qam.fit("y ~ s(x)", d, 0.4)
    assert (fit.trace.stage.iloc[-1], fit.edf.sum()) == ("constant", 1)
    again = qam.fit(f"y ~ s(x, sp={fit.smoothing.item()})", d, 0.4, exact=True)
    np.testing.assert_allclose(again.fittedvalues, fit.fittedvalues, atol=1e-5)


def test_a_few_rows_of_numbers_predict_as_any_other_table_does(data):
    fits = qam.fit("y ~ s(x) + log(z + 2) + factor(round(3 * w))", data, tau=[0.1, 0.9])
    whole = fits.predict(data)
    numbers = data[["z", "w", "x"]]
    for table in (numbers[5:6], numbers[:9].assign(count=1), numbers[:9].astype("Float64")):
        pd.testing.assert_frame_equal(fits.predict(table), whole.loc[table.index])
    assert fits.predict(numbers[:2].assign(x=[np.nan, 0.5])).isna().sum(axis=1).tolist() == [2, 0]
    with pytest.raises(qam.QAMError, match="2 columns named 'x'"):
        fits.predict(data[["x", "x", "z", "w"]][:1])


def test_bands_of_several_levels_agree_with_predict_and_never_cross(data):
    data["y"] = data.x + (1.1 - data.x) * np.random.default_rng(1).normal(size=len(data))
    fits, new = qam.fit("y ~ s(x)", data, [0.1, 0.5, 0.9]), {"x": [0.5, np.nan, 3.0]}
    assert fits[0.1].predict(new)[2] > fits[0.9].predict(new)[2]
    band = fits.interval(new)
    wide = band.pivot(columns="tau")
    np.testing.assert_allclose(wide["estimate"], fits.predict(new), rtol=1e-12)
    assert (np.diff(wide.loc[2, ["lower", "upper"]].to_numpy().reshape(2, 3)) >= 0).all()
    assert band.dropna().eval("lower < estimate < upper").all()
    assert wide["se"].loc[2, 0.1] == fits[0.9].interval(new).se[2]
