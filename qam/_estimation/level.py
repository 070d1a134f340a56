"""The penalised problem for one quantile level, in its plain form and centred on the pilot."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qam._design.coordinates import IDENTITY, Coordinates, Matrix
from qam._design.rows import Chunk, Sums
from qam._estimation.pilot import Pilot, free_parts
from qam._solver.distribution import BinnedDistribution
from qam._solver.irls import project
from qam._solver.loss import SmoothedCheck
from qam._solver.problem import Problem
from qam._tuning.penalties import LogLambdaBounds, Penalties

SCHEDULE = (4, 2, 1)  # α at each stage, over its goal
_BANDWIDTH = 3.0
_FENCE = 30.0  # in spreads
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
    noise: BinnedDistribution  # residuals about the pilot's centre, in these rows' unit
    floor: float  # of that unit
    pilot_edf: float
    fence: float = _FENCE
    pilot_rho: np.ndarray | float = np.inf  # for a loss of unit curvature

    @property
    def spread(self) -> float:
        return max(self.noise.spread, self.floor)

    @cached_property
    def unit(self) -> float:
        return self.noise.unit_near(self.tau, self.floor)

    @property
    def alpha(self) -> float:
        """The goal of the schedule."""
        return float(
            _BANDWIDTH * self.unit * min(max(self.pilot_edf, 1) / self.unfenced.count, 1) ** (1 / 3)
        )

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
        return min(middle, 0) - self.fence * self.unit, max(middle, 0) + self.fence * self.unit

    @cached_property
    def _has_wild_rows(self) -> bool:
        low, high = self._fences
        return bool(self.residuals_at_start[0] < low / 2 or self.residuals_at_start[-1] > high / 2)

    @cached_property
    def problem(self) -> Problem:
        return (
            self.unfenced.winsorised(self.start, *self._fences)
            if self._has_wild_rows
            else self.unfenced
        )

    def reaches_fence(self, coefficients: np.ndarray) -> bool:
        if not self._has_wild_rows:
            return False
        raws = (self.unfenced.to_raw @ self.start, self.unfenced.to_raw @ coefficients)
        return bool(self.unfenced.rows.sum(_at_fence, *raws, *self._fences, self.alpha)[0])

    def widened(self) -> "Level":
        return replace(self, fence=self.fence * 1000)

    @cached_property
    def curvature(self) -> float:
        """Of the last stage's loss, on average."""
        mean = self.noise.mean(self.losses[-1].curvature(self.residuals_at_start))
        return max(float(mean), 1 / (self.alpha * (1 + self.noise.total)))

    @cached_property
    def bounds(self) -> LogLambdaBounds:
        return self.penalties.bounds(self.curvature * self.unfenced.gram.diagonal())

    @property
    def first_rho(self) -> np.ndarray:
        """Rough enough to feel every λ's gradient, and never smoother than the signal allows."""
        return self.bounds.clip(
            np.minimum(self.bounds.middle, self.pilot_rho + np.log(self.curvature))
        )


def plain_level(pilot: Pilot, coordinates: Coordinates, tau: float) -> Level:
    """The poster's problem: every row counts alike, and penalties pull towards zero."""
    size, chosen = coordinates.size, np.isnan(coordinates.fixed)
    noise = pilot.plain.residuals(pilot.centre.coefficients, pilot.centre.spread)
    start = pilot.centre.coefficients.copy()
    start[0] += noise.quantile(tau) * coordinates.has_constant
    penalties = Penalties(
        coordinates.penalties[chosen], coordinates.fixed_penalty(pilot.plain.count), np.zeros(size)
    )
    assert pilot.centre.rho is not None
    return Level(
        tau=tau,
        unfenced=pilot.plain,
        collapse=IDENTITY,
        penalties=penalties,
        names=_chosen_names(coordinates),
        borrowed=np.zeros(size, dtype=bool),
        start=start,
        noise=noise,
        floor=pilot.floor,
        pilot_edf=pilot.centre.edf,
        pilot_rho=pilot.centre.rho[: len(penalties)],
    )


def centred_level(pilot: Pilot, coordinates: Coordinates, tau: float) -> Level:
    """Penalise the departure from the pilot's quantile, null spaces included.

    Each term's effect on the spread also gets a multiplier of its own. A covariate that widens only
    one tail then costs one degree of freedom, not a whole curve.
    """
    size, chosen = coordinates.size, np.isnan(coordinates.fixed)
    borrowed = np.ones(size, dtype=bool)
    for columns in coordinates.terms:  # a λ that the user fixed means what it says, about zero
        borrowed[columns] = not coordinates.penalties[~chosen, columns].any()
    directions = _spread_effects(pilot, coordinates, borrowed)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.r_[values, np.zeros(directions.shape[1])]

    weights = dict(
        zip(_chosen_names(coordinates), map(padded, coordinates.penalties[chosen]), strict=True)
    )
    for name, ridge in free_parts(coordinates, coordinates.penalties, parametric=True).items():
        if ridge @ borrowed:
            weights[f"{name} (null space)"] = padded(ridge)
    if directions.size:
        weights[_SPREAD_EFFECTS] = 1 - padded(np.ones(size))
    start = padded(
        project(pilot.quantile(tau), pilot.centre.solution.factor, coordinates.inequalities)
    )
    fixed, scaled = padded(coordinates.fixed_penalty(pilot.plain.count)), pilot.scaled
    collapse = _identity_beside(directions, dense=isinstance(coordinates.to_raw, np.ndarray))
    gram = collapse.T @ scaled.gram @ collapse
    return Level(
        tau=tau,
        unfenced=Problem(scaled.rows, scaled.to_raw @ collapse, gram, scaled.count),
        collapse=collapse,
        penalties=Penalties(
            np.reshape([*weights.values()], (-1, len(start))), fixed, start * padded(borrowed)
        ),
        names=list(weights),
        borrowed=borrowed,
        start=start,
        noise=pilot.centre.residuals,
        floor=pilot.floor,
        pilot_edf=pilot.centre.edf,
    )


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


def _identity_beside(columns: np.ndarray, dense: bool) -> Matrix:
    if dense:
        return np.hstack([np.eye(len(columns)), columns])
    return sparse.hstack([sparse.eye_array(len(columns)), sparse.csr_array(columns)], "csr")


def _at_fence(
    chunk: Chunk, start: np.ndarray, raw: np.ndarray, low: float, high: float, margin: float
) -> Sums:
    before = chunk.residuals(start)
    moved = before - chunk.residuals(raw)
    reached = (before > high) & (moved > high - margin) | (before < low) & (moved < low + margin)
    return (reached.sum(),)
