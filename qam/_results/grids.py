"""The rows at which a term is shown, and their values in the user's types."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from qam._data.columns import restore
from qam._data.variables import Encoded, Values
from qam._errors import QAMError
from qam._results.predictions import BAND
from qam._terms.design import Design
from qam._terms.term import Term

_POINTS = {1: 200, 2: 40, 3: 16}  # per axis, by the number of numeric axes
_MOST_GRID_ROWS = 50_000
_NEARLY_ALL = 0.1  # of a range: how far a level's rows may stop short of an end


def column_name(variable: str) -> str:
    """A covariate gives way to the table's own columns."""
    return f"{variable}_" if variable in (*BAND, "tau") else variable


def axes_of(design: Design, term: Term) -> tuple[list[str], list[str]]:
    """The numeric covariates and the factors that a term's grid runs over."""
    own = {name for margin in term.margins[bool(term.multiplier) :] for name in margin.variables}
    names = [name for name in term.variables if name in own]
    factors = [name for name in names if design.schema.variables[name].is_factor]
    return [name for name in names if name not in factors], factors


def decode(design: Design, name: str, values: np.ndarray) -> Any:
    """Back to levels, dates or numbers."""
    variable = design.schema.variables[name]
    if variable.is_factor:
        codes = np.where(np.isnan(values), -1, values).astype(int)
        return pd.Categorical.from_codes(codes, dtype=variable.dtype)
    return restore(variable.kind, values)


def evenly(count: int, most: int | None) -> np.ndarray:
    """The positions of at most so many of `count` items."""
    return np.linspace(0, count - 1, min(count, most or count)).round().astype(int)


def covered(design: Design, name: str, levels: Values) -> tuple[Any, Any]:
    """The range of a covariate within the rows of these levels, where they have curves of their own."""
    low, high = design.ranges[name]
    for factor, codes in levels.items():
        if (ends := design.level_ranges.get((factor, name))) is not None:
            low, high = ends[codes].T.clip(low, high)
    return low, high


def grid(design: Design, term: Term, points: int | None, most_levels: int | None = None) -> Encoded:
    """Every level of each factor, by an even grid over each range. A numeric `by` is held at 1.

    Levels share one grid, which programs pivot, if each has rows over nearly all of it. Otherwise each
    keeps to the range of its own rows, since a table of extrapolated values misleads as a plot does.
    Of a factor with more than `most_levels`, so many are taken evenly.
    """
    numeric, factors = axes_of(design, term)
    axes = {n: evenly(len(design.schema.variables[n].levels), most_levels) for n in factors}
    cells = np.prod([len(axis) for axis in axes.values()])
    if points is None:
        affordable = int((_MOST_GRID_ROWS / cells) ** (1 / max(len(numeric), 1)))
        points = max(min(_POINTS.get(len(numeric), 8), affordable), 2)
    if (
        not isinstance(points, Integral)
        or points < 2
        or cells * float(points) ** len(numeric) > 1e7
    ):
        raise QAMError(
            f"points must be a whole number from 2, for at most 10⁷ rows, not {points!r}."
        )
    axes |= dict.fromkeys(numeric, np.linspace(0, 1, points))
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    values = {name: column.ravel() for name, column in zip(axes, mesh, strict=True)}
    own = factors if term.kind == "smooth" and len(numeric) < 3 else []  # slices must be common
    for name in numeric:
        low, high = covered(design, name, {factor: values[factor] for factor in own})
        start, end = design.ranges[name]
        if max(np.max(low) - start, end - np.min(high)) <= _NEARLY_ALL * (end - start):
            low, high = start, end
        values[name] = np.where(values[name] < 1, low + values[name] * (high - low), high)
    rows = mesh[0].size if mesh else 1
    if term.multiplier and term.multiplier not in values:
        values[term.multiplier] = np.ones(rows)
    return Encoded.complete(values, rows)
