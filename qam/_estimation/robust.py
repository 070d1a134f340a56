"""An additive M-estimate (2.2), whose ψ adapts to the noise and whose λ maximise a likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam._design.rows import Chunk, Sums
from qam._estimation.psi import PsiFunction, efficient_psi
from qam._solver import irls
from qam._solver.distribution import BinnedDistribution
from qam._solver.loss import LossFamily
from qam._solver.problem import Expansion, Problem
from qam._tuning.marginal_likelihood import fit_squares, maximise_likelihood
from qam._tuning.penalised import PenalisedSolution
from qam._tuning.penalties import Penalties

_MOST_ROUNDS, _MOST_STEPS = 12, 6
_SETTLED_SPREAD, _SETTLED_STEP = 0.15, 0.05


@dataclass(frozen=True)
class Guess:
    """`rho` is for a loss of unit curvature, so that it carries over from one loss to the next."""

    coefficients: np.ndarray
    rho: np.ndarray
    edf: float
    spread: float


@dataclass(frozen=True)
class RobustFit(Guess):
    penalties: Penalties
    psi: PsiFunction
    gamma: float
    solution: PenalisedSolution  # with the expected Hessian
    residuals: BinnedDistribution
    converged: bool


class Scored(NamedTuple):
    coefficients: np.ndarray
    rho: np.ndarray
    solution: PenalisedSolution
    converged: bool


@dataclass(frozen=True)
class MEstimator:
    """`kinks` and `hurdle` are those of (2.4), and γ is that of (2.5)."""

    family: LossFamily
    kinks: Sequence[float]
    hurdle: float
    gamma: float
    floor: float  # of the residuals' spread

    def fit(self, problem: Problem, penalties: Penalties, guess: Guess) -> RobustFit:
        """Choose ψ from the residuals and refit, until their spread settles."""
        coefficients, rho, edf = guess.coefficients, guess.rho, guess.edf
        residuals = problem.residuals(coefficients, guess.spread)
        spread = max(residuals.spread, self.floor)
        for _ in range(_MOST_ROUNDS):
            psi = efficient_psi(residuals, spread, edf, self.family, self.kinks, self.hurdle)
            coefficients, rho, solution, converged = fisher_scoring(
                problem, penalties, psi, self.gamma, coefficients, rho
            )
            edf, residuals = solution.edf, problem.residuals(coefficients, spread)
            before, spread = spread, max(residuals.spread, self.floor)
            if abs(np.log(spread / before)) < _SETTLED_SPREAD:
                break
        return RobustFit(
            coefficients,
            rho,
            edf,
            spread,
            penalties,
            psi,
            self.gamma,
            solution,
            residuals,
            converged,
        )


def least_squares(
    problem: Problem, penalties: Penalties, spread: float, reach: float | None = None
) -> Guess:
    """A first guess, winsorised at `reach` or the usual bound. Unlike a bounded ψ, it can leap."""
    squares, products = problem.rows.sum(_squares, reach or constants.WINSORISING_BOUND * spread)
    zero = np.zeros(len(problem.gram))
    expansion = Expansion(zero, squares / 2, -products @ problem.to_raw, problem.gram)
    # Near its minimum the check loss has a curvature of about 0.4 / spread, and this loss has 1.
    penalties = replace(penalties, fixed=penalties.fixed * spread / 0.4)
    rho, solution = fit_squares(expansion, penalties, problem.count, 1e-8 * spread**2)
    return Guess(solution.coefficients, rho, solution.edf, spread)


def _squares(chunk: Chunk, bound: float) -> Sums:
    y = chunk.y.clip(-bound, bound)
    return chunk.weight @ y**2, chunk.matrix.transposed_product(chunk.weight * y)


def fisher_scoring(
    problem: Problem,
    penalties: Penalties,
    psi: PsiFunction,
    gamma: float,
    coefficients: np.ndarray,
    rho: np.ndarray,
) -> Scored:
    """Steps with the expected Hessian c X'WX, so that a pass needs only X'ψ. Each chooses λ (2.5)."""
    hessian, shift = psi.curvature * problem.gram, np.log(psi.curvature)
    bounds, dispersion = penalties.bounds(hessian.diagonal()), gamma * psi.dispersion
    rho = rho + shift
    value, gradient = problem.gradient(psi.loss, coefficients)
    for _ in range(_MOST_STEPS):
        expansion = Expansion(coefficients, value, gradient, hessian)
        rho, likelihood = maximise_likelihood(expansion, penalties, dispersion, rho, bounds)
        solution = likelihood.solution
        penalty, stepped = solution.penalty, solution.coefficients
        decrement = (gradient + penalty.gradient_at(coefficients)) @ (coefficients - stepped)
        if decrement < _SETTLED_STEP * dispersion * max(solution.edf, 1):
            return Scored(stepped, rho - shift, solution, True)
        new_value, gradient = problem.gradient(psi.loss, stepped)
        if new_value + penalty.value_at(stepped) > value + penalty.value_at(coefficients):
            break
        coefficients, value = stepped, new_value
    # Some rows are far from having the mean curvature, so finish with the observed one.
    found = irls.minimise(problem, psi.loss, penalty, coefficients, tolerance=1e-2)
    return Scored(found.expansion.coefficients, rho - shift, solution, found.converged)
