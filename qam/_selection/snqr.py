"""The two steps of SNQR (Lin et al. 2013): kernel quantile regression, and the garrote on θ."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from qam._bases.basis import Block
from qam._data.variables import Values, sliced
from qam._engine.solver.interior_point import GAP, Extras, minimise_exactly
from qam._engine.solver.problem import Penalty, Problem
from qam._linalg.cholesky import Cholesky
from qam._linalg.maps import IDENTITY
from qam._selection.components import Sample
from qam._terms.chunks import Chunk, LocalRows, chunk_slices
from qam._terms.matrix import SplitMatrix, constant_block

_ZERO = 1e-6  # θ over the budget; the linear program is solved well beyond this
_MOST_ALTERNATIONS, _SETTLED = 60, 1e-6


def dense_problem(
    features: np.ndarray, y: np.ndarray, weights: np.ndarray, carried: Values | None = None
) -> Problem:
    """An intercept and `features`, for the solver. It has no Gram matrix until `on` gives it one."""
    chunks = []
    for rows in chunk_slices(len(y)):
        blocks = [constant_block(len(y[rows])), Block(None, features[rows], features.shape[1])]
        own = y[rows], weights[rows], np.ones(len(y[rows]))
        chunks.append(Chunk(SplitMatrix.of(blocks), *own, sliced(carried or {}, rows)))
    return Problem(LocalRows(tuple(chunks)), IDENTITY, np.zeros((0, 0)), float(weights.sum()))


class KernelFit(NamedTuple):
    theta: np.ndarray
    intercept: float
    coefficients: np.ndarray  # on the sample's features
    dual: np.ndarray  # c in eq. 15
    objective: float
    converged: bool

    def predict(self, sample: Sample) -> np.ndarray:
        return self.intercept + sample.features @ self.coefficients


class Kernel:
    """The kernel Σ θ_j w_j⁻² R_j as features: its own, or as many as there are rows if that is fewer."""

    def __init__(self, sample: Sample, multipliers: np.ndarray) -> None:
        self.columns = np.flatnonzero(multipliers[sample.owner] > 0)
        self.scales = np.sqrt(multipliers[sample.owner[self.columns]])
        self.features = sample.features[:, self.columns] * self.scales
        self.root = None
        if len(self.columns) > len(sample.y):
            kernel = self.features @ self.features.T
            self.root = Cholesky(kernel, 1e-12 * kernel.diagonal().mean()).lower
        reduced = self.features if self.root is None else self.root
        self.size, self.width = reduced.shape[1], sample.features.shape[1]
        self.problem = dense_problem(reduced, sample.y, sample.weights)

    def coefficients(self, reduced: np.ndarray) -> np.ndarray:
        if self.root is not None:
            reduced = solve_triangular(self.root, reduced, lower=True, trans="T") @ self.features
        full = np.zeros(self.width)
        full[self.columns] = reduced * self.scales
        return full


@dataclass(frozen=True)
class SNQR:
    """`adaptive` holds w⁻². A forced component keeps θ = 1, outside the budget."""

    tau: float
    adaptive: np.ndarray
    forced: np.ndarray
    one_step: bool = True
    gap: float = GAP

    def kqr(self, sample: Sample, theta: np.ndarray, lambdas: np.ndarray) -> list[KernelFit]:
        """Eq. 17, at each λ0."""
        kernel, fits = Kernel(sample, theta * self.adaptive), []
        start = np.zeros(1 + kernel.size)
        for lambda0 in lambdas:
            ridge = 2 * sample.count * lambda0
            penalty = Penalty(np.r_[0, np.full(kernel.size, ridge)], 0 * start)
            found = minimise_exactly(kernel.problem, self.tau, penalty, start, gap=self.gap)
            objective = (found.loss + penalty.value_at(found.coefficients)) / sample.count
            intercept = float(found.coefficients[0])
            coefficients = kernel.coefficients(found.coefficients[1:])
            dual = found.multipliers / ridge
            fits.append(KernelFit(theta, intercept, coefficients, dual, objective, found.converged))
        return fits

    def directions(self, sample: Sample, fit: KernelFit) -> np.ndarray:
        """G in eq. 18: the columns w_j⁻² R_j c."""
        return sample.effects(fit.dual @ sample.features * self.adaptive[sample.owner])

    def garrote(
        self, sample: Sample, fit: KernelFit, lambda0: float, budgets: np.ndarray
    ) -> np.ndarray:
        """Eq. 18: a row of θ for each budget M."""
        directions, free = self.directions(sample, fit), ~self.forced
        y = sample.y - fit.intercept - directions[:, self.forced].sum(axis=1)
        count = int(free.sum())
        problem = dense_problem(directions[:, free], y, sample.weights)
        without_intercept: np.ndarray = np.eye(count + 1)[:, 1:]  # it stays as it is
        problem = replace(problem, to_raw=without_intercept)
        limits = sparse.csr_array(np.vstack([np.eye(count), -np.ones(count)]))
        linear = sample.count * lambda0 * (fit.dual @ directions[:, free])
        thetas = np.tile(self.forced.astype(float), (len(budgets), 1))
        for theta, budget in zip(thetas, budgets, strict=True):
            if budget > 0 and count:
                start = np.full(count, budget / (count + 1))
                extras = Extras(None, limits, np.r_[np.zeros(count), -budget], linear)
                found = minimise_exactly(
                    problem, self.tau, Penalty(0 * start, start), start, extras
                ).coefficients
                theta[free] = found * (found > _ZERO * budget)
        return thetas

    def fit(self, sample: Sample, lambda0: float, budgets: np.ndarray) -> list[KernelFit]:
        """Eq. 16 at each budget, from θ = 1."""
        (first,) = self.kqr(sample, np.ones(len(self.forced)), np.array([lambda0]))
        fits = []
        for theta, budget in zip(
            self.garrote(sample, first, lambda0, budgets), budgets, strict=True
        ):
            (fit,) = self.kqr(sample, theta, np.array([lambda0]))
            fits.append(fit if self.one_step else self._converged(sample, fit, lambda0, budget))
        return fits

    def _converged(
        self, sample: Sample, fit: KernelFit, lambda0: float, budget: float
    ) -> KernelFit:
        """The alternation can stall at a kink of the check loss, so θ is also rebalanced.

        The objective's slope in θ_j is -λ0 w_j⁻² c'R_j c. At the optimum it is the same for all the
        components that stay, and no steeper for the others.
        """
        free, lambdas = ~self.forced, np.array([lambda0])
        for _ in range(_MOST_ALTERNATIONS if budget > 0 and free.any() else 0):
            before = fit
            pull = np.where(free, np.maximum(fit.dual @ self.directions(sample, fit), 0), 0)
            steepest = np.arange(len(pull)) == pull.argmax()
            shares = np.maximum(fit.theta, 1e-2 * budget * steepest) * np.sqrt(pull)
            shares[shares < 1e-3 * shares.sum()] = 0
            rebalanced = budget * shares / max(shares.sum(), 1e-300) + self.forced
            (fit,) = self.kqr(sample, rebalanced, lambdas)
            (theta,) = self.garrote(sample, fit, lambda0, np.array([budget]))
            fit = min(before, *self.kqr(sample, theta, lambdas), key=lambda found: found.objective)
            if before.objective - fit.objective <= _SETTLED * fit.objective:
                break
        return fit


class Choice(NamedTuple):
    """Arrays run over the components; `path` has their norms, a row for each of `budgets`."""

    selected: np.ndarray
    importance: np.ndarray
    evidence: np.ndarray
    budgets: np.ndarray
    path: np.ndarray
    tuning: pd.DataFrame
    parameters: dict[str, float]
    fit: KernelFit | None  # None: refit the selected terms
    converged: bool

    def of(self, some: slice) -> "Choice":
        """As it concerns only these components."""
        own = {name: getattr(self, name)[some] for name in ("selected", "importance", "evidence")}
        return self._replace(path=self.path[:, some], **own)
