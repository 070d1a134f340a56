import numpy as np
import pytest
import statsmodels.formula.api as smf
from conftest import check_loss, draw, estimator_of, training_of
from oracles import penalised_quantile
from scipy.integrate import quad
from scipy.optimize import minimize

import qam
from qam._engine.solver import interior_point, irls
from qam._engine.solver.distribution import BinnedDistribution, histogram
from qam._engine.solver.loss import SmoothedCheck
from qam._engine.tuning import graduated
from qam._engine.tuning.graduated import LocalModel
from qam._engine.tuning.marginal_likelihood import MarginalLikelihood, long_step
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._linalg.maps import Expansion
from qam._terms.chunks import Chunk
from qam._terms.matrix import SplitMatrix, constant_block
from qam._terms.model_matrix import build_model_matrix

MIXED = "y ~ s(x, k=8) + s(z, w, k=10) + te(x, w, k=4) + g"


def tuner_for(formula, data, tau, **settings):
    estimator = estimator_of(formula, data, **settings)
    return estimator.tuner(estimator.objective(tau))


def differences(function, at, step):
    moves = step * np.eye(len(at))
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in moves])


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.9])
@pytest.mark.parametrize(
    "formula", ["y ~ s(x)", MIXED, "y ~ s(x, bs='cc') + s(g, bs='re')", "y ~ s(x, sp=1e-9) + z - 1"]
)
def test_exact_fit_reaches_clarabels_optimum(formula, tau, data):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data))
    fit = qam.fit(formula, data, tau=tau, exact=True, weights=weights)
    X, S, b = fit.design_matrix(data), fit.penalty_matrix(), fit.params.to_numpy()
    ours = np.average(check_loss(data.y - X @ b, tau), weights=weights) + b @ S @ b / 2
    assert fit.converged
    assert ours == pytest.approx(
        penalised_quantile(X, data.y.to_numpy(), tau, S, weights)[0], rel=1e-7
    )


@pytest.mark.parametrize("tau", [0.13, 0.5, 0.77])
def test_exact_fit_agrees_with_statsmodels(tau, data):
    fit = qam.fit("y ~ x * g + z", data, tau=tau, exact=True)
    other = smf.quantreg("y ~ x * g + z", data).fit(tau, p_tol=1e-10, max_iter=20_000)
    np.testing.assert_allclose(fit.params[other.params.index], other.params, atol=1e-4)
    assert fit.edf.sum() == pytest.approx(len(fit.params))


def test_exact_edf_counts_interpolated_rows(data):
    fit = qam.fit("y ~ s(x) + s(z)", data, exact=True)
    assert fit.edf.sum() == pytest.approx((fit.resid.abs() < 1e-6).sum(), abs=0.05)


def test_split_matrix_products_match_dense_ones(data):
    formula = "y ~ s(x, z, k=9) + s(w, bs='cc', k=4) + poly(z, 3) + te(x, w) + s(z, by=g, k=5)"
    (chunk,) = build_model_matrix(training_of(formula, data)).rows.chunks
    matrix, rng = chunk.matrix, np.random.default_rng(0)
    dense = np.column_stack([matrix @ unit for unit in np.eye(matrix.size)])
    weights = rng.uniform(size=len(data)) * (data.g != "a").to_numpy()
    form = np.cov(rng.normal(size=(matrix.size, 9)))
    np.testing.assert_allclose(matrix.transposed_product(weights), weights @ dense, atol=1e-10)
    np.testing.assert_allclose(matrix.gram(weights), dense.T * weights @ dense, atol=1e-10)
    expected = np.sum(dense @ form * dense, axis=1) * (weights > 0)
    np.testing.assert_allclose(matrix.row_forms(form, weights), expected, atol=1e-9)


def test_smoothed_loss_is_the_convolution_less_its_minimum():
    loss, one = SmoothedCheck(0.8, 0.7), np.ones(1)

    def convolved(u):
        return quad(
            lambda t: check_loss(u - 0.7 * t, 0.8) * 15 / 16 * (1 - t * t) ** 2,
            -1,
            1,
            points=[np.clip(u / 0.7, -1, 1)],
        )[0]

    lowest = minimize(lambda u: convolved(u[0]), [0.0]).fun
    for u in (-2, -0.5, 0, 0.3, 1.5):
        assert loss.on(
            Chunk(SplitMatrix.of([constant_block(1)]), u * one, one, one), 0 * one
        ).value == pytest.approx(convolved(u) - lowest, abs=1e-6)


def test_irls_reaches_the_minimum_that_bfgs_finds(data):
    objective = tuner_for("y ~ s(x, k=7) + g", data, 0.8).objective
    loss, penalty = objective.schedule[-1], objective.penalties.at(objective.bounds.middle)

    def value(coefficients):
        return objective.problem.gradient(loss, coefficients)[0] + penalty.value_at(coefficients)

    found = irls.minimise(objective.problem, loss, penalty, objective.start + 5)
    assert found.converged
    assert value(found.expansion.coefficients) == pytest.approx(
        minimize(value, objective.start).fun, rel=1e-7
    )


