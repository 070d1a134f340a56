"""The λ that, given as `sp`, reproduce a default fit: its own λ measure a departure, not a curve."""

import numpy as np

from qam._engine.estimators import PilotCentred, QuantileFit
from qam._engine.solver.problem import Expansion
from qam._engine.tuning.newton import descend
from qam._engine.tuning.penalised import GradientAndHessian
from qam._engine.tuning.penalties import Penalties
from qam._engine.tuning.pooling import pooled
from qam._linalg.arrowhead import first_row
from qam._linalg.elimination import factored

_TOLERANCE = 0.01  # for each λ, as a share of the squared error that one coefficient brings


def reproducing_rho(found: QuantileFit) -> np.ndarray:
    """log λ for the formula's own penalties about zero, beside the summed loss (7.3)."""
    objective, pilot = found.objective, found.objective.pilot
    penalties = Penalties.of(objective.coordinates, objective.count)
    if found.is_constant:
        return objective.bounds.upper[: len(penalties)]
    if not isinstance(found.estimator, PilotCentred) or not len(penalties):
        return found.tuned.rho[: len(penalties)]
    solution, size = found.tuned.last_stage.solution, len(found.beta)
    about = solution.expansion.moved(solution.coefficients)
    beta, hessian = objective.to_model @ about.coefficients, objective.curvature * pilot.scaled.gram
    bounds = penalties.bounds(hessian.diagonal())
    expansion = Expansion(beta, about.value, about.gradient[:size], hessian)
    expansion, penalties, _ = pooled(expansion, penalties, beta)
    # The pilot's λ are close; but on the plateau of large λ no gradient could be felt.
    start = pilot.centre.rho[: len(penalties)] + np.log(objective.curvature)
    rho, _ = descend(
        lambda rho: _Distance(expansion, penalties, rho),
        np.minimum(start, bounds.shrunk + 1),
        bounds,
        _TOLERANCE * len(start) * objective.spread**2 * objective.curvature,
    )
    return rho


class _Distance:
    """½ e'He, where e is the penalised minimiser of the expansion, less the point that it is about.

    Calibration sets the constant, so e is taken less its mean.
    """

    def __init__(self, expansion: Expansion, penalties: Penalties, rho: np.ndarray) -> None:
        penalty, beta, self.hessian = penalties.at(rho), expansion.coefficients, expansion.hessian
        self.factor = factored(self.hessian, penalty.diagonal)
        self.error = -self.factor.solve(expansion.gradient + penalty.gradient_at(beta))
        self.pulls = np.exp(rho)[:, None] * penalties.weights * (beta + self.error)
        self.value = float(self.error @ self._weighted(self.error) / 2)

    def _weighted(self, errors: np.ndarray) -> np.ndarray:
        weighted, first = errors @ self.hessian, first_row(self.hessian)
        return weighted - weighted[..., :1] * first / first[0]

    def derivatives(self) -> GradientAndHessian:
        """By (4.2), with the Gauss-Newton Hessian."""
        moves = -self.factor.solve(self.pulls.T)
        weighted = self._weighted(moves.T)
        return weighted @ self.error, weighted @ moves
