import numpy as np
import pandas as pd
import pytest
from conftest import check_loss, draw, rmse, true_quantile
from oracles import cosso, penalised_quantile, sobolev_kernel
from scipy.linalg import eigh
from scipy.stats import multivariate_normal, norm

import qam
from qam._selection.components import Sample
from qam._selection.published import Schwarz
from qam._selection.snqr import SNQR
from qam._selection.stepwise import log_bayes_factor


def small(rows=40):
    d = draw(rows)
    return d.assign(**{c: (d[c] - d[c].min()) / np.ptp(d[c]) for c in "xzw"})


def kernel_roots(d):
    kernels = {c: sobolev_kernel(d[c].to_numpy(), d[c].to_numpy()) for c in "xzw"}
    kernels["g"] = 3.0 * np.equal.outer(d.g.to_numpy(), d.g.to_numpy()).astype(float) - 1
    kernels["x:g"] = kernels["x"] * kernels["g"]
    spectra = {name: eigh(kernel) for name, kernel in kernels.items()}
    return {name: vectors * np.sqrt(values.clip(0)) for name, (values, vectors) in spectra.items()}


def noise_table(rows, columns, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.uniform(size=(rows, columns))).add_prefix("x"), rng


@pytest.mark.parametrize(
    ("formula", "tolerance"),
    [
        ("y ~ s(x, k=42) + s(z, k=42) + g + ti(x, g, k=42)", 1e-4),
        ("y ~ x + z + g + ti(x, g, k=15)", 5e-3),
    ],
)
def test_kqr_matches_the_full_kernel_solution(formula, tolerance):
    d = small()
    roots = kernel_roots(d)
    X = np.column_stack([np.ones(40), *(roots[name] for name in ("x", "z", "g", "x:g"))])
    S = np.diag(np.r_[0, np.full(160, 2e-3)])
    _, b = penalised_quantile(X, d.y.to_numpy(), 0.33, S)
    found = qam.kqr(formula, d, tau=0.33, lambda0=1e-3)
    np.testing.assert_allclose(found.predict(d), X @ b, atol=tolerance)
    assert found.variables == ["x", "z", "g"]


def test_converged_snqr_matches_a_conic_solver_on_the_full_kernels():
    """With the budget spent, eq. 14's penalty is λ0 (Σ ‖f_j‖)² / M."""
    d = small(50)
    roots = kernel_roots(d)
    _, fitted, norms = cosso([roots[name] for name in "xzwg"], d.y.to_numpy(), 0.45, 1e-4 / 1.5)
    options = {"criterion": "cv", "adaptive": False, "lambda0": 1e-4, "budget": 1.5}
    converged = qam.select("y ~ x + z + w + g", d, 0.45, one_step=False, **options)
    one_step = qam.select("y ~ x + z + w + g", d, 0.45, **options)
    assert set(converged.variables) == set(np.array(list("xzwg"))[norms > 1e-3 * norms.sum()])
    assert rmse(converged.predict(d), fitted) < 0.01 < rmse(one_step.predict(d), fitted)


def test_bootstrap_degrees_of_freedom_of_a_linear_fit(monkeypatch):
    monkeypatch.setattr("qam._selection.published.BOOTSTRAPS", 100)
    rng = np.random.default_rng(0)
    sample = Sample(rng.normal(size=(80, 5)), rng.normal(size=80), np.ones(80), [slice(0, 5)])
    snqr = SNQR(0.5, np.ones(1), np.zeros(1, bool), gap=1e-6)

    def grid(rows):
        return snqr.kqr(rows, np.ones(1), np.array([1e-9]))

    loss = check_loss(sample.y - grid(sample)[0].predict(sample), 0.5).mean()
    score = Schwarz(sample, 0.5, 0.25, 0)(grid)[0].item()
    assert (score - np.log(loss)) * 160 / np.log(80) == pytest.approx(6, abs=1)


def test_bayes_factor_is_a_ratio_of_normal_densities():
    rng = np.random.default_rng(0)
    F = rng.normal(size=(30, 4))
    y = F @ rng.normal(size=4) + rng.normal(size=30)
    best = max(
        multivariate_normal(cov=np.eye(30) + v * F @ F.T).logpdf(y)
        for v in np.geomspace(1e-3, 1e2, 200)
    )
    assert log_bayes_factor(F.T @ y, F.T @ F) == pytest.approx(
        best - norm.logpdf(y).sum(), abs=0.07
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"adaptive": False},
        {"criterion": "cv"},
        {"criterion": "cvm", "adaptive": False},
        {"criterion": "sic"},
    ],
)
def test_each_procedure_finds_the_signal(options):
    d, test = draw(300), draw(300, 1)
    chosen = qam.select("y ~ .", d, **options)
    assert chosen.converged
    assert {"x", "z", "g"} <= set(chosen.variables)
    assert chosen.table.importance["s(w)"] < 0.06
    assert chosen.table.entry["s(w)"] not in (1, 2, 3)
    assert rmse(chosen.predict(test), true_quantile(test, 0.5)) < 0.13
    assert (chosen.path.query("M == 0").norm == 0).all()
    assert rmse(qam.fit(chosen.formula, d).predict(test), chosen.predict(test)) < 0.1
    for kind in ("components", "importance", "path"):
        assert chosen.plot(kind).axes


