"""The outlook of a model with `trend()`, from what it would have forecast at earlier times (17.6)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qam import _constants as constants
from qam._data.variables import Encoded
from qam._forecast.errors import scale_of
from qam._forecast.outlook import Outlook, split
from qam._forecast.smoothers import Cells, Pooling
from qam._forecast.trials import Stage, learned
from qam._formula.syntax import display
from qam._linalg.elimination import factored
from qam._results.contributions import values_on
from qam._results.model import Model
from qam._search.growth import Residuals
from qam._search.terms import ModelWithPilot
from qam._terms.chunks import Chunk, Sums, in_memory
from qam._terms.coordinates import Params
from qam._terms.matrix import SplitMatrix

_REFITS, _MOST_WORK = 32, 3e10  # the work of a refit is the cube of the columns
_HELD = 1e-6  # over a column's sum of squares: what earlier rows leave open stays as it was fitted


def outlook_of(fitted: ModelWithPilot, model: Model) -> Outlook | None:
    if not (trends := fitted.training.formula.trends):
        return None
    by = next((display(spec.variables[-1]) for spec in trends if spec.is_by_level), None)
    past = _Past(fitted, model, display(trends[0].variables[0]), by)
    now = past.series_without(0 * past.median)
    series = len(model.design.schema.variables[by].levels) if by else 1
    paths, errors, volatility = learned(now, past.stages(), series)
    ends = paths[-1].smoothers.ends.clip(now[0].ticks[0])
    (origin, step), own = past.clock, paths[1] if by else None
    learning = errors, volatility, past.noise, past.lean
    return Outlook(past.time, by, origin, step, ends, paths[0], own, *learning)


@dataclass(frozen=True)
class _Past:
    """The training rows whose time is known, less all terms but the trend."""

    fitted: ModelWithPilot
    model: Model
    time: str
    by: str | None

    @property
    def median(self) -> Params:
        assert self.model.median is not None
        return self.model.median

    @cached_property
    def _times(self) -> np.ndarray:
        """NaN for a time that is missing or far off."""
        times = self.fitted.training.values[self.time]
        return np.where(times == times.clip(*self.model.design.ranges[self.time]), times, np.nan)

    @cached_property
    def _known(self) -> np.ndarray:
        return ~np.isnan(self._times)

    @cached_property
    def _series(self) -> np.ndarray:
        values = self.fitted.training.values
        return (values[self.by] if self.by else np.zeros(len(self._known), int))[self._known]

    @cached_property
    def clock(self) -> tuple[float, float]:
        """The last time, and the mean of the usual steps within a series, since months are unequal."""
        times = self._times[self._known]
        order = np.lexsort((times, self._series))
        gaps = np.diff(times[order])[np.diff(self._series[order]) == 0]
        if not len(gaps := gaps[gaps > 0]):
            return float(times.max()), float(np.ptp(times) or 1.0)
        usual = np.abs(np.log2(gaps / np.quantile(gaps, 0.5, method="lower"))) < 0.5
        return float(times.max()), float(gaps[usual].mean())

    @cached_property
    def _ticks(self) -> np.ndarray:
        return np.round((self._times - self.clock[0]) / self.clock[1])

    @cached_property
    def _pooling(self) -> Pooling:
        weights = self.fitted.training.weights[self._known]
        return Pooling.of(self._series, self._ticks[self._known], weights)

    @cached_property
    def _residuals(self) -> Residuals:
        training = self.fitted.training
        return Residuals.of(training, self.fitted.estimator.pilot, len(training.ids))

    @cached_property
    def _errors(self) -> np.ndarray:
        """About the median, on the model's scale. A censored one is drawn from beyond its limit."""
        training, residuals = self.fitted.training, self._residuals
        drawn = residuals.filled_in(self.fitted.estimator.pilot.centre) * residuals.sigma
        seen = training.modelled - self._along(self.median)
        return seen if training.sides is None else np.where(training.sides == 0, seen, drawn)

    @cached_property
    def _matrix(self) -> SplitMatrix:
        training = self.fitted.training
        return self.model.design.rows(training.values, len(training.ids))

    def _along(self, params: Params) -> np.ndarray:
        return self._matrix @ self.model.design.to_raw(params)

    @cached_property
    def _sigma(self) -> np.ndarray:
        if self.model.spread is None:
            return np.ones(len(self._known))
        return self._along(self.model.spread).clip(constants.LEAST_SIGMA)

    @cached_property
    def lean(self) -> float:
        """The errors' mean, with outliers pulled in about as far as the rules pull them."""
        errors, weights = self._errors / self._sigma, self.fitted.training.weights
        reach = (constants.OUTLYING_STEP + 1) * scale_of(errors, weights)
        return float(np.average(errors.clip(-reach, reach), weights=weights))

    @cached_property
    def noise(self) -> float:
        """Residuals are smaller than errors, as in (5.2)."""
        centre = self.fitted.estimator.pilot.centre
        found = scale_of(self._errors / self._sigma - self.lean, self.fitted.training.weights)
        kept = 1 - centre.residuals.share_used(centre.edf)
        return max(found, self.fitted.estimator.pilot.floor) / np.sqrt(kept)

    @cached_property
    def _curves(self) -> dict[bool, np.ndarray]:
        """The values of the trend's terms, by whether each series has its own."""
        design, training = self.model.design, self.fitted.training
        rows = Encoded.complete(training.values, len(training.ids))
        placed = zip(design.terms, design.slices, strict=True)
        return {
            t.kind == "random": values_on(t, self.median[at], rows)
            for t, at in placed
            if t.is_trend
        }

    def series_without(self, change: Params) -> list[Cells]:
        """If the coefficients of the other terms were changed so."""
        design, own = self.model.design, self._curves.get(True)
        others = change * np.repeat([not term.is_trend for term in design.terms], design.widths)
        values, known = sum(self._curves.values()) + self._errors - self._along(others), self._known
        sigma = self.noise * self._sigma[known]
        return split(self._pooling, values[known], sigma, None if own is None else own[known])

    def stages(self) -> Iterator[Stage]:
        """Each refit is one step of Fisher scoring from the whole fit, on the earlier rows alone."""
        pilot = self.fitted.estimator.pilot
        to_params = self.fitted.model_matrix.coordinates.to_params
        centre, problem = pilot.centre, pilot.scaled
        penalty = centre.solution.penalty.diagonal / centre.psi.curvature
        scores = self._residuals.psi / centre.psi.curvature
        rows = in_memory(problem.rows).with_response(scores)
        ticks = np.nan_to_num(self._ticks, nan=-1e300)
        origins = self._origins(len(self.fitted.model_matrix.design.shared.columns))
        gram, pull = 0 * problem.gram, 0 * penalty
        for since, (first, last) in zip(
            [-np.inf, *origins], pairwise([*origins, 0.0]), strict=False
        ):
            raw_gram, raw_pull = rows.restricted(
                np.flatnonzero((since < ticks) & (ticks <= first))
            ).sum(_normal_equations)
            gram, pull = gram + problem.reduce(raw_gram), pull + raw_pull @ problem.to_raw
            decay = 2 ** (first * self.clock[1] / self._half_life)  # of the weights, back then
            ridge = decay * (penalty + _HELD * problem.gram.diagonal()) + 1e-100
            step = factored(gram, ridge).solve(pull - decay * penalty * centre.coefficients)
            yield Stage(first, last, self.series_without(to_params @ step), self._strays)

    @property
    def _half_life(self) -> float:
        return self.fitted.training.grouping.half_life or np.inf

    @cached_property
    def _strays(self) -> np.ndarray:
        """For each cell, the error of one of its rows at random, less their mean."""
        errors, pooling = (self._errors / self._sigma)[self._known], self._pooling
        order = np.random.default_rng(0).permutation(len(errors))
        drawn = np.zeros(len(pooling.ticks))
        drawn[pooling.places[order]] = errors[order]
        return (drawn - pooling.means(errors)) * pooling.means(self._sigma[self._known])

    def _origins(self, columns: int) -> list[float]:
        ticks = np.unique(self._pooling.ticks)[:-1]
        ticks = ticks[int(constants.FIRST_ORIGIN * len(ticks)) :]
        ticks = ticks[ticks * self.clock[1] >= -constants.HALF_LIVES_TRIED * self._half_life]
        count = int(np.clip(_MOST_WORK / columns**3, _REFITS / 4, _REFITS))
        return [part[0] for part in np.array_split(ticks, count) if len(part)]


def _normal_equations(chunk: Chunk) -> Sums:
    weights = chunk.weight / chunk.sigma
    return chunk.matrix.gram(weights / chunk.sigma), chunk.matrix.transposed_product(
        weights * chunk.y
    )
