"""An additive M-estimate (2.2), whose ψ adapts to the noise and whose λ maximise a likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam._dependence.correlation import UNCORRELATED, Correlation
from qam._dependence.strata import Strata
from qam._engine.solver import irls
from qam._engine.solver.censoring import for_rows, information_map, psi_on
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import LossFamily, SmoothLoss
from qam._engine.solver.problem import Problem
from qam._engine.tuning.marginal_likelihood import fit_squares, maximise_likelihood
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import Symmetric
from qam._linalg.elimination import factored
from qam._linalg.maps import Expansion, LinearMap, lifted, reduced
from qam._terms.chunks import Chunk, RowsInCoordinates, Sums

_MOST_ROUNDS, _MOST_STEPS = 12, 6
_SETTLED_SPREAD, _SETTLED_STEP = 0.15, 0.05
_WIDE_SLACK = 20.0  # tolerances, at a start: steps are dear, and the M-estimate chooses λ again


@dataclass(frozen=True)
class PsiFunction:
    loss: SmoothLoss
    curvature: float  # c = E ψ'
    variance: float  # v (2.3): n times the variance of a location estimate
    kink: float = 0.0  # the residual about which the loss bends

    @property
    def dispersion(self) -> float:
        """φ = v c, by which the loss is divided to stand for a log likelihood (2.5)."""
        return self.variance * self.curvature


def huber_variance(
    residuals: BinnedDistribution, psi_variance: np.ndarray, curvatures: np.ndarray, edf: float
) -> np.ndarray:
    """v = K² Var ψ / (c² (1 - u)), with K = 1 + u Var ψ' / c² and u = edf / n (2.3).

    `curvatures` is ψ' at the residuals, along its last axis. Huber's (1981) correction K keeps a ψ
    from narrowing onto residuals that overfitting has made small.
    """
    used, mean = residuals.share_used(edf), residuals.mean(curvatures)
    correction = 1 + used * (residuals.mean(curvatures**2) / mean**2 - 1)
    return psi_variance * (correction / mean) ** 2 / (1 - used)


def efficient_psi(
    family: LossFamily,
    residuals: BinnedDistribution,
    spread: float,
    edf: float,
    design_effect: float = 1.0,
    kinks: Sequence[float] = constants.CENTRE_KINKS,
    off_centre_cost: float = constants.OFF_CENTRE_COST,
) -> PsiFunction:
    """Choose the ψ that gives a location estimate the least variance on these residuals.

    That minimises log v + se(log v - log v₁) + cost · [another kink than the first] (2.4).
    Candidates pair each of the residuals' quantiles `kinks` with each width. Arrays have a row per
    candidate and a column per bin of residuals. The standard error comes from the influence function
    of log v, which is ψ² / E ψ² - 2 ψ' / E ψ' up to a constant.
    """
    if residuals.enters_late:  # the first few entries would make a kink among them look efficient
        kinks = kinks[:1]
    kink = np.repeat(residuals.quantiles(np.array(kinks)), len(constants.PSI_WIDTHS))
    width = np.tile(constants.PSI_WIDTHS, len(kinks)) * spread
    candidates = family(0.5, width[:, None], kink[:, None])
    psi = candidates.psi(residuals.points)
    curvatures = candidates.curvature(residuals.points) + 1e-9 / width[:, None]
    mean_psi, curvature = residuals.mean(psi), residuals.mean(curvatures)
    squares = (psi - mean_psi[:, None]) ** 2 + 1e-4  # a perfect fit must leave some variance
    psi_variance = residuals.mean(squares)
    variance = huber_variance(residuals, psi_variance, curvatures, edf)
    influence = squares / psi_variance[:, None] - 2 * curvatures / curvature[:, None]
    spreads = residuals.mean((influence - influence[0]) ** 2)
    standard_error = np.sqrt(spreads * design_effect / residuals.total)
    moved = np.arange(len(width)) >= len(constants.PSI_WIDTHS)
    j = np.argmin(np.log(variance) + standard_error + off_centre_cost * moved)
    # The τ that makes ψ average zero, so that the fit stays where it is.
    loss = family(float(0.5 - mean_psi[j]), float(width[j]), float(kink[j]))
    return PsiFunction(loss, float(curvature[j]), float(variance[j]), float(kink[j]))


@dataclass(frozen=True)
class Guess:
    """`rho` is for a loss of unit curvature, so that it carries over from one loss to the next.

    `edf` is what the fit takes from its residuals: Σ κ e (11.4).
    """

    coefficients: np.ndarray
    rho: np.ndarray
    edf: float
    spread: float
    correlation: Correlation  # of ψ


@dataclass(frozen=True)
class RobustFit(Guess):
    penalties: Penalties
    psi: PsiFunction
    gamma: float
    solution: PenalisedSolution  # with the expected Hessian
    residuals: BinnedDistribution
    information: LinearMap  # R (12.3)
    converged: bool

    @cached_property
    def capped_penalty(self) -> np.ndarray:
        """The diagonal of S in (6.3): a term that was shrunk away may hide a small effect."""
        hessian = self.solution.expansion.hessian
        cap = self.penalties.bounds(hessian.diagonal()).shrunk + constants.UNDETECTED
        return self.penalties.at(np.minimum(self.rho + np.log(self.psi.curvature), cap)).diagonal

    def hat(self) -> Symmetric:
        """The hat matrix is X `hat` X'."""
        return _hat(self.solution, self.information, self.psi)

    def hat_on(self, problem: RowsInCoordinates) -> Symmetric:
        """That of a fit with the same penalty, to rows that may have another σ."""
        return factored(problem.gram, self.solution.penalty.diagonal / self.psi.curvature).inverse


