"""What settles how a file is read, and its flags. Imports nothing heavy, so --help is fast."""

import argparse
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace

DATE_ORDERS = ("dmy", "mdy", "ymd")
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """None means: work it out from the file. Rows count from 1, as in a spreadsheet."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    last_row: int | None = None
    sheet: str | None = None
    date_order: str | None = None
    na: tuple[str, ...] = ()
    factor: tuple[str, ...] = ()


@dataclass(frozen=True)
class Wanted:
    """The columns to read: these `names`, and with `others` all the rest too.

    `kinds` fixes a column as "number", "date", "duration", "time", "boolean" or "factor".
    A row with nothing in it is left out, unless `every_row` is asked for.
    """

    names: Collection[str] = ()
    kinds: Mapping[str, str] = field(default_factory=dict)
    others: bool = False
    every_row: bool = False

    def with_factors(self, names: Collection[str]) -> "Wanted":
        return replace(self, kinds={**dict.fromkeys(names, "factor"), **self.kinds})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file", "Needed only when qam asks for one.")
    add = group.add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as cp1252")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="a character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", type=_decimal_mark, help="decimal mark: '.' or ','")
    add("--header-row", metavar="N", type=_row_number, help="row of the column names, from 1")
    add("--last-row", metavar="N", type=_row_number, help="last row of data, above any totals")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number")
    add("--date-order", choices=DATE_ORDERS, help="how to read a date such as 01/02/03")
    add("--na", metavar="TEXT", action="append", help="also a missing value (repeatable)")
    add("--factor", metavar="COLUMN", action="append", help="read as labels (repeatable)")


def from_arguments(namespace: argparse.Namespace) -> ReadOptions:
    given = {field.name: getattr(namespace, field.name) for field in fields(ReadOptions)}
    for repeatable in ("na", "factor"):
        given[repeatable] = tuple(text.strip() for text in given[repeatable] or ())
    return ReadOptions(**given)


def _delimiter(text: str) -> str:
    character = DELIMITER_NAMES.get(text.lower(), text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, 'tab' or 'space', not {text!r}")
    return character


def _decimal_mark(text: str) -> str:
    mark = {"point": ".", "comma": ","}.get(text.lower(), text)
    if mark not in (".", ","):
        raise argparse.ArgumentTypeError(f"expected '.' or ',', not {text!r}")
    return mark


def _row_number(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a row number from 1, not {text!r}")
    return int(text)
