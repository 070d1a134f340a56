"""The tables behind plots: each term's effect, and the ranges to draw them over."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qam._results.effects import (
    BandOptions,
    axes_of,
    column_name,
    decode,
    effect,
    find_terms,
    held,
)
from qam._results.labels import named
from qam._results.model import Estimate
from qam._results.observed import Observed
from qam._terms.design import Design
from qam._terms.many_levels import level_count
from qam._terms.term import Term
from qam._text import shown

_MOST_LEVELS, _MOST_CURVES = 300, 100  # that a panel draws of one factor

_FEW = 0.02  # of the rows, on each side

Hidden = list[tuple[float, Any, Any]]  # τ, and the ends of a range in which censoring hides it


@dataclass(frozen=True)
class Panel:
    """`table` is the term's effect, with a column `tau`; `numeric` and `factors` name its others."""

    label: str
    title: str
    table: pd.DataFrame
    numeric: list[str]
    factors: list[str]
    hidden: Hidden  # along its first covariate
    is_multiplied: bool

    @property
    def is_interaction(self) -> bool:
        return bool(self.numeric) and len(self.numeric + self.factors) > 1


def panels(
    design: Design,
    estimates: Sequence[Estimate],
    terms: str | Sequence[str] | None,
    options: BandOptions,
) -> list[Panel]:
    if terms is None:
        chosen = [j for j, term in enumerate(design.terms) if _has_picture(term)]
        chosen.sort(key=lambda j: design.terms[j].kind == "parametric")
    else:
        chosen = [j for name in np.atleast_1d(terms).tolist() for j in find_terms(design, name)]
    made = []
    for j in chosen:
        term = design.terms[j]
        numeric, factors = (
            [column_name(name) for name in names] for names in axes_of(design, term)
        )
        most = _MOST_CURVES if numeric else _MOST_LEVELS
        table = effects_by_tau(design, estimates, term.label, None, options, most)
        for name in _flags_of(design, term):
            table = as_two_levels(
                design,
                name,
                table[
                    table[column_name(name)].isin(
                        decode(design, name, np.array(design.ranges[name]))
                    )
                ],
            )
            numeric.remove(column_name(name))
            factors.append(column_name(name))
        title = "a slice of the remainder" if held(design, term) else named(term.label)
        edf = estimates[0].edf[design.slices[j]].sum()
        if term.kind != "parametric" and len(estimates) == 1 and np.isfinite(edf):
            title += f", edf {max(edf, 0):.1f}"
        if (levels := level_count(term)) > most and (
            drawn := len(table.groupby(factors, observed=True))
        ) < levels:
            title += f", {drawn:,} of {levels:,} levels"
        along = [name for names in axes_of(design, term) for name in names]
        hidden = (
            hidden_ranges(design, estimates, along[0])
            if along and len(factors) < 2 and along[0] not in design.two_valued
            else []
        )
        made.append(
            Panel(term.label, title, table, numeric, factors, hidden, bool(term.multiplier))
        )
    return made


def _flags_of(design: Design, term: Term) -> list[str]:
    """Its numbers that took only two values. Nothing lies between those, so they are drawn as levels."""
    return [name for name in axes_of(design, term)[0] if name in design.two_valued]


def as_two_levels(design: Design, name: str, table: pd.DataFrame) -> pd.DataFrame:
    ends = decode(design, name, np.array(design.ranges[name]))
    codes = pd.Index(ends).get_indexer(table[column_name(name)])
    labels = [shown(end) for end in ends]
    labels = labels if labels[0] != labels[1] else list(map(str, ends))
    return table.assign(**{column_name(name): pd.Categorical.from_codes(codes, labels)})


def hidden_ranges(design: Design, estimates: Sequence[Estimate], name: str) -> Hidden:
    """As an axis shows them: a factor's levels stand at 0, 1, 2 and so on."""
    found: Hidden = []
    for estimate in estimates:
        for ends in map(np.array, estimate.hidden.get(name, ())):
            is_factor = design.schema.variables[name].is_factor
            low, high = ends + np.array([-0.5, 0.5]) if is_factor else decode(design, name, ends)
            found.append((estimate.tau, low, high))
    return found


def _has_picture(term: Term) -> bool:
    return bool(term.columns and term.variables) and not term.is_far_off


def effects_by_tau(
    design: Design,
    estimates: Sequence[Estimate],
    term: str,
    data: Any,
    options: BandOptions,
    most_levels: int | None = None,
) -> pd.DataFrame:
    tables = [effect(design, estimate, term, data, options, most_levels) for estimate in estimates]
    return stacked_by_tau(tables, estimates, ignore_index=data is None)


def stacked_by_tau(
    tables: Sequence[pd.DataFrame], estimates: Sequence[Estimate], ignore_index: bool = False
) -> pd.DataFrame:
    for table, estimate in zip(tables, estimates, strict=True):
        table.insert(0, "tau", estimate.tau, allow_duplicates=True)
    return pd.concat(tables, ignore_index=ignore_index)


def inner_range(x: np.ndarray) -> tuple[float, float]:
    """Without the few values that lie further from the rest than the rest are wide."""
    x = np.sort(x[np.isfinite(x)])
    few = max(int(_FEW * len(x)), min(3, len(x) // 20))
    low, high = x[few], x[-1 - few]
    if reach := high - low:
        x = x[(low - reach <= x) & (x <= high + reach)]
    return float(x[0]), float(x[-1])


def zoomed(design: Design, observed: Observed | None) -> Design:
    """With each covariate's range cut to that of the bulk of these rows."""
    if observed is None:
        return design
    ranges = dict(design.ranges)
    for name in design.covariates:
        if not design.schema.variables[name].is_factor:
            x, (first, last) = observed.rows.values[name], ranges[name]
            if not len(x := x[~np.isnan(x)]):
                continue
            low, high = np.clip(inner_range(x), first, last).tolist()
            ranges[name] = low if x.min() < low else first, high if high < x.max() else last
    return replace(design, ranges=ranges)
