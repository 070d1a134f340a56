"""A loss on rows in coordinates: its value, its derivatives and its residuals."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qam._engine.solver.distribution import BinnedDistribution, residual_histogram
from qam._engine.solver.loss import SmoothLoss
from qam._linalg.arrowhead import Symmetric
from qam._linalg.maps import Expansion
from qam._terms.chunks import Chunk, Raw, Rows, RowsInCoordinates, Sums, in_memory
from qam._terms.coordinates import identified
from qam._terms.matrix import SplitMatrix


class Penalty(NamedTuple):
    """½ Σ diagonal (θ - origin)²."""

    diagonal: np.ndarray
    origin: np.ndarray

    def value_at(self, coefficients: np.ndarray) -> float:
        return float(self.diagonal @ (coefficients - self.origin) ** 2 / 2)

    def gradient_at(self, coefficients: np.ndarray) -> np.ndarray:
        return self.diagonal * (coefficients - self.origin)


@dataclass(frozen=True)
class Problem(RowsInCoordinates):
    """Each method is one pass over the rows."""

    def on(self, rows: Rows) -> "Problem":
        """The same coordinates on rows with other weights or scales."""
        gram, count = rows.sum(_scaled_gram)
        return Problem(rows, self.to_raw, self.reduce(gram), float(count))

    def on_fold(self, positions: np.ndarray, unpenalised: np.ndarray) -> "Problem":
        """Some of the rows. A column that they cannot identify, as for an absent level, is held at 0."""
        fold = self.on(in_memory(self.rows).restricted(positions))
        kept = identified(fold.gram, unpenalised)
        return fold if kept.all() else replace(fold, to_raw=self.to_raw * kept).on(fold.rows)

    def gradient(self, loss: SmoothLoss, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.rows.sum(expansion_sums, loss, self.to_raw @ coefficients, False)
        return value, gradient @ self.to_raw

    def expand(self, loss: SmoothLoss, coefficients: np.ndarray) -> Expansion:
        value, gradient, hessian = self.rows.sum(
            expansion_sums, loss, self.to_raw @ coefficients, True
        )
        return Expansion(coefficients, value, gradient @ self.to_raw, self.reduce(hessian))

    def slopes(
        self, loss: SmoothLoss, coefficients: np.ndarray, step: np.ndarray, lengths: np.ndarray
    ) -> np.ndarray:
        """The derivative in t of the loss at `coefficients + t * step`, for each of these t."""
        raws = self.to_raw @ coefficients, self.to_raw @ step
        return self.rows.sum(_slopes, loss, *raws, lengths)[0]

    def trace_gradient(
        self, loss: SmoothLoss, coefficients: np.ndarray, matrix: Symmetric
    ) -> np.ndarray:
        """The gradient in θ of tr(matrix · Hessian(θ))."""
        (raw,) = self.rows.sum(_trace_gradient, loss, self.to_raw @ coefficients, self.lift(matrix))
        return raw @ self.to_raw

    def residuals(self, coefficients: np.ndarray, unit: float) -> BinnedDistribution:
        """`unit` is a rough guess at their size."""
        return BinnedDistribution.from_histogram(
            self.rows.sum(_residuals, self.to_raw @ coefficients, unit)
        )

    def winsorised(self, coefficients: np.ndarray, low: float, high: float) -> "Problem":
        """Pull in responses whose residuals at `coefficients` lie beyond these bounds (1.4).

        The check loss is straight out there, so the fit is the same unless it reaches a bound. But
        one outlier no longer swamps the sum of the loss.
        """
        return replace(self, rows=self.rows.map(_winsorised, self.to_raw @ coefficients, low, high))


def _scaled_gram(chunk: Chunk) -> Sums:
    return chunk.matrix.gram(chunk.weight / chunk.sigma**2), chunk.weight.sum()


def expansion_sums(chunk: Chunk, loss: SmoothLoss, raw: Raw, hessian: bool) -> Sums:
    rows = loss.on(chunk, raw)
    sums = rows.value, chunk.matrix.transposed_product(rows.first)
    return (*sums, chunk.matrix.gram(rows.second)) if hessian else sums


def _slopes(chunk: Chunk, loss: SmoothLoss, raw: Raw, step: Raw, lengths: np.ndarray) -> Sums:
    move = chunk.matrix @ step
    line = replace(
        chunk, y=chunk.y - chunk.matrix @ raw, matrix=SplitMatrix.of_array(move[:, None])
    )
    return (np.array([loss.on(line, length).first @ move for length in lengths[:, None]]),)


def _trace_gradient(chunk: Chunk, loss: SmoothLoss, raw: Raw, matrix: Symmetric) -> Sums:
    third = loss.on(chunk, raw).third
    return (chunk.matrix.transposed_product(third * chunk.matrix.row_forms(matrix, third)),)


def _residuals(chunk: Chunk, raw: Raw, unit: float) -> Sums:
    return residual_histogram(chunk.residuals(raw), chunk, unit)


def _winsorised(chunk: Chunk, raw: Raw, low: float, high: float) -> Chunk:
    fitted = chunk.matrix @ raw if raw.any() else 0.0
    y = np.clip(chunk.y, fitted + low * chunk.sigma, fitted + high * chunk.sigma)
    # The lower end of an interval, and a time of entry, stay where they are.
    earlier = (role for role in ("width", "lead") if role in chunk.carried)
    moved = {role: (chunk.carried[role] + (y - chunk.y).clip(max=0)).clip(0) for role in earlier}
    return replace(chunk, y=y, carried={**chunk.carried, **moved})
