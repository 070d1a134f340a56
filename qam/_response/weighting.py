"""Losses and shares on censored rows: those that were followed far enough stand for the rest."""

from typing import NamedTuple

import numpy as np

from qam import _constants as constants


class Uncensored(NamedTuple):
    """The response stopped at `horizon`, beyond which too few rows were followed, and its weights."""

    y: np.ndarray
    weights: np.ndarray
    side: int
    horizon: float

    def stopped(self, predictions: np.ndarray) -> np.ndarray:
        return self.side * np.minimum(self.side * predictions, self.side * self.horizon)


def uncensored(
    y: np.ndarray, seen: np.ndarray | None, side: int, weights: np.ndarray
) -> Uncensored:
    """By the inverse of G, the Kaplan-Meier chance of being followed so far (12.4).

    That takes censoring to be alike on all rows. The weights keep their sum.
    """
    if seen is None or seen.all():
        return Uncensored(y, weights, side, side * np.inf)
    times, position = np.unique(side * y, return_inverse=True)
    lost, ended = (np.bincount(position, weights * rows) for rows in (~seen, seen))
    at_risk = np.cumsum((lost + ended)[::-1])[::-1] - ended  # at a tie, events come first
    after = np.cumprod(1 - lost / np.maximum(at_risk, 1e-300))
    before = np.r_[1, after[:-1]]
    last = min(int(np.sum(after >= constants.LEAST_FOLLOWED)), len(times) - 1)
    is_known = seen | (position >= last)
    position = np.minimum(position, last)
    return Uncensored(
        side * times[position], weights * is_known / before[position], side, side * times[last]
    )


class Shares(NamedTuple):
    """For each bin: the share below zero, what more might be, and censoring's factor on its variance."""

    share: np.ndarray
    unknown: np.ndarray
    inflation: np.ndarray


def shares_below(
    residuals: np.ndarray, seen: np.ndarray, side: int, weights: np.ndarray, bins: np.ndarray
) -> Shares:
    """By Kaplan and Meier within each bin, with Greenwood's variance."""
    order = np.lexsort((~seen, side * residuals, bins))
    inner = (side * residuals < 0)[order]
    seen = seen[order]
    weights = weights[order]
    bins = bins[order]
    rows = np.bincount(bins, weights)
    at_risk = np.maximum(np.cumsum(rows)[bins] - np.cumsum(weights) + weights, weights + 1e-300)
    hazards = (weights * (seen & inner) / at_risk).clip(max=1 - 1e-12)
    outer = np.exp(np.bincount(bins, np.log1p(-hazards)))
    greenwood = np.bincount(bins, hazards / (at_risk * (1 - hazards)))
    inflation = np.where(
        (outer > 1e-9) & (outer < 1), rows * greenwood * outer / (1 - outer + 1e-300), 1
    )
    unknown = outer * (
        np.bincount(bins, weights * ~inner) == 0
    )  # no row was followed as far as zero
    return Shares(1 - outer if side > 0 else outer - unknown, unknown, inflation.clip(1))
