"""What a fit remembers of its training rows while it stays in memory."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qam._design.design import Design
from qam._errors import QAMError
from qam._estimation.settings import Settings
from qam._formula.response_scale import IDENTITY_SCALE
from qam._formula.training import Training, prepare
from qam._procedures.advice import advice
from qam._procedures.fit_model import SearchEnd
from qam._results.model import Model
from qam._results.observed import Observed


@dataclass(frozen=True)
class Origin:
    training: Training
    settings: Settings
    ends: dict[float, SearchEnd] = field(default_factory=dict)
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


def observed(
    design: Design, origin: Origin | None, data: Any, weights: Any = None
) -> Observed | None:
    """The rows of `data`, or else those of training, if there are any."""
    if data is not None:
        return Observed.in_table(design, data, weights)
    if origin is None:
        return None
    if weights is not None:
        whole(origin, "weights= with no table")
    return Observed.in_training(design, origin.training, weights)


def advice_for(model: Model, origin: Origin | None, data: Any, weights: Any) -> list[str]:
    """From the training rows; a saved model has only `data`, and gets none if it has a scale."""
    if origin is not None:
        return origin.advice
    if model.design.response_scale != IDENTITY_SCALE:
        return []
    training = prepare(model.formula, data, weights, "drop", model.design.schema.functions)
    return advice(training, Settings())
