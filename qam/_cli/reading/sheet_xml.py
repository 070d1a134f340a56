"""What an xlsx sheet holds and calamine does not report: errors, uncalculated formulas, early dates."""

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

UNCALCULATED = "#UNCALCULATED!"


def mend_from_xml(rows: list[list[Any]], content: bytes, title: str) -> None:
    """calamine reads errors and uncalculated formulas as empty, and a date before day 0 as midnight."""
    xml, book = _xml_of(content, title)
    has_times = any(datetime.time in map(type, row) for row in rows)
    if not (re.search(rb'<(\w+:)?f[ >]| t="e"', xml) or (has_times and b"v>-" in xml)):
        return
    is_1904 = re.search(rb'date1904="(1|true)"', book)
    day_zero = datetime.datetime(1904, 1, 1) if is_1904 else datetime.datetime(1899, 12, 30)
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
            rows[i][j] = day_zero + datetime.timedelta(seconds=round(float(value) * 86_400))
    if lacking := [(i, j) for i, j, is_empty in doubtful if is_empty or j not in calculated]:
        height, width = (1 + max(places) for places in zip(*lacking, strict=True))
        width = max(width, *map(len, rows))
        rows += [[] for _ in range(height - len(rows))]
        rows[:] = [row + [""] * (width - len(row)) for row in rows]
        for i, j in lacking:
            rows[i][j] = UNCALCULATED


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
