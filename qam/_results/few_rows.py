"""Predictions for a row or a few, as a service asks for them, from a sum of curves and lines.

On so few rows the time goes to Python's calls, and not to arithmetic. So each curve is tabulated once
as cubic pieces, and all of them are then evaluated together.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qam._bases.bspline import BSplines
from qam._bases.elementary import Line
from qam._formula.syntax import Name
from qam._terms.design import Design
from qam._terms.term import Term

_MOST_ROWS, _MOST_CELLS = 16, 2000
_REACH = 2.0  # ranges of a covariate, on each side: one more piece covers so much
_POWERS, _NODES = np.arange(4), np.linspace(0, 1, 4)


@dataclass
class CubicPieces:
    """Arrays have a row for each term. Within a piece, t runs from 0 to 1."""

    columns: list[str]
    lows: np.ndarray
    highs: np.ndarray
    starts: np.ndarray  # of the pieces, padded with infinity
    widths: np.ndarray
    coefficients: np.ndarray  # by term, piece, power of t and τ
    constant: np.ndarray
    _last: tuple[Any, np.ndarray | None] = field(default=(None, None), repr=False)

    @classmethod
    def of(cls, design: Design, raws: np.ndarray) -> "CubicPieces | None":
        """From a column of raw coefficients for each τ. None if the model has any other kind of term."""
        own = [
            (t, raws[at])
            for t, at in zip(design.terms, design.raw_slices, strict=True)
            if t.margins
        ]
        if (
            design.offsets
            or design.expected
            or not own
            or not all(_is_cubic(design, t) for t, _ in own)
        ):
            return None
        breaks = [_breaks(design, term) for term, _ in own]
        starts = np.full((len(own), max(map(len, breaks))), np.inf)
        widths, coefficients = np.ones(starts.shape), np.zeros((*starts.shape, 4, raws.shape[1]))
        for j, ((term, raw), ends) in enumerate(zip(own, breaks, strict=True)):
            at = j, slice(len(ends) - 1)
            starts[at], widths[at] = ends[:-1], np.diff(ends)
            x = (ends[:-1, None] + widths[at][:, None] * _NODES).ravel()
            values = term.block({term.variables[0]: x}, len(x)).dense() @ raw
            coefficients[at] = np.linalg.solve(
                _NODES[:, None] ** _POWERS, values.reshape(len(ends) - 1, 4, -1)
            )
        columns = [design.schema.columns_of(term.variables)[0] for term, _ in own]
        lows, highs = np.array([ends[[0, -1]] for ends in breaks]).T
        return cls(columns, lows, highs, starts, widths, coefficients, raws[0])

    def linear_predictors(self, frame: pd.DataFrame) -> np.ndarray | None:
        """None unless the frame holds only numbers, and these lie within the pieces."""
        positions, cells = self._positions(frame.columns), frame.to_numpy()
        if positions is None or cells.dtype != float:
            return None
        x = cells[:, positions]
        if not ((self.lows <= x) & (x <= self.highs)).all():
            return None
        at = np.arange(len(positions)), (self.starts <= x[..., None]).argmin(axis=2) - 1
        powers = ((x - self.starts[at]) / self.widths[at])[..., None] ** _POWERS
        own = self.coefficients[at].reshape(len(x), powers[0].size, -1)
        return (powers.reshape(len(x), 1, -1) @ own)[:, 0] + self.constant

    def _positions(self, labels: pd.Index) -> np.ndarray | None:
        """Rows taken from one table share its labels, so the last answer is kept."""
        known, positions = self._last
        if labels is not known:
            places = {str(label): j for j, label in enumerate(labels.tolist())}
            is_sound = len(places) == len(labels) and places.keys() >= set(self.columns)
            positions = np.array([places[name] for name in self.columns]) if is_sound else None
            self._last = labels, positions
        return positions


def are_few(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) and 0 < len(data) <= min(
        _MOST_ROWS, _MOST_CELLS / (len(data.columns) + 1)
    )


def _is_cubic(design: Design, term: Term) -> bool:
    """Whether it is a line or a spline in one column of numbers, whose pieces rounding leaves distinct."""
    (margin, *others), variable = term.margins, design.schema.variables[term.variables[0]]
    raw, (low, high) = margin.raw, design.ranges[variable.name]
    is_curve = isinstance(raw, BSplines) and raw.degree <= 3 and not raw.cyclic
    is_column = isinstance(variable.node, Name) and variable.kind == "number"
    if others or not is_column or not (is_curve or isinstance(raw, Line)) or low == high:
        return False
    return bool(np.diff(_breaks(design, term)).min() > 1e-6 * max(abs(low), abs(high)))


def _breaks(design: Design, term: Term) -> np.ndarray:
    (margin,), (low, high) = term.margins, design.ranges[term.variables[0]]
    inner = [end for limits in margin.limits for end in limits]
    if isinstance(raw := margin.raw, BSplines):
        inner += list(raw.origin + raw.width * raw.breaks)
    breaks = np.unique([low, high, *filter(np.isfinite, inner)])
    breaks = breaks[np.diff(breaks, prepend=-np.inf) > 1e-12 * (high - low)]
    reach = _REACH * (high - low)
    return np.r_[breaks[0] - reach, breaks, breaks[-1] + reach]
