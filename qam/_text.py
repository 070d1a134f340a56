"""Numbers and lists as a sentence has them, and users' text made safe for a spreadsheet."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from numbers import Real
from typing import Any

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


def shown(value: Any) -> str:
    """A covariate's value, as a caption gives it. A number near 2000 may be a year, so it has no comma."""
    if hasattr(value, "left") and hasattr(value, "right"):  # a range
        return f"{shown(value.left)} to {shown(value.right)}"
    if isinstance(value, tuple):
        return ", ".join(map(shown, value))
    if value is None or (str(value) in ("nan", "NaT", "<NA>") and not isinstance(value, str)):
        return "missing"
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value).removesuffix(" 00:00:00")
    is_whole = abs(number := float(value)) < 1e15 and number.is_integer()
    return (
        format(int(number), "," * (not 1800 <= number <= 2100)) if is_whole else rounded(number, 4)
    )


def centile_name(tau: float) -> str:
    """As a chart has them: 3rd, 50th, 99.6th."""
    text = f"{100 * tau:.10g}"
    is_plain = "." not in text and text[-2:-1] != "1"
    return text + ({"1": "st", "2": "nd", "3": "rd"}.get(text[-1], "th") if is_plain else "th")


def quantile_name(tau: float) -> str:
    return "median" if tau == 0.5 else f"{centile_name(tau)} percentile"
