"""What a response's values suggest: its bounds, and the transform that makes it most additive."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._data.grouping import OrderedRows
from qam._dependence.columns import correlation_of
from qam._engine.pilot import Pilot
from qam._engine.preparation import estimator_on, whole_problem
from qam._engine.settings import Settings
from qam._formula.survival import WITHIN
from qam._formula.syntax import display
from qam._progress import doing
from qam._response.bounds import UNBOUNDED, Bounds, closed
from qam._response.kinds import Response
from qam._response.training import Training
from qam._response.transform import Transform
from qam._search.growth import with_smaller_bases
from qam._terms.chunks import in_memory
from qam._terms.coordinates import Beta
from qam._terms.model_matrix import build_model_matrix

_TAUS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_OUTER = 0.002

_MOST_ROWS = 3000
_MANY_PATTERNS = 20  # of covariates: with fewer, each row of a table of counts may be a whole cell


class Gain(NamedTuple):
    score: float
    standard_error: float
    in_loss: float  # the log of the ratio of losses, with σ(x) on both sides

    @property
    def is_clear(self) -> bool:
        return self.score > max(
            constants.TRANSFORM_ERRORS * self.standard_error, constants.LEAST_TRANSFORM_GAIN
        )


def best_transform(training: Training, settings: Settings) -> tuple[Response, float]:
    """The identity, unless another is clearly better (10.1); and the log of the loss that it saves."""
    if not (candidates := list(_candidates(training))):
        return training.response, 0.0
    doing("choosing a transform")
    some = training.without_remainder().subsample(_MOST_ROWS)
    # A cycle that drifts could grow with the trend, and so hide that it is a multiple of it.
    some = some.with_smooths(tuple(spec for spec in some.formula.smooths if not spec.is_drift))
    some = with_smaller_bases(some, constants.COLUMNS_FOR_CHOICE)
    model_matrix = build_model_matrix(some)
    problem = whole_problem(model_matrix)

    def risk(response: Response) -> Risk:
        rows = replace(some, response=response)
        chunks = in_memory(problem.rows).with_response(rows.modelled).carrying(rows.censored)
        on_scale = replace(problem, rows=chunks)
        return Risk.of(rows, estimator_on(on_scale, model_matrix.coordinates, settings, rows).pilot)

    usual = risk(training.response)
    gains = [risk(response).gain_over(usual) for response in candidates]
    if not any(gain.is_clear for gain in gains):
        return training.response, 0.0
    best = int(np.argmax([gain.score for gain in gains]))
    return candidates[best], gains[best].in_loss


def with_like_transform(training: Training, earlier: Transform) -> Response | None:
    """The candidate of that kind, unless these rows rule it out."""
    for response in (training.response, *_candidates(training)):
        found = response.transform
        if (found.name, found.origin == 0) == (earlier.name, earlier.origin == 0):
            return response
    return None


def _candidates(training: Training) -> Iterator[Response]:
    """The transforms that can take every value, and leave room beyond each censored one."""
    response, values = training.response, EmpiricalDistribution.of(training.y, training.weights)
    y, mass, limits = values.points, values.mass, response.continuous.bounds.limits
    if len(y) < constants.FEWEST_TO_SMOOTH:
        return
    below, above = (_is_censored_towards(side, response, training) for side in (-1, 1))
    if y[0] > 0:
        yield replace(response, transform=Transform("log"))
    if y[0] > 0 or (y[0] == 0 and not below):
        yield replace(response, transform=Transform("sqrt"))
    if y[0] == 0 == limits[0] and mass[0] > constants.HEAVY_TIES:
        # A root is infinitely steep at zero, and would tear a pile there from the rows beside it.
        beside = EmpiricalDistribution.of(y[1:], mass[1:]).quantile(constants.ROOT_SHIFT)
        yield replace(response, transform=Transform("sqrt", origin=-beside))
    if y[0] <= 0:  # straight over as many rows beside zero as lie at it or on its rarer side
        share = np.clip(min(mass[y <= 0].sum(), mass[y >= 0].sum()), 0.01, 0.5)
        unit = EmpiricalDistribution.of(np.abs(y[y != 0]), mass[y != 0]).quantile(share)
        yield replace(response, transform=Transform("asinh", unit=unit))
    if np.isfinite(limits).all() or (y[0] >= 0 and 0.5 < y[-1] <= 1 and not (below or above)):
        bounds = replace(response.bounds, piles=closed(response.bounds.limits))
        logit = Transform.named("logit", closed(limits), y, mass)
        yield replace(response, transform=logit, bounds=bounds)


@dataclass(frozen=True)
class Risk:
    """The check loss of a pilot's quantiles, in the response's units: 2 models × 5 τ × rows.

    The first model has the pilot's σ(x). The second has one spread for all rows, and so tells apart
    two scales that fit equally well in favour of the simpler.
    """

    losses: np.ndarray
    training: Training

    @classmethod
    def of(cls, training: Training, pilot: Pilot) -> "Risk":
        """Each loss is raised by its model's optimism, edf / n."""
        rows, to_raw = in_memory(pilot.plain.rows), pilot.plain.to_raw
        centre, y, weights = pilot.centre, training.y, training.weights
        response = training.response.continuous

        def fitted(beta: Beta) -> np.ndarray:
            residuals = rows.gather(lambda chunk: chunk.residuals(to_raw @ beta))
            return response.transform.forward(y) - residuals

        unscaled = pilot.plain.residuals(centre.coefficients, centre.spread).quantiles(_TAUS)
        quantiles = [
            [fitted(pilot.quantile(tau)) for tau in _TAUS],
            fitted(centre.coefficients) + unscaled[:, None],
        ]
        marginal, known = EmpiricalDistribution.of(y, weights), training.outcomes.uncensored()
        ends = marginal.quantile(_OUTER), marginal.quantile(1 - _OUTER)  # or outliers would decide
        predicted = known.stopped(response.decode(np.array(quantiles)))
        residuals = known.y.clip(*ends) - predicted.clip(*ends)
        residuals *= known.weights / weights
        edf = centre.edf + np.array([pilot.log_sigma_fit.edf if pilot.log_sigma_fit else 1, 1])
        optimism = np.exp(edf / pilot.plain.count)[:, None, None]
        return cls(residuals * (_TAUS[:, None] - (residuals < 0)) * optimism, training)

    def gain_over(self, other: "Risk") -> Gain:
        """(10.1), with the standard error of the rows' paired differences."""
        weights = self.training.weights
        share = weights / weights.sum()
        ours, theirs = (risk.losses @ share + 1e-300 for risk in (self, other))
        mixture = np.array([1, constants.ONE_SPREAD_WEIGHT])
        by_row = other.losses / theirs[..., None] - self.losses / ours[..., None]
        differences = mixture @ by_row.mean(axis=1)
        effect = correlation_of(
            differences, weights, self.training.carried, self.training.grouping
        ).design_effect()
        error = np.sqrt(share @ differences**2 * effect / weights.sum())
        gains = np.log(theirs / ours).mean(axis=1)
        return Gain(float(mixture @ gains), float(error), float(gains[0]))


