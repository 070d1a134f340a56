"""The factor of an arrowhead whose levels are linked, as those of several factors are.

It is (14.1) with a sparse matrix K in place of the blocks. Conjugate gradients give M = K⁻¹B and every
solution. Only K⁻¹'s own entries, and its determinant, are those of an incomplete factor.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qam._linalg.arrowhead import Arrowhead, Symmetric, as_arrowhead, as_dense, outer, plus_diagonal
from qam._linalg.cholesky import Cholesky, scaled
from qam._linalg.incomplete import IncompleteCholesky, root_on_pattern

# Squared errors: as a share of the Schur complement, of a solution, and of one that is only a guide.
_OF_SCHUR, _OF_SOLUTION, _OF_GUIDE = 1e-4, 1e-16, 1e-7
_PROBES = 96


class LinkedElimination:
    """Of `matrix + diag(diagonal)`, with the methods of `Elimination`.

    In the coordinates (head, levels + M head), the matrix has the blocks head - M'(B + R) and K, and
    between them the residuals R = B - KM. That holds for any M, so a rough one keeps it positive.
    """

    def __init__(self, matrix: Arrowhead, diagonal: np.ndarray | float = 0.0) -> None:
        layout = self.layout = matrix.layout
        assert layout.links is not None
        self.head, self.links = layout.head, layout.links
        on_head, on_levels = self._split(np.zeros(layout.size) + diagonal)
        A, B = matrix.head + np.diag(on_head[:, 0]), matrix.cross[:, 0]
        self.on_levels = K = IncompleteCholesky(self.links, matrix.entries, on_levels[:, 0])

        def allowed(M: np.ndarray, R: np.ndarray) -> np.ndarray:
            taken = np.einsum("ij,ij->j", M, B) + np.einsum("ij,ij->j", M, R)
            return _OF_SCHUR * (A.diagonal() - taken)

        self.means, self._residuals = K.solve(B, allowed)
        taken = self.means.T @ (B + self._residuals)
        self.on_head = Cholesky(A - (taken + taken.T) / 2)

    def _split(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        head, levels = self.layout.split(vectors)
        return head, levels[:, 0]

    def _joined(self, head: np.ndarray, levels: np.ndarray, ndim: int) -> np.ndarray:
        return self.layout.joined(head, levels[:, None], ndim)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Several at once are derivatives or errors, which need fewer digits."""
        if not right.size:
            return np.zeros(right.shape)
        (head, levels), M, R, K = self._split(right), self.means, self._residuals, self.on_levels
        head = self.on_head.solve(head - M.T @ levels)

        def product(vectors: np.ndarray) -> np.ndarray:
            return K.product(vectors) - R @ self.on_head.solve(R.T @ vectors)

        allowed = _OF_SOLUTION if right.ndim == 1 else _OF_GUIDE
        levels, _ = K.solve(levels - R @ head, allowed, product)
        head -= self.on_head.solve(R.T @ levels)
        return self._joined(head, levels - M @ head, right.ndim)

    def from_whitened(self, step: np.ndarray) -> np.ndarray:
        head = self.on_head.from_whitened(step)[:, None]
        return self._joined(head, -self.means @ head, 1)

    @cached_property
    def _through_head(self) -> np.ndarray:
        """-MQ."""
        return self.means @ -self.on_head.inverse

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        levels = self.on_levels.inverse[0] - np.einsum("ij,ij->i", self._through_head, self.means)
        return self._joined(self.on_head.inverse_diagonal[:, None], levels[:, None], 1)

    @cached_property
    def inverse(self) -> Arrowhead:
        cross, diagonal = self._through_head, self.inverse_diagonal[self.layout.levels[:, 0]]
        links = self.on_levels.inverse[1] - self.links.of_product(cross, self.means)
        return Arrowhead.linked(self.layout, self.on_head.inverse, cross, diagonal, links)

    def log_determinant(self) -> float:
        return self.on_head.log_determinant() + self.on_levels.log_determinant()

    def around(self, diagonal: np.ndarray) -> Arrowhead:
        head, levels = self._split(diagonal)
        entries = levels[:, 0], np.zeros(len(self.links.parents))
        T = -levels * self.means
        return self._sandwich(np.diag(head[:, 0]) - self.means.T @ T, T, entries)

    def sandwich(self, middle: Symmetric, diagonal: np.ndarray | float = 0.0) -> Arrowhead:
        X, M = as_arrowhead(plus_diagonal(middle, diagonal)), self.means
        T = X.cross[:, 0] - X.on_levels(M[:, None])[:, 0]
        return self._sandwich(X.head - X.cross[:, 0].T @ M - M.T @ T, T, X.entries)

    def _sandwich(
        self, head: np.ndarray, cross: np.ndarray, entries: tuple[np.ndarray, np.ndarray]
    ) -> Arrowhead:
        """Of a middle that has these parts in the coordinates in which P is diag(Q, K⁻¹)."""
        Q, M, K = self.on_head.inverse, self.means, self.on_levels
        head = Q @ (head + head.T) @ Q / 2
        W = K.roughly_solve(cross) @ Q
        cross, (diagonal, links) = W - M @ head, K.sandwich(entries)
        diagonal -= np.einsum("ij,ij->i", cross, M) + np.einsum("ij,ij->i", M, W)
        links -= self.links.of_product(cross, M) + self.links.of_product(M, W)
        return Arrowhead.linked(self.layout, head, cross, diagonal, links)

    def propagated(self, covariance: Symmetric, through: Symmetric) -> Arrowhead:
        """P X Σ X P, with Σ = FF' + OO' (14.4). X is `through`, or a vector for a diagonal.

        Most of what PX does to a level's own error is to scale it, by N. Seeded random signs Ξ stand
        for the rest: the estimate is N OO' N + YY' - Y₀Y₀', with Y = PX OΞ and Y₀ = N OΞ.
        """
        covariance, K, links = as_arrowhead(covariance), self.on_levels, self.links
        (shared, own), levels = _with_own_errors(covariance), self.layout.levels[:, 0]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (links.columns, _PROBES))
        errors = np.pad(shared, ((0, 0), (0, _PROBES)))
        errors[levels, -_PROBES:] = root_on_pattern(links, own) @ signs / np.sqrt(_PROBES)
        if isinstance(through, Arrowhead):
            diagonal, values = map(np.multiply, K.inverse, through.entries)
            N = Arrowhead.linked(self.layout, through.head, through.cross[:, 0], diagonal, values)
            scales, right = N.on_levels(np.ones((len(levels), 1, 1)))[:, 0, 0], through @ errors
        else:
            factors = as_dense(through)
            scales = K.inverse[0] * factors[levels]
            right = scaled(errors, factors, self.layout.size)
        moved, simple = self.solve(right), scales[:, None] * errors[levels, -_PROBES:]
        found = as_arrowhead(outer(moved, moved, self.inverse))
        found.blocks[:, 0, 0] += scales**2 * own[0] - np.einsum("ij,ij->i", simple, simple)
        found.links[:] += scales[links.children] * scales[links.parents] * own[1]
        found.links[:] -= links.of_product(simple, simple)
        return found


