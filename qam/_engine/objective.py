"""The penalised problem at one τ: about zero, or centred on the pilot (3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from qam import _constants as constants
from qam._dependence.correlation import UNCORRELATED, Correlation
from qam._dependence.strata import Strata
from qam._engine.pilot import Pilot, crowding, null_space_ridges
from qam._engine.shape import Change, near
from qam._engine.solver.censoring import for_rows, psi_on
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.irls import project
from qam._engine.solver.loss import LossFamily, SmoothLoss
from qam._engine.solver.problem import Problem
from qam._engine.tuning.penalties import LogLambdaBounds, Penalties
from qam._linalg.maps import IDENTITY, LinearMap, identity_beside, reduced
from qam._terms.chunks import Chunk, Raw, Sums
from qam._terms.coordinates import Beta, Coordinates, Extended, Variation

_MULTIPLIERS = "effects on the spread"


@dataclass(frozen=True)
class Objective:
    """Its coefficients are `Extended`; `to_model @ coefficients` is β."""

    tau: float
    loss_family: LossFamily
    coordinates: Coordinates
    pilot: Pilot
    unwinsorised: Problem
    to_model: LinearMap
    penalties: Penalties
    priors: np.ndarray  # their weights, before any design effect
    correlation: Correlation  # of the scores at the start
    names: list[str]  # of the λ to be chosen
    borrowed: np.ndarray  # the columns of β whose penalty is centred on the pilot
    start: Extended
    upwards: Extended  # lowers every residual by about 1
    noise: BinnedDistribution  # residuals about the pilot's centre, in these rows' unit
    winsorising_bound: float = constants.WINSORISING_BOUND
    changes: Sequence[Change] = ()  # of the shape, which `start` includes
    pilot_rho: np.ndarray | float = np.inf  # for a loss of unit curvature

    @property
    def count(self) -> float:
        return self.unwinsorised.count

    @property
    def spread(self) -> float:
        return max(self.noise.spread, self.pilot.floor)

    @cached_property
    def alpha(self) -> float:
        """The goal of the schedule."""
        return self.noise.bandwidth(self.tau, self.pilot.centre.edf, self.pilot.floor)

    def loss(self, multiple: float = 1.0) -> SmoothLoss:
        return for_rows(self.loss_family(self.tau, multiple * self.alpha, 0.0), self.noise)

    @cached_property
    def schedule(self) -> list[SmoothLoss]:
        return [self.loss(multiple) for multiple in constants.SCHEDULE]

    @cached_property
    def residuals_at_start(self) -> np.ndarray:
        """On `noise.points`."""
        return self.noise.points - self.noise.quantile(self.tau)

    def bias(self, loss: SmoothLoss) -> float:
        """How far above the start that loss has its minimum: where its ψ averages zero on `noise`."""
        offsets = loss.alpha * np.linspace(-1, 1, 33)
        means = self.noise.mean(loss.psi(self.residuals_at_start - offsets[:, None]))
        return float(np.interp(0, -means, offsets))

    @cached_property
    def _winsorised_range(self) -> tuple[float, float] | None:
        """Of residuals from the start (1.4), if any row comes near its ends."""
        median = self.noise.quantile(0.5) - self.noise.quantile(self.tau)
        reach = self.winsorising_bound * self.noise.unit_near(self.tau, self.pilot.floor)
        low, high = min(median, 0) - reach, max(median, 0) + reach
        near = self.residuals_at_start[0] < low / 2 or self.residuals_at_start[-1] > high / 2
        return (low, high) if near else None

    @cached_property
    def problem(self) -> Problem:
        ends = self._winsorised_range
        return self.unwinsorised.winsorised(self.start, *ends) if ends else self.unwinsorised

    def reaches_winsorised_rows(self, coefficients: Extended) -> bool:
        if not (ends := self._winsorised_range):
            return False
        rows, to_raw = self.unwinsorised.rows, self.unwinsorised.to_raw
        (count,) = rows.sum(_reached, to_raw @ self.start, to_raw @ coefficients, *ends, self.alpha)
        return bool(count)

    def with_bound(self, winsorising_bound: float) -> "Objective":
        return replace(self, winsorising_bound=winsorising_bound)

    def mean_curvature(self, loss: SmoothLoss) -> float:
        """E ψ'; at least that of one row."""
        mean = self.noise.mean(loss.curvature(self.residuals_at_start))
        return max(float(mean), 1 / (loss.alpha * (1 + self.noise.total)))

    @cached_property
    def curvature(self) -> float:
        """At the goal of the schedule."""
        return self.mean_curvature(self.loss())

    @property
    def curvatures(self) -> np.ndarray:
        """The diagonal of the expected Hessian."""
        return self.curvature * self.unwinsorised.gram.diagonal()

    @cached_property
    def bounds(self) -> LogLambdaBounds:
        return self.penalties.bounds(self.curvatures)

    @property
    def is_wide(self) -> bool:
        """Whether a working set (4.5) would pay, and has no levels, shapes or total variation to keep."""
        is_plain = not (
            self.unwinsorised.raw_layout or self.inequalities.shape[0] or self.variations
        )
        return is_plain and self.coordinates.size > constants.WIDE

    @property
    def has_very_many_levels(self) -> bool:
        """Whether a departure has so many that each stage is dear, and no sample of rows could lead."""
        layout = self.unwinsorised.raw_layout
        is_plain = self.correlation is UNCORRELATED and not self.noise.is_censored
        are_many = layout is not None and layout.levels.size > constants.VERY_MANY_LEVELS
        return bool(are_many and is_plain and self.borrowed.any())

    @property
    def first_rho(self) -> np.ndarray:
        """Rough enough to feel every λ's gradient, and never smoother than the signal allows."""
        pilots = self.pilot_rho + np.log(self.curvature)
        bounds = (
            self.penalties.bounds(self.curvatures, constants.FIRST_COLUMNS)
            if self.is_wide
            else self.bounds
        )
        return self.bounds.clip(np.minimum(bounds.middle, pilots))

    @cached_property
    def inequalities(self) -> sparse.csr_array:
        rows = self.coordinates.inequalities
        if not rows.shape[0]:
            return sparse.csr_array((0, len(self.start)))
        return sparse.csr_array(rows.toarray() @ self.to_model)

    @cached_property
    def variations(self) -> dict[int, Variation]:
        """The qss terms, by their place in ρ."""
        place = np.cumsum(self.coordinates.chosen) - 1
        return {int(place[term.surrogate]): term for term in self.coordinates.variations}

    @property
    def is_quadratic(self) -> np.ndarray:
        """Per λ: whether it is not a qss term's."""
        return ~np.isin(np.arange(len(self.names)), list(self.variations))

    @property
    def lambda_units(self) -> np.ndarray:
        """exp(ρ) over the user's λ, which is beside the mean loss; a qss term's is beside the sum."""
        return np.where(self.is_quadratic, self.count, 1.0)


