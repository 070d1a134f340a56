"""Nychka's rounded loss and its reweighting (Yuan 2006, eqs. 2.4 and 2.5)."""

from functools import partial
from typing import NamedTuple

import numpy as np

from qam._engine.solver.loss import check_loss
from qam._engine.solver.problem import Penalty, Problem
from qam._linalg.elimination import Factor, factored
from qam._terms.chunks import Chunk, Raw, Sums

MOST_ITERATIONS = 500
_TOLERANCE = 1e-6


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
    coefficients, previous = start, np.inf
    sums = partial(_normal_equations, tau=tau, delta=delta)
    for iteration in range(1, MOST_ITERATIONS + 1):  # noqa: B007
        loss, gram, pull = problem.rows.sum(sums, problem.to_raw @ coefficients)
        factor = factored(problem.reduce(gram), penalty.diagonal)
        objective = loss + penalty.value_at(coefficients)
        if converged := previous - objective < _TOLERANCE * objective + 1e-300:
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
