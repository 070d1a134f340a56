"""What blocks' own sums of scores show beyond the pooled correlation: in all columns, or in each alone."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from qam import _constants as constants
from qam._data.grouping import Grouping
from qam._data.variables import Values
from qam._dependence.blocks import RowValues, gram_of, matrix_sums, over_blocks
from qam._dependence.correlation import UNCORRELATED, Correlation
from qam._dependence.strata import BlockStrata
from qam._linalg.arrowhead import Layout, Symmetric, head_of, plus_diagonal
from qam._linalg.maps import IDENTITY, centring, reduced, roots
from qam._terms.chunks import Chunk, LocalRows, Rows, RowsInCoordinates, Sums
from qam._terms.matrix import SplitMatrix, constant_block


def sandwich_depth(strata: BlockStrata, correlation: Correlation) -> int:
    """Whole clusters if there are enough; else stretches that are both many and long."""
    blocks = strata.blocks
    if not strata.grouping.shifts or blocks[-1] >= constants.FEWEST_SANDWICH_BLOCKS / 2:
        return len(blocks) - 1
    wanted = max(np.sqrt(blocks[0] / correlation.design_effect()), constants.FEWEST_SANDWICH_BLOCKS)
    return max(int(np.sum(blocks >= wanted)) - 1, 1)


def pooled_up_to(depth: int, shares: np.ndarray) -> np.ndarray:
    """The shares of Γ without the pairs of rows that lie in different blocks of this depth."""
    return np.r_[shares[:depth], shares[depth:].sum(), np.zeros(len(shares) - depth - 1)]


def excess(
    strata: BlockStrata,
    correlation: Correlation,
    rows: Rows,
    scores: RowValues,
    variance: float,
    penalty: np.ndarray,
) -> np.ndarray:
    """ω L Z₊ L' (11.6), where Z = L⁻¹(E - V)L⁻ᵀ and LL' = V + φS.

    E is the sum of squares of the blocks' scores, and V its mean under Γ. Only the positive part
    counts, since a fit takes all the scores from a direction that few blocks inform. ω is the share
    of that part which chance does not explain (after Ledoit and Wolf 2004). It is for the head
    alone: an eliminated level has too few blocks to show anything.
    """
    depth = sandwich_depth(strata, correlation)
    squares, pooled = _seen_and_pooled(strata, correlation.shares, depth, rows, scores)
    total = plus_diagonal(pooled, penalty * correlation.design_effects)
    down = centring(total)
    lower, inverse = roots(head_of(reduced(total, down))[1])

    def whitened(matrix: Symmetric) -> np.ndarray:
        return inverse @ head_of(reduced(matrix, down))[1] @ inverse.T

    blocks, seen = strata.blocks[depth], whitened(squares) / variance
    directions = np.linalg.eigvalsh(seen).clip(0, 1).sum()  # not those that a fit has emptied
    used = min(directions / blocks, constants.MOST_SANDWICH_USED)
    values, vectors = np.linalg.eigh(seen / (1 - used) - whitened(pooled))
    values, chance = values.clip(0), (directions**2 + directions) / (2 * blocks * (1 - used) ** 2)
    root = lower @ (vectors * np.sqrt(values))
    return variance * max(1 - chance / (values @ values + 1e-300), 0) * root @ root.T


def with_surplus(
    strata: BlockStrata, shares: np.ndarray, rows: Rows, scores: RowValues, terms: np.ndarray
) -> BlockStrata:
    """With each term's variances raised by the median of Eᵢᵢ / Vᵢᵢ, where that is clearly above 1.

    Rows can be alike in groups within a cluster, which Γ cannot see but λ must allow for. `scores`
    have unit variance, and `terms` has a row of weights for each λ.
    """
    depth = sandwich_depth(strata, strata.with_shares(shares))
    squares, pooled = _seen_and_pooled(strata, shares, depth, rows, scores)
    ratios, surplus = squares.diagonal() / (pooled.diagonal() + 1e-300), np.ones(len(pooled))
    for columns in (weights > 0 for weights in terms if np.count_nonzero(weights) > 2):
        if (ratio := np.median(ratios[columns])) > constants.CLEAR_SURPLUS:
            surplus[columns] = ratio
    return replace(strata, surplus=surplus)


def _seen_and_pooled(
    strata: BlockStrata, shares: np.ndarray, depth: int, rows: Rows, scores: RowValues
) -> tuple[Symmetric, Symmetric]:
    """E at this depth, and V."""
    problem, grouping = strata.problem, strata.grouping
    if depth:
        shifts, tally = grouping.shifts[depth - 1 : depth], partial(_gram, problem.raw_layout)
        ((raw,),) = over_blocks(rows, grouping, shifts, matrix_sums(scores), tally)
    else:
        (raw,) = rows.sum(partial(_by_row, scores))
    return problem.reduce(raw), strata.with_shares(pooled_up_to(depth, shares)).correlated


def _gram(layout: Layout | None, position: int, sums: np.ndarray) -> Sums:
    return (gram_of(sums, layout),)


def _by_row(scores: RowValues, chunk: Chunk) -> Sums:
    return (chunk.matrix.gram((chunk.weight * scores(chunk)) ** 2),)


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
