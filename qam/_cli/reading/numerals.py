"""Numbers as people write them, where pandas cannot read them or might misread them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from qam._cli.reading.cells import Cells, StoredNumber
from qam._formula.syntax import LONG

_SYMBOLS = re.compile(r"[$€£¥₹%]")
_MOST_BANDS = 30


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    gap = rf"[{thousands} '’\xa0\u202f\u2009]"
    grouped = rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:,\d\d)+{gap}\d{{3}}"  # or as in India
    digits = rf"(?=[{decimal}]?\d)({grouped}|\d*)([{decimal}]\d*)?(?:e([-+]?\d{{1,9}}))?"
    return re.compile(rf"{digits}|inf(?:inity)?|∞", re.ASCII | re.IGNORECASE)


_UNSIGNED = {".": _number(".", ","), ",": _number(",", ".")}
_SIGNED = re.compile(r"[-−–]\s*(.*)|\(\s*(.*?)\s*\)|(.*)[-−–]|\+?\s*(.*)", re.DOTALL)


@dataclass(frozen=True)
class DecimalClues:
    """What the rest of the file says about a number such as 1.234."""

    delimiter: str | None = None
    marks: frozenset[str] = frozenset()  # that some cell can only have as its decimal mark

    @classmethod
    def of(cls, rows: Iterable[list[str]], delimiter: str | None) -> "DecimalClues":
        texts = {cell.strip() for row in rows for cell in row if type(cell) is str}
        possible = ("".join(m for m in ".," if value_of(text, m) is not None) for text in texts)
        return cls(delimiter, frozenset(marks for marks in possible if len(marks) == 1))

    @property
    def mark(self) -> str | None:
        marks = self.marks - {self.delimiter} if len(self.marks) == 1 else ()
        return next(iter(marks), None)

    @property
    def plain_mark(self) -> str | None:
        """Of a cell with no comma, in a file that commas separate, it is the point."""
        return self.mark or ("." if self.delimiter == "," and self.marks != {","} else None)


def value_of(text: str, decimal: str) -> int | float | None:
    decimal = "." if isinstance(text, StoredNumber) else decimal
    signed = _SIGNED.fullmatch(_SYMBOLS.sub("", text, count=1).strip())
    assert signed and signed.lastindex
    if not (found := _UNSIGNED[decimal].fullmatch(signed[signed.lastindex])):
        return None
    sign = 1 if signed.lastindex == 4 else -1
    if found[1] is None:
        return sign * float("inf")
    # Moving the exponent is exact where dividing by 100 is not.
    whole, exponent = re.sub(r"\D", "", found[1]), int(found[3] or 0) - 2 * ("%" in text)
    if found[2] is None and not exponent and len(whole) < 300:
        return sign * int(whole)
    return sign * float(f"{whole}.{(found[2] or '')[1:]}e{exponent}")


def is_number(text: str) -> bool:
    return value_of(text, ".") is not None or value_of(text, ",") is not None


def parse_numbers(cells: Cells, decimal: str | None, clues: DecimalClues) -> pd.Series:
    readings = {mark: [value_of(text, mark) for text in cells.texts] for mark in decimal or ".,"}
    mark = min(readings, key=lambda mark: readings[mark].count(None))
    if None in readings[mark]:
        odd = cells.texts[readings[mark].index(None)]
        source = "--decimal" if decimal else "the rest of the column"
        raise cells.refuse(odd, f"does not use the decimal mark {mark!r}, as {source} does.")
    symbols = sorted(set(_SYMBOLS.findall("".join(cells.texts))))
    if len(symbols) > 1 or symbols == ["%"]:
        for odd in (text for text in cells.texts if symbols[0] not in text):
            raise cells.refuse(odd, f"is not in {symbols[0]} as other cells are. Use one unit.")
    if not decimal and None not in readings[","] and readings[mark] != readings[","]:
        mark = _choose_mark(cells, clues)
    is_long = any(type(value) is int and abs(value) >= LONG for value in readings[mark])
    return pd.Series(readings[mark], dtype=object if is_long else None)


def refuse_bands(cells: Cells) -> None:
    """A minus after a number marks a debt in accounts, but an open band in a column of ages."""
    dashed = [text for text in cells.texts if text.endswith(("-", "−", "–"))]
    is_money = len(cells.texts) > _MOST_BANDS or all(re.search(r"[.,]\d\d.$", t) for t in dashed)
    if dashed and (not is_money or len(dashed) == len(cells.texts)):
        raise cells.refuse(
            dashed[0],
            "could be a band, such as an age group, or a negative number. Pass --factor "
            f"{cells.name!r} for labels, or name the --decimal mark for numbers.",
        )


def _choose_mark(cells: Cells, clues: DecimalClues) -> str:
    """Settle a column in which every separator could mark decimals or thousands."""
    doubtful = [text for text in cells.texts if value_of(text, ".") != value_of(text, ",")]
    example = doubtful[0]
    # Three decimals throughout are usual; 987 beside 1.234 suggests thousands.
    throughout = clues.delimiter != ";" and len(doubtful) == len(cells.texts)
    if clues.mark or ("," not in example and (clues.plain_mark or throughout)):
        return clues.mark or "."
    raise cells.refuse(
        example,
        f"could be {value_of(example, '.')} or {value_of(example, ',')}. "
        "Pass --decimal . for the first or --decimal , for the second.",
    )
