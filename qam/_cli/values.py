"""From a column of text to values of one kind."""

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qam._cli import dates
from qam._cli.cells import Cells
from qam._cli.decoding import UNDECODED_BYTE, require_decoded
from qam._cli.numerals import DecimalClues, is_number, parse_numbers
from qam._cli.read_options import ReadOptions
from qam._cli.workbook import UNCALCULATED
from qam._errors import QAMError


def _in_any_case(*words: str) -> frozenset[str]:
    return frozenset(
        spelling for word in words for spelling in (word, word.lower(), word.upper(), word.title())
    )


MISSING = _in_any_case("", "N/A", "#N/A", "#NV", "n.a.", "<NA>", "NULL", "(null)") | {
    *("NA", "NaN", "nan", "NAN", "NaT", "\\N")
}
# Among labels these may be labels themselves.
MISSING_AMONG_VALUES = MISSING | _in_any_case(
    "na", "-nan", "none", "nil", "missing", "-", "--", "–", "—", ".", "..", "...", "?"
)
BOOLEANS = {
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "falsch", "faux", "falso"], False),
}
EXPECTED_BOOLEANS = {
    **BOOLEANS,
    **dict.fromkeys(["1", "1.0", "t", "y", "yes"], True),
    **dict.fromkeys(["0", "0.0", "f", "n", "no"], False),
}
RECOGNISERS: dict[str, Callable[[str], bool]] = {
    "number": is_number,
    "date": lambda text: dates.DATE.fullmatch(text) is not None,
    "time": lambda text: dates.parse_time(text) is not None,
    "duration": lambda text: dates.DURATION.fullmatch(text) is not None,
    "boolean": lambda text: text.lower() in BOOLEANS,
}
EMPTY_DTYPES = {
    "date": "datetime64[ns]",
    "duration": "timedelta64[ns]",
    "time": "object",
    "boolean": "boolean",
}
# Such as "12.5 kg", "<0.1" or a date in a form that is not known here.
NEARLY_A_VALUE = re.compile(
    r"(?:[<>~≤≥'=$€£]|[A-Z]{3} |R\$)?[\s\"]*[-+−]?\d[\d.,:/\s\"T-]*(?:[^\d\s]{1,8}(?: \d{4})?)?"
)
FEW_LABELS = 12
SAMPLED_LABELS = 2000


def convert(cells: Cells, kind: str | None, options: ReadOptions, clues: DecimalClues) -> pd.Series:
    """The column as `kind`, or as the kind that all of its cells share."""
    cells = _trimmed(cells)
    if kind == "factor":
        return _labels(cells, options)
    # The zone is in the cells, so both kinds of date are read alike.
    kind = "date" if kind == "zoned date" else kind
    present = ~_among(cells, MISSING_AMONG_VALUES.union(options.na))
    values = cells if present.all() else cells.where(present)
    if not present.any():
        return pd.Series(index=range(len(present)), dtype=EMPTY_DTYPES.get(kind or "", "float64"))
    for candidate in [kind] if kind else RECOGNISERS:
        parsed = _parse(values, candidate, options, clues, expected=kind is not None)
        if parsed is not None:
            return _spread(parsed, present)
    if kind:
        odd = next(text for text in values.texts if not _is_expected(text, kind))
        raise values.refuse(
            odd, f"is not a {kind}, as the model expects. Correct it, or mark it missing with --na."
        )
    _refuse_spoilt_values(values)
    return _labels(cells, options)


def _trimmed(cells: Cells) -> Cells:
    joined = "".join(cells.texts)
    if not joined.isascii() and UNDECODED_BYTE.search(joined):
        for text, row in zip(cells.texts, cells.row_numbers, strict=True):
            require_decoded(text, f"Column {cells.name!r}, row {row},")
    if UNCALCULATED in joined:
        raise cells.refuse(
            UNCALCULATED, "is a formula with no saved result. Open the workbook and save it again."
        )
    if joined.isascii() and not any(space in joined for space in string.whitespace):
        return cells
    texts = [text.strip() if type(text) is str else text for text in cells.texts]
    if not joined.isascii():
        texts = [text if text.isascii() else unicodedata.normalize("NFC", text) for text in texts]
    return replace(cells, texts=np.array(texts, dtype=object))


