"""Parquet, whose columns keep their stored types: one file, or a folder of them as a Dask frame."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from qam._cli.reading.layout import clean_name, locate
from qam._cli.reading.numerals import DecimalClues, value_of
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.values import convert
from qam._data.table import as_pandas
from qam._errors import QAMError, unknown

_ROWS_PER_PIECE = 1_000_000
_DATA_FILE = re.compile(r"(?:[^._/][^/]*/)*[^._/][^/]*\.(?:parquet|parq|pq)", re.IGNORECASE)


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


class _Piece(NamedTuple):
    path: str
    groups: range
    names: list[str]
    labels: dict[str, Any]  # from folders such as year=2024


def read_folder(location: str, factors: tuple[str, ...]) -> Any:
    import dask
    import dask.dataframe
    from fsspec.core import url_to_fs

    try:
        system, root = url_to_fs(location)
        paths = system.glob(root) if "*" in root else system.find(root)
    except (OSError, ValueError, ImportError) as error:
        raise QAMError(f"Cannot read {location!r}: {error}") from None
    inner = {path: path[len(root.partition("*")[0]) :].lstrip("/") for path in paths}
    paths = [
        path
        for path in paths
        if not inner[path] or "*" in root or _DATA_FILE.fullmatch(inner[path])
    ]
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path))
    if not (pieces := [piece for path in paths for piece in _pieces(system, path, inner[path])]):
        raise QAMError(f"{location!r} holds no Parquet files with rows.")
    names = list(dict.fromkeys(name for piece in pieces for name in (*piece.names, *piece.labels)))
    for name in set(factors) - set(names):
        raise unknown("column", name, names, "--factor")
    with dask.config.set({"dataframe.convert-string": False}):  # it would make decimals text
        read = partial(_read, system=system, names=names, factors=factors)
        meta = pd.DataFrame(columns=names)
        return dask.dataframe.from_map(read, pieces, meta=meta, enforce_metadata=False)


def _pieces(system: Any, path: str, inner: str) -> list[_Piece]:
    with system.open(path) as stream, opened(stream, repr(path)) as file:
        rows, count, names = file.metadata.num_rows, file.num_row_groups, names_in(file)
    texts = {unquote(key): unquote(text) for key, text in re.findall(r"([^/=]+)=([^/]*)/", inner)}
    labels: dict[str, Any] = {
        key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, text in texts.items()
    }
    labels |= {key: int(text) for key, text in texts.items() if re.fullmatch(r"0|-?[1-9]\d*", text)}
    step = max(count * _ROWS_PER_PIECE // max(rows, 1), 1)
    starts = range(0, count if rows else 0, step)
    return [_Piece(path, range(at, min(at + step, count)), names, labels) for at in starts]


def _read(
    piece: _Piece, columns: Any = None, *, system: Any, names: list[str], factors: tuple[str, ...]
) -> pd.DataFrame:
    """Dask passes the `columns` that are used."""
    columns = names if columns is None else columns
    for name in set(columns) - {*piece.names, *piece.labels}:
        raise QAMError(f"{piece.path!r} lacks the column {name!r}, which other files have.")
    with system.open(piece.path) as stream, opened(stream, repr(piece.path)) as file:
        rows = pd.RangeIndex(sum(file.metadata.row_group(j).num_rows for j in piece.groups))
        values = {
            name: column_of(file, name, piece.groups) if name in piece.names else piece.labels[name]
            for name in columns
        }
    labelled = (name for name in columns if name in factors or name not in piece.names)
    return pd.DataFrame(values, rows, copy=False).astype(dict.fromkeys(labelled, "category"))
