"""The formula functions that read a clock or a calendar. Each takes days since 1970, on the local clock."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qam._dates import to_the_millisecond
from qam._errors import QAMError

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
MONTH_STARTS = np.cumsum([1, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # in a leap year


class Cycle(NamedTuple):
    """What season() smooths over: a function below, and the ends of its period unless it gives labels."""

    function: str
    days: float
    period: tuple[float, ...] = ()


CYCLES = {
    "daily": Cycle("time.of.day", 1, (0, 24)),
    "weekly": Cycle("day.of.week", 7),
    "yearly": Cycle("day.of.year", 365.25, (1, 367)),
}


def _since(days: np.ndarray, start: str, unit: str) -> np.ndarray:
    """The whole units since the day, month or year began."""
    clocks = to_the_millisecond(days)
    elapsed = clocks.astype(f"datetime64[{unit}]") - clocks.astype(f"datetime64[{start}]")
    return elapsed.astype(float)


def _count(days: np.ndarray, unit: str) -> np.ndarray:
    """The whole units since 1970."""
    return to_the_millisecond(days).astype(f"datetime64[{unit}]").astype(float)


def _labelled(places: np.ndarray, names: tuple[str, ...], label: bool) -> Any:
    return pd.Categorical.from_codes(places.astype(int), names, True) if label else places + 1


def _weekday(days: np.ndarray, label: bool = False, week_start: float = 7) -> Any:
    """As in lubridate, a week starts on Sunday unless `week_start` is 1 for Monday, and so on."""
    if week_start not in range(1, 8):
        raise QAMError("week_start must be from 1, for Monday, to 7, for Sunday")
    first, thursday = int(week_start) - 1, WEEKDAYS.index("Thu")  # 1970 began on one
    places = (_count(days, "D") + thursday - first) % 7
    return _labelled(places, (*WEEKDAYS[first:], *WEEKDAYS[:first]), label)


def _month(days: np.ndarray, label: bool = False) -> Any:
    return _labelled(_since(days, "Y", "M"), MONTHS, label)


def _day_of_year(days: np.ndarray) -> np.ndarray:
    """As if every year were a leap year, so that a date always has the same number."""
    return MONTH_STARTS[_since(days, "Y", "M").astype(int)] + _since(days, "M", "D")


CLOCK_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "hour": lambda days: _since(days, "D", "h"),
    "wday": _weekday,
    "yday": lambda days: _since(days, "Y", "D") + 1,
    "month": _month,
    "year": lambda days: _count(days, "Y") + 1970,
    "time.of.day": lambda days: _since(days, "D", "ms") / 3.6e6,
    "day.of.week": lambda days: _weekday(days, True, 1),
    "day.of.year": _day_of_year,
}
