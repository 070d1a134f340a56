"""Where a table's names stand, and where its wanted columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qam._cli.reading.decoding import require_decoded
from qam._cli.reading.numerals import DecimalClues
from qam._cli.reading.options import ReadOptions, Wanted
from qam._errors import QAMError, unknown

SEARCHED_ROWS = 200
VALUE = re.compile(r"[-+−]?[.,]?\d[\d.,:/ T-]*(?:[eE][-+]?\d+)?")  # a number or a date, not a name
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

Row = list[str]


@dataclass(frozen=True)
class Layout:
    header_row: int
    names: list[str]
    positions: dict[str, int]  # of the wanted columns
    first: int  # of the first column in use, where a total has its label
    first_rows: list[Row]
    clues: DecimalClues


@dataclass(frozen=True)
class Body:
    """The rows under the header, on their row numbers. Columns hold numbers or text, by position."""

    layout: Layout
    cells: pd.DataFrame
    blank: list[int]  # the rows with nothing in any column
    last_row: Row  # of the others


def find_layout(
    head: Sequence[Row], options: ReadOptions, wanted: Wanted, delimiter: str | None = None
) -> Layout:
    rows = {n: list(map(clean_name, row)) for n, row in enumerate(head, 1) if is_filled(row)}
    if not rows:
        raise QAMError("The file is empty.")
    number = options.header_row or _header_row(rows, () if wanted.others else wanted.names)
    if number not in rows:
        raise QAMError(f"--header-row {number} is an empty row or lies beyond the data.")
    below = list(filter(is_filled, head[number:]))
    if not (below or (wanted.every_row and head[number:])):
        raise QAMError(f"There are no rows of data below the header in row {number}.")
    names, positions = locate(rows[number], options, wanted)
    first = min(j for row in (names, *below) for j, cell in enumerate(row) if cell.strip())
    return Layout(number, names, positions, first, below, DecimalClues.of(below, delimiter))


def is_filled(row: Row) -> bool:
    return bool("".join(row).strip())


def clean_name(text: str) -> str:
    """A name as one would type it, on one line and with plain spaces."""
    name = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()
    return re.sub(r"\s*[\r\n]\s*|\xa0", " ", name)


def locate(header: Row, options: ReadOptions, wanted: Wanted) -> tuple[Row, dict[str, int]]:
    """The names, spelled as they were asked for, and the position of each wanted one."""
    asked = {clean_name(name): name for name in wanted.names}
    if wanted.others or not asked.keys() <= set(header):
        for name in header:
            require_decoded(name, "A column name")
    names = [asked.get(name, name) for name in header]
    for name in set(options.factor) - set(names):
        raise unknown("column", name, names, "--factor")
    chosen = [name for name in names if name and (wanted.others or name in wanted.names)]
    for name, count in Counter(chosen).items():
        if count > 1:
            raise QAMError(f"The header has {count} columns named {name!r}. Rename all but one.")
    return names, {name: names.index(name) for name in chosen}


def _header_row(rows: dict[int, Row], names: Collection[str]) -> int:
    """Of the rows as wide as the table, the one with most of the names; or else with no values."""
    filled = {number: sum(map(bool, row)) for number, row in rows.items()}
    frequency = Counter(filled.values())
    usual = max(frequency, key=lambda count: frequency[count] * count)
    # An index column has no name, which leaves a gap in the corner.
    reach = {
        n: min(count + (len(rows[n]) > 1 and not rows[n][0]), usual) for n, count in filled.items()
    }
    wide = [number for number in rows if 2 * reach[number] > usual]
    matches = {number: len(set(map(clean_name, names)) & set(rows[number])) for number in wide}
    if any(matches.values()):
        return max(wide, key=matches.__getitem__)
    valued = [number for number in wide if any(map(VALUE.fullmatch, rows[number]))]
    start = next((number for number in valued if filled[number] >= usual), max(rows) + 1)
    if candidates := [number for number in wide if number < start and number not in valued]:
        return max(candidates, key=reach.__getitem__)
    raise QAMError(
        f"Found no column names: row {wide[0]} looks like data. "
        "Add a header, or point at it with --header-row."
    )


def table_of(names: Row, values: Mapping[str, pd.Series], rows: pd.Index) -> pd.DataFrame:
    """With the columns that were not read too, so that an error can suggest their names."""
    return pd.DataFrame(
        {name: values.get(name, np.nan) for name in names if name}, rows, copy=False
    )


@contextmanager
def naming(file: str) -> Iterator[None]:
    try:
        yield
    except QAMError as error:
        raise QAMError(f"{file}: {error}") from error
