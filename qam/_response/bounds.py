"""Where a response ends: the bounds that the caller stated, and those that its values suggest."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from qam._errors import QAMError

Limits = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)


@dataclass(frozen=True)
class Bounds:
    """Only the `stated` bounds are facts. The others are guesses, which give way to evidence."""

    stated: Limits = UNBOUNDED
    piles: Limits = UNBOUNDED  # where many rows share the last value
    sign: Limits = UNBOUNDED  # zero, if no response has passed it
    reach: Limits = UNBOUNDED  # as far beyond the training responses as a prediction may go
    rims: Limits = UNBOUNDED  # a prediction between one of these and its limit is put on the limit

    @cached_property
    def support(self) -> Limits:
        """Beyond these, a response is taken to be impossible."""
        return _within(self.stated, self.piles)

    @cached_property
    def limits(self) -> Limits:
        """Quantiles and bands stay within these."""
        return _within(self.support, self.sign)

    def clip(self, y: np.ndarray) -> np.ndarray:
        if self.rims != UNBOUNDED:
            y = np.select([y < self.rims[0], y > self.rims[1]], self.limits, y)
        ends = _within(self.limits, self.reach)
        return y if ends == UNBOUNDED else y.clip(*ends)

    def in_view_of(self, y: np.ndarray) -> "Bounds":
        """Without the reach and the rims, and without each guess that one of these responses passes."""

        def unrefuted(low: float, high: float) -> Limits:
            return low if y.min() >= low else -np.inf, high if y.max() <= high else np.inf

        return Bounds(self.stated, unrefuted(*self.piles), unrefuted(*self.sign))


def _within(one: Limits, other: Limits) -> Limits:
    return max(one[0], other[0]), min(one[1], other[1])


def closed(limits: Limits, usual: Limits = (0.0, 1.0)) -> Limits:
    """With the usual end in place of an infinite one."""
    low, high = (end if np.isfinite(end) else u for end, u in zip(limits, usual, strict=True))
    return low, high


def read_bounds(bounds: Any) -> Limits:
    if bounds is None:
        return UNBOUNDED
    ends = list(bounds) if np.iterable(bounds) and not isinstance(bounds, str) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise QAMError(f"bounds must be (lower, upper), each a number or None, not {bounds!r}.")
    low, high = (
        float(far if end is None else end) for end, far in zip(ends, UNBOUNDED, strict=True)
    )
    if not low < high:
        raise QAMError(f"The lower of the bounds must be below the upper, but they are {bounds!r}.")
    return low, high
