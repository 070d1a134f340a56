"""Effective degrees of freedom of the whole estimate, per column of β."""

import numpy as np
from scipy.linalg import orth

from qam._engine.estimators import PilotCentred, QuantileFit
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.tuner import Step
from qam._linalg.arrowhead import Symmetric, head_of
from qam._linalg.maps import lifted
from qam._terms.coordinates import Beta


def total_edf(errors: PilotErrors, found: QuantileFit, step: Step) -> np.ndarray:
    """At one step of the search, e + (1 - e) e₀ (7.1): e is the step's own, and e₀ the pilot's.

    Under shape constraints it is the diagonal of Π (PH + (I - diag e) Π₀ diag e₀) (7.2), where
    Π₀ and Π are the derivatives of the pilot's and the last fit's projections onto the cone.
    """
    objective, size = found.objective, len(found.beta)
    own, inherited = step.edf[:size], np.zeros(size)
    if isinstance(found.estimator, PilotCentred) and step.stage != "constant":
        inherited = _pilot_edf(errors, objective.tau) * objective.borrowed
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


def _pilot_edf(errors: PilotErrors, tau: float) -> np.ndarray:
    """The scale counts by its share of the variance of β₀."""
    pilot = errors.pilot
    unused = pilot.centre.solution.shrinkage
    if pilot.log_scale is not None:
        from_scale = errors.lever(tau) ** 2 * pilot.log_scale.psi.variance
        share = from_scale / (from_scale + pilot.centre.psi.variance)
        unused = unused * (1 - share * (1 - pilot.log_scale.solution.shrinkage))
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
