"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for several right sides at once."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

Operator = Callable[[np.ndarray], np.ndarray]
# Each column's squared error in the matrix's own norm: as a share of its first, or from the solution
# and its residuals.
Allowed = float | Callable[[np.ndarray, np.ndarray], np.ndarray]

_ROUNDING = 1e-28


class ConjugateGradients:
    """All columns take the same steps, so the solution for a sum of them is the sum of their solutions."""

    def __init__(self, product: Operator, right: np.ndarray, allowed: Allowed) -> None:
        self._product, self._allowed = product, allowed
        self.solution, self.residuals = np.zeros(right.shape), np.array(right, order="C")
        self._first: np.ndarray | None = None

    def run(self, roughly_solve: Operator, iterations: int) -> bool:
        """Goes on from where it stands, and says whether it got there."""
        direction = roughly_solve(self.residuals)
        errors = _dots(self.residuals, direction)
        first = self._first = errors if self._first is None else self._first
        weights, allowed = reciprocal(first), self._allowed
        for _ in range(iterations):
            bounds = (
                allowed(self.solution, self.residuals) if callable(allowed) else allowed * first
            )
            if not (errors > np.maximum(bounds, _ROUNDING * first)).any():
                return True
            image = self._product(direction)
            if not (curvature := weights @ _dots(direction, image)) > 0:
                return False
            length = (before := weights @ errors) / curvature
            _add(length, direction, self.solution)
            _add(-length, image, self.residuals)
            errors = _dots(self.residuals, rough := roughly_solve(self.residuals))
            direction = _add(weights @ errors / before, direction, rough)
        return False


def reciprocal(values: np.ndarray) -> np.ndarray:
    """A direction with no weight gets zero."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", left, right)


def _add(factor: float, vectors: np.ndarray, to: np.ndarray) -> np.ndarray:
    """In place."""
    blas.daxpy(vectors.ravel(), to.reshape(-1), a=factor)
    return to
