"""Reading a table from CSV, TSV, Parquet, xlsx or standard input."""

import gzip
import sys
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from qam._cli.decoding import decode
from qam._cli.delimited import split_rows
from qam._cli.footers import refuse_labelled_footers, refuse_unlabelled_total
from qam._cli.layout import arrange
from qam._cli.numerals import decimal_clues
from qam._cli.parquet import read_parquet
from qam._cli.read_options import ReadOptions
from qam._cli.values import convert
from qam._cli.workbook import read_sheet
from qam._errors import QAMError, unknown

# Formats are told by their first bytes, since standard input has no name and names mislead.
GZIP = b"\x1f\x8b"
ZIP = b"PK\x03\x04"
PARQUET = b"PAR1\x15"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_table(
    source: str,
    options: ReadOptions,
    columns: Collection[str] | None = None,
    kinds: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read the file `source`, or standard input if it is "-".

    Every named column is in the result, but those outside `columns` are left unread and hold
    only missing values. `kinds` fixes a column as "number", "date", "duration", "time",
    "boolean" or "factor"; the kind of any other is that of its cells.
    """
    content = _load(source)
    kinds = {**dict.fromkeys(options.factor, "factor"), **(kinds or {})}
    if content.startswith(OLD_EXCEL):
        raise QAMError("The file is an old .xls or a protected workbook. Save it as xlsx or CSV.")
    if options.sheet is not None and not content.startswith(ZIP):
        raise QAMError("--sheet applies only to xlsx workbooks.")
    if content.startswith(PARQUET):
        if options.header_row or options.last_row:
            raise QAMError("--header-row and --last-row do not apply to Parquet.")
        names, values, row_count = read_parquet(content, options, columns, kinds)
        _require_factors(options, names)
        return _assemble(names, values, row_count)

    if content.startswith(ZIP):
        rows, delimiter = iter(read_sheet(content, options.sheet, columns)), None
    else:
        rows, delimiter = split_rows(decode(content, options.encoding), options.delimiter)
    table = arrange(rows, options, columns, delimited=delimiter is not None)
    _require_factors(options, table.names)
    factors = [name for name, kind in kinds.items() if kind == "factor"]
    refuse_labelled_footers(table, factors, end_is_given=options.last_row is not None)
    clues = decimal_clues(table.first_rows, delimiter)
    values = {
        name: convert(cells, kinds.get(name), options, clues)
        for name, cells in table.wanted.items()
    }
    frame = _assemble(table.names, values, len(table.first_column.texts))
    if options.last_row is None:
        refuse_unlabelled_total(table, frame)
    return frame


def _load(source: str) -> bytes:
    if source == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise QAMError("Nothing is piped to standard input. Pipe a table in, or name a file.")
    try:
        content = sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise QAMError(f"Cannot read {source!r}: {error.strerror}.") from None
    try:
        return gzip.decompress(content) if content.startswith(GZIP) else content
    except (OSError, EOFError, zlib.error):
        raise QAMError("The gzip file is damaged or incomplete.") from None


def _require_factors(options: ReadOptions, names: list[str]) -> None:
    for name in options.factor:
        if name not in names:
            raise unknown("column", name, names, "--factor")


def _assemble(names: list[str], values: Mapping[str, pd.Series], row_count: int) -> pd.DataFrame:
    return pd.DataFrame(
        {name: values.get(name, np.nan) for name in names}, index=pd.RangeIndex(row_count)
    )
