"""Choose λ at one τ by the criterion asked for, and fit there."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qam._engine.objective import Objective
from qam._engine.settings import Settings
from qam._engine.solver.irls import project
from qam._engine.solver.loss import SmoothLoss
from qam._engine.tuning import criteria
from qam._engine.tuning.criteria import Graduated, Grid
from qam._engine.tuning.graduated import Search, Stage
from qam._engine.tuning.penalised import PenalisedSolution, pooled
from qam._engine.tuning.refits import Axis, Fitter, Refits, Scores, SmoothFitter, Trial, grid_search
from qam._engine.tuning.wide import WideSearch
from qam._linalg.maps import Expansion
from qam._terms.coordinates import Extended

_BEYOND = 5.0  # how far a grid reaches past the λ that still matter, in log units


@dataclass(frozen=True)
class Step:
    """One line of the record that a search leaves."""

    stage: str
    alpha: float
    rho: np.ndarray
    criterion: float
    edf: np.ndarray  # per coefficient
    steps: int
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Tuned:
    rho: np.ndarray
    trial: Trial
    last_stage: Stage  # of the graduated search
    record: list[Step]
    converged: bool


@dataclass(frozen=True)
class Tuner:
    """`unsmoothed` takes the last step to α = 0. With `scans_unsmoothed`, its fits choose every λ."""

    objective: Objective
    settings: Settings
    unsmoothed: Fitter | None = None
    scans_unsmoothed: bool = False
    is_finishing: bool = False  # what a search on a sample began

    @cached_property
    def search(self) -> Search:
        """Where the criterion has no gradient, QGACV gives the grids their start."""
        objective, criterion = self.objective, self.settings.rule
        if isinstance(criterion, Graduated):
            form = criterion.closed_form(objective.count, objective.tau, self.settings.k)
        else:
            form = criteria.qgacv(objective.count, objective.tau)
        return Search(objective.problem, objective.penalties, form, objective.bounds)

    @property
    def has_closed_form(self) -> bool:
        return isinstance(self.settings.rule, Graduated)

    @property
    def scores_unsmoothed(self) -> bool:
        """Total variation has no smoothed form, so its grids are always of exact fits."""
        return self.scans_unsmoothed or bool(self.objective.variations)

    def tune(self, rho: np.ndarray, start: Extended, schedule: list[SmoothLoss]) -> Tuned:
        """The graduated search; then a grid and a last fit, where they are called for."""
        record = []
        for last in self._stages(rho, start, schedule):
            record.append(self._step(last))
        stages = len(record)
        rho, solution = self._with_variation_lambdas(last), last.solution
        trial = Trial(solution.coefficients, solution.loss, record[-1].edf, 0, last.converged)
        by_gradient = self.has_closed_form and not self.scans_unsmoothed
        scanned = np.full(len(rho), not by_gradient)
        for j, variation in self.objective.variations.items():
            scanned[j] = np.isnan(variation.fixed)
        if scanned.any():
            record.append(self._grid(last, rho, np.flatnonzero(scanned).tolist()))
            rho = record[-1].rho
        if scanned.any() or self.unsmoothed or self.objective.inequalities.shape[0]:
            trial = self._last_fit(last, rho)
            name, alpha = ("exact", 0.0) if self.unsmoothed else ("final", last.loss.alpha)
            value = self._closed_form_at(trial) if self.has_closed_form else np.nan
            effort = 0, trial.iterations, trial.converged
            record.append(Step(name, alpha, rho, value, trial.edf, *effort))
        converged = trial.converged and all(step.converged for step in record[stages:])
        if by_gradient and self.objective.is_quadratic.any():
            converged = converged and last.converged
        return Tuned(rho, trial, last, record, converged)

    def _stages(
        self, rho: np.ndarray, start: Extended, schedule: list[SmoothLoss]
    ) -> Iterable[Stage]:
        objective, search = self.objective, self.search
        if self.is_finishing:
            return search.finish(schedule[-1], rho, start)
        if objective.has_very_many_levels and len(schedule) > 1:
            return search.finish(schedule[-1], *self._foreseen(rho, start, schedule))
        # Only a departure may do without some columns. An exact fit takes them all back at the end.
        may_narrow = objective.is_wide and (objective.borrowed.any() or self.unsmoothed)
        run = WideSearch(search, objective.mean_curvature).run if may_narrow else search.run
        if len(schedule) == 1:  # the start is another search's end, with its bias
            return run(schedule, rho, start)
        return run(schedule, rho, start, lambda loss: objective.bias(loss) * objective.upwards)

    def _foreseen(
        self, rho: np.ndarray, start: Extended, schedule: list[SmoothLoss]
    ) -> tuple[np.ndarray, Extended]:
        """What a sample would have given: the widest loss's minimum, by its expected Hessian."""
        objective, wide = self.objective, schedule[0]
        problem, penalties = objective.problem, objective.penalties
        start = start + objective.bias(wide) * objective.upwards
        hessian = objective.mean_curvature(wide) * problem.gram
        expansion = Expansion(start, *problem.gradient(wide, start), hessian)
        first = PenalisedSolution(*pooled(expansion, penalties, start)[:2], rho)
        best = self.search.foreseen(first).among_all(expansion, penalties)
        move = (objective.bias(schedule[-1]) - objective.bias(wide)) * objective.upwards
        return np.minimum(best.rho, objective.bounds.shrunk + 1), best.coefficients + move

    def axis(self, j: int, rho: np.ndarray) -> Axis:
        if j in self.objective.variations:
            middle = rho[j] if np.isfinite(rho[j]) else 0.0
            return Axis(j, middle - _BEYOND, middle + _BEYOND)
        bounds = self.objective.bounds
        return Axis(j, bounds.unshrunk[j] - _BEYOND, bounds.shrunk[j] + _BEYOND)

    def scores(self, loss: SmoothLoss, rhos: np.ndarray, start: Extended) -> Scores:
        """The criterion at each row of `rhos`: on fits at this loss, unless `scores_unsmoothed`."""
        objective, criterion = self.objective, self.settings.rule
        unsmoothed = self.unsmoothed if self.scores_unsmoothed else None
        refits = Refits(
            objective.problem,
            unsmoothed or SmoothFitter(loss, objective.penalties),
            objective.tau,
            objective.coordinates.unpenalised,
            objective.is_quadratic,
            self.settings.folds,
            objective.spread if criterion.modified_loss else None,
        )
        if isinstance(criterion, Grid):
            return criterion.scan(refits, rhos, start)
        return refits.each(self._closed_form_at, rhos, start)

    def _grid(self, last: Stage, rho: np.ndarray, positions: list[int]) -> Step:
        converged: dict[tuple[float, ...], bool] = {}

        def values(rhos: np.ndarray) -> np.ndarray:
            scores = self.scores(last.loss, rhos, last.solution.coefficients)
            converged.update(zip(map(tuple, rhos), scores.converged, strict=True))
            return scores.values

        running_mean = self.settings.rule.running_mean and bool(self.objective.variations)
        found = grid_search(values, rho, [self.axis(j, rho) for j in positions], running_mean)
        alpha = 0.0 if self.scores_unsmoothed else last.loss.alpha
        no_edf = np.full(len(self.objective.start), np.nan)
        effort = found.evaluations, 0, bool(converged[tuple(found.rho)])
        return Step("grid", alpha, found.rho, found.value, no_edf, *effort)

    def _last_fit(self, last: Stage, rho: np.ndarray) -> Trial:
        objective, solution = self.objective, last.solution
        if self.unsmoothed:
            return self.unsmoothed(objective.problem, rho, solution.coefficients)
        fitter = SmoothFitter(last.loss, objective.penalties, objective.inequalities)
        start = project(solution.coefficients, solution.factor, objective.inequalities)
        return fitter(objective.problem, rho, start)

    def _closed_form_at(self, trial: Trial) -> float:
        form, loss = self.search.criterion, max(trial.loss, 1e-9 * self.objective.alpha)
        edf = np.sum(self.objective.penalties.prices * trial.edf)
        edf = round(edf) if trial.interpolates else edf
        return form.reported(criteria.log_value(form, loss, edf))

    def _step(self, stage: Stage) -> Step:
        name = "graduated" if self.has_closed_form else "start by QGACV"
        rho = np.where(self.objective.is_quadratic, stage.rho, np.nan)  # not a surrogate's λ
        value, edf = self.search.criterion.reported(stage.value), 1 - stage.solution.shrinkage
        effort = stage.steps, stage.iterations, stage.converged
        return Step(name, stage.loss.alpha, rho, value, edf, *effort)

    def _with_variation_lambdas(self, stage: Stage) -> np.ndarray:
        """A qss term's λ starts where total variation pulls as hard as its surrogate did."""
        rho = stage.rho.copy()
        for j, variation in self.objective.variations.items():
            if np.isnan(variation.fixed):
                from scipy.sparse.linalg import lsqr

                pull = stage.solution.parts[j] * stage.solution.departure
                force = np.abs(lsqr(variation.rows.T, pull, atol=0, btol=1e-8)[0]).max()
                rho[j] = np.log(force) if force > 0 else 0.0
            else:
                rho[j] = np.log(variation.fixed) if variation.fixed > 0 else -np.inf
        return rho
