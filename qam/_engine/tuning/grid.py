"""A search for criteria that are rough or have no gradient: grids, one λ at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

POINTS = 21
_FINE_POINTS, _MOST_SWEEPS = 3, 3
_BASINS = 4  # to refine, shared among the axes

Scorer = Callable[[np.ndarray], np.ndarray]  # a row per ρ to a value per ρ


class Axis(NamedTuple):
    position: int
    low: float
    high: float


class Minimum(NamedTuple):
    rho: np.ndarray
    value: float
    evaluations: int


def along(rho: np.ndarray, position: int, values: np.ndarray) -> np.ndarray:
    rhos = np.tile(rho, (len(values), 1))
    rhos[:, position] = values
    return rhos


def grid_search(
    score: Scorer, rho: np.ndarray, axes: Sequence[Axis], running_mean: bool
) -> Minimum:
    """Scan each whole axis, as a local search stalls on such a curve (Koenker 2020, figure 1).

    With `running_mean`, minimise the curve's running mean, which no chance dip can capture.
    """
    value, evaluations = float(score(rho[None])[0]), 1
    for _ in range(_MOST_SWEEPS if len(axes) > 1 else 1):
        before = rho
        for axis in axes:
            grid = np.linspace(axis.high, axis.low, POINTS)  # smoothest first, so that it wins ties
            values = score(along(rho, axis.position, grid))
            if running_mean:
                best = _least_running_mean(values)
            else:
                basins = max(_BASINS // len(axes), 2)
                grid, values = _refined(score, rho, axis.position, grid, values, basins)
                best = int(values.argmin())
            evaluations += len(grid)
            if running_mean or values[best] < value or not np.isfinite(value):
                rho, value = along(rho, axis.position, grid[[best]])[0], float(values[best])
        if np.allclose(rho, before, atol=0.6, rtol=0):
            break
    return Minimum(rho, value, evaluations)


def _least_running_mean(values: np.ndarray) -> int:
    from scipy.ndimage import gaussian_filter1d

    feasible = np.flatnonzero(np.isfinite(values))
    if not len(feasible):
        return 0
    return int(feasible[gaussian_filter1d(values[feasible], 1.0, mode="nearest").argmin()])


def _refined(
    score: Scorer, rho: np.ndarray, position: int, grid: np.ndarray, values: np.ndarray, basins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add finer points around the lowest few."""
    offsets = np.arange(1, _FINE_POINTS + 1) / (_FINE_POINTS + 1) * (grid[0] - grid[1])
    lowest = grid[np.argsort(values, kind="stable")[:basins], None]
    fine = np.unique(np.round(lowest + np.r_[-offsets, offsets], 10))[::-1]
    return np.r_[grid, fine], np.r_[values, score(along(rho, position, fine))]
