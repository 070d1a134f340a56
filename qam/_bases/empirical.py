"""Where a covariate's values lie, in a form that ignores row order and how rows are repeated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qam import _constants as constants

_FEWEST_POINTS = 256
_CELLS = 4096


@dataclass(frozen=True)
class EmpiricalDistribution:
    """The distinct values in order, and the share of the rows at each."""

    points: np.ndarray
    mass: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray) -> "EmpiricalDistribution":
        if weights.min() == weights.max():
            points, mass = np.sort(x), np.ones(len(x))
            if not (is_new := points[1:] != points[:-1]).all():
                starts = np.append(0, 1 + np.flatnonzero(is_new))
                points, mass = points[starts], np.diff(starts, append=len(x)) * 1.0
        else:
            points, position = np.unique(x, return_inverse=True)
            mass = np.bincount(position, weights).astype(float, copy=False)
        return cls(points.astype(float, copy=False), mass / mass.sum())

    def is_heavily_tied(self, rows: float) -> bool:
        """Whether one value holds a large share of so many rows, and at least three."""
        return bool(self.mass.max() >= max(constants.HEAVY_TIES, 3 / rows))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def centre(self) -> float:
        """A middle value. Measuring from it keeps the bulk precise beside an outlier."""
        return float(self.points[len(self) // 2])

    @property
    def width(self) -> float:
        return float(self.points[-1] - self.points[0]) or 1.0

    def quantile(self, share: float) -> float:
        """The smallest value with that share of the rows at or below it."""
        return float(self.points[np.searchsorted(np.cumsum(self.mass), share - 1e-12)])

    def of_rows(self, shares: np.ndarray, rows: float) -> np.ndarray:
        """R's default quantiles (type 7 of Hyndman and Fan 1996), if there are so many rows."""
        rank, ends = shares * (rows - 1), np.cumsum(self.mass) * rows
        below, above = (
            self.points.take(np.searchsorted(ends, np.floor(rank) + step), mode="clip")
            for step in (0.5, 1.5)
        )
        return below + rank % 1 * (above - below)

    def quantiles(self, count: int) -> np.ndarray:
        """Evenly spaced in rank, ends included, so that ties cannot make two coincide."""
        return self.at(np.linspace(0, 1, count))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values that lie these shares of the way through the distinct ones."""
        rank = shares * (len(self) - 1)
        below = np.minimum(rank.astype(int), max(len(self) - 2, 0))
        above = np.minimum(below + 1, len(self) - 1)
        share = rank - below
        return self.points[below] * (1 - share) + self.points[above] * share

    def thinned(self, count: int) -> "EmpiricalDistribution":
        """At most `count` of the points, ends included, each with its neighbours' mass."""
        if len(self) <= count:
            return self
        chosen = np.linspace(0, len(self) - 1, count).round().astype(int)
        starts = np.r_[0, (chosen[:-1] + chosen[1:]) // 2 + 1]
        return EmpiricalDistribution(self.points[chosen], np.add.reduceat(self.mass, starts))

    def reference(self, k: int) -> "EmpiricalDistribution":
        """Enough points to tell k basis functions apart."""
        return self.thinned(max(_FEWEST_POINTS, 4 * k))


def occupied_cells(columns: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The centroids of the rows in each cell of a grid that is even in rank."""
    per_side = max(2, int(_CELLS ** (1 / len(columns)) + 1e-9))
    cell = np.zeros(len(weights), dtype=np.int64)
    for column in columns:
        edges = EmpiricalDistribution.of(column, weights).thinned(per_side).points
        cell = cell * len(edges) + np.searchsorted(edges, column)
    mass = np.bincount(cell, weights)
    sums = np.column_stack([np.bincount(cell, weights * column) for column in columns])
    return sums[mass > 0] / mass[mass > 0, None]


def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Positions of `count` points, each the farthest from those before it."""
    if len(points) <= count:
        return np.arange(len(points))
    coordinates = np.ascontiguousarray(points.T)
    distance = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    chosen = np.empty(count, dtype=int)
    for j in range(count):
        # On a regular grid distances tie, and rounding must not break the tie.
        chosen[j] = (distance >= distance.max() * (1 - 1e-7)).argmax()
        to_new = ((coordinates - coordinates[:, chosen[j], None]) ** 2).sum(axis=0)
        distance = to_new if j == 0 else np.minimum(distance, to_new)
    return np.sort(chosen)


def rank_bins(x: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Bins with equal shares of the rows, but that ties stay together."""
    _, position = np.unique(x, return_inverse=True)
    mass = np.bincount(position, weights)
    middles = (np.cumsum(mass) - mass / 2) / mass.sum()
    return (middles * count * (1 - 1e-9)).astype(int)[position]