def _among(cells: Cells, spellings: Collection[str]) -> np.ndarray:
    return np.fromiter(map(spellings.__contains__, cells.texts), bool, len(cells.texts))


def _parse(
    cells: Cells, kind: str, options: ReadOptions, clues: DecimalClues, *, expected: bool
) -> Any:
    if kind == "number":
        return parse_numbers(cells, options.decimal, clues)
    if kind == "date":
        return dates.parse_dates(cells, options.date_order)
    booleans = EXPECTED_BOOLEANS if expected else BOOLEANS
    parsers: dict[str, Callable[[str], object]] = {
        "time": dates.parse_time,
        "duration": dates.parse_duration,
        "boolean": lambda text: booleans.get(text.lower()),
    }
    parsed = {}
    for text in cells.texts:
        if text not in parsed:
            parsed[text] = parsers[kind](text)
            if parsed[text] is None:
                return None
    return [parsed[text] for text in cells.texts]


def _is_expected(text: str, kind: str) -> bool:
    if kind == "duration":
        return dates.parse_duration(text) is not None
    return text.lower() in EXPECTED_BOOLEANS if kind == "boolean" else RECOGNISERS[kind](text)


def _spread(values: Any, present: np.ndarray) -> pd.Series:
    series = pd.Series(values)
    if present.all():
        return series
    if series.dtype == bool:
        series = series.astype("boolean")
    return series.set_axis(np.flatnonzero(present)).reindex(range(len(present)))


def _labels(cells: Cells, options: ReadOptions) -> pd.Series:
    missing = MISSING.union(options.na)
    labels = set(cells.texts)
    if "NA" in labels and "NA" not in options.na:
        others = labels - missing
        among_codes = any(len(label) == 2 for label in others) and all(
            re.fullmatch("[A-Z]{2,5}", label) for label in others
        )
        if cells.name in options.factor and (among_codes or not others):
            missing -= {"NA"}
        elif among_codes:
            raise cells.refuse(
                "NA",
                "could be a code like the others or a missing value. "
                f"Pass --factor {cells.name!r} for a code or --na NA for missing.",
            )
    return pd.Series([None if text in missing else str(text) for text in cells.texts])


def _refuse_spoilt_values(cells: Cells) -> None:
    """A few stray words must not turn numbers or dates into hundreds of levels."""
    counts = Counter(cells.texts)
    sample = list(counts)[:: len(counts) // SAMPLED_LABELS + 1]
    cell_count = sum(counts[text] for text in sample)
    for kind, recognises in RECOGNISERS.items():
        fitting = list(filter(recognises, sample))
        most_cells = 2 * sum(counts[text] for text in fitting) >= cell_count
        if most_cells or 2 * len(fitting) >= len(sample):
            odd = next((text for text in counts if not _is_expected(text, kind)), None)
            odd = odd or next((text for text in counts if not recognises(text)), sample[0])
            raise _spoilt(cells, odd, f"is not a {kind} like other cells. Correct it")
    nearly = list(filter(NEARLY_A_VALUE.fullmatch, sample))
    has_decimals = any(re.search(r"\d[.,]\d", text) for text in nearly)
    if 2 * len(nearly) > len(sample) and (len(counts) > FEW_LABELS or has_decimals):
        odd = next((text for text in nearly if not is_number(text)), nearly[0])
        raise _spoilt(cells, odd, "is not a plain number or a known form of date. Rewrite it")


def _spoilt(cells: Cells, text: str, problem: str) -> QAMError:
    return cells.refuse(
        text,
        f"{problem}, mark it missing with --na, or read the column as labels with "
        f"--factor {cells.name!r}.",
    )
