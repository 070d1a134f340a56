"""The remainder's kernel (10.2): a Matérn correlation between rows, in coordinates that the data scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qam._bases.empirical import EmpiricalDistribution
from qam._bases.registry import BASES, BasisKind

BASES["remainder"] = BasisKind(is_remainder=True)

_SHARES = np.array(
    [0, 0.01, 0.04, *np.arange(1, 8) / 8, 0.96, 0.99, 1]
)  # of the rows, below a knot
_CYCLE_KNOTS = 48


class Axis(NamedTuple):
    """A covariate's coordinates: a row for each knot, straight between them, and flat beyond.

    With a `period`, the knots span one cycle.
    """

    knots: np.ndarray
    coordinates: np.ndarray
    period: float = 0.0

    @classmethod
    def of_ranks(cls, x: np.ndarray, weights: np.ndarray) -> "Axis":
        """Nearly the rank, with a variance of 1. No unit, skewness or outlier matters."""
        values = EmpiricalDistribution.of(x, weights)
        at = np.unique(np.searchsorted(values.points, [values.quantile(s) for s in _SHARES[:-1]]))
        at = np.union1d(at, len(values) - 1)
        ranks = np.cumsum(values.mass) - values.mass / 2
        return cls(values.points[at], np.sqrt(12) * (ranks[at, None] - 0.5))

    @classmethod
    def of_levels(cls, count: int) -> "Axis":
        """Every two levels are as far apart as two halves of a number."""
        return cls(np.arange(count, dtype=float), np.sqrt(2) * np.eye(count))

    @classmethod
    def of_cycle(cls, start: float, period: float) -> "Axis":
        turns = np.arange(_CYCLE_KNOTS + 1) / _CYCLE_KNOTS
        circle = np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
        return cls(start + period * turns, circle, period)

    @property
    def middle(self) -> float:
        """The median of a number; the start of a cycle; a factor's first level."""
        if self.coordinates.shape[1] > 1:
            return float(self.knots[0])
        return float(np.interp(0, self.coordinates[:, 0], self.knots))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.period:
            x = self.knots[0] + (x - self.knots[0]) % self.period
        return np.column_stack([np.interp(x, self.knots, own) for own in self.coordinates.T])


def points_on(axes: Sequence[Axis], columns: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([axis(x) for axis, x in zip(axes, columns, strict=True)])


def distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(points, centres)


def matern(r: np.ndarray, roughness: float) -> np.ndarray:
    """The correlation at these distances: Matérn's of smoothness ½ and of 2½, mixed in that share."""
    correlation = r * ((1 - roughness) / 3)
    correlation += 1 - roughness
    correlation *= r
    correlation += 1
    correlation *= np.exp(-r)
    return correlation
