"""The sums over nested blocks and the correlation fitted to them, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from conftest import training_of
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from qam._data.grouping import Grouping
from qam._dependence import blocks
from qam._dependence.columns import Columns, correlation_of
from qam._dependence.correlation import _exponential
from qam._dependence.declared import strata_of
from qam._dependence.strata import BlockStrata
from qam._engine.preparation import whole_problem
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._linalg.maps import Expansion
from qam._terms.chunks import LocalRows
from qam._terms.matrix import SplitMatrix
from qam._terms.model_matrix import build_model_matrix

PANEL = {"cluster": "id", "time": "t"}  # its second way joins all the series at one time


def in_blocks(table, formula, weights=None, sampling=False, **carried):
    grouping = Grouping(carried.get("cluster"), carried.get("time"), sampling)
    training = training_of(formula, table, carried, weights, grouping)
    return training, training.grouping


def ragged(seed, rows=150):
    """Uneven clusters, with gaps and ties in time."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(size=(rows, 4)), columns=["x", "z", "w", "y"])
    return d.assign(id=rng.geometric(0.3, rows), t=rng.integers(40, size=rows))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("carried", "way"), [({"cluster": "id"}, 0), ({"time": "t"}, 0), (PANEL, 0), (PANEL, 1)]
)
def test_block_sums_match_dense_algebra_wherever_chunks_are_cut(carried, way, seed, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_CELLS", 150)
    training, declared = in_blocks(
        ragged(seed), "y ~ s(x, k=5) + s(z, bs='tp', k=4)", "w", True, **carried
    )
    grouping = declared.ways[way]
    model_matrix = build_model_matrix(training)
    problem, (chunk,) = whole_problem(model_matrix), model_matrix.rows.chunks
    cuts = np.sort(np.random.default_rng(seed).integers(150, size=12))
    rows = LocalRows(tuple(chunk.take(part) for part in np.split(np.arange(150), cuts)))
    strata = BlockStrata.of(problem.on(rows), grouping, np.zeros(0, int))

    X = np.column_stack([chunk.matrix @ column.copy() for column in problem.to_raw.T])
    w = chunk.weight
    clusters, ticks = grouping.keys(chunk.carried, 150)
    together = [np.eye(150)] + [
        (clusters[:, None] == clusters) & (ticks[:, None] >> s == ticks >> s)
        for s in grouping.shifts
    ]
    means = [np.outer(w, w) * B / (B @ w) for B in together]
    projections = -np.diff(means, axis=0, append=0)
    np.testing.assert_allclose(
        strata.of_sums, [X.T @ (np.outer(w, w) * B) @ X for B in together], atol=1e-8
    )
    np.testing.assert_allclose(strata.grams, X.T @ projections @ X, atol=1e-8)
    np.testing.assert_allclose(strata.expected, [[np.vdot(A, B) for B in together] for A in means])
    squares, products = strata.projections(rows, lambda chunk: chunk.y)
    np.testing.assert_allclose(squares, chunk.y @ projections @ chunk.y, atol=1e-9)
    np.testing.assert_allclose(products, chunk.y @ projections @ X, atol=1e-9)
    depths = 1 + sum(len(one.shifts) for one in declared.ways)
    shares = np.random.default_rng(seed).dirichlet(np.ones(depths))
    columns = Columns(SplitMatrix.of_array(X), w, chunk.carried, declared)
    expected = strata_of(problem.on(rows), declared).with_shares(shares).design_effects
    np.testing.assert_allclose(columns.design_effects(shares), expected)


@pytest.mark.parametrize("memory", [0.5, 3, 40])
def test_exponential_shares_give_each_block_its_variance(memory):
    widths = np.array([1, 2, 8, 16, 64])
    shares = _exponential(memory, widths)
    for width in widths:
        truth = toeplitz(np.exp(-np.arange(width) / memory)).sum()
        assert width * shares @ np.minimum(np.r_[1, widths], width) == pytest.approx(truth)


def measured(y, **carried):
    table = pd.DataFrame({"y": y, **carried})
    training, grouping = in_blocks(table, "y ~ 1", **{role: role for role in carried})
    return correlation_of(training.y, training.weights, training.carried, grouping)


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_a_series_design_effect_is_its_long_run_variance(rho):
    series = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(21, 8000)))
    effects = [measured(y, time=np.arange(8000)).design_effect() for y in series]
    # Shares cannot be negative, so chance can only add slow noise.
    assert 0.95 < np.median(effects) * (1 - rho) / (1 + rho) < 1.3


def test_equal_clusters_give_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 1)) + rng.normal(size=(30, 6))
    between, within = 6 * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()
    found = measured(y.ravel(), cluster=np.repeat(np.arange(30), 6))
    assert found.shares[-1] == pytest.approx((between - within) / (between + 5 * within))
    assert found.df == pytest.approx(29)


def test_priced_edf_has_its_derivatives():
    rng = np.random.default_rng(0)
    root, zero = rng.normal(size=(20, 6)), np.zeros(6)
    penalties = Penalties.about_zero(rng.uniform(size=(2, 6))).priced(rng.uniform(1, 9, 6))

    def at(rho, hessian=root.T @ root):
        return PenalisedSolution(Expansion(zero, 0.0, zero, hessian), penalties, rho)

    rho, steps = np.array([2.0, 3.0]), 1e-5 * np.eye(2)
    gradient, hessian = at(rho).edf_derivatives()
    np.testing.assert_allclose(
        gradient, [(at(rho + h).edf - at(rho - h).edf) / 2e-5 for h in steps], 1e-6
    )
    slopes = [at(rho + h).edf_derivatives()[0] - at(rho - h).edf_derivatives()[0] for h in steps]
    np.testing.assert_allclose(hessian, np.array(slopes) / 2e-5, 1e-5)
    change = 1e-6 * np.outer(root[0], root[0])
    assert at(rho, root.T @ root + change).edf - at(rho).edf == pytest.approx(
        np.vdot(at(rho).sandwich, change), 1e-4
    )
