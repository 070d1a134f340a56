"""Choose λ for one level by the criterion asked for, and fit there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qam._design.coordinates import Coordinates, Variation
from qam._estimation.level import Level
from qam._estimation.settings import Settings
from qam._solver.irls import project
from qam._solver.loss import SmoothLoss
from qam._tuning import criteria
from qam._tuning.fitters import (
    ExactFitter,
    Fitter,
    NychkaFitter,
    SmoothFitter,
    Trial,
    approximate_cv,
)
from qam._tuning.graduated import Search, Stage
from qam._tuning.grid import Axis, grid_search
from qam._tuning.validation import Validation

_NYCHKA_DELTA = 1e-5  # in spreads
_BEYOND = 5.0  # how far a grid reaches past the λ that still matter, in log units


@dataclass(frozen=True)
class Step:
    """One line of the record that a search leaves."""

    stage: str
    alpha: float
    rho: np.ndarray
    criterion: float
    edf: float
    steps: int
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Tuned:
    rho: np.ndarray
    trial: Trial
    stages: list[Stage]
    record: list[Step]
    converged: bool


@dataclass(frozen=True)
class Tuner:
    level: Level
    coordinates: Coordinates
    settings: Settings

    @cached_property
    def closed_form(self) -> criteria.Criterion | None:
        return self.settings.closed_form(self.level.unfenced.count, self.level.tau)

    @cached_property
    def search(self) -> Search:
        """Where the criterion has no gradient, QGACV gives the grids their start."""
        level = self.level
        criterion = self.closed_form or criteria.qgacv(level.unfenced.count, level.tau)
        return Search(level.problem, level.penalties, criterion, level.bounds)

    @cached_property
    def variations(self) -> list[tuple[int, Variation]]:
        """Each qss term, with its place in ρ."""
        place = np.cumsum(np.isnan(self.coordinates.fixed)) - 1
        return [(int(place[v.surrogate]), v) for v in self.coordinates.variations]

    @property
    def is_quadratic(self) -> np.ndarray:
        """Per λ: whether it is not a qss term's."""
        return ~np.isin(np.arange(len(self.level.names)), [j for j, _ in self.variations])

    @cached_property
    def inequalities(self) -> sparse.csr_array:
        rows = self.coordinates.inequalities
        return (
            sparse.csr_array(rows @ self.level.collapse)
            if rows.shape[0] and self.level.borrowed.any()
            else rows
        )

    @property
    def scores_final_fits(self) -> bool:
        """Whether the criterion is taken on exact (or Nychka's) fits, not on smoothed ones."""
        name = self.settings.criterion
        if self.settings.loss == "nychka" or self.variations:
            return True
        return self.settings.exact and name in ("aic", "bic", "cv", "cvm")

    @cached_property
    def exact_fitter(self) -> Fitter:
        exact = ExactFitter(
            self.level.tau, self.level.penalties, self.inequalities, self.variations
        )
        if self.settings.loss == "nychka":
            return NychkaFitter(exact, _NYCHKA_DELTA * self.level.spread)
        return exact

    def fitter(self, loss: SmoothLoss | None) -> Fitter:
        return self.exact_fitter if loss is None else SmoothFitter(loss, self.level.penalties)

    def tune(self, rho: np.ndarray, start: np.ndarray, losses: list[SmoothLoss]) -> Tuned:
        """The graduated search; then a grid and a last fit, where the settings call for them."""
        stages = self.search.run(losses, rho, start)
        last, record = stages[-1], [self._step(stage) for stage in stages]
        rho, coefficients = self._with_variation_lambdas(last), last.solution.coefficients
        trial = Trial(
            coefficients, last.solution.loss, 1 - last.solution.shrinkage, 0, last.converged
        )
        if axes := [self.axis(j, rho) for j in range(len(rho)) if self._needs_grid(j)]:
            record.append(self._grid(last, rho, axes))
            rho = record[-1].rho
        if axes or self.settings.exact or self.inequalities.shape[0]:
            trial = self._last_fit(last, rho)
            name, alpha = ("exact", 0.0) if self.settings.exact else ("final", last.loss.alpha)
            value = self._value(trial, exact=self.settings.exact) if self.closed_form else np.nan
            edf = trial.edf.sum()
            record.append(Step(name, alpha, rho, value, edf, 0, trial.iterations, trial.converged))
        by_gradient = not all(map(self._needs_grid, np.flatnonzero(self.is_quadratic).tolist()))
        return Tuned(
            rho, trial, stages, record, trial.converged and (last.converged or not by_gradient)
        )

    def _needs_grid(self, j: int) -> bool:
        if variation := dict(self.variations).get(j):
            return bool(np.isnan(variation.fixed))
        counted = self.settings.exact and self.settings.criterion in ("aic", "bic")
        return self.closed_form is None or self.settings.loss == "nychka" or counted

    def _grid(self, last: Stage, rho: np.ndarray, axes: list[Axis]) -> Step:
        loss, start = None if self.scores_final_fits else last.loss, last.solution.coefficients
        steady = self.settings.criterion == "qgacv" and self.settings.loss != "nychka"
        found = grid_search(lambda rhos: self.scores(loss, rhos, start)[0], rho, axes, steady)
        alpha = loss.alpha if loss else 0.0
        return Step("grid", alpha, found.rho, found.value, np.nan, found.evaluations, 0, True)

    def _last_fit(self, last: Stage, rho: np.ndarray) -> Trial:
        if self.settings.exact:
            return self.exact_fitter(self.level.problem, rho, last.solution.coefficients)
        fitter = SmoothFitter(last.loss, self.level.penalties, self.inequalities)
        start = project(last.solution.coefficients, last.solution.factor, self.inequalities)
        return fitter(self.level.problem, rho, start)

    def axis(self, j: int, rho: np.ndarray) -> Axis:
        if j in dict(self.variations):
            centre = rho[j] if np.isfinite(rho[j]) else 0.0
            return Axis(j, centre - _BEYOND, centre + _BEYOND)
        return Axis(
            j, self.level.bounds.unshrunk[j] - _BEYOND, self.level.bounds.shrunk[j] + _BEYOND
        )

    def scores(
        self, loss: SmoothLoss | None, rhos: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The criterion at each row of `rhos`, and the edf where it needs one. None fits exactly."""
        level, fitter, name = self.level, self.fitter(loss), self.settings.criterion
        free = self.coordinates.unpenalised
        validation = Validation(level.problem, fitter, level.tau, free, self.is_quadratic)
        unknown = np.full(len(rhos), np.nan)
        if name == "rcv":
            return validation.leave_one_out(rhos, start), unknown
        if name in ("cv", "cvm"):
            sigma = level.spread if name == "cvm" else None
            return validation.k_fold(self.settings.folds, sigma, rhos, start), unknown
        scored = []
        for rho in rhos:
            trial = fitter(level.problem, rho, start)
            start = trial.coefficients
            scored.append((self._value(trial, exact=loss is None), trial.edf.sum()))
        values, edf = np.array(scored).T
        return values, edf

    def _value(self, trial: Trial, exact: bool) -> float:
        if self.closed_form is None:
            return approximate_cv(self.level.problem, trial, self.level.tau)
        counted = exact and self.settings.loss != "nychka"
        edf = round(trial.edf.sum()) if counted else trial.edf.sum()
        loss = max(trial.loss, 1e-9 * self.level.alpha)
        return self.closed_form.reported(criteria.log_value(self.closed_form, loss, edf))

    def _step(self, stage: Stage) -> Step:
        name = "graduated" if self.closed_form else "start by QGACV"
        rho, value = stage.rho.copy(), self.search.criterion.reported(stage.value)
        rho[~self.is_quadratic] = np.nan  # a surrogate's λ is not the term's
        alpha, edf = stage.loss.alpha, stage.solution.edf
        return Step(name, alpha, rho, value, edf, stage.steps, stage.iterations, stage.converged)

    def _with_variation_lambdas(self, stage: Stage) -> np.ndarray:
        """A qss term's λ starts where total variation pulls as hard as its surrogate did."""
        rho = stage.rho.copy()
        for j, variation in self.variations:
            if np.isnan(variation.fixed):
                from scipy.sparse.linalg import lsqr

                pull = stage.solution.parts[j] * stage.solution.departure
                force = np.abs(lsqr(variation.rows.T, pull, atol=0, btol=1e-8)[0]).max()
                rho[j] = np.log(force) if force > 0 else 0.0
            else:
                rho[j] = np.log(variation.fixed) if variation.fixed > 0 else -np.inf
        return rho

    def widened(self) -> "Tuner":
        return replace(self, level=self.level.widened())
