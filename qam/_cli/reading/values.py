"""From a column of text to values of one kind."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from qam._cli.reading import dates
from qam._cli.reading.cells import Cells
from qam._cli.reading.numerals import DecimalClues, is_number, parse_numbers, refuse_bands
from qam._cli.reading.options import ReadOptions


def _in_any_case(words: str) -> set[str]:
    return {case(word) for word in words.split() for case in (str, str.lower, str.upper, str.title)}


_MISSING = _in_any_case("N/A #N/A #NV n.a. <NA> NULL (null) NaN") | {"", "NA", "NaT", "\\N"}
_MISSING -= {"Nan"}  # a name
_MISSING |= {"#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
# Among labels these may be labels themselves.
MISSING_AMONG_VALUES = _MISSING | _in_any_case("na -nan none nil missing - -- – — . .. ... ?")
_BOOLEANS = {
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "falsch", "faux", "falso"], False),
}
_EXPECTED_BOOLEANS = {
    **_BOOLEANS,
    **dict.fromkeys(["1", "1.0", "t", "y", "yes"], True),
    **dict.fromkeys(["0", "0.0", "f", "n", "no"], False),
}
# Each gives None for a text of another kind. The last three give the value itself.
_READERS: dict[str, Callable[[str], Any]] = {
    "number": lambda text: is_number(text) or None,
    "date": dates.DATE.fullmatch,
    "time": dates.parse_time,
    "duration": dates.parse_duration,
    "boolean": lambda text: _BOOLEANS.get(text.lower()),
}
# Such as "12.5 kg", "<0.1" or a date in a form that is not known here.
_NEARLY_A_VALUE = re.compile(
    r"(?:[<>~≤≥'=$€£]|[A-Z]{3} |R\$)?[\s\"]*[-+−]?\d[\d.,:/\s\"T-]*(?:[^\d\s]{1,8}(?: \d{4})?)?"
)
_FEW_LABELS, _SAMPLED_LABELS = 12, 2000


def convert(
    column: pd.Series, kind: str | None, options: ReadOptions, clues: DecimalClues
) -> pd.Series:
    """Text as `kind`, or as the kind that all of its cells share. Its index holds the row numbers."""
    kind = kind and kind.removeprefix("zoned ")  # the zone is in the cells
    if column.dtype.kind != "O":
        return column
    if (
        kind in (None, "date")
        and not options.na
        and (found := dates.plain_dates(column)) is not None
    ):
        return found
    cells = Cells.of(column)
    if kind == "factor":
        return _labels(cells, options)
    values = cells.without(MISSING_AMONG_VALUES.union(options.na))
    if not values.texts:
        return pd.Series(np.nan, column.index)
    readers = {kind: _READERS[kind]} if kind else _READERS
    if kind == "boolean":
        readers = {kind: lambda text: _EXPECTED_BOOLEANS.get(text.lower())}
    for name, read in readers.items():
        odd = next((text for text in values.texts if read(text) is None), None)
        if odd is None and name == "number":
            if not (kind or options.decimal):
                refuse_bands(values)
            return values.spread(parse_numbers(values, options.decimal, clues))
        if odd is None and name == "date":
            if kind is None and dates.are_dotted_times(values.texts):
                continue
            return values.spread(dates.parse_dates(values, options.date_order))
        if odd is None:
            return values.spread(list(map(read, values.texts)))
        if kind:
            problem = f"is not a {kind}, as the model expects. Correct it"
            raise values.refuse(odd, f"{problem}, or mark it missing with --na.")
    _refuse_spoilt_values(values)
    return _labels(cells, options)


def _labels(cells: Cells, options: ReadOptions) -> pd.Series:
    missing = _MISSING.union(options.na)
    if "NA" in cells.texts and "NA" not in options.na:
        others = set(cells.texts) - missing
        are_codes = 2 in map(len, others) and all(re.fullmatch("[A-Z]{2,5}", o) for o in others)
        if cells.name in options.factor and (are_codes or not others):
            missing -= {"NA"}
        elif are_codes:
            raise cells.refuse(
                "NA",
                "could be a code like the others or a missing value. "
                f"Pass --factor {cells.name!r} for a code or --na NA for missing.",
            )
    cells = cells.without(missing)
    return cells.spread(pd.Categorical(list(map(str, cells.texts))))


def _refuse_spoilt_values(cells: Cells) -> None:
    """A few stray words must not turn numbers or dates into hundreds of levels."""
    step = len(cells.texts) // _SAMPLED_LABELS + 1
    sample, counts = cells.texts[::step], np.bincount(cells.codes.to_numpy() + 1)[1::step]
    remedy = (
        f"mark it missing with --na, or read the column as labels with --factor {cells.name!r}."
    )
    for kind, read in _READERS.items():
        fits = np.array([read(text) is not None for text in sample])
        if max(fits.mean(), np.average(fits, weights=counts)) >= 0.5:
            odd = next(text for text in cells.texts if read(text) is None)
            raise cells.refuse(odd, f"is not a {kind} like other cells. Correct it, {remedy}")
    nearly = list(filter(_NEARLY_A_VALUE.fullmatch, sample))
    has_decimals = any(re.search(r"\d[.,]\d", text) for text in nearly)
    if 2 * len(nearly) > len(sample) and (len(cells.texts) > _FEW_LABELS or has_decimals):
        odd = next((text for text in nearly if not is_number(text)), nearly[0])
        raise cells.refuse(
            odd, f"is not a plain number or a known form of date. Rewrite it, {remedy}"
        )
