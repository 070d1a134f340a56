"""The marginal likelihood of λ for a quadratic expansion (REML), which tunes the pilot."""

import numpy as np

from qam._solver.problem import Expansion
from qam._tuning.newton import descend
from qam._tuning.penalties import Box, Penalties
from qam._tuning.ridge import Ridge, Slopes

_TOLERANCE = 0.02  # in log likelihood


class Evidence:
    """(loss + penalty)/φ + ½ log|H + S| - ½ log|S|₊, with φ the dispersion (Wood 2011)."""

    def __init__(self, ridge: Ridge, dispersion: float) -> None:
        self.ridge, self.dispersion = ridge, dispersion
        diagonal = ridge.penalty.diagonal
        self._prior = np.where(diagonal > 0, diagonal, 1.0)
        misfit = (ridge.loss + ridge.penalty.value_at(ridge.point)) / dispersion
        self.value = misfit + (ridge.factor.log_determinant() - np.log(self._prior).sum()) / 2

    def slopes(self) -> Slopes:
        ridge, shares = self.ridge, self.ridge.parts / self._prior
        spread = ridge.departure**2 / self.dispersion + ridge.inverse.diagonal()
        gradient = (ridge.parts @ spread - shares.sum(axis=1)) / 2
        hessian = (shares @ shares.T - ridge.parts @ ridge.inverse**2 @ ridge.parts.T) / 2
        hessian -= (ridge.parts * ridge.departure) @ ridge.retreat.T / self.dispersion
        return gradient, hessian + np.diag(gradient)


def maximise_evidence(
    expansion: Expansion, penalties: Penalties, dispersion: float, rho: np.ndarray, box: Box
) -> tuple[np.ndarray, Evidence]:
    def score(trial: np.ndarray) -> Evidence:
        return Evidence(Ridge(expansion, penalties, trial), dispersion)

    return descend(score, rho, box, _TOLERANCE)


def fit_squares(
    expansion: Expansion, penalties: Penalties, rows: float, least_variance: float
) -> tuple[np.ndarray, Ridge]:
    """For half a sum of squares, whose expansion is exact and also gives the noise's variance."""
    box = penalties.box(expansion.hessian.diagonal())
    rho, ridge = box.middle, Ridge(expansion, penalties, box.middle)
    for _ in range(3):
        variance = max(2 * ridge.loss / max(rows - ridge.edf, 1), least_variance)
        rho, evidence = maximise_evidence(expansion, penalties, variance, rho, box)
        ridge = evidence.ridge
    return rho, ridge
