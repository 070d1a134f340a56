"""The penalised problem for one quantile level, in its plain form and centred on the pilot."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qam._design.coordinates import IDENTITY, Coordinates, Matrix
from qam._design.rows import Chunk, Sums
from qam._estimation.pilot import Pilot, free_parts
from qam._smoothing.penalties import Box, Penalties
from qam._solver.distribution import Distribution
from qam._solver.irls import project
from qam._solver.loss import SmoothedCheck
from qam._solver.problem import Problem

SCHEDULE = (4, 2, 1)  # α at each stage, over its goal
_BANDWIDTH = 4.0
_CENTRED_FENCE, _PLAIN_FENCE = 20.0, 1000.0  # in spreads
_SPREAD_EFFECTS = "effects on the spread"


@dataclass(frozen=True)
class Level:
    """θ here may have extra coordinates; `collapse @ θ` is in the model's."""

    tau: float
    unfenced: Problem
    collapse: Matrix
    penalties: Penalties
    names: list[str]  # of the λ to be chosen
    borrowed: np.ndarray  # the model's columns whose penalty is centred on the pilot
    start: np.ndarray
    noise: Distribution  # residuals about the pilot's centre, in these rows' unit
    spread: float
    alpha: float
    fence: float

    @property
    def losses(self) -> list[SmoothedCheck]:
        return [SmoothedCheck(self.tau, multiple * self.alpha) for multiple in SCHEDULE]

    @cached_property
    def residuals_at_start(self) -> np.ndarray:
        """On `noise.points`."""
        return self.noise.points - self.noise.quantile(self.tau)

    @cached_property
    def _fences(self) -> tuple[float, float]:
        middle = self.noise.quantile(0.5) - self.noise.quantile(self.tau)
        return min(middle, 0) - self.fence * self.spread, max(middle, 0) + self.fence * self.spread

    @cached_property
    def _has_wild_rows(self) -> bool:
        low, high = self._fences
        return bool(self.residuals_at_start[0] < low / 2 or self.residuals_at_start[-1] > high / 2)

    @cached_property
    def problem(self) -> Problem:
        return (
            self.unfenced.fenced(self.start, *self._fences)
            if self._has_wild_rows
            else self.unfenced
        )

    def reaches_fence(self, point: np.ndarray) -> bool:
        if not self._has_wild_rows:
            return False
        raws = (self.unfenced.transform @ self.start, self.unfenced.transform @ point)
        return bool(self.unfenced.rows.sum(_at_fence, *raws, *self._fences, self.alpha)[0])

    def widened(self) -> "Level":
        return replace(self, fence=self.fence * 1000)

    @cached_property
    def curvature(self) -> float:
        """Of the last stage's loss, on average."""
        mean = self.noise.mean(self.losses[-1].curvature(self.residuals_at_start))
        return max(float(mean), 1 / (self.alpha * (1 + self.noise.total)))

    @cached_property
    def box(self) -> Box:
        return self.penalties.box(self.curvature * self.unfenced.gram.diagonal())


def plain_level(pilot: Pilot, coordinates: Coordinates, tau: float) -> Level:
    """The poster's problem: every row counts alike, and penalties pull towards zero."""
    size, chosen = coordinates.size, np.isnan(coordinates.fixed)
    noise = pilot.plain.residuals(pilot.centre.point, pilot.centre.spread)
    spread, start = max(noise.spread, pilot.floor), pilot.centre.point.copy()
    start[0] += noise.quantile(tau) * coordinates.has_constant
    penalties = Penalties(coordinates.penalties[chosen], _fixed(pilot, coordinates), np.zeros(size))
    return Level(
        tau, pilot.plain, IDENTITY, penalties, _chosen_names(coordinates),
        np.zeros(size, dtype=bool), start, noise, spread, _alpha(pilot, spread), _PLAIN_FENCE,
    )  # fmt: skip


