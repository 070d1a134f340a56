"""Arrowheads, their maps and their factors, against the same algebra on dense arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from qam._linalg import arrowhead
from qam._linalg.arrowhead import Arrowhead, Layout, first_row, outer, trace_of_product
from qam._linalg.elimination import Elimination
from qam._linalg.maps import LevelMap, identity_beside, lifted, reduced
from qam._linalg.root import Root

LEVELS, HEAD = 7, 4


@pytest.fixture(params=[1, 3])
def layout(request, monkeypatch):
    monkeypatch.setattr(arrowhead, "_SLAB", 20)
    positions = np.r_[
        0, 1 + np.random.default_rng(0).permutation(HEAD + LEVELS * request.param - 1)
    ]
    return Layout(np.sort(positions[:HEAD]), positions[HEAD:].reshape(LEVELS, -1))


def entries(dense, layout):
    head, levels = layout.head, layout.levels
    blocks = dense[levels[:, :, None], levels[:, None, :]]
    return Arrowhead(layout, dense[np.ix_(head, head)], dense[levels][..., head], blocks)


def gram(layout, seed):
    rng = np.random.default_rng(seed)
    X = np.zeros((20 * LEVELS, layout.size))
    for row, level in zip(X, np.arange(len(X)) % LEVELS, strict=True):
        columns = np.r_[layout.head, layout.levels[level]]
        row[columns] = 1 + rng.normal(size=len(columns))
    return X.T @ X


def assert_entries(found, dense):
    wanted = entries(dense, found.layout)
    for part in ("head", "cross", "blocks"):
        assert_allclose(getattr(found, part), getattr(wanted, part), atol=1e-10)


def test_products_match_dense_ones(layout):
    G, H = gram(layout, 0), gram(layout, 1)
    A, B = entries(G, layout), entries(H, layout)
    V = np.random.default_rng(2).normal(size=(layout.size, 2))
    assert_allclose(A @ V, G @ V)
    assert_allclose(V[:, 0] @ A, V[:, 0] @ G)
    assert_allclose(A.diagonal(), G.diagonal())
    assert_allclose(first_row(A), G[0])
    assert_allclose(trace_of_product(A, B), np.trace(G @ H))
    assert_entries((np.float64(2) * A - B / 3) * A + outer(V, V, A), (2 * G - H / 3) * G + V @ V.T)


def test_elimination_matches_the_dense_inverse(layout):
    rng, G, V = np.random.default_rng(0), gram(layout, 0), gram(layout, 1)
    diagonal, right = rng.exponential(size=layout.size), rng.normal(size=(layout.size, 2))
    factor, P = Elimination(entries(G, layout), diagonal), np.linalg.inv(G + np.diag(diagonal))
    assert_allclose(factor.solve(right), P @ right)
    assert_allclose(factor.inverse_diagonal, P.diagonal())
    assert_allclose(factor.log_determinant(), -np.linalg.slogdet(P)[1])
    assert_entries(factor.inverse, P)
    assert_entries(factor.around(diagonal), P * diagonal @ P)
    assert_entries(factor.sandwich(entries(V, layout), diagonal), P @ (V + np.diag(diagonal)) @ P)
    assert_allclose(Root.of(factor.inverse).covariance(), P, atol=1e-12)
    S = np.linalg.inv(V)
    assert_entries(factor.propagated(entries(S, layout), diagonal), P * diagonal @ S * diagonal @ P)
    assert_entries(factor.propagated(entries(S, layout), entries(G, layout)), P @ G @ S @ G @ P)


def test_maps_match_dense_ones(layout):
    rng, width = np.random.default_rng(0), layout.levels.shape[1]
    raw = Layout.in_order(HEAD + 1, LEVELS, width + 1)
    head, blocks = rng.normal(size=(HEAD + 1, HEAD)), rng.normal(size=(LEVELS, width + 1, width))
    to_raw = LevelMap.uncoupled(layout, raw, head, blocks)
    columns = rng.normal(size=(layout.size, 2))
    T, beside = np.zeros((raw.size, layout.size)), identity_beside(columns, to_raw)
    T[:, np.r_[layout.head, layout.levels.ravel()]] = block_diag(head, *blocks)
    factors = rng.normal(size=layout.size + 2)
    both = T @ np.hstack([np.eye(layout.size), columns])
    for mapping, dense in [
        (to_raw, T),
        (to_raw @ beside, both),
        (to_raw @ beside * factors, both * factors),
    ]:
        G, P = gram(raw, 0), np.linalg.inv(gram(mapping.source, 1))
        assert_allclose(mapping @ P[0], dense @ P[0])
        assert_allclose(G[:2] @ mapping, G[:2] @ dense)
        assert_entries(reduced(entries(G, raw), mapping), dense.T @ G @ dense)
        assert_entries(lifted(entries(P, mapping.source), mapping), dense @ P @ dense.T)
