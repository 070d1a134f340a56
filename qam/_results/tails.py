"""The generalised Pareto tails that carry a distribution beyond its outer levels (13.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtri

from qam import _constants as constants

_SHAPES = np.linspace(-0.6, 1.0, 16) + 0.003  # none is exactly 0
_LOG_SCALES = np.linspace(-2, 2, 33)
_NODES = np.linspace(-3.5, 3.5, 15)  # of the finer grid, in standard deviations
_EVEN_NORMALS = ndtri((np.arange(200) + 0.5) / 200)
_IMPOSSIBLE = 30.0  # the cost of a row beyond the end of a tail
_MOST_EXCESSES = 400


class TailPosterior(NamedTuple):
    """A normal law for the shape and the log of the factor. This shape may be negative."""

    mean: np.ndarray
    covariance: np.ndarray
    threshold: float  # the chance of lying beyond it
    rows: float  # that do

    def limits(self, log_odds: float, confidence: float) -> tuple[float, float]:
        """Of the excess, in spans. Near the bulk, most laws seem lighter than they are further out."""
        rise = constants.TAIL_SHAPE_RISE * self.threshold
        return (
            self._quantile((1 - confidence) / 2, log_odds, self.mean[0]),
            self._quantile((1 + confidence) / 2, log_odds, self.mean[0] + rise),
        )

    def _quantile(self, chance: float, log_odds: float, shape: float) -> float:
        """Given the shape, the logarithm of the excess is normal."""
        (a, b), (_, c) = self.covariance + np.diag([constants.TAIL_SHAPE_DRIFT**2, 0])
        errors = np.sqrt(a) * _EVEN_NORMALS
        growth = np.log(log_odds * exprel((shape + errors) * log_odds))
        centres = self.mean[1] + b / a * errors + growth
        logs = centres[:, None] + np.sqrt(max(c - b**2 / a, 0)) * _EVEN_NORMALS
        return float(np.exp(np.quantile(logs, chance)))


class Excesses(NamedTuple):
    """Over a threshold, in spans. Each lies from `lower` to `upper`, and could not be under `entry`."""

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    weights: np.ndarray

    def thinned(self) -> "Excesses":
        """Every so many rows, counting copies."""
        some = np.argsort(self.lower)
        weights = self.weights[some]
        if (step := weights.sum() // _MOST_EXCESSES) > 1:
            ranks = np.arange(step // 2, weights.sum() - 0.5, step) + 0.5
            some = some[np.searchsorted(np.cumsum(weights), ranks)]
            weights = np.ones(len(some))
        return Excesses(self.lower[some], self.upper[some], self.entry[some], weights)

    def costs(self, shapes: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Minus the log likelihood, but for a constant, by shape and scale."""

        def log_odds(excesses: np.ndarray) -> np.ndarray:
            ratios = shapes[:, None, None] * excesses / scales[:, None]
            return np.where(
                ratios > -1, np.log1p(ratios.clip(-1 + 1e-9)) / shapes[:, None, None], np.inf
            )

        costs = log_odds(self.lower)
        is_possible, is_seen = np.isfinite(costs), self.lower == self.upper
        costs[~is_possible] = 0
        costs += is_seen * (shapes[:, None, None] * costs + np.log(scales)[:, None])
        if (within := ~is_seen & np.isfinite(self.upper)).any():
            further = log_odds(self.upper[within]) - costs[..., within]
            costs[..., within] -= np.log(-np.expm1(-further.clip(1e-12)))
        if self.entry.any():
            costs -= np.nan_to_num(log_odds(self.entry), posinf=0)
        return np.where(is_possible, costs, _IMPOSSIBLE) @ self.weights


@dataclass(frozen=True)
class Tail:
    """Its scale is `factor` times a row's span: the distance from the middle level to the outer one."""

    shape: float
    factor: float
    direction: np.ndarray | None = None  # params that give the span, if it must keep a shape
    least_span: float = 0.0
    posterior: TailPosterior | None = None  # for bands; older files have none

    def excess(self, log_odds: np.ndarray) -> np.ndarray:
        """In spans, where the chance of lying beyond has fallen by this logarithm."""
        return self.factor * log_odds * exprel(self.shape * log_odds)

    def log_odds(self, excess: np.ndarray) -> np.ndarray:
        ratio = excess / self.factor
        return np.log1p(self.shape * ratio) / self.shape if self.shape else ratio


