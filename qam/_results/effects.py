"""A term's contribution to the quantile, on a grid or at given rows."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qam._data.variables import Encoded, Values, sliced
from qam._engine.inference.wald import simultaneous_multiplier
from qam._errors import QAMError, unknown
from qam._formula.syntax import Call, Node, parse
from qam._linalg.root import Root
from qam._results.grids import axes_of, column_name, decode, grid
from qam._results.model import Estimate
from qam._results.predictions import band, band_multiplier
from qam._terms.design import EXPECTED, Design
from qam._terms.term import Term

_MOST_SIMULTANEOUS_ROWS = 2_000
_ENTRIES_AT_ONCE = 2_000_000
_WIDE = 200  # columns, from which a term's rows are kept sparse
_STEPS = {1: 1e-6, 2: 1e-4}  # of finite differences, over the covariate's range
_STENCILS = {1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}

Columns = Callable[[Values, int], Any]  # a term's, on some rows: an array, or a sparse one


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
    linear = Linear(columns_of(design, term, options), estimate.params[at], estimate.root[at])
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
        return grid(design, term, points, most_levels), list(chain(*axes_of(design, term)))
    if EXPECTED not in term.variables:
        return design.schema.encode(data, term.variables), term.variables
    rows = design.schema.encode(data, design.covariates)
    return replace(rows, values=design.with_derived(rows.values, rows.rows)), term.variables


def columns_of(
    design: Design, term: Term, options: BandOptions, along: str | None = None
) -> Columns:
    columns = term.sparse_matrix if len(term.columns) > _WIDE else term.matrix
    return (
        _derivative(design, term, columns, options.derivative, along)
        if options.derivative
        else columns
    )


def tabulated(
    design: Design, linear: Linear, rows: Encoded, shown: list[str], options: BandOptions, df: float
) -> pd.DataFrame:
    multiplier, root = band_multiplier(options.confidence, df), linear.root.narrowed()
    centre, errors = np.zeros((2, rows.rows))
    for part in _pieces(rows.rows, max(root.shared.shape[1], min(len(linear.params), _WIDE))):
        block = linear.columns(sliced(rows.values, part), part.stop - part.start)
        centre[part], errors[part] = block @ linear.params, root.mapped(block).errors()
    if options.simultaneous and np.isfinite(errors).all():
        multiplier = max(
            multiplier, _at_all_rows(linear.columns, rows, root, options.confidence, df)
        )
    table = {column_name(n): decode(design, n, rows.spread(rows.values[n])) for n in shown}
    found = pd.DataFrame(
        table | band(rows.spread(centre), rows.spread(errors), multiplier), rows.index
    )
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
    if order not in _STENCILS:
        raise QAMError(f"derivative must be 0, 1 or 2, not {order!r}.")
    if not numeric:
        raise QAMError(f"{term.label} has no numeric covariate, so it has no derivative.")
    name, (low, high) = numeric[0], design.ranges[numeric[0]]
    step = max(_STEPS[order] * (high - low), 1e3 * np.spacing(max(abs(low), abs(high), 1e-290)))

    def matrix(values: Values, rows: int) -> Any:
        x = values[name]
        # At an end of the range, differences must not straddle the join with the straight tail.
        x = np.where((low <= x) & (x <= high), np.clip(x, low + step, high - step), x)
        stencil = _STENCILS[order].items()
        parts = (w * columns({**values, name: x + k * step}, rows) for k, w in stencil)
        return reduce(add, parts) / step**order

    return matrix
