"""A pandas column as plain values: numbers, booleans or a categorical."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qam._dates import clock_readings, days_of, instants_of, zone_of
from qam._errors import QAMError

LONG = 2**53  # from here on, floats skip whole numbers
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}


@dataclass(frozen=True)
class Column:
    """Dates count days since 1970 (UTC if zoned), durations days, and times of day hours.

    Numbers are floats, but for whole numbers of which some are long.
    """

    kind: str  # number, boolean, factor, date, zoned date, duration, time, or empty
    values: np.ndarray | pd.Categorical
    missing: np.ndarray
    zone: str | None = None  # of zoned dates, if it has a name
    wall_clock: np.ndarray | None = None  # their days, as each was written


def read_column(name: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "f":
        values = series.to_numpy(dtype=float)
        missing = np.isnan(values)
        return Column("empty" if missing.all() else "number", values, missing)
    missing = series.isna().to_numpy()
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Column("factor", series.array, missing)
    if missing.all():
        return Column("empty", np.full(len(series), np.nan), missing)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    content = pd.api.types.infer_dtype(series[~missing] if series.dtype == object else series)
    if content in _NUMBERS:
        return _numbers(series, missing, content)
    if content == "boolean":
        return Column("boolean", series.to_numpy(dtype=bool, na_value=False), missing)
    if content in ("datetime64", "datetime", "date"):
        return _dates(name, series, missing)
    if content in ("timedelta64", "timedelta"):
        spans = np.asarray(series.where(~missing, None) if series.dtype == object else series)
        spans = spans.astype("timedelta64[us]") if spans.dtype == object else spans
        return Column("duration", spans / np.timedelta64(1, "D"), missing)
    if content == "time":
        hours = series.map(_hours, na_action="ignore")
        return Column("time", hours.to_numpy(dtype=float, na_value=np.nan), missing)
    if content in ("string", "interval"):
        return Column("factor", pd.Categorical(series), missing)
    examples = {type(value).__name__: value for value in series[~missing]}
    raise QAMError(
        f"Column {name!r} must hold only numbers, only text, or only dates; it holds "
        + " and ".join(f"{value!r:.40} ({kind})" for kind, value in list(examples.items())[:3])
        + "."
    )


def _numbers(series: pd.Series, missing: np.ndarray, content: str) -> Column:
    values = series.to_numpy(dtype=float, na_value=np.nan)
    column = Column("number", values, np.isnan(values))
    if content == "floating" or not LONG <= np.nanmax(np.abs(values)) < np.inf:
        return column
    exact = series.where(~missing, 0).to_numpy()
    if exact.dtype != object:
        return replace(column, values=exact)
    whole = np.array(list(map(int, exact)), dtype=object)
    return replace(column, values=whole) if (whole == exact).all() else column


def _dates(name: str, series: pd.Series, missing: np.ndarray) -> Column:
    wall_clock, offsets = clock_readings(series, missing)
    if np.isnan(offsets[~missing]).all():
        return Column("date", days_of(wall_clock), missing)
    if np.isnan(offsets[~missing]).any():
        raise QAMError(f"Column {name!r} mixes times with a zone and times without one.")
    days = days_of(wall_clock - offsets)
    return Column("zoned date", days, missing, zone_of(series[~missing]), days_of(wall_clock))


def _hours(time: Any) -> float:
    return float(time.hour + time.minute / 60 + (time.second + time.microsecond / 1e6) / 3600)


def restore(kind: str, numbers: np.ndarray) -> Any:
    """Numbers back to the type of the column they came from."""
    if kind in ("date", "zoned date"):
        instants = pd.DatetimeIndex(instants_of(numbers))
        return instants.tz_localize("UTC") if kind == "zoned date" else instants
    if kind == "duration":
        return pd.to_timedelta(numbers, unit="D")
    return numbers
