"""Criteria that need a fit at each λ: the three ways to fit, cross-validation, and a search on grids."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from qam._data.folds import Fold, over_folds
from qam._engine.solver import irls
from qam._engine.solver.banded import BrokenLine
from qam._engine.solver.interior_point import GAP, Extras, minimise_exactly
from qam._engine.solver.irls import nychka_weights, reweight
from qam._engine.solver.loss import SmoothLoss, check_loss, modified_check_loss
from qam._engine.solver.problem import Problem
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import Symmetric
from qam._linalg.elimination import Factor, factored
from qam._terms.chunks import Chunk, Raw, Sums, in_memory
from qam._terms.coordinates import Variation

_GAP_TO_PREDICT = 1e-5
_WORTH_THREADS = 1000  # rows
POINTS = 21
_FINE_POINTS, _MOST_SWEEPS = 3, 3
_BASINS = 4  # to refine, shared among the axes

Scorer = Callable[[np.ndarray], np.ndarray]  # a row per ρ to a value per ρ


@dataclass(frozen=True)
class Trial:
    coefficients: np.ndarray
    loss: float
    edf: np.ndarray  # per column
    iterations: int
    converged: bool
    factor: Factor | None = None  # of X'WX + S, if the fit is a weighted ridge fit
    row_weights: Callable[[Chunk, np.ndarray], np.ndarray] | None = None
    interpolates: bool = False  # whether edf counts the rows that the fit passes through


class Fitter(Protocol):
    def __call__(self, problem: Problem, rho: np.ndarray, start: np.ndarray) -> Trial: ...


@dataclass(frozen=True)
class SmoothFitter:
    loss: SmoothLoss
    penalties: Penalties
    inequalities: sparse.csr_array | None = None

    def __call__(self, problem: Problem, rho: np.ndarray, start: np.ndarray) -> Trial:
        penalty = self.penalties.at(rho)
        found = irls.minimise(problem, self.loss, penalty, start, self.inequalities)
        factor = factored(found.expansion.hessian, penalty.diagonal)
        edf = 1 - factor.inverse_diagonal * penalty.diagonal
        effort = found.iterations, found.converged
        return Trial(*found.expansion[:2], edf, *effort, factor, self.row_weights)

    def row_weights(self, chunk: Chunk, raw: Raw) -> np.ndarray:
        return self.loss.curvature(chunk.residuals(raw))


@dataclass(frozen=True)
class ExactFitter:
    """A qss term's entry of ρ is the log of its λ in Σ check + (λ/2) TV, as in R's rqss."""

    tau: float
    penalties: Penalties
    inequalities: sparse.csr_array
    variations: Mapping[int, Variation]
    only_predicts: bool = False  # a fold's fit needs no edf, and few digits
    line: BrokenLine | None = None  # the model in banded form, if it has one

    def for_folds(self, problem: Problem) -> "ExactFitter":
        variations, line = list(self.variations.values()), None
        if len(variations) == 1:
            line = BrokenLine.of(problem, variations[0], self.inequalities)
        return replace(self, only_predicts=True, line=line)

    def together(
        self, problem: Problem, rhos: np.ndarray, start: np.ndarray
    ) -> list[tuple[np.ndarray, bool]]:
        """The coefficients at each ρ by the banded form, and whether they converged."""
        assert self.line is not None
        (j,) = self.variations
        quadratic = np.where(np.arange(rhos.shape[1]) == j, -np.inf, rhos)
        penalties = np.array([self.penalties.at(rho).diagonal for rho in quadratic])
        found, converged = self.line.fits(
            problem, self.tau, np.exp(rhos[:, j]), penalties, start, _GAP_TO_PREDICT
        )
        return [(coefficients, converged) for coefficients in found.T]

    def __call__(self, problem: Problem, rho: np.ndarray, start: np.ndarray) -> Trial:
        quadratic, rows = rho.copy(), []
        for j, variation in self.variations.items():
            quadratic[j] = -np.inf
            if np.isfinite(rho[j]):
                rows.append(variation.rows * (np.exp(rho[j]) / 2))
        stacked = sparse.vstack(rows, "csr") if rows[1:] else next(iter(rows), None)
        extras, penalty = Extras(stacked, self.inequalities), self.penalties.at(quadratic)
        gap = _GAP_TO_PREDICT if self.only_predicts else GAP
        found = minimise_exactly(problem, self.tau, penalty, start, extras, gap)
        edf = np.full(len(start), np.nan) if self.only_predicts else found.edf()
        effort = found.iterations, found.converged
        return Trial(found.coefficients, found.loss, edf, *effort, interpolates=True)


@dataclass(frozen=True)
class NychkaFitter:
    """Reweighting nears its fixed point slowly, so it starts from the exact fit, which is close."""

    exact: ExactFitter
    delta: float

    def __call__(self, problem: Problem, rho: np.ndarray, start: np.ndarray) -> Trial:
        tau, penalty = self.exact.tau, self.exact.penalties.at(rho)
        start = self.exact(problem, rho, start).coefficients
        found = reweight(problem, tau, self.delta, penalty, start)
        edf = 1 - found.factor.inverse_diagonal * penalty.diagonal
        weights = partial(nychka_weights, tau=tau, delta=self.delta)
        coefficients, loss, factor, iterations, converged = found
        return Trial(coefficients, loss, edf, iterations, converged, factor, weights)


class Scores(NamedTuple):
    """A value for each ρ of a grid. The edf is NaN where there is no one fit to all rows."""

    values: np.ndarray
    edf: np.ndarray
    converged: np.ndarray  # whether every fit behind the value did


@dataclass(frozen=True)
class Refits:
    """What a grid may refit. Folds share the whole table's bases, so every row can be predicted."""

    problem: Problem
    fitter: Fitter
    tau: float
    unpenalised: np.ndarray
    beside_mean: np.ndarray  # per λ; false for a qss term's, which stands beside the summed loss
    folds: Sequence[Fold]
    sigma: float | None  # of the modified check loss, if that scores the folds

    def for_rows(self, problem: Problem, rhos: np.ndarray) -> np.ndarray:
        """A λ beside the mean loss is a penalty that grows with the rows."""
        return rhos + self.beside_mean * np.log(problem.count / self.problem.count)

    def on(self, problem: Problem, rhos: np.ndarray, start: np.ndarray) -> Iterator[Trial]:
        """Each smooth fit from the one before."""
        for rho in self.for_rows(problem, rhos):
            trial = self.fitter(problem, rho, start)
            # An interior point must not start on the boundary, where an exact fit ends.
            start = start if trial.interpolates else trial.coefficients
            yield trial

    def each(self, value: Callable[[Trial], float], rhos: np.ndarray, start: np.ndarray) -> Scores:
        """For a criterion of the fit to all rows."""
        rows = [(value(t), t.edf.sum(), t.converged) for t in self.on(self.problem, rhos, start)]
        return Scores(*map(np.array, zip(*rows, strict=True)))

    def weights(self) -> np.ndarray:
        return in_memory(self.problem.rows).gather(lambda chunk: chunk.weight)

    def residuals(self, raw: Raw) -> np.ndarray:
        return in_memory(self.problem.rows).gather(lambda chunk: chunk.residuals(raw))


