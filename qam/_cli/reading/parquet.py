"""Parquet, whose columns keep their stored types, and the meaning that pandas noted for them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from qam._cli.reading.layout import clean_name, locate, table_of
from qam._cli.reading.numerals import DecimalClues, value_of
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.values import convert
from qam._data.table import as_pandas
from qam._errors import QAMError, warn


def read_parquet(content: bytes, options: ReadOptions, wanted: Wanted) -> pd.DataFrame:
    refuse_row_flags(options)
    with opened(content) as file:
        stored, rows = list(types_in(file)), pd.RangeIndex(1, file.metadata.num_rows + 1)
        names, positions = locate(list(map(clean_name, stored)), options, wanted)
        values = {name: column_of(file, stored[j]) for name, j in positions.items()}
    if not len(rows):
        raise QAMError("The file has no rows of data.")
    return table_of(names, as_asked(values, rows, options, wanted), rows)


def refuse_row_flags(options: ReadOptions) -> None:
    if options.header_row or options.last_row or options.sheet:
        raise QAMError("--header-row, --last-row and --sheet do not apply to Parquet.")


@contextmanager
def opened(source: Any) -> Iterator[Any]:
    """Bytes or an open file. Checksums are verified, where the writer left any."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise QAMError("Reading Parquet needs pyarrow: pip install 'pyqam[files]'.") from None
    pa.array(
        pd.array([], "period[D]")
    )  # pandas tells Arrow of its own types when it first uses one
    try:
        source = pa.BufferReader(source) if isinstance(source, bytes) else source
        plain = pq.ParquetFile(source)
        # Where Arrow's schema was not stored, only the dictionary page has the categories' order.
        categorical = [
            name
            for name, kind in types_in(plain).items()
            if _note(plain, name).get("pandas_type") == "categorical" and kind == pa.string()
        ]
        yield pq.ParquetFile(
            source,
            metadata=plain.metadata,
            read_dictionary=categorical,
            coerce_int96_timestamp_unit="us",  # nanoseconds end in 2262, and Spark's dates go on
            page_checksum_verification=True,
        )
    except (QAMError, MemoryError):
        raise
    except pa.ArrowNotImplementedError as error:
        raise QAMError(f"The file holds what pyarrow cannot read: {error}.") from error
    except (pa.ArrowException, OSError, ValueError, LookupError) as error:
        raise QAMError(f"The Parquet file is damaged or incomplete ({error!s:.200}).") from error


def types_in(file: Any) -> dict[str, Any]:
    """Arrow's, by column. An index that has no name is no column."""
    return {f.name: f.type for f in file.schema_arrow if not f.name.startswith("__index_level_")}


def column_of(
    file: Any, name: str, groups: Sequence[int] | None = None, kind: Any = None
) -> pd.Series:
    """Of these row groups, or all. `kind` is an Arrow type to cast it to."""
    groups = range(file.num_row_groups) if groups is None else groups
    table = file.read_row_groups(groups, [name])
    if table.num_columns > 1:
        raise QAMError(
            f"The file has {table.num_columns} columns named {name!r}. Rename all but one."
        )
    if (stored := table.column(0)).type.num_fields:
        raise QAMError(f"Column {name!r} holds lists or records, not single values.")
    try:
        column = as_pandas(stored if kind is None else stored.cast(kind))
    except (ValueError, NotImplementedError) as error:
        as_what = "" if kind is None else f" as {kind}, its type in other files"
        raise QAMError(f"Column {name!r} cannot be read{as_what}: {error}.") from error
    if pd.api.types.infer_dtype(column) == "bytes":  # some writers do not mark text as such
        column = column.str.decode("utf-8", "backslashreplace")
    column = _as_noted(column, _note(file, name))
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if (
        is_ordered
        and column.cat.categories.inferred_type == "string"
        and not _has_dictionary(file, name)
    ):
        warn(
            f"The file does not store the order of the levels of {name!r}, so they have none here."
        )
        return column.astype(object)
    return column


def _note(file: Any, name: str) -> dict[str, Any]:
    notes = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
    return next((note for note in notes if note.get("field_name", note["name"]) == name), {})


def _as_noted(column: pd.Series, note: dict[str, Any]) -> pd.Series:
    """Parquet itself has no categories of numbers, periods, durations or time zones."""
    kind, details = note.get("numpy_type", ""), note.get("metadata") or {}
    if note.get("pandas_type") == "categorical":
        return pd.Series(pd.Categorical(column, ordered=details["ordered"]))
    if column.dtype.kind == "i" and kind.startswith(("period[", "timedelta64[")):
        counts = column.to_numpy(np.int64, na_value=pd.NaT.value)
        is_period = kind.startswith("period")
        return pd.Series(
            pd.arrays.PeriodArray(counts, dtype=kind) if is_period else counts.view(kind)
        )
    if isinstance(column.dtype, pd.DatetimeTZDtype) and details.get("timezone"):
        return column.dt.tz_convert(details["timezone"])
    return column


def _has_dictionary(file: Any, name: str) -> bool:
    j = [column.path for column in file.schema].index(name)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    return all(group.column(j).has_dictionary_page for group in groups)


def as_asked(
    values: Mapping[str, pd.Series], rows: pd.Index, options: ReadOptions, wanted: Wanted
) -> dict[str, pd.Series]:
    """On these row numbers. Only a flag, or a model that was fitted on another kind, changes a column."""
    return {
        name: _as_kind(column.set_axis(rows).rename(name), wanted.kinds.get(name), options)
        for name, column in values.items()
    }


def _as_kind(column: pd.Series, kind: str | None, options: ReadOptions) -> pd.Series:
    if options.na:
        numbers = [value_of(text, ".") for text in options.na]
        column = column.mask(column.astype(str).isin(options.na) | column.isin(numbers))
    if kind == "factor":
        return column.astype("category")
    if kind and isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if kind and pd.api.types.infer_dtype(column) == "string":
        return convert(column.astype(object).fillna(""), kind, options, DecimalClues())
    return column
