"""Fit every level of one model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qam._bases.empirical import EmpiricalDistribution
from qam._design.build import Built
from qam._design.coordinates import Coordinates
from qam._design.rows import Chunk, LocalRows, Sums
from qam._errors import QAMError
from qam._estimation.calibration import level_shift
from qam._estimation.level import Level, centred_level, plain_level
from qam._estimation.pilot import Pilot, fit_pilot
from qam._estimation.settings import Settings
from qam._estimation.tuning import Tuned, Tuner
from qam._formula.training import Training
from qam._solver.distribution import BinnedDistribution
from qam._solver.loss import check_loss
from qam._solver.problem import Problem
from qam._tuning import criteria

_HEAVY_TIES = 0.15  # the share of rows at one response
_FINEST_NOISE, _FINEST_TIED_NOISE = 1e-8, 0.05  # over the spread of the response
_MOST_WIDENINGS = 8
_NEAR_LEVEL = 0.051


@dataclass(frozen=True)
class LevelFit:
    """`coefficients` is in the model's coordinates, for the response less the estimator's `shift`."""

    tuner: Tuner
    tuned: Tuned
    coefficients: np.ndarray

    @property
    def level(self) -> Level:
        return self.tuner.level

    def at(self, coefficients: np.ndarray, edf: np.ndarray) -> "LevelFit":
        trial = replace(self.tuned.trial, edf=edf)
        return replace(self, coefficients=coefficients, tuned=replace(self.tuned, trial=trial))


@dataclass(frozen=True)
class Estimator:
    coordinates: Coordinates
    settings: Settings
    pilot: Pilot
    shift: float
    atom: float | None  # a response that many rows share

    @classmethod
    def prepare(cls, training: Training, built: Built, settings: Settings) -> "Estimator":
        response = training.response - built.design.offset(training.values)
        return cls.of(whole_problem(built), built.coordinates, settings, response, training.weights)

    @classmethod
    def of(
        cls,
        problem: Problem,
        coordinates: Coordinates,
        settings: Settings,
        response: np.ndarray,
        weights: np.ndarray,
    ) -> "Estimator":
        """`response` may be a sample. It gives only an origin, a unit and the share of ties."""
        settings, count = _reconciled(settings, coordinates), problem.count
        empirical = EmpiricalDistribution.of(response, weights)
        tied = empirical.mass.max() >= max(_HEAVY_TIES, 3 / count)
        median, spread = location_and_spread(empirical, count)
        shift = median if coordinates.has_constant else 0.0
        spread += abs(median - shift)
        floor = spread * (_FINEST_TIED_NOISE if tied else _FINEST_NOISE)
        problem = replace(problem, rows=problem.rows.map(_shifted, shift))
        pilot = fit_pilot(problem, coordinates, spread, floor)
        atom = float(empirical.points[empirical.mass.argmax()]) if tied else None
        return cls(coordinates, settings, pilot, shift, atom)

    @property
    def is_centred(self) -> bool:
        """The pilot sees every row, so it would leak into the other papers' criteria."""
        return self.settings.criterion == "qgacv" and not self.settings.exact

    def unshifted(self, coefficients: np.ndarray) -> np.ndarray:
        return np.r_[coefficients[0] + self.shift, coefficients[1:]]

    def tuner(self, tau: float) -> Tuner:
        make = centred_level if self.is_centred else plain_level
        return Tuner(make(self.pilot, self.coordinates, tau), self.coordinates, self.settings)

    def fit(self, tau: float, neighbour: LevelFit | None = None) -> LevelFit:
        found = self._fit(tau, neighbour)
        if self.atom is None or not self.is_centred:
            return found
        return min([*self._rivals(found, self.atom), found], key=self._unsmoothed_qgacv)

    def _rivals(self, found: LevelFit, atom: float) -> list[LevelFit]:
        """Smoothing assumes a density. At an atom, the exact fit or the atom itself can be far better."""
        exact = []
        if isinstance(self.pilot.plain.rows, LocalRows):
            unsmoothed = replace(self, settings=replace(self.settings, exact=True))
            found = unsmoothed._fit(found.level.tau, None)
            # Through an atom a fit interpolates more rows than it has freedom, so counting fails.
            exact.append(
                found.at(found.coefficients, 1 - found.tuned.stages[-1].solution.shrinkage)
            )
        constant = np.r_[1.0, np.zeros(self.coordinates.size - 1)]
        return [found.at((atom - self.shift) * constant, constant), *exact]

    def _fit(self, tau: float, neighbour: LevelFit | None) -> LevelFit:
        tuner = self.tuner(tau)
        for _ in range(_MOST_WIDENINGS):
            tuned = tuner.tune(*_warm_start(tuner.level, neighbour))
            if not tuner.level.reaches_fence(tuned.trial.coefficients):
                break
            tuner = tuner.widened()
        level, coefficients = tuner.level, tuned.trial.coefficients
        if not self.settings.exact:
            direction = np.zeros(len(coefficients))
            direction[0] = 1.0
            if level.borrowed.all() and not self.coordinates.inequalities.shape[0]:
                direction[: self.coordinates.size] = self.pilot.shape
            edf = self.pilot.centre.edf if self.is_centred else tuned.trial.edf.sum()
            coefficients = (
                coefficients + level_shift(level, coefficients, direction, edf) * direction
            )
        return LevelFit(tuner, tuned, level.collapse @ coefficients)

    def _unsmoothed_qgacv(self, found: LevelFit) -> float:
        problem, tau = self.pilot.plain, found.level.tau
        (loss,) = problem.rows.sum(_check_loss, problem.to_raw @ found.coefficients, tau)
        edf, criterion = found.tuned.trial.edf.sum(), criteria.qgacv(problem.count, tau)
        if found.level.borrowed.any() and found.coefficients[1:].any():
            edf = max(edf, self.pilot.centre.edf)
        feasible = min(edf, criterion.budget / criterion.price / 2)
        return criteria.log_value(criterion, max(loss, 1e-300), feasible)


