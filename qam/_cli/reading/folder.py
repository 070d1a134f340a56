"""A folder of Parquet files as a Dask frame. Each piece is read as a single file would be."""

import re
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd

from qam._cli.reading.parquet import column_of, names_in, opened
from qam._errors import QAMError, unknown

_ROWS_PER_PIECE = 1_000_000
_DATA_FILE = re.compile(r"(?:[^._/][^/]*/)*[^._/][^/]*\.(?:parquet|parq|pq)", re.IGNORECASE)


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