def _hat(solution: PenalisedSolution, information: LinearMap, psi: PsiFunction) -> Symmetric:
    return lifted(solution.inverse, information) * psi.curvature


class Scored(NamedTuple):
    coefficients: np.ndarray
    rho: np.ndarray
    solution: PenalisedSolution
    converged: bool


# From the residuals, their spread, the fit's edf and the design effect of the constant.
PsiRule = Callable[[BinnedDistribution, float, float, float], PsiFunction]


@dataclass(frozen=True)
class MEstimator:
    """Fits the pilot's centre, its spread, and the components of a selection. γ is that of (2.5)."""

    psi_rule: PsiRule
    floor: float  # of the residuals' spread
    gamma: float = 1.0
    winsorising: float | None = None  # how far from the kink a response may lie (1.4)

    def fit(
        self,
        problem: Problem,
        strata: Strata,
        penalties: Penalties,
        guess: Guess,
        rounds: int | None = None,
    ) -> RobustFit:
        """Choose ψ from the residuals and refit: so many `rounds`, or until the residuals settle."""
        coefficients, rho, edf = guess.coefficients, guess.rho, guess.edf
        residuals = problem.residuals(coefficients, guess.spread)
        spread = max(residuals.spread, self.floor)
        measured = strata.with_shares(guess.correlation.shares)
        tolerance = constants.SETTLED_IF_CENSORED if residuals.is_censored else 1.0
        for _ in range(rounds or _MOST_ROUNDS):
            psi = self.psi_rule(residuals, spread, edf, measured.design_effect())
            psi = replace(psi, loss=for_rows(psi.loss, residuals))
            R = information_map(problem, psi.loss, coefficients)
            informed = replace(problem, gram=reduced(problem.gram, R))
            correlation = measured.through(R)
            if self.winsorising:
                reach = max(self.winsorising, constants.WINSORISING_BOUND * psi.loss.alpha)
                informed = informed.winsorised(coefficients, psi.kink - reach, psi.kink + reach)
            coefficients, rho, solution, converged = fisher_scoring(
                informed, penalties, psi, self.gamma, coefficients, rho, correlation
            )
            edf = correlation.taken(solution.shrinkage)
            residuals = problem.residuals(coefficients, spread)
            before, spread = spread, max(residuals.spread, self.floor)
            effects = measured.design_effects
            values = partial(psi_on, psi.loss, problem.to_raw @ coefficients)
            measured = strata.correlation(problem.rows, values, partial(_hat, solution, R, psi))
            moved = np.abs(np.log(measured.design_effects / effects)).max()
            is_steady = abs(np.log(spread / before)) < _SETTLED_SPREAD * tolerance
            if not rounds and is_steady and moved < constants.SETTLED_DESIGN_EFFECT:
                break
        guessed = coefficients, rho, edf, spread, measured
        priors = penalties.scaled(correlation.design_effects)
        return RobustFit(*guessed, priors, psi, self.gamma, solution, residuals, R, converged)


def least_squares(
    problem: Problem,
    penalties: Penalties,
    spread: float,
    reach: float | None = None,
    gamma: float = 1.0,
) -> Guess:
    """A least-squares start, winsorised at `reach` or the usual bound.

    Unlike a bounded ψ, it can go far in one step.
    """
    squares, products = problem.rows.sum(_squares, reach or constants.WINSORISING_BOUND * spread)
    zero = np.zeros(len(problem.gram))
    expansion = Expansion(zero, squares / 2, -products @ problem.to_raw, problem.gram)
    # A λ that the user fixed stands beside the check loss, and this loss has a curvature of 1.
    penalties = replace(penalties, fixed=penalties.fixed * spread / constants.CHECK_CURVATURE)
    slack = _WIDE_SLACK if len(zero) > constants.WIDE else 1.0
    solution = fit_squares(
        expansion, penalties, problem.count, 1e-8 * spread**2, gamma=gamma, slack=slack
    )
    return Guess(solution.coefficients, solution.rho, solution.edf, spread, UNCORRELATED)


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
    correlation: Correlation = UNCORRELATED,
) -> Scored:
    """Steps with the expected Hessian c X'WX, so that a pass needs only X'ψ. Each chooses λ (2.5)."""
    hessian, shift = psi.curvature * problem.gram, np.log(psi.curvature)
    effects, dispersion = correlation.design_effects, gamma * psi.dispersion
    prior = replace(penalties, fixed=penalties.fixed / effects)
    penalties = penalties.scaled(effects)
    bounds = penalties.bounds(hessian.diagonal())
    rho, likeliest = rho + shift, None
    value, gradient = problem.gradient(psi.loss, coefficients)
    for _ in range(_MOST_STEPS):
        expansion = Expansion(coefficients, value, gradient, hessian)
        informed = correlation.discounted(expansion)
        likeliest = maximise_likelihood(informed, prior, dispersion, rho, bounds, likeliest)
        solution, rho = likeliest, likeliest.rho
        if informed is not expansion:
            solution = PenalisedSolution(expansion, penalties, rho)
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
