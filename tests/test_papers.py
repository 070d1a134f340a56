"""The scripts that reproduce the papers, in their quick modes."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from conftest import check_loss

import qam


@pytest.fixture(autouse=True)
def scripts_on_path(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "papers")


@pytest.fixture
def run(tmp_path):
    def quickly(script, figures):
        found = import_module(script).main(["--quick", "--output", str(tmp_path)])
        assert len(list(tmp_path.glob(f"{script}*.png"))) == figures
        return found

    return quickly


def test_the_scripts_solver_matches_qam(data):
    shared = import_module("reproduction")
    fit = qam.fit("y ~ s(x, sp=1e-5)", data, 0.2, loss="nychka")
    X, ridge = fit.design_matrix(), 1e-5 * shared.ridge_of(fit)
    (found,) = shared.solve(X, data.y.to_numpy(), 0.2, ridge[None])
    ours, qams = (
        check_loss(data.y - X @ b, 0.2).mean() + ridge @ b**2 / 2 for b in (found, fit.params)
    )
    assert ours == pytest.approx(qams, rel=1e-5)


def test_yuan(run):
    found = run("yuan", figures=3)
    errors, curves = found["table"].loc["normal"], found["curves"].loc[0.5]
    assert errors["oracle"] < errors["GACV"] < 0.25
    assert abs(curves["GACV bias"]) < 20
    assert found["surface"]["GACV"] < 0.1 * found["surface"]["variance of the truth"]
    salaries = found["salaries"].loc["GACV", 0.5]
    assert salaries["players"] == 263
    assert salaries["below"] == pytest.approx(0.5, abs=0.08)


def test_poster(run):
    found = run("poster", figures=2)
    extreme = found["criteria"].loc[0.01]
    assert extreme.edf["GACV"] > 1.5 * extreme.edf["QGACV"]
    assert extreme.MSE["GACV"] > extreme.MSE["QGACV"]
    gains = found["graduation"].set_index("start").gain  # in what a degree of freedom costs
    assert gains["qam's"].abs().max() < 2


def test_koenker(run):
    curves, table = run("koenker", figures=1)
    rules = table.loc[0]
    assert rules.AIC["AIC"] == pytest.approx(curves.AIC.min(), abs=1e-3)  # the note's formula
    # The first λ has the same folds on both curves, by criterion_curve and by compare.
    same, new = curves["CV, same folds"], curves["CV, new folds"]
    assert same.iloc[0] == pytest.approx(new.iloc[0], rel=0.05)
    assert rules["median error"].max() < 0.5


def test_jung_maceachern(run):
    checked, table = run("jung_maceachern", figures=1)
    assert checked.xs("cv", level="criterion")["relative difference"].max() < 1e-4
    assert checked.xs("cvm", level="criterion")["relative difference"].max() < 0.2
    # A median regression on p of the columns has an MSE near (π / 2) p / n.
    assert table.loc["I"]["CV"].between(0.2 * np.pi / 500, 3 * 4.5 * np.pi / 500).all()
    assert table.loc["V"]["CV.M"].item() < 0.003


def test_the_scripts_modified_loss_is_qams():
    from qam._engine.solver.loss import modified_check_loss

    residuals = np.linspace(-12, 12, 500)
    ours = import_module("jung_maceachern").modified_loss(residuals, 0.2, 0.7)
    np.testing.assert_allclose(ours, modified_check_loss(residuals, 0.2, 50, 0.7))
