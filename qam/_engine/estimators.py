"""The estimators: what each minimises, and how it finishes. docs/method.md derives them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
from scipy.special import ndtr, ndtri

from qam import _constants as constants
from qam._engine.objective import Objective, about_pilot, about_zero
from qam._engine.pilot import Pilot
from qam._engine.settings import Settings
from qam._engine.shape import Change, changes_of_shape
from qam._engine.solver.distribution import BinnedDistribution, residual_histogram
from qam._engine.solver.loss import SmoothLoss, check_loss
from qam._engine.tuner import Step, Tuned, Tuner
from qam._engine.tuning import criteria
from qam._engine.tuning.graduated import Stage
from qam._engine.tuning.refits import ExactFitter, NychkaFitter
from qam._linalg.elimination import Factor
from qam._terms.chunks import Chunk, LocalRows, Raw, Sums
from qam._terms.coordinates import Beta, Coordinates, Extended

_MOST_WIDENINGS, _WIDENING = 8, 1000

Kind = TypeVar("Kind", bound="Estimator")


@dataclass(frozen=True)
class QuantileFit:
    estimator: "Estimator"
    objective: Objective
    tuned: Tuned
    beta: Beta
    rivals: tuple[
        "QuantileFit", ...
    ] = ()  # it and the other estimators' fits that it was chosen from

    @property
    def converged(self) -> bool:
        return bool(self.tuned.converged and self.objective.pilot.converged)

    @property
    def is_constant(self) -> bool:
        """Whether it is an atom of the response, and no solution of its objective."""
        return self.tuned.record[-1].stage == "constant"

    def with_edf(self, edf: np.ndarray, factor: Factor | None = None) -> "QuantileFit":
        record = [*self.tuned.record[:-1], replace(self.tuned.record[-1], edf=edf)]
        trial = replace(self.tuned.trial, edf=edf, factor=factor)
        return replace(self, tuned=replace(self.tuned, trial=trial, record=record))


@dataclass(frozen=True)
class Estimator(ABC):
    """Every estimator has a pilot, if only for its start, its bandwidth and its bands."""

    coordinates: Coordinates
    settings: Settings
    pilot: Pilot
    shift: float  # what was taken from the response
    atom: float | None  # a response that many rows share
    on_sample: "Estimator | None" = None  # where the search starts, if the rows are very many

    is_exact: ClassVar[bool] = False

    def objective(self, tau: float) -> Objective:
        return about_zero(self.pilot, self.coordinates, tau, self.settings.loss_family)

    def tuner(self, objective: Objective) -> Tuner:
        return Tuner(objective, self.settings)

    @abstractmethod
    def finished(self, objective: Objective, trial: Extended, edf: float) -> Extended:
        """The estimate, from the minimiser at the chosen λ."""

    def fit(self, tau: float, neighbour: QuantileFit | None = None) -> QuantileFit:
        objective, tuned = self._searched(tau, neighbour)
        estimate = self.finished(objective, tuned.trial.coefficients, tuned.trial.edf.sum())
        return QuantileFit(self, objective, tuned, objective.to_model @ estimate)

    def _searched(self, tau: float, neighbour: QuantileFit | None) -> tuple[Objective, Tuned]:
        objective = self.objective(tau)
        if self.on_sample is not None:
            before, first = self.on_sample._searched(tau, None)
            objective = objective.with_bound(before.winsorising_bound)
            rho, start = _carried_over(objective, before, first.last_stage)
            return objective, replace(self.tuner(objective), is_finishing=True).tune(
                rho, start, objective.schedule[-1:]
            )
        earlier = self.settings.starts.get(tau)
        for _ in range(_MOST_WIDENINGS):
            tuned = self.tuner(objective).tune(*_warm_start(objective, neighbour, earlier))
            if not objective.reaches_winsorised_rows(tuned.trial.coefficients):
                break
            objective = objective.with_bound(objective.winsorising_bound * _WIDENING)
        return objective, tuned

    def unshifted(self, beta: Beta) -> Beta:
        return np.r_[beta[0] + self.shift, beta[1:]]

    def recast(self, kind: type[Kind]) -> Kind:
        """Another estimator, on the same rows and pilot."""
        return kind(self.coordinates, self.settings, self.pilot, self.shift, self.atom)


class Plain(Estimator):
    """The smoothed loss with penalties about zero, calibrated by a constant."""

    def finished(self, objective: Objective, trial: Extended, edf: float) -> Extended:
        return calibrated(objective, trial, np.ones(1), edf)


class Exact(Estimator):
    """The minimiser of the penalised check loss itself, as in the QGACV poster."""

    is_exact = True

    def tuner(self, objective: Objective) -> Tuner:
        on_grid = self.settings.rule.on_exact_fits
        return Tuner(objective, self.settings, _exact_fitter(objective), on_grid)

    def finished(self, objective: Objective, trial: Extended, edf: float) -> Extended:
        return trial

    def fit(self, tau: float, neighbour: QuantileFit | None = None) -> QuantileFit:
        """Through an atom a fit interpolates more rows than it has freedom, so counting them fails."""
        found = super().fit(tau, neighbour)
        if self.atom is None or self.coordinates.variations:
            return found
        smoothed = found.tuned.last_stage.solution
        return found.with_edf(1 - smoothed.shrinkage, smoothed.factor)


class Nychka(Exact):
    """Nychka's rounded loss and reweighting, as in Yuan (2006)."""

    def tuner(self, objective: Objective) -> Tuner:
        delta = constants.NYCHKA_DELTA * objective.spread
        fitter = NychkaFitter(_exact_fitter(objective), delta)
        return Tuner(objective, self.settings, fitter, scans_unsmoothed=True)


