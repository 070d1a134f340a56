"""The pilot's third part: skewness and tails that change with the covariates, (2.8) to (2.11)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from qam import _constants as constants
from qam._dependence.correlation import Correlation
from qam._engine.pilot import Pilot, Sigma, pilot_penalties, smallest_residual
from qam._engine.solver.censored_rows import Censored
from qam._engine.solver.censoring import completed
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.problem import Problem
from qam._engine.tuning.marginal_likelihood import EdfPrior, maximise_likelihood
from qam._engine.tuning.penalised import PenalisedSolution
from qam._linalg.maps import Expansion
from qam._terms.chunks import Chunk, Raw, Sums
from qam._terms.coordinates import Beta, Coordinates

_CELLS = 14  # of the residuals, on each of which a score is straight
_WINDOW = 0.4  # probits, on each side, over which a slope is taken
_FEWEST_BEYOND = 0.002  # the share of rows beyond the outermost cell
_NEARLY_SHRUNK = 4.0  # in log λ, past the value that leaves one degree of freedom


def bends(z: np.ndarray) -> np.ndarray:
    """g (2.8): skewness, tail weight, each half on its own, and each far tail on its own."""
    halves, tails = (np.maximum(np.array([z, -z]) - start, 0) for start in (0, 1))
    return np.vstack([(z**2 - 1) / 2, (z**3 - 3 * z) / 6, halves**2 / 2, tails])


@dataclass(frozen=True)
class Change:
    """One way in which the shape changes: x'c times a function D of τ, in the response's units."""

    solution: PenalisedSolution  # c
    dispersion: float  # its covariance is this times the solution's inverse
    probits: np.ndarray
    profile: np.ndarray  # D (2.10), at those
    stretch: np.ndarray  # D' / Q'
    size: np.ndarray  # of the changes that D stands for

    def at(self, tau: float) -> tuple[float, ...]:
        """D, D' / Q', and the size."""
        curves = self.profile, self.stretch, self.size
        return tuple(float(np.interp(ndtri(tau), self.probits, curve)) for curve in curves)


@dataclass(frozen=True)
class BendScores:
    """For each bend, a function of the residual whose mean is x'c / σ (2.9). It is piecewise linear."""

    knots: np.ndarray
    values: np.ndarray  # a row for each bend
    variances: np.ndarray
    leaks: np.ndarray  # how much the score in each row responds to the bend in each column

    @classmethod
    def of(cls, noise: BinnedDistribution, edges: np.ndarray) -> "BendScores":
        """The cells lie between the probits `edges`. Each is moved by a constant, Q, and the bends.

        This is generalised least squares on a ramp for each cell, with the first two as nuisances.
        """
        knots = noise.quantiles(ndtr(edges))
        moves = np.mean(
            [_moves(noise, edges[:-1] + h * np.diff(edges))[0] for h in (0.25, 0.75)], 0
        )
        ramps = ((noise.points - knots[:-1, None]) / np.diff(knots)[:, None]).clip(0, 1)
        means = noise.mean(ramps)
        covariance = (ramps * noise.counts) @ ramps.T / noise.total - np.outer(means, means)
        responses = moves * np.diff(ndtr(edges)) / np.diff(knots)
        weighted = np.linalg.solve(covariance + 1e-9 * np.eye(len(means)), responses.T)
        information = responses @ weighted
        nuisance = np.linalg.solve(information[:2, :2], information[:2, 2:])
        mixtures = np.vstack([-nuisance, np.eye(len(moves) - 2)])
        left = mixtures.T @ information[:, 2:]
        steps = (weighted @ mixtures / left.diagonal()).T
        values = np.column_stack([0 * steps[:, 0], steps.cumsum(axis=1)]) - (steps @ means)[:, None]
        return cls(knots, values, 1 / left.diagonal(), left / left.diagonal()[:, None])

    def on(self, raw: Raw, noise: BinnedDistribution, chunk: Chunk) -> Iterator[np.ndarray]:
        residuals = completed(chunk.residuals(raw), Censored.in_chunk(chunk), noise)
        place = np.interp(residuals, self.knots, np.arange(len(self.knots)))
        place -= (cell := place.astype(np.intp).clip(max=len(self.knots) - 2))
        return (values[cell] + np.diff(values)[cell] * place for values in self.values)


def changes_of_shape(pilot: Pilot, coordinates: Coordinates) -> list[Change]:
    """Those that the residuals show, the clearest first. Usually there are none."""
    noise, problem = pilot.centre.residuals, pilot.scaled
    if pilot.log_sigma_fit is None or problem.count < constants.FEWEST_FOR_SHAPE:
        return []
    reach = -ndtri(max(constants.SHAPE_ROWS_BEYOND / problem.count, _FEWEST_BEYOND))
    edges = np.linspace(-reach, reach, _CELLS + 1)
    if np.diff(noise.quantiles(ndtr(edges))).min() <= 1e-3 * pilot.centre.spread:
        return []  # an atom has no shape to change
    scores = BendScores.of(noise, edges)
    on_rows = partial(scores.on, problem.to_raw @ pilot.centre.coefficients, noise)
    pulls = problem.rows.sum(_pulls, on_rows)[0] @ problem.to_raw
    skew = partial(_first, on_rows)
    correlation = pilot.scaled_strata.correlation(problem.rows, skew, pilot.centre.hat, False)
    probits = np.linspace(-reach - 0.5, reach + 0.5, 41)
    found = list(_pursued(pulls, scores, problem, correlation, coordinates))
    if found and Sigma.of(pilot.plain, pilot.log_sigma_fit).is_floored:
        return []  # the residuals differ in size, which the scores mistake for shape
    return [Change(c, phi, probits, *_profiles(pilot, probits, k)) for k, c, phi in found]


