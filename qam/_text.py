"""Users' text, made safe for a spreadsheet."""

import re

_FORMULA_START = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NEGATIVE_NUMBER = re.compile(r"-(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Semicolons and tabs too, because some spreadsheets split on them.
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def csv_field(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = str(value)
    if isinstance(value, int | float):
        return text
    if _FORMULA_START.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
