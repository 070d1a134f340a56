"""A table of pandas, Polars, Arrow, NumPy or records, and its columns as numbers, booleans or labels."""

import sys
from collections.abc import Collection, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise
from numbers import Integral, Real
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from qam._dates import clock_readings, days_of, instants_of, zone_of
from qam._errors import QAMError, unknown
from qam._formula.syntax import LONG

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
_FEW_CELLS = 1000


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
    if content == "mixed" and all(isinstance(value, UUID) for value in series[~missing]):
        series, content = series.map(str, na_action="ignore"), "string"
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


def as_text(kind: str, numbers: np.ndarray) -> list[str]:
    """The same, as a message shows them."""
    return [f"{x:.6g}" if isinstance(x, float) else str(x) for x in restore(kind, numbers)]


class Table:
    """Reads a column only when it is asked for, and never writes to them."""

    def __init__(
        self, data: Any, expected: Collection[str] = (), optional: Collection[str] = ()
    ) -> None:
        """An empty list of records has the `expected` columns, and any list may omit the `optional`."""
        if isinstance(data, list | tuple):
            data = _of_records(data, expected, optional)
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, Mapping):
            labels = list(data)
        elif isinstance(data, pd.DataFrame):
            labels = data.columns.tolist()
        else:
            labels = (data := _foreign(data)).columns
        self._data: Any = data
        self._labels = {str(label): label for label in labels}
        self._all_labels, self._frame = labels, data if isinstance(data, pd.DataFrame) else None

    @property
    def names(self) -> list[str]:
        return list(self._labels)

    def head(self, name: str, rows: int | None = None) -> pd.Series:
        has_twins = len(self._labels) < len(self._all_labels)
        if has_twins and (count := sum(str(label) == name for label in self._all_labels)) > 1:
            raise QAMError(f"The table has {count} columns named {name!r}.")
        label, data = self._labels[name], self._data
        column = _of_mapping(label, data) if isinstance(data, Mapping) else data[label]
        if rows is not None and rows < len(column):
            column = column.head(rows)
        return as_pandas(column)

    def columns(self, names: Collection[str]) -> tuple[dict[str, pd.Series], pd.Index]:
        """The named columns, and the table's own index, which they are on."""
        for name in names:
            if name not in self._labels:
                if self._frame is not None and name in self._frame.index.names:
                    raise QAMError(f"{name!r} is the table's index. Call reset_index() first.")
                raise unknown("column", name, self.names)
        series = {name: self.head(name) for name in names}
        if self._frame is not None:
            return series, self._frame.index
        index = self._shared_index(series)
        return {name: column.set_axis(index) for name, column in series.items()}, index

    def numbers(self, names: Collection[str]) -> tuple[dict[str, Column], pd.Index] | None:
        """`columns`, read in one step, if they are a few rows of nothing but numbers.

        pandas takes longer to make a Series of one row than a model does to predict from it.
        """
        frame = self._frame
        if frame is None or frame.size > _FEW_CELLS or len(self._labels) < frame.shape[1]:
            return None
        if (cells := frame.to_numpy()).dtype != float or not (np.abs(cells) < LONG).all():
            return None
        columns, none = dict(zip(self._labels, cells.T, strict=True)), np.zeros(len(cells), bool)
        return {name: Column("number", columns[name], none) for name in names}, frame.index

    def select(self, names: Collection[str]) -> pd.DataFrame:
        """The same as a frame, which takes longer to make than one row does to predict."""
        series, index = self.columns(names)
        return pd.DataFrame(series, index, copy=False)

    def _shared_index(self, series: dict[str, pd.Series]) -> pd.Index:
        series = series or {name: self.head(name) for name in self.names[:1]}
        lengths = {name: len(column) for name, column in series.items()}
        if len(set(lengths.values())) > 1:
            raise QAMError(f"The columns differ in length: {lengths}.")
        indexes = [s.index for s in series.values() if not s.index.equals(pd.RangeIndex(len(s)))]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise QAMError("The columns are Series with different indexes; align them first.")
        return indexes[0] if indexes else pd.RangeIndex(max(lengths.values(), default=0))


def _of_records(
    records: Sequence[Any], expected: Collection[str], optional: Collection[str]
) -> dict[Any, list[Any]]:
    """A field that a record lacks is missing there, unless all lack it and it seems to be misspelled."""
    for position, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise QAMError(
                f"A list must hold a dict for each row, such as {{'x': 1.5}}, but item {position} is "
                f"{record!r:.40}."
            )
    names = dict.fromkeys(chain.from_iterable(records) if records else expected)
    others = [str(name).lower() for name in names if name not in expected]
    omitted = (name for name in optional if not get_close_matches(name.lower(), others, 1, 0.8))
    return {name: _alike([r.get(name) for r in records]) for name in (*names, *omitted)}


def _alike(cells: list[Any]) -> "_Fields":
    """Records from different sources may write one number, or one date, in different types."""
    kinds = {type(cell) for cell in cells if cell is not None}
    if len(kinds) > 1 and all(issubclass(kind, Real | Decimal) for kind in kinds):
        cells = [c if c is None else int(c) if isinstance(c, Integral) else float(c) for c in cells]
    elif str in kinds:
        cells = [cell.isoformat() if isinstance(cell, date) else cell for cell in cells]
    return _Fields(cells)


class _Fields(list):
    """One field of some records. Each of its items is one cell, even if that holds a list."""