def outward(taus: Sequence[float], side: int) -> tuple[np.ndarray, int]:
    """The chance of lying beyond each level, counted towards this side; and the middle level's place."""
    beyond = 1 - np.array(taus) if side > 0 else np.array(taus)[::-1]
    return beyond, int(np.abs(beyond[:-1] - 0.5).argmin())


def has_tail(taus: Sequence[float], side: int) -> bool:
    return len(taus) > 2 and outward(taus, side)[0][-1] <= constants.INNERMOST_TAIL + 1e-9


def normal_factor(beyond: np.ndarray, middle: int, at: int = -1) -> float:
    """That of an exponential tail which joins a normal law at level `at` with no kink."""
    z = -ndtri(beyond)
    return float(beyond[at] * np.sqrt(2 * np.pi) * np.exp(z[at] ** 2 / 2) / (z[-1] - z[middle]))


def threshold_of(beyond: np.ndarray, rows: float) -> int:
    """The outermost level with enough rows beyond it; or else the first one in the tail."""
    places = np.flatnonzero(beyond <= constants.INNERMOST_TAIL + 1e-9)
    enough = places[beyond[places] * rows >= constants.TAIL_ROWS]
    return int(enough[-1] if len(enough) else places[0])


def fitted_tail(
    excesses: Excesses, guess: float, chances: tuple[float, float], design_effect: float = 1.0
) -> Tail:
    """The posterior mean, moved out from the first of the `chances` of lying beyond to the second.

    The prior is about an exponential tail with the factor `guess`. A tail that seems to end is
    continued as an exponential, so that no response is impossible. Bands allow for it all the same.
    """
    some, log_odds = excesses.thinned(), np.log(chances[0] / chances[1])
    costs = some.costs(_SHAPES, guess * np.exp(_LOG_SCALES))
    shape, log_scale = _moments(costs, _SHAPES, _LOG_SCALES, constants.TAIL_SHAPE_PRIOR)[0]
    # Thinned rows stand for many more, which makes up for some of their dependence.
    worth = min(max(excesses.weights.sum(), 1) / max(some.weights.sum(), 1) / design_effect, 1)
    mean, covariance = _moments(worth * costs, _SHAPES, _LOG_SCALES, constants.TAIL_SHAPE_DOUBT)
    shapes, log_scales = mean[:, None] + np.sqrt(covariance.diagonal() + 0.04**2)[:, None] * _NODES
    shapes = np.where(np.abs(shapes) < 1e-6, 1e-6, shapes).clip(-1)
    costs = worth * some.costs(shapes, guess * np.exp(log_scales))
    mean, covariance = _moments(costs, shapes, log_scales, constants.TAIL_SHAPE_DOUBT)
    moved = np.array([[1, 0], [log_odds, 1]])
    covariance = moved @ (covariance + 1e-6 * np.eye(2)) @ moved.T
    posterior = TailPosterior(
        moved @ mean + [0, np.log(guess)], covariance, chances[0], excesses.weights.sum()
    )
    return Tail(
        max(float(shape), 0.0),
        float(guess * np.exp(log_scale + shape * log_odds)),
        posterior=posterior,
    )


def _moments(
    costs: np.ndarray, shapes: np.ndarray, log_scales: np.ndarray, shape_prior: float
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's mean and covariance, on a grid."""
    grid = np.reshape(np.meshgrid(shapes, log_scales, indexing="ij"), (2, -1))
    costs = costs.ravel() + np.array([shape_prior, constants.TAIL_SCALE_PRIOR]) ** -2 @ grid**2 / 2
    mass = np.exp(costs.min() - costs)
    return grid @ mass / mass.sum(), np.cov(grid, aweights=mass, bias=True)
