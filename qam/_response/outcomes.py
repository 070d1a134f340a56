"""Recorded responses set against predictions. Where some are censored, the others stand in for them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam._data.variables import Values
from qam._response.bounds import UNBOUNDED, Limits
from qam._response.kaplan_meier import KaplanMeier
from qam._response.kinds import Response


class Shares(NamedTuple):
    """For each bin of rows, the shares below a prediction and at or below it."""

    below: np.ndarray
    through: np.ndarray
    unknown: np.ndarray  # what more might lie below, for all that censoring lets one see
    inflation: np.ndarray  # censoring's factor on the variance of a share


class Uncensored(NamedTuple):
    """Responses and weights for a loss. Beyond `horizon` too few rows were followed, so all stop there."""

    y: np.ndarray
    weights: np.ndarray
    horizon: Limits = UNBOUNDED

    def stopped(self, predictions: np.ndarray) -> np.ndarray:
        return predictions.clip(*self.horizon)


@dataclass(frozen=True)
class Outcomes:
    """Responses that were all seen."""

    response: Response
    y: np.ndarray
    weights: np.ndarray
    seen: np.ndarray

    @staticmethod
    def of(response: Response, values: Values, weights: np.ndarray) -> "Outcomes":
        own = response, response.recorded(values), weights, (seen := response.seen(values))
        if response.censoring is None or seen.all():
            return Outcomes(*own)
        return CensoredOutcomes(*own, response.censoring.side)

    def uncensored(self) -> Uncensored:
        return Uncensored(self.y, self.weights)

    def shares(self, predicted: np.ndarray, bins: np.ndarray) -> Shares:
        gaps = self.y - predicted
        rounding = _rounding(gaps) + 1e-13 * np.abs(predicted)
        rows = np.maximum(np.bincount(bins, self.weights), 1e-300)
        below, through = (
            np.bincount(bins, self.weights * some) / rows
            for some in (gaps < -rounding, gaps <= rounding)
        )
        return Shares(below, through, 0 * rows, 1 + 0 * rows)

    def signs(self, predicted: np.ndarray) -> np.ndarray:
        """1 above the prediction and -1 below. It is 0 on it, and where censoring hides which."""
        return np.sign(gaps := self.y - predicted) * (np.abs(gaps) > 1e-6 * np.std(self.y))

    def centiles(self, before: np.ndarray, through: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range in which each row's centile lies, from P(Y < y) and P(Y ≤ y)."""
        return before, through


@dataclass(frozen=True)
class CensoredOutcomes(Outcomes):
    """Responses of which some lie beyond their recorded value, on one `side`."""

    side: int

    def uncensored(self) -> Uncensored:
        """Rows are weighted by the inverse of G, the chance of being followed so far (12.4).

        The share at risk is G times the survival. That takes censoring to be alike on all rows.
        """
        times, position = np.unique(self.side * self.y, return_inverse=True)
        ended, lost = (np.bincount(position, self.weights * r) for r in (self.seen, ~self.seen))
        found = KaplanMeier.of(ended, lost)
        surviving = np.maximum(np.r_[1, found.survival()[:-1]], 1e-300)
        followed = np.where(found.at_risk > 1e-200, found.at_risk / found.at_risk[0] / surviving, 0)
        last = int(np.sum(followed[1:] >= constants.LEAST_FOLLOWED))
        is_known, position = self.seen | (position >= last), np.minimum(position, last)
        low, high = sorted(self.side * np.array([-np.inf, times[last]]))
        weights = self.weights * is_known / followed[position]
        return Uncensored(self.side * times[position], weights, (low, high))

    def shares(self, predicted: np.ndarray, bins: np.ndarray) -> Shares:
        rounding = _rounding(gaps := self.response.gaps(self.y, predicted))
        below, _, inflation = self.share_negative(gaps + rounding, bins)
        through, unknown, _ = self.share_negative(gaps - rounding, bins)
        return Shares(below, through, unknown, inflation)

    def share_negative(self, gaps: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, ...]:
        """By Kaplan and Meier in each bin: that share, what more it might be, and its inflation."""
        order = np.lexsort((~self.seen, self.side * gaps, bins))
        short = (self.side * gaps < 0)[order]  # of zero, counting towards the censored side
        weights, bins = self.weights[order], bins[order]
        ended = weights * (self.seen[order] & short)
        beyond, variance = KaplanMeier.of(ended, weights - ended, bins).by_bin()
        inflation = np.bincount(bins, weights) * variance * beyond / (1 - beyond + 1e-300)
        inflation = np.where((beyond > 1e-9) & (beyond < 1), inflation, 1).clip(1)
        unknown = beyond * (np.bincount(bins, weights * ~short) == 0)  # none was followed to zero
        return 1 - beyond if self.side > 0 else beyond - unknown, unknown, inflation

    def signs(self, predicted: np.ndarray) -> np.ndarray:
        signs = super().signs(predicted)
        return signs * (self.seen | (signs == self.side))

    def centiles(self, before: np.ndarray, through: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.side < 0:
            return before * self.seen, through
        return np.where(self.seen, before, through), np.where(self.seen, through, 1)


def _rounding(gaps: np.ndarray) -> float:
    """A gap below this is taken for a tie."""
    return 1e-7 * float(np.quantile(np.nan_to_num(np.abs(gaps), posinf=0), 0.9)) + 1e-200
