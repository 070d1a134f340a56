"""Reading a table from CSV, TSV, Parquet, xlsx or standard input. Totals and notes under it are refused."""

import gzip
import re
import sys
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from qam._cli.reading.decoding import as_utf8
from qam._cli.reading.delimited import read_delimited
from qam._cli.reading.layout import Layout, Row
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.parquet import read_parquet
from qam._cli.reading.values import convert
from qam._cli.reading.workbook import read_sheet
from qam._errors import QAMError

# Formats are told by their first bytes, since standard input has no name and names mislead.
GZIP, ZIP, PARQUET, OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15", b"\xd0\xcf\x11\xe0"
_TOTAL = (
    r"(?:grand |sub-? ?|sous-)?total(?:s|e|es)?|totaal|(?:zwischen|gesamt)?summe|(?:ins)?gesamt"
)
_TOTAL_LABEL = re.compile(rf"(?i)\s*(?:{_TOTAL}|.{{1,40}} (?:sub)?total)\s*:?\s*")
# These also occur as ordinary labels, so they count only when new in the last row.
_SUMMARY_LABEL = re.compile(
    rf"(?i)(?:{_TOTAL})(?: ?[(:].*| général)?|(?:sum|mean|average|avg|median|count|合計|合计|итого):?"
)
_NOTE = re.compile(r"(?i)#\s|\*|©|(?:sources?|notes?|quelle)\s*:|\(\d+ rows")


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


def refuse_labelled_footers(
    layout: Layout, labels: pd.Series, last_row: Row, options: ReadOptions, wanted: Wanted
) -> None:
    name = layout.names[layout.first]
    if options.last_row is None and len(labels) > 1 and sum(map(bool, layout.names)) > 1:
        label, *others = [cell.strip() for cell in last_row if cell.strip()]
        apart = labels.index[-1] > labels.index[-2] + 1 and " " in label
        is_new = not any(label in row for row in layout.first_rows[: len(labels) - 1])
        if (not others and (apart or _NOTE.match(label))) or (
            is_new and _SUMMARY_LABEL.fullmatch(label)
        ):
            raise _footer(f"({label[:40]!r}) looks like a total or a note", labels)
    if labels.dtype.kind != "O" or wanted.kinds.get(name) == "factor":
        return
    labels = labels if options.last_row is None else labels.iloc[:-1]
    joined = "".join(labels.unique().tolist()).lower()
    if any(word in joined for word in ("tota", "summe", "gesamt")):
        for row, text in labels[labels.str.fullmatch(_TOTAL_LABEL)].items():
            raise QAMError(
                f"Column {name!r}, row {row}: {text!r} looks like a row of totals. Remove such rows, "
                f"end the data with --last-row, or keep them with --factor {name!r}."
            )


def refuse_unlabelled_total(layout: Layout, values: Mapping[str, pd.Series], last_row: Row) -> None:
    if all(map(str.strip, last_row)) and len(last_row) >= sum(map(bool, layout.names)):
        return
    for name, column in values.items():
        if column.dtype.kind in "if":
            numbers = np.nan_to_num(column.to_numpy(float, na_value=0), posinf=0, neginf=0)
            terms, last = numbers[:-1], numbers[-1]
            if np.count_nonzero(terms) > 3 and last and np.isclose(terms.sum(), last, 1e-9, 0):
                raise _footer(f"holds the total of column {name!r}", column)


def _footer(problem: str, column: pd.Series) -> QAMError:
    above, last = column.index[-2:]
    return QAMError(
        f"Row {last} {problem}. Pass --last-row {above} to leave it out, "
        f"or --last-row {last} if it is data."
    )