def guessed_bounds(rows: OrderedRows, response: Response) -> Bounds:
    """On a side with no stated bound: an end where rows pile up, or else a zero that none passes.

    The last value on a censored side is where watching stopped, so nothing is guessed there.
    """
    y, stated = response.recorded(rows.values), response.bounds.stated
    piles, sign = list(UNBOUNDED), list(UNBOUNDED)
    for end, side in enumerate((-1, 1)):
        if np.isfinite(stated[end]) or _is_censored_towards(side, response, rows):
            continue
        if is_pile(rows, side * y):
            piles[end] = side * float(np.max(side * y)) + 0.0
        elif np.max(side * y) <= 0:
            sign[end] = 0.0
    guessed = replace(response.bounds, piles=(piles[0], piles[1]), sign=(sign[0], sign[1]))
    return guessed if guessed.limits[0] < guessed.limits[1] else response.bounds


def is_pile(rows: OrderedRows, y: np.ndarray) -> bool:
    """Whether many rows share the largest y. One row is no pile, whatever its weight."""
    if (last := y == y.max()).all():
        return False
    counts = rows.grouping.copies(rows.weights, rows.carried)
    beside = counts @ (y == y[~last].max())
    if counts @ last + 1e-9 < max(constants.PILE_ROWS, constants.PILE_SHARE * beside):
        return False
    if any(np.ptp(x[last]) for x in rows.values.values()):
        return True
    covariates = pd.DataFrame({n: rows.values[n] for n in map(display, rows.formula.covariates)})
    return len(covariates.drop_duplicates()) < _MANY_PATTERNS


def has_inflated_zeros(counts: np.ndarray, weights: np.ndarray) -> bool:
    """Whether zeros pile up in a step so narrow beside the other counts that smoothing would blur it."""
    zeros, ones, few, all_rows = (weights @ (counts <= most) for most in (0, 1, 2, np.inf))
    is_pile = zeros >= max(constants.INFLATED_ZEROS * all_rows, 1.5 * (ones - zeros))
    return bool(is_pile and few - zeros < (all_rows - zeros) / 2)


def with_reach(training: Training) -> Training:
    """Automatic predictions stop some way beyond the responses, or at a sharp edge of them.

    In a tail, the last 10 values span about as much as the 90 before them. At an edge, a tenth.
    """
    response, y = training.response, np.unique(training.y)

    def end(side: int) -> float:
        if _is_censored_towards(side, response, training):
            return side * np.inf
        v = -side * response.transform.forward(y[::-side][:101])
        is_sharp = len(y) > 200 and v[10] - v[0] < constants.SHARP_EDGE * (v[100] - v[10])
        return float(y[::-side][0] + side * constants.REACH * np.ptp(y) * (not is_sharp))

    bounds = replace(response.bounds, reach=(end(-1), end(1)))
    return replace(training, response=replace(response, bounds=bounds))


def _is_censored_towards(side: int, response: Response, rows: OrderedRows) -> bool:
    censoring = response.censoring
    if censoring is None:
        return False
    sides = censoring.sides(rows.values)[~censoring.seen(rows.values)]
    # A row within an interval is recorded at its upper end, which many rows may share.
    return bool(np.isin(sides, (side, WITHIN)).any())
