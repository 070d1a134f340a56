"""Exact fits of a broken line at many λ at once, for cross-validation.

With its values at the knots as coefficients, a qss term has a banded matrix, and the other columns
form a border. A fit is then so quick that Python's own time would dominate. So the fits at all λ are
stacked as one problem, whose vectors hold each entry's copies side by side.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from qam._engine.solver.interior_point import Extras, central_path
from qam._engine.solver.problem import Penalty, Problem
from qam._terms.chunks import in_memory
from qam._terms.coordinates import Beta, Variation

_BAND = 3  # a kink joins three knots
_ENTRIES_AT_ONCE = 100_000


@dataclass(frozen=True)
class BrokenLine:
    """A model's coefficients as knot values u, which also hold the constant, and as the `border`."""

    own: np.ndarray  # the columns of β that u stands for
    border: np.ndarray
    raw: np.ndarray  # the raw columns of the knots
    to_own: np.ndarray
    from_own: np.ndarray
    kinks: sparse.csr_array  # on u, as are the next
    inequalities: sparse.csr_array

    @classmethod
    def of(
        cls, problem: Problem, variation: Variation, inequalities: sparse.csr_array
    ) -> "BrokenLine | None":
        """None if the model has no such form, or its border is too wide to gain."""
        if variation.broken_line is None or problem.raw_layout:
            return None
        own, to_raw = np.r_[0, variation.broken_line], sparse.csr_array(problem.to_raw)
        border = np.setdiff1d(np.arange(to_raw.shape[1]), own)
        raw = np.flatnonzero(abs(to_raw[:, own[1:]]).sum(axis=1))
        if len(raw) != len(own) or 2 * len(border) > len(own) or inequalities[:, border].nnz:
            return None
        constant = np.full(
            (len(raw), 1),
            (in_memory(problem.rows).chunks[0].matrix @ to_raw[:, [0]].toarray())[0, 0],
        )
        to_own = np.linalg.inv(from_own := np.hstack([constant, to_raw[raw][:, own[1:]].toarray()]))
        kinks, limits = (_banded(rows[:, own] @ to_own) for rows in (variation.rows, inequalities))
        return cls(own, border, raw, to_own, from_own, kinks, limits)

    def fits(
        self,
        problem: Problem,
        tau: float,
        lambdas: np.ndarray,
        penalties: np.ndarray,
        start: Beta,
        gap: float,
    ) -> tuple[np.ndarray, bool]:
        """A column of β for each λ and each row of `penalties`; and whether all converged."""
        rows = in_memory(problem.rows)
        to_border = problem.to_raw @ np.eye(len(start))[:, self.border]
        matrix = sparse.vstack([chunk.matrix.to_sparse() for chunk in rows.chunks], "csr")
        y, weight = (
            np.hstack(column)
            for column in zip(*((c.y, c.weight / c.sigma) for c in rows.chunks), strict=True)
        )
        banded = sparse.vstack([matrix[:, self.raw], self.kinks, self.inequalities], "csr")
        products, border = _products(banded), matrix @ to_border
        first = np.r_[self.from_own @ start[self.own], start[self.border]]
        found, converged = np.empty((len(start), len(lambdas))), True
        at_once = max(_ENTRIES_AT_ONCE // (len(y) * (1 + len(self.border))), 1)
        for at in (slice(j, j + at_once) for j in range(0, len(lambdas), at_once)):
            stack = _Copies(banded, products, border, self.kinks.shape[0], lambdas[at] / 2)
            diagonal = np.pad(penalties[at, self.border].T, ((len(self.own), 0), (0, 0))).ravel()
            y_m, weight_m, first_m = (np.repeat(one, stack.copies) for one in (y, weight, first))
            penalty = Penalty(diagonal, 0 * diagonal)
            end, _, done = central_path(
                stack, y_m, weight_m, tau, penalty, first_m, Extras(), gap / stack.copies
            )
            u, found[self.border, at] = stack.split(end.coefficients)
            found[self.own, at], converged = self.to_own @ u, converged and done
        return found, converged


def _banded(rows: np.ndarray) -> sparse.csr_array:
    """Without the rounding that lies beyond each row's three neighbouring entries."""
    windows = np.cumsum(np.pad(np.abs(rows), ((0, 0), (1, 0))), axis=1)
    first = (windows[:, _BAND:] - windows[:, :-_BAND]).argmax(axis=1)[:, None]
    columns = np.arange(rows.shape[1])
    return sparse.csr_array(rows * ((first <= columns) & (columns < first + _BAND)))


def _products(rows: sparse.csr_array) -> sparse.csr_array:
    """Times the rows' weights, it gives each diagonal of their Gram matrix, padded to one length."""
    padded = sparse.hstack([rows, sparse.csr_array((rows.shape[0], _BAND))], "csc")
    size = rows.shape[1]
    return sparse.vstack(
        [(padded[:, :size] * padded[:, d : d + size]).T for d in range(_BAND)], "csr"
    )


class _Copies:
    """The stack of one problem at several λ."""

    def __init__(
        self,
        banded: sparse.csr_array,
        products: sparse.csr_array,
        border: np.ndarray,
        kinks: int,
        scales: np.ndarray,
    ) -> None:
        self.banded = banded
        self.transposed = banded.T.tocsr()
        self.products = products
        self.border = border
        self.copies, rows = len(scales), len(border)
        self.data = rows * self.copies
        self.counts = [kinks * self.copies, (banded.shape[0] - rows - kinks) * self.copies]
        self.scales = np.ones((banded.shape[0], self.copies))
        self.scales[rows : rows + kinks] = scales

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        both, knots = coefficients.reshape(-1, self.copies), self.banded.shape[1]
        return [both[:knots], both[knots:]]

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        u, others = self.split(coefficients)
        result = self.banded @ u * self.scales
        if len(others):
            result[: len(self.border)] += self.border @ others
        return result.ravel()

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        vectors = vector.reshape(-1, self.copies) * self.scales
        return np.vstack(
            [self.transposed @ vectors, self.border.T @ vectors[: len(self.border)]]
        ).ravel()

    def factor(self, weights: np.ndarray, diagonal: np.ndarray) -> "_Bordered":
        return _Bordered(
            self, weights.reshape(-1, self.copies) * self.scales**2, self.split(diagonal)[1]
        )


class _Bordered:
    """Each copy's [A C; C' D], by the banded factor of A and the inverse of D - C'A⁻¹C."""

    def __init__(self, stack: _Copies, weights: np.ndarray, penalties: np.ndarray) -> None:
        self.stack, (rows, width), size = stack, stack.border.shape, stack.banded.shape[1]
        bands = (
            (stack.products @ weights)
            .reshape(_BAND, size, -1)
            .transpose(2, 1, 0)
            .reshape(-1, _BAND)
            .T
        )
        for inflation in 10.0 ** np.arange(-15, 1, 2):  # rounding may leave it indefinite
            bands[0] *= 1 + inflation
            self.lower, failed = lapack.dpbtrf(bands, lower=True)
            if not failed:
                break
        if width:
            weighted = weights[:rows, :, None] * stack.border[:, None]
            cross = stack.transposed[:, :rows] @ weighted.reshape(rows, -1)
            self.cross = cross.reshape(size, -1, width).transpose(1, 0, 2)
            self.solved = self._on_knots(self.cross)
            corner = weighted.transpose(1, 2, 0) @ stack.border
            ridge = penalties.T + 1e-13 * corner.diagonal(axis1=1, axis2=2) + 1e-300
            self.inverse = np.linalg.inv(
                corner - self.cross.mT @ self.solved + ridge[:, None] * np.eye(width)
            )

    def _on_knots(self, right: np.ndarray) -> np.ndarray:
        """By copy, knot and right side."""
        return lapack.dpbtrs(self.lower, right.reshape(-1, right.shape[2]), lower=True)[0].reshape(
            right.shape
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        u, others = (part.T[..., None] for part in self.stack.split(right))
        u = self._on_knots(u)
        if others.size:
            others = self.inverse @ (others - self.cross.mT @ u)
            u = u - self.solved @ others
        return np.hstack([u, others])[..., 0].T.ravel()
