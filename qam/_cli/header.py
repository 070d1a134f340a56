"""Which row holds the column names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

from qam._errors import QAMError

SEARCHED_ROWS = 200
VALUE = re.compile(r"[-+−]?[.,]?\d[\d.,:/ T-]*(?:[eE][-+]?\d+)?")
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def is_value(text: str) -> bool:
    """Whether a cell looks like a number or a date rather than a name."""
    return VALUE.fullmatch(text) is not None


def clean_name(text: str) -> str:
    """A name as one would type it, on one line and with plain spaces."""
    name = unicodedata.normalize("NFC", text.translate(INVISIBLE)).strip()
    return re.sub(r"\s*[\r\n]\s*|\xa0", " ", name)


def find_header(rows: Sequence[list[str]], wanted: Collection[str] | None) -> int:
    """The position of the header among the first rows of a table."""
    names = {
        position: [clean_name(cell) for cell in row]
        for position, row in enumerate(rows)
        if "".join(row).strip()
    }
    if not names:
        raise QAMError("The file is empty.")
    filled = {position: sum(map(bool, row)) for position, row in names.items()}
    frequency = Counter(filled.values())
    usual = max(frequency, key=lambda count: frequency[count] * count)
    # An index column has no name, which leaves a gap in the corner.
    reach = {
        position: count + (len(names[position]) > 1 and not names[position][0] and count < usual)
        for position, count in filled.items()
    }
    wide = [position for position in names if 2 * reach[position] > usual]

    if wanted:
        asked = {clean_name(name) for name in wanted}
        matches = {position: len(asked.intersection(names[position])) for position in wide}
        best = max(wide, key=matches.__getitem__)
        if matches[best]:
            return best

    candidates = []
    for position in wide:
        if not any(map(is_value, names[position])):
            candidates.append(position)
        elif filled[position] >= usual:
            break
    if not candidates:
        raise QAMError(
            f"Found no column names: row {wide[0] + 1} looks like data. "
            "Add a header, or point at it with --header-row."
        )
    return max(candidates, key=lambda position: min(reach[position], usual))
