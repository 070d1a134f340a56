"""Arrowheads whose levels are linked, against the same algebra on dense arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qam._linalg.arrowhead import Arrowhead, Layout, outer, trace_of_product
from qam._linalg.conjugate_gradients import ConjugateGradients
from qam._linalg.linked import LinkedElimination
from qam._linalg.links import Links
from qam._linalg.maps import LevelMap, identity_beside, lifted, reduced
from qam._linalg.root import Root

HEAD = 3


class Rows:
    """Three dense columns, and a factor for each of `sizes`, from the finest to the coarsest."""

    def __init__(self, sizes, count, is_nested):
        self.rng = rng = np.random.default_rng(0)
        codes = [rng.permutation(count) % size for size in sizes]
        codes = [codes[0] % size for size in sizes] if is_nested else codes
        levels = np.hstack([np.eye(size)[own] for size, own in zip(sizes, codes, strict=True)])
        self.X = np.c_[np.ones(count), rng.normal(size=(count, HEAD - 1)), levels]
        constants = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        links = Links(*map(np.copy, np.nonzero(np.triu(levels.T @ levels, 1))), constants)
        self.layout = Layout.in_order(HEAD, sum(sizes), 1, links)
        self.penalty = np.r_[np.zeros(HEAD), rng.uniform(1, 3, sum(sizes))]

    def gram(self):
        return self.X.T * self.rng.uniform(0.5, 1.5, len(self.X)) @ self.X

    def entries(self, dense, layout=None):
        layout = layout or self.layout
        head, levels, links = layout.head, layout.levels[:, 0], layout.links
        among = dense.diagonal()[levels], dense[levels[links.children], levels[links.parents]]
        return Arrowhead.linked(layout, dense[head][:, head], dense[levels][:, head], *among)

    def assert_entries(self, found, dense, share=1e-9):
        wanted = self.entries(dense, found.layout)
        for part in ("head", "cross", "blocks", "links"):
            size = np.abs(getattr(wanted, part)).max()
            assert_allclose(getattr(found, part), getattr(wanted, part), atol=share * size)

    def variances(self, covariance):
        """Of the rows, from a covariance's entries."""
        return np.array([x @ (covariance @ x) for x in self.X[:100]])


@pytest.fixture
def nested():
    return Rows((60, 12, 4), 300, True)


@pytest.fixture
def crossed():
    return Rows((150, 100), 2000, False)


def test_products_and_maps_match_dense_ones(crossed):
    G, H, layout, rng = crossed.gram(), crossed.gram(), crossed.layout, crossed.rng
    A, B, V = crossed.entries(G), crossed.entries(H), rng.normal(size=(len(G), 23))
    assert_allclose(A @ V, G @ V)
    assert_allclose(trace_of_product(A, B), np.trace(G @ H))
    crossed.assert_entries((A - B / 3) * A + outer(V, V, A), (G - H / 3) * G + V @ V.T)
    factors = rng.uniform(1, 2, len(G))
    scaling = LevelMap.uncoupled(layout, layout, np.eye(HEAD), np.ones((1, 1))) * factors
    mapping = scaling @ identity_beside(V[:, :2], scaling)
    T = factors[:, None] * np.c_[np.eye(len(G)), V[:, :2]]
    crossed.assert_entries(reduced(A, mapping), T.T @ G @ T)
    P = np.linalg.inv(T.T @ G @ T + np.eye(len(G) + 2))
    crossed.assert_entries(lifted(crossed.entries(P, mapping.source), mapping), T @ P @ T.T)


def test_conjugate_gradients_are_linear_in_the_right_side(crossed):
    K, right = crossed.gram() + np.eye(253), crossed.rng.normal(size=(253, 2))
    search = ConjugateGradients(K.__matmul__, np.c_[right, right.sum(axis=1)], 1e-20)
    assert not search.run(np.copy, 5)
    assert_allclose(search.solution[:, 2], search.solution[:, :2].sum(axis=1), atol=1e-12)
    assert search.run(np.copy, 500)
    assert_allclose(search.solution[:, :2], np.linalg.solve(K, right), atol=1e-8)


def test_nested_levels_are_eliminated_exactly(nested):
    G, V, S = nested.gram(), nested.gram(), np.diag(nested.penalty)
    factor, P = LinkedElimination(nested.entries(G), nested.penalty), np.linalg.inv(G + S)
    assert_allclose(factor.solve(V[0]), P @ V[0], atol=1e-9)
    assert_allclose(factor.log_determinant(), -np.linalg.slogdet(P)[1])
    nested.assert_entries(factor.inverse, P)
    nested.assert_entries(factor.around(nested.penalty), P @ S @ P, 1e-6)
    nested.assert_entries(factor.sandwich(nested.entries(V), nested.penalty), P @ (V + S) @ P, 1e-6)
    root = Root.of(factor.inverse).covariance()
    assert_allclose(nested.variances(root), nested.variances(P), rtol=0.03)


def test_crossed_levels_are_solved_exactly_and_inverted_closely(crossed):
    G, V, S = crossed.gram(), crossed.gram(), np.diag(crossed.penalty)
    factor, P = LinkedElimination(crossed.entries(G), crossed.penalty), np.linalg.inv(G + S)
    assert_allclose(factor.solve(V[0]), P @ V[0], atol=1e-6)
    assert factor.solve(V[:, :0]).shape == (len(G), 0)
    assert_allclose(factor.inverse.head, P[:HEAD, :HEAD], atol=1e-3 * P[0, 0])
    assert_allclose(factor.inverse_diagonal, P.diagonal(), rtol=0.04)
    sandwich = factor.sandwich(crossed.entries(V), crossed.penalty)
    assert_allclose(crossed.variances(sandwich), crossed.variances(P @ (V + S) @ P), rtol=0.04)
    root = Root.of(factor.inverse).covariance()
    assert_allclose(crossed.variances(root), crossed.variances(P), rtol=0.04)
    mean = np.r_[np.zeros(HEAD), crossed.layout.links.constants[:, 0]]
    assert mean @ root @ mean == pytest.approx(mean @ P @ mean, rel=0.05)


def test_the_inverse_is_the_derivative_of_the_log_determinant(crossed):
    G, step = crossed.entries(crossed.gram()), 1e-6 * crossed.entries(crossed.gram())
    before, at, after = (
        LinkedElimination(G + t * step, crossed.penalty).on_levels for t in (-1, 0, 1)
    )
    change = at.inverse[0] @ step.entries[0] + 2 * at.inverse[1] @ step.entries[1]
    assert (after.log_determinant() - before.log_determinant()) / 2 == pytest.approx(change, 1e-5)


@pytest.mark.parametrize("through", ["penalty", "gram"])
def test_errors_are_propagated_as_in_dense_algebra(crossed, through):
    G, S = crossed.gram(), np.diag(crossed.penalty)
    factor, P = LinkedElimination(crossed.entries(G), crossed.penalty), np.linalg.inv(G + S)
    X, errors = {"penalty": S, "gram": G}[through], np.linalg.inv(crossed.gram() + S)
    given = crossed.entries(G) if through == "gram" else crossed.penalty
    found, wanted = factor.propagated(crossed.entries(errors), given), P @ X @ errors @ X @ P
    ratios = crossed.variances(found) / crossed.variances(wanted)
    assert 0.98 < ratios.mean() < 1.05 and ratios.std() < 0.08
