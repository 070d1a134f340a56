"""How smooth a whole estimate is: its degrees of freedom, and the λ that would reproduce it."""

from functools import partial

import numpy as np
from scipy.linalg import orth

from qam._engine.estimators import PilotCentred, QuantileFit
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.objective import Objective
from qam._engine.tuner import Step
from qam._engine.tuning.penalised import GradientAndHessian, descend, pooled
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import Symmetric, first_row, head_of
from qam._linalg.elimination import factored
from qam._linalg.maps import Expansion, lifted
from qam._terms.coordinates import Beta

# As a share of the squared error that one coefficient brings: for each λ, or two edf of a wide model.
_TOLERANCE = 0.01
_SHARE, _WIDE_SHARE = 1e-4, 0.02  # or of the squared distance that is left, if that is more


def total_edf(errors: PilotErrors, found: QuantileFit, step: Step) -> np.ndarray:
    """At one step of the search, e + (1 - e) e₀ (7.1): e is the step's own, and e₀ the pilot's.

    Under shape constraints it is the diagonal of Π (PH + (I - diag e) Π₀ diag e₀) (7.2), where
    Π₀ and Π are the derivatives of the pilot's and the last fit's projections onto the cone.
    """
    objective, size = found.objective, len(found.beta)
    own, inherited = step.edf[:size], np.zeros(size)
    if isinstance(found.estimator, PilotCentred) and step.stage != "constant":
        inherited = _pilot_edf(errors, objective) * objective.borrowed
    trial, to_model = found.tuned.trial, objective.to_model
    # Stages before the last ignore constraints; a count of interpolated rows already allows for them.
    constrained = objective.inequalities.shape[0] and step is found.tuned.record[-1]
    edf = own + (1 - own) * inherited
    if not constrained or trial.factor is None:
        return edf
    # No constraint meets an eliminated level, so only the head's edf change.
    head, first = _onto_face(found, objective.start[:size], errors.pilot.centre.solution.inverse)
    _, last = _onto_face(
        found, to_model @ trial.coefficients, lifted(trial.factor.inverse, to_model)
    )
    penalty, P = objective.penalties.at(step.rho).diagonal[head], head_of(trial.factor.inverse)[1]
    followed = np.eye(len(head)) - P[: len(head), : len(head)] * penalty
    edf[head] = np.diag(last @ (followed + (1 - own[head, None]) * first * inherited[head]))
    return edf


def _pilot_edf(errors: PilotErrors, objective: Objective) -> np.ndarray:
    """The spread, and each change of shape, counts by its share of the variance of β₀."""
    pilot, tau = errors.pilot, objective.tau
    unused = pilot.centre.solution.shrinkage
    parts = [(c.at(tau)[0] ** 2 * c.dispersion, c.solution) for c in objective.changes]
    if (fit := pilot.log_sigma_fit) is not None:
        parts.append((errors.lever(tau) ** 2 * fit.psi.variance, fit.solution))
    for variance, solution in parts:
        share = variance / (variance + pilot.centre.psi.variance)
        unused = unused * (1 - share * (1 - solution.shrinkage))
    return 1 - unused


def _onto_face(found: QuantileFit, beta: Beta, P: Symmetric) -> tuple[np.ndarray, np.ndarray]:
    """The head, and on it Π = I - PA'(APA')⁻¹A. The rows of A span the constraints that bind."""
    head, inverse = head_of(P)
    rows, beta = found.objective.coordinates.inequalities[:, head].toarray(), beta[head]
    rows /= np.linalg.norm(rows, axis=1)[:, None]
    rounding = 1e-8 * (np.abs(rows) @ np.abs(beta) + found.objective.spread)
    binding = orth(rows[rows @ beta <= rounding].T, rcond=1e-9).T
    if not len(binding):
        return head, np.eye(len(beta))
    moved = binding @ inverse
    return head, np.eye(len(beta)) - np.linalg.solve(moved @ binding.T, moved).T @ binding


def reproducing_rho(found: QuantileFit) -> np.ndarray:
    """The log λ that reproduce a default fit when given as `sp`, beside the summed loss (7.3).

    The fit's own λ measure its departure from the pilot, and not its curves.
    """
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
    count = max(len(start), pilot.centre.edf / 2 * objective.is_wide)
    share = _WIDE_SHARE if objective.is_wide else _SHARE
    least = _TOLERANCE * count * objective.spread**2 * objective.curvature / share
    distance = partial(_Distance, expansion, penalties, least)
    return descend(distance, np.minimum(start, bounds.shrunk + 1), bounds, share)[0]


class _Distance:
    """log(½ e'He + `least`), where e is the expansion's penalised minimiser less its own point.

    Calibration sets the constant, so e is taken less its mean.
    """

    def __init__(
        self, expansion: Expansion, penalties: Penalties, least: float, rho: np.ndarray
    ) -> None:
        penalty, beta, self.hessian = penalties.at(rho), expansion.coefficients, expansion.hessian
        self.factor = factored(self.hessian, penalty.diagonal)
        self.error = -self.factor.solve(expansion.gradient + penalty.gradient_at(beta))
        self.pulls = np.exp(rho)[:, None] * penalties.weights * (beta + self.error)
        self.total = max(float(self.error @ self._weighted(self.error)) / 2, 0) + least
        self.value = float(np.log(self.total))

    def _weighted(self, errors: np.ndarray) -> np.ndarray:
        weighted, first = errors @ self.hessian, first_row(self.hessian)
        return weighted - weighted[..., :1] * first / first[0]

    def derivatives(self) -> GradientAndHessian:
        """By (4.2), with the Gauss-Newton Hessian."""
        moves = -self.factor.solve(self.pulls.T)
        weighted = self._weighted(moves.T) / self.total
        return weighted @ self.error, weighted @ moves