class PilotCentred(Estimator):
    """The default: a penalised departure from the pilot's quantile (3.2), calibrated along b."""

    @cached_property
    def changes(self) -> list[Change]:
        first = self.on_sample
        is_ample = first is not None and first.pilot.plain.count >= constants.AMPLE_FOR_SHAPE
        if is_ample and isinstance(first, PilotCentred) and not first.changes:
            return []
        return changes_of_shape(self.pilot, self.coordinates)

    def objective(self, tau: float) -> Objective:
        family = self.settings.loss_family
        return about_pilot(self.pilot, self.coordinates, tau, family, self.changes)

    def finished(self, objective: Objective, trial: Extended, edf: float) -> Extended:
        """A move along b would undo a shape constraint, or a λ that the user fixed."""
        free = objective.borrowed.all() and not objective.inequalities.shape[0]
        direction = self.pilot.projected_sigma if free else np.ones(1)
        return calibrated(objective, trial, direction, self.pilot.centre.edf)

    def fit(self, tau: float, neighbour: QuantileFit | None = None) -> QuantileFit:
        """Smoothing assumes a density. At an atom, the exact fit or the atom can be far better."""
        if self.atom is None or self.pilot.centre.residuals.is_censored:
            return super().fit(tau, neighbour)
        before = iter(neighbour.rivals if neighbour else ())
        rivals = [super().fit(tau, next(before, None))]
        if isinstance(self.pilot.plain.rows, LocalRows):
            rivals.append(self.recast(Exact).fit(tau, next(before, None)))
        candidates = [self._constant(rivals[-1], self.atom), *reversed(rivals)]
        return replace(min(candidates, key=self._unsmoothed_qgacv), rivals=tuple(rivals))

    def _constant(self, found: QuantileFit, value: float) -> QuantileFit:
        """It keeps the bands of `found`."""
        tuned, unit = found.tuned, np.eye(1, len(found.objective.start))[0]
        step = Step("constant", 0.0, tuned.rho, np.nan, unit, 0, 0, True)
        found = replace(found, tuned=replace(tuned, record=[*tuned.record, step]))
        return replace(found.with_edf(unit), beta=(value - self.shift) * unit[: len(found.beta)])

    def _unsmoothed_qgacv(self, found: QuantileFit) -> float:
        problem, tau = self.pilot.plain, found.objective.tau
        (loss,) = problem.rows.sum(_check_loss, problem.to_raw @ found.beta, tau)
        edf, criterion = found.tuned.trial.edf.sum(), criteria.qgacv(problem.count, tau)
        if found.estimator is self and not found.is_constant:
            edf = max(edf, self.pilot.centre.edf)
        feasible = min(edf, criterion.budget / criterion.price / 2)
        return criteria.log_value(criterion, max(loss, 1e-300), feasible)


