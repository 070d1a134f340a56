"""A term's contribution to the quantile, on a grid or at given rows."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from numbers import Integral
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qam._data.table import restore
from qam._data.variables import Encoded, Values, sliced
from qam._engine.inference.wald import simultaneous_multiplier
from qam._errors import QAMError, unknown
from qam._formula.syntax import Call, Node, parse
from qam._linalg.root import Root
from qam._results.model import Estimate
from qam._results.predictions import BAND, band, band_multiplier
from qam._terms.design import EXPECTED, Design
from qam._terms.remainder import functions_of
from qam._terms.term import Term

_POINTS = {1: 200, 2: 40, 3: 16}  # per axis, by the number of numeric axes
_MOST_GRID_ROWS = 50_000
_NEARLY_ALL = 0.1  # of a range: how far a level's rows may stop short of an end
_MOST_SIMULTANEOUS_ROWS = 2_000
_ENTRIES_AT_ONCE = 2_000_000
_WIDE = 200  # columns, from which a term's rows are kept sparse
_STEPS = {1: 1e-6, 2: 1e-4}  # of finite differences, over the covariate's range
STENCILS = {1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}

Columns = Callable[[Values, int], Any]  # a term's, on some rows: an array, or a sparse one


def column_name(variable: str) -> str:
    """A covariate gives way to the table's own columns."""
    return f"{variable}_" if variable in (*BAND, "tau") else variable


def axes_of(design: Design, term: Term) -> tuple[list[str], list[str]]:
    """The numeric covariates and the factors that a term's grid runs over. A remainder's has two."""
    own = {name for margin in term.margins[bool(term.multiplier) :] for name in margin.variables}
    if raw := functions_of(term):
        own = set(sorted(raw.by_pace, key=lambda name: design.schema.variables[name].is_factor)[:2])
    names = [name for name in term.variables if name in own]
    factors = [name for name in names if design.schema.variables[name].is_factor]
    return [name for name in names if name not in factors], factors


def decode(design: Design, name: str, values: np.ndarray) -> Any:
    """Back to levels, dates or numbers."""
    variable = design.schema.variables[name]
    if variable.is_factor:
        codes = np.where(values >= 0, values, -1).astype(int)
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
    is_count = isinstance(points, Integral) and points >= 2
    if not is_count or cells * float(points) ** len(numeric) > 1e7:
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
    return Encoded.complete(
        values | {n: np.full(rows, x) for n, x in held(design, term).items()}, rows
    )


def held(design: Design, term: Term) -> dict[str, float]:
    """The covariates of a remainder that its grid does not run over, each at a typical value."""
    raw, axes = functions_of(term), set(chain(*axes_of(design, term)))
    middles = zip(raw.names, (axis.middle for axis in raw.axes), strict=True) if raw else ()
    return {
        name: int(x) if design.schema.variables[name].is_factor else x
        for name, x in middles
        if name not in axes
    }


def find_term(design: Design, name: str) -> int:
    """Find a term by its label, as the formula wrote it, or with other spacing and arguments."""
    labels = [term.label for term in design.terms]
    if isinstance(name, str):
        if (squeezed := "".join(name.split())) in (plain := ["".join(x.split()) for x in labels]):
            return plain.index(squeezed)
        with suppress(QAMError):
            wanted = parse(name)
            for kept in (None, ("by",), ()):
                sources = [_with_keywords(term.source, kept) for term in design.terms]
                if sources.count(own := _with_keywords(wanted, kept)) == 1:
                    return sources.index(own)
    raise unknown("term", name, labels)


def find_terms(design: Design, name: str) -> list[int]:
    """The same, but season(when) stands for all the terms that it was spelled out into."""
    start = f"{''.join(name.split()).removesuffix(')')}," if isinstance(name, str) else "?"
    is_bare = start.startswith("season(") and "'" not in start and '"' not in start
    parts = (
        j
        for j, t in enumerate(design.terms)
        if t.is_seasonal and "".join(t.label.split()).startswith(start)
    )
    return (list(parts) if is_bare else []) or [find_term(design, name)]


def _with_keywords(node: Node, kept: tuple[str, ...] | None) -> Node:
    """A call with only these named arguments. None keeps all."""
    if kept is None or not isinstance(node, Call):
        return node
    return replace(node, keywords=tuple(pair for pair in node.keywords if pair[0] in kept))


@dataclass(frozen=True)
class BandOptions:
    confidence: float = 0.95
    simultaneous: bool = False
    derivative: int = 0
    points: int | None = None


