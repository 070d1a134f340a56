"""A problem's rows in nested blocks: what is needed to measure any score's correlation on them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam._data.grouping import WHOLE, Grouping
from qam._dependence.blocks import RowValues, over_blocks
from qam._dependence.correlation import (
    UNCORRELATED,
    Correlated,
    Correlation,
    components,
    fitted_variances,
)
from qam._dependence.summed import AllColumns, HeadColumns
from qam._linalg.arrowhead import Symmetric, outer, trace_of_product, weighted_sum
from qam._linalg.elimination import factored
from qam._terms.chunks import Chunk, Rows, RowsInCoordinates, Sums
from qam._terms.clusters import NO_EFFECTS, GroupEffects
from qam._terms.matrix import block_totals

Hat = Callable[[], Symmetric]  # made only if it is needed


class Sandwich(NamedTuple):
    """The blocks whose own sums of scores are compared with Γ (11.6), and its shares within them."""

    way: "BlockStrata"
    depth: int
    shares: np.ndarray
    weight: float = 1.0

    @property
    def blocks(self) -> float:
        return self.way.blocks[self.depth]


class Analysis(NamedTuple):
    """Each stratum's sum of squares, and the degrees of freedom that a fit has left it.

    Sampling weights may be large just where ψ is: `inflation` is Σw²ψ² / Σw², over Σwψ² / Σw.
    """

    squares: np.ndarray
    free: np.ndarray
    inflation: float

    def informative(self, variances: np.ndarray) -> np.ndarray:
        """As shares, of which a₀ takes the inflation."""
        return np.r_[variances[0] * self.inflation, variances[1:]] / variances.sum()


@dataclass(frozen=True)
class Strata:
    """Those of independent rows, on which nothing need be measured."""

    problem: RowsInCoordinates
    grouping: Grouping
    # Per column, by which its variance exceeds that under Γ.
    surplus: np.ndarray | float = field(default=1.0, kw_only=True)

    @property
    def ways(self) -> tuple["BlockStrata", ...]:
        """The nested blocks of each grouping."""
        return ()

    def on(self, problem: RowsInCoordinates) -> "Strata":
        """For the same rows with other scales."""
        return replace(self, problem=problem)

    def with_shares(self, shares: np.ndarray) -> Correlation:
        return UNCORRELATED

    def joined(self, shares: Sequence[np.ndarray]) -> np.ndarray:
        """From those that each of the `ways` shows by itself."""
        return shares[0]

    def correlation(self, rows: Rows, psi: RowValues, hat: Hat, is_own: bool = True) -> Correlation:
        """Of ψ, at the residuals of a fit whose hat matrix is X `hat` X'.

        Unless ψ `is_own`, that fit has not made it small, and cannot have used up a stratum.
        """
        return UNCORRELATED

    def sandwiches(self, correlation: Correlation) -> Iterator[Sandwich]:
        return iter(())

    def _raised(self, correlated: Symmetric, shares: np.ndarray) -> Correlated:
        if np.ndim(self.surplus):
            roots = np.sqrt(np.asarray(self.surplus))
            correlated = correlated * outer(roots, roots, correlated)
        return Correlated(self.problem.gram, correlated, shares)


@dataclass(frozen=True)
class BlockStrata(Strata):
    """Arrays run over the depths. With s a block's sum of w x / σ, and m its sum of w:

    `of_sums` is Mₖ = Σ ss', and `pairs` is Σ m². Stratum k holds what varies between the blocks of
    depth k, within those of the next; its Gram matrix in `grams` is Gₖ - Gₖ₊₁, with Gₖ = Σ ss' / m.
    `expected[k, j]` is the mean of Σ (a block's sum of wψ)² / m, if Γ is Bⱼ.

    Where eliminated levels vary within clusters, Mₖ would be dense. The model must then have absorbed
    the clusters, with a constant for each, so that Γ needs no Mₖ.
    """

    of_sums: list[Symmetric]
    grams: list[Symmetric]
    pairs: np.ndarray
    expected: np.ndarray
    depths: int  # the others are fitted by the model itself
    columns: AllColumns
    effects: GroupEffects = NO_EFFECTS

    @classmethod
    def of(
        cls,
        problem: RowsInCoordinates,
        grouping: Grouping,
        free: np.ndarray | None = None,
        effects: GroupEffects = NO_EFFECTS,
    ) -> "BlockStrata":
        rows, count, depths = problem.rows, problem.count, len(grouping.shifts) + 1
        sums, means, pairs = [problem.gram], [problem.gram], [count]
        is_absorbed, layout = effects.are_absorbed, problem.raw_layout
        summed = AllColumns(None if is_absorbed else layout)
        summed = HeadColumns.of(problem) if layout and grouping.role == "time" else summed
        if grouping.is_uneven:
            raw, squares = rows.sum(_with_squared_weights, grouping)
            sums, pairs = [problem.reduce(raw)], [squares]
        expected = np.full((depths, depths), count)
        if grouping.shifts:
            columns = (
                partial(_sizes, grouping)
                if is_absorbed
                else partial(_design_sums, grouping, summed)
            )
            tally = partial(_tally_grams, summed, depths)
            totals = over_blocks(rows, grouping, grouping.shifts, columns, tally)
            for k, (of_sums, of_means, squares, finer) in enumerate(totals, 1):
                sums.append(0 * problem.gram if is_absorbed else summed.matrix_in(problem, of_sums))
                means.append(sums[-1] if is_absorbed else summed.matrix_in(problem, of_means))
                pairs.append(squares)
                expected[k, :k] = finer[:k]
            counts = [total[3][-1] for total in totals]
            depths = 1 if is_absorbed else _unfitted_depths(means, counts, free)
        within = [*(finer - coarser for finer, coarser in pairwise(means)), means[-1]]
        return cls(
            problem, grouping, sums, within, np.array(pairs), expected, depths, summed, effects
        )

    @property
    def ways(self) -> tuple["BlockStrata", ...]:
        return (self,)

    def on(self, problem: RowsInCoordinates) -> "BlockStrata":
        scaled = self.of(problem, self.grouping, None, self.effects)
        return replace(scaled, depths=self.depths, surplus=self.surplus)

    @cached_property
    def blocks(self) -> np.ndarray:
        """How many there are at each depth, as if all had the size of the typical row's."""
        return self.problem.count**2 / self.pairs

    @cached_property
    def kinds(self) -> np.ndarray:
        return components(self.grouping, self.blocks, self.depths)

    @property
    def independent(self) -> np.ndarray:
        """The shares of no correlation."""
        return self.kinds[:, 0]

    @property
    def slowest(self) -> np.ndarray:
        """The shares of the noise that costs the most information."""
        return self.kinds[:, (self.pairs @ self.kinds).argmax()]

    @cached_property
    def sizes(self) -> np.ndarray:
        """d: each stratum's degrees of freedom."""
        sizes = _within_next(self.expected[:, 0])
        return sizes * (sizes > 1e-9 * self.problem.count)

    @cached_property
    def spectra(self) -> np.ndarray:
        """Each stratum's mean square, if Γ is Bⱼ: a column for each j."""
        return self.spectra_of(self.expected)

    def spectra_of(self, expected: np.ndarray) -> np.ndarray:
        """An empty stratum's is arbitrary."""
        within, sizes = _within_next(expected).T, self.sizes
        return np.divide(within, sizes, out=np.ones(within.shape), where=sizes > 0).T

    def mean_squares(self, variances: np.ndarray) -> np.ndarray:
        """f (11.2)."""
        return np.maximum(self.spectra @ variances, constants.LEAST_STRATUM * variances.sum())

    def seen(self, free: np.ndarray) -> np.ndarray:
        """The degrees of freedom of the strata that show the noise, and zero for the others."""
        seen = (self.sizes > 0) & (free > constants.LEAST_FREE)
        seen[self.depths :] = False
        seen[-1] &= self.blocks[-1] > 1 + 1e-9
        return free * seen

    def fitted(self, squares: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The variance at each depth, from each stratum's sum of squares on `free` df."""
        return fitted_variances(squares.clip(0), self.seen(free), self.spectra, self.kinds)

    def with_shares(self, shares: np.ndarray) -> Correlated:
        return self._raised(weighted_sum(shares, self.of_sums), shares)

    def correlation(self, rows: Rows, psi: RowValues, hat: Hat, is_own: bool = True) -> Correlated:
        if not self.grouping.shifts:
            columns = partial(_score_sums, psi, self.grouping)
            return self.with_shares(np.full(1, self._inflation(rows.sum(_in_one_block, columns))))
        analysis = self.analysis(rows, psi, inverse := hat(), is_own)
        found = self.with_shares(analysis.informative(self.fitted(analysis.squares, analysis.free)))
        df = self.df(found, analysis.free[-1], inverse)
        return replace(found, df=df, doubts=self.doubts(analysis.free))

    def doubts(self, free: np.ndarray) -> np.ndarray:
        """A factor on each share along time, for bands (11.15). A curve takes some slow noise for a
        trend, and the few long stretches that it leaves free then understate that noise."""
        coarser = np.cumsum(free.clip(0)[::-1])[::-1]
        is_of_time = [
            False,
            *(shift != WHOLE or self.grouping.cluster is None for shift in self.grouping.shifts),
        ]
        return 1 + np.array(is_of_time) * constants.DOUBTFUL_STRETCHES / coarser.clip(
            constants.FEWEST_FREE
        )

    def analysis(self, rows: Rows, psi: RowValues, hat: Symmetric, is_own: bool) -> Analysis:
        grouping, columns = self.grouping, partial(_score_sums, psi, self.grouping)
        totals = over_blocks(rows, grouping, grouping.shifts, columns, _squared_means)
        _, total, squares, _ = of_all = totals[-1][1]
        free = self.sizes - self.taken(hat)
        free = free if is_own else np.maximum(free, (1 - constants.MOST_USED) * self.sizes)
        between = np.array([squares, *(part for part, _ in totals)]) - total**2 / self.problem.count
        return Analysis(_within_next(between).clip(0), free, self._inflation(of_all))

    def taken(self, hat: Symmetric) -> np.ndarray:
        """e (11.2): the degrees of freedom that a fit takes from each stratum."""
        return np.array([trace_of_product(gram, hat) for gram in self.grams])

    def _inflation(self, sums: Sums) -> float:
        _, _, squares, weighted = sums
        return (weighted / self.pairs[0]) / (squares / self.problem.count) if squares > 0 else 1.0

    def sandwiches(self, correlation: Correlation) -> Iterator[Sandwich]:
        """Whole clusters if there are enough; else stretches that are both many and long."""
        blocks, fewest, depth = self.blocks, constants.FEWEST_SANDWICH_BLOCKS, len(self.blocks) - 1
        if self.grouping.shifts and blocks[-1] < fewest / 2:
            wanted = max(np.sqrt(blocks[0] / correlation.design_effect()), fewest)
            depth = max(int(np.sum(blocks >= wanted)) - 1, 1)
        yield Sandwich(self, depth, self.pooled_up_to(depth, correlation.shares))

    def pooled_up_to(self, depth: int, shares: np.ndarray) -> np.ndarray:
        """The shares of Γ without the pairs of rows that lie in different blocks of this depth."""
        return np.r_[shares[:depth], shares[depth:].sum(), np.zeros(len(self.blocks) - depth - 1)]

    @property
    def compares_clusters(self) -> bool:
        """Series that each have a constant in the model are measured along time alone."""
        is_fitted = self.depths < len(self.blocks)
        return self.grouping.clusters > 1 and not (is_fitted and self.grouping.time is not None)

    def df(self, found: Correlated, between: float, hat: Symmetric) -> float:
        """ν (11.10). `between` is what the fit leaves of the last stratum's degrees of freedom."""
        df = np.inf
        if self.compares_clusters:
            left = between if self.depths == len(self.blocks) else self.sizes[-1] - 1
            df = left * self.blocks[-1] / self.sizes[-1]
        if self.grouping.time is not None:
            rows = self.problem.count - trace_of_product(hat, found.correlated)
            df = min(df, rows / (2 * found.design_effect()))
        return float(df)

    def projections(self, rows: Rows, values: RowValues) -> tuple[np.ndarray, np.ndarray]:
        """r'Πr and X'Πr for each stratum's projection Π, on rows that have no σ."""
        grouping, problem, summed = self.grouping, self.problem, self.columns
        columns, tally = partial(_with_design, summed, values), partial(_products_of_means, summed)
        squares, raws = zip(
            *over_blocks(rows, grouping, grouping.shifts, columns, tally), strict=True
        )
        own, raw = rows.sum(_row_products, values)
        products = [raw @ problem.to_raw, *(summed.vector_in(problem, one) for one in raws)]
        return _within_next(np.r_[own, squares]), _within_next(np.array(products))


def _within_next(totals: np.ndarray) -> np.ndarray:
    return -np.diff(totals, axis=0, append=0)


def _unfitted_depths(
    of_means: list[Symmetric], blocks: list[float], free: np.ndarray | None
) -> int:
    """The first depth at which the `free` columns can give each block a constant of its own."""
    if free is None or not len(free):
        return len(of_means)
    ridge = np.full(len(of_means[0]), 1e150)
    ridge[free] = 1e-10 * of_means[0].diagonal()[free]
    hat = factored(of_means[0], ridge).inverse
    for k, count in enumerate(blocks, 1):
        if count > 1 and trace_of_product(hat, of_means[k]) > count - 0.1:
            return k
    return len(of_means)


def _with_squared_weights(chunk: Chunk, grouping: Grouping) -> Sums:
    return chunk.matrix.gram((pairs := own_pairs(chunk, grouping)) / chunk.sigma**2), pairs.sum()


def own_pairs(chunk: Chunk, grouping: Grouping) -> np.ndarray:
    """Σ m² at depth 0: a sampled row is one block of size w, and a counted row is w of size 1."""
    return chunk.weight * grouping.units(chunk.weight, chunk.carried)


def _sizes(grouping: Grouping, chunk: Chunk, numbers: np.ndarray) -> np.ndarray:
    """m; then Σ m² over the blocks inside, a column for each depth."""
    sizes = np.zeros((len(numbers), len(grouping.shifts) + 2))
    sizes[:, 0], sizes[:, 1] = chunk.weight, own_pairs(chunk, grouping)
    return block_totals(sizes, numbers)


def _design_sums(
    grouping: Grouping, summed: AllColumns, chunk: Chunk, numbers: np.ndarray
) -> np.ndarray:
    """Those, and then s."""
    sums = summed.sums(chunk, chunk.weight / chunk.sigma, numbers)
    return np.hstack([_sizes(grouping, chunk, numbers), sums])


def _tally_grams(summed: AllColumns, depths: int, position: int, sums: np.ndarray) -> Sums:
    """Mₖ, Gₖ, Σ m², and row k of `expected` followed by the number of blocks."""
    sizes, pairs, design = sums[:, 0], sums[:, 1 : depths + 1], sums[:, depths + 1 :]
    pairs[:, position + 1] = sizes**2
    of_means = summed.gram(design / np.sqrt(sizes)[:, None])
    alike = isinstance(of_means, np.ndarray) and len(sizes) and sizes.min() == sizes.max()
    of_sums = of_means * sizes[0] if alike else summed.gram(design)
    return of_sums, of_means, sizes @ sizes, np.r_[(1 / sizes) @ pairs, len(sizes)]


def _score_sums(
    psi: RowValues, grouping: Grouping, chunk: Chunk, numbers: np.ndarray
) -> np.ndarray:
    values, w = psi(chunk), chunk.weight
    columns = w, w * values, w * values**2, own_pairs(chunk, grouping) * values**2
    return block_totals(np.column_stack(columns), numbers)


def _squared_means(position: int, sums: np.ndarray) -> Sums:
    return sums[:, 1] @ (sums[:, 1] / sums[:, 0]), np.ones(len(sums)) @ sums


def _in_one_block(chunk: Chunk, columns: Callable[[Chunk, np.ndarray], np.ndarray]) -> Sums:
    return tuple(columns(chunk, np.zeros(len(chunk.y), dtype=np.int64)).sum(axis=0))


def _with_design(
    summed: AllColumns, values: RowValues, chunk: Chunk, numbers: np.ndarray
) -> np.ndarray:
    """Σ wr and m, and then Σ wx."""
    totals = block_totals(np.column_stack([chunk.weight * values(chunk), chunk.weight]), numbers)
    return np.hstack([totals, summed.sums(chunk, chunk.weight, numbers)])


def _products_of_means(summed: AllColumns, position: int, sums: np.ndarray) -> Sums:
    means = sums[:, 0] / sums[:, 1]
    return means @ sums[:, 0], summed.product(means, sums[:, 2:])


def _row_products(chunk: Chunk, values: RowValues) -> Sums:
    r = values(chunk)
    return chunk.weight @ r**2, chunk.matrix.transposed_product(chunk.weight * r)
