"""From fitted models to the graph of their predictions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qam._errors import QAMError
from qam._export.columns import column_kinds
from qam._export.expressions import Expressions
from qam._export.forecasts import forecast_shifts
from qam._export.graph import (
    Column,
    Graph,
    Value,
    as_number,
    in_order,
    lanes,
    named,
    side_by_side,
    where,
    widened,
)
from qam._export.rows import encoded
from qam._export.sums import TOTAL, Key, Sums
from qam._export.terms import is_off_the_globe
from qam._export.unknown import SIGMA, WIDENING, Unknown
from qam._results.contributions import labels_of
from qam._results.new_rows import Predictor

_LAST = 1e308  # in the order of quantiles


class Lowered(NamedTuple):
    """Each value is NaN where `predict` would refuse the row."""

    graph: Graph
    columns: list[Column]  # those that `predict` reads
    taus: list[float]
    quantiles: Value  # with a lane for each τ
    contributions: dict[tuple[str, float], Value]  # by label and τ


class _Prediction(NamedTuple):
    quantiles: Value  # in the response's units, not sorted
    parts: dict[str, Value]  # on the model's scale
    refused: Value


def lowered(predictors: Sequence[Predictor]) -> Lowered:
    """There is one predictor, or else one for each τ."""
    if predictors[0].outside not in ("extend", "nan"):
        raise QAMError(
            "An export can neither warn nor raise an error, so it cannot take "
            f"outside={predictors[0].outside!r}. With outside='nan', such rows are left blank."
        )
    schemas = [one.model.design.schema.narrowed(one.variables) for one in predictors]
    graph, kinds = Graph(), column_kinds(schemas)
    found = [
        _predicted(Expressions(graph, s, kinds), one)
        for s, one in zip(schemas, predictors, strict=True)
    ]
    graph.begin("quantiles")
    taus = [tau for one in predictors for tau in one.taus]
    contributions = {
        (label, tau): where(own.refused, np.nan, lanes(widened(part, len(one.taus)), j))
        for one, own in zip(predictors, found, strict=True)
        for j, tau in enumerate(one.taus)
        for label, part in own.parts.items()
    }
    quantiles = widened(_sorted(found), len(taus))
    return Lowered(graph, [Column(*pair) for pair in kinds.items()], taus, quantiles, contributions)


def _predicted(expressions: Expressions, predictor: Predictor) -> _Prediction:
    graph, model, rows = expressions.graph, predictor.model, encoded(expressions, predictor)
    law, directions = model.covariate_law, dict[str, np.ndarray | None]()
    unknown = law and Unknown(graph, predictor, law, rows)
    if model.outlook:
        directions |= {"median": model.median, "spread": model.spread}
    if unknown and unknown.flags:
        directions[SIGMA.direction] = unknown.law.spread
    sums = Sums(graph, predictor, {name: d for name, d in directions.items() if d is not None})
    refused = rows.refused | sums.novelty(rows).refused | is_off_the_globe(model.design, rows)
    refused = named(refused, ["refused"])
    found = unknown.averaged(sums.on) if unknown and unknown.flags else sums.on(rows)
    shifts = {"Intercept": found.get(WIDENING, 0.0)}
    total = found[Key("quantiles", TOTAL)] + shifts["Intercept"]
    graph.begin("forecast")
    ahead = forecast_shifts(predictor, rows, found, total)
    parts = {label: found.get(Key("quantiles", label), 0.0) for label in labels_of(predictor)}
    for label, shift in (shifts | ahead).items():
        parts[label if label in parts else next(iter(parts))] += shift
    graph.begin("response")
    quantiles = model.design.response.decode(sum(ahead.values(), total))
    return _Prediction(quantiles, parts, refused)


def _sorted(found: Sequence[_Prediction]) -> Value:
    """Quantiles with terms of their own may each refuse a row. The others are sorted among themselves."""
    if len(found) == 1:
        return where(found[0].refused, np.nan, in_order(found[0].quantiles))
    ordered = in_order(side_by_side([where(one.refused, _LAST, one.quantiles) for one in found]))
    columns, before = [], 0.0
    for j, one in enumerate(found):
        columns.append(
            sum(where(np.equal(before, k), lanes(ordered, k), 0.0) for k in range(j + 1))
        )
        before = before + as_number(~one.refused)
    return where(
        side_by_side([as_number(one.refused) for one in found]) > 0, np.nan, side_by_side(columns)
    )
