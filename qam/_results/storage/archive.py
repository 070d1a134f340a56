"""The saved-model file: a zip of one JSON document and plain arrays."""

import json
import os
import zipfile
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from qam import _limits
from qam._errors import QAMError
from qam._files import as_path, replacing
from qam._results.storage.designs import Saved, require
from qam._results.storage.migrations import from_format_1, from_format_2
from qam._version import __version__

FORMAT = 3
_UPGRADES = {1: from_format_1, 2: from_format_2}  # each to the next format
_DOCUMENT = "qam.json"
# What an entry may unpack to: so many bytes, and so many more for each byte of the file.
_DOCUMENT_BYTES, _ARRAY_BYTES = (4_000_000, 20), (50_000_000, 50)
_CONTAINERS = 400_000  # lists and objects in the document, and one more for each byte

Path = str | os.PathLike[str]


def write(path: Path, kind: str, content: Saved) -> None:
    arrays: list[np.ndarray] = []
    packed = pack(content, arrays)
    document = {"format": FORMAT, "qam": __version__, "kind": kind, "content": packed}
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        text = json.dumps(document, allow_nan=False)
        # A long one is not compressed, so that `read` never takes it for too large.
        archive.writestr(_DOCUMENT, text, zipfile.ZIP_STORED if len(text) > _CONTAINERS else None)
        for position, array in enumerate(arrays):
            with archive.open(f"arrays/{position}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read(path: Path, builders: Mapping[str, Callable[[Saved], Any]]) -> Any:
    """`builders` makes the result from the content, in the current format, by its kind."""
    name = repr(path := as_path(path))
    try:
        with zipfile.ZipFile(path) as archive:
            if _DOCUMENT not in archive.namelist():
                raise QAMError(f"{name} is a zip file, but not a qam model.")
            document = json.loads(_text_of(archive))
            if document["format"] > FORMAT:
                raise QAMError(
                    f"{name} has format {document['format']}, from a newer qam; this one reads up "
                    f"to format {FORMAT}. Upgrade pyqam."
                )

            @cache
            def array(position: int) -> np.ndarray:
                with archive.open(f"arrays/{position}.npy") as entry:
                    return np.lib.format.read_array(entry, allow_pickle=False)

            while document["format"] < FORMAT:
                document = _UPGRADES[document["format"]](document, array)
            return builders[document["kind"]](unpack(document["content"], array))
    except QAMError:
        raise
    except OSError as error:
        raise QAMError(f"Cannot read {name}: {error.strerror or error}.") from None
    except Exception as error:  # the zip, JSON and array layers share no base class
        raise QAMError(
            f"{name} is not a qam model, or is truncated or damaged ({error!s:.200})."
        ) from None


def _text_of(archive: zipfile.ZipFile) -> bytes:
    """The document, if the archive unpacks to no more than a model of its size can need."""
    packed = sum(entry.compress_size for entry in archive.infolist())
    size = archive.getinfo(_DOCUMENT).file_size
    require(size <= np.dot(_DOCUMENT_BYTES, (1, packed)), "size")
    with archive.open(_DOCUMENT) as entry:
        text = entry.read(size)
    require(text.count(b"[") + text.count(b"{") <= _CONTAINERS + packed, "size")
    # The root of a covariance can be nearly all zeros. Each of its rows has a name in the text.
    names = text.count(b'"') // 2
    roots = text.count(b'"root"') * 32 * names * min(names, _limits.COEFFICIENTS)
    unpacked = sum(entry.file_size for entry in archive.infolist())
    require(unpacked <= np.dot(_ARRAY_BYTES, (1, packed)) + roots, "size")
    return text


def pack(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn arrays, sparse matrices, tables and floats that are not finite into what JSON can hold.

    Each becomes an object with one key that starts with $. No key comes from the user, whose names are
    saved in lists of pairs. Arrays are appended to `arrays`, and stand in the result by position.
    """

    def each(items: Any) -> list[Any]:
        return [pack(item, arrays) for item in items]

    match value:
        case np.generic():
            return pack(value.item(), arrays)
        case float() if not np.isfinite(value):
            return {"$float": repr(value)}
        case np.ndarray():
            arrays.append(value)
            return {"$array": len(arrays) - 1}
        case tuple() | list():
            return each(value)
        case dict():
            return dict(zip(value, each(value.values()), strict=True))
        case sparse.csr_array():
            return {"$sparse": each([value.data, value.indices, value.indptr, value.shape])}
        case pd.DataFrame():
            return {"$table": each((name, value[name].tolist()) for name in value.columns)}
    return value


def unpack(value: Any, array: Callable[[int], np.ndarray]) -> Any:
    """The inverse of `pack`, but that every list becomes a tuple."""

    def each(items: Any) -> tuple[Any, ...]:
        return tuple(unpack(item, array) for item in items)

    match value:
        case list():
            return each(value)
        case {"$float": text}:
            return float(text)
        case {"$array": position}:
            return array(position)
        case {"$sparse": parts}:
            *content, shape = each(parts)
            matrix = sparse.csr_array(tuple(content), shape=shape)
            matrix.copy().check_format()
            return matrix
        case {"$table": columns}:
            return pd.DataFrame({name: list(cells) for name, cells in each(columns)})
        case dict():
            return dict(zip(value, each(value.values()), strict=True))
    return value
