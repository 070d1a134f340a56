"""SNQR as published (Lin et al. 2013, section 3.2): λ0, then M, then both again, by CV or SIC."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from qam._data.folds import Fold, over_folds
from qam._engine.solver.loss import check_loss
from qam._engine.tuning import criteria
from qam._engine.tuning.refits import validation_loss
from qam._progress import tick
from qam._selection.components import Sample
from qam._selection.snqr import SNQR, Choice, KernelFit

BOOTSTRAPS = 5
_TUNING_GAP = 1e-5
_LAMBDA_STEPS = 4.0 ** -np.r_[1, 3:11]  # from the smoothest down, so that it wins ties

Grid = Callable[[Sample], list[KernelFit]]
Scorer = Callable[[Grid], tuple[np.ndarray, np.ndarray]]  # scores, and whether their fits converged


@dataclass(frozen=True)
class CrossValidation:
    sample: Sample
    tau: float
    folds: Sequence[Fold]
    sigma: float | None = None  # for the modified check loss

    def __call__(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        def on_fold(fold: Fold) -> list[tuple[float, bool]]:
            test, fits = self.sample.take(fold.test), grid(self.sample.take(fold.train))
            loss = partial(validation_loss, weights=test.weights, tau=self.tau, sigma=self.sigma)
            return [(loss(test.y - fit.predict(test)), fit.converged) for fit in fits]

        tick()
        held_out = sum(self.sample.weights[fold.test].sum() for fold in self.folds)
        losses, converged = np.transpose(over_folds(on_fold, self.folds))
        return losses.sum(axis=1) / held_out, converged.all(axis=1)


@dataclass(frozen=True)
class Schwarz:
    """Lin et al. (2013), eq. 19, with degrees of freedom as a covariance penalty.

    Draw y* = y + σz with z standard normal. By Stein's lemma Σ cov(fit_i(y*), z_i) / σ is the mean
    of the divergence Σ ∂fit_i/∂y_i around y: the count of interpolated points, without its jumps.
    Every fit of a grid gets the same draws.
    """

    sample: Sample
    tau: float
    sigma: float
    seed: int

    def __call__(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        sample = self.sample

        def refitted(noise: np.ndarray) -> list[KernelFit]:
            return grid(replace(sample, y=sample.y + self.sigma * noise))

        tick()
        draws = np.random.default_rng(self.seed).normal(size=(BOOTSTRAPS, len(sample.y)))
        grids = over_folds(refitted, [0 * draws[0], *draws])
        own, *others = (np.array([fit.predict(sample) for fit in fits]) for fits in grids)
        covariances = [(f - own) @ z / self.sigma for f, z in zip(others, draws, strict=True)]
        losses = (check_loss(sample.y - own, self.tau) @ sample.weights).clip(1e-9 * self.sigma)
        pairs = zip(losses, np.mean(covariances, axis=0), strict=True)
        scores = [criteria.log_value(criteria.sic(sample.count), *pair) for pair in pairs]
        return np.array(scores), np.all([[fit.converged for fit in fits] for fits in grids], axis=0)


_NEAR_LAMBDA = 3.0 ** -np.arange(6)
_WIDE_BUDGET = 1.45 ** np.arange(-3, 2)
_BUDGETS = 12
_NEAR_BUDGET = np.array([0.76, 0.88, 1.0, 1.14, 1.3])


def budget_grid(snqr: SNQR, count: int = _BUDGETS) -> np.ndarray:
    return np.r_[0, np.geomspace(0.5, max(np.sum(~snqr.forced), 4), count - 1)]


def adaptive_weights(sample: Sample, fit: KernelFit) -> np.ndarray:
    """w⁻² (eq. 13), over its largest value, which only moves the scale of λ0."""
    squares = sample.norms(fit.coefficients) ** 2
    return np.maximum(squares / squares.max(), 1e-12) if squares.any() else np.ones(len(squares))


@dataclass
class Published:
    """`lambda0` and `budget` are tuned unless given. `spread` is the response's."""

    sample: Sample
    snqr: SNQR
    score: Scorer
    spread: float
    lambda0: float | None = None
    budget: float | None = None
    curves: list[pd.DataFrame] = field(default_factory=list)
    converged: bool = True  # so far, in the fits behind each value that was chosen

    def kqr(self) -> Choice:
        lambda0 = self.lambda0 or self._tuned_kqr("lambda0")
        (fit,) = self.snqr.kqr(self.sample, self._ones, np.array([lambda0]))
        return self._choice(fit, np.zeros(0), [], {"lambda0": lambda0})

    def select(self, adaptive: bool) -> Choice:
        if adaptive:
            lambdas = np.array([self._tuned_kqr("lambda0 of the KQR")])
            (first,) = self.snqr.kqr(self.sample, self._ones, lambdas)
            self.snqr = replace(self.snqr, adaptive=adaptive_weights(self.sample, first))
        lambda0, budgets = self.lambda0 or self._tuned_kqr("lambda0"), budget_grid(self.snqr)
        budget = self._tuned_budget("M", lambda0, budgets) if self.budget is None else self.budget
        if budget > 0 and self.lambda0 is None:
            # A smaller λ0 and a smaller M go together, so neither can be refined alone.
            lambdas = lambda0 * _NEAR_LAMBDA
            budgets_near = budget * (_WIDE_BUDGET if self.budget is None else np.ones(1))
            grid = partial(_over_both, self._rough, lambdas, budgets_near)
            row, column = self._best("lambda0, refined", lambdas, grid)
            lambda0, budget = float(lambdas[row]), float(budgets_near[column])
        if budget > 0 and self.budget is None:
            budget = self._tuned_budget("M, refined", lambda0, budget * _NEAR_BUDGET)
        budgets = np.union1d(budgets, [budget])
        path = self.snqr.fit(self.sample, lambda0, budgets)
        fit = path[int(np.searchsorted(budgets, budget))]
        return self._choice(fit, budgets, path, {"lambda0": lambda0, "M": budget})

    @property
    def _ones(self) -> np.ndarray:
        return np.ones(len(self.sample.slices))

    @property
    def _rough(self) -> SNQR:
        return replace(self.snqr, gap=_TUNING_GAP)

    def _tuned_kqr(self, name: str) -> float:
        sample, adaptive = self.sample, self.snqr.adaptive
        variance = sample.weights @ sample.features**2 @ adaptive[sample.owner] / sample.count
        lambdas = max(variance, 1e-12) / self.spread * _LAMBDA_STEPS
        grid = partial(self._rough.kqr, theta=self._ones, lambdas=lambdas)
        return float(lambdas[self._best(name, lambdas, grid)[0]])

    def _tuned_budget(self, name: str, lambda0: float, budgets: np.ndarray) -> float:
        grid = partial(self._rough.fit, lambda0=lambda0, budgets=budgets)
        return float(budgets[self._best(name, budgets, grid)[0]])

    def _best(self, name: str, values: np.ndarray, grid: Grid) -> tuple[int, int]:
        """`grid` makes a row of fits for each value: the first that is lowest, as far as is resolved."""
        scores, converged = self.score(grid)
        lowest = scores.reshape(len(values), -1).min(axis=1)
        self.curves.append(pd.DataFrame({"parameter": name, "value": values, "score": lowest}))
        best = int(np.argmax(scores <= scores.min() + 10 * _TUNING_GAP * abs(scores.min())))
        self.converged &= bool(converged[best])
        return divmod(best, len(scores) // len(values))

    def _choice(
        self,
        fit: KernelFit,
        budgets: np.ndarray,
        path: list[KernelFit],
        parameters: dict[str, float],
    ) -> Choice:
        norms = np.array([self.sample.norms(step.coefficients) for step in path])
        empty = pd.DataFrame(columns=["parameter", "value", "score"])
        tuning = pd.concat(self.curves or [empty], ignore_index=True)
        importance = self.sample.norms(fit.coefficients)
        selected = (fit.theta > 0) & (importance > 1e-7 * self.spread) | self.snqr.forced
        path_norms = norms.reshape(len(path), len(selected))
        verdicts = selected, importance * selected, self._ones * np.nan
        converged = self.converged and fit.converged
        return Choice(*verdicts, budgets, path_norms, tuning, parameters, fit, converged)


def _over_both(
    snqr: SNQR, lambdas: np.ndarray, budgets: np.ndarray, sample: Sample
) -> list[KernelFit]:
    return [fit for lambda0 in lambdas for fit in snqr.fit(sample, lambda0, budgets)]
