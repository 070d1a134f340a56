"""The flags that settle how a file is read. Imports nothing heavy, so --help is fast."""

import argparse
from dataclasses import fields

from qam._cli.reading.options import DATE_ORDERS, ReadOptions

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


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
