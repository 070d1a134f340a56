"""From an xlsx workbook to rows of cells."""

import datetime
import io
import warnings
from collections.abc import Collection
from typing import Any

from qam._cli.cells import StoredNumber
from qam._cli.header import SEARCHED_ROWS, clean_name
from qam._errors import QAMError, unknown

UNCALCULATED = "#UNCALCULATED!"


def read_sheet(
    content: bytes, sheet: str | None, wanted: Collection[str] | None
) -> list[list[str]]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise QAMError("Reading xlsx needs openpyxl: pip install 'pyqam[files]'.") from None
    try:
        with warnings.catch_warnings():
            # openpyxl warns about styles and extensions, which have no bearing on values.
            warnings.simplefilter("ignore")
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, sheet, wanted)
            rows, valueless = _read_cells(chosen)
            if valueless:
                formulas = load_workbook(io.BytesIO(content), read_only=True)[chosen.title]
                _mark_uncalculated(rows, valueless, formulas)
            return rows
    except (QAMError, MemoryError):
        raise
    except Exception as error:  # The zip and XML layers share no base class.
        raise QAMError(
            "The file is not a readable xlsx workbook. Save it as xlsx or CSV, or unzip it."
        ) from error


def _choose_sheet(sheets: list[Any], name: str | None, wanted: Collection[str] | None) -> Any:
    for sheet in sheets:
        # Some programs record a wrong size, which would cut the data short.
        sheet.reset_dimensions()
    if name is not None:
        by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        by_name |= {sheet.title.strip().casefold(): sheet for sheet in sheets}
        if (key := name.strip().casefold()) not in by_name:
            raise unknown("sheet", name, [sheet.title for sheet in sheets])
        return by_name[key]
    tops = {sheet: _top_cells(sheet) for sheet in sheets if sheet.sheet_state == "visible"}
    filled = [sheet for sheet, cells in tops.items() if cells]
    if not filled:
        raise QAMError("The workbook is empty.")
    asked = set(map(clean_name, wanted or ()))
    suitable = [sheet for sheet in filled if asked <= tops[sheet]] or filled
    if len(suitable) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in suitable)
        raise QAMError(f"The workbook has several sheets: {titles}. Choose one with --sheet.")
    return suitable[0]


def _top_cells(sheet: Any) -> set[str]:
    rows = sheet.iter_rows(max_row=SEARCHED_ROWS, values_only=True)
    return {clean_name(str(value)) for row in rows for value in row if value is not None}


def _read_cells(sheet: Any) -> tuple[list[list[str]], set[tuple[int, int]]]:
    """The rows, and the places of cells that exist in the file but hold no value."""
    rows, valueless = [], set()
    for row in sheet.iter_rows():
        rows.append([_text(cell.value) for cell in row])
        for cell in row:
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                valueless.add((cell.row, cell.column))
    return rows, valueless


def _mark_uncalculated(rows: list[list[str]], places: set[tuple[int, int]], formulas: Any) -> None:
    formulas.reset_dimensions()
    for row in formulas.iter_rows(max_row=max(places)[0]):
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in places:
                rows[cell.row - 1][cell.column - 1] = UNCALCULATED


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta) and not value.days:
        return f"0 days {value}"
    return str(value)
