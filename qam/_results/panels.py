"""The tables behind plots: each term's effect, the fan of quantiles, and the ranges to draw them over."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qam._data.variables import Encoded
from qam._errors import QAMError, unknown
from qam._results.effects import (
    BandOptions,
    axes_of,
    column_name,
    decode,
    effect,
    evenly,
    find_terms,
    held,
)
from qam._results.model import Estimate
from qam._results.observed import Observed
from qam._results.predictions import quantiles, rearranged
from qam._terms.design import Design
from qam._terms.many_levels import level_count
from qam._terms.term import Term

_MOST_LEVELS, _MOST_CURVES = 300, 100  # that a panel draws of one factor

_FEW = 0.02  # of the rows, on each side

Hidden = list[tuple[float, Any, Any]]  # τ, and the ends of a range in which censoring hides it
_POINTS, _MOST_ROWS = 200, 4000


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
        title = "a slice of the remainder" if held(design, term) else term.label
        edf = estimates[0].edf[design.slices[j]].sum()
        if term.kind != "parametric" and len(estimates) == 1 and np.isfinite(edf):
            title += f", edf {max(edf, 0):.1f}"
        if (levels := level_count(term)) > most and (
            drawn := len(table.groupby(factors, observed=True))
        ) < levels:
            title += f", {drawn:,} of {levels:,} levels"
        along = [name for names in axes_of(design, term) for name in names]
        hidden = hidden_ranges(design, estimates, along[0]) if along and len(factors) < 2 else []
        made.append(
            Panel(term.label, title, table, numeric, factors, hidden, bool(term.multiplier))
        )
    return made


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


def fan(
    design: Design, estimates: Sequence[Estimate], observed: Observed | None, along: str | None
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Curves with a column per τ, and the rows as they would lie at those typical values."""
    along = _covariate(design, along)
    variable = design.schema.variables[along]
    low, high = design.ranges[along]
    count = len(variable.levels)
    x = evenly(count, _POINTS) if variable.is_factor else np.linspace(low, high, _POINTS)
    params = [estimate.params for estimate in estimates]

    def curves(at: np.ndarray) -> np.ndarray:
        return rearranged(quantiles(design, params, _held(design, observed, along, at)))

    index = pd.Index(decode(design, along, x), name=along)
    table = pd.DataFrame(curves(x), index, [estimate.tau for estimate in estimates])
    if observed is None:
        return table, None
    some = observed.thinned(_MOST_ROWS, along)
    values, own = some.rows.values, rearranged(quantiles(design, params, some.rows))
    moved = _transported(some.outcomes.y, own, curves(values[along]))
    return table, pd.Series(moved, decode(design, along, values[along]), name=design.response.name)


def _transported(y: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each response keeps its place among the quantiles."""
    inside = np.clip(y, source[:, 0], source[:, -1])
    return (
        y - inside + np.array([np.interp(*row) for row in zip(inside, source, target, strict=True)])
    )


def _covariate(design: Design, along: str | None) -> str:
    if not design.covariates:
        raise QAMError("The model has no covariate to draw its quantiles along.")
    if along is not None and along not in design.covariates:
        raise unknown("covariate", along, design.covariates)
    smoothed = [name for term in design.terms if term.kind == "smooth" for name in term.variables]
    smoothed = [name for name in smoothed if name in design.covariates]
    numeric = (
        n for n in (*smoothed, *design.covariates) if not design.schema.variables[n].is_factor
    )
    return along or next(numeric, design.covariates[0])


def _held(design: Design, observed: Observed | None, along: str, x: np.ndarray) -> Encoded:
    schema, values = design.schema, {along: x}
    for name in set(design.covariates) - {along}:
        factor = schema.variables[name].is_factor
        linked = set(schema.columns_of([name])) <= set(schema.columns_of([along]))
        if observed is None:
            if linked:
                raise QAMError(f"{name} moves with {along}, so this plot needs data=.")
            values[name] = np.full(len(x), 0 if factor else np.mean(design.ranges[name]))
            continue
        seen = observed.rows.values[name]
        if np.isnan(seen).all():
            values[name] = np.full(len(x), np.nan)
            continue
        if linked:  # such as I(x^2) beside x
            distinct, first = np.unique(observed.rows.values[along], return_index=True)
            distinct, first = distinct[known := ~np.isnan(distinct)], first[known]
            nearest = np.searchsorted(distinct, x).clip(max=len(first) - 1)
            values[name] = seen[first][nearest] if factor else np.interp(x, distinct, seen[first])
        else:
            values[name] = np.full(
                len(x), np.bincount(seen).argmax() if factor else np.nanmedian(seen)
            )
    return Encoded.complete(values, len(x))
