"""Columns of a workbook, through python-calamine."""

import datetime
import io
import zipfile
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from qam._cli.reading.cells import StoredNumber
from qam._cli.reading.layout import SEARCHED_ROWS, Body, clean_name, find_layout
from qam._cli.reading.options import ReadOptions, Wanted
from qam._cli.reading.sheet_xml import UNCALCULATED, mend_from_xml
from qam._errors import QAMError, unknown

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
        mend_from_xml(rows, content, sheet.name)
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
        for number in table.index[table[position].isin([UNCALCULATED])]:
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
        return book.get_sheet_by_name(titles[key], load_merged_cells=False)
    visible = (title for title, is_shown in shown.items() if is_shown)
    sheets = [book.get_sheet_by_name(title, load_merged_cells=False) for title in visible]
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
