"""A folder of Parquet files as a Dask frame, with the rows and types that pyarrow.dataset gives."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd

from qam._cli.reading.layout import clean_name, locate, naming, table_of
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.parquet import as_asked, column_of, opened, refuse_row_flags, types_in
from qam._data.table import as_pandas
from qam._errors import QAMError, warn
from qam._text import listed

_ROWS_PER_PIECE = 1_000_000
_NAMED_PARQUET = re.compile(r"(?i)\.(?:parquet|parq|pq)\b(?!\.crc)")
_KEY = re.compile(r"([^/=]+)=([^/]*)/")  # as in year=2024/
_MOST_NAMED = 3


class _File(NamedTuple):
    path: str
    types: dict[str, Any]  # Arrow's, by column
    keys: dict[str, str]
    group_rows: list[int]


class _Column(NamedTuple):
    stored: str  # its name in the files
    kind: Any  # the Arrow type that suits all the files, or None if only folders give it
    is_whole: bool  # whether every folder gives a whole number


def read_folder(location: str, options: ReadOptions, wanted: Wanted) -> Any:
    """The index counts the rows from 1, through all the files in the order of their names."""
    import dask.dataframe
    from fsspec.core import url_to_fs

    refuse_row_flags(options)
    try:
        system, root = url_to_fs(location)
        files = _data_files(system, root)
    except QAMError:
        raise
    except (OSError, ImportError, ValueError) as error:
        raise QAMError(f"Cannot read {location!r}: {error}") from None
    if not files:
        raise QAMError(f"{location!r} holds no Parquet files with rows.")
    wanted = wanted.with_factors(options.factor)
    stored = list(dict.fromkeys(name for file in files for name in (*file.types, *file.keys)))
    with naming(location):
        names, positions = locate(list(map(clean_name, stored)), options, wanted)
    plan = {name: _column(stored[j], files, name in wanted.kinds) for name, j in positions.items()}
    read = partial(_read, system=system, plan=plan, names=names, options=options, wanted=wanted)
    with dask.config.set({"dataframe.convert-string": False}):  # it would make decimals text
        meta, pieces = table_of(names, {}, pd.RangeIndex(0)).astype(object), list(_pieces(files))
        return dask.dataframe.from_map(read, pieces, meta=meta, enforce_metadata=False)


def _data_files(system: Any, root: str) -> list[_File]:
    """A file is Parquet by its first bytes. One that is so only by its name is damaged."""
    tops = system.glob(root) if "*" in root else system.ls(root, detail=False)
    files, others, base = [], [], len(re.sub(r"[^/]*\*.*", "", root))
    for path in sorted(_below(system, tops), key=_in_natural_order):
        if posixpath.basename(path).startswith("_"):
            others += [path] * bool(_NAMED_PARQUET.search(path[base:]) or system.isdir(path))
            continue
        with system.open(path) as stream, naming(path):
            if stream.read(4) != b"PAR1" and not _NAMED_PARQUET.search(posixpath.basename(path)):
                others.append(path)
                continue
            with opened(stream) as file:
                keys = {unquote(key): unquote(text) for key, text in _KEY.findall(path[base:])}
                sizes = [file.metadata.row_group(j).num_rows for j in range(file.num_row_groups)]
                files += [_File(path, types_in(file), keys, sizes)] * any(sizes)
    if files and others:
        warn(
            f"Left out, because they are not Parquet files or their names start with _: {_some(others)}."
        )
    return files


def _in_natural_order(path: str) -> str:
    """part.9 comes before part.10, as Dask wrote them."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path)


def _below(system: Any, paths: Sequence[str], above: tuple[str, ...] = ()) -> Iterator[str]:
    """Links are followed, but not round a loop. A folder whose name starts with _ is not entered."""
    for path in (p for p in paths if not posixpath.basename(p.rstrip("/")).startswith(".")):
        seen = (*above, os.path.realpath(posixpath.dirname(path)))
        if not system.isdir(path) or posixpath.basename(path).startswith("_"):
            yield path
        elif os.path.realpath(path) not in seen:
            yield from _below(system, system.ls(path, detail=False), seen)


