"""How delimited text is split: its delimiter, and whether it keeps to RFC 4180."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from qam._cli.reading.layout import SEARCHED_ROWS, VALUE, Row, is_filled
from qam._errors import QAMError

NOTHING = "\x1f"  # a character that no table holds
_DELIMITERS = "\t;|,"  # in order of preference: commas are the likeliest to be part of a cell


def detect_delimiter(sample: str) -> str:
    """The one on whose number of cells most rows agree, and then that leaves most cells values."""
    scores = {NOTHING: (0, 0.0)}
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(sample, ""), delimiter=delimiter, skipinitialspace=True)
        rows = list(filter(is_filled, islice(reader, SEARCHED_ROWS)))
        split = [row for row in rows if len(row) > 1]
        decimals = delimiter == "," and all(VALUE.fullmatch(",".join(r).strip()) for r in split)
        if not split or (len(rows[0]) == 1 and (decimals or (len(split) == 1 and len(rows) > 3))):
            continue
        values = [bool(VALUE.fullmatch(cell.strip())) for row in split[-10:] for cell in row]
        scores[delimiter] = max(Counter(map(len, split)).values()), sum(values) / len(values)
    return max(scores, key=scores.__getitem__)


def split(content: bytes, delimiter: str) -> Iterator[tuple[Row, int]]:
    """Each row, and the byte at which it ends. pandas would let a stray quote swallow rows."""
    csv.field_size_limit(2**31 - 1)
    spaced = re.compile(rf'(?<![^{re.escape(delimiter)}])( *+"(?:[^"]++|"")*+") +')
    end = finished = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for line in io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""):
            end += len(line.encode())
            if delimiter == " ":
                yield re.sub(r" +(?=[\r\n]|\Z)", "", line)
            else:
                yield spaced.sub(r"\1", line) if '" ' in line else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            finished = reader.line_num
            yield row, end
    except csv.Error:
        raise QAMError(
            f'Line {finished + 1} has a quote (") that does not close at the end of its cell. '
            "Correct it, or pass the right --delimiter."
        ) from None


def is_regular(content: bytes, start: int, delimiter: str, width: int) -> bool:
    """Whether, from this byte on, quotes enclose whole cells and every row has `width` of them."""
    if delimiter == " " or not delimiter.isascii() or content[start - 1 : start] != b"\n":
        return False
    structure = delimiter.encode() + b'"\r\n'
    others = bytes(set(range(256)) - set(structure))
    skipped = content[:start].translate(None, others)
    trailing = re.search(rb"[\r\n]*\Z", content[-99:])
    marks = np.frombuffer(content.translate(None, others), np.uint8)
    marks = marks[len(skipped) : len(marks) - len(trailing[0] if trailing else "")]
    if (is_quote := marks == ord('"')).any():
        body = np.frombuffer(content, np.uint8, offset=start - 1)
        quotes = np.flatnonzero(body == ord('"'))
        outer = body.take(np.r_[quotes[::2] - 1, quotes[1::2] + 1], mode="clip")
        if len(quotes) % 2 or outer.tobytes().translate(None, structure):
            return False
        marks = marks[~(np.logical_xor.accumulate(is_quote) | is_quote)]
    newline = b"\r\n" if content[:start].endswith(b"\r\n") else b"\n"
    row, found = delimiter.encode() * (width - 1) + newline, marks.tobytes() + newline
    lone_return = newline != b"\n" and re.search(rb"\r[^\n]", content)
    return found == row * (len(found) // len(row)) and not lone_return
