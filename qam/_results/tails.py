"""The generalised Pareto tails that carry a distribution beyond its outer levels (13.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, ndtri

from qam import _constants as constants

_SHAPES = np.linspace(-0.6, 1.0, 16)[:, None, None] + 0.003  # none is exactly 0
_LOG_SCALES = np.linspace(-2, 2, 33)[:, None]
_MOST_EXCESSES = 400


@dataclass(frozen=True)
class Tail:
    """Its scale is `factor` times a row's span: the distance from the middle level to the outer one."""

    shape: float
    factor: float
    direction: np.ndarray | None = None  # params that give the span, if it must keep a shape
    least_span: float = 0.0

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
    excesses: np.ndarray, is_seen: np.ndarray, weights: np.ndarray, guess: float, log_odds: float
) -> Tail:
    """From excesses over a threshold, in spans: the posterior mean, moved out by `log_odds`.

    The prior is about an exponential tail with the factor `guess`. A tail that seems to end is
    continued as an exponential, so that no response is impossible.
    """
    some = np.argsort(excesses)
    weights = weights[some]
    if (step := weights.sum() // _MOST_EXCESSES) > 1:  # every so many rows, counting copies
        ranks = np.arange(step // 2, weights.sum() - 0.5, step) + 0.5
        some = some[np.searchsorted(np.cumsum(weights), ranks)]
        weights = np.ones(len(some))
    ratios = _SHAPES * excesses[some] / (guess * np.exp(_LOG_SCALES))
    logs = np.log1p(ratios.clip(-1 + 1e-9))
    costs = np.where(ratios > -1, logs / _SHAPES + is_seen[some] * (logs + _LOG_SCALES), 30.0)
    shapes, log_scales = _SHAPES[..., 0], _LOG_SCALES[:, 0]
    prior = (shapes / constants.TAIL_SHAPE_PRIOR) ** 2 + (
        log_scales / constants.TAIL_SCALE_PRIOR
    ) ** 2
    cost = costs @ weights + prior / 2
    posterior = np.exp(cost.min() - cost) / np.exp(cost.min() - cost).sum()
    factor = guess * np.exp(np.sum(posterior * (log_scales + shapes * log_odds)))
    return Tail(max(float(np.sum(posterior * shapes)), 0.0), float(factor))