def test_default_is_exactly_right_among_many_and_refits():
    d, rng = noise_table(200, 60, 0)
    d["y"] = 3 * d.x3 + 2 * np.sin(7 * d.x11) + 0.7 * rng.standard_t(3, 200)
    chosen = qam.select("y ~ .", d, tau=0.3)
    assert chosen.variables == ["x3", "x11"]
    assert chosen.formula == "y ~ s(x3) + s(x11)"
    np.testing.assert_allclose(
        chosen.predict(d[["x3", "x11"]]), qam.fit(chosen.formula, d, tau=0.3).predict(d)
    )


def test_pure_noise_usually_selects_nothing():
    found = []
    for seed in range(12):
        d, rng = noise_table(150, 10, seed)
        found.append(qam.select("y ~ .", d.assign(y=rng.normal(size=150))))
    empty = [chosen for chosen in found if not chosen.variables]
    assert len(empty) >= 10
    assert empty[0].formula == "y ~ 1"
    assert empty[0].predict(d).nunique() == 1
    assert "No term was selected" in empty[0].to_html()
    assert "0 of 10" in str(empty[0].summary())


def test_a_covariate_of_one_tail_is_plain_to_see():
    d, rng = noise_table(2500, 4, 0)
    z = rng.normal(size=2500)
    d["y"] = 2 * d.x0 + z + 5 * d.x1 * np.maximum(z - 0.7, 0)
    chosen = qam.select("y ~ .", d, tau=[0.1, 0.4, 0.95])
    assert [chosen[tau].variables for tau in chosen] == [["x0"], ["x0"], ["x0", "x1"]]
    assert "s(x1) acts only on the upper tail" in str(chosen.summary())
    assert "s(x1) acts only on the upper tail" in chosen.to_html()
    assert (np.diff(chosen.predict(d)) >= 0).all()
    assert len(chosen.table) == 12


def test_interactions_forced_terms_and_subsampling():
    d = draw(500)
    d["y"] = 8 * (d.x - 0.5) * (d.z - 0.5) + 0.3 * np.random.default_rng(1).normal(size=500)
    chosen = qam.select("y ~ .", d, interactions=True, keep="w", subsamples=4)
    assert set(chosen.table.query("selected").index) == {"ti(x, z)", "s(w)"}
    assert chosen.table.frequency["ti(x, z)"] == 1
    assert chosen.table.frequency["g"] <= 0.25
    published = qam.select("y ~ x + w + ti(x, z)", d, criterion="cv", keep=["s(w)"], folds=2)
    assert {"ti(x, z)", "s(w)"} <= set(published.table.query("selected").index)
    with pytest.raises(qam.QAMError, match="candidate 'v'"):
        qam.select("y ~ .", d, keep="v")


def test_useless_columns_are_named(data):
    d = data.assign(k=1.0, copy=1 - 3 * data.x, h=data.g.str.upper(), row=range(400))
    chosen = qam.select("y ~ .", d.assign(name=[f"p{j}" for j in range(400)]))
    assert set(chosen.variables) == {"x", "z", "g"}
    for words in (
        "k is constant",
        "copy duplicates x",
        "h duplicates g",
        "name looks like an id",
        "row looks like an id",
    ):
        assert words in str(chosen.summary())
    assert qam.select("y ~ k", d).formula == "y ~ 1"


def test_weights_are_repeated_rows(data):
    counts = np.random.default_rng(0).integers(0, 3, 400)
    weighted = qam.select("y ~ .", data, weights=counts)
    repeated = qam.select("y ~ .", data.loc[data.index.repeat(counts)])
    pd.testing.assert_frame_equal(weighted.table, repeated.table, atol=1e-4)


def test_options_that_a_component_cannot_honour_are_refused(data):
    with pytest.raises(qam.QAMError, match="Sobolev component"):
        qam.kqr("y ~ s(x, bs='cc')", data)
    assert qam.select("y ~ s(x, bs='cc')", data).formula == "y ~ s(x, bs='cc')"


def test_near_copies_are_named(data):
    chosen = qam.select("y ~ .", data.assign(w=data.x + 0.05 * data.w), tau=[0.3, 0.7])
    assert chosen.notes == ["s(w) and s(x) are nearly copies, so either may stand for the other."]


def test_importance_is_that_of_the_refit():
    d = draw(500)
    chosen = qam.select("y ~ . + ti(x, z)", d.assign(y=d.y + 3 * d.x * d.z), tau=0.9)
    for term, importance in chosen.table.query("selected").importance.items():
        assert importance == pytest.approx(chosen.effect(term, d).estimate.std(ddof=0))


def test_text_that_only_looks_like_no_does_not_turn_pairs_on():
    with pytest.raises(qam.QAMError, match="True or False, not 'none'"):
        qam.select("y ~ x", {"x": [1.0, 2, 3], "y": [1.0, 2, 3]}, interactions="none")
