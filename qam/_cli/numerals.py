"""Numbers as people write them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qam._cli.cells import Cells, StoredNumber

SYMBOLS = re.compile(r"[$€£¥₹%]")
NOT_PLAIN = {mark: re.compile(rf"[^0-9eE+\-{mark}]") for mark in ".,"}
GROUPED_BY_POINT = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def _unsigned_number(decimal: str, thousands: str) -> re.Pattern[str]:
    separator = rf"[{thousands} '’\xa0\u202f\u2009]"
    # The second form is the Indian grouping, 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+{separator}\d{{3}}"
    return re.compile(
        rf"(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


UNSIGNED = {".": _unsigned_number(".", ","), ",": _unsigned_number(",", ".")}


@dataclass(frozen=True)
class DecimalClues:
    """What the rest of the file says about a number such as 1.234."""

    delimiter: str | None = None
    marks: frozenset[str] = frozenset()


def decimal_clues(rows: Iterable[list[str]], delimiter: str | None) -> DecimalClues:
    marks = set()
    for text in {cell.strip() for row in rows for cell in row if type(cell) is str}:
        possible = [mark for mark in ".," if canonical(text, mark) is not None]
        if len(possible) == 1:
            marks.add(possible[0])
    return DecimalClues(delimiter, frozenset(marks))


def canonical(text: str, decimal: str) -> str | None:
    """The number as Python spells it, or None if `text` is not one."""
    if isinstance(text, StoredNumber):
        return text
    body = SYMBOLS.sub("", text, count=1).strip().replace("−", "-").replace("–", "-")
    sign = ""
    if body.startswith(("-", "+")):
        sign, body = body[0], body[1:].lstrip()
    elif body.startswith("(") and body.endswith(")"):
        sign, body = "-", body[1:-1].strip()
    elif body.endswith("-"):
        sign, body = "-", body[:-1]
    if not UNSIGNED[decimal].fullmatch(body):
        return sign + "inf" if body.lower() in ("inf", "infinity", "∞") else None
    digits = sign + NOT_PLAIN[decimal].sub("", body).replace(",", ".")
    if "%" in text:
        # Moving the exponent is exact where dividing by 100 is not.
        mantissa, _, exponent = digits.lower().partition("e")
        return f"{mantissa}e{int(exponent or 0) - 2}"
    return digits


def is_number(text: str) -> bool:
    return canonical(text, ".") is not None or canonical(text, ",") is not None


def parse_numbers(cells: Cells, decimal: str | None, clues: DecimalClues) -> np.ndarray | None:
    """The column as numbers, or None if a cell is not one under either decimal mark."""
    plain = _parse_plain(cells, decimal)
    if plain is not None:
        return plain
    readings = {}
    for mark in decimal or ".,":
        if (spelled := _spell_all(cells.texts, mark)) is not None:
            readings[mark] = _to_array(spelled)
    if not readings:
        if all(map(is_number, cells.texts)):
            mark = decimal or max(".,", key=lambda mark: _count_readable(cells.texts, mark))
            odd = next(text for text in cells.texts if canonical(text, mark) is None)
            source = "--decimal" if decimal else "the rest of the column"
            raise cells.refuse(odd, f"does not use the decimal mark {mark!r}, as {source} does.")
        return None
    _require_one_unit(cells)
    if len(readings) == 1 or np.array_equal(readings["."], readings[","]):
        return next(iter(readings.values()))
    return readings[_choose_mark(cells, readings["."] != readings[","], clues)]


def _parse_plain(cells: Cells, decimal: str | None) -> np.ndarray | None:
    """The fast way, for digits with one decimal mark that cannot be a thousands separator."""
    texts = cells.texts.tolist()
    joined = "".join(texts)
    mark = decimal or ("," if "," in joined else ".")
    if NOT_PLAIN[mark].search(joined):
        return None
    if decimal is None and mark in joined:
        marked = (text.replace(",", ".") for text in texts if mark in text and type(text) is str)
        if all(map(GROUPED_BY_POINT.fullmatch, marked)):
            return None
    try:
        return _to_array([text.replace(",", ".") for text in texts] if mark == "," else texts)
    except ValueError:
        return None


def _spell_all(texts: np.ndarray, mark: str) -> list[str] | None:
    spelled = []
    for text in texts:
        if (number := canonical(text, mark)) is None:
            return None
        spelled.append(number)
    return spelled


def _count_readable(texts: np.ndarray, mark: str) -> int:
    return sum(canonical(text, mark) is not None for text in texts)


def _to_array(spelled: list[str]) -> np.ndarray:
    try:
        return np.fromiter(map(int, spelled), np.int64, len(spelled))
    except (ValueError, OverflowError):
        return np.fromiter(map(float, spelled), np.float64, len(spelled))


def _require_one_unit(cells: Cells) -> None:
    symbols = sorted(set(SYMBOLS.findall("".join(cells.texts))))
    if len(symbols) > 1 or symbols == ["%"]:
        odd = next((text for text in cells.texts if symbols[0] not in text), None)
        if odd is not None:
            raise cells.refuse(odd, f"is not in {symbols[0]} as other cells are. Use one unit.")


def _choose_mark(cells: Cells, differs: np.ndarray, clues: DecimalClues) -> str:
    """Settle a column in which every separator could mark decimals or thousands."""
    example = cells.texts[differs][0]
    if clues.marks == {"."} or (clues.marks == {","} and clues.delimiter != ","):
        return next(iter(clues.marks))
    if "," not in example:
        if clues.delimiter == "," and clues.marks != {","}:
            return "."
        # Three decimals throughout are usual; 987 beside 1.234 suggests thousands.
        if clues.delimiter != ";" and differs.all():
            return "."
    raise cells.refuse(
        example,
        f"could be {canonical(example, '.')} or {canonical(example, ',')}. "
        "Pass --decimal . for the first or --decimal , for the second.",
    )
