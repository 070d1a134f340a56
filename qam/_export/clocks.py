"""Clocks, calendars and time zones, as arithmetic on days since 1970."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from qam._dates import days_in_zone
from qam._export.graph import Value, bucket, lanes, look_up, where
from qam._formula.clock import MONTH_STARTS

_MS, _SECONDS = 86_400e3, 86_400
ZONE_YEARS = 1900, 2100  # whose changes of the clocks are tabulated


class Clock:
    """What the functions of `_formula.clock` read from a time."""

    def __init__(self, days: Value) -> None:
        self._ms = np.floor(days * _MS + 0.5)
        self.day = np.floor(self._ms / _MS)

    @property
    def hours(self) -> Value:
        return (self._ms - self.day * _MS) / 3.6e6

    def weekday(self, week_start: float) -> Value:
        """From 0. The year 1970 began on a Thursday."""
        days = self.day + (4 - week_start)
        return days - 7 * np.floor(days / 7)

    @cached_property
    def year(self) -> Value:
        """Mean years are never as much as two days out, so this guess is right or one too high."""
        guess = 1970 + np.floor((self.day + 2) / 365.2425)
        return guess - (self.day < _new_year(guess))

    @property
    def yday(self) -> Value:
        return self.day - _new_year(self.year) + 1

    @property
    def leap_yday(self) -> Value:
        """As if every year were a leap year."""
        is_short = _new_year(self.year + 1) - _new_year(self.year) < 366
        return self.yday + (is_short & (self.yday >= 60))

    @property
    def month(self) -> Value:
        """From 0."""
        return bucket(self.leap_yday, MONTH_STARTS[1:])


def _new_year(year: Value) -> Value:
    """The day on which it begins, by the Gregorian rule for leap years."""
    past = year - 1
    return 365 * past + np.floor(past / 4) - np.floor(past / 100) + np.floor(past / 400) - 719_162


class Zone(NamedTuple):
    """The moments at which a zone's clocks change, and their offsets from UTC, all in milliseconds."""

    changes: np.ndarray
    offsets: np.ndarray  # one more than the changes

    def to_clock(self, days: Value) -> Value:
        ms = np.floor(days * _MS + 0.5)
        return (ms + look_up(bucket(ms, self.changes), self.offsets)) / _MS

    def from_clock(self, days: Value) -> Value:
        """The first moment at which the clocks show so late a time."""
        ms, passed = np.floor(days * _MS + 0.5), np.maximum(self.offsets[:-1], self.offsets[1:])
        row = look_up(
            bucket(ms, self.changes + passed), np.c_[self.offsets, np.r_[self.changes, np.inf]]
        )
        return np.minimum(ms - lanes(row, 0), lanes(row, 1)) / _MS

    def is_unknown_at(self, days: Value) -> Value:
        first, last = _tabulated_days()
        return where(np.bool_(len(self.changes)), (days < first) | (days > last), np.False_)


def _tabulated_days() -> tuple[float, float]:
    return _new_year(ZONE_YEARS[0]), _new_year(ZONE_YEARS[1] + 1)


@cache
def zone_named(name: str) -> Zone:
    """Each day on which the offset changes is halved down to the second."""

    def offsets(seconds: np.ndarray) -> np.ndarray:
        return np.round(days_in_zone(seconds / _SECONDS, name) * _SECONDS - seconds)

    daily = offsets(starts := np.arange(*_tabulated_days()) * _SECONDS)
    before = starts[:-1][np.diff(daily) != 0]
    after, old = before + _SECONDS, offsets(before)
    while (after - before > 1).any():
        is_old = offsets(middle := (before + after) // 2) == old
        before, after = np.where(is_old, middle, before), np.where(is_old, after, middle)
    return Zone(after * 1e3, np.r_[old, daily[-1]] * 1e3)
