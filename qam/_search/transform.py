"""The scale on which a response is most nearly additive, and the bounds that its values suggest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._data.grouping import Grouping
from qam._data.rows import Training
from qam._dependence.columns import correlation_of
from qam._engine.pilot import Pilot
from qam._response.transform import Bounds, ResponseScale, named_scale
from qam._response.weighting import uncensored
from qam._terms.chunks import in_memory
from qam._terms.coordinates import Beta

_TAUS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_OUTER = 0.002


class Gain(NamedTuple):
    score: float
    standard_error: float
    in_loss: float  # the log of the ratio of losses, with σ(x) on both sides

    @property
    def is_clear(self) -> bool:
        return self.score > max(
            constants.SCALE_ERRORS * self.standard_error, constants.LEAST_SCALE_GAIN
        )


def noticed_bounds(response: EmpiricalDistribution, rows: float, stated: Bounds) -> Bounds:
    """Where none is stated: an end at which rows pile up, or else zero if the response never passes it."""

    def floor(points: np.ndarray, counts: np.ndarray) -> float:
        if len(points) > 1 and counts[0] >= max(
            constants.PILE_ROWS, constants.PILE_SHARE * counts[1]
        ):
            return float(points[0]) + 0.0
        return 0.0 if points[0] >= 0 else -np.inf

    counts = response.mass * rows + 1e-9
    low = stated[0] if np.isfinite(stated[0]) else floor(response.points, counts)
    high = (
        stated[1] if np.isfinite(stated[1]) else 0.0 - floor(-response.points[::-1], counts[::-1])
    )
    return (low, high) if low < high else stated


def reach_of(y: np.ndarray, scale: ResponseScale) -> Bounds:
    """Where automatic predictions stop: some way beyond the response, or at a sharp edge of it.

    In a tail, the last 10 values span about as much as the 90 before them. At an edge, a tenth.
    """
    y = np.unique(y)
    values, beyond = scale.forward(y), constants.REACH * np.ptp(y)

    def is_sharp(v: np.ndarray) -> bool:
        return len(v) > 200 and v[10] - v[0] < constants.SHARP_EDGE * (v[100] - v[10])

    low = y[0] - beyond * (not is_sharp(values))
    high = y[-1] + beyond * (not is_sharp(-values[::-1]))
    return float(low), float(high)


def candidate_scales(response: EmpiricalDistribution, bounds: Bounds) -> Iterator[ResponseScale]:
    """Those that can take every value."""
    y = response.points
    if len(y) < constants.FEWEST_TO_SMOOTH:
        return
    if y[0] > 0:
        yield ResponseScale("log", bounds=bounds)
    if y[0] >= 0:
        yield ResponseScale("sqrt", bounds=bounds)
    if y[0] == 0 == bounds[0] and response.mass[0] > constants.HEAVY_TIES:
        # A root is infinitely steep at zero, and would tear a pile there from the rows beside it.
        beside = EmpiricalDistribution.of(y[1:], response.mass[1:]).quantile(constants.ROOT_SHIFT)
        yield ResponseScale("sqrt", origin=-beside, bounds=bounds)
    if y[0] <= 0:  # straight over as many rows beside zero as lie at it or on its rarer side
        share = np.clip(min(response.mass[y <= 0].sum(), response.mass[y >= 0].sum()), 0.01, 0.5)
        sizes = EmpiricalDistribution.of(np.abs(y[y != 0]), response.mass[y != 0])
        yield ResponseScale("asinh", unit=sizes.quantile(share), bounds=bounds)
    if np.isfinite(bounds).all() or (y[0] >= 0 and 0.5 < y[-1] <= 1):
        yield named_scale("logit", bounds, y, response.mass)


@dataclass(frozen=True)
class Risk:
    """The check loss of a pilot's quantiles, in the response's units: 2 models × 5 τ × rows.

    The first model has the pilot's σ(x). The second has one spread for all rows, and so tells apart
    two scales that fit equally well in favour of the simpler.
    """

    losses: np.ndarray
    training: Training
    grouping: Grouping

    @classmethod
    def of(cls, scale: ResponseScale, training: Training, pilot: Pilot) -> "Risk":
        """Each loss is raised by its model's optimism, edf / n."""
        rows, to_raw = in_memory(pilot.plain.rows), pilot.plain.to_raw
        centre, y, weights = pilot.centre, training.response, training.weights

        def fitted(beta: Beta) -> np.ndarray:
            return scale.forward(y) - rows.gather(lambda chunk: chunk.residuals(to_raw @ beta))

        unscaled = pilot.plain.residuals(centre.coefficients, centre.spread).quantiles(_TAUS)
        quantiles = [
            [fitted(pilot.quantile(tau)) for tau in _TAUS],
            fitted(centre.coefficients) + unscaled[:, None],
        ]
        response = EmpiricalDistribution.of(y, weights)
        ends = response.quantile(_OUTER), response.quantile(1 - _OUTER)  # or outliers would decide
        known = uncensored(y, training.seen, training.formula.side, weights)
        residuals = known.y.clip(*ends) - known.stopped(scale.inverse(np.array(quantiles))).clip(
            *ends
        )
        residuals *= known.weights / weights
        edf = centre.edf + np.array([pilot.log_scale.edf if pilot.log_scale else 1, 1])
        optimism = np.exp(edf / pilot.plain.count)[:, None, None]
        return cls(
            residuals * (_TAUS[:, None] - (residuals < 0)) * optimism,
            training,
            pilot.plain_strata.grouping,
        )

    def gain_over(self, other: "Risk") -> Gain:
        """(10.1), with the standard error of the rows' paired differences."""
        weights = self.training.weights
        share = weights / weights.sum()
        ours, theirs = (risk.losses @ share + 1e-300 for risk in (self, other))
        mixture = np.array([1, constants.ONE_SPREAD_WEIGHT])
        by_row = other.losses / theirs[..., None] - self.losses / ours[..., None]
        differences = mixture @ by_row.mean(axis=1)
        effect = correlation_of(
            differences, weights, self.training.carried, self.grouping
        ).design_effect()
        error = np.sqrt(share @ differences**2 * effect / weights.sum())
        gains = np.log(theirs / ours).mean(axis=1)
        return Gain(float(mixture @ gains), float(error), float(gains[0]))
