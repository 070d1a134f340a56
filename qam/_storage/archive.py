"""The saved-model file: a zip of one JSON document and plain arrays."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qam._errors import QAMError
from qam._files import replacing
from qam._storage import format_1
from qam._storage.designs import Saved
from qam._storage.values import pack, unpack
from qam._version import __version__

FORMAT = 2
_UPGRADES = {1: format_1.upgrade}  # each to the next format
_DOCUMENT = "qam.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    MemoryError,
)

Path = str | os.PathLike[str]


def write(path: Path, kind: str, content: Saved) -> None:
    arrays: list[np.ndarray] = []
    document = {
        "format": FORMAT,
        "qam": __version__,
        "kind": kind,
        "content": pack(content, arrays),
    }
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for position, array in enumerate(arrays):
            with archive.open(f"arrays/{position}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read(path: Path, builders: Mapping[str, Callable[[Saved], Any]]) -> Any:
    """`builders` makes the result from the content, in the current format, by its kind."""
    try:
        with zipfile.ZipFile(path) as archive:
            if _DOCUMENT not in archive.namelist():
                raise QAMError(f"{os.fspath(path)!r} is a zip file, but not a qam model.")
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] > FORMAT:
                raise QAMError(
                    f"{os.fspath(path)!r} has format {document['format']}, from a newer qam; this "
                    f"one reads up to format {FORMAT}. Upgrade pyqam."
                )

            def array(position: int) -> np.ndarray:
                with archive.open(f"arrays/{position}.npy") as entry:
                    return np.lib.format.read_array(entry, allow_pickle=False)

            while document["format"] < FORMAT:
                document = _UPGRADES[document["format"]](document, array)
            return builders[document["kind"]](unpack(document["content"], array))
    except QAMError:
        raise
    except OSError as error:
        raise QAMError(f"Cannot read {os.fspath(path)!r}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise QAMError(
            f"{os.fspath(path)!r} is not a qam model, or is truncated or damaged ({error})."
        ) from None
