"""The law of residuals of which some are only known to lie beyond a value (12.1)."""

import numpy as np
from scipy.special import ndtr, ndtri

from qam import _constants as constants

_ROUNDS = 30  # of self-consistency, if rows are censored on both sides
_TAIL_POINTS = 12


def product_limit(
    points: np.ndarray, below: np.ndarray, observed: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the rows at each of the rising `points`: the mass on them, and a tail's points and mass.

    `below` and `above` are the rows known to lie that way. The commoner kind gets Kaplan and Meier's
    formula, and the other Turnbull's (1974) iteration.
    """
    if below.sum() > above.sum():
        mass, tail, tail_mass = product_limit(
            -points[::-1], above[::-1], observed[::-1], below[::-1]
        )
        return mass[::-1], -tail[::-1], tail_mass[::-1]
    total, events = below.sum() + observed.sum() + above.sum(), observed + below
    for _ in range(_ROUNDS if below.any() else 1):
        at_risk = np.cumsum((events + above)[::-1])[::-1]
        survival = np.cumprod(1 - events / np.maximum(at_risk, 1e-300)).clip(0)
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
