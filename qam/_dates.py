"""Dates as days since 1970. NumPy does the sums, since pandas 2 stops at the years 1677 and 2262."""

import datetime
import re
import warnings
from contextlib import suppress
from numbers import Real
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from qam._errors import QAMError

READ_FROM_THE_CLOCK = ("now", "today")  # by pandas, whatever format it is told
_EPOCH, _DAY = np.datetime64(0, "s"), np.timedelta64(1, "D")
_RULES_KNOWN = np.array(["1700", "2250"], "datetime64[us]")
_PLAIN_LENGTH = re.compile(r"([-+]?\d*\.?\d+(?:e[-+]?\d+)?)?\s*([mMQY]?)")
_DAYS = {"": 1.0, "M": 365.25 / 12, "Q": 365.25 / 4, "Y": 365.25}


def days_of(instants: np.ndarray) -> np.ndarray:
    return (instants - _EPOCH) / _DAY


def instants_of(days: np.ndarray) -> np.ndarray:
    return np.round(days * 86_400e6).astype("datetime64[us]")


def duration(what: str, value: object) -> float:
    """A positive length of time, in days. A plain number is in the units of the times."""
    if not 0 < (length := days_in(what, value)) < np.inf:
        raise QAMError(
            f"{what} must be a positive length of time, such as '365D' or '12h', or a number in the "
            f"units of the times; not {value!r}."
        )
    return length


def is_bare(length: object) -> bool:
    """Whether a length of time names no unit."""
    return (
        not any(map(str.isalpha, length)) if isinstance(length, str) else isinstance(length, Real)
    )


def check_units(what: str, length: object, kind: str) -> None:
    """Times of this kind may be years or anything else, unless they are dates or durations."""
    if "date" not in kind and kind != "duration" and not is_bare(length):
        raise QAMError(f"{what} must be a number, as the times are, not {length!r}.")


def days_in(what: str, value: object) -> float:
    """NaN for what is no length of time. A month, a quarter and a year have their mean lengths."""
    if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        return float(value)
    if isinstance(value, str) and (found := _PLAIN_LENGTH.fullmatch(value.strip())):
        if found[2] == "m":
            raise QAMError(f"{what}={value!r} could mean minutes or months. Write 'min' or 'M'.")
        return float(found[1] or 1) * _DAYS[found[2]] if value.strip() else np.nan
    if isinstance(value, datetime.timedelta | np.timedelta64 | str):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return float(pd.Timedelta(value) / pd.Timedelta(days=1))
    return np.nan


def clock_readings(series: pd.Series, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each row's own clock showed, and how far ahead of UTC it was; NaT where it has no zone."""
    offsets = np.full(len(series), "NaT", "timedelta64[s]")
    if series.dtype == object:
        clocks = np.full(len(series), "NaT", "datetime64[us]")
        present = series[~missing].tolist()
        zoned = [getattr(value, "tzinfo", None) is not None for value in present]
        pairs = list(zip(present, zoned, strict=True))
        clocks[~missing] = [v.replace(tzinfo=None) if has else v for v, has in pairs]
        offsets[~missing] = [v.utcoffset() if has else None for v, has in pairs]
        return clocks, offsets
    if series.dt.tz is None:
        return series.to_numpy(), offsets
    instants = series.dt.tz_convert(None).to_numpy()
    offsets = _offsets(instants, series.dt.tz)
    return instants + offsets, offsets


def zone_of(series: pd.Series) -> str | None:
    """The name of the one zone that all rows are in. A bare offset has none."""
    zones = {value.tzinfo for value in series} if series.dtype == object else {series.dt.tz}
    names = {getattr(zone, "key", None) or getattr(zone, "zone", None) for zone in zones}
    return "UTC" if zones == {datetime.UTC} else names.pop() if len(names) == 1 else None


def days_in_zone(days: np.ndarray, zone: str) -> np.ndarray:
    """From days in UTC to those of the zone's clocks."""
    instants = to_the_millisecond(days)
    return days_of(instants + _offsets(instants, _rules(zone)))


def days_from_zone(days: np.ndarray, zone: str) -> np.ndarray:
    """From the zone's clocks to days in UTC: the first moment at which they show so late a time."""
    clocks = to_the_millisecond(np.atleast_1d(days))
    held = pd.DatetimeIndex(clocks.astype("datetime64[us]").clip(*_RULES_KNOWN))
    zoned = held.tz_localize(_rules(zone), np.ones(len(held), bool), "shift_forward")
    offsets = (held - zoned.tz_convert(None)).to_numpy().astype("timedelta64[ms]")
    return days_of(clocks - offsets).reshape(np.shape(days))


def to_the_millisecond(days: np.ndarray) -> np.ndarray:
    return np.round(days * 86_400e3).astype("datetime64[ms]")  # a float holds no finer a time


def _rules(zone: str) -> ZoneInfo:
    try:
        return ZoneInfo(zone)
    except (LookupError, ValueError, OSError):
        raise QAMError(
            f"{zone!r} is not the name of a time zone, such as 'Europe/Berlin'"
        ) from None


def from_iso(texts: pd.Series) -> pd.Series:
    """Year-month-day, with any time and offset."""
    codes, distinct = pd.factorize(texts)
    return pd.Series(list(map(_from_iso, distinct))).reindex(codes).set_axis(texts.index)


def _from_iso(text: str) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:  # pandas also knows 2024/3/1 and 2024-03
        stamp = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if pd.isna(stamp) or text in READ_FROM_THE_CLOCK:
        raise QAMError(f"{text!r} is not a date as year-month-day")
    return stamp


def _offsets(instants: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    held = pd.DatetimeIndex(instants.astype("datetime64[us]").clip(*_RULES_KNOWN))
    clocks = held.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return (clocks - held).to_numpy().astype("timedelta64[s]")
