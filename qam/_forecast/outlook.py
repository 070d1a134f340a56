"""What `trend()` does beyond the data: where the median goes, and how the quantiles fan out (17.5)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from qam._forecast.combination import Combination
from qam._forecast.errors import ForecastErrors
from qam._forecast.smoothers import Cells, Pooling, Smoothers
from qam._forecast.volatility import Volatility

_PER_OCTAVE = 4  # horizons at which a path is tabulated,
_FURTHEST = 32  # up to so many longest memories
_SERIES_AT_ONCE = 500


@dataclass(frozen=True)
class Paths:
    """The forecasts of some series, from the end of each."""

    smoothers: Smoothers
    combination: Combination

    @cached_property
    def horizons(self) -> np.ndarray:
        octaves = np.log2(_FURTHEST * self.smoothers.memories[-1])
        return 2 ** np.arange(0, octaves, 1 / _PER_OCTAVE)

    @cached_property
    def table(self) -> np.ndarray:
        """By series and horizon."""
        sums, horizons = self.smoothers.sums, self.horizons[None]
        parts = np.array_split(sums, len(sums) // _SERIES_AT_ONCE + 1)
        by_rule = (self.smoothers.forecasts(part, horizons) for part in parts)
        return np.vstack([self.combination.forecasts(part, horizons) for part in by_rule])

    def ahead(self, series: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """The horizons."""
        return ticks - self.smoothers.ends[series.clip(0)]

    def at(self, series: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        last = len(self.horizons) - 1
        place = np.interp(self.ahead(series, ticks), self.horizons, np.arange(last + 1))
        below = place.astype(int).clip(max=last - 1)
        low, high = (self.table[series.clip(0), j] for j in (below, below + 1))
        return low + (place - below) * (high - low)

    def is_sound(self, series: int) -> bool:
        shape = len(self.combination.horizons), len(self.smoothers.rules[0])
        return self.smoothers.is_sound(series) and self.combination.shares.shape == shape

    def after(self, cells: Cells) -> "Paths":
        return replace(self, smoothers=self.smoothers.after(cells)[0])


@dataclass(frozen=True)
class Outlook:
    """Time is counted in ticks of `step` from `origin`, the last time in training."""

    time: str  # the variable
    by: str | None
    origin: float
    step: float
    last_fitted: np.ndarray  # each series' last tick in training
    common: Paths  # of the one series, or of what all share
    own: Paths | None  # of each series' difference from that
    errors: ForecastErrors
    volatility: Volatility
    noise: float  # s₀: the scale of the errors within the data, over σ
    lean: float  # their mean less their median, over σ

    def ticks(self, times: np.ndarray) -> np.ndarray:
        return (times - self.origin) / self.step

    def is_ahead(self, times: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Whether each row lies beyond its series in training. A new series has a negative code."""
        return self.ticks(times) > np.where(series < 0, 0, self.last_fitted[series.clip(0)]) + 0.5

    def horizons(self, times: np.ndarray, series: np.ndarray) -> np.ndarray:
        shared = self.common.ahead(0 * series, ticks := self.ticks(times))
        return np.where(series < 0, shared, self.own.ahead(series, ticks)) if self.own else shared

    def moves(
        self, times: np.ndarray, series: np.ndarray, common: np.ndarray, own: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """On rows that are ahead: what the forecasts add to these values of the two fitted curves."""
        ticks = self.ticks(times)
        of_common = np.where(ticks > 0.5, self.common.at(0 * series, ticks) - common, 0)
        if self.own is None:
            return of_common, own
        return of_common, np.where(series < 0, 0, self.own.at(series, ticks) - own)

    def scales(self, horizons: np.ndarray, series: np.ndarray) -> np.ndarray:
        """s(h), for each row's series."""
        steps, which = np.unique(horizons, return_inverse=True)
        return self.errors.scales(steps)[which] * self.volatility.at(series, horizons)

    def to_median(self, scales: np.ndarray) -> np.ndarray:
        """From the mean, which the rules forecast; over σ. Normal errors that are added dilute the lean."""
        return -self.lean * np.minimum(scales, scales.clip(1) ** -2.0)

    def fan(
        self,
        horizons: np.ndarray,
        series: np.ndarray,
        taus: Sequence[float],
        gaps: np.ndarray,
        sigma: np.ndarray,
    ) -> np.ndarray:
        """By row and τ: what it adds to `gaps`, the fitted quantiles' distances from the median."""
        steps, which = np.unique(horizons, return_inverse=True)
        t = stdtrit(self.errors.degrees_of_freedom(steps)[:, None], taus)[which]
        scales = self.scales(horizons, series)[:, None]
        return self.fanned(scales, ndtri(taus), t, gaps, sigma[:, None])

    def fanned(
        self, scales: np.ndarray, z: np.ndarray, t: np.ndarray, gaps: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        """The same, from the normal's quantiles z and Student's t."""
        wider = np.sign(z) * np.sqrt(z**2 + (scales**2 - 1).clip(0) * t**2) - z
        narrower = (np.minimum(scales, 1) - 1) * gaps
        return sigma * (self.noise * wider + self.to_median(scales)) + narrower

    def scores(
        self, times: np.ndarray, series: np.ndarray, size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Standard normal draws that are correlated as the errors of these forecasts are."""
        placed = [(0 * series, self.common.ahead(0 * series, self.ticks(times)))]
        placed += [(series - series.min(), self.horizons(times, series))] * bool(self.own)
        return self.errors.scores(placed, size, rng)

    def after(self, parts: Sequence[Cells]) -> "Outlook":
        """With later values seen. What was learned from past errors stays."""
        common = self.common.after(parts[0])
        return replace(self, common=common, own=self.own and self.own.after(parts[1]))


def split(
    pooling: Pooling, values: np.ndarray, sigma: np.ndarray, own: np.ndarray | None
) -> list[Cells]:
    """The cells of what the series share, and then those of their differences from it.

    What they share is the mean of their values less their `own` curves, so a series that starts or stops
    does not move it.
    """
    cells = pooling.cells(values, sigma)
    if own is None:
        return [cells]
    sizes = np.bincount(cells.series, cells.sigma) / np.bincount(cells.series).clip(1)
    shared = Pooling.of(0 * cells.series, cells.ticks, cells.weights / sizes[cells.series] ** 2)
    common = shared.cells(cells.values - pooling.means(own), cells.sigma)
    return [common, cells._replace(values=cells.values - common.values[shared.places])]