def validation_loss(
    residuals: np.ndarray, weights: np.ndarray, tau: float, sigma: float | None
) -> float:
    """One fold's summed check loss, or with `sigma` its modified check loss."""
    if sigma is None:
        return float(weights @ check_loss(residuals, tau))
    return float(weights @ modified_check_loss(residuals, tau, weights.sum(), sigma))


def k_fold(refits: Refits, rhos: np.ndarray, start: np.ndarray) -> Scores:
    """The mean held-out loss."""
    if isinstance(refits.fitter, ExactFitter):
        refits = replace(refits, fitter=refits.fitter.for_folds(refits.problem))
    # Banded fits are mostly Python's own work, for which threads only wait on one another.
    is_banded = isinstance(refits.fitter, ExactFitter) and refits.fitter.line is not None
    each = partial(_fold, refits, rhos, start)
    is_quick = is_banded and refits.problem.count < _WORTH_THREADS
    losses, converged = np.transpose(
        list(map(each, refits.folds)) if is_quick else over_folds(each, refits.folds)
    )
    weights = refits.weights()
    held_out = sum(weights[fold.test].sum() for fold in refits.folds)
    return Scores(losses.sum(axis=1) / held_out, np.full(len(rhos), np.nan), converged.all(axis=1))


def _fold(
    refits: Refits, rhos: np.ndarray, start: np.ndarray, fold: Fold
) -> list[tuple[float, bool]]:
    training, found = refits.problem.on_fold(fold.train, refits.unpenalised), []
    weights = refits.weights()[fold.test]
    fitter, is_whole = refits.fitter, training.to_raw is refits.problem.to_raw
    if isinstance(fitter, ExactFitter) and fitter.line and is_whole and np.isfinite(rhos).all():
        fits = fitter.together(training, refits.for_rows(training, rhos), start)
    else:
        fits = [(trial.coefficients, trial.converged) for trial in refits.on(training, rhos, start)]
    for coefficients, converged in fits:
        residuals = refits.residuals(training.to_raw @ coefficients)[fold.test]
        found.append((validation_loss(residuals, weights, refits.tau, refits.sigma), converged))
    return found


