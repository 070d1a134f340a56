"""Exponentially weighted lines through the recent past of each series, at many memories (17.2)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._jit import MATRIX, NUMBERS, OUT_CUBE, OUT_MATRIX, OUT_VECTOR, VECTOR, kernel

_SUMS = 5  # of w, wt, wz, wt² and wtz, where t counts back from a series' last time
_NO_MARKS = np.zeros(0, np.int64)


class Cells(NamedTuple):
    """One value for each series and tick, in that order. `sigma` is the spread of its noise."""

    series: np.ndarray
    ticks: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    sigma: np.ndarray


class Pooling(NamedTuple):
    """Which cell each row falls in, and each cell's series and tick."""

    places: np.ndarray
    series: np.ndarray
    ticks: np.ndarray
    row_weights: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, ticks: np.ndarray, weights: np.ndarray) -> "Pooling":
        places, keys = pd.MultiIndex.from_arrays([series, ticks]).factorize(sort=True)
        series, ticks = (keys.get_level_values(j).to_numpy() for j in (0, 1))
        return cls(places, series.astype(np.int64), ticks.astype(float), weights)

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.places, self.row_weights * values) / self.weights()

    def weights(self) -> np.ndarray:
        return np.bincount(self.places, self.row_weights)

    def cells(self, values: np.ndarray, sigma: np.ndarray) -> Cells:
        return Cells(self.series, self.ticks, self.means(values), self.weights(), self.means(sigma))


@dataclass(frozen=True)
class Smoothers:
    """All that a forecast needs of the past. It is brought up to date without the old rows."""

    memories: np.ndarray  # in ticks
    sums: np.ndarray  # by series, memory and sum
    ends: np.ndarray  # each series' last tick
    latest: np.ndarray  # its last two values

    @classmethod
    def empty(cls, series: int, span: float) -> "Smoothers":
        memories = 2.0 ** np.arange(-1, np.log2(max(span, 1)) + 1.5)
        memories[0] = constants.SHORTEST_MEMORY
        unknown = np.full(series, -np.inf), np.full((series, 2), np.nan)
        return cls(memories, np.zeros((series, len(memories), _SUMS)), *unknown)

    def after(self, cells: Cells, marks: np.ndarray = _NO_MARKS) -> tuple["Smoothers", np.ndarray]:
        """With these cells seen; and the sums just after each of the cells at `marks`, which rise."""
        state = self.sums.copy(), self.ends.copy(), self.latest.copy()
        marked = np.empty((len(marks), *self.sums.shape[1:]))
        reach = constants.OUTLYING_STEP * cells.sigma
        columns = np.column_stack([cells.ticks, cells.values, cells.weights, reach])
        _accumulate(cells.series, columns, marks, 1 / self.memories, *state, marked)
        return replace(self, sums=state[0], ends=state[1], latest=state[2]), marked

    def is_sound(self, series: int) -> bool:
        """Whether the kernel, which checks no index, can use these fields from a file."""
        shapes = self.sums.shape, self.ends.shape, self.latest.shape
        return shapes == ((series, len(self.memories), _SUMS), (series,), (series, 2))

    @property
    def rules(self) -> tuple[np.ndarray, np.ndarray]:
        """For each way to forecast: the memory of its level, and that of its slope or -1 for none."""
        places = range(len(self.memories))
        sloping = [j for j in places[::-2] if self.memories[j] >= constants.SHORTEST_SLOPE]
        pairs = [(level, slope) for level in places for slope in (-1, *sloping)]
        levels, slopes = np.array([(m, s) for m, s in pairs if s < 0 or s >= m]).T
        return levels, slopes

    def forecasts(self, sums: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """(17.2), by row of `sums`, column of `horizons` and rule."""
        t, z, tt, tz = np.moveaxis(sums[..., 1:] / (sums[..., :1] + 1e-300), -1, 0)
        variance = (tt - t**2).clip(0) + 1  # the 1 keeps a lone time from giving a slope
        slope, reach = (tz - t * z) / variance, constants.SLOPE_REACH * np.sqrt(variance)
        levels, slopes = self.rules
        slope, reach = (slope[:, slopes] * (slopes >= 0))[:, None], reach[:, None, slopes]
        ahead = -reach * np.expm1(-horizons[..., None] / reach)
        return z[:, None, levels] + slope * (ahead - t[:, None, levels])


@kernel(NUMBERS, MATRIX, NUMBERS, VECTOR, OUT_CUBE, OUT_VECTOR, OUT_MATRIX, OUT_CUBE)
def _accumulate(
    series: np.ndarray,
    cells: np.ndarray,
    marks: np.ndarray,
    rates: np.ndarray,
    sums: np.ndarray,
    ends: np.ndarray,
    latest: np.ndarray,
    marked: np.ndarray,
) -> None:
    """A value far from the two before it, and from their line, is pulled in. A jump must repeat."""
    mark, usual_decays = 0, np.exp(-rates)
    for i in range(len(series)):
        own, (tick, z, w, reach) = series[i], cells[i]
        gap = tick - ends[own] if ends[own] > -np.inf else 0.0
        before, last = latest[own]
        if gap >= 0:
            latest[own, 0], latest[own, 1], ends[own] = last, z, tick
        if not np.isnan(before):
            ahead = last + (last - before) * max(gap, 0.0)
            z = min(max(z, min(before, last, ahead) - reach), max(before, last, ahead) + reach)
        for m in range(len(rates)):
            s, decay = sums[own, m], usual_decays[m] if gap == 1 else np.exp(-abs(gap) * rates[m])
            if gap >= 0:
                s[3] += gap * (gap * s[0] - 2 * s[1])
                s[4] -= gap * s[2]
                s[1] -= gap * s[0]
                for k in range(len(s)):
                    s[k] *= decay
            t, weight = min(gap, 0.0), w if gap >= 0 else w * decay  # a late cell is already old
            for k, term in enumerate((1.0, t, z, t * t, t * z)):
                s[k] += weight * term
        while mark < len(marks) and marks[mark] == i:
            for m in range(len(rates)):
                for k in range(sums.shape[2]):
                    marked[mark, m, k] = sums[own, m, k]
            mark += 1