def about_zero(pilot: Pilot, coordinates: Coordinates, tau: float, family: LossFamily) -> Objective:
    """The poster's problem: every row counts alike, and penalties pull towards zero."""
    noise = pilot.plain.residuals(pilot.centre.coefficients, pilot.centre.spread)
    start = pilot.centre.coefficients.copy()
    start[0] += noise.quantile(tau) * coordinates.has_constant
    penalties = Penalties.of(coordinates, pilot.plain.count)
    loss = _goal(pilot, noise, tau, family)
    correlation = _correlation(pilot, pilot.plain, pilot.plain_strata, loss, start)
    return Objective(
        tau=tau,
        loss_family=family,
        coordinates=coordinates,
        pilot=pilot,
        unwinsorised=pilot.plain,
        to_model=IDENTITY,
        penalties=penalties.priced(correlation.design_effects),
        correlation=correlation,
        priors=penalties.weights,
        names=coordinates.chosen_names,
        borrowed=np.zeros(coordinates.size, dtype=bool),
        start=start,
        upwards=np.eye(1, len(start))[0] * coordinates.has_constant,
        noise=noise,
        pilot_rho=pilot.centre.rho[: len(penalties)],
    )


def about_pilot(
    pilot: Pilot,
    coordinates: Coordinates,
    tau: float,
    family: LossFamily,
    changes: Sequence[Change],
) -> Objective:
    """Σ loss((y - x'β) / σ) + ½ δ'Sδ + ½ a'Ka, where β = β₀ + δ + Ba (3.2).

    B is p × m: a column for each term's effect on the spread, and for its part in each change of shape.
    The coefficients are (β₀ + δ, a), so `to_model` is [I, B], and the penalty's origin is (β₀, 0).
    """
    size, chosen = coordinates.size, coordinates.chosen
    guess, pilot = near(pilot, changes, tau)
    borrowed = np.ones(size, dtype=bool)
    for columns in coordinates.terms:  # a λ that the user fixed means what it says, about zero
        borrowed[columns] = not coordinates.penalties[~chosen, columns].any()
    spreads = _by_part(pilot.projected_sigma * borrowed, pilot, coordinates)
    shapes = [
        constants.SHAPE_MISFIT
        * c.at(tau)[2]
        * _by_part(c.solution.coefficients * borrowed, pilot, coordinates)
        for c in changes
    ]
    effects, first_shape = np.hstack([spreads, *shapes]), size + spreads.shape[1]

    def extended(values: np.ndarray) -> Extended:
        return np.r_[values, np.zeros(effects.shape[1])]

    own = map(extended, coordinates.penalties[chosen])
    weights = dict(zip(coordinates.chosen_names, own, strict=True))
    for name, ridge in null_space_ridges(coordinates, coordinates.penalties, lines=True).items():
        if ridge @ borrowed:
            weights[f"{name} (null space)"] = extended(ridge)
    position = np.arange(size + effects.shape[1])
    if spreads.size:
        weights[_MULTIPLIERS] = ((size <= position) & (position < first_shape)) * 1.0
    metric, noise = pilot.centre.solution.factor, pilot.centre.residuals
    start = extended(project(guess, metric, coordinates.inequalities))
    fixed, scaled = extended(coordinates.fixed_penalty(pilot.plain.count)), pilot.scaled
    fixed[first_shape:] = tau * (1 - tau) * noise.sparsity(tau, pilot.floor)  # a prior of N(0, 1)
    to_model = identity_beside(effects, like=coordinates.to_raw)
    gram = reduced(scaled.gram, to_model)
    priors = np.reshape([*weights.values()], (-1, len(start)))
    penalties = Penalties(priors, fixed, start * extended(borrowed))
    loss = _goal(pilot, pilot.centre.residuals, tau, family)
    correlation = _correlation(pilot, scaled, pilot.scaled_strata, loss, start[:size])
    design_effects = correlation.through(to_model).design_effects
    prices = _prices(coordinates, tau, scaled.count / correlation.design_effect(), len(start))
    if size > constants.WIDE and (gamma := crowding(penalties, scaled.count)) > 2:
        prices = prices * np.full(len(start), np.sqrt(gamma - 1))  # or chance would find departures
    return Objective(
        tau=tau,
        loss_family=family,
        coordinates=coordinates,
        pilot=pilot,
        unwinsorised=Problem(scaled.rows, scaled.to_raw @ to_model, gram, scaled.count),
        to_model=to_model,
        penalties=penalties.scaled(design_effects).priced(design_effects * prices),
        priors=priors,
        correlation=correlation,
        names=list(weights),
        borrowed=borrowed,
        changes=changes,
        start=start,
        upwards=np.r_[
            pilot.projected_sigma * borrowed - spreads.sum(axis=1), position[size:] < first_shape
        ],
        noise=pilot.centre.residuals,
    )


