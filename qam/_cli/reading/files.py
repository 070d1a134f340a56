"""Reading a table from CSV, TSV, Parquet, a workbook or standard input."""

import gzip
import sys
import zlib
from pathlib import Path

import pandas as pd

from qam._cli.reading.decoding import as_utf8
from qam._cli.reading.delimited import read_delimited
from qam._cli.reading.footers import refuse_labelled_footers, refuse_unlabelled_total
from qam._cli.reading.layout import Body, naming, table_of
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.parquet import read_parquet
from qam._cli.reading.values import convert
from qam._cli.reading.workbook import read_sheet
from qam._errors import QAMError

# Formats are told by their first bytes, since standard input has no name and names mislead.
GZIP, ZIP, PARQUET, OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15", b"\xd0\xcf\x11\xe0"


def read_table(source: str, options: ReadOptions, wanted: Wanted) -> pd.DataFrame:
    """Read the file `source`, or standard input if it is "-". The index holds the file's row numbers.

    Every column is in the result, but those that are not wanted hold only missing values.
    """
    loaded, wanted = _load(source), wanted.with_factors(options.factor)
    with naming("Standard input" if source == "-" else source):
        content = _unzipped(loaded)
        is_workbook = content.startswith((ZIP, OLD_EXCEL))
        if options.sheet is not None and not is_workbook:
            raise QAMError("--sheet applies only to workbooks.")
        if content.startswith(PARQUET):
            return read_parquet(content, options, wanted)
        if is_workbook:
            return _as_values(read_sheet(content, options, wanted), options, wanted)
        text = as_utf8(content, options.encoding, wanted.names)
        path = Path(source).resolve() if text is loaded and source != "-" else None
        return _as_values(read_delimited(text, path, options, wanted), options, wanted)


def _as_values(body: Body, options: ReadOptions, wanted: Wanted) -> pd.DataFrame:
    layout, filled = body.layout, body.cells.drop(body.blank) if body.blank else body.cells
    refuse_labelled_footers(layout, filled[layout.first], body.last_row, options, wanted)
    cells = body.cells if wanted.every_row else filled
    values = {
        name: convert(cells[position].rename(name), wanted.kinds.get(name), options, layout.clues)
        for name, position in layout.positions.items()
    }
    if options.last_row is None and len(filled):
        up_to_last = {name: column.loc[: filled.index[-1]] for name, column in values.items()}
        refuse_unlabelled_total(layout, up_to_last, body.last_row)
    return table_of(layout.names, values, cells.index)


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
