"""Columns of delimited text. pandas splits and converts them, once the rows are known to be regular."""

import csv
import io
import re
import statistics
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qam._cli.reading.layout import SEARCHED_ROWS, VALUE, Body, Layout, Row, find_layout, is_filled
from qam._cli.reading.numerals import is_number
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.values import MISSING_AMONG_VALUES
from qam._errors import QAMError
from qam._formula.syntax import LONG

_EXCEL_DECLARATION = re.compile(rb'"?sep=([^\r\n])"?(?=[\r\n])', re.IGNORECASE)
_SAMPLE_BYTES = 200_000
# Before pandas 3.1 the default can miss the nearest float.
_EXACT = (
    {}
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    else {"float_precision": "round_trip"}
)
NOTHING = "\x1f"  # a character that no table holds
_DELIMITERS = "\t;|,"  # in order of preference: commas are the likeliest to be part of a cell


def read_delimited(content: bytes, path: Path | None, options: ReadOptions, wanted: Wanted) -> Body:
    """`path` is of a file with just this content, which pandas can read on several threads."""
    csv.field_size_limit(2**31 - 1)
    delimiter = options.delimiter
    if declared := _EXCEL_DECLARATION.match(content):
        delimiter, content = delimiter or declared[1].decode(), content[declared.end() :]
    delimiter = delimiter or detect_delimiter(content[:_SAMPLE_BYTES].decode(errors="ignore"))
    searched = min((options.header_row or 0) + SEARCHED_ROWS, options.last_row or len(content))
    head = list(islice(split(content, delimiter), searched))
    layout = find_layout([row for row, _ in head], options, wanted, delimiter)
    start, width = head[layout.header_row - 1][1], len(layout.names)
    if options.last_row is None and width > 1 and is_regular(content, start, delimiter, width):
        is_one_line = len(content[:start].splitlines()) == 1 and not declared
        source = path if path and path.is_file() and is_one_line else b"\n" + content[start:]
        cells = _parse(source, delimiter, layout, options, wanted)
        tail = re.split(rb"[\r\n]", content[-_SAMPLE_BYTES:].rstrip(b"\r\n"))[-1].decode(
            errors="ignore"
        )
        if not tail.count('"') % 2 and not _may_have_empty_rows(cells):
            last_row = next(csv.reader([tail], delimiter=delimiter))
            return Body(layout, cells.set_axis(cells.index + layout.header_row + 1), [], last_row)
    rows = islice(enumerate(split(content, delimiter), 1), layout.header_row, options.last_row)
    writer, numbers = csv.writer(regular := io.StringIO(), delimiter="\t"), []
    blank, last_row = [], []
    for number, row in _of_one_width(((number, row) for number, (row, _) in rows), layout):
        writer.writerow([*row, *[""] * (width + 1 - len(row))])
        numbers.append(number)
        if row:
            last_row = row
        else:
            blank.append(number)
    if not numbers:
        raise QAMError(f"There are no rows of data below the header in row {layout.header_row}.")
    cells = _parse(b"\n" + regular.getvalue().encode(), "\t", layout, options, wanted)
    return Body(layout, cells.set_axis(numbers), blank, last_row)


def _may_have_empty_rows(cells: pd.DataFrame) -> bool:
    for position in sorted(cells, key=lambda position: cells[position].dtype.kind == "O"):
        column = cells[position]
        cells = cells[column.str.strip() == "" if column.dtype.kind == "O" else column.isna()]
    return len(cells) > 0


def _of_one_width(rows: Iterator[tuple[int, Row]], layout: Layout) -> Iterator[tuple[int, Row]]:
    """That of the header, unless it or the rows alone end with a delimiter. A blank row comes as [].

    An empty line is no row, except that it is how a table of one column writes a missing value.
    """
    named = len(layout.names)
    usual = statistics.mode(list(map(len, layout.first_rows)) or [named])
    width = named if any(layout.names[usual:]) else usual
    for number, row in rows:
        if not is_filled(row):
            if len(row) > 1 or named == 1:
                yield number, []
            continue
        if len(row) != width or is_filled(row[named:]):
            fix = f"Complete it or, if the data end above it, pass --last-row {number - 1}."
            if len(row) > named:
                fix = (
                    "Quote cells that contain the delimiter, or check --delimiter and --header-row."
                )
            raise QAMError(
                f"Row {number} has {len(row)} cell{'s' * (len(row) != 1)}, but the header in row "
                f"{layout.header_row} has {named}. {fix}"
            )
        yield number, row


