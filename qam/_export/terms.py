"""A term's value, and the sums of a model's terms, in the graph."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from math import prod

import numpy as np

from qam._bases.elementary import Beyond, Indicators
from qam._bases.remainder import matern
from qam._bases.sphere import LARGEST_LATITUDE, Sphere
from qam._export.bases import combined, kernel_sum, on_axis
from qam._export.graph import Graph, Value, all_of, any_of, lanes, look_up, mixed, named, where
from qam._export.rows import Rows
from qam._terms.design import EXPECTED, Design, consecutive
from qam._terms.many_levels import factors_of
from qam._terms.remainder import RemainderFunctions
from qam._terms.term import Margin, Term


def term_value(term: Term, rows: Rows, raw: np.ndarray) -> Value:
    """With a lane for each column of raw coefficients.

    Its factors look up a row of coefficients, which each other margin's functions then mix.
    """
    is_curve = [not isinstance(margin.raw, Indicators) for margin in term.margins]
    tensor = raw.reshape(*(margin.raw.size for margin in term.margins), -1)
    tensor = tensor.transpose(*np.argsort(is_curve, kind="stable"), -1)
    curves = list(compress(term.margins, is_curve))
    if len(term.margins) == len(curves) == 1:
        return _margin_value(curves[0], rows, raw)
    value = look_up(
        level_of(term, rows), tensor.reshape(prod(m.raw.size for m in factors_of(term)), -1)
    )
    for margin in curves:
        value = mixed(_margin_value(margin, rows, np.eye(margin.raw.size)), value)
    return value


def level_of(term: Term, rows: Rows) -> Value:
    """As `level_codes`."""
    level: Value = 0.0
    for margin in factors_of(term):
        level = level * margin.raw.size + rows.values[margin.variables[0]]
    return level


def _margin_value(margin: Margin, rows: Rows, coefficients: np.ndarray) -> Value:
    """As `Margin.block`."""
    columns, absent = (
        [rows.values[name] for name in margin.variables],
        rows.has_gap(margin.variables[0]),
    )
    vanishes = absent if isinstance(margin.raw, Beyond) and not margin.gaps else np.False_
    for j, gap in enumerate(margin.gaps):
        absent = rows.has_gap(margin.variables[j]) | _is_outside(columns[j], gap.low, gap.high)
        columns[j] = where(absent, gap.fill, columns[j])
        vanishes = absent if margin.vanishes else vanishes
    for j, (low, high) in enumerate(margin.limits):
        columns[j] = np.minimum(np.maximum(columns[j], low), high)
    return where(vanishes, 0.0, combined(margin.raw, columns, coefficients))


def _is_outside(x: Value, low: float, high: float) -> Value:
    return any_of(
        test(x, end) for test, end in ((np.less, low), (np.greater, high)) if np.isfinite(end)
    )


@combined.register
def _remainder(
    raw: RemainderFunctions, columns: Sequence[Value], coefficients: np.ndarray
) -> Value:
    spans = consecutive([axis.coordinates.shape[1] for axis in raw.axes])
    point = sum(
        on_axis(axis, x, raw.metric[at])
        for axis, x, at in zip(raw.axes, columns, spans, strict=True)
    )
    overlap, rows = raw.overlap @ coefficients, Rows(dict(zip(raw.names, columns, strict=True)))
    spans = consecutive([term.transform.shape[0] for term in raw.beside], start=1)
    beside = sum(term_value(t, rows, overlap[at]) for t, at in zip(raw.beside, spans, strict=True))
    coordinates = [lanes(point, j) for j in range(raw.metric.shape[1])]
    own = kernel_sum(
        lambda squares: matern(np.sqrt(squares), raw.roughness),
        coordinates,
        raw.centres,
        raw.mixtures @ coefficients,
    )
    return own - beside - overlap[0]


def is_off_the_globe(design: Design, rows: Rows) -> Value:
    """Whether a sphere's latitude is none."""
    names = (m.variables[0] for t in design.terms for m in t.margins if isinstance(m.raw, Sphere))
    return any_of(
        np.abs(rows.values[name]) > LARGEST_LATITUDE for name in names if name in rows.values
    )


@dataclass(frozen=True)
class Terms:
    """A design's terms, with a lane for each column of `params`."""

    graph: Graph
    design: Design
    params: np.ndarray
    lane_names: Sequence[str]

    def on(
        self, rows: Rows, dropped: Mapping[str, Value], excluded: Collection[str]
    ) -> Iterator[tuple[Term, Value]]:
        """Each term's value, as in `Design.without`. `dropped` says by label where a term is left out."""
        design, stay = self.design.without(excluded)
        if expected := design.expected:
            first = Terms(self.graph, expected.design, expected.params[:, None], ["expected"])
            total = sum(value for _, value in first.on(rows, dropped, ()))
            total += sum(rows.values[name] for name in expected.design.offsets)
            value = named(
                np.minimum(np.maximum(total, expected.limits[0]), expected.limits[1]), [EXPECTED]
            )
            rows = replace(rows, values={**rows.values, EXPECTED: value})
        for term, at in zip(design.terms, design.slices, strict=True):
            self.graph.begin(term.label)
            params = self.params[stay][at]
            value = term_value(term, rows, term.transform @ params) + term.shift * params.sum(
                axis=0
            )
            value = where(_is_left_out(term, design, dropped), 0.0, value)
            yield term, named(value, [f"{term.label} {name}" for name in self.lane_names])


def _is_left_out(term: Term, design: Design, dropped: Mapping[str, Value]) -> Value:
    """A covariate's far-off values go with its last term."""

    def is_unused(name: str) -> Value:
        others = (t for t in design.terms if name in t.variables and not t.is_far_off)
        return all_of(dropped.get(other.label, np.False_) for other in others)

    own = dropped.get(term.label, np.False_)
    return own | any_of(map(is_unused, term.variables)) if term.is_far_off else own
