"""What a fit remembers of its training rows while it stays in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from qam._data.partitions import is_dask_frame, sampled
from qam._data.rows import TableRows
from qam._data.table import Table
from qam._data.variables import UNSEEN, sliced
from qam._dependence.undeclared import Finding, columns_to_test
from qam._errors import QAMError
from qam._pipeline.options import GivenRows, Options
from qam._pipeline.refits import advice
from qam._pipeline.responses import with_response
from qam._pipeline.stages import SearchEnd, read
from qam._response.bounds import Bounds
from qam._response.training import Training
from qam._results.checks import undeclared_dependence
from qam._results.model import Estimate, Model
from qam._results.observed import Observed, columns_named, weights_named

_CHECKED_ROWS = 1_000_000


@dataclass(frozen=True)
class Origin:
    in_table: TableRows  # the rows in the table's order, with its weights
    training: Training  # as they were fitted
    options: Options
    ends: dict[float, SearchEnd] = field(default_factory=dict)
    findings: Sequence[Finding] = ()  # on dependence that was not declared
    is_sample: bool = False  # of a Dask frame

    @cached_property
    def advice(self) -> list[str]:
        return advice(self.training, self.options)


def whole(origin: Origin | None, what: str) -> Origin:
    if origin is None:
        raise QAMError(f"{what} needs the training rows, and a saved model does not hold them.")
    if origin.is_sample:
        raise QAMError(f"{what} needs the training rows in memory, and these are a Dask frame's.")
    return origin


def in_memory(data: Any) -> Any:
    """Of a long Dask frame, a random sample."""
    return sampled(data, _CHECKED_ROWS) if is_dask_frame(data) else data


def observed(
    model: Model, origin: Origin | None, data: Any, weights: Any = None
) -> Observed | None:
    """The rows of `data`, or else those of training, if there are any."""
    if data is not None:
        return Observed.in_table(model, in_memory(data), weights)
    if origin is None:
        return None
    if weights is not None:
        whole(origin, "weights= with no table")
    return Observed.in_training(model, origin.in_table, weights)


def rows_needed(model: Model, origin: Origin | None, data: Any, weights: Any = None) -> Observed:
    if (seen := observed(model, origin, data, weights)) is None:
        raise QAMError("A saved model holds no training rows; pass a table as data.")
    return seen


def advice_for(model: Model, origin: Origin | None, data: Any, weights: Any) -> list[str]:
    """From the training rows; a saved model has only `data`, and gets none if it has a scale."""
    if origin is not None:
        return origin.advice
    response, grouping = model.design.response, model.grouping
    if response.transform.name or response.bounds != Bounds() or response.step:
        return []
    named, weights = columns_named(grouping, data), weights_named(grouping, data, weights)
    weights = None if np.ndim(weights) == 0 and not isinstance(weights, str) else weights
    kind = "sampling" if grouping.sampling and weights is not None else "frequency"
    given = GivenRows(data, weights, kind, **named, functions=model.design.schema.functions)
    try:
        options = Options(context=given.in_use())
        return advice(with_response(read(model.formula, given, options).ordered, options), options)
    except QAMError:  # one cluster, one time, or regions whose neighbours are not saved
        return []


def findings_for(
    model: Model, estimate: Estimate, origin: Origin | None, data: Any
) -> Sequence[Finding]:
    """The fit's own, from its pilot's median; or, on another table, from this level's signs."""
    if data is None or model.grouping.has_blocks:
        return origin.findings if origin else ()
    design, schema = model.design, model.design.schema
    names = [*design.response.names, *design.covariates]
    rows = schema.encode(data, names, may_be_new=design.grouping_factors)
    is_known = np.ones(
        rows.rows, bool
    )  # the rows of a new group share its effect, which is no news
    for name in design.grouping_factors:
        is_known &= rows.values[name] != UNSEEN
    if not is_known.any():
        return ()
    skipped = [*schema.columns_of(design.response.names), model.grouping.weights or ""]
    ids = np.flatnonzero(rows.kept)[is_known]
    suspects = columns_to_test(Table(data), ids, schema.column_kinds, skipped)
    return undeclared_dependence(design, estimate.params, sliced(rows.values, is_known), suspects)