def _some(paths: Sequence[str]) -> str:
    more = len(paths) - _MOST_NAMED
    return listed([*paths[:_MOST_NAMED], *[f"{more} more"] * (more > 0)])


def _column(name: str, files: Sequence[_File], has_kind: bool) -> _Column:
    if lacking := [file.path for file in files if name not in file.types and name not in file.keys]:
        warn(f"Column {name!r} is missing in every row of {_some(lacking)}.")
    texts = {text for file in files if (text := _key(file, name)) is not None}
    # Labels that were asked for as such, or that would merge, keep their leading zeros.
    is_whole = all(re.fullmatch(r"-?[0-9]+", text) for text in texts)
    is_whole = is_whole and len(set(map(int, texts))) == len(texts)
    is_whole = is_whole and (not has_kind or all(str(int(text)) == text for text in texts))
    types = {file.path: _of_values(file.types[name]) for file in files if name in file.types}
    is_zoned = {bool(kind.tz): path for path, kind in types.items() if hasattr(kind, "tz")}
    if len(is_zoned) > 1:
        raise QAMError(
            f"Column {name!r} has a time zone in {is_zoned[True]}, and none in {is_zoned[False]}."
        )
    return _Column(name, _common(list(types.values()), has_kind) if types else None, is_whole)


def _key(file: _File, name: str) -> str | None:
    return None if (text := file.keys.get(name)) == "__HIVE_DEFAULT_PARTITION__" else text


def _of_values(kind: Any) -> Any:
    import pyarrow as pa

    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.string() if str(kind) in ("large_string", "string_view") else kind


def _common(types: Sequence[Any], has_kind: bool) -> Any:
    """The type that holds them all; or else the first, unless it would lose times of day or numbers.

    A column that will be read as some kind anyway stays text, if any file has it so.
    """
    import pyarrow as pa

    try:
        schemas = [pa.schema([("", kind)]) for kind in dict.fromkeys(types)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        if has_kind and pa.string() in types:
            return pa.string()
        return max(types, key=lambda t: (pa.types.is_timestamp(t), str(t) not in ("null", "bool")))


def _pieces(files: Sequence[_File]) -> Iterator[tuple[_File, range, pd.Index]]:
    """Some row groups of a file, and the numbers of their rows."""
    first = 1
    for file in files:
        count = len(file.group_rows)
        step = max(count * _ROWS_PER_PIECE // sum(file.group_rows), 1)
        for start in range(0, count, step):
            rows = pd.RangeIndex(first, first := first + sum(file.group_rows[start : start + step]))
            yield file, range(start, min(start + step, count)), rows


def _read(
    piece: tuple[_File, range, pd.Index],
    *,
    system: Any,
    plan: Mapping[str, _Column],
    names: list[str],
    options: ReadOptions,
    wanted: Wanted,
) -> pd.DataFrame:
    file, groups, rows = piece
    with system.open(file.path) as stream, naming(file.path), opened(stream) as parquet:
        values = {name: _values(parquet, file, groups, len(rows), c) for name, c in plan.items()}
        values = as_asked(values, rows, options, wanted)
    for name, column in values.items():  # Dask can join categories only if they have one type
        if isinstance(column.dtype, pd.CategoricalDtype):
            values[name] = column.cat.rename_categories(column.cat.categories.astype(object))
    return table_of(names, values, rows)


def _values(parquet: Any, file: _File, groups: range, rows: int, column: _Column) -> pd.Series:
    import pyarrow as pa

    if (own := file.types.get(column.stored)) is not None:
        is_kept = _of_values(own) == column.kind or isinstance(own, pa.BaseExtensionType)
        return column_of(parquet, column.stored, groups, None if is_kept else column.kind)
    text = _key(file, column.stored)
    if column.kind is not None:  # other files store it
        return as_pandas(pa.repeat(text, rows).cast(column.kind))
    label = int(text) if text is not None and column.is_whole else text
    return pd.Series(pd.Categorical([label]).repeat(rows))
