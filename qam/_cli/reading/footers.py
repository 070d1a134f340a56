"""Totals and notes under a table, which are refused so that they are never taken for data."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from qam._cli.reading.layout import Layout, Row
from qam._cli.reading.options import ReadOptions, Wanted
from qam._errors import QAMError

_TOTAL = (
    r"(?:grand |sub-? ?|sous-)?total(?:s|e|es)?|totaal|(?:zwischen|gesamt)?summe|(?:ins)?gesamt"
)
_TOTAL_LABEL = re.compile(rf"(?i)\s*(?:{_TOTAL}|.{{1,40}} (?:sub)?total)\s*:?\s*")
# These also occur as ordinary labels, so they count only when new in the last row.
_SUMMARY_LABEL = re.compile(
    rf"(?i)(?:{_TOTAL})(?: ?[(:].*| général)?|(?:sum|mean|average|avg|median|count|合計|合计|итого):?"
)
_NOTE = re.compile(r"(?i)#\s|\*|©|(?:sources?|notes?|quelle)\s*:|\(\d+ rows")


def refuse_labelled_footers(
    layout: Layout, labels: pd.Series, last_row: Row, options: ReadOptions, wanted: Wanted
) -> None:
    name = layout.names[layout.first]
    if options.last_row is None and len(labels) > 1 and sum(map(bool, layout.names)) > 1:
        label, *others = [cell.strip() for cell in last_row if cell.strip()]
        apart = labels.index[-1] > labels.index[-2] + 1 and " " in label
        is_new = not any(label in row for row in layout.first_rows[: len(labels) - 1])
        if (not others and (apart or _NOTE.match(label))) or (
            is_new and _SUMMARY_LABEL.fullmatch(label)
        ):
            raise _footer(f"({label[:40]!r}) looks like a total or a note", labels)
    if labels.dtype.kind != "O" or wanted.kinds.get(name) == "factor":
        return
    labels = labels if options.last_row is None else labels.iloc[:-1]
    joined = "".join(labels.unique().tolist()).lower()
    if any(word in joined for word in ("tota", "summe", "gesamt")):
        for row, text in labels[labels.str.fullmatch(_TOTAL_LABEL)].items():
            raise QAMError(
                f"Column {name!r}, row {row}: {text!r} looks like a row of totals. Remove such rows, "
                f"end the data with --last-row, or keep them with --factor {name!r}."
            )


def refuse_unlabelled_total(layout: Layout, values: Mapping[str, pd.Series], last_row: Row) -> None:
    if all(map(str.strip, last_row)) and len(last_row) >= sum(map(bool, layout.names)):
        return
    for name, column in values.items():
        if column.dtype.kind in "if":
            numbers = np.nan_to_num(column.to_numpy(float, na_value=0), posinf=0, neginf=0)
            terms, last = numbers[:-1], numbers[-1]
            if np.count_nonzero(terms) > 3 and last and np.isclose(terms.sum(), last, 1e-9, 0):
                raise _footer(f"holds the total of column {name!r}", column)


def _footer(problem: str, column: pd.Series) -> QAMError:
    above, last = column.index[-2:]
    return QAMError(
        f"Row {last} {problem}. Pass --last-row {above} to leave it out, "
        f"or --last-row {last} if it is data."
    )
