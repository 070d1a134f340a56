"""A mergeable summary of residuals: a histogram that keeps each bin's mean and spread."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from qam import _constants as constants
from qam._engine.solver.censored_rows import Censored
from qam._response.intervals import IntervalLaw
from qam._response.kaplan_meier import KaplanMeier, product_limit
from qam._terms.chunks import Chunk, Sums

_BINS_PER_E_FOLD = 24
_HALF = 64 * _BINS_PER_E_FOLD
_CELLS = 200
_FINEST = 1e-2  # bins are even below this many units, and logarithmic above


def _bins_of(values: np.ndarray, unit: float) -> np.ndarray:
    position = np.arcsinh(values * (1 / (_FINEST * unit)))
    position *= _BINS_PER_E_FOLD
    position += _HALF + 0.5
    return np.clip(position, 0, 2 * _HALF, out=position).astype(np.intp)


def histogram(values: np.ndarray, weights: np.ndarray, unit: float) -> Sums:
    bins, moment = _bins_of(values, unit), weights * values
    return tuple(np.bincount(bins, w, 2 * _HALF + 1) for w in (weights, moment, moment * values))


def residual_histogram(residuals: np.ndarray, chunk: Chunk, unit: float) -> Sums:
    """The residuals are in units of the chunk's σ.

    With censoring, each sum has a row for those that lie below, at and above their values, and one for
    any late entries. With intervals, the sums are of all ends, and a table counts each pair of bins.
    """
    if (censored := Censored.in_chunk(chunk)) is None:
        return histogram(residuals, chunk.weight, unit)
    if censored.widths is not None:
        ends, twice = np.hstack(censored.ends(residuals)), np.tile(chunk.weight, 2)
        lower, upper = _bins_of(ends, unit).reshape(2, -1)
        pairs = sparse.csr_array((chunk.weight, (lower, upper)), shape=(2 * _HALF + 1,) * 2)
        return *histogram(ends[known := np.isfinite(ends)], twice[known], unit), pairs
    kinds = [(residuals, censored.sides == side) for side in (-1, 0, 1)]
    if censored.leads is not None:
        kinds.append((residuals - censored.leads, np.isfinite(censored.leads)))
    parts = (histogram(values[rows], chunk.weight[rows], unit) for values, rows in kinds)
    return tuple(map(np.array, zip(*parts, strict=True)))


@dataclass(frozen=True)
class BinnedDistribution:
    """Rows spread evenly over `points ± half_widths`. A lone value or a tie is kept exactly."""

    points: np.ndarray
    counts: np.ndarray
    half_widths: np.ndarray
    is_censored: bool = False
    enters_late: bool = False
    # At some levels: the variance of the estimate of each, over that from a whole sample.
    inflations: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def from_histogram(cls, sums: Sums) -> "BinnedDistribution":
        if len(sums) > 3:
            return cls._within_intervals(sums)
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
        is_used = sums[0].any(axis=0)
        below, seen, above, *entries = sums[0][:, is_used]
        bins = cls.from_histogram(
            tuple(np.where(sums[0][1] > 0, s[1], s.sum(axis=0)) for s in sums)
        )
        entered, inflations = None, None
        if entries:  # within a bin, rows that enter before the ends are at risk for them
            margin = 1e-9 * np.abs(bins.points)
            early = entries[0] * (sums[1][3, is_used] < entries[0] * (bins.points - margin))
            entered = entries[0] - early + np.append(early[1:], 0)
            found = KaplanMeier.of(below + seen, above, entered=entered)
            inflations = _by_greenwood(found, sums[0][:3].sum())
        mass, tail, tail_mass = product_limit(bins.points, below, seen, above, entered)
        points, counts = np.r_[bins.points, tail], np.r_[mass, tail_mass]
        order = np.argsort(points, kind="stable")
        order = order[counts[order] > 1e-12 * counts.sum()]
        widths = np.r_[bins.half_widths, 0 * tail]
        return cls(points[order], counts[order], widths[order], True, bool(entries), inflations)

    @classmethod
    def _within_intervals(cls, sums: Sums) -> "BinnedDistribution":
        """Cells of the smooth law (12.7), out to about the last row."""
        ends, pairs = sums[1] / np.maximum(sums[0], 1e-300), sums[3].tocoo()
        ends[[0, -1]] = -np.inf, np.inf
        law, total = IntervalLaw.of(ends[pairs.row], ends[pairs.col], pairs.data), pairs.sum()
        probits = np.linspace(-1, 1, _CELLS + 1) * -ndtri(0.5 / max(total, 10))
        edges, levels = law.quantiles(ndtr(probits)), ndtr(probits)
        counts = total * np.diff(np.r_[0, levels[1:-1], 1])
        inflations = levels, law.inflations(levels, total)
        half_widths = np.diff(edges) / 2
        return cls(edges[:-1] + half_widths, counts, half_widths, True, False, inflations)

    def inflation(self, tau: float) -> float:
        """How many rows tell as much of this quantile as one that is seen. 1 if that is not measured."""
        return 1.0 if self.inflations is None else float(np.interp(tau, *self.inflations))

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


def _by_greenwood(found: KaplanMeier, rows: float) -> tuple[np.ndarray, np.ndarray]:
    survival = found.survival()
    inner = (survival > 1e-6) & (survival < 1 - 1e-6)
    inflations = rows * np.cumsum(found.greenwood()) * survival / (1 - survival + 1e-300)
    return np.r_[0, 1 - survival[inner]], np.r_[1, inflations[inner]]