def _of_mapping(name: object, data: Mapping[Any, Any]) -> pd.Series:
    if isinstance(values := data[name], _Fields):
        return pd.Series(values, dtype=object)
    if np.isscalar(values):  # one value for every row
        columns = (v for v in data.values() if isinstance(v, Sized) and not np.isscalar(v))
        return pd.Series([values] * max(map(len, columns), default=1))
    if len(shape := shape_of(values)) > 1:
        raise QAMError(f"Column {name!r} must be one-dimensional, not of shape {shape}.")
    return as_pandas(values)


def _foreign(data: Any) -> Any:
    import narwhals

    if type(data).__name__ == "RecordBatch":
        data = sys.modules["pyarrow"].table(data)
    try:
        return narwhals.from_native(data, eager_only=True)
    except TypeError:
        raise QAMError(
            f"Expected a table (pandas, Polars, Arrow, a dict of arrays or a list of dicts), not "
            f"{type(data).__name__}. Read a file, or compute a Dask or lazy frame, first; for one row, "
            "use df.iloc[[0]]."
        ) from None


def as_pandas(column: Any) -> pd.Series:
    """Whole numbers beside a missing one stay whole, since floats would merge long identifiers."""
    if isinstance(column, pd.Series):
        if not isinstance(column.dtype, pd.ArrowDtype):
            return column
        return _from_arrow(column.array.__arrow_array__()).set_axis(column.index)
    library = type(column).__module__.partition(".")[0]
    if library == "pyarrow":
        return _from_arrow(column)
    if library in ("polars", "narwhals"):
        return _from_narwhals(column)
    if isinstance(column, np.ma.MaskedArray) and column.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(column.data, np.ma.getmaskarray(column)))
    if isinstance(column, list | tuple) and pd.api.types.infer_dtype(column) == "integer":
        return pd.Series(column, dtype=object)
    if isinstance(column, np.ma.MaskedArray | list | tuple) or hasattr(column, "isna"):
        return as_pandas(pd.Series(column))
    return pd.Series(np.atleast_1d(column), copy=False)


def shape_of(column: Any) -> tuple[int, ...]:
    """NumPy would convert an Arrow array to find out, and cannot convert them all."""
    is_arrow = hasattr(column, "null_count") and hasattr(column, "type")
    return (len(column),) if is_arrow else np.shape(column)


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        chunks = getattr(column, "chunks", [column]) or [pa.array([], kind)]
        return joined([_from_dictionary(chunk) for chunk in chunks])
    if pa.types.is_integer(kind) and column.null_count:
        values = column.fill_null(0).to_numpy(zero_copy_only=False)
        return pd.Series(pd.arrays.IntegerArray(values, np.asarray(column.is_null())))
    if str(kind) == "string_view":
        return pd.Series(column.to_pylist(), dtype=object)
    if str(kind) == "extension<arrow.uuid>":
        return pd.Series([label and str(label) for label in column.to_pylist()], dtype=object)
    return column.to_pandas(date_as_object=False)


def _from_dictionary(chunk: Any) -> pd.Series:
    """Arrow allows a dictionary to repeat a value, or to hold a null."""
    positions, levels = pd.factorize(_from_arrow(chunk.dictionary))
    codes = np.append(positions, -1)[np.asarray(chunk.indices.cast("int64").fill_null(-1))]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=chunk.type.ordered))


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals as nw

    series = nw.from_native(column, series_only=True)
    kind = series.dtype
    if series.implementation.is_pyarrow():
        return _from_arrow(series.to_native())
    if kind == nw.Enum:
        levels = series.to_native().dtype.categories.to_list()
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True))
    if zone := getattr(kind, "time_zone", None):
        instants = pd.Series(
            series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        )
        return instants.dt.tz_localize("UTC").dt.tz_convert(zone)
    if kind.is_integer() and "128" not in str(kind):
        values = series.fill_null(0).to_numpy()
        return as_pandas(
            np.ma.array(values, mask=series.is_null().to_numpy()) if series.null_count() else values
        )
    if kind.is_float() or kind in (nw.Date, nw.Datetime, nw.Duration):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)


def joined(parts: Sequence[pd.Series]) -> pd.Series:
    """Pieces of one column, end to end. pandas would drop a categorical type that differs by piece."""
    kinds = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if kinds:
        ordered = any(kind.ordered for kind in kinds)
        levels = [kind.categories for kind in kinds]
        levels += [pd.Categorical(p).categories for p in parts if p.dtype != "category"]
        whole = pd.CategoricalDtype(_all_levels(levels, ordered, parts[0].name), ordered)
        parts = [
            part.astype("category").cat.set_categories(whole.categories, ordered) for part in parts
        ]
    return pd.concat(parts, ignore_index=True)


def _all_levels(lists: Sequence[pd.Index], ordered: bool, name: object) -> Any:
    """In the one order that the lists imply, or else sorted."""
    if all(levels.equals(lists[0]) for levels in lists):
        return lists[0]
    union = pd.Categorical([level for levels in lists for level in levels]).categories
    if all(union[union.isin(levels)].tolist() == levels.tolist() for levels in lists):
        return union
    steps = {step for levels in lists for step in pairwise(levels)}
    sorter = TopologicalSorter[Any](dict.fromkeys(union, ()))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        if steps.issuperset(pairwise(order := list(sorter.static_order()))):
            return order
    except CycleError:
        pass
    if ordered:
        raise QAMError(
            f"The pieces of the ordered column {name!r} do not agree on one order of its levels. "
            "Give them all the same categories."
        )
    return union
