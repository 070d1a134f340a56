"""Factors of a sparse matrix that keep to its pattern.

Where factors are nested, elimination fills in nothing, and all of this is exact. Where they are crossed
it would fill in everything, but each entry is then small: the product of two links' shares.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from qam._jit import NUMBERS, OUT_VECTOR, VECTOR, kernel
from qam._linalg.cholesky import Cholesky
from qam._linalg.conjugate_gradients import Allowed, ConjugateGradients, Operator, reciprocal
from qam._linalg.links import Links, OffDiagonal

Entries = tuple[np.ndarray, np.ndarray]  # on the diagonal, and on the links

_INFLATIONS = (0, 1e-12, 1e-6, 1e-3, 1e-2, 0.1, 1, 10, 1e3)
_DIFFERENCE = 2e-5  # the width of a central difference, as a share of the matrix
_USUAL_ITERATIONS, _MOST_ITERATIONS = 40, 2000
_STIFF, _PINNED = 1e6, 1e100
_u = np.uint64


class IncompleteCholesky:
    """K̃ = (I - U)' D (I - U) (14.2), which equals K on its pattern. K includes the `penalty`.

    No true pivot is less than its penalty. If one here is, the diagonal is inflated (Manteuffel 1980).
    """

    def __init__(self, links: Links, entries: Entries, penalty: np.ndarray) -> None:
        self.links, self.diagonal, self.values = links, entries[0] + penalty, entries[1]
        for self._inflation in _INFLATIONS:
            self.pivots, self._U = self._factor(self.diagonal, self.values)
            if (self.pivots >= penalty / 2).all():
                break
        else:
            raise np.linalg.LinAlgError("the Hessian is not a positive semidefinite matrix")
        self._reciprocals = reciprocal(self.pivots)[:, None]

    def _factor(self, diagonal: np.ndarray, values: np.ndarray) -> Entries:
        pivots, U = diagonal * (1 + self._inflation + 1e-14), values.copy()
        _eliminate(self.links.starts, self.links.parents, pivots, U)
        return pivots, U

    def _inverse(self, pivots: np.ndarray, U: np.ndarray) -> Entries:
        entries = reciprocal(pivots), np.zeros(len(U))
        _invert(self.links.starts, self.links.parents, U, *entries)
        return entries

    @cached_property
    def inverse(self) -> Entries:
        """Of K⁻¹ (14.3). They are the derivatives of the log determinant, so a search can rely on both."""
        return self._inverse(self.pivots, self._U)

    def log_determinant(self) -> float:
        return float(np.log(self.pivots[self.pivots > 0]).sum())

    def sandwich(self, middle: Entries) -> Entries:
        """K⁻¹XK⁻¹ is minus the derivative of K⁻¹ along X."""
        size = np.max(np.abs(middle[0]) * reciprocal(self.diagonal))
        step = _DIFFERENCE / (size or 1.0)
        before, after = (
            self._inverse(*self._factor(self.diagonal + t * middle[0], self.values + t * middle[1]))
            for t in (-step / 2, step / 2)
        )
        return (before[0] - after[0]) / step, (before[1] - after[1]) / step

    @cached_property
    def _matrices(self) -> tuple[OffDiagonal, OffDiagonal]:
        return OffDiagonal(self.links, self.values), OffDiagonal(self.links, self._U)

    def product(self, vectors: np.ndarray) -> np.ndarray:
        """With K itself."""
        return self._matrices[0].add_product(vectors, np.multiply(self.diagonal[:, None], vectors))

    @cached_property
    def _correction(self) -> tuple[np.ndarray, np.ndarray]:
        """V and (V'KV)⁻¹ - (V'K̃V)⁻¹. Along the constants V, the entries that K̃ lacks all add up."""
        V = self.links.constants * (self.diagonal < _PINNED)[:, None]
        half = self._matrices[1].from_parents(V, -V)
        true, ours = V.T @ self.product(V), (half.T * self.pivots) @ half
        ridge = 1e-12 * self.diagonal @ V**2
        return V, Cholesky(true, ridge).inverse - Cholesky(ours, ridge).inverse

    def roughly_solve(self, right: np.ndarray) -> np.ndarray:
        """With K̃, corrected to be right on the constants."""
        U, (V, correction) = self._matrices[1], self._correction
        if not (found := np.array(right, order="C")).size:
            return found
        U.from_children(found, found)
        found *= self._reciprocals
        U.from_parents(found, found)
        amounts = correction @ (V.T @ right)
        return blas.dgemm(1.0, amounts.T, V.T, 1.0, found.T, overwrite_c=True).T

    @cached_property
    def _on_heaviest(self) -> Operator:
        """Solves with the diagonal and the heaviest links, as many as a forest has. They fill in little."""
        from scipy.sparse.linalg import splu

        links, diagonal = self.links, np.where(self.diagonal > 0, self.diagonal, 1.0)
        kept = np.argsort(-np.abs(self.values))[: links.columns]
        at, shape = (links.children[kept], links.parents[kept]), (links.columns,) * 2
        above = sparse.csc_array((self.values[kept], at), shape=shape)
        for inflation in _INFLATIONS:
            matrix = above + above.T + sparse.diags_array(diagonal * (1 + inflation + 1e-14))
            factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            if (factor.U.diagonal() > 0).all():
                break
        return lambda right: np.ascontiguousarray(factor.solve(right))

    def solve(
        self, right: np.ndarray, allowed: Allowed, product: Operator | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """With K, or with a matrix near it that has this `product`: the solution, and its residuals.

        An exact fit gives its few interpolated rows vast weights. Chains of those defeat K̃, and the
        search then goes on with them solved exactly.
        """
        search = ConjugateGradients(product or self.product, right, allowed)
        if not search.run(self.roughly_solve, _USUAL_ITERATIONS):
            lightest, heaviest = np.quantile(np.abs(self.values), [0.1, 1])
            is_stiff = heaviest > _STIFF * lightest > 0
            search.run(self._on_heaviest if is_stiff else self.roughly_solve, _MOST_ITERATIONS)
        return search.solution, search.residuals


def root_on_pattern(links: Links, covariance: Entries) -> sparse.csr_array:
    """O, upper triangular, such that OO' has these entries. A column is one level's own error, with
    what its children make up for."""
    diagonal, values = covariance[0].clip(0), covariance[1].copy()
    _root(links.starts, links.parents, diagonal, values)
    above = sparse.csr_array((values, links.parents, links.starts), shape=(links.columns,) * 2)
    return above + sparse.diags_array(diagonal, format="csr")


@kernel(NUMBERS, NUMBERS, OUT_VECTOR, OUT_VECTOR)
def _eliminate(starts: np.ndarray, parents: np.ndarray, D: np.ndarray, U: np.ndarray) -> None:
    shares = np.zeros(len(D))  # of column i, by parent
    for i in range(len(D)):
        scale = -1 / D[i] if D[i] > 0 else 0.0
        for k in range(starts[i], starts[i + 1]):
            shares[_u(parents[k])] = U[k] * scale
        for k in range(starts[i], starts[i + 1]):
            p = parents[k]
            D[p] += U[k] * shares[p]
            for m in range(_u(starts[p]), _u(starts[p + 1])):
                U[m] += U[k] * shares[_u(parents[m])]
        for k in range(starts[i], starts[i + 1]):
            U[k], shares[_u(parents[k])] = shares[_u(parents[k])], 0.0


@kernel(NUMBERS, NUMBERS, VECTOR, OUT_VECTOR, OUT_VECTOR)
def _invert(
    starts: np.ndarray, parents: np.ndarray, U: np.ndarray, diagonal: np.ndarray, P: np.ndarray
) -> None:
    """P = D⁻¹ + UP on the pattern, from the last column to the first (Takahashi et al. 1973)."""
    shares, sums = np.zeros(len(diagonal)), np.zeros(len(diagonal))
    for i in range(len(diagonal) - 1, -1, -1):
        for k in range(starts[i], starts[i + 1]):
            p = parents[k]
            shares[p], sums[p] = U[k], U[k] * diagonal[p]
        for k in range(starts[i], starts[i + 1]):
            p, total = parents[k], 0.0
            for m in range(_u(starts[p]), _u(starts[p + 1])):
                q = _u(parents[m])
                total += P[m] * shares[q]
                sums[q] += P[m] * U[k]
            sums[p] += total
        inherited = 0.0
        for k in range(starts[i], starts[i + 1]):
            P[k], shares[_u(parents[k])] = sums[_u(parents[k])], 0.0
            inherited += U[k] * P[k]
        diagonal[i] += max(inherited, 0.0)


@kernel(NUMBERS, NUMBERS, OUT_VECTOR, OUT_VECTOR)
def _root(starts: np.ndarray, parents: np.ndarray, diagonal: np.ndarray, above: np.ndarray) -> None:
    """No entry takes more of a column's variance than is left, so the diagonal is always matched."""
    row = np.zeros(len(diagonal))
    for i in range(len(diagonal) - 1, -1, -1):
        left = diagonal[i]
        for k in range(starts[i + 1] - 1, starts[i] - 1, -1):
            p, rest = parents[k], above[k]
            for m in range(_u(starts[p]), _u(starts[p + 1])):
                rest -= above[m] * row[_u(parents[m])]
            most = np.sqrt(max(left, 0.0))
            row[p] = above[k] = min(max(rest / diagonal[p], -most), most) if diagonal[p] else 0.0
            left -= above[k] ** 2
        for k in range(starts[i], starts[i + 1]):
            row[_u(parents[k])] = 0.0
        diagonal[i] = np.sqrt(max(left, 0.0))
