"""The curves and points of a centile chart, and what was held fixed to draw them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qam._data.variables import UNSEEN, Encoded, Values, Variable
from qam._errors import QAMError, unknown
from qam._formula.syntax import Name
from qam._results.distribution import Distributions
from qam._results.effects import covered, decode, evenly
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.panels import Hidden, hidden_ranges, zoomed
from qam._results.predictions import rearranged
from qam._terms.design import Design

_POINTS, _MOST_ROWS = 200, 10_000
_MOST_CURVES, _MOST_PANELS = 25, 12


class Facet(NamedTuple):
    level: Any  # of `by`
    curves: pd.DataFrame  # a column for each τ
    points: pd.Series | None  # the rows, as they would lie at the values that are held


@dataclass(frozen=True)
class Chart:
    response: str
    by: str | None
    facets: list[Facet]
    held: dict[str, Any]  # by covariate. None stands for an average group.
    rows: int  # from which the points were drawn
    is_censored: bool
    hidden: Hidden


def chart_of(
    model: Model,
    estimates: Sequence[Estimate],
    observed: Observed | None,
    table: pd.DataFrame | None = None,
    along: str | None = None,
    by: str | None = None,
    taus: Sequence[float] | None = None,
) -> Chart:
    """`table` has the columns on the observed rows. It is needed for one that is only in functions."""
    design, predictor = model.design, Predictor.of(model, estimates, "typical", ())
    taus = taus or [predictor.taus[j] for j in evenly(len(estimates), _MOST_CURVES)]
    axes = [_covariate(design, along), *([] if by is None else [by])]
    for name in (name for name in axes if name not in design.covariates):
        design, observed = _with_column(design, observed, table, name)
    if by is not None and set(design.schema.columns_of([by])) & set(
        design.schema.columns_of(axes[:1])
    ):
        raise QAMError(f"by must be another covariate than the one that is drawn along, {axes[0]}.")
    design = zoomed(design, observed)
    holder = _Holder(design, observed, axes, _held(design, observed, axes))
    some = observed and observed.thinned(_MOST_ROWS, axes[0])
    facets = [holder.facet(predictor, taus, some, code) for code in holder.codes_of_panels()]
    held = {
        n: None
        if x == UNSEEN and n in design.grouping_factors
        else decode(design, n, np.array([x]))[0]
        for n, x in holder.held.items()
    }
    rows = 0 if observed is None else int(np.sum(~np.isnan(observed.rows.values[axes[0]])))
    is_censored = observed is not None and not observed.outcomes.seen.all()
    hidden = hidden_ranges(design, [e for e in estimates if e.tau in taus], axes[0])
    return Chart(design.response.title, by, facets, held, rows, is_censored, hidden)


def _covariate(design: Design, along: str | None) -> str:
    if not design.covariates:
        raise QAMError("The model has no covariate to draw its quantiles along.")
    smoothed = [name for term in design.terms if term.kind == "smooth" for name in term.variables]
    names = [name for name in (*smoothed, *design.covariates) if name in design.covariates]
    numeric = [name for name in names if not design.schema.variables[name].is_factor]
    return along or min(numeric, key=design.two_valued.__contains__, default=names[0])


def _with_column(
    design: Design, observed: Observed | None, table: pd.DataFrame | None, name: str
) -> tuple[Design, Observed]:
    """With a column such as age as a variable, where the formula has only sqrt(age)."""
    schema = design.schema
    if name not in (columns := schema.columns_of(design.covariates)):
        raise unknown("covariate", name, dict.fromkeys([*columns, *design.covariates]))
    if observed is None or table is None:
        raise QAMError(f"The formula has only functions of {name}, so this plot needs data=.")
    column = schema.conformed(name, table[name])
    readers = [schema.variables[n] for n in design.covariates if name in schema.variables[n].reads]
    if column.kind in ("factor", "boolean") or (
        column.kind == "number"
        and all(v.is_factor for v in readers)
        and table[name].nunique() <= _MOST_CURVES
    ):
        labels = pd.Categorical(table[name]).remove_unused_categories()
        variable, x = (
            Variable(name, Name(name), "factor", tuple(labels.categories)),
            labels.codes.astype(np.int32),
        )
    else:
        variable = Variable(name, Name(name), column.kind)
        x = np.where(column.missing, np.nan, np.asarray(column.values, float))
    schema = replace(schema, variables={**schema.variables, name: variable})
    design = replace(
        design, schema=schema, ranges={**design.ranges, name: (np.nanmin(x), np.nanmax(x))}
    )
    return design, replace(
        observed, rows=replace(observed.rows, values={**observed.rows.values, name: x})
    )


def _leader(design: Design, name: str, axes: Sequence[str]) -> str | None:
    """The axis that a covariate moves with, as I(x^2) does with x."""
    own = set(design.schema.columns_of([name]))
    return next((axis for axis in axes if own <= set(design.schema.columns_of([axis]))), None)


def _held(design: Design, observed: Observed | None, axes: Sequence[str]) -> dict[str, Any]:
    """A number's median and a factor's commonest level; with no rows, the middle and the first."""
    found: dict[str, Any] = {}
    for name in (name for name in design.covariates if not _leader(design, name, axes)):
        is_factor = design.schema.variables[name].is_factor
        if name in design.grouping_factors:
            found[name] = UNSEEN
        elif observed is None:
            low, high = design.ranges[name]
            found[name] = 0 if is_factor else low if name in design.two_valued else (low + high) / 2
        elif is_factor:
            found[name] = np.bincount(observed.rows.values[name], observed.weights).argmax()
        else:
            known = np.sort((x := observed.rows.values[name])[~np.isnan(x)])
            found[name] = known[(len(known) - 1) // 2] if len(known) else np.nan
    return found


@dataclass(frozen=True)
class _Holder:
    """Makes rows that differ only along the axes: the chart's own, and then any that its panels follow."""

    design: Design
    observed: Observed | None
    axes: Sequence[str]
    held: dict[str, Any]

    def codes_of_panels(self) -> list[Any]:
        if len(self.axes) == 1:
            return [None]
        variable = self.design.schema.variables[by := self.axes[1]]
        if self.observed is not None:
            codes = np.unique(x := self.observed.rows.values[by])
            codes = (
                codes[codes >= 0] if variable.is_factor else codes[~np.isnan(codes)].astype(x.dtype)
            )
        elif variable.is_factor or by in self.design.two_valued:
            codes = (
                np.arange(len(variable.levels))
                if variable.is_factor
                else np.array(self.design.ranges[by])
            )
        else:
            raise QAMError(
                f"A saved model does not know the values of {by}, so this plot needs data=."
            )
        if len(codes) > _MOST_PANELS:
            raise QAMError(
                f"{by} has {len(codes):,} values, and a chart has at most {_MOST_PANELS} panels. Pass "
                "as data the rows of those that you want."
            )
        return list(codes)

    def facet(
        self, predictor: Predictor, taus: Sequence[float], some: Observed | None, code: Any
    ) -> Facet:
        design, along = self.design, self.axes[0]
        is_own = (
            None
            if some is None
            else np.ones(some.rows.rows, bool)
            if code is None
            else some.rows.values[self.axes[1]] == code
        )
        x = self._grid(code, None if some is None else some.rows.values[along][is_own])
        laws = Distributions.of(predictor, self._rows(x, code))
        laws.require("that quantile", taus[0], taus[-1])
        index = pd.Index(decode(design, along, x), name=along)
        index = pd.CategoricalIndex(index) if along in design.two_valued else index
        curves = pd.DataFrame(laws.quantiles(ndtri(taus)[None]), index, list(taus))
        level = None if code is None else decode(design, self.axes[1], np.array([code]))[0]
        if some is None or is_own is None:
            return Facet(level, curves, None)
        rows, y = some.rows.where(is_own), some.outcomes.y[is_own]
        if self.held:
            own, moved = (
                Encoded.complete(rows.values, rows.rows),
                self._rows(rows.values[along], code),
            )
            y = _transported(y, *(rearranged(predictor.quantiles(one)) for one in (own, moved)))
        return Facet(level, curves, pd.Series(y, decode(design, along, rows.values[along])))

    def _grid(self, code: Any, seen: np.ndarray | None) -> np.ndarray:
        """A panel keeps to the range of its own rows."""
        design, variable = self.design, self.design.schema.variables[along := self.axes[0]]
        if variable.is_factor:
            return evenly(len(variable.levels), _POINTS)
        low, high = design.ranges[along]
        if along in design.two_valued:
            return np.array([low, high])
        if code is not None and seen is not None and len(seen) and np.ptp(seen.clip(low, high)):
            low, high = max(low, seen.min()), min(high, seen.max())
        elif isinstance(code, np.integer):
            low, high = covered(design, along, {self.axes[1]: np.asarray(code)})
        return np.linspace(low, high, _POINTS)

    def _rows(self, x: np.ndarray, code: Any) -> Encoded:
        values = {name: np.full(len(x), value) for name, value in self.held.items()}
        values |= dict(zip(self.axes, (x, np.full(len(x), code)), strict=False))
        for name in (name for name in self.design.covariates if name not in values):
            values[name] = self._following(name, values)
        return Encoded.complete(values, len(x))

    def _following(self, name: str, values: Values) -> np.ndarray:
        """From the axis itself if that is a column, or else by what the rows show of the two."""
        schema, axis = self.design.schema, _leader(self.design, name, self.axes)
        assert axis is not None
        x = values[axis]
        if axis in schema.column_kinds and not schema.variables[axis].is_factor:
            return schema.encode({axis: decode(self.design, axis, x)}, [name]).values[name]
        if self.observed is None:
            raise QAMError(f"{name} moves with {axis}, so this plot needs data=.")
        seen = self.observed.rows.values
        distinct, first = np.unique(seen[axis], return_index=True)
        distinct, own = distinct[known := ~np.isnan(distinct)], seen[name][first[known]]
        if schema.variables[name].is_factor:
            return own[np.searchsorted(distinct, x).clip(max=len(own) - 1)]
        return np.interp(x, distinct, own)


def _transported(y: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each response keeps its place among the quantiles."""
    inside = np.clip(y, source[:, 0], source[:, -1])
    return (
        y - inside + np.array([np.interp(*row) for row in zip(inside, source, target, strict=True)])
    )
