"""Penalised IRLS: with damped Newton weights for a smooth loss, or with Nychka's weights."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qam._engine.solver.loss import SmoothLoss, check_loss
from qam._engine.solver.problem import Penalty, Problem
from qam._linalg.arrowhead import plus_diagonal
from qam._linalg.elimination import Factor, factored
from qam._linalg.maps import Expansion
from qam._terms.chunks import Chunk, Raw, Sums

MOST_ITERATIONS = 200
_TOLERANCE = 1e-5  # on the Newton decrement, in units of the loss of one average row
LEAST_DAMPING, _FIRST_DAMPING = 1e-9, 2e-4
_LENGTHS = np.array(
    [0.004, 0.02, 0.08, 0.25, 0.55, 1, 2.5]
)  # over a step, at which its slope is taken
MOST_REWEIGHTINGS = 500
_REWEIGHTING_TOLERANCE = 1e-6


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
    """Newton's method. Once a step fails, each is searched along its line, and short ones are damped.

    The damping is Levenberg and Marquardt's, in the metric Gram/α, which bounds the Hessian. With
    `inequalities`, which `start` must satisfy, each step keeps `inequalities @ θ >= 0`. If it
    `may_reuse` a Hessian, it does while the steps shrink fast, and may return an early one.
    """
    floor = LEAST_DAMPING * problem.gram.diagonal() / loss.alpha
    lengths = _LENGTHS if inequalities is None else _LENGTHS[_LENGTHS <= 1]
    here, damping, is_searching = problem.expand(loss, start), 0.0, False
    factor, last_decrement = None, np.inf

    def total(point: Expansion) -> float:
        return point.value + penalty.value_at(point.coefficients)

    def newton(factor: Factor) -> tuple[np.ndarray, float]:
        gradient = here.gradient + penalty.gradient_at(here.coefficients)
        aim = project(here.coefficients - factor.solve(gradient), factor, inequalities)
        return aim, float(gradient @ (here.coefficients - aim))

    def is_negligible(decrement: float, allowed: float) -> bool:
        return abs(decrement) <= (allowed / problem.count + 1e-13) * abs(here.value)

    for iteration in range(1, MOST_ITERATIONS + 1):
        if factor is None:
            damped = here.hessian + damping / loss.alpha * problem.gram if damping else here.hessian
            factor = factored(damped, floor + penalty.diagonal)
        aim, decrement = newton(factor)
        # A damped step promises less than is left to gain.
        if is_negligible(decrement, tolerance) and (
            not damping
            or is_negligible(decrement, _TOLERANCE)
            or is_negligible(newton(factored(here.hessian, floor + penalty.diagonal))[1], tolerance)
        ):
            # The last step needs no pass: so near the minimum, the expansion is exact enough.
            floored = here._replace(hessian=plus_diagonal(here.hessian, floor))
            return Solution(floored.moved(aim), iteration, True)
        if not is_searching:
            if may_reuse and decrement < last_decrement / 4:
                there = Expansion(aim, *problem.gradient(loss, aim), here.hessian)
            else:
                there, factor = problem.expand(loss, aim), None
            if total(here) - total(there) > 0.1 * decrement:
                here, last_decrement = there, decrement
                continue
        step, factor, is_searching = aim - here.coefficients, None, True
        slopes = problem.slopes(loss, here.coefficients, step, lengths)
        slopes += penalty.gradient_at(here.coefficients) @ step + lengths * (
            penalty.diagonal @ step**2
        )
        length = float(np.interp(0, np.r_[-decrement, slopes], np.r_[0, lengths]))
        there = (
            problem.expand(loss, here.coefficients + length * step) if length > lengths[0] else here
        )
        here, length = (there, length) if total(there) < total(here) else (here, 0.0)
        if length < 0.3:
            damping = max(4 * damping, _FIRST_DAMPING)
        elif length > 0.8:
            damping = damping / 8 if damping > _FIRST_DAMPING / 20 else 0.0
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


class Reweighted(NamedTuple):
    coefficients: np.ndarray
    loss: float
    factor: Factor  # of X'WX + S, at the last weights
    iterations: int
    converged: bool


def nychka_weights(chunk: Chunk, raw: Raw, tau: float, delta: float) -> np.ndarray:
    """ρ'(r)/r for one copy of each row, where ρ is rounded to a parabola within ±δ."""
    residuals = chunk.residuals(raw)
    size = np.abs(residuals)
    return np.where(residuals < 0, 1 - tau, tau) / np.where(size < delta, delta / 2, size)


def reweight(
    problem: Problem, tau: float, delta: float, penalty: Penalty, start: np.ndarray
) -> Reweighted:
    """Minimise Nychka's rounded loss by reweighting (Yuan 2006, eqs. 2.4 and 2.5)."""
    coefficients, previous = start, np.inf
    sums = partial(_normal_equations, tau=tau, delta=delta)
    for iteration in range(1, MOST_REWEIGHTINGS + 1):  # noqa: B007
        loss, gram, pull = problem.rows.sum(sums, problem.to_raw @ coefficients)
        factor = factored(problem.reduce(gram), penalty.diagonal)
        objective = loss + penalty.value_at(coefficients)
        if converged := previous - objective < _REWEIGHTING_TOLERANCE * objective + 1e-300:
            break
        coefficients = coefficients + factor.solve(
            pull @ problem.to_raw - penalty.gradient_at(coefficients)
        )
        previous = objective
    return Reweighted(coefficients, loss, factor, iteration, converged)


def _normal_equations(chunk: Chunk, raw: Raw, tau: float, delta: float) -> Sums:
    residuals, weights = chunk.residuals(raw), chunk.weight * nychka_weights(chunk, raw, tau, delta)
    loss = chunk.weight @ check_loss(residuals, tau)
    return loss, chunk.matrix.gram(weights), chunk.matrix.transposed_product(weights * residuals)