def outwards(taus: Sequence[float]) -> Iterator[tuple[float, float | None]]:
    """Each τ with its neighbour on the side of the median, which is fitted before it."""
    first = int(np.argmin(np.abs(np.array(taus) - 0.5)))
    yield taus[first], None
    for j in range(first + 1, len(taus)):
        yield taus[j], taus[j - 1]
    for j in range(first - 1, -1, -1):
        yield taus[j], taus[j + 1]


def _warm_start(
    objective: Objective, neighbour: QuantileFit | None, earlier: Mapping[str, float] | None
) -> tuple[np.ndarray, Extended, list[SmoothLoss]]:
    """A near neighbour, or an earlier fit, has already followed α down, so only the last stage remains."""
    if earlier is not None:
        return _rho_by_name(objective, earlier), objective.start, objective.schedule[-1:]
    if neighbour is None or not _is_near(objective, neighbour.objective):
        return objective.first_rho, objective.start, objective.schedule
    carried = _carried_over(objective, neighbour.objective, neighbour.tuned.last_stage)
    return *carried, objective.schedule[-1:]


def _carried_over(
    objective: Objective, before: Objective, last: Stage
) -> tuple[np.ndarray, Extended]:
    """The λ and the departure at which another search ended, by name."""
    ended = dict(zip(before.names, last.rho - np.log(before.curvature), strict=True))
    departure = last.solution.coefficients - before.start
    if len(departure) != len(objective.start):  # other terms have multipliers
        departure = before.to_model @ departure
    start = objective.start + np.pad(departure, (0, len(objective.start) - len(departure)))
    return _rho_by_name(objective, ended), start


def _rho_by_name(objective: Objective, ended: Mapping[str, float]) -> np.ndarray:
    """On the plateau of large λ the gradient vanishes, so step back to where it can be felt."""
    rho = np.log(objective.curvature) + [ended.get(name, np.inf) for name in objective.names]
    return objective.bounds.clip(np.minimum(rho, objective.bounds.shrunk + 1))


def _is_near(objective: Objective, other: Objective) -> bool:
    """Among the dozens of λ of a wide model, a neighbour at any distance is as good a start."""
    alike = (objective.names, len(objective.start)) == (other.names, len(other.start))
    return alike and (objective.is_wide or abs(objective.tau - other.tau) <= constants.NEAR_TAU)


def _exact_fitter(objective: Objective) -> ExactFitter:
    return ExactFitter(
        objective.tau, objective.penalties, objective.inequalities, objective.variations
    )


def _check_loss(chunk: Chunk, raw: Raw, tau: float) -> Sums:
    return (chunk.weight @ check_loss(chunk.residuals(raw), tau),)


_NODES = np.linspace(-1, 1, 21)


def calibrated(
    objective: Objective,
    coefficients: Extended,
    leading: np.ndarray,
    edf: float,
) -> Extended:
    """Move a fit until a share τ of the rows lies below it, since smoothing biases its height.

    That is β + t d (5.2), where d starts with the coefficients `leading`, and x'd is positive.
    With q the smoothed τ quantile of (y - x'β) / x'd and m its median, t = m + (q - m) / √(1 - edf/n):
    residuals are smaller than errors, because the fit has moved towards them.
    """
    problem = objective.unwinsorised
    direction = np.pad(leading, (0, len(coefficients) - len(leading)))
    raws = problem.to_raw @ coefficients, problem.to_raw @ direction
    ratios = BinnedDistribution.from_histogram(problem.rows.sum(_ratios, *raws, objective.spread))
    quantile, median = smoothed_quantile(ratios, objective.tau), ratios.quantile(0.5)
    shrinkage = np.sqrt(1 - ratios.share_used(edf))
    return coefficients + (median + (quantile - median) / shrinkage) * direction


def smoothed_quantile(distribution: BinnedDistribution, tau: float) -> float:
    """Quantiles within a few standard errors of τ on the probit scale, averaged (5.1)."""
    weights, reach = 1 - _NODES**2, constants.CALIBRATION_REACH * distribution.probit_error(tau)
    nearby = distribution.quantiles(ndtr(ndtri(tau) + reach * _NODES))
    return float(weights @ nearby / weights.sum())


def _ratios(chunk: Chunk, raw: Raw, direction: Raw, unit: float) -> Sums:
    reach = np.maximum(chunk.matrix @ direction, 1e-6 * chunk.sigma)  # an additive b can touch zero
    chunk = replace(chunk, sigma=reach)
    return residual_histogram(chunk.residuals(raw), chunk, unit)
