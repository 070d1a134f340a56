"""Parquet, whose columns keep the types that they were stored with."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from qam._cli.reading.layout import clean_name, locate
from qam._cli.reading.numerals import DecimalClues, value_of
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.values import convert
from qam._data.table import as_pandas
from qam._errors import QAMError


def read_parquet(content: bytes, options: ReadOptions, wanted: Wanted) -> pd.DataFrame:
    if options.header_row or options.last_row:
        raise QAMError("--header-row and --last-row do not apply to Parquet.")
    with opened(content, "The Parquet file") as file:
        stored, rows = names_in(file), pd.RangeIndex(1, file.metadata.num_rows + 1)
        names, positions = locate(list(map(clean_name, stored)), options, wanted)
        values = {name: column_of(file, stored[j]).set_axis(rows) for name, j in positions.items()}
    if not len(rows):
        raise QAMError("The file has no rows of data.")
    frame = dict.fromkeys(names, np.nan) | {
        name: _as_asked(column.rename(name), wanted.kinds.get(name), options)
        for name, column in values.items()
    }
    return pd.DataFrame(frame, rows, copy=False).reset_index(drop=True)


@contextmanager
def opened(source: Any, name: str) -> Iterator[Any]:
    """Bytes or an open file. Checksums are verified, where the writer left any."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise QAMError("Reading Parquet needs pyarrow: pip install 'pyqam[files]'.") from None
    try:
        source = pa.BufferReader(source) if isinstance(source, bytes) else source
        yield pq.ParquetFile(source, page_checksum_verification=True)
    except (QAMError, MemoryError):
        raise
    except pa.ArrowNotImplementedError as error:
        raise QAMError(f"{name} holds what pyarrow cannot read: {error}.") from error
    except (pa.ArrowException, OSError, ValueError, LookupError) as error:
        raise QAMError(f"{name} is damaged or incomplete ({error!s:.200}).") from error


def names_in(file: Any) -> list[str]:
    return [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]


def column_of(file: Any, name: str, groups: Sequence[int] | None = None) -> pd.Series:
    table = file.read_row_groups(range(file.num_row_groups) if groups is None else groups, [name])
    if table.schema.field(0).type.num_fields:
        raise QAMError(f"Column {name!r} holds lists or records, not single values.")
    column = as_pandas(table.column(0))
    if pd.api.types.infer_dtype(column) == "bytes":  # some writers do not mark text as such
        column = column.str.decode("utf-8", "backslashreplace")
    # Parquet keeps a categorical of numbers as plain numbers, but pandas leaves a note.
    for note in (file.schema_arrow.pandas_metadata or {}).get("columns", ()):
        if (note.get("field_name"), note["pandas_type"]) == (name, "categorical"):
            return pd.Series(pd.Categorical(column, ordered=note["metadata"]["ordered"]))
    return column


def _as_asked(column: pd.Series, kind: str | None, options: ReadOptions) -> pd.Series:
    """Only a flag, or a model that was fitted on another kind, changes a column."""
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
