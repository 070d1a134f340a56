"""An additive M-estimate of location, whose loss adapts to the noise and whose λ maximise evidence."""

from dataclasses import dataclass, replace

import numpy as np

from qam._design.rows import Chunk, Sums
from qam._solver import irls
from qam._solver.distribution import BinnedDistribution
from qam._solver.loss import SmoothedCheck, kernel_cdf, kernel_density
from qam._solver.problem import Expansion, Problem
from qam._tuning.marginal_likelihood import MarginalLikelihood, fit_squares, maximise_likelihood
from qam._tuning.penalised import PenalisedSolution
from qam._tuning.penalties import Penalties

_WIDTHS = (2.0, 1.0, 4.0)  # in spreads; the first, at the first level, is the one to beat
_MOST_ROUNDS, _MOST_STEPS = 12, 6
_SETTLED_SPREAD, _SETTLED_STEP = 0.15, 0.05
_LEAST_SQUARES_FENCE = 30.0


@dataclass(frozen=True)
class Style:
    """Where the loss's corner may lie, and how much harder than by evidence alone to shrink."""

    levels: tuple[float, ...]
    hurdle: float  # what a corner away from the first level must gain, in log variance
    gamma: float


# For skewed noise a corner off the median is far more efficient. It is also biased where the
# noise changes shape, so it has to earn its place.
LOCATION = Style((0.5, 0.05, 0.2, 0.8, 0.95), hurdle=0.1, gamma=1.0)
LOG_SCALE = Style((0.8, 0.5, 0.95), hurdle=0.0, gamma=1.5)


@dataclass(frozen=True)
class PsiFunction:
    """A loss, its mean curvature, and the variance that one row gives the estimate."""

    loss: SmoothedCheck
    curvature: float
    variance: float

    @property
    def dispersion(self) -> float:
        return self.variance * self.curvature


@dataclass(frozen=True)
class Guess:
    """`rho` is for a loss of unit curvature, so that it carries over from one loss to the next."""

    coefficients: np.ndarray
    rho: np.ndarray | None
    edf: float
    spread: float


@dataclass(frozen=True)
class RobustFit(Guess):
    penalties: Penalties
    window: PsiFunction
    evidence: MarginalLikelihood
    residuals: BinnedDistribution

    @property
    def solution(self) -> PenalisedSolution:
        return self.evidence.solution


def least_squares(problem: Problem, penalties: Penalties, spread: float) -> Guess:
    """A first guess. Unlike a bounded loss, it crosses any distance in one step."""
    zero, fence = np.zeros(len(problem.gram)), _LEAST_SQUARES_FENCE * spread
    loss = SmoothedCheck(0.5, 1e3 * fence)
    curvature = 15 / 16 / loss.alpha
    _, gradient = problem.winsorised(zero, -fence, fence).gradient(loss, zero)
    (squares,) = problem.rows.sum(_fenced_squares, fence)
    expansion = Expansion(zero, squares / 2, gradient / curvature, problem.gram)
    # Near its minimum the check loss has a curvature of about 0.4 / spread, and this loss has 1.
    penalties = replace(penalties, fixed=penalties.fixed * spread / 0.4)
    rho, ridge = fit_squares(expansion, penalties, problem.count, 1e-8 * spread**2)
    return Guess(ridge.coefficients, rho, ridge.edf, spread)


def _fenced_squares(chunk: Chunk, fence: float) -> Sums:
    return (chunk.weight @ np.minimum(np.abs(chunk.y), fence) ** 2,)


