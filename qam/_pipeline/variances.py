"""What the pilot's scores say of each level of a random effect, before its prior shrinks that (18.8)."""

import numpy as np

from qam._engine.estimators import Estimator
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.m_estimation import RobustFit
from qam._engine.pilot import Pilot, smallest_residual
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
            effects = effects + lever * of_spread
            own, theirs = np.sqrt(variances), lever * np.sqrt(their_variances)
            variances = own**2 + theirs**2 + 2 * _correlation_of_scores(pilot) * own * theirs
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
    variances = fit.psi.dispersion * effects * P / kept
    # Beside a free mean, a level is measured from the others, whose own effects are no part of its error.
    others = len(kept) - 1
    theirs = np.nan_to_num(kept / np.maximum((1 - kept) * others, 1e-300))
    if theirs.max() > 1 + _ROUNDING:
        return fit.coefficients[at] / kept, variances
    share = others / len(kept)
    return share**0.5 * fit.coefficients[at] / kept, share * variances * (1 - theirs).clip(
        _ROUNDING
    )


def _correlation_of_scores(pilot: Pilot) -> float:
    """Those of the centre and of log σ. It is zero if the noise is symmetric."""
    centre, fit = pilot.centre, pilot.log_sigma_fit
    assert fit is not None
    noise = centre.residuals
    sizes = np.log(np.abs(noise.points - noise.quantile(0.5)) + smallest_residual(centre))
    scores = centre.psi.loss.psi(noise.points), fit.psi.loss.psi(sizes - fit.coefficients[0])
    a, b = (psi - noise.mean(psi) for psi in scores)
    return float(noise.mean(a * b) / np.sqrt(noise.mean(a**2) * noise.mean(b**2) + 1e-300))


def _grouped(effects: np.ndarray, variances: np.ndarray) -> LevelEffects:
    known = variances > 0
    effects, variances = effects[known], variances[known]
    groups = np.unique(np.round(_GROUPS_PER_E_FOLD * np.log(variances)), return_inverse=True)[1]
    counts, squares, sums = (
        np.bincount(groups, x) for x in (0 * effects + 1, effects**2, variances)
    )
    return LevelEffects(counts, squares, sums / counts)
