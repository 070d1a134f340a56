"""The origins of a backtest, and the rows that each may learn from and must forecast."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from qam import _limits
from qam._data.table import Column, read_column, restore
from qam._dates import check_units, days_in, duration, from_iso, is_bare
from qam._errors import QAMError

_USUAL_ORIGINS, _FEWEST_RECENT = 10, 20
_UNIT = r"([MQY])$"  # pandas asks whether their start or their end is meant
_ROUNDING = 1e-9  # of the times' span: a row at an origin is forecast, whatever floats make of it


class Origin(NamedTuple):
    """Its rows are positions in the table, in the table's order."""

    time: float
    known: np.ndarray  # all whose outcomes have arrived, within the window
    recent: np.ndarray  # the latest of those
    arrived: np.ndarray  # since the origin before
    ahead: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """Each length is a number in the times' units, or for dates an offset on the calendar of their zone."""

    times: Column
    start: Any
    every: Any
    horizon: Any
    window: Any
    gap: Any

    def labels(self, times: np.ndarray) -> Any:
        """As the table's own times are written."""
        found = restore(self.times.kind, times)
        if "date" in self.times.kind:
            found = found.round("ms")
        return found.tz_convert(self.times.zone) if self.times.zone else found

    def __iter__(self) -> Iterator[Origin]:
        times = np.where(self.times.missing, np.nan, self.times.values)
        order = np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
        if len(distinct := np.unique(in_order := times[order])) < 2:
            raise QAMError("A backtest needs rows at two times or more.")
        slack = min(_ROUNDING * np.ptp(distinct), np.diff(distinct).min() / 2)

        def between(low: float, high: float) -> np.ndarray:
            return np.sort(order[slice(*in_order.searchsorted(np.array([low, high]) - slack))])

        first = distinct[len(distinct) // 2] if self.start is None else self._moment(self.start)
        if (
            not distinct[0] < self._moved(first, "gap", self.gap, -1)
            or first > distinct[-1] + slack
        ):
            low, high = (str(t).removesuffix(" 00:00:00") for t in self.labels(distinct[[0, -1]]))
            raise QAMError(
                f"start must leave rows to learn from before it and any gap, and rows to forecast after "
                f"it. The times run from {low} to {high}."
            )
        later, before = distinct[distinct >= first - slack], None
        starts = self._starts(first, later)
        for time, end in zip(starts, [*starts[1:], np.inf], strict=True):
            if self.horizon is not None:
                end = self._moved(time, "horizon", self.horizon, 1)
            if len(ahead := between(time, end)):
                cut, oldest = self._moved(time, "gap", self.gap, -1), -np.inf
                if self.window is not None:
                    oldest = self._moved(cut, "window", self.window, -1)
                known = between(oldest, cut)
                arrived = between(cut if before is None else before, cut)
                recent = max(len(known) // 20, _FEWEST_RECENT)
                latest = np.argsort(times[known], kind="stable")[-recent:]
                yield Origin(time, known, known[latest], arrived, ahead)
                before = cut

    def _starts(self, first: float, later: np.ndarray) -> list[float]:
        if self.every is None:
            parts = np.array_split(later, _USUAL_ORIGINS)[1:]
            return [first, *(part[0] for part in parts if len(part))]
        starts, last = [first], later[-1] + _ROUNDING
        while (time := self._moved(first, "every", self.every, len(starts))) <= last:
            starts.append(time)
            if len(starts) > _limits.ORIGINS:
                raise QAMError(f"every={self.every!r} gives over {_limits.ORIGINS:,} origins.")
        return starts

    def _moment(self, value: Any) -> float:
        """A date with no zone is read on the clocks of the table's times."""
        if "date" not in self.times.kind:
            with suppress(TypeError, ValueError):
                if np.isfinite(number := float(value)):
                    return number
            raise QAMError(f"start must be a number, as the times are, not {value!r}.")
        try:
            given = from_iso(pd.Series([value]))[0] if isinstance(value, str) else value
            stamp = pd.Timestamp(None if isinstance(given, Real) else given)
        except (TypeError, ValueError):
            stamp = pd.NaT
        if pd.isna(stamp) or (stamp.tz is not None and self.times.kind == "date"):
            zone = " with no zone" * (self.times.kind == "date")
            raise QAMError(f"start must be a date{zone}, such as '2020-01-31', not {value!r}.")
        return self._days(stamp)

    def _days(self, stamp: pd.Timestamp) -> float:
        if stamp.tz is None and self.times.zone:
            stamp = stamp.tz_localize(self.times.zone, ambiguous=True, nonexistent="shift_forward")
        days = read_column("start", pd.Series([stamp]))
        if stamp.tz is None and self.times.wall_clock is not None:  # at the nearest row's offset
            nearest = np.nanargmin(np.abs(self.times.wall_clock - days.values[0]))
            offset = self.times.values[nearest] - self.times.wall_clock[nearest]
            return float(days.values[0] + offset)
        return float(days.values[0])

    def _moved(self, time: float, what: str, length: Any, count: int) -> float:
        """Days and longer go by the clock, so that each origin is at the same hour in summer and winter."""
        if what == "gap" and (length is None or days_in(what, length) == 0):
            return time
        if (offset := self._on_the_calendar(length)) is not None:
            clock = self.labels(np.array([time]))[0]
            moved = clock.tz_localize(None) + count * offset
            found = self._days(moved if self.times.zone else moved.tz_localize(clock.tz))
            if (found - time) * count > 0:
                return found
        check_units(what, length, self.times.kind)
        return time + count * duration(what, length)

    def _on_the_calendar(self, length: Any) -> Any:
        """A week or a month counts from the start, and not from the next Sunday or month's end."""
        is_offset = isinstance(length, str | pd.DateOffset) and not is_bare(length)
        if "date" not in self.times.kind or not is_offset:
            return None
        try:
            offset = to_offset(re.sub(_UNIT, r"\1S", length) if isinstance(length, str) else length)
        except ValueError:
            return None
        units = {"Day": ("days", 1), "Week": ("days", 7), "MonthBegin": ("months", 1)}
        units |= {"QuarterBegin": ("months", 3), "YearBegin": ("months", 12)}
        if (kind := type(offset).__name__) in units:
            return pd.DateOffset(**{units[kind][0]: units[kind][1] * offset.n})
        return None if isinstance(offset, pd.offsets.Tick) else offset
