"""Kaplan and Meier's estimate (12.1), for values of which some are only known to lie beyond a limit."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from qam import _constants as constants

_ROUNDS = 30  # of self-consistency, if rows are censored on both sides
_TAIL_POINTS = 12


class KaplanMeier(NamedTuple):
    """At each of some rising values: the rows still at risk, and the share of those that end there."""

    at_risk: np.ndarray
    hazards: np.ndarray
    bins: np.ndarray

    @classmethod
    def of(
        cls,
        ended: np.ndarray,
        lost: np.ndarray,
        bins: np.ndarray | None = None,
        entered: np.ndarray | None = None,
    ) -> "KaplanMeier":
        """At a tie, rows end before others are lost or enter. Each of the sorted `bins` is on its own.

        While rows are still to enter, the few at risk count as at least √n (after Lai and Ying 1991).
        Otherwise one early end could take all the mass.
        """
        bins = np.zeros(len(ended), int) if bins is None else bins

        def from_here(counts: np.ndarray) -> np.ndarray:
            onwards = np.append(np.cumsum(counts[::-1])[::-1], 0)
            return onwards[:-1] - onwards[np.cumsum(np.bincount(bins))[bins]]

        at_risk = from_here(ended + lost)
        if entered is not None:
            fewest = np.minimum(at_risk, np.sqrt(np.bincount(bins, ended + lost))[bins])
            at_risk = np.maximum(at_risk - from_here(entered), fewest)
        at_risk = np.maximum(at_risk, ended + 1e-300)
        return cls(at_risk, ended / at_risk, bins)

    def survival(self) -> np.ndarray:
        """The share that outlasts each value, if there is one bin."""
        return np.cumprod(1 - self.hazards)

    def greenwood(self) -> np.ndarray:
        """What each value adds to the variance of the log of the survival."""
        return self.hazards / (self.at_risk * (1 - self.hazards).clip(1e-12))

    def by_bin(self) -> tuple[np.ndarray, np.ndarray]:
        """The share that outlasts every value, and the variance of its logarithm."""
        logs = np.bincount(self.bins, np.log1p(-self.hazards.clip(max=1 - 1e-12)))
        return np.exp(logs), np.bincount(self.bins, self.greenwood())


def product_limit(
    points: np.ndarray,
    below: np.ndarray,
    observed: np.ndarray,
    above: np.ndarray,
    entered: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the rows at each of the rising `points`: the mass on them, and a tail's points and mass.

    `below` and `above` are the rows known to lie that way. The commoner kind gets Kaplan and Meier's
    formula, and the other Turnbull's (1974) iteration.
    """
    if below.sum() > above.sum() and entered is None:
        mass, tail, tail_mass = product_limit(
            -points[::-1], above[::-1], observed[::-1], below[::-1]
        )
        return mass[::-1], -tail[::-1], tail_mass[::-1]
    total, events = below.sum() + observed.sum() + above.sum(), observed + below
    for _ in range(_ROUNDS if below.any() else 1):
        survival = KaplanMeier.of(events, above, entered=entered).survival()
        mass = -np.diff(survival, prepend=1) * total
        shares = below / np.maximum(np.cumsum(mass), 1e-300)
        events = observed + mass * np.cumsum(shares[::-1])[::-1]
    return mass, *_unseen_tail(points, mass, survival[-1] * total)


def _unseen_tail(
    points: np.ndarray, mass: np.ndarray, rest: float
) -> tuple[np.ndarray, np.ndarray]:
    """What outlasts every row goes on as a normal tail, with the slope of the probits before it."""
    seen, total = mass.sum(), mass.sum() + rest
    if rest <= 1e-9 * total:
        return np.zeros(0), np.zeros(0)
    levels = np.array(constants.SEEN_LEVELS) * max(seen / total, 1e-6)
    low, high = np.interp(levels * total, np.cumsum(mass), points)
    slope = max((high - low) / np.diff(ndtri(levels))[0], 1e-3 * np.ptp(points))
    start = ndtri(max(seen / total, 1e-6))
    probits = -ndtri(ndtr(-start) * (1 - (np.arange(_TAIL_POINTS) + 0.5) / _TAIL_POINTS))
    return points[-1] + slope * (probits - start), np.full(_TAIL_POINTS, rest / _TAIL_POINTS)
