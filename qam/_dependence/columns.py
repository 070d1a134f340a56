"""What blocks' own sums of scores show beyond the pooled correlation: in all columns, or in each alone."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from qam import _constants as constants
from qam._data.grouping import Grouping
from qam._data.variables import Values
from qam._dependence.blocks import RowValues, over_blocks
from qam._dependence.correlation import UNCORRELATED, Correlation
from qam._dependence.declared import strata_of
from qam._dependence.strata import BlockStrata, Sandwich, Strata
from qam._dependence.summed import AllColumns, HeadColumns
from qam._dependence.two_way import TwoWayStrata
from qam._linalg.arrowhead import Symmetric, head_of, outer, plus_diagonal
from qam._linalg.maps import IDENTITY, centring, reduced, roots
from qam._terms.chunks import Chunk, LocalRows, Rows, RowsInCoordinates, Sums
from qam._terms.matrix import SplitMatrix, constant_block

Dependent = BlockStrata | TwoWayStrata


def excess(
    strata: Dependent,
    sandwich: Sandwich,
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

    Random effects inside a cluster may be correlated too. They then count as noise (11.12): their own
    scores leave E, and their part of φS joins V.
    """
    pooled = strata.with_shares(sandwich.shares).correlated
    total = plus_diagonal(pooled, penalty)
    kept, way = np.ones(len(total)), sandwich.way
    if sandwich.depth == len(way.blocks) - 1 and len(way.effects.inside):
        kept[way.effects.inside] = 0
        pooled = plus_diagonal(pooled, penalty * (1 - kept))
    down = centring(total)
    lower, inverse = roots(head_of(reduced(total, down))[1])

    def whitened(matrix: Symmetric) -> np.ndarray:
        return inverse @ head_of(reduced(matrix, down))[1] @ inverse.T

    if way.effects.are_absorbed or isinstance(way.columns, HeadColumns):
        head = np.zeros((len(total), len(lower)))
        head[head_of(total)[0]] = inverse.T
        along = HeadColumns(None, strata.problem.to_raw @ (kept[:, None] * (down @ head)))
        seen = _block_gram(along, sandwich, rows, scores)
    else:
        squares = _squares(sandwich, rows, scores)
        seen = whitened(squares if kept.all() else squares * outer(kept, kept, squares))
    blocks, seen = sandwich.blocks, seen / variance
    directions = np.linalg.eigvalsh(seen).clip(0, 1).sum()  # not those that a fit has emptied
    used = min(directions / blocks, constants.MOST_SANDWICH_USED)
    values, vectors = np.linalg.eigh(seen / (1 - used) - whitened(pooled))
    values, chance = values.clip(0), (directions**2 + directions) / (2 * blocks * (1 - used) ** 2)
    root = lower @ (vectors * np.sqrt(values))
    share = max(1 - chance / (values @ values + 1e-300), 0)
    return sandwich.weight * variance * share * root @ root.T


def surplus_of(
    strata: BlockStrata, shares: np.ndarray, rows: Rows, scores: RowValues, terms: np.ndarray
) -> np.ndarray:
    """For each term's columns: the median of Eᵢᵢ / Vᵢᵢ, where that is clearly above 1.

    Rows can be alike in groups within a cluster, which Γ cannot see but λ must allow for. `scores`
    have unit variance, and `terms` has a row of weights for each λ.
    """
    (sandwich,) = strata.sandwiches(strata.with_shares(shares))
    pooled = strata.with_shares(sandwich.shares).correlated.diagonal()
    ratios = _squares(sandwich, rows, scores).diagonal() / (pooled + 1e-300)
    surplus = np.ones(len(pooled))
    for columns in (weights > 0 for weights in terms if np.count_nonzero(weights) > 2):
        if (ratio := np.median(ratios[columns])) > constants.CLEAR_SURPLUS:
            surplus[columns] = ratio
    return surplus


def _squares(sandwich: Sandwich, rows: Rows, scores: RowValues) -> Symmetric:
    """E."""
    problem, summed = sandwich.way.problem, sandwich.way.columns
    if sandwich.depth:
        return summed.matrix_in(problem, _block_gram(summed, sandwich, rows, scores))
    return problem.reduce(rows.sum(partial(_by_row, scores))[0])


def _block_gram(summed: AllColumns, sandwich: Sandwich, rows: Rows, scores: RowValues) -> Any:
    grouping, depth = sandwich.way.grouping, sandwich.depth
    columns, tally = partial(_score_sums, summed, scores), partial(_gram, summed)
    return over_blocks(rows, grouping, grouping.shifts[depth - 1 : depth], columns, tally)[0][0]


def _score_sums(
    summed: AllColumns, scores: RowValues, chunk: Chunk, numbers: np.ndarray
) -> np.ndarray:
    return summed.sums(chunk, chunk.weight * scores(chunk), numbers)


def _gram(summed: AllColumns, position: int, sums: np.ndarray) -> Sums:
    return (summed.gram(sums),)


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

    def with_excess(self, strata: Strata, correlation: Correlation, psi: np.ndarray) -> np.ndarray:
        """The same, times what (11.6) adds for the scores ψ x, less their mean."""
        weights, factors = self.weights, 1.0
        psi = psi / np.sqrt(np.average(psi**2, weights=weights) + 1e-300)
        total = self.matrix.transposed_product(weights * psi)
        for sandwich in strata.sandwiches(correlation):
            depth, blocks = sandwich.depth, sandwich.blocks
            (own,) = self._block_squares(sandwich.way.grouping, psi, depth, depth + 1)
            pooled = sandwich.shares @ self._squares
            surplus = ((own - total**2 / blocks) / (pooled + 1e-300) - 1).clip(1e-9)
            shrunk = surplus * (1 - 2 / (blocks * surplus**2)).clip(0)
            factors = np.maximum(factors, 1 + shrunk)
        return self.design_effects(correlation.shares) * factors

    @cached_property
    def _squares(self) -> np.ndarray:
        """The diagonal of each Mₖ. The groupings share M₀."""
        ones, ways = np.ones(len(self.weights)), enumerate(self.grouping.ways)
        return np.vstack(
            [self._block_squares(way, ones, j, len(way.shifts) + 1) for j, way in ways]
        )

    def _block_squares(
        self, grouping: Grouping, values: np.ndarray, first: int, last: int
    ) -> np.ndarray:
        squares = []
        if first == 0:
            units = grouping.units(self.weights, self.carried)
            squares.append(self.matrix.squares(self.weights * units * values**2))
        if shifts := grouping.shifts[max(first - 1, 0) : last - 1]:
            rows = self._rows(values)
            totals = over_blocks(
                rows, grouping, shifts, partial(_score_sums, AllColumns(None), _response), _diagonal
            )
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
    return strata_of(problem, grouping).correlation(
        rows, _response, lambda: np.full((1, 1), 1 / count)
    )


def _response(chunk: Chunk) -> np.ndarray:
    return chunk.y


def _diagonal(position: int, sums: np.ndarray) -> Sums:
    return (np.einsum("ij,ij->j", sums, sums),)