def effect(
    design: Design,
    estimate: Estimate,
    name: str,
    data: Any,
    options: BandOptions,
    most_levels: int | None = None,
) -> pd.DataFrame:
    term, at = design.terms[j := find_term(design, name)], design.slices[j]
    rows, shown = rows_for(design, term, data, options.points, most_levels)
    linear = Linear(columns_of(design, term, options), estimate.params[at], estimate.term_root[at])
    return tabulated(design, linear, rows, shown, options, estimate.residual_df)


class Linear(NamedTuple):
    """The function `columns(x) @ params`, with the root of their covariance."""

    columns: Columns
    params: np.ndarray
    root: Root


def rows_for(
    design: Design, term: Term, data: Any, points: int | None, most_levels: int | None = None
) -> tuple[Encoded, list[str]]:
    """Those of `data`, or a grid; and the covariates to show."""
    if data is None:
        return grid(design, term, points, most_levels), [
            *chain(*axes_of(design, term)),
            *held(design, term),
        ]
    if EXPECTED not in term.variables:
        return design.schema.encode(data, term.variables), term.variables
    rows = design.schema.encode(data, design.covariates)
    return replace(rows, values=design.with_derived(rows.values, rows.rows)), term.variables


def columns_of(
    design: Design, term: Term, options: BandOptions, along: str | None = None
) -> Columns:
    is_sparse = len(term.columns) > _WIDE and not term.is_remainder
    columns = term.sparse_matrix if is_sparse else term.matrix
    order = options.derivative
    return _derivative(design, term, columns, order, along) if order else columns


def tabulated(
    design: Design, linear: Linear, rows: Encoded, shown: list[str], options: BandOptions, df: float
) -> pd.DataFrame:
    multiplier, root = band_multiplier(options.confidence, df), linear.root.narrowed()
    centre, errors = np.zeros((2, rows.rows))
    for part in _pieces(rows.rows, max(root.shared.shape[1], min(len(linear.params), _WIDE))):
        block = linear.columns(sliced(rows.values, part), part.stop - part.start)
        centre[part], errors[part] = block @ linear.params, root.mapped(block).errors()
    if options.simultaneous and np.isfinite(errors).all():
        everywhere = _at_all_rows(linear.columns, rows, root, options.confidence, df)
        multiplier = max(multiplier, everywhere)
    table = {column_name(n): decode(design, n, rows.spread(rows.values[n])) for n in shown}
    table |= band(rows.spread(centre), rows.spread(errors), multiplier)
    found = pd.DataFrame(table, rows.index)
    found.attrs["scale"] = design.response.label
    return found


def _at_all_rows(matrix: Columns, rows: Encoded, root: Root, confidence: float, df: float) -> float:
    """The multiplier of a simultaneous band.

    A sample of the rows can stand for a curve, but not for levels that err independently. For those
    Šidák's bound holds, and is close.
    """
    if rows.rows > _MOST_SIMULTANEOUS_ROWS and root.own is not None and root.own.nnz:
        return band_multiplier(confidence ** (1 / rows.rows), df)
    some = np.random.default_rng(0).permutation(rows.rows)[:_MOST_SIMULTANEOUS_ROWS]
    on_rows = root.mapped(matrix(sliced(rows.values, some), len(some)))
    return simultaneous_multiplier(on_rows.dense(), confidence, df)


def _pieces(rows: int, columns: int) -> Iterator[slice]:
    length = _ENTRIES_AT_ONCE // max(columns, 1)
    return (slice(start, min(start + length, rows)) for start in range(0, rows, length))


def _derivative(
    design: Design, term: Term, columns: Columns, order: int, along: str | None
) -> Columns:
    """By central differences, which serve any basis; by default in the first numeric covariate."""
    numeric = [along] if along else axes_of(design, term)[0]
    if order not in STENCILS:
        raise QAMError(f"derivative must be 0, 1 or 2, not {order!r}.")
    if not numeric:
        raise QAMError(f"{term.label} has no numeric covariate, so it has no derivative.")
    name, (low, high) = numeric[0], design.ranges[numeric[0]]
    step = max(_STEPS[order] * (high - low), 1e3 * np.spacing(max(abs(low), abs(high), 1e-290)))

    def matrix(values: Values, rows: int) -> Any:
        x = values[name]
        # At an end of the range, differences must not straddle the join with the straight tail.
        x = np.where((low <= x) & (x <= high), np.clip(x, low + step, high - step), x)
        stencil = STENCILS[order].items()
        parts = (w * columns({**values, name: x + k * step}, rows) for k, w in stencil)
        return reduce(add, parts) / step**order

    return matrix
