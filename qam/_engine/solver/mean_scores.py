"""ψ*: the mean of a score over the range in which a row's error is known to lie, (12.2) and (12.8)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from qam._engine.solver.loss import SmoothLoss, check_loss
from qam._response.kinds import spread_evenly

_LEVELS = ndtr(np.linspace(-3, 3, 25))  # of the knots of a conditional mean
_THROUGH_THE_BEND = np.array([1e-3, 0.05, 0.2, 0.5, 0.8, 0.95, 1 - 1e-3])  # shares of ψ's rise


@dataclass(frozen=True)
class MeanScore:
    """A monotone cubic in the residual, or in its mirror image if `side` is -1. It is flat beyond."""

    knots: np.ndarray
    means: np.ndarray
    unknown: np.ndarray  # the variance of ψ within the range, over its whole variance
    usual: float  # the loss at the first knot
    side: int = 1

    @classmethod
    def beyond(cls, loss: SmoothLoss, errors: np.ndarray, side: int) -> "MeanScore":
        """For an error that lies on this side of the residual. `errors` are equally likely."""
        errors = np.sort(side * errors)  # mirrored, so that beyond is above
        psi, reach = side * loss.psi(side * errors), max(np.ptp(errors), loss.alpha)
        last = float(side * loss.psi(np.array([side * (errors[-1] + 99 * reach)]))[0])
        knots = _distinct(_at_levels(errors), loss)
        first = np.searchsorted(errors, knots).clip(max=len(errors) - 1)
        mean, square = (np.cumsum(f[::-1])[::-1][first] / (len(psi) - first) for f in (psi, psi**2))
        return cls(
            np.r_[errors[0] - reach / 8, knots, errors[-1] + loss.alpha],
            np.r_[0, mean, last],
            np.r_[1, (square - mean**2).clip(0) / max(psi.var(), 1e-300), 0],
            float(check_loss(errors, last).mean()),  # that of a row that tells nothing
            side,
        )

    @classmethod
    def within(
        cls, loss: SmoothLoss, errors: np.ndarray, width: float, usual: float
    ) -> "MeanScore":
        """For an error within half the width of the residual. Over the rows, its mean loss is `usual`."""
        first, last = np.quantile(errors, [0.001, 0.999])
        grid = np.linspace(first - 2 * loss.alpha, last + 2 * loss.alpha, len(errors))
        rising, psi = loss.psi(grid), loss.psi(errors)
        bend = np.interp(rising[0] + _THROUGH_THE_BEND * np.ptp(rising), rising, grid)
        places = np.r_[
            _at_levels(errors)[::2], bend, errors[0] - loss.alpha, errors[-1] + loss.alpha
        ]
        knots = _distinct(np.sort(np.r_[places - width / 2, places + width / 2]), loss)
        ranks = np.linspace(0, len(errors), len(errors))
        low, high = (np.interp(knots + end, errors, ranks) for end in (-width / 2, width / 2))
        nearest = loss.psi(np.clip(np.median(errors), knots - width / 2, knots + width / 2))

        def mean_of(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
            sums = np.r_[0, np.cumsum(values)]
            start, end = (np.interp(rank, np.arange(len(sums)), sums) for rank in (low, high))
            return np.divide(end - start, high - low, out=otherwise.copy(), where=high - low > 0.5)

        mean = mean_of(psi, nearest)
        unknown = (mean_of(psi**2, nearest**2) - mean**2).clip(0) / max(psi.var(), 1e-300)
        found = cls(knots, mean, unknown, 0.0)
        losses = found.derivatives(errors + width * (spread_evenly(len(errors)) - 0.5))[0]
        return replace(found, usual=max(usual - losses.mean(), -losses.min()))

    @cached_property
    def _integral(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.knots, np.maximum.accumulate(self.means)).antiderivative()

    def derivatives(self, residuals: np.ndarray) -> np.ndarray:
        """The loss, its first three derivatives in the residual, and `unknown`."""
        r = self.side * residuals
        inside = r.clip(*self.knots[[0, -1]])
        piece = (np.searchsorted(self.knots, inside, "right") - 1).clip(max=len(self.knots) - 2)
        t, bent = inside - self.knots[piece], r == inside
        quartic, cubic, square, line, constant = self._integral.c[:, piece]
        psi = line + t * (2 * square + t * (3 * cubic + 4 * t * quartic))
        value = self.usual + constant + t * (line + t * (square + t * (cubic + t * quartic)))
        value += psi * np.where(psi == 0, 0, r - inside)  # an open end is infinitely far
        curvature = (2 * square + 6 * t * (cubic + 2 * t * quartic)).clip(0) * bent
        third = (6 * cubic + 24 * t * quartic) * bent
        unknown = np.interp(r, self.knots, self.unknown)
        return np.array([value, self.side * psi, curvature, self.side * third, unknown])


class OnDemand(dict[int, MeanScore]):
    """Most responses need only a few of the tables."""

    def __init__(self, make: Callable[[int], MeanScore]) -> None:
        self.make = make

    def __missing__(self, key: int) -> MeanScore:
        return self.setdefault(key, self.make(key))


def _at_levels(errors: np.ndarray) -> np.ndarray:
    return np.interp(_LEVELS * (len(errors) - 1), np.arange(len(errors)), errors)


def _distinct(knots: np.ndarray, loss: SmoothLoss) -> np.ndarray:
    return knots[np.diff(knots, prepend=-np.inf) > 1e-3 * loss.alpha]