def robust_fit(
    problem: Problem, penalties: Penalties, guess: Guess, style: Style, floor: float
) -> RobustFit:
    """Choose the loss from the residuals and refit, until their spread (at least `floor`) settles."""
    coefficients, rho, edf = guess.coefficients, guess.rho, guess.edf
    residuals = problem.residuals(coefficients, guess.spread)
    for _ in range(_MOST_ROUNDS):
        spread = max(residuals.spread, floor)
        window = efficient_window(residuals, spread, edf, style)
        coefficients, rho, evidence = fisher_scoring(
            problem, penalties, window, style.gamma, coefficients, rho
        )
        edf, residuals = evidence.solution.edf, problem.residuals(coefficients, spread)
        if abs(np.log(max(residuals.spread, floor) / spread)) < _SETTLED_SPREAD:
            break
    spread = max(residuals.spread, floor)
    return RobustFit(coefficients, rho, edf, spread, penalties, window, evidence, residuals)


def efficient_window(
    residuals: BinnedDistribution, spread: float, edf: float, style: Style
) -> PsiFunction:
    """The smoothed check loss with the least upper confidence bound on E ψ² / (E ψ')².

    Huber's (1981) correction for fitted parameters keeps it from narrowing onto
    residuals that overfitting has made small.
    """
    centres = np.repeat(residuals.quantiles(np.array(style.levels)), len(_WIDTHS))
    widths = np.tile(_WIDTHS, len(style.levels)) * spread
    t = np.clip((residuals.points - centres[:, None]) / widths[:, None], -1, 1)
    slope, density = kernel_cdf(t), kernel_density(t) + 1e-9
    mean_slope, curvature = residuals.mean(slope), residuals.mean(density)
    squares = (slope - mean_slope[:, None]) ** 2 + 1e-4  # a perfect fit must leave some variance
    used = min(edf / residuals.total, 0.8)
    huber = 1 + used * (residuals.mean(density**2) / curvature**2 - 1)
    variance = residuals.mean(squares) * (widths * huber / curvature) ** 2 / (1 - used)
    influence = squares / residuals.mean(squares)[:, None] - 2 * density / curvature[:, None]
    doubt = np.sqrt(residuals.mean((influence - influence[0]) ** 2) / residuals.total)
    off_centre = np.arange(len(widths)) >= len(_WIDTHS)
    j = np.argmin(np.log(variance) + doubt + style.hurdle * off_centre)
    loss = SmoothedCheck(float(1 - mean_slope[j]), float(widths[j]), float(centres[j]))
    return PsiFunction(loss, float(curvature[j] / widths[j]), float(variance[j]))


def fisher_scoring(
    problem: Problem,
    penalties: Penalties,
    window: PsiFunction,
    gamma: float,
    coefficients: np.ndarray,
    rho: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, MarginalLikelihood]:
    """Steps with the expected Hessian, a multiple of the Gram matrix, so a pass needs only X'ψ."""
    hessian, shift = window.curvature * problem.gram, np.log(window.curvature)
    bounds, dispersion = penalties.bounds(hessian.diagonal()), gamma * window.dispersion
    rho = bounds.middle if rho is None else rho + shift
    value, gradient = problem.gradient(window.loss, coefficients)
    for _ in range(_MOST_STEPS):
        expansion = Expansion(coefficients, value, gradient, hessian)
        rho, evidence = maximise_likelihood(expansion, penalties, dispersion, rho, bounds)
        ridge, penalty = evidence.solution, evidence.solution.penalty
        decrement = (gradient + penalty.gradient_at(coefficients)) @ (
            coefficients - ridge.coefficients
        )
        if decrement < _SETTLED_STEP * dispersion * max(ridge.edf, 1):
            return ridge.coefficients, rho - shift, evidence
        new_value, gradient = problem.gradient(window.loss, ridge.coefficients)
        if new_value + penalty.value_at(ridge.coefficients) > value + penalty.value_at(
            coefficients
        ):
            break
        coefficients, value = ridge.coefficients, new_value
    # Some rows are far from having the mean curvature, so finish with the observed one.
    solution = irls.minimise(problem, window.loss, penalty, coefficients, tolerance=1e-2)
    return solution.expansion.coefficients, rho - shift, evidence
