"""Whether a model would clearly gain from a transform, a pair or a bound, and the call to make."""

from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._errors import QAMError
from qam._options import combines
from qam._pipeline.options import Options
from qam._pipeline.responses import with_censoring
from qam._pipeline.stages import search_terms
from qam._response.bounds import UNBOUNDED
from qam._response.training import Training
from qam._search.bounds import guessed_bounds, is_pile
from qam._search.transform import best_transform
from qam._terms.model_matrix import build_model_matrix
from qam._threads import single_threaded_blas

_MOST_ROWS = 6000
_MOST_SECONDS = 3.0  # for one refit, by an estimate: advice takes several


def advice(training: Training, options: Options) -> list[str]:
    """Nothing on what the fit has already chosen for itself."""
    return [*_from_refits(training, options), *_on_bounds(training)]


def _from_refits(training: Training, options: Options) -> list[str]:
    some, said, added = training.subsample(_MOST_ROWS), [], ""
    in_use = options.in_use(training.formula)
    try:
        with single_threaded_blas():
            if build_model_matrix(some).cost.seconds > _MOST_SECONDS:
                return []
            if options.transform is None and combines("auto transform", in_use):
                response = some.response
                if not response.step:
                    response = replace(response, bounds=guessed_bounds(some, response))
                guessed = replace(some, response=with_censoring(some, response, in_use))
                response, gain = best_transform(guessed, options.settings)
                if gain > constants.WORTH_ADVISING:
                    some = replace(some, response=response)
                    said.append(f"On the {response.transform.name} scale, {_saving(gain)}.")
                    added += ", transform='auto'"
            pairs = [] if options.interactions else search_terms(some, options).missing_pairs()
    except (QAMError, np.linalg.LinAlgError):  # these rows cannot carry the model
        return []
    if (gain := sum(pair.gain for pair in pairs)) > constants.WORTH_ADVISING:
        listed = " + ".join(str(pair.source) for pair in pairs)
        said.append(f"The data show interactions: with {listed}, {_saving(gain)}.")
        added += ", interactions='auto'"
    call = f"Add {added[2:]} to the call: qam.fit({training.formula.text!r}, data, ...{added})."
    return [" ".join([*said, call])] if said else []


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
        f"{shares @ is_piled:.0%} of the rows have {response.name} at an end of its range. If it "
        f"cannot go further, pass bounds=({low}, {high}), or predictions may."
    ]