def location_and_spread(response: EmpiricalDistribution, count: float) -> tuple[float, float]:
    """Robust, and with a positive spread even for a constant."""
    few = response.thinned(2048)
    marginal = BinnedDistribution(few.points, few.mass * count, np.zeros(len(few)))
    median, spread = marginal.quantile(0.5), marginal.spread
    if spread <= 1e-15 * abs(median):
        spread = abs(median) * 1e-6 or 1e-12
    if not 1e-100 < spread < 1e100:
        raise QAMError(f"The response varies on a scale of {spread:.1e}; rescale it.")
    return median, spread


def whole_problem(built: Built) -> Problem:
    transform, raw = built.coordinates.to_raw, built.raw_gram
    return Problem(built.rows, transform, transform.T @ raw @ transform, float(raw[0, 0]))


def outwards(levels: Sequence[float]) -> Iterator[tuple[float, float | None]]:
    """Each level with its neighbour on the side of the median, which is fitted before it."""
    first = int(np.argmin(np.abs(np.array(levels) - 0.5)))
    yield levels[first], None
    for j in range(first + 1, len(levels)):
        yield levels[j], levels[j - 1]
    for j in range(first - 1, -1, -1):
        yield levels[j], levels[j + 1]


def _warm_start(level: Level, neighbour: LevelFit | None) -> tuple[np.ndarray, np.ndarray, list]:
    """A near neighbour has already followed α down, so only the last stage remains."""
    if neighbour is None or not _is_near(level, neighbour.level):
        return level.first_rho, level.start, level.losses
    before, last = neighbour.level, neighbour.tuned.stages[-1]
    # On the plateau of large λ the gradient vanishes, so step back to where it can be felt.
    rho = np.minimum(last.rho + np.log(level.curvature / before.curvature), level.bounds.shrunk + 1)
    return (
        level.bounds.clip(rho),
        level.start + last.solution.coefficients - before.start,
        level.losses[-1:],
    )


def _is_near(level: Level, other: Level) -> bool:
    alike = (level.names, len(level.start)) == (other.names, len(other.start))
    return alike and abs(level.tau - other.tau) <= _NEAR_LEVEL


def _reconciled(settings: Settings, coordinates: Coordinates) -> Settings:
    """Total variation is only fitted exactly; so is a model with no constant to calibrate."""
    if settings.loss == "nychka" and (coordinates.variations or coordinates.inequalities.shape[0]):
        raise QAMError("loss='nychka' cannot fit qss terms or constraints.")
    if settings.criterion == "acv" and coordinates.variations:
        raise QAMError("criterion='acv' needs a hat matrix, and a qss term has none. Use 'gacv'.")
    forced = coordinates.always_exact or not coordinates.has_constant or settings.loss == "nychka"
    return replace(settings, exact=True) if forced else settings


def _shifted(chunk: Chunk, shift: float) -> Chunk:
    return replace(chunk, y=chunk.y - shift)


def _check_loss(chunk: Chunk, raw: np.ndarray, tau: float) -> Sums:
    return (chunk.weight @ check_loss(chunk.residuals(raw), tau),)
