"""The law of values that are only known to lie within intervals (12.7).

Turnbull's estimate has no density, and bands need one. So the probit of the distribution function is a
broken line here, whose slopes change slowly. It is normal where the intervals say nothing more.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution

_KNOT_LEVELS = ndtr(np.linspace(-2.6, 2.6, 17))  # among all the ends
_MOST_STEPS, _SETTLED = 40, 1e-3
_FAR = 1e4  # probits, which stand for an open end
_VAGUE = 1e-2  # the precision with which the start is known
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class IntervalLaw:
    knots: np.ndarray
    probits: np.ndarray
    covariance: np.ndarray  # of those

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray, weights: np.ndarray) -> "IntervalLaw":
        """An open end is infinite, and a value that was seen is both ends."""
        ends, twice = np.r_[lower, upper], np.tile(weights, 2)
        is_usable = np.isfinite(ends) & (twice > 0)
        knots = _knots(ends[is_usable], twice[is_usable])
        return cls(knots, *_Likelihood(knots, lower, upper, weights).maximised())

    def levels(self, values: np.ndarray) -> np.ndarray:
        return ndtr(_broken_line(values, self.knots, self.probits))

    def quantiles(self, taus: np.ndarray) -> np.ndarray:
        return _broken_line(ndtri(taus), self.probits, self.knots)

    def inflations(self, taus: np.ndarray, rows: float) -> np.ndarray:
        """The variance of each of these levels, over that from so many values that were seen."""
        hats = _hats(z := ndtri(taus), self.probits)
        variances = np.einsum("ij,jk,ik->i", hats, self.covariance, hats)
        return rows * variances * np.exp(-(z**2)) / (2 * np.pi * taus * (1 - taus))

    def drawn(self, lower: np.ndarray, upper: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The value that lies so far through each interval's chance."""
        start, end = self.levels(lower), self.levels(upper)
        return self.quantiles((start + shares * (end - start)).clip(1e-9, 1 - 1e-9)).clip(
            lower, upper
        )


def _knots(ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if not len(ends):
        return np.array([-1.0, 1.0])
    knots = np.unique(EmpiricalDistribution.of(ends, weights).of_rows(_KNOT_LEVELS, weights.sum()))
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-3 * np.ptp(np.quantile(knots, [0.2, 0.8]))]
    return knots if len(knots) > 1 else knots + (abs(knots[0]) + 1e-9) * np.array([0, 1])


def _cells(values: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's cell, and how far through it the value lies. The outer cells go on for ever."""
    cells = (np.searchsorted(knots, values) - 1).clip(0, len(knots) - 2)
    return cells, (values - knots[cells]) / np.diff(knots)[cells]


def _broken_line(values: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    cells, along = _cells(values, knots)
    return heights[cells] + along * np.diff(heights)[cells]


def _hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix that gives a broken line at the finite values from its heights at the knots."""
    found, rows = np.zeros((len(values), len(knots))), np.flatnonzero(np.isfinite(values))
    cells, along = _cells(values[rows], knots)
    found[rows, cells], found[rows, cells + 1] = 1 - along, along
    return found


class _Likelihood:
    """Its parameters θ are the probit at the first knot, and the log of each cell's slope."""

    def __init__(
        self, knots: np.ndarray, lower: np.ndarray, upper: np.ndarray, weights: np.ndarray
    ) -> None:
        self.gaps, size = np.diff(knots), len(knots)
        cells = _cells(upper, knots)[0]
        is_seen = upper - lower < 1e-3 * self.gaps[cells]
        self.seen, self.of_seen = _hats(upper[is_seen], knots), weights[is_seen]
        self.by_cell = np.bincount(cells[is_seen], self.of_seen, size - 1)
        lower, upper, self.weights = lower[~is_seen], upper[~is_seen], weights[~is_seen]
        self.ends = _hats(lower, knots), _hats(upper, knots)
        self.open = -_FAR * np.isinf(lower), _FAR * np.isinf(upper)
        slope = 4 / np.ptp(knots)
        self.start = np.r_[-2.0, np.full(size - 1, np.log(slope))]
        changes = np.diff(np.eye(size)[1:], axis=0) / constants.SLOPE_CHANGE
        self.prior = changes.T @ changes + _VAGUE * np.eye(size)

    def maximised(self) -> tuple[np.ndarray, np.ndarray]:
        """The probits at the knots, and their covariance, by Gauss and Newton's method."""
        theta = self.start
        value, gradient, hessian = self._expanded(theta)
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(hessian, -gradient)
            if -gradient @ step < _SETTLED:
                break
            for length in 0.5 ** np.arange(12) / max(np.abs(step[1:]).max(), 1):
                if (found := self._expanded(theta + length * step))[0] < value:
                    theta, (value, gradient, hessian) = theta + length * step, found
                    break
            else:
                break
        probits, jacobian = self._probits(theta)
        return probits, jacobian @ np.linalg.solve(hessian, jacobian.T)

    def _probits(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rises = np.exp(theta[1:]) * self.gaps
        return np.cumsum(np.r_[theta[0], rises]), np.tril(np.tile(np.r_[1, rises], (len(theta), 1)))

    def _expanded(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log posterior, its gradient, and a positive part of its Hessian."""
        (h, jacobian), (A, B), w = self._probits(theta), self.ends, self.weights
        a, b, z = A @ h + self.open[0], B @ h + self.open[1], self.seen @ h
        log_mass = log_chance_between(a, b)
        at_a, at_b = (np.exp(-(x**2) / 2 - _LOG_ROOT_TWO_PI - log_mass) for x in (a, b))
        pulls = A * at_a[:, None] - B * at_b[:, None]
        gradient = w @ pulls + self.of_seen * z @ self.seen
        hessian = pulls.T * w @ pulls - A.T * (w * a * at_a) @ A + B.T * (w * b * at_b) @ B
        hessian += self.seen.T * self.of_seen @ self.seen
        away, counts = theta - self.start, np.r_[0, self.by_cell]
        value = (
            self.of_seen @ z**2 / 2 - counts @ theta - w @ log_mass + away @ self.prior @ away / 2
        )
        return (
            float(value),
            gradient @ jacobian - counts + self.prior @ away,
            jacobian.T @ hessian @ jacobian + np.diag(counts) + self.prior,
        )


def log_chance_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """log(Φ(b) - Φ(a)), from whichever tail keeps its digits."""
    with np.errstate(divide="ignore", invalid="ignore"):
        near, far = (log_ndtr(x) for x in np.where(a > 0, [-a, -b], [b, a]))
        return np.where(a == b, -np.inf, near + np.log(-np.expm1(far - near)))
