"""Rows that are clustered in two ways, as by subject and by item (11.13).

Γ gains one last share, for two rows in the same cluster of the second grouping.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from qam import _constants as constants
from qam._data.grouping import Grouping
from qam._data.rows import SECOND
from qam._dependence.blocks import RowValues
from qam._dependence.correlation import Correlated, Correlation, fitted_variances
from qam._dependence.strata import BlockStrata, Hat, Sandwich, Strata, own_pairs
from qam._linalg.arrowhead import Symmetric, weighted_sum
from qam._terms.chunks import Chunk, Rows, RowsInCoordinates, Sums


@dataclass(frozen=True, kw_only=True)
class TwoWayStrata(Strata):
    """The shares of Γ are the first's, and then the second's beyond its depth 0."""

    first: BlockStrata
    second: BlockStrata

    @property
    def ways(self) -> tuple[BlockStrata, ...]:
        return self.first, self.second

    def on(self, problem: RowsInCoordinates) -> "TwoWayStrata":
        first, second = (way.on(problem) for way in self.ways)
        return replace(self, problem=problem, first=first, second=second)

    def with_shares(self, shares: np.ndarray) -> Correlated:
        of_sums = [*self.first.of_sums, *self.second.of_sums[1:]]
        return self._raised(weighted_sum(shares, of_sums), shares)

    def split(self, shares: np.ndarray) -> list[np.ndarray]:
        return np.split(shares, [len(self.first.blocks)])

    @cached_property
    def _spectra(self) -> np.ndarray:
        """Each stratum's mean square under each share of Γ."""
        raise NotImplementedError

    def _df(self, found: Correlated, between: Sequence[float], hat: Symmetric) -> float:
        return min(way.df(found, left, hat) for way, left in zip(self.ways, between, strict=True))

    def correlation(self, rows: Rows, psi: RowValues, hat: Hat, is_own: bool = True) -> Correlated:
        """One analysis of variance for both groupings (after Henderson 1953)."""
        first, second, inverse = self.first, self.second, hat()
        a, b = (way.analysis(rows, psi, inverse, is_own) for way in self.ways)
        kinds = block_diag(first.kinds, second.kinds[1:, 1:])
        free = np.r_[first.seen(a.free), second.seen(b.free)[1:]]
        variances = fitted_variances(np.r_[a.squares, b.squares[1:]], free, self._spectra, kinds)
        found = self.with_shares(a.informative(variances))
        doubts = np.r_[first.doubts(a.free), second.doubts(b.free)[1:]]
        return replace(found, doubts=doubts, df=self._df(found, [a.free[-1], b.free[-1]], inverse))


@dataclass(frozen=True, kw_only=True)
class CrossedClusters(TwoWayStrata):
    """`overlap` is the number of ordered pairs of rows that share both their clusters."""

    overlap: float

    def joined(self, shares: Sequence[np.ndarray]) -> np.ndarray:
        """Each has taken the other's correlation for independent noise."""
        both = np.r_[shares[0], shares[1][-1]]
        both[0] = max(both[0] - both[-1], constants.LEAST_STRATUM)
        return both / both.sum()

    @cached_property
    def _also(self) -> tuple[np.ndarray, np.ndarray]:
        """θ. Of the pairs in one of the first's blocks, the share that is in one of the second's
        clusters too; and for each depth, the other way round."""
        first, second = (way.pairs - way.pairs[0] for way in self.ways)
        share = np.clip(self.overlap / (first[-1] + 1e-300), 0, 1)
        return share, np.clip(share * first / (second[-1] + 1e-300), 0, 1)

    @cached_property
    def _spectra(self) -> np.ndarray:
        """The first's, with a row for the variation between the second's clusters and a column for its
        share. A cluster's mean holds a little of the other grouping's effects, and the constant
        takes what all of them hold."""
        first, second, (forth, back) = self.first, self.second, self._also
        own, between = first.expected, second.expected[-1]
        column = first.spectra_of(own[:, 0] + forth * (own.diagonal() - own[:, 0]))
        row = second.spectra_of(np.outer([0, 1], between[0] + back * (between[1] - between[0])))[-1]
        column[-1:] = without_constant(column[-1:], first, second.pairs[-1])
        row[1:] = without_constant(row[1:], second, first.pairs[1:])
        return np.block([[first.spectra, column[:, None]], [row, second.spectra[-1, -1:]]])

    def sandwiches(self, correlation: Correlation) -> Iterator[Sandwich]:
        """A grouping's blocks hold some of the other's pairs. What the finer one's sums show counts
        only as far as the coarser one's have not shown it."""
        shares, (forth, back) = correlation.shares, self._also
        (first,), (second,) = (way.sandwiches(correlation) for way in self.ways)
        in_first = np.r_[self.first.pooled_up_to(first.depth, shares[:-1]), shares[-1]]
        in_first[-1] *= back[first.depth]
        in_second = np.r_[0.0, forth * shares[1:-1], shares[-1]]
        for pooled in (in_first, in_second):
            pooled[0] += shares.sum() - pooled.sum()
        first_is_finer = self.first.pairs[first.depth] < self.second.pairs[-1]
        weights = (1 - forth, 1.0) if first_is_finer else (1.0, 1 - back[first.depth])
        yield first._replace(shares=in_first, weight=float(weights[0]))
        yield second._replace(shares=in_second, weight=float(weights[1]))


def without_constant(
    mean_squares: np.ndarray, way: BlockStrata, pairs: np.ndarray | float
) -> np.ndarray:
    """Between a grouping's clusters, under a Γ that joins so many pairs."""
    size = way.sizes[-1]
    return ((mean_squares * size - pairs / way.problem.count) / max(size - 1, 1e-9)).clip(0)


def pairs_in_both(chunk: Chunk, grouping: Grouping) -> Sums:
    first, second = (pd.factorize(chunk.carried[role])[0] for role in ("cluster", SECOND))
    sizes = np.bincount(pd.factorize(first * len(second) + second)[0], chunk.weight)
    return (sizes @ sizes - own_pairs(chunk, grouping).sum(),)
