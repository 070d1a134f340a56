"""The design effect of each column on its own, for tests that need no p × p matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qam._data.grouping import Grouping
from qam._data.variables import Values
from qam._dependence.blocks import matrix_sums, over_blocks
from qam._dependence.correlation import UNCORRELATED, Correlation
from qam._dependence.sandwich import pooled_up_to, sandwich_depth
from qam._dependence.strata import BlockStrata
from qam._linalg.maps import IDENTITY
from qam._terms.chunks import Chunk, LocalRows, RowsInCoordinates, Sums
from qam._terms.matrix import SplitMatrix, constant_block


@dataclass(frozen=True)
class Columns:
    """A matrix in memory, whose rows are in the order of their blocks."""

    matrix: SplitMatrix
    weights: np.ndarray
    carried: Values
    grouping: Grouping

    def design_effects(self, shares: np.ndarray) -> np.ndarray:
        """κ (11.4) under the Γ that has these shares."""
        plain = self.matrix.squares(self.weights)
        return np.divide(shares @ self._squares, plain, out=np.ones(len(plain)), where=plain > 0)

    def with_excess(
        self, strata: BlockStrata, correlation: Correlation, psi: np.ndarray
    ) -> np.ndarray:
        """The same, times what (11.6) adds for the scores ψ x, less their mean."""
        depth, weights = sandwich_depth(strata, correlation), self.weights
        psi = psi / np.sqrt(np.average(psi**2, weights=weights) + 1e-300)
        blocks, total = strata.blocks[depth], self.matrix.transposed_product(weights * psi)
        own = self._block_squares(psi, depth, depth + 1)[0] - total**2 / blocks
        pooled = pooled_up_to(depth, correlation.shares) @ self._squares
        surplus = (own / (pooled + 1e-300) - 1).clip(1e-9)
        shrunk = surplus * (1 - 2 / (blocks * surplus**2)).clip(0)
        return self.design_effects(correlation.shares) * (1 + shrunk)

    @cached_property
    def _squares(self) -> np.ndarray:
        """The diagonal of each Mₖ."""
        return self._block_squares(np.ones(len(self.weights)), 0, len(self.grouping.shifts) + 1)

    def _block_squares(self, values: np.ndarray, first: int, last: int) -> np.ndarray:
        grouping, squares = self.grouping, []
        if first == 0:
            squares.append(self.matrix.squares(self.weights ** (1 + grouping.sampling) * values**2))
        if shifts := grouping.shifts[max(first - 1, 0) : last - 1]:
            rows = self._rows(values)
            totals = over_blocks(rows, grouping, shifts, matrix_sums(_response), _diagonal)
            squares += [diagonal for (diagonal,) in totals]
        return np.array(squares)

    def _rows(self, values: np.ndarray) -> LocalRows:
        ones = np.ones(len(values))
        return LocalRows((Chunk(self.matrix, values, self.weights, ones, self.carried),))


def correlation_of(
    values: np.ndarray, weights: np.ndarray, carried: Values, grouping: Grouping
) -> Correlation:
    """Of values about their mean, on rows in the order of their blocks."""
    if not grouping.arguments:
        return UNCORRELATED
    count, constant = float(weights.sum()), SplitMatrix.of([constant_block(len(values))])
    centred = values - weights @ values / count
    rows = LocalRows((Chunk(constant, centred, weights, np.ones(len(values)), carried),))
    problem = RowsInCoordinates(rows, IDENTITY, np.full((1, 1), count), count)
    strata = BlockStrata.of(problem, grouping, np.zeros(0, dtype=int))
    return strata.correlation(rows, _response, lambda: np.full((1, 1), 1 / count))


def _response(chunk: Chunk) -> np.ndarray:
    return chunk.y


def _diagonal(position: int, sums: np.ndarray) -> Sums:
    return (np.einsum("ij,ij->j", sums, sums),)
