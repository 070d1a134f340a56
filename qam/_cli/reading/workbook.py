"""Columns of a workbook, through python-calamine."""

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from qam._cli.reading.cells import StoredNumber
from qam._cli.reading.layout import SEARCHED_ROWS, Body, clean_name, find_layout
from qam._cli.reading.options import ReadOptions, Wanted
from qam._errors import QAMError, unknown

_UNCALCULATED = "#UNCALCULATED!"
_DAY_ZERO = datetime.datetime(1899, 12, 30)
_ONE_DAY = (datetime.date(1900, 1, 1), datetime.date(1904, 1, 2))  # as calamine reads 24:00


def read_sheet(content: bytes, options: ReadOptions, wanted: Wanted) -> Body:
    try:
        import python_calamine as calamine
    except ImportError:
        raise QAMError(
            "Reading a workbook needs python-calamine: pip install 'pyqam[files]'."
        ) from None
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        tables = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        shown = {s.name: s.visible == calamine.SheetVisibleEnum.Visible for s in tables}
        sheet = _choose_sheet(book, shown, options.sheet, wanted)
        rows = sheet.to_python(skip_empty_area=False)
        _mend_from_xml(rows, content, sheet.name)
    except calamine.PasswordError:
        raise QAMError("The workbook has a password. Save it without one.") from None
    except (calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError, OSError) as error:
        raise QAMError(
            f"The file is not a readable workbook ({error}). Save it as xlsx or CSV, or unzip it."
        ) from error
    rows = rows[: options.last_row]
    head = [list(map(_text, row)) for row in rows[: (options.header_row or 0) + SEARCHED_ROWS]]
    layout = find_layout(head, options, wanted)
    body = dict(enumerate(rows[layout.header_row :], layout.header_row + 1))
    blank = [number for number, row in body.items() if not any(str(cell).strip() for cell in row)]
    cells = {
        j: _column([row[j] for row in body.values()], layout.names[j], options, wanted)
        for j in {layout.first, *layout.positions.values()}
    }
    table = pd.DataFrame(cells).set_axis(list(body))
    for name, position in layout.positions.items():
        for number in table.index[table[position].isin([_UNCALCULATED])]:
            raise QAMError(
                f"Column {name!r}, row {number} is a formula with no saved result. Open the "
                "workbook in a spreadsheet, recalculate it and save it again."
            )
    last = max(body.keys() - set(blank), default=0)
    return Body(layout, table, blank, list(map(_text, body.get(last, ()))))


def _choose_sheet(book: Any, shown: dict[str, bool], name: str | None, wanted: Wanted) -> Any:
    if name is not None:
        titles = {str(number): title for number, title in enumerate(shown, 1)}
        titles |= {title.strip().casefold(): title for title in shown}
        if (key := name.strip().casefold()) not in titles:
            raise unknown("sheet", name, list(shown))
        return book.get_sheet_by_name(titles[key])
    sheets = [book.get_sheet_by_name(title) for title, is_shown in shown.items() if is_shown]
    if not (filled := [sheet for sheet in sheets if sheet.height]):
        raise QAMError("The workbook is empty.")

    def has_the_names(sheet: Any) -> bool:
        top = {
            clean_name(_text(cell)) for row in sheet.to_python(nrows=SEARCHED_ROWS) for cell in row
        }
        return top.issuperset(map(clean_name, wanted.names))

    if len(suitable := list(filter(has_the_names, filled)) or filled) > 1:
        listed = ", ".join(repr(sheet.name) for sheet in suitable)
        raise QAMError(f"The workbook has several sheets: {listed}. Choose one with --sheet.")
    return suitable[0]


def _mend_from_xml(rows: list[list[Any]], content: bytes, title: str) -> None:
    """calamine reads errors and uncalculated formulas as empty, and a date before 1900 as midnight."""
    xml, book = _xml_of(content, title)
    has_times = any(datetime.time in map(type, row) for row in rows)
    if not (re.search(rb'<(\w+:)?f[ >]| t="e"', xml) or (has_times and b"v>-" in xml)):
        return
    # A program that cannot calculate writes no result, or writes 0 and asks for a calculation.
    asks, calculated, doubtful = re.search(rb'fullCalcOnLoad="(1|true)"', book), set(), []
    for i, j, cell in _cells_in(xml):
        value = cell.findtext("{*}v") or ""
        if cell.find("{*}f") is not None:
            if value not in ("", "0") or not asks:
                calculated.add(j)
            doubtful.append((i, j, not value and cell.get("t", "n") == "n"))
        if cell.get("t") == "e" and value:
            rows[i][j] = "#N/A"
        if value.startswith("-") and isinstance(rows[i][j], datetime.time):
            rows[i][j] = _DAY_ZERO + datetime.timedelta(seconds=round(float(value) * 86_400))
    if lacking := [(i, j) for i, j, is_empty in doubtful if is_empty or j not in calculated]:
        height, width = (1 + max(places) for places in zip(*lacking, strict=True))
        width = max(width, *map(len, rows))
        rows += [[] for _ in range(height - len(rows))]
        rows[:] = [row + [""] * (width - len(row)) for row in rows]
        for i, j in lacking:
            rows[i][j] = _UNCALCULATED


def _xml_of(content: bytes, title: str) -> tuple[bytes, bytes]:
    """That of the sheet and of the workbook; nothing, for a format other than xlsx."""
    with suppress(KeyError, StopIteration, zipfile.BadZipFile):
        archive = zipfile.ZipFile(io.BytesIO(content))
        book, links = archive.read("xl/workbook.xml"), archive.read("xl/_rels/workbook.xml.rels")
        sheets = ElementTree.fromstring(book).iterfind(".//{*}sheet")
        own = next(sheet for sheet in sheets if sheet.get("name") == title)
        key = next(value for name, value in own.items() if name.endswith("}id"))
        target = next(
            a.get("Target", "") for a in ElementTree.fromstring(links) if a.get("Id") == key
        )
        return archive.read(posixpath.join("/xl", target)[1:]), book
    return b"", b""


def _cells_in(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Each with its row and column, from 0. One that does not give its place follows the last."""
    i = -1
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.endswith("}row"):
            i, j = int(row.get("r", i + 2)) - 1, -1
            for cell in row:
                letters = cell.get("r", "").rstrip("0123456789")
                j = reduce(lambda n, c: 26 * n + ord(c) - 64, letters, 0) - 1 if letters else j + 1
                yield i, j, cell
            row.clear()


def _column(cells: list[Any], name: str, options: ReadOptions, wanted: Wanted) -> pd.Series:
    """Numbers stay so, if nothing else is there. Any other column is read as its text would be."""
    types = {type(cell) for cell in cells if cell != ""}
    if types <= {int, float} and wanted.kinds.get(name, "number") == "number" and not options.na:
        return pd.Series([np.nan if cell == "" else cell for cell in cells], dtype=float)
    if datetime.time in types:
        cells = ["24:00" if cell in _ONE_DAY else cell for cell in cells]
    return pd.Series(list(map(_text, cells)), dtype=object)


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta) and not value.days:
        return f"0 days {value}"
    # A line break that one program left escaped, and the next then saved as plain text.
    return str(value).replace("_x000D_\n", "\r\n")