def linked_root(covariance: Arrowhead) -> tuple[np.ndarray, sparse.coo_array]:
    """F, and O among the levels, of a covariance FF' + OO' with these entries.

    No row can tell the mean of one factor's levels from another's, an error that no link shows. The
    means are independent, and the head has taken their sum. So with G for the covariance that it gives
    them, they have diag(G1) - G besides (14.5).
    """
    (shared, left), links = _with_own_errors(covariance), covariance.layout.links
    assert links is not None
    own, levels = root_on_pattern(links, left), covariance.layout.levels[:, 0]
    V = links.constants
    means = np.divide(1, V * np.count_nonzero(V, axis=0), out=0 * V, where=V != 0).T
    G, had = (part @ part.T for part in (means @ shared[levels], means @ own))
    values, vectors = np.linalg.eigh(np.diag(np.abs(G).sum(axis=1)) - G - had)
    between = np.zeros((len(shared), int(np.sum(values > 0))))
    between[levels] = V @ (vectors[:, values > 0] * np.sqrt(values[values > 0]))
    return np.hstack([shared, between]), own.tocoo()


def _with_own_errors(covariance: Arrowhead) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """F, the errors that go with the head's; and the entries of what they leave of the levels'."""
    head, links = Cholesky(covariance.head), covariance.layout.links
    assert links is not None
    F, (diagonal, values) = covariance.cross[:, 0] @ head.inverse_root.T, covariance.entries
    left = diagonal - np.einsum("ij,ij->i", F, F), values - links.of_product(F, F)
    return covariance.layout.joined(head.lower, F[:, None], 2), left
