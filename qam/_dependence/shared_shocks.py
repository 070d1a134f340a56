"""Many series that are hit by the same shocks, as sales in all cities are by a recession (11.14).

Γ gains a share for each width of time, for two rows in the same stretch of any two series.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qam import _constants as constants
from qam._dependence.correlation import Correlated, Correlation
from qam._dependence.strata import Sandwich
from qam._dependence.two_way import TwoWayStrata, without_constant
from qam._linalg.arrowhead import Symmetric, head_of, weighted_sum


@dataclass(frozen=True, kw_only=True)
class SharedShocks(TwoWayStrata):
    """`first` has the stretches of each series, and `second` the same stretches of all together."""

    @cached_property
    def _depths(self) -> np.ndarray:
        """For each depth of the second: that of the first whose stretches are as long."""
        own = self.first.grouping.shifts
        return np.array(
            [0, *(own.index(s) + 1 if s in own else 0 for s in self.second.grouping.shifts)]
        )

    def _within_a_series(self, shocks: np.ndarray) -> np.ndarray:
        """The first's shares that look the same as these of the second."""
        return np.bincount(self._depths[1:], shocks, len(self.first.blocks))

    def joined(self, shares: Sequence[np.ndarray]) -> np.ndarray:
        """The first has taken the shocks for each series' own noise."""
        own = (shares[0] - self._within_a_series(shocks := shares[1][1:])).clip(0)
        own[0] = max(own[0], constants.LEAST_STRATUM)
        return (both := np.r_[own, shocks]) / both.sum()

    @cached_property
    def _spectra(self) -> np.ndarray:
        """The pairs of rows that two stretches share are those of one series in the shorter stretch."""
        first, second, depths = self.first, self.second, self._depths
        of_shocks = first.spectra[:, depths[1:]]
        of_shocks[-1] = without_constant(of_shocks[-1], first, second.pairs[1:])
        pairs = first.pairs[np.minimum.outer(depths, np.arange(len(first.pairs)))]
        of_own = second.spectra_of(second.expected[:, :1] * pairs / first.pairs[0])
        return np.block([[first.spectra, of_shocks], [of_own[1:], second.spectra[1:, 1:]]])

    def _part_of_shocks(self, shares: np.ndarray) -> float:
        """Of the variance of the mean of all rows."""
        own, shocks = self.split(shares)
        shared = self.second.pairs[1:] @ shocks
        return float(shared / (self.first.pairs @ own + shared))

    def _df(self, found: Correlated, between: Sequence[float], hat: Symmetric) -> float:
        """Satterthwaite's, so that the few times count only as far as there are shocks."""
        (own, shocks), part = self.split(found.shares), self._part_of_shocks(found.shares)
        alone = Correlated(found.gram, weighted_sum(own, self.first.of_sums), own)
        stretches = self.problem.count**2 * shocks.sum() / (self.second.pairs[1:] @ shocks + 1e-300)
        of_each = self.first.df(alone, between[0], hat), max(stretches / 2, 1.0)
        return float(1 / ((1 - part) ** 2 / of_each[0] + part**2 / of_each[1]))

    def sandwiches(self, correlation: Correlation) -> Iterator[Sandwich]:
        (own, shocks), first, second = self.split(correlation.shares), self.first, self.second
        (series,), (times,) = (way.sandwiches(correlation) for way in self.ways)
        in_series = first.pooled_up_to(series.depth, own + self._within_a_series(shocks))
        yield series._replace(shares=np.r_[in_series, 0 * shocks])
        own = first.pooled_up_to(self._depths[times.depth], own)
        pooled = np.r_[own, second.pooled_up_to(times.depth, np.r_[0, shocks])[1:]]
        columns = len(head_of(self.problem.gram)[0])
        # So few stretches show an excess by chance in some of many columns.
        weight = self._part_of_shocks(correlation.shares) * min(times.blocks / columns, 1)
        yield times._replace(shares=pooled, weight=weight)