def _parse(
    source: Any, delimiter: str, layout: Layout, options: ReadOptions, wanted: Wanted
) -> pd.DataFrame:
    """Below the first line. A column that starts with numbers is tried as such; any other stays text."""

    def read(used: list[int], **types: Any) -> pd.DataFrame:
        stream = io.BytesIO(source) if isinstance(source, bytes) else source
        columns = None if stream is source and len(used) == len(layout.names) else used
        form = {"sep": delimiter, "skiprows": 1, "header": None, "compression": None, **_EXACT}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(stream, usecols=columns, keep_default_na=False, **form, **types)

    missing, text = MISSING_AMONG_VALUES.union(options.na), {}
    for j in (used := sorted({layout.first, *layout.positions.values()})):
        first = {"".join(row[j : j + 1]).strip() for row in layout.first_rows} - missing
        if wanted.kinds.get(layout.names[j], "number") != "number" or not all(
            map(is_number, first)
        ):
            text[j] = str
    tried = {j: list(missing) for j in used if j not in text}
    decimal = options.decimal or layout.clues.plain_mark or NOTHING
    cells = read(used, dtype=text, na_values=tried, decimal=decimal)
    if failed := [j for j in tried if not _is_exact(cells[j])]:
        cells[failed] = read(failed, dtype=str)
    return cells


def _is_exact(column: pd.Series) -> bool:
    """A long whole number beside a missing one has been rounded."""
    values = np.asarray(column)
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    return not max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= LONG


def detect_delimiter(sample: str) -> str:
    """The one on whose number of cells most rows agree, and then that leaves most cells values."""
    scores = {NOTHING: (0, 0.0)}
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(sample, ""), delimiter=delimiter, skipinitialspace=True)
        rows = list(filter(is_filled, islice(reader, SEARCHED_ROWS)))
        split = [row for row in rows if len(row) > 1]
        decimals = delimiter == "," and all(VALUE.fullmatch(",".join(r).strip()) for r in split)
        if not split or (len(rows[0]) == 1 and (decimals or (len(split) == 1 and len(rows) > 3))):
            continue
        values = [bool(VALUE.fullmatch(cell.strip())) for row in split[-10:] for cell in row]
        scores[delimiter] = max(Counter(map(len, split)).values()), sum(values) / len(values)
    return max(scores, key=scores.__getitem__)


def split(content: bytes, delimiter: str) -> Iterator[tuple[Row, int]]:
    """Each row, and the byte at which it ends. pandas would let a stray quote swallow rows."""
    spaced = re.compile(rf'(?<![^{re.escape(delimiter)}])( *+"(?:[^"]++|"")*+") +')
    end = finished = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for line in io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""):
            end += len(line.encode())
            if delimiter == " ":
                yield re.sub(r" +(?=[\r\n]|\Z)", "", line)
            else:
                yield spaced.sub(r"\1", line) if '" ' in line else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            finished += 1
            yield row, end
    except csv.Error:
        raise QAMError(
            f'Row {finished + 1} has a quote (") that does not close at the end of its cell. '
            "Correct it, or pass the right --delimiter."
        ) from None


def is_regular(content: bytes, start: int, delimiter: str, width: int) -> bool:
    """Whether, from this byte on, quotes enclose whole cells and every row has `width` of them."""
    if delimiter == " " or not delimiter.isascii() or content[start - 1 : start] != b"\n":
        return False
    structure = delimiter.encode() + b'"\r\n'
    others = bytes(set(range(256)) - set(structure))
    skipped = content[:start].translate(None, others)
    trailing = re.search(rb"[\r\n]*\Z", content[-99:])
    marks = np.frombuffer(content.translate(None, others), np.uint8)
    marks = marks[len(skipped) : len(marks) - len(trailing[0] if trailing else "")]
    if (is_quote := marks == ord('"')).any():
        body = np.frombuffer(content, np.uint8, offset=start - 1)
        quotes = np.flatnonzero(body == ord('"'))
        outer = body.take(np.r_[quotes[::2] - 1, quotes[1::2] + 1], mode="clip")
        if len(quotes) % 2 or outer.tobytes().translate(None, structure):
            return False
        marks = marks[~(np.logical_xor.accumulate(is_quote) | is_quote)]
    newline = b"\r\n" if content[:start].endswith(b"\r\n") else b"\n"
    row, found = delimiter.encode() * (width - 1) + newline, marks.tobytes() + newline
    lone_return = newline != b"\n" and re.search(rb"\r[^\n]", content)
    return found == row * (len(found) // len(row)) and not lone_return
