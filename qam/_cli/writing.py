"""Writing a table as CSV."""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from qam._errors import QAMError

ROWS_PER_BLOCK = 50_000
FORMULA_START = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
NEGATIVE_NUMBER = re.compile(r"-(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Semicolons and tabs too, because some spreadsheets split on them.
NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def write_csv(frame: pd.DataFrame, destination: str | None) -> None:
    """Write UTF-8 without the index to a file, or to standard output for None or "-".

    BrokenPipeError passes through, so that the caller can end quietly under `| head`.
    """
    try:
        if destination is None or destination == "-":
            _write_standard_output(frame)
        else:
            _write_file(frame, Path(destination))
    except BrokenPipeError:
        raise
    except OSError as error:
        place = "to standard output" if destination in (None, "-") else repr(destination)
        raise QAMError(f"Cannot write {place}: {error.strerror}.") from None


def _write_standard_output(frame: pd.DataFrame) -> None:
    # Bytes, because the console's code page may lack characters in the data.
    sys.stdout.flush()
    sys.stdout.buffer.writelines(_blocks(frame))
    sys.stdout.buffer.flush()


def _write_file(frame: pd.DataFrame, path: Path) -> None:
    if path.exists() and not path.is_file():
        # A pipe or a device is written to, never replaced.
        with path.open("wb") as stream:
            stream.writelines(_blocks(frame))
        return
    target = Path(os.path.realpath(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise QAMError(f"Cannot write {str(path)!r}: the file is read-only.")
    draft = target.with_name(f".qam-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.writelines(_blocks(frame))
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _blocks(frame: pd.DataFrame) -> Iterator[bytes]:
    yield (",".join(map(_field, frame.columns)) + "\n").encode()
    for start in range(0, len(frame), ROWS_PER_BLOCK):
        block = frame.iloc[start : start + ROWS_PER_BLOCK]
        columns = [_fields(column) for _, column in block.items()]
        # A lone missing value is quoted, or readers would skip it as an empty line.
        lines = (",".join(row) or '""' for row in zip(*columns, strict=True))
        yield ("\n".join(lines) + "\n").encode()


def _fields(column: pd.Series) -> list[str]:
    if column.dtype.kind in "iuf" and not column.hasnans:
        return list(map(str, column.tolist()))
    spell = str if column.dtype.kind in "iufbM" else _field
    values = column.astype(str) if column.dtype.kind == "M" else column
    return [
        "" if missing else spell(value)
        for value, missing in zip(values.tolist(), column.isna().tolist(), strict=True)
    ]


def _field(value: object) -> str:
    text = str(value)
    if isinstance(value, int | float):
        return text
    if FORMULA_START.match(text) and not NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
