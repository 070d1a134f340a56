"""Penalised IRLS with Newton weights, damped where too few rows give curvature."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qam._engine.solver.loss import SmoothLoss
from qam._engine.solver.problem import Expansion, Penalty, Problem
from qam._linalg.arrowhead import plus_diagonal
from qam._linalg.elimination import Factor, factored

MOST_ITERATIONS = 200
_TOLERANCE = 1e-5  # on the Newton decrement, in units of the loss of one average row
LEAST_DAMPING = 1e-9


class Solution(NamedTuple):
    expansion: Expansion  # about the minimiser
    iterations: int
    converged: bool


def minimise(
    problem: Problem,
    loss: SmoothLoss,
    penalty: Penalty,
    start: np.ndarray,
    inequalities: sparse.csr_array | None = None,
    tolerance: float = _TOLERANCE,
    may_reuse: bool = False,
) -> Solution:
    """Levenberg-Marquardt in the metric Gram/α, which bounds the Hessian: at 1, a step must descend.

    With `inequalities`, which `start` must satisfy, each step keeps `inequalities @ θ >= 0`.
    If it `may_reuse` a Hessian, it does while the steps shrink fast, and may return an early one.
    """
    floor = LEAST_DAMPING * problem.gram.diagonal() / loss.alpha
    here, damping = problem.expand(loss, start), LEAST_DAMPING
    factor, last_decrement = None, np.inf
    for iteration in range(1, MOST_ITERATIONS + 1):
        gradient = here.gradient + penalty.gradient_at(here.coefficients)
        if factor is None:
            damped = here.hessian
            if damping > LEAST_DAMPING:
                damped = damped + damping / loss.alpha * problem.gram
            factor = factored(damped, floor + penalty.diagonal)
        coefficients = project(here.coefficients - factor.solve(gradient), factor, inequalities)
        decrement = float(gradient @ (here.coefficients - coefficients))
        # A damped step promises less than is left to gain.
        allowed = tolerance if damping == LEAST_DAMPING else min(tolerance, _TOLERANCE)
        negligible = (allowed / problem.count + 1e-13) * abs(here.value)
        if abs(decrement) <= negligible:
            # The last step needs no pass: so near the minimum, the expansion is exact enough.
            floored = here._replace(hessian=plus_diagonal(here.hessian, floor))
            return Solution(floored.moved(coefficients), iteration, True)
        if reuses := may_reuse and damping == LEAST_DAMPING and decrement < last_decrement / 4:
            there = Expansion(coefficients, *problem.gradient(loss, coefficients), here.hessian)
        else:
            there = problem.expand(loss, coefficients)
        gain = (
            here.value
            + penalty.value_at(here.coefficients)
            - there.value
            - penalty.value_at(coefficients)
        )
        if gain > 0:
            here = there
        if gain > 0.3 * decrement:
            damping = max(damping / 8, LEAST_DAMPING)
        elif gain < 0.1 * decrement:
            damping = max(damping * 6, 2e-3)
        factor, last_decrement = factor if reuses and damping == LEAST_DAMPING else None, decrement
    floored = here._replace(hessian=plus_diagonal(here.hessian, floor))
    return Solution(floored, MOST_ITERATIONS, False)


def project(
    coefficients: np.ndarray, metric: Factor, inequalities: sparse.csr_array | None
) -> np.ndarray:
    """The nearest point of the cone. Its dual is a least-squares problem with signs."""
    if inequalities is None or (inequalities @ coefficients >= 0).all():
        return coefficients
    from scipy.optimize import lsq_linear, nnls

    normals = (inequalities[:, metric.head] @ metric.on_head.inverse_root.T).T
    normals /= np.linalg.norm(normals, axis=0)
    whitened = metric.on_head.lower.T @ coefficients[metric.head]
    size = np.linalg.norm(whitened)
    multipliers, _ = nnls(normals, -whitened / size, maxiter=100 * normals.shape[1])
    slack = (whitened / size + normals @ multipliers) @ normals
    if slack.min() < -1e-9 or slack @ multipliers > 1e-6:  # nnls can fail silently on a flat cone
        multipliers = lsq_linear(normals, -whitened / size, (0, np.inf), "bvls", tol=1e-14).x
    return coefficients + metric.from_whitened(normals @ multipliers * size)
