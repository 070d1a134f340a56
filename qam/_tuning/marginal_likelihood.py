"""The marginal likelihood of λ for a quadratic expansion (REML), which tunes the pilot."""

from dataclasses import replace

import numpy as np

from qam._solver.problem import Expansion
from qam._tuning.newton import descend
from qam._tuning.penalised import GradientAndHessian, PenalisedSolution
from qam._tuning.penalties import LogLambdaBounds, Penalties

_TOLERANCE = 0.02  # in log likelihood


class MarginalLikelihood:
    """(loss + penalty)/φ + ½ log|H + S| - ½ log|S|₊, with φ the dispersion (2.5)."""

    def __init__(self, solution: PenalisedSolution, dispersion: float) -> None:
        self.solution, self.dispersion = solution, dispersion
        diagonal = solution.penalty.diagonal
        self._prior = np.where(diagonal > 0, diagonal, 1.0)
        misfit = (solution.loss + solution.penalty.value_at(solution.coefficients)) / dispersion
        self.value = misfit + (solution.factor.log_determinant() - np.log(self._prior).sum()) / 2

    def derivatives(self) -> GradientAndHessian:
        solution, shares = self.solution, self.solution.parts / self._prior
        spread = solution.departure**2 / self.dispersion + solution.inverse.diagonal()
        gradient = (solution.parts @ spread - shares.sum(axis=1)) / 2
        hessian = (shares @ shares.T - solution.parts @ solution.inverse**2 @ solution.parts.T) / 2
        hessian += (
            (solution.parts * solution.departure)
            @ solution.coefficient_derivatives.T
            / self.dispersion
        )
        return gradient, hessian + np.diag(gradient)


def maximise_likelihood(
    expansion: Expansion,
    penalties: Penalties,
    dispersion: float,
    rho: np.ndarray,
    bounds: LogLambdaBounds,
) -> tuple[np.ndarray, MarginalLikelihood]:
    def score(trial: np.ndarray) -> MarginalLikelihood:
        return MarginalLikelihood(PenalisedSolution(expansion, penalties, trial), dispersion)

    return descend(score, rho, bounds, _TOLERANCE)


def fit_squares(
    expansion: Expansion,
    penalties: Penalties,
    rows: float,
    least_variance: float,
    lightest: float | None = None,
) -> tuple[np.ndarray, PenalisedSolution]:
    """For half a sum of squares, whose expansion is exact and also gives the noise's variance.

    Given the `lightest` row's weight over the mean, the search starts where even that row is followed.
    """
    bounds = penalties.bounds(expansion.hessian.diagonal())
    rho = bounds.middle
    if lightest is not None:
        rho = bounds.unshrunk + np.log(lightest)
        bounds = replace(bounds, lower=np.minimum(bounds.lower, rho))
    solution = PenalisedSolution(expansion, penalties, rho)
    for _ in range(3):
        variance = max(2 * solution.loss / max(rows - solution.edf, 1), least_variance)
        rho, evidence = maximise_likelihood(expansion, penalties, variance, rho, bounds)
        solution = evidence.solution
    return rho, solution
