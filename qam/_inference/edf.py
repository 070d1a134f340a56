"""Effective degrees of freedom of the whole estimate, per column of β."""

import numpy as np

from qam._estimation.estimators import PilotCentred, QuantileFit
from qam._inference.pilot_errors import PilotErrors


def total_edf(errors: PilotErrors, found: QuantileFit, own: np.ndarray) -> np.ndarray:
    """A column is used if the departure (`own`), the centre or the scale uses it (7.1)."""
    own = own[: len(found.beta)]
    if not isinstance(found.estimator, PilotCentred):
        return own
    return own + (1 - own) * _pilot_edf(errors, found.objective.tau) * found.objective.borrowed


def _pilot_edf(errors: PilotErrors, tau: float) -> np.ndarray:
    """The scale counts by its share of the variance of β₀."""
    pilot = errors.pilot
    unused = pilot.centre.solution.shrinkage
    if pilot.log_scale is not None:
        from_scale = errors.lever(tau) ** 2 * pilot.log_scale.psi.variance
        share = from_scale / (from_scale + pilot.centre.psi.variance)
        unused = unused * (1 - share * (1 - pilot.log_scale.solution.shrinkage))
    return 1 - unused