@pytest.mark.parametrize(
    "settings", [{}, {"exact": True}, {"criterion": "gacv"}, {"criterion": "sic"}]
)
def test_criterion_gradient_matches_finite_differences(settings):
    tuner = tuner_for(MIXED, draw(900), 0.8, **settings)
    search, objective = tuner.search, tuner.objective
    rho = objective.bounds.middle + 2

    def solved(at):
        loss = objective.schedule[-1]
        coefficients = irls.minimise(
            objective.problem, loss, objective.penalties.at(at), objective.start, tolerance=0
        )
        return search.solve(loss, at, coefficients.expansion.coefficients)

    stage = solved(rho)
    edf_gradient = search.edf_gradient(stage)

    def derivatives(at, slope=edf_gradient):
        return LocalModel(stage.solution.at(at), search.criterion, slope).derivatives()

    gradient, hessian = derivatives(rho)
    np.testing.assert_allclose(
        gradient, differences(lambda at: solved(at).value, rho, 1e-3), rtol=1e-3, atol=1e-8
    )
    curves = differences(lambda at: derivatives(at)[0], rho, 1e-4)
    np.testing.assert_allclose(hessian, curves, atol=1e-8)
    # The weights' edf_gradient matters, so the test would notice its loss.
    assert not np.allclose(derivatives(rho, 0 * edf_gradient)[0], gradient, rtol=1e-3, atol=1e-8)


def test_evidence_slopes_match_finite_differences(data):
    objective = tuner_for(MIXED, data, 0.5).objective
    expansion = objective.problem.expand(objective.schedule[0], objective.start)
    rho = objective.bounds.middle

    def evidence(at):
        return MarginalLikelihood(PenalisedSolution(expansion, objective.penalties, at), 0.3)

    gradient, hessian = evidence(rho).derivatives()
    np.testing.assert_allclose(
        gradient, differences(lambda at: evidence(at).value, rho, 1e-4), atol=1e-6
    )
    np.testing.assert_allclose(
        hessian, differences(lambda at: evidence(at).derivatives()[0], rho, 1e-4), atol=1e-6
    )


def test_trace_records_each_stage(data):
    trace = qam.fit("y ~ s(x)", data, tau=0.9, exact=True).trace
    assert list(trace.stage) == ["graduated"] * 3 + ["exact"]
    assert trace.alpha.is_monotonic_decreasing
    assert trace.alpha.iloc[-1] == 0
    assert trace["lambda s(x)"].iloc[-1] == trace["lambda s(x)"].iloc[-2]


def test_qgacv_is_the_posters_formula(data):
    fit = qam.fit("y ~ s(x)", data, tau=0.9, exact=True)
    expected = check_loss(fit.resid, 0.9).sum() / (2 * 400 * 0.1 - 1.2 * round(fit.edf.sum()))
    assert fit.trace.criterion.iloc[-1] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("module", "limit", "exact"),
    [
        (irls, "MOST_ITERATIONS", False),
        (graduated, "MOST_STEPS", False),
        (interior_point, "MOST_ITERATIONS", True),
    ],
)
def test_failure_to_converge_is_never_silent(module, limit, exact, data, monkeypatch):
    monkeypatch.setattr(module, limit, 1 if module is interior_point else 0)
    with pytest.warns(qam.QAMWarning, match="did not converge"):
        fit = qam.fit("y ~ s(x) + s(z)", data, tau=0.9, exact=exact)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


@pytest.mark.parametrize("rows", [7, 200_000])
def test_histogram_quantiles_match_numpys(rows):
    values, levels = np.random.default_rng(0).standard_t(3, rows), np.array([0.01, 0.3, 0.5, 0.95])
    found = BinnedDistribution.from_histogram(histogram(values, np.ones(rows), 1.0)).quantiles(
        levels
    )
    np.testing.assert_allclose(
        found, np.quantile(values, levels, method="hazen"), rtol=2e-3, atol=1e-4
    )


def test_exact_edf_when_the_minimiser_is_not_unique():
    g = np.repeat(list("abcd"), [10, 10, 11, 11])
    fit = qam.fit("y ~ g", {"g": g, "y": np.random.default_rng(0).normal(size=42)}, exact=True)
    assert fit.edf.sum() == pytest.approx(4)


def test_a_leap_finds_the_likeliest_lambda_when_columns_are_orthogonal():
    rng, zero = np.random.default_rng(0), np.zeros(30)
    weights = np.kron(np.eye(2), np.arange(1.0, 16) ** 4)
    scores = 500 * rng.normal(size=30) / np.sqrt([0.3, 200] @ weights) + np.sqrt(500) * rng.normal(
        size=30
    )
    expansion = Expansion(zero, 0.0, -scores, 500 * np.eye(30))
    start = PenalisedSolution(expansion, Penalties.about_zero(weights), np.array([6.0, 0.0]))
    best = minimize(lambda rho: MarginalLikelihood(start.at(rho), 1.0).value, start.rho).x
    assert np.abs(best - start.rho).min() > 2
    np.testing.assert_allclose(start.rho + long_step(start, 1.0), best, atol=0.15)
