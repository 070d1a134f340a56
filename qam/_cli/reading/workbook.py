"""Columns of an xlsx workbook, through openpyxl."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from qam._cli.reading.cells import StoredNumber
from qam._cli.reading.layout import SEARCHED_ROWS, Layout, Row, clean_name, find_layout, is_filled
from qam._cli.reading.options import ReadOptions, Wanted
from qam._errors import QAMError, unknown

_UNCALCULATED = "#UNCALCULATED!"


def read_sheet(
    content: bytes, options: ReadOptions, wanted: Wanted
) -> tuple[Layout, pd.DataFrame, Row]:
    """The layout; its columns as text, by position and row number; and the last row."""
    try:
        import openpyxl
    except ImportError:
        raise QAMError("Reading xlsx needs openpyxl: pip install 'pyqam[files]'.") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not bear on values
            rows = _rows(openpyxl, content, options, wanted)
    except (QAMError, MemoryError):
        raise
    except Exception as error:  # the zip and XML layers share no base class
        raise QAMError(
            "The file is not a readable xlsx workbook. Save it as xlsx or CSV, or unzip it."
        ) from error
    layout = find_layout(rows[: (options.header_row or 0) + SEARCHED_ROWS], options, wanted)
    body = {n: row for n, row in enumerate(rows, 1) if n > layout.header_row and is_filled(row)}
    cells = pd.DataFrame(list(body.values()), list(body), dtype=object)
    for name, position in layout.positions.items():
        for number in cells.index[cells[position] == _UNCALCULATED]:
            raise QAMError(
                f"Column {name!r}, row {number} is a formula with no saved result. Open the "
                "workbook in a spreadsheet, recalculate it and save it again."
            )
    return layout, cells, body[max(body)]


def _rows(openpyxl: Any, content: bytes, options: ReadOptions, wanted: Wanted) -> list[Row]:
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheet = _choose_sheet(book.worksheets, options.sheet, wanted)
    cells = list(sheet.iter_rows(max_row=options.last_row))
    width = max(map(len, cells), default=0)
    rows = [[_text(cell.value) for cell in row] + [""] * (width - len(row)) for row in cells]
    archive = zipfile.ZipFile(io.BytesIO(content))
    if any(
        re.search(rb"<(\w+:)?f[ >]", archive.read(n)) for n in archive.namelist() if "sheets/" in n
    ):
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
        formulas.reset_dimensions()
        kinds = enumerate(formulas.iter_rows(max_row=len(rows)))
        places = [(i, j) for i, row in kinds for j, cell in enumerate(row) if cell.data_type == "f"]
        # A program that cannot calculate writes no result, or writes 0 and asks for a calculation.
        asks = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        calculated = {j for i, j in places if not asks or cells[i][j].value}
        for i, j in places:
            if j not in calculated or (cells[i][j].value, cells[i][j].data_type) == (None, "n"):
                rows[i][j] = _UNCALCULATED
    return rows


def _choose_sheet(sheets: list[Any], name: str | None, wanted: Wanted) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the data short
    if name is not None:
        by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        by_name |= {sheet.title.strip().casefold(): sheet for sheet in sheets}
        if (key := name.strip().casefold()) not in by_name:
            raise unknown("sheet", name, [sheet.title for sheet in sheets])
        return by_name[key]
    tops = {}
    for sheet in (sheet for sheet in sheets if sheet.sheet_state == "visible"):
        rows = sheet.iter_rows(max_row=SEARCHED_ROWS, values_only=True)
        tops[sheet] = {clean_name(str(value)) for row in rows for value in row if value is not None}
    if not (filled := [sheet for sheet, cells in tops.items() if cells]):
        raise QAMError("The workbook is empty.")
    suitable = [sheet for sheet in filled if tops[sheet].issuperset(map(clean_name, wanted.names))]
    if len(suitable := suitable or filled) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in suitable)
        raise QAMError(f"The workbook has several sheets: {titles}. Choose one with --sheet.")
    return suitable[0]


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta) and not value.days:
        return f"0 days {value}"
    return "" if value is None else str(value)
