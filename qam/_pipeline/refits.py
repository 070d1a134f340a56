"""What a fit in memory can find out by refitting: changes that would help it, and a criterion's curve."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._engine.estimators import PilotCentred
from qam._engine.settings import Settings
from qam._errors import QAMError, unknown
from qam._formula.syntax import display
from qam._options import combines
from qam._pipeline.options import Options
from qam._pipeline.responses import with_censoring
from qam._pipeline.stages import SearchEnd
from qam._response.bounds import UNBOUNDED
from qam._response.training import Training
from qam._results.effects import find_term
from qam._search.pairs import Pair
from qam._search.remainder import Remainder
from qam._search.response import best_transform, guessed_bounds, is_pile
from qam._search.terms import ModelWithPilot, TermSearch
from qam._terms.model_matrix import build_model_matrix
from qam._text import listed
from qam._threads import single_threaded_blas

_MOST_ROWS = 6000
_MOST_SECONDS = 3.0  # for one refit, by an estimate: advice takes several
_POINTS = 41


def advice(training: Training, options: Options) -> list[str]:
    """Nothing on what the fit has already chosen for itself."""
    return [*_from_refits(training, options), *_on_bounds(training)]


def _from_refits(training: Training, options: Options) -> list[str]:
    some, said, added = training.without_remainder().subsample(_MOST_ROWS), [], ""
    is_complete = options.interactions == "all" or training.formula.has_remainder
    in_use = options.in_use(training.formula)
    try:
        with single_threaded_blas():
            if build_model_matrix(some).cost.seconds > _MOST_SECONDS:
                return []
            # A scale that suits the model without its remainder says little about the model with it.
            is_open = options.transform is None and not training.formula.has_remainder
            if is_open and combines("auto transform", in_use):
                response = some.response
                if not response.step:
                    response = replace(response, bounds=guessed_bounds(some, response))
                guessed = replace(some, response=with_censoring(some, response, in_use))
                response, gain = best_transform(guessed, options.settings)
                if gain > constants.WORTH_ADVISING:
                    some = replace(some, response=response)
                    said.append(f"With the {response.transform.name} transform, {_saving(gain)}.")
                    added += ", transform='auto'"
            pairs, remainder = list[Pair](), None
            if not is_complete:
                pairs, remainder = _missing_interactions(some, options)
    except (QAMError, np.linalg.LinAlgError):  # these rows cannot carry the model
        return []
    if (gain := sum(pair.gain for pair in pairs)) > constants.WORTH_ADVISING:
        terms = " + ".join(str(pair.source) for pair in pairs)
        said.append(f"The data show interactions: with {terms}, {_saving(gain)}.")
    if remainder and remainder.gain > constants.WORTH_ADVISING:
        covariates = listed([display(node) for node in remainder.spec.variables])
        said.append(
            f"{covariates} act together in ways that two-way interactions miss: with a remainder "
            f"(one joint smooth of them all), {_saving(remainder.gain)}."
        )
        added += ", interactions='all'"
    elif gain > constants.WORTH_ADVISING:
        added += ", interactions='auto'"
    call = f"Add {added[2:]} to the call: qam.fit({training.formula.text!r}, data, ...{added})."
    return [" ".join([*said, call])] if said else []


def _missing_interactions(some: Training, options: Options) -> tuple[list[Pair], Remainder | None]:
    """The remainder is what would be left after the pairs."""
    search = TermSearch(options.settings)
    pairs = [] if options.interactions else search.with_grown_bases(some).missing_pairs()
    if pairs:
        some = replace(some, formula=some.formula.spelled_out([pair.source for pair in pairs]))
    return pairs, search.with_grown_bases(some).remainders.supported()


def _saving(gain: float) -> str:
    return f"the check loss would be about {-np.expm1(-gain):.0%} lower"


def _on_bounds(training: Training) -> list[str]:
    """For a response of many values, of which the least or the greatest holds a pile of rows."""
    response, y = training.response, training.y
    if response.bounds.limits != UNBOUNDED or response.censoring or response.step:
        return []
    marginal = EmpiricalDistribution.of(y, training.weights)
    ends, shares = marginal.points[[0, -1]], marginal.mass[[0, -1]]
    is_piled = (shares >= constants.HEAVY_TIES) & [is_pile(training, -y), is_pile(training, y)]
    if len(marginal) <= constants.FEWEST_TO_SMOOTH or not is_piled.any():
        return []
    low, high = (f"{x:.12g}" if piled else None for x, piled in zip(ends, is_piled, strict=True))
    return [
        f"{shares @ is_piled:.0%} of the rows have {response.name} at an end of its range. If that "
        f"is a limit of the response, pass bounds=({low}, {high}); otherwise predictions can go "
        "beyond it."
    ]


def criterion_curve(
    training: Training, settings: Settings, end: SearchEnd, name: str | None, lambdas: Any
) -> tuple[str, float, pd.DataFrame]:
    """What the λ belongs to, its chosen value, and the table. α = 0 marks exact fits."""
    with_pilot = ModelWithPilot.of(training, settings)
    model_matrix, estimator = with_pilot.model_matrix, with_pilot.estimator.recast(end.estimator)
    objective = estimator.objective(end.tau).with_bound(end.winsorising_bound)
    tuner, rho, names = estimator.tuner(objective), end.rho, objective.names
    if not names:
        raise QAMError(
            "This model has no smoothing parameter λ to choose, so its criterion has no curve."
        )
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
        alpha = 0.0 if tuner.scores_unsmoothed else loss.alpha
        table = {"alpha": alpha, "lambda": np.exp(grid) / unit, "criterion": values, "edf": edf}
        tables.append(pd.DataFrame(table)[::-1])
    owner = names[j] + ", as a departure from the pilot" * (end.estimator is PilotCentred)
    return owner, float(np.exp(rho[j]) / unit), pd.concat(tables, ignore_index=True)


def _positive(lambdas: Any) -> np.ndarray:
    """In falling order."""
    values = np.atleast_1d(lambdas)
    is_numeric = values.dtype.kind in "iuf" and values.size
    if not is_numeric or not np.all((values > 0) & (values < np.inf)):
        raise QAMError(f"lambdas must be positive numbers, not {lambdas!r:.80}.")
    return np.sort(values.ravel())[::-1]
