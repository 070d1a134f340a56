"""Whether a model would clearly gain from a transform, a pair or a bound, and the call to make."""

from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._data.rows import Training
from qam._engine.settings import Settings
from qam._errors import QAMError
from qam._pipeline.responses import suggestion_to_bound
from qam._search.automatic import best_scale, missing_pairs, terms_with_a_scale
from qam._search.piloting import with_grown_bases
from qam._terms.model_matrix import build
from qam._threads import single_threaded_blas

_MOST_ROWS = 6000
_MOST_SECONDS = 3.0  # for one refit, by an estimate: advice takes several


def advice(training: Training, settings: Settings) -> list[str]:
    """Nothing on what the fit has already chosen for itself."""
    return [*_from_refits(training, settings), *suggestion_to_bound(training, settings)]


def _from_refits(training: Training, settings: Settings) -> list[str]:
    some, said, options = training.miniature(_MOST_ROWS), [], ""
    try:
        with single_threaded_blas():
            if build(some).cost.seconds > _MOST_SECONDS:
                return []
            if settings.transform is None and not terms_with_a_scale(some):
                scale, gain = best_scale(some, settings)
                if gain > constants.WORTH_ADVISING:
                    some = replace(some, response_scale=scale)
                    said.append(f"On the {scale.transform} scale, {_saving(gain)}.")
                    options += ", transform='auto'"
            pairs = [] if settings.interactions else missing_pairs(with_grown_bases(some, settings))
    except (QAMError, np.linalg.LinAlgError):  # these rows cannot carry the model
        return []
    if (gain := sum(pair.gain for pair in pairs)) > constants.WORTH_ADVISING:
        listed = " + ".join(str(pair.source) for pair in pairs)
        said.append(f"The data show interactions: with {listed}, {_saving(gain)}.")
        options += ", interactions='auto'"
    call = f"Add {options[2:]} to the call: qam.fit({training.formula.text!r}, data, ...{options})."
    return [" ".join([*said, call])] if said else []


def _saving(gain: float) -> str:
    return f"the check loss would be about {-np.expm1(-gain):.0%} lower"
