"""A mergeable summary of residuals: a histogram that keeps each bin's mean and spread."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from qam import _constants as constants
from qam._response.kaplan_meier import product_limit
from qam._terms.chunks import Chunk, Sums

_BINS_PER_E_FOLD = 24
_HALF = 64 * _BINS_PER_E_FOLD
_FINEST = 1e-2  # bins are even below this many units, and logarithmic above


def histogram(values: np.ndarray, weights: np.ndarray, unit: float) -> Sums:
    position = np.arcsinh(values * (1 / (_FINEST * unit)))
    position *= _BINS_PER_E_FOLD
    position += _HALF + 0.5
    bins = np.clip(position, 0, 2 * _HALF, out=position).astype(np.intp)
    moment = weights * values
    return tuple(np.bincount(bins, w, 2 * _HALF + 1) for w in (weights, moment, moment * values))


def residual_histogram(residuals: np.ndarray, chunk: Chunk, unit: float) -> Sums:
    """With censoring, each sum has a row for those that lie below, at and above their values."""
    if (sides := chunk.carried.get("side")) is None:
        return histogram(residuals, chunk.weight, unit)
    parts = (histogram(residuals[sides == s], chunk.weight[sides == s], unit) for s in (-1, 0, 1))
    return tuple(map(np.array, zip(*parts, strict=True)))


@dataclass(frozen=True)
class BinnedDistribution:
    """Rows spread evenly over `points ± half_widths`. A lone value or a tie is kept exactly."""

    points: np.ndarray
    counts: np.ndarray
    half_widths: np.ndarray
    is_censored: bool = False

    @classmethod
    def from_histogram(cls, sums: Sums) -> "BinnedDistribution":
        if sums[0].ndim > 1:
            return cls._with_censoring(sums)
        counts, first, second = (part[sums[0] > 0] for part in sums)
        means = first / counts
        variance = second / counts - means**2
        variance[variance < 1e-12 * means**2] = 0  # only rounding
        return cls(means, counts, np.sqrt(3 * variance))

    @classmethod
    def _with_censoring(cls, sums: Sums) -> "BinnedDistribution":
        """A bin lies where its rows that were seen do, if it has any."""
        below, seen, above = sums[0][:, sums[0].any(axis=0)]
        bins = cls.from_histogram(
            tuple(np.where(sums[0][1] > 0, s[1], s.sum(axis=0)) for s in sums)
        )
        mass, tail, tail_mass = product_limit(bins.points, below, seen, above)
        points, counts = np.r_[bins.points, tail], np.r_[mass, tail_mass]
        order = np.argsort(points, kind="stable")
        order = order[counts[order] > 1e-12 * counts.sum()]
        return cls(points[order], counts[order], np.r_[bins.half_widths, 0 * tail][order], True)

    @cached_property
    def total(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        ends, half_row = np.cumsum(self.counts), np.minimum(self.counts, 1) / 2
        reach = self.half_widths * (1 - 2 * half_row / self.counts)
        ranks = np.column_stack([ends - self.counts + half_row, ends - half_row]).ravel()
        values = np.column_stack([self.points - reach, self.points + reach]).ravel()
        return ranks / self.total, values

    def quantile(self, tau: float) -> float:
        """Hazen's definition, which mirrors exactly and treats a weight as repeated rows."""
        return float(np.interp(tau, *self._steps))

    def quantiles(self, taus: np.ndarray) -> np.ndarray:
        return np.interp(taus, *self._steps)

    def levels(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `quantiles`."""
        return np.interp(values, *self._steps[::-1])

    @cached_property
    def spread(self) -> float:
        """The standard deviation, if normal (1.3); robust, and zero only if all values are equal."""
        for tail in (0.2, 0.05, 0.005, 0.0):
            width = self.quantile(1 - tail) - self.quantile(tail)
            if width > 0:
                return float(width / (-2 * ndtri(max(tail, 0.005))))
        return 0.0

    def probit_error(self, tau: float) -> float:
        """The standard error of a standard normal's sample quantile, capped where rows are few."""
        density = np.exp(-(ndtri(tau) ** 2) / 2) / np.sqrt(2 * np.pi)
        return float(
            min(np.sqrt(tau * (1 - tau) / self.total) / density, constants.WIDEST_PROBIT_ERROR)
        )

    def local_spread(self, tau: float) -> float:
        """The slope of the quantile function on the probit scale (1.3): the SD, if normal."""
        reach = constants.SPARSITY_REACH * self.probit_error(tau) * self.total**0.1
        reach = min(reach, constants.WIDEST_SPARSITY_REACH)
        low, high = self.quantiles(ndtr(ndtri(tau) + np.array([-reach, reach])))
        return float((high - low) / (2 * reach))

    def sparsity(self, tau: float, floor: float) -> float:
        """One over the density at this quantile."""
        return float(
            max(self.local_spread(tau), floor) * np.sqrt(2 * np.pi) * np.exp(ndtri(tau) ** 2 / 2)
        )

    def unit_near(self, tau: float, floor: float) -> float:
        """The spread, unless rows near this quantile are far sparser than that suggests."""
        return max(self.spread, self.local_spread(tau) / constants.SPARSE_TAIL, floor)

    def share_used(self, edf: float) -> float:
        """u = edf / n: the share of the errors' variance that a fit takes from its residuals."""
        return min(max(edf, 0) / self.total, constants.MOST_USED)

    def bandwidth(self, tau: float, edf: float, floor: float) -> float:
        """α (3.3)."""
        used = self.share_used(max(edf, 1))
        return float(constants.BANDWIDTH * self.unit_near(tau, floor) * used ** (1 / 3))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of a function given at `points`, along its last axis."""
        return values @ self.counts / self.total
