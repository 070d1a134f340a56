"""Cholesky factors. At this size SciPy's checks cost more than the work, so LAPACK is called directly."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from qam._jit import CUBE, OUT_CUBE, kernel
from qam._linalg.arrowhead import Symmetric, as_dense

_SMALL = 64  # columns: with more, a triangle is inverted faster by halves


class Cholesky:
    """Of `matrix + diag(diagonal)`. If rounding leaves that indefinite, its diagonal is inflated.

    P is the inverse. `Elimination` has the same methods, for an arrowhead.
    """

    head = slice(None)
    lower: np.ndarray

    def __init__(self, matrix: np.ndarray, diagonal: np.ndarray | float = 0.0) -> None:
        total = np.abs(matrix.diagonal() + diagonal)
        total[total == 0] = 1.0
        for inflation in (0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1, len(matrix)):
            work = matrix.copy()
            if inflation > 1e-6:  # an entry that is all rounding needs the rounding of the largest
                total += 1e-15 * np.abs(matrix.diagonal()).max()
            work.flat[:: len(work) + 1] = total * (1 + inflation) if inflation else total
            self.lower, failed = (
                lapack.dpotrf(work.T, lower=True, overwrite_a=True) if len(work) else (work, 0)
            )
            if not failed:
                return
        raise np.linalg.LinAlgError("the Hessian is not a positive semidefinite matrix")

    @property
    def on_head(self) -> "Cholesky":
        return self

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not right.size:
            return right.copy()
        L = self.lower
        if right.ndim == 1:
            return blas.dtrsv(L, blas.dtrsv(L, right, lower=True), lower=True, trans=True)
        if right.shape[1] < len(L) / 2 and "inverse_root" not in vars(self):
            return lapack.dpotrs(L, right, lower=True)[0]
        # Multiplying by a triangle takes half the time of solving with one.
        half = blas.dtrmm(1.0, R := self.inverse_root, right, lower=True)
        return blas.dtrmm(1.0, R, half, lower=True, trans_a=True, overwrite_b=True)

    def from_whitened(self, step: np.ndarray) -> np.ndarray:
        return self.inverse_root.T @ step

    @cached_property
    def inverse_root(self) -> np.ndarray:
        """R with R'R = P."""
        return _inverted(self.lower) if self.lower.size else self.lower

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.inverse_root, self.inverse_root)

    @cached_property
    def inverse(self) -> np.ndarray:
        if not self.lower.size:
            return self.lower
        half = lapack.dlauum(self.inverse_root, lower=True)[0]
        inverse = np.add(half.T, half, order="C")
        inverse.flat[:: len(half) + 1] = half.diagonal()
        return inverse

    def log_determinant(self) -> float:
        return float(2 * np.log(self.lower.diagonal()).sum())

    def around(self, diagonal: np.ndarray) -> np.ndarray:
        """P diag(diagonal) P."""
        root = self.inverse * np.sqrt(diagonal)
        return root @ root.T

    def sandwich(self, middle: Symmetric, diagonal: np.ndarray) -> np.ndarray:
        """P (middle + diag(diagonal)) P, by a root: rounding could otherwise leave it indefinite."""
        root = self.solve(Cholesky(as_dense(middle), diagonal).lower)
        return root @ root.T

    def propagated(self, covariance: Symmetric, through: Symmetric) -> np.ndarray:
        """P X Σ X' P: the covariance of a solution, from that of e in the right side Xe.

        X is `through`; a vector stands for a diagonal, with any further rows zero.
        """
        root, through = Cholesky(as_dense(covariance)).lower, as_dense(through)
        root = self.solve(
            through @ root if through.ndim > 1 else scaled(root, through, len(self.lower))
        )
        return root @ root.T


def _inverted(lower: np.ndarray) -> np.ndarray:
    """The inverse of [A 0; B D] is [A⁻¹ 0; -D⁻¹BA⁻¹ D⁻¹]."""
    if len(lower) <= _SMALL:
        return lapack.dtrtri(lower, lower=True)[0]
    half, inverse = len(lower) // 2, np.zeros(lower.shape, order="F")
    inverse[:half, :half] = first = _inverted(lower[:half, :half])
    inverse[half:, half:] = last = _inverted(lower[half:, half:])
    corner = blas.dtrmm(1.0, first, lower[half:, :half], side=1, lower=True)
    inverse[half:, :half] = blas.dtrmm(-1.0, last, corner, lower=True, overwrite_b=True)
    return inverse


def pivoted_root(gram: np.ndarray) -> np.ndarray:
    """R with R'R = `gram`, and only as many rows as its rank."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    upper, pivots, rank, _ = lapack.dpstrf(gram / np.outer(norms, norms))
    return np.triu(upper[:rank])[:, np.argsort(pivots)] * norms


def scaled(rows: np.ndarray, factors: np.ndarray, size: int) -> np.ndarray:
    """With rows of zeros added, up to `size`. It keeps the layout, as changing that is slow."""
    result = np.zeros_like(rows, shape=(size, rows.shape[1]))
    np.multiply(rows, factors[:, None], out=result[: len(rows)])
    return result


def block_roots(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's lower factor, and the inverse of that. A direction with no weight gets zeros."""
    lower, inverse = np.zeros((2, *blocks.shape))
    _block_roots(np.ascontiguousarray(blocks), lower, inverse)
    return lower, inverse


@kernel(CUBE, OUT_CUBE, OUT_CUBE)
def _block_roots(blocks: np.ndarray, lower: np.ndarray, inverse: np.ndarray) -> None:
    for b in range(len(blocks)):
        for i in range(blocks.shape[1]):
            for j in range(i + 1):
                rest = blocks[b, i, j]
                for k in range(j):
                    rest -= lower[b, i, k] * lower[b, j, k]
                if j < i:
                    lower[b, i, j] = rest * inverse[b, j, j]
                elif blocks[b, i, i] > 0:
                    lower[b, i, i] = np.sqrt(max(rest, 1e-14 * blocks[b, i, i]))
                    inverse[b, i, i] = 1 / lower[b, i, i]
            for j in range(i):
                for k in range(j, i):
                    inverse[b, i, j] -= inverse[b, i, i] * lower[b, i, k] * inverse[b, k, j]
