"""Recorded responses set against predictions. Where some are censored, the others stand in for them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam._data.variables import Values
from qam._response.bounds import UNBOUNDED, Limits
from qam._response.censoring import Intervals
from qam._response.intervals import IntervalLaw
from qam._response.kaplan_meier import KaplanMeier
from qam._response.kinds import Response, spread_evenly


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
        if (censoring := response.censoring) is None or (seen.all() and not censoring.entry):
            return Outcomes(*own)
        if isinstance(censoring, Intervals):
            return IntervalOutcomes(*own, *censoring.ends(own[1], values))
        entries = values[censoring.entry.name] if censoring.entry else None
        return CensoredOutcomes(*own, censoring.side, entries)

    @property
    def are_whole(self) -> bool:
        """Whether no response is censored, and none could have been left out for ending early."""
        return type(self) is Outcomes

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The range in which each response lies."""
        return self.y, self.y

    @property
    def entries(self) -> np.ndarray | None:
        return None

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

    def hide(self, predicted: np.ndarray, tau: float, bins: np.ndarray) -> np.ndarray:
        """For each bin of rows: whether too few of them were watched at their τ quantile to place it."""
        return np.zeros(bins.max() + 1, bool)


@dataclass(frozen=True)
class CensoredOutcomes(Outcomes):
    """Responses of which some lie beyond their recorded value, on one `side`."""

    side: int
    late_entries: np.ndarray | None = None

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        beyond = np.where(self.seen, self.y, self.side * np.inf)
        return (self.y, beyond) if self.side > 0 else (beyond, self.y)

    @property
    def entries(self) -> np.ndarray | None:
        return self.late_entries

    def uncensored(self) -> Uncensored:
        """Rows are weighted by the inverse of G, the chance of being followed so far (12.4).

        The share at risk is G times the survival. That takes censoring to be alike on all rows.
        """
        times, position = np.unique(self.side * self.y, return_inverse=True)
        ended, lost = (np.bincount(position, self.weights * r) for r in (self.seen, ~self.seen))
        entered = None
        if self.entries is not None:  # a row is at risk at the times after its entry
            last_before = np.minimum(np.searchsorted(times, self.entries, "right"), position)
            entered = np.bincount(last_before, self.weights, len(times) + 1)[1:]
        found = KaplanMeier.of(ended, lost, entered=entered)
        surviving = np.maximum(np.r_[1, found.survival()[:-1]], 1e-300)
        followed = np.where(found.at_risk > 1e-200, found.at_risk / found.at_risk[0] / surviving, 0)
        followed /= followed.max()
        last = int(np.flatnonzero(followed >= constants.LEAST_FOLLOWED)[-1])
        is_known, position = self.seen | (position >= last), np.minimum(position, last)
        low, high = sorted(self.side * np.array([-np.inf, times[last]]))
        weights = self.weights * is_known / followed[position].clip(constants.LEAST_FOLLOWED / 2)
        return Uncensored(self.side * times[position], weights, (low, high))

    def shares(self, predicted: np.ndarray, bins: np.ndarray) -> Shares:
        rounding = _rounding(gaps := self.response.gaps(self.y, predicted))
        entries = None if self.entries is None else self.response.gaps(self.entries, predicted)
        below, _, inflation = self._share_negative(gaps + rounding, entries, bins)
        through, unknown, _ = self._share_negative(gaps - rounding, entries, bins)
        return Shares(below, through, unknown, inflation)

    def _share_negative(
        self, gaps: np.ndarray, entries: np.ndarray | None, bins: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """By Kaplan and Meier in each bin: that share, what more it might be, and its inflation."""
        ends, weights, seen, entered = self.side * gaps, self.weights, self.seen, None
        if (
            entries is not None
        ):  # each is a further row, of no weight, just after any end that it ties
            entered, ends = np.r_[0 * weights, weights], np.r_[ends, np.minimum(entries, ends)]
            weights, seen, bins = (
                np.r_[weights, 0 * weights],
                np.r_[seen, seen & False],
                np.tile(bins, 2),
            )
        order = np.lexsort((~seen, ends, bins))
        short = ends[order] < 0  # of zero, counting towards the censored side
        weights, bins = weights[order], bins[order]
        ended = weights * (seen[order] & short)
        entered = None if entered is None else entered[order]
        beyond, variance = KaplanMeier.of(ended, weights - ended, bins, entered).by_bin()
        inflation = np.bincount(bins, weights) * variance * beyond / (1 - beyond + 1e-300)
        inflation = np.where((beyond > 1e-9) & (beyond < 1), inflation, 1).clip(1)
        unknown = beyond * (np.bincount(bins, weights * ~short) == 0)  # none was followed to zero
        if entered is not None:
            unknown = np.where(np.bincount(bins, entered * short) == 0, 1, unknown)
        return 1 - beyond if self.side > 0 else beyond - unknown, unknown, inflation

    def signs(self, predicted: np.ndarray) -> np.ndarray:
        signs = super().signs(predicted)
        could_differ = True if self.entries is None else self.entries < predicted
        return signs * (self.seen | (signs == self.side)) * could_differ

    def hide(self, predicted: np.ndarray, tau: float, bins: np.ndarray) -> np.ndarray:
        beyond, rows = 1 - tau if self.side > 0 else tau, np.bincount(bins, self.weights)
        is_watched = self.side * (self.y - predicted) >= 0
        has_entered = True if self.entries is None else self.entries < predicted
        reached, entered = (np.bincount(bins, self.weights * r) for r in (is_watched, has_entered))
        # Few may also get so far by chance, but then their events were seen.
        shares = self.shares(predicted, bins)
        surviving = 1 - shares.below if self.side > 0 else shares.below + shares.unknown
        is_lost = (reached < constants.LEAST_FOLLOWED * beyond * rows) & (surviving > beyond / 2)
        return is_lost | (entered < constants.LEAST_FOLLOWED / 5 * rows)


@dataclass(frozen=True)
class IntervalOutcomes(Outcomes):
    """Responses that lie between two ends, which may be infinite or the same."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    def uncensored(self) -> Uncensored:
        """Each row is put within its interval, by the law of all the responses."""
        order, shares = np.lexsort(self.ends), np.empty(len(self.y))
        shares[order] = spread_evenly(len(order))
        drawn = IntervalLaw.of(*self.ends, self.weights).drawn(*self.ends, shares)
        return Uncensored(drawn, self.weights)

    def shares(self, predicted: np.ndarray, bins: np.ndarray) -> Shares:
        """A row whose interval holds its prediction counts in part, by the law of all the gaps."""
        lower, upper = (self.response.gaps(end, predicted) for end in self.ends)
        law = IntervalLaw.of(lower, upper, self.weights)
        start, middle, end = law.levels(lower), law.levels(np.zeros(1)), law.levels(upper)
        parts = np.where(upper < 0, 1, (lower < 0) * (middle - start) / (end - start + 1e-300))
        rows = np.maximum(np.bincount(bins, self.weights), 1e-300)
        is_tied = self.seen & (np.abs(upper) <= _rounding(upper))
        below, tied = (
            np.bincount(bins, self.weights * x) / rows
            for x in (parts.clip(0, 1) * ~is_tied, is_tied)
        )
        inflation = law.inflations(middle.clip(1e-6, 1 - 1e-6), self.weights.sum()).clip(1)
        return Shares(
            below, below + tied, 0 * rows, np.where(len(rows) > 1, 1, inflation) + 0 * rows
        )

    def signs(self, predicted: np.ndarray) -> np.ndarray:
        return (self.lower > predicted) * 1.0 - (self.upper < predicted)

    def hide(self, predicted: np.ndarray, tau: float, bins: np.ndarray) -> np.ndarray:
        """So they do if hardly any end lies above it, or hardly any below."""
        rows, ends = np.bincount(bins, self.weights), np.array(self.ends)
        above, below = (
            np.bincount(
                bins,
                self.weights * (np.isfinite(ends) & (side * (ends - predicted) >= 0)).any(axis=0),
            )
            for side in (1, -1)
        )
        fewest = constants.LEAST_FOLLOWED * rows
        return (above < fewest * (1 - tau)) | (below < fewest * tau)


def _rounding(gaps: np.ndarray) -> float:
    """A gap below this is taken for a tie."""
    return 1e-7 * float(np.quantile(np.nan_to_num(np.abs(gaps), posinf=0), 0.9)) + 1e-200
