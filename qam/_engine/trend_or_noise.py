"""Whether a slow pattern is a curve or correlated noise: where the pilot's search should start.

A rough fit hides the correlation that would have kept it smooth, and a smooth fit leaves a curve in
its residuals to pass for noise. So a normal model of the strata (11.2) is fitted from both sides, by
restricted maximum likelihood, which after one pass needs only p × p algebra.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam._dependence.columns import surplus_of
from qam._dependence.strata import BlockStrata, Strata
from qam._engine.m_estimation import Guess
from qam._engine.solver.problem import Problem
from qam._engine.tuning.marginal_likelihood import MarginalLikelihood, maximise_likelihood
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import weighted_sum
from qam._linalg.maps import Expansion
from qam._terms.chunks import Chunk, Raw

_MOST_ROUNDS, _SETTLED = 10, 0.3  # in log likelihood


def with_correlation(
    guess: Guess, problem: Problem, strata: Strata, penalties: Penalties, floor: float
) -> tuple[Guess, Strata]:
    """From a least-squares `guess` that took the rows as independent."""
    if not strata.grouping.has_blocks:
        return guess, strata
    spread = max(problem.residuals(guess.coefficients, guess.spread).spread, floor)
    found = [_in_one_way(guess, problem, way, penalties, spread) for way in strata.ways]
    rho, shares, surplus = zip(*found, strict=True)
    strata = replace(strata, surplus=np.max(surplus, axis=0))
    correlation = strata.with_shares(strata.joined(shares))
    return replace(guess, rho=np.max(rho, axis=0), correlation=correlation), strata


def _in_one_way(
    guess: Guess, problem: Problem, strata: BlockStrata, penalties: Penalties, spread: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ρ, the shares and the surplus, if this grouping were the only one."""
    if strata.effects.are_absorbed:
        return guess.rho, strata.independent, np.ones(len(problem.gram))
    residuals = partial(_in_spreads, problem.to_raw @ guess.coefficients, spread)
    fixed = penalties.fixed * spread / constants.CHECK_CURVATURE
    model = _NormalModel(
        strata,
        *strata.projections(problem.rows, residuals),
        guess.coefficients / spread,
        replace(penalties, fixed=fixed),
    )
    smooth = penalties.bounds(problem.gram.diagonal()).shrunk
    best = model.fit(strata.slowest + strata.independent, smooth)
    if strata.with_shares(best.shares).design_effect() > np.exp(constants.SETTLED_DESIGN_EFFECT):
        rough = model.fit(strata.independent, guess.rho)
        best = rough if rough.value < best.value - constants.ROUGH_EVIDENCE else best
    unit = np.sqrt(max(model.squares.sum() / problem.count, 1e-12))
    scores = partial(_in_spreads, problem.to_raw @ guess.coefficients, spread * unit)
    surplus = surplus_of(strata, best.shares, problem.rows, scores, penalties.weights)
    return best.rho + np.log(best.variances.sum()), best.shares, surplus


class _Fit(NamedTuple):
    value: float  # minus the log likelihood
    variances: np.ndarray  # a, before it is scaled to sum to 1
    rho: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return self.variances / self.variances.sum()


@dataclass(frozen=True)
class _NormalModel:
    """With Π a stratum's projection and r the residuals at `start`: r'Πr, and X'Πr, a row for each."""

    strata: BlockStrata
    squares: np.ndarray
    products: np.ndarray
    start: np.ndarray
    penalties: Penalties

    def fit(self, variances: np.ndarray, rho: np.ndarray) -> _Fit:
        """λ and the strata's variances f, in turn."""
        strata, grams, best = self.strata, self.strata.grams, _Fit(np.inf, variances, rho)
        for _ in range(_MOST_ROUNDS):
            f = strata.mean_squares(variances)
            hessian = weighted_sum(1 / f, grams)
            value, gradient = self.squares @ (1 / f) / 2, -(1 / f) @ self.products
            expansion = Expansion(self.start, value, gradient, hessian)
            bounds = self.penalties.bounds(hessian.diagonal())
            solution = maximise_likelihood(expansion, self.penalties, 1.0, rho, bounds)
            value, rho = MarginalLikelihood(solution, 1.0).value, solution.rho
            found = _Fit(value + strata.sizes @ np.log(f) / 2, variances, rho)
            gain, best = best.value - found.value, min(best, found, key=lambda fit: fit.value)
            if gain < _SETTLED:
                break
            step = solution.coefficients - self.start
            squares = self.squares - 2 * self.products @ step + [step @ G @ step for G in grams]
            variances = strata.fitted(squares, strata.sizes - strata.taken(solution.inverse) / f)
        return best


def _in_spreads(raw: Raw, spread: float, chunk: Chunk) -> np.ndarray:
    return np.clip(chunk.residuals(raw) / spread, -constants.NORMAL_BOUND, constants.NORMAL_BOUND)
