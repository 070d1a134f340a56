"""The quantiles along one covariate, with the others held at typical values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qam._data.variables import Encoded
from qam._errors import QAMError, unknown
from qam._results.grids import decode, evenly
from qam._results.model import Estimate
from qam._results.observed import Observed
from qam._results.predictions import quantiles, rearranged
from qam._terms.design import Design

_POINTS, _MOST_ROWS = 200, 4000


def fan(
    design: Design, estimates: Sequence[Estimate], observed: Observed | None, along: str | None
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Curves with a column per τ, and the rows as they would lie at those typical values."""
    along = _covariate(design, along)
    variable = design.schema.variables[along]
    low, high = design.ranges[along]
    x = (
        evenly(len(variable.levels), _POINTS)
        if variable.is_factor
        else np.linspace(low, high, _POINTS)
    )
    params = [estimate.params for estimate in estimates]

    def curves(at: np.ndarray) -> np.ndarray:
        return rearranged(quantiles(design, params, _held(design, observed, along, at)))

    index = pd.Index(decode(design, along, x), name=along)
    table = pd.DataFrame(curves(x), index, [estimate.tau for estimate in estimates])
    if observed is None:
        return table, None
    some = observed.thinned(_MOST_ROWS)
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
        if linked:  # such as I(x^2) beside x
            distinct, first = np.unique(observed.rows.values[along], return_index=True)
            nearest = np.searchsorted(distinct, x).clip(max=len(first) - 1)
            values[name] = seen[first][nearest] if factor else np.interp(x, distinct, seen[first])
        else:
            values[name] = np.full(
                len(x), np.bincount(seen).argmax() if factor else np.median(seen)
            )
    return Encoded.complete(values, len(x))