def _prices(coordinates: Coordinates, tau: float, rows: float, size: int) -> np.ndarray | float:
    """What QGACV charges for each column's edf, over its usual price (4.4).

    In a tail that price is several times the optimism of a column. That is wise for curves, but it
    would hold a line or a factor to the pilot against the evidence of thousands of rows.
    """
    lines, tail = np.flatnonzero(coordinates.are_parametric[coordinates.owners]), min(tau, 1 - tau)
    if len(lines) < 2:
        return 1.0
    fair = tau * (1 - tau) * 2 * tail / (2 * tail + 1) * 2 * np.pi * np.exp(ndtri(tau) ** 2)
    doubt = 1 / (1 + rows * tail / len(lines) / constants.ROWS_BEYOND_PER_LINE)
    prices = np.ones(size)
    prices[lines] = fair + (1 - fair) * doubt
    return prices


def _goal(pilot: Pilot, noise: BinnedDistribution, tau: float, family: LossFamily) -> SmoothLoss:
    return for_rows(family(tau, noise.bandwidth(tau, pilot.centre.edf, pilot.floor), 0.0), noise)


def _correlation(
    pilot: Pilot, problem: Problem, strata: Strata, loss: SmoothLoss, start: Beta
) -> Correlation:
    """Of the scores at this τ, which in a tail are less alike than the centre's."""
    if pilot.centre.correlation is UNCORRELATED:
        return UNCORRELATED
    psi, hat = partial(psi_on, loss, problem.to_raw @ start), partial(pilot.centre.hat_on, problem)
    return strata.correlation(problem.rows, psi, hat, is_own=False)


def _by_part(coefficients: Beta, pilot: Pilot, coordinates: Coordinates) -> np.ndarray:
    """A column for each part, holding its share of these coefficients, where that is not negligible."""
    effects = np.zeros((coordinates.size, len(coordinates.parts)))
    effects[np.arange(1, coordinates.size), coordinates.owners[1:]] = coefficients[1:]
    squares = np.einsum("ij,ij->j", effects, pilot.scaled.gram @ effects)
    return effects[:, squares > constants.NEGLIGIBLE_SPREAD_EFFECT]


def _reached(chunk: Chunk, start: Raw, raw: Raw, low: float, high: float, margin: float) -> Sums:
    before = chunk.residuals(start)
    moved = before - chunk.residuals(raw)
    reached = (before > high) & (moved > high - margin) | (before < low) & (moved < low + margin)
    return (reached.sum(),)
