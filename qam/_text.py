"""Numbers and lists as a sentence has them, and users' text made safe for a spreadsheet."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

_FORMULA_START = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NEGATIVE_NUMBER = re.compile(r"-(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Semicolons and tabs too, because some spreadsheets split on them.
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_MOST_TYPED = 20_000  # labels in which to look for typing errors


def csv_field(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = str(value)
    if isinstance(value, int | float):
        return text
    if _FORMULA_START.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * bool(count != 1)}"


def rounded(value: float, digits: int = 3) -> str:
    """With no exponent, unless it is tiny or vast: 24,800 and 0.0312."""
    short = float(f"{value:.{digits}g}") + 0.0
    return f"{short:,.12g}" if 1e-4 <= abs(short) < 1e12 else f"{short:.{digits}g}"


def listed(items: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def twin_labels(name: str, labels: Iterable[object]) -> Iterator[str]:
    """A warning, if two of these differ only in case or spaces."""
    first: dict[str, str] = {}
    for label in (label for label in islice(labels, _MOST_TYPED) if isinstance(label, str)):
        if (twin := first.setdefault("".join(label.split()).casefold(), label)) != label:
            yield (
                f"{name} has labels that differ only in case or spaces, such as {twin!r} and "
                f"{label!r}. They count as different; if they are the same, spell them alike."
            )
            return
