"""From delimited text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from qam._cli.header import is_value
from qam._errors import QAMError

# In order of preference: commas are the likeliest to be part of a cell.
DELIMITERS = "\t;|,"
SAMPLE_CHARACTERS = 200_000
SAMPLE_ROWS = 200
LONGEST_CELL = 2**31 - 1
EXCEL_DECLARATION = re.compile(r'"?sep=([^\r\n])"?(?=[\r\n])', re.IGNORECASE)
NO_DELIMITER = "\x1f"


def split_rows(text: str, delimiter: str | None) -> tuple[Iterator[list[str]], str]:
    """The rows, and the delimiter that separates their cells."""
    csv.field_size_limit(LONGEST_CELL)
    if declaration := EXCEL_DECLARATION.match(text):
        delimiter = delimiter or declaration[1]
        text = text[declaration.end() :]
    delimiter = delimiter or _detect_delimiter(text[:SAMPLE_CHARACTERS])
    if delimiter == " ":
        text = re.sub(r" +(?=[\r\n]|\Z)", "", text)
    elif '" ' in text:
        text = _trim_after_quotes(text, delimiter)
    return _rows(text, delimiter), delimiter


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    # Strict, because otherwise a stray quote swallows the rows after it without a word.
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    finished_line = 0
    try:
        for row in reader:
            finished_line = reader.line_num
            yield row
    except csv.Error:
        raise QAMError(
            f'Line {finished_line + 1} has a quote (") that does not close at the end of its '
            "cell. Correct it, or pass the right --delimiter."
        ) from None


def _trim_after_quotes(text: str, delimiter: str) -> str:
    boundary = re.escape(delimiter) + r"\r\n"
    return re.sub(rf'(?<![^{boundary}])( *+"(?:[^"]++|"")*+") *', r"\1", text)


def _detect_delimiter(sample: str) -> str:
    best, best_score = NO_DELIMITER, (0, 0.0)
    for delimiter in DELIMITERS:
        reader = csv.reader(
            io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        rows = [row for row in islice(reader, SAMPLE_ROWS) if "".join(row).strip()]
        split = [row for row in rows if len(row) > 1]
        if not split or (len(rows[0]) == 1 and _is_one_column(split, len(rows), delimiter)):
            continue
        [(_, agreeing_rows)] = Counter(map(len, split)).most_common(1)
        cells = [cell.strip() for row in split[-10:] for cell in row]
        score = (agreeing_rows, sum(map(is_value, cells)) / len(cells))
        if score > best_score:
            best, best_score = delimiter, score
    return best


def _is_one_column(split: list[list[str]], row_count: int, delimiter: str) -> bool:
    """Whether the delimiter occurs only inside cells, as a decimal comma does."""
    if len(split) == 1 and row_count > 3:
        return True
    return delimiter == "," and all(is_value(",".join(row).strip()) for row in split)
