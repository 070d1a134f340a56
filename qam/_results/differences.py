"""How a term differs between two levels of its factor, or between two τ (6.11)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from qam._data.table import Table
from qam._data.variables import Values
from qam._errors import QAMError
from qam._results.effects import (
    BandOptions,
    Linear,
    axes_of,
    columns_of,
    covered,
    find_term,
    grid,
    rows_for,
    tabulated,
)
from qam._results.joint_errors import JointErrors
from qam._results.model import Estimate, Model
from qam._terms.design import Design
from qam._terms.term import Term
from qam._text import listed


def between_levels(
    design: Design,
    estimate: Estimate,
    name: str,
    levels: tuple[Any, Any],
    data: Any,
    options: BandOptions,
    group_means: bool,
) -> pd.DataFrame:
    """(x_a - x_b)'β, whose variance holds the covariance of the two curves."""
    term, schema = design.terms[j := find_term(design, name)], design.schema
    factor = _factor_of(design, term)
    if not all(pd.api.types.is_scalar(level) and pd.notna(level) for level in levels):
        raise QAMError(f"first and second must each be one level of {factor}, not {levels!r}.")
    codes = schema.variables[factor].encode(np.array(levels, dtype=object), pd.RangeIndex(2))
    rest = replace(term, margins=tuple(m for m in term.margins if m.variables != (factor,)))
    moving = _moving_with(design, factor, levels) if group_means else {}
    moving[factor] = codes
    others = [i for i, t in enumerate(design.terms) if moving.keys() & t.variables and i != j]
    if group_means and not others and term.kind == "smooth" and term.label.endswith(f":{factor}"):
        raise QAMError(f"group_means needs another term that holds {factor}.")
    along, others = axes_of(design, term)[0][:1] * bool(options.derivative), others * group_means
    further = {n for i in others for n in design.terms[i].variables} - {*moving, *rest.variables}
    given = set() if data is None else set(Table(data).names)
    if absent := set(schema.columns_of(further)) - given:
        labels = [design.terms[i].label for i in others if further & set(design.terms[i].variables)]
        raise QAMError(
            f"The gap between these levels also depends on {listed(labels)}. For group_means, pass "
            f"data that holds {listed(sorted(absent))} too."
        )
    chosen = [j, *(i for i in others if set(along) <= set(design.terms[i].variables))]
    parts = [columns_of(design, design.terms[i], options, *along) for i in chosen]

    def columns(values: Values, count: int) -> Any:
        a, b = ({**values, **{n: np.full(count, x[k]) for n, x in moving.items()}} for k in (0, 1))
        blocks = [sparse.csr_array(part(a, count) - part(b, count)) for part in parts]
        return sparse.hstack(blocks, format="csr")

    at = np.r_[tuple(design.slices[i] for i in chosen)]
    if data is None:
        rows = grid(_where_both_lie(design, rest, factor, codes), rest, options.points)
        shown = [name for names in axes_of(design, rest) for name in names]
    else:
        rows = schema.encode(data, shown := [*rest.variables, *sorted(further)])
    linear = Linear(columns, estimate.params[at], estimate.term_root[at])
    return tabulated(design, linear, rows, shown, options, estimate.residual_df)


def _moving_with(design: Design, factor: str, levels: tuple[Any, Any]) -> dict[str, np.ndarray]:
    """The other variables that the factor's column sets, such as g == "a", at both levels."""
    schema, own = design.schema, set(design.schema.columns_of([factor]))
    linked = [n for n in design.covariates if n != factor and own & set(schema.columns_of([n]))]
    for name in linked:
        if name in design.offsets or {*schema.columns_of([name]), *own} != {factor}:
            raise QAMError(
                f"group_means cannot follow {factor} into {name}, which also depends on it. "
                "Compare predictions at the two levels instead."
            )
    return dict(schema.encode({factor: list(levels)}, linked).values) if linked else {}


def _factor_of(design: Design, term: Term) -> str:
    """Its `by`, or else its first."""
    if not (factors := axes_of(design, term)[1]):
        raise QAMError(
            f"{term.label} has no factor, so it has no levels to compare. To compare two quantiles, "
            "fit both in one call, and use the difference() of the Fits."
        )
    return factors[0]


def _where_both_lie(design: Design, term: Term, factor: str, codes: np.ndarray) -> Design:
    ranges = dict(design.ranges)
    for name in axes_of(design, term)[0]:
        lows, highs = covered(design, name, {factor: codes})
        ranges[name] = float(np.max(lows)), float(np.min(highs))
        if ranges[name][0] > ranges[name][1]:
            raise QAMError(
                f"These two levels of {factor} share no values of {name}. To compare their curves "
                "beyond their rows, pass data."
            )
    return replace(design, ranges=ranges)


def between_taus(
    model: Model, first: Estimate, second: Estimate, name: str, data: Any, options: BandOptions
) -> pd.DataFrame:
    design = model.design
    term, at = design.terms[j := find_term(design, name)], design.slices[j]
    rows, shown = rows_for(design, term, data, options.points)
    errors = JointErrors.of(model, [first, second], term.label)
    params, root = (first.params - second.params)[at], errors.of_difference(at)
    linear = Linear(columns_of(design, term, options), params, root)
    return tabulated(design, linear, rows, shown, options, errors.df)
