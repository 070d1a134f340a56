"""What the pilot's scores say of each level of a random effect, before its prior shrinks that (18.8)."""

import numpy as np

from qam._engine.estimators import Estimator
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.m_estimation import RobustFit
from qam._results.variances import LevelEffects
from qam._terms.design import Design

_GROUPS_PER_E_FOLD = 4
_ROUNDING = 1e-7


def level_variances(
    design: Design, estimator: Estimator, tau: float, errors: PilotErrors
) -> dict[str, LevelEffects]:
    """A level moves the τ quantile by its effect on the centre, plus Lσ times that on log σ."""
    pilot, found = estimator.pilot, {}
    for term in (term for term in design.terms if term.is_random_effect):
        at = design.places[term.label]
        effects, variances = _unshrunk(pilot.centre, at)
        if pilot.log_sigma_fit is not None:
            lever = errors.lever(tau) / pilot.mean_row[0] if pilot.mean_row[0] > 0 else 0.0
            of_spread, their_variances = _unshrunk(pilot.log_sigma_fit, at)
            effects, variances = effects + lever * of_spread, variances + lever**2 * their_variances
        unit = term.transform.diagonal()
        found[term.label] = _grouped(unit * effects, unit**2 * variances)
    return found


def _unshrunk(fit: RobustFit, at: slice) -> tuple[np.ndarray, np.ndarray]:
    """β / e, with the variance φκP / e, where e = 1 - PS is the share that the penalty leaves."""
    solution = fit.solution
    kept, P = 1 - solution.shrinkage[at], solution.factor.inverse_diagonal[at]
    # Where nearly all is shrunk away, 1 - PS has no digits left, and PH stands in for it.
    kept = np.where(kept > _ROUNDING, kept, P * solution.expansion.hessian.diagonal()[at])
    kept = np.where(kept > 0, kept, np.nan)
    effects = np.broadcast_to(fit.correlation.design_effects, solution.shrinkage.shape)[at]
    return fit.coefficients[at] / kept, fit.psi.dispersion * effects * P / kept


def _grouped(effects: np.ndarray, variances: np.ndarray) -> LevelEffects:
    known = variances > 0
    effects, variances = effects[known], variances[known]
    groups = np.unique(np.round(_GROUPS_PER_E_FOLD * np.log(variances)), return_inverse=True)[1]
    counts, squares, sums = (
        np.bincount(groups, x) for x in (0 * effects + 1, effects**2, variances)
    )
    return LevelEffects(counts, squares, sums / counts)
