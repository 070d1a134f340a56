"""From rows of cells to named columns of text."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from qam._cli.cells import Cells
from qam._cli.decoding import printable, require_decoded
from qam._cli.header import SEARCHED_ROWS, clean_name, find_header
from qam._cli.read_options import ReadOptions
from qam._errors import QAMError

ROWS_PER_BLOCK = 256


@dataclass(frozen=True)
class Table:
    names: list[str]
    wanted: dict[str, Cells]
    # Evidence from outside the wanted columns, on totals and on the decimal mark.
    first_column: Cells
    first_rows: list[list[str]]
    last_row: list[str]


class _ColumnStore:
    """Gathers columns from blocks of rows.

    Packing joins cells and splits them again at the end, which puts each column's strings side
    by side in memory. Passes over a long column are then several times faster.
    """

    def __init__(self, positions: Collection[int], *, packed: bool) -> None:
        self._pieces: dict[int, list[str]] = {position: [] for position in positions}
        self._packed = packed

    def extend(self, rows: list[list[str]]) -> None:
        for position, pieces in self._pieces.items():
            cells = [row[position] for row in rows]
            pieces.extend(["\0".join(cells)] if self._packed else cells)

    def columns(self) -> dict[int, np.ndarray]:
        return {
            position: np.array("\0".join(pieces).split("\0") if self._packed else pieces, object)
            for position, pieces in self._pieces.items()
        }


def arrange(
    rows: Iterator[list[str]],
    options: ReadOptions,
    wanted: Collection[str] | None,
    *,
    delimited: bool,
) -> Table:
    """The rows of a sheet may stop short; those of `delimited` text must agree in length."""
    rows = islice(rows, options.last_row)
    head = list(islice(rows, (options.header_row or 0) + SEARCHED_ROWS))
    header_row = options.header_row or find_header(head, wanted) + 1
    if header_row > len(head) or not "".join(head[header_row - 1]).strip():
        raise QAMError(f"--header-row {header_row} is an empty row or lies beyond the data.")
    header = [clean_name(cell) for cell in head[header_row - 1]]
    positions = locate_columns(header, wanted)
    first_rows = [row for row in head[header_row:] if "".join(row).strip()]
    width = _row_width(header, first_rows)
    first = next(
        position
        for position, name in enumerate(header)
        if name or any("".join(row[position : position + 1]).strip() for row in first_rows)
    )

    store = _ColumnStore({first, *positions.values()}, packed=delimited)
    block: list[list[str]] = []
    numbers = []
    for number, row in enumerate(chain(head[header_row:], rows), header_row + 1):
        if not (row and (row[0].strip() or "".join(row).strip())):
            continue
        if not delimited:
            row = row + [""] * (len(header) - len(row))
        elif len(row) != width or (width > len(header) and "".join(row[len(header) :]).strip()):
            raise _ragged(number, len(row), header_row, len(header))
        if len(block) == ROWS_PER_BLOCK:
            store.extend(block)
            block = []
        block.append(row)
        numbers.append(number)
    if not block:
        raise QAMError(f"There are no rows of data below the header in row {header_row}.")

    store.extend(block)
    texts = store.columns()
    row_numbers = np.array(numbers)
    used = {position: name for name, position in positions.items()}
    names = [used.get(position, printable(name)) for position, name in enumerate(header)]
    return Table(
        names=[name for name in dict.fromkeys(names) if name],
        wanted={
            name: Cells(name, texts[position], row_numbers) for name, position in positions.items()
        },
        first_column=Cells(names[first], texts[first], row_numbers),
        first_rows=first_rows,
        last_row=block[-1],
    )


def locate_columns(header: list[str], wanted: Collection[str] | None) -> dict[str, int]:
    """The position of each wanted column that is present."""
    if wanted is None or any(clean_name(name) not in header for name in wanted):
        for name in header:
            require_decoded(name, "A column name")
    positions = {}
    for name in header if wanted is None else wanted:
        cleaned = clean_name(name)
        if not cleaned or cleaned not in header:
            continue
        if (count := header.count(cleaned)) > 1:
            raise QAMError(f"The header has {count} columns named {name!r}. Rename all but one.")
        positions[name] = header.index(cleaned)
    return positions


def _row_width(header: list[str], rows: list[list[str]]) -> int:
    """The header's width, unless it or the rows alone end with a delimiter."""
    if not rows:
        return len(header)
    [(usual, _)] = Counter(map(len, rows)).most_common(1)
    return len(header) if any(header[usual:]) else usual


def _ragged(number: int, cell_count: int, header_row: int, name_count: int) -> QAMError:
    if cell_count > name_count:
        fix = "Quote cells that contain the delimiter, or check --delimiter and --header-row."
    else:
        fix = f"Complete it or, if the data end above it, pass --last-row {number - 1}."
    return QAMError(
        f"Row {number} has {cell_count} cell{'s' * (cell_count != 1)}, but the header in row "
        f"{header_row} has {name_count}. {fix}"
    )