def leave_one_out(refits: Refits, rhos: np.ndarray, start: np.ndarray) -> Scores:
    """RCV (Yuan 2006, eq. 2.6). Each refit starts from the fit to all rows."""
    values, converged = np.transpose(over_folds(partial(_each_row_out, refits, start), rhos))
    return Scores(values, np.full(len(rhos), np.nan), converged > 0)


def _each_row_out(refits: Refits, start: np.ndarray, rho: np.ndarray) -> tuple[float, bool]:
    problem, weights = refits.problem, refits.weights()
    whole = refits.fitter(problem, rho, start)
    residuals, converged = np.empty(len(weights)), True
    for row in range(len(weights)):
        fewer = weights.copy()
        fewer[row] = max(fewer[row] - 1, 0)
        without = replace(problem, rows=in_memory(problem.rows).weighted(fewer), count=fewer.sum())
        (trial,) = refits.on(without, rho[None], whole.coefficients) if fewer.any() else [whole]
        residuals[row] = refits.residuals(problem.to_raw @ trial.coefficients)[row]
        converged &= trial.converged
    return validation_loss(residuals, weights, refits.tau, None) / problem.count, converged


def approximate_cv(refits: Refits, rhos: np.ndarray, start: np.ndarray) -> Scores:
    """ACV: the mean of ρ(r) / (1 - h), with h the hat matrix's diagonal (Yuan 2006, eq. 2.7)."""
    problem = refits.problem

    def value(trial: Trial) -> float:
        assert trial.factor is not None
        raw, inverse = problem.to_raw @ trial.coefficients, problem.lift(trial.factor.inverse)
        (loss,) = problem.rows.sum(_inflated_loss, raw, inverse, trial.row_weights, refits.tau)
        return float(loss / problem.count)

    return refits.each(value, rhos, start)


def _inflated_loss(
    chunk: Chunk, raw: Raw, inverse: Symmetric, row_weights: Callable, tau: float
) -> Sums:
    weights = row_weights(chunk, raw)
    unexplained = np.maximum(1 - weights * chunk.matrix.row_forms(inverse, weights), 1e-12)
    return (chunk.weight @ (check_loss(chunk.residuals(raw), tau) / unexplained),)


class Axis(NamedTuple):
    position: int
    low: float
    high: float


class Minimum(NamedTuple):
    rho: np.ndarray
    value: float
    evaluations: int


def along(rho: np.ndarray, position: int, values: np.ndarray) -> np.ndarray:
    rhos = np.tile(rho, (len(values), 1))
    rhos[:, position] = values
    return rhos


def grid_search(
    score: Scorer, rho: np.ndarray, axes: Sequence[Axis], running_mean: bool
) -> Minimum:
    """Scan each whole axis, as a local search stalls on such a curve (Koenker 2020, figure 1).

    With `running_mean`, minimise the curve's running mean, which no chance dip can capture.
    """
    value, evaluations = float(score(rho[None])[0]), 1
    for _ in range(_MOST_SWEEPS if len(axes) > 1 else 1):
        before = rho
        for axis in axes:
            grid = np.linspace(axis.high, axis.low, POINTS)  # smoothest first, so that it wins ties
            values = score(along(rho, axis.position, grid))
            if running_mean:
                best = _least_running_mean(values)
            else:
                basins = max(_BASINS // len(axes), 2)
                grid, values = _refined(score, rho, axis.position, grid, values, basins)
                best = int(values.argmin())
            evaluations += len(grid)
            if running_mean or values[best] < value or not np.isfinite(value):
                rho, value = along(rho, axis.position, grid[[best]])[0], float(values[best])
        if np.allclose(rho, before, atol=0.6, rtol=0):
            break
    return Minimum(rho, value, evaluations)


def _least_running_mean(values: np.ndarray) -> int:
    from scipy.ndimage import gaussian_filter1d

    feasible = np.flatnonzero(np.isfinite(values))
    if not len(feasible):
        return 0
    return int(feasible[gaussian_filter1d(values[feasible], 1.0, mode="nearest").argmin()])


def _refined(
    score: Scorer, rho: np.ndarray, position: int, grid: np.ndarray, values: np.ndarray, basins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add finer points around the lowest few."""
    offsets = np.arange(1, _FINE_POINTS + 1) / (_FINE_POINTS + 1) * (grid[0] - grid[1])
    lowest = grid[np.argsort(values, kind="stable")[:basins], None]
    fine = np.unique(np.round(lowest + np.r_[-offsets, offsets], 10))[::-1]
    return np.r_[grid, fine], np.r_[values, score(along(rho, position, fine))]
