"""Writing a table as CSV."""

import sys
from collections.abc import Iterable, Iterator

import pandas as pd

from qam._errors import QAMError
from qam._files import replacing
from qam._text import csv_field

ROWS_PER_BLOCK = 50_000


def write_csv(frames: Iterable[pd.DataFrame], destination: str | None) -> None:
    """Write UTF-8 without the index to a file, or to standard output for None or "-".

    BrokenPipeError passes through, so that the caller can end quietly under `| head`.
    """
    if destination is not None and destination != "-":
        with replacing(destination) as stream:
            stream.writelines(_lines(frames))
        return
    try:
        # Bytes, because the console's code page may lack characters in the data.
        sys.stdout.flush()
        sys.stdout.buffer.writelines(_lines(frames))
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise QAMError(f"Cannot write to standard output: {error.strerror}.") from None


def _lines(frames: Iterable[pd.DataFrame]) -> Iterator[bytes]:
    for position, frame in enumerate(frames):
        if position == 0:
            yield (",".join(map(csv_field, frame.columns)) + "\n").encode()
        yield from _blocks(frame)


def _blocks(frame: pd.DataFrame) -> Iterator[bytes]:
    for start in range(0, len(frame), ROWS_PER_BLOCK):
        block = frame.iloc[start : start + ROWS_PER_BLOCK]
        columns = [_fields(column) for _, column in block.items()]
        # A lone missing value is quoted, or readers would skip it as an empty line.
        lines = (",".join(row) or '""' for row in zip(*columns, strict=True))
        yield ("\n".join(lines) + "\n").encode()


def _fields(column: pd.Series) -> list[str]:
    if column.dtype.kind in "iuf" and not column.hasnans:
        return list(map(str, column.tolist()))
    spell = str if column.dtype.kind in "iufbM" else csv_field
    values = column.astype(str) if column.dtype.kind == "M" else column
    return [
        "" if missing else spell(value)
        for value, missing in zip(values.tolist(), column.isna().tolist(), strict=True)
    ]