def _moves(noise: BinnedDistribution, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A shift, a stretch and each bend, as moves of the residuals' quantiles; and Q'."""
    below, quantiles, above = (noise.quantiles(ndtr(z + h)) for h in (-_WINDOW, 0, _WINDOW))
    slope = (above - below) / (2 * _WINDOW) + 1e-9 * noise.spread
    return np.vstack([noise.spread + 0 * z, quantiles, slope * bends(z)]), slope


def _pursued(
    pulls: np.ndarray,
    scores: BendScores,
    problem: Problem,
    correlation: Correlation,
    coordinates: Coordinates,
) -> Iterator[tuple[int, PenalisedSolution, float]]:
    """Take the bend with the most evidence, fit it in the terms that show it, and go on with the rest."""
    penalties, owners = pilot_penalties(coordinates, problem.count)[1], coordinates.owners

    def expansion(k: int) -> Expansion:
        return correlation.discounted(Expansion(0 * pulls[k], 0.0, -pulls[k], problem.gram))

    bounds = penalties.bounds(expansion(0).hessian.diagonal())
    null = PenalisedSolution(expansion(0), penalties, bounds.shrunk + _NEARLY_SHRUNK)
    prior = EdfPrior.around(null, penalties.at(bounds.shrunk).diagonal, owners, 1.0)
    needed = constants.SHAPE_EVIDENCE + np.log(max(len(coordinates.parts) - 1, 1))
    left = list(range(len(pulls)))
    for _ in range(constants.MOST_CHANGES):
        gradients = np.array([expansion(k).gradient for k in left])
        excess = dict(
            zip(left, prior.evidence(gradients, scores.variances[left]) - needed, strict=True)
        )
        k = max(left, key=lambda k: excess[k].clip(0).sum())
        if not (free := penalties.weights @ (excess[k] > 0)[owners] > 0).any():
            return
        dispersion = constants.SHAPE_GAMMA * float(scores.variances[k])
        limits = replace(bounds, lower=np.where(free, bounds.lower, bounds.upper))
        solution = maximise_likelihood(expansion(k), penalties, dispersion, bounds.shrunk, limits)
        yield k, solution, dispersion
        pulls = pulls - np.outer(scores.leaks[:, k], problem.gram @ solution.coefficients)
        needed = np.where(excess[k] > 0, constants.FURTHER_EVIDENCE, needed)
        left.remove(k)


def _profiles(pilot: Pilot, probits: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    """D (2.10) is the bend, less the shift and the stretch that μ and σ have taken of it."""
    centre, sizes, noise = pilot.centre, pilot.log_sigma_fit, pilot.centre.residuals
    assert sizes is not None
    moves, slope = _moves(noise, probits)

    def mean_psi(points: np.ndarray) -> np.ndarray:
        logs = np.log(np.abs(points - noise.quantile(0.5)) + smallest_residual(centre))
        own = centre.psi.loss.psi(points), sizes.psi.loss.psi(logs - sizes.coefficients[0])
        return noise.mean(np.array(own))

    steps = (0.1 * np.interp(noise.points, moves[1], move) for move in moves[[0, 1, k + 2]])
    felt = np.array(
        [mean_psi(noise.points + step) - mean_psi(noise.points - step) for step in steps]
    )
    profile = moves[k + 2] - np.linalg.lstsq(felt[:2].T, felt[2])[0] @ moves[:2]
    ahead, behind = ((probits + h).clip(probits[0], probits[-1]) for h in (_WINDOW, -_WINDOW))
    rise = np.interp(ahead, probits, profile) - np.interp(behind, probits, profile)
    return profile, rise / (ahead - behind) / slope, slope * np.hypot(0.5, bends(probits)[k])


def near(pilot: Pilot, changes: Sequence[Change], tau: float) -> tuple[Beta, Pilot]:
    """β₀ (3.1); and the pilot with a σ that says how sparse the rows are at this τ (2.11)."""
    if not changes:
        return pilot.quantile(tau), pilot
    moves = [np.outer(c.at(tau), c.solution.coefficients) for c in changes]
    shift, stretch, _ = np.sum(moves, axis=0)
    guess, before = pilot.quantile(tau) + shift, pilot.scaled
    scaled = before.on(before.rows.map(_stretched, before.to_raw @ stretch))
    centre = replace(pilot.centre, residuals=scaled.residuals(guess, pilot.centre.spread))
    mean_row = scaled.rows.sum(_totals)[0] @ scaled.to_raw / scaled.count
    strata = pilot.scaled_strata.on(scaled)
    return guess, replace(
        pilot, scaled=scaled, scaled_strata=strata, centre=centre, mean_row=mean_row
    )


def _first(on_rows: Callable[[Chunk], Iterator[np.ndarray]], chunk: Chunk) -> np.ndarray:
    return next(on_rows(chunk))


def _pulls(chunk: Chunk, on_rows: Callable[[Chunk], Iterator[np.ndarray]]) -> Sums:
    weights = chunk.weight / chunk.sigma
    return (np.array([chunk.matrix.transposed_product(weights * s) for s in on_rows(chunk)]),)


def _stretched(chunk: Chunk, raw: Raw) -> Chunk:
    factor = (1 + chunk.matrix @ raw / chunk.sigma).clip(*constants.STRETCHES)
    return replace(chunk, sigma=chunk.sigma * factor)


def _totals(chunk: Chunk) -> Sums:
    return (chunk.matrix.transposed_product(chunk.weight / chunk.sigma),)
