"""What a fit remembers of its training rows while it stays in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qam._data.grouping import arranged
from qam._data.neighbours import with_neighbours
from qam._data.partitions import is_dask_frame, sampled
from qam._data.rows import Training, prepare
from qam._data.table import Table
from qam._dependence.undeclared import Finding, witnesses_in
from qam._engine.settings import Settings
from qam._errors import QAMError
from qam._pipeline.advice import advice
from qam._pipeline.fit_model import SearchEnd
from qam._response.transform import IDENTITY_SCALE
from qam._results.model import Estimate, Model
from qam._results.observed import Observed, columns_named
from qam._results.sign_tests import undeclared_dependence

_CHECKED_ROWS = 1_000_000


@dataclass(frozen=True)
class Origin:
    in_table: Training  # the rows in the table's order, with its weights
    training: Training  # as they were fitted
    settings: Settings
    ends: dict[float, SearchEnd] = field(default_factory=dict)
    findings: Sequence[Finding] = ()  # on dependence that was not declared
    is_sample: bool = False  # of a Dask frame

    @cached_property
    def advice(self) -> list[str]:
        return advice(self.training, self.settings)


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
    if model.design.response_scale != IDENTITY_SCALE:
        return []
    carried, functions = columns_named(model.grouping, data), model.design.schema.functions
    training = prepare(model.formula, data, weights, "drop", functions, carried)
    try:
        training = with_neighbours(training, None)
        training, grouping = arranged(training, model.grouping.on(training.carried))
    except QAMError:  # one cluster, one time, or regions whose neighbours are not saved
        return []
    return advice(training, Settings(grouping=grouping))


def findings_for(
    model: Model, estimate: Estimate, origin: Origin | None, data: Any, seen: Observed
) -> Sequence[Finding]:
    """The fit's own, from its pilot's median; or, on another table, from this level's signs."""
    if data is None or model.grouping.has_blocks:
        return origin.findings if origin else ()
    design, schema = model.design, model.design.schema
    kept = schema.encode(data, [*design.outcomes, *design.covariates]).kept
    response = schema.columns_of(design.outcomes)
    witnesses = witnesses_in(Table(data), kept, schema.column_kinds, response)
    return undeclared_dependence(design, estimate.params, seen.rows.values, witnesses)
