"""A criterion along one λ, at each α, with the other λ held where the fit left them."""

from typing import Any

import numpy as np
import pandas as pd

from qam._engine.estimators import PilotCentred
from qam._engine.settings import Settings
from qam._errors import QAMError, unknown
from qam._pipeline.stages import SearchEnd
from qam._response.training import Training
from qam._results.effects import find_term
from qam._search.terms import ModelWithPilot

_POINTS = 41


def criterion_curve(
    training: Training, settings: Settings, end: SearchEnd, name: str | None, lambdas: Any
) -> tuple[str, float, pd.DataFrame]:
    """What the λ belongs to, its chosen value, and the table. α = 0 marks exact fits."""
    with_pilot = ModelWithPilot.of(training, settings)
    model_matrix, estimator = with_pilot.model_matrix, with_pilot.estimator.recast(end.estimator)
    objective = estimator.objective(end.tau).with_bound(end.winsorising_bound)
    tuner, rho, names = estimator.tuner(objective), end.rho, objective.names
    if not names:
        raise QAMError("This model has no λ to choose, so its criterion has no curve.")
    if name is not None and name not in names:
        label = model_matrix.design.terms[find_term(model_matrix.design, name)].label
        if label not in names:
            raise unknown("λ", name, names)
        name = label
    j = names.index(name) if name else 0
    unit, axis = objective.lambda_units[j], tuner.axis(j, rho)
    if lambdas is None:
        grid = np.linspace(max(axis.high, rho[j] + 1), min(axis.low, rho[j] - 1), _POINTS)
    else:
        grid = np.log(unit * _positive(lambdas))
    rhos = np.where(np.arange(len(rho)) == j, grid[:, None], rho)
    tables = []
    schedule = objective.schedule
    for loss in schedule[-1:] if tuner.scores_unsmoothed else schedule:
        values, edf, _ = tuner.scores(loss, rhos, end.coefficients)
        table = {
            "alpha": 0.0 if tuner.scores_unsmoothed else loss.alpha,
            "lambda": np.exp(grid) / unit,
        }
        tables.append(pd.DataFrame(table | {"criterion": values, "edf": edf})[::-1])
    owner = names[j] + ", as a departure from the pilot" * (end.estimator is PilotCentred)
    return owner, float(np.exp(rho[j]) / unit), pd.concat(tables, ignore_index=True)


def _positive(lambdas: Any) -> np.ndarray:
    """In falling order."""
    values = np.atleast_1d(lambdas)
    if (
        values.dtype.kind not in "iuf"
        or not values.size
        or not np.all((values > 0) & (values < np.inf))
    ):
        raise QAMError(f"lambdas must be positive numbers, not {lambdas!r:.80}.")
    return np.sort(values.ravel())[::-1]
