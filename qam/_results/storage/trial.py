"""A model that was read is tried at once, so that damage shows when it is opened and not in use."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from qam._data.variables import Encoded
from qam._results.model import Estimate, Model
from qam._results.predictions import linear_predictors
from qam._results.storage.designs import require

_KINDS = ("number", "boolean", "factor", "date", "zoned date", "duration", "time", "empty")


def try_out(model: Model, estimates: Sequence[Estimate]) -> None:
    design, schema = model.design, model.design.schema
    texts = [
        model.formula,
        model.criterion,
        *model.notes,
        *(v.expression for v in schema.variables.values()),
    ]
    texts += [text for term in design.terms for text in (term.label, term.source, term.kind)]
    numbers = [model.nobs, model.dropped, *(term.shift for term in design.terms)]
    numbers += [*design.response_scale.bounds, *design.response_scale.reach]
    require(len(design.response_scale.bounds) == len(design.response_scale.reach) == 2, "scale")
    for estimate in estimates:
        texts += [*estimate.warnings, *(row[0] for row in estimate.tests)]
        numbers += [*estimate.smoothing.values(), *(x for row in estimate.tests for x in row[1:])]
        require(0 < estimate.tau < 1 and estimate.residual_df > 0, "estimate")
        require(estimate.params.ndim == 1 and estimate.root.shared.ndim == 2, "estimate")
    require(estimates and all(isinstance(text, str) for text in texts), "model")
    require(all(isinstance(number, Real) for number in numbers), "model")
    kinds = [*schema.column_kinds.values(), *(v.kind for v in schema.variables.values())]
    require(set(kinds) <= set(_KINDS), "schema")
    for name in (*design.outcomes, *design.covariates):
        levels = schema.variables[name].levels
        require(schema.columns_of([name]) and len(set(levels)) == len(levels), "schema")
    low = {
        n: np.zeros(1, np.int32)
        if schema.variables[n].is_factor
        else np.array(design.ranges[n][:1], float)
        for n in design.covariates
    }
    row = Encoded.complete(low, 1)
    design.response_scale.inverse(linear_predictors(design, [e.params for e in estimates], row))
