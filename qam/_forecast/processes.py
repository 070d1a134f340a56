"""Draws of normal processes in time, for many series at once."""

import numpy as np

from qam._forecast.smoothers import Pooling
from qam._jit import OUT_MATRIX, VECTOR, kernel


class Processes:
    """Each draw has a row for each of these rows, and `size` columns."""

    def __init__(
        self, series: np.ndarray, times: np.ndarray, size: int, rng: np.random.Generator
    ) -> None:
        self._cells = Pooling.of(series, times, np.ones(len(times)))
        self._size = size
        self._rng = rng
        self._is_first = np.diff(self._cells.series, prepend=-1) != 0
        self._lags = np.where(self._is_first, np.inf, np.diff(self._cells.ticks, prepend=0))

    def stationary(self, memory: float) -> np.ndarray:
        """With a variance of 1, and the correlation exp(-lag / memory)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            decays = np.where(self._is_first, 0, np.exp(-self._lags / memory))
        return self._drawn(decays, 1 - decays**2)

    def from_zero(self, memory: float) -> np.ndarray:
        """The same, but zero at time 0. With an infinite memory it is a random walk."""
        lags = np.where(self._is_first, self._cells.ticks, self._lags)
        variances = -np.expm1(-2 * lags / memory) if memory < np.inf else lags
        return self._drawn(np.exp(-lags / memory) * ~self._is_first, variances)

    def _drawn(self, decays: np.ndarray, variances: np.ndarray) -> np.ndarray:
        steps = np.sqrt(variances)[:, None] * self._rng.standard_normal((len(decays), self._size))
        _autoregress(decays, steps)
        return steps[self._cells.places]


@kernel(VECTOR, OUT_MATRIX)
def _autoregress(decays: np.ndarray, steps: np.ndarray) -> None:
    for i in range(1, len(decays)):
        for j in range(steps.shape[1]):
            steps[i, j] += decays[i] * steps[i - 1, j]
