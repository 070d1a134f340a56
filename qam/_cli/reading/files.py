"""Reading a table from CSV, TSV, Parquet, xlsx or standard input."""

import gzip
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from qam._cli.reading.decoding import as_utf8
from qam._cli.reading.delimited import read_delimited
from qam._cli.reading.footers import refuse_labelled_footers, refuse_unlabelled_total
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.parquet import read_parquet
from qam._cli.reading.values import convert
from qam._cli.reading.workbook import read_sheet
from qam._errors import QAMError

# Formats are told by their first bytes, since standard input has no name and names mislead.
GZIP, ZIP, PARQUET, OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15", b"\xd0\xcf\x11\xe0"


def read_table(source: str, options: ReadOptions, wanted: Wanted) -> pd.DataFrame:
    """Read the file `source`, or standard input if it is "-".

    Every column is in the result, but those that are not wanted hold only missing values.
    """
    loaded, wanted = _load(source), wanted.with_factors(options.factor)
    content = _unzipped(loaded)
    if content.startswith(OLD_EXCEL):
        raise QAMError("The file is an old .xls or a protected workbook. Save it as xlsx or CSV.")
    if options.sheet is not None and not content.startswith(ZIP):
        raise QAMError("--sheet applies only to xlsx workbooks.")
    if content.startswith(PARQUET):
        return read_parquet(content, options, wanted)
    if content.startswith(ZIP):
        layout, cells, last_row = read_sheet(content, options, wanted)
    else:
        text = as_utf8(content, options.encoding, wanted.names)
        path = Path(source).resolve() if text is loaded and source != "-" else None
        layout, cells, last_row = read_delimited(text, path, options, wanted)
    refuse_labelled_footers(layout, cells[layout.first], last_row, options, wanted)
    values = {
        name: convert(cells[position].rename(name), wanted.kinds.get(name), options, layout.clues)
        for name, position in layout.positions.items()
    }
    if options.last_row is None:
        refuse_unlabelled_total(layout, values, last_row)
    frame = {name: values.get(name, np.nan) for name in layout.names if name}
    return pd.DataFrame(frame, cells.index, copy=False).reset_index(drop=True)


def _load(source: str) -> bytes:
    if source == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise QAMError("Nothing is piped to standard input. Pipe a table in, or name a file.")
    try:
        return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise QAMError(f"Cannot read {source!r}: {error.strerror}.") from None


def _unzipped(content: bytes) -> bytes:
    try:
        return gzip.decompress(content) if content.startswith(GZIP) else content
    except (OSError, EOFError, zlib.error):
        raise QAMError("The gzip file is damaged or incomplete.") from None
