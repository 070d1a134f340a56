"""What `outside=` does with a row whose covariate lies beyond its range in training."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qam._bases.elementary import Beyond
from qam._data.table import as_text
from qam._data.variables import Encoded
from qam._errors import QAMError, warn
from qam._terms.design import Design
from qam._text import counted

OUTSIDE = ("extend", "warn", "nan", "raise")
_SLACK = 0.02  # of a range: the extremes of any new table lie a little beyond those of training


def within_range(
    design: Design, rows: Encoded, names: Iterable[str], outside: str | None
) -> Encoded:
    """The rows to predict. With "nan", those beyond a range are left out. None warns, with some slack."""
    if outside == "extend" or not rows.rows:
        return rows
    slack = 0.0 if outside else _SLACK
    found = {name: is_beyond(design, name, rows.values[name], slack) for name in names}
    if not (found := {name: beyond for name, beyond in found.items() if beyond.any()}):
        return rows
    if outside == "nan":
        return rows.where(~np.logical_or.reduce(list(found.values())))
    said = " ".join(_in_words(design, rows, name, beyond) for name, beyond in found.items())
    if outside == "raise":
        raise QAMError(said)
    warn(f"{said} The model extrapolates there; outside='nan' leaves such rows blank.")
    return rows


def is_beyond(design: Design, name: str, x: np.ndarray, slack: float) -> Any:
    """A factor, an offset and a cycle have no ends, a trend is made to go on, and a far-off code that
    training had is known."""
    designs = [design, *([design.expected.design] if design.expected else [])]
    raws = [m.raw for d in designs for t in d.terms for m in t.margins if name in m.variables]
    if design.schema.variables[name].is_factor or all(getattr(r, "cyclic", 0) for r in raws):
        return np.False_
    low, high = design.ranges[name]
    margin = slack * (high - low)
    if any(term.is_trend and name in term.variables for term in design.terms):
        high = np.inf
    beyond = (x < low - margin) | (x > high + margin)
    for first, last in (ends for raw in raws if isinstance(raw, Beyond) for ends in raw.seen):
        beyond &= (x < first) | (last < x)
    return beyond


def _in_words(design: Design, rows: Encoded, name: str, beyond: np.ndarray) -> str:
    numbers = np.array([rows.values[name][first := beyond.argmax()], *design.ranges[name]])
    shown = as_text(design.schema.variables[name].kind, numbers)
    value, low, high = (text.removesuffix(" 00:00:00") for text in shown)
    others = f" (and {counted(beyond.sum() - 1, 'more row')})" * int(beyond.sum() > 1)
    return (
        f"{name} is {value} in row {rows.index[rows.kept][first]}{others}, outside its range in "
        f"training, {low} to {high}."
    )
