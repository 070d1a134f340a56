"""Refusing totals and notes, which would otherwise be fitted as observations."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from qam._cli.cells import excerpt
from qam._cli.layout import Table
from qam._errors import QAMError

TOTAL = r"(?:grand |sub-? ?|sous-)?total(?:s|e|es)?|totaal|(?:zwischen|gesamt)?summe|(?:ins)?gesamt"
TOTAL_LABEL = re.compile(rf"\s*(?:{TOTAL}|.{{1,40}} (?:sub)?total)\s*:?\s*", re.IGNORECASE)
# These also occur as ordinary labels, so they count only when alone in the last row.
SUMMARY_LABEL = re.compile(
    rf"(?:{TOTAL})(?: ?[(:].*| général)?|(?:sum|mean|average|avg|median|count|合計|合计|итого):?",
    re.IGNORECASE,
)
NOTE = re.compile(r"#\s|\*|©|(?:sources?|notes?|quelle)\s*:|\(\d+ rows", re.IGNORECASE)


def refuse_labelled_footers(table: Table, factors: Collection[str], end_is_given: bool) -> None:
    labels = table.first_column
    last = int(labels.row_numbers[-1])
    if not end_is_given and len(labels.texts) > 1 and len(table.names) > 1:
        label, *others = [cell.strip() for cell in table.last_row if cell.strip()]
        above = int(labels.row_numbers[-2])
        is_note = not others and (NOTE.match(label) or (last > above + 1 and " " in label))
        is_new = not any(label in row for row in table.first_rows if row is not table.last_row)
        if is_note or (SUMMARY_LABEL.fullmatch(label) and is_new):
            raise _footer(f"({excerpt(label)}) looks like a total or a note", last, above)
    if labels.name in factors:
        return
    # Skipping numbers and dates saves time.
    for text in dict.fromkeys(text for text in labels.texts if not text[-1:].isdigit()):
        if not TOTAL_LABEL.fullmatch(text):
            continue
        if end_is_given and text not in labels.texts[:-1]:
            continue
        raise labels.refuse(
            text,
            "looks like a row of totals. Remove such rows, end the data with --last-row, "
            f"or keep them with --factor {labels.name!r}.",
        )


def refuse_unlabelled_total(table: Table, frame: pd.DataFrame) -> None:
    if all(cell.strip() for cell in table.last_row) and len(table.last_row) >= len(table.names):
        return
    for name in table.wanted:
        if frame[name].dtype.kind not in "if":
            continue
        values = frame[name].to_numpy(dtype=float)
        terms = values[:-1][np.isfinite(values[:-1]) & (values[:-1] != 0)]
        if len(terms) > 3 and values[-1] and np.isclose(terms.sum(), values[-1], 1e-9, 0):
            above, last = table.first_column.row_numbers[-2:]
            raise _footer(f"holds the total of column {name!r}", last, above)


def _footer(problem: str, last: int, above: int) -> QAMError:
    return QAMError(
        f"Row {last} {problem}. Pass --last-row {above} to leave it out, "
        f"or --last-row {last} if it is data."
    )