def centred_level(pilot: Pilot, coordinates: Coordinates, tau: float) -> Level:
    """Penalise the departure from the pilot's quantile, null spaces included.

    Each term's effect on the spread also gets a multiplier of its own. A covariate that widens only
    one tail then costs one degree of freedom, not a whole curve.
    """
    size, spread = coordinates.size, pilot.centre.spread
    borrowed = np.ones(size, dtype=bool)
    for columns in coordinates.terms:  # a λ that the user fixed means what it says, about zero
        given = ~np.isnan(coordinates.fixed) & coordinates.penalties[:, columns].any(axis=1)
        borrowed[columns] = not given.any()
    ridges = free_parts(coordinates, coordinates.penalties, parametric=True)
    ridges = {f"{name} (null space)": ridge for name, ridge in ridges.items() if ridge @ borrowed}
    directions = _spread_effects(pilot, coordinates, borrowed)
    extra = directions.shape[1]
    weights = np.vstack([coordinates.penalties[np.isnan(coordinates.fixed)], *ridges.values()])
    weights = np.pad(weights, ((0, min(extra, 1)), (0, extra)))
    weights[len(weights) - min(extra, 1) :, size:] = 1
    names = [*_chosen_names(coordinates), *ridges, *[_SPREAD_EFFECTS][:extra]]
    start = project(pilot.quantile(tau), pilot.centre.ridge.factor, coordinates.inequalities)
    fixed, origin, start = (
        np.pad(v, (0, extra)) for v in (_fixed(pilot, coordinates), start * borrowed, start)
    )
    collapse = _beside(
        np.eye(size) if isinstance(coordinates.transform, np.ndarray) else sparse.eye_array(size),
        directions,
    )
    scaled = pilot.scaled
    problem = Problem(
        scaled.rows, scaled.transform @ collapse, collapse.T @ scaled.gram @ collapse, scaled.count
    )
    return Level(
        tau, problem, collapse, Penalties(weights, fixed, origin), names, borrowed, start,
        pilot.centre.residuals, spread, _alpha(pilot, spread), _CENTRED_FENCE,
    )  # fmt: skip


def _alpha(pilot: Pilot, spread: float) -> float:
    return float(
        _BANDWIDTH * spread * min(max(pilot.centre.edf, 1) / pilot.plain.count, 1) ** (1 / 3)
    )


def _fixed(pilot: Pilot, coordinates: Coordinates) -> np.ndarray:
    """The user's λ multiply the penalty beside the mean loss; ours, beside the sum."""
    return pilot.plain.count * np.nan_to_num(coordinates.fixed) @ coordinates.penalties


def _chosen_names(coordinates: Coordinates) -> list[str]:
    return [coordinates.penalty_names[j] for j in np.flatnonzero(np.isnan(coordinates.fixed))]


def _spread_effects(pilot: Pilot, coordinates: Coordinates, borrowed: np.ndarray) -> np.ndarray:
    """A column per part: its share of scale(x), where that is not negligible."""
    directions = [np.zeros((coordinates.size, 0))]
    for columns in coordinates.parts.values():
        columns = columns[(columns > 0) & borrowed[columns]]
        part = pilot.shape[columns]
        if part @ pilot.scaled.gram[np.ix_(columns, columns)] @ part > 1e-2:
            directions.append(np.zeros((coordinates.size, 1)))
            directions[-1][columns, 0] = part
    return np.hstack(directions)


def _beside(left: Matrix, right: np.ndarray) -> Matrix:
    if isinstance(left, np.ndarray):
        return np.hstack([left, right])
    return sparse.csr_array(sparse.hstack([left, sparse.csr_array(right)]))


def _at_fence(
    chunk: Chunk, start: np.ndarray, raw: np.ndarray, low: float, high: float, margin: float
) -> Sums:
    before = chunk.residuals(start)
    moved = before - chunk.residuals(raw)
    reached = (before > high) & (moved > high - margin) | (before < low) & (moved < low + margin)
    return (reached.sum(),)
