"""The pilot: y = μ(x) + σ(x) ε (2.1), learned from all rows and shared by every τ."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from qam import _constants as constants
from qam._dependence.strata import Strata
from qam._engine.m_estimation import Guess, MEstimator, RobustFit, efficient_psi, least_squares
from qam._engine.solver.censored_rows import ROLES, Censored
from qam._engine.solver.censoring import completed, unknown_share, with_entries_fixed
from qam._engine.solver.distribution import BinnedDistribution, histogram
from qam._engine.solver.loss import LossFamily
from qam._engine.solver.problem import Problem
from qam._engine.trend_or_noise import with_correlation
from qam._engine.tuning.marginal_likelihood import fit_squares
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import Symmetric, first_row
from qam._linalg.maps import Expansion
from qam._terms.chunks import Chunk, Raw, Rows, Sums
from qam._terms.coordinates import Beta, Coordinates

_FINEST_LOG_SPREAD = 0.5  # of log |residual|, which is about 1 for any noise that has a density
_FEW_LINES = 4  # with the constant: so small a model is always taken as it is written
_LARGE_FACTOR = 50  # levels: the user knows that such a factor has few rows for each


@dataclass(frozen=True)
class Pilot:
    """`scaled` has σ on its rows, and the residuals of `centre` are in that unit."""

    plain: Problem
    scaled: Problem
    plain_strata: Strata
    scaled_strata: Strata
    mixed_gram: Symmetric  # Σ w x x' / σ, between the Gram matrices of the two
    centre: RobustFit
    log_sigma_fit: RobustFit | None
    projection: "_Projection"
    mean_row: np.ndarray  # the mean of x / σ
    spread: float  # of the response
    floor: float  # of the residuals' spread

    @property
    def projected_sigma(self) -> Beta:
        """b (2.7): σ, projected on the design."""
        return self.projection.coefficients

    @property
    def converged(self) -> bool:
        return self.centre.converged and (
            self.log_sigma_fit is None or self.log_sigma_fit.converged
        )

    @property
    def noise_range(self) -> tuple[float, float]:
        """The quantiles of a new row's ε at one normal standard deviation each way, less its median."""
        residuals = self.centre.residuals
        low, median, high = residuals.quantiles(ndtr([-1.0, 0.0, 1.0]))
        kept, least = 1 - residuals.share_used(self.centre.edf), self.floor
        return float(min(low - median, -least) / kept), float(max(high - median, least) / kept)

    def quantile(self, tau: float) -> Beta:
        """β₀ (3.1)."""
        return self.centre.coefficients + self.centre.residuals.quantile(tau) * self.projected_sigma


def null_space_ridges(
    coordinates: Coordinates, penalties: np.ndarray, lines: bool
) -> dict[str, np.ndarray]:
    """A ridge on each part's unpenalised columns; with `lines`, even if it has no others."""
    free = penalties.sum(axis=0) == 0
    ridges = {}
    for name, columns in coordinates.parts.items():
        columns = columns[columns >= coordinates.has_constant]
        if free[columns].any() and (lines or not free[columns].all()):
            ridges[name] = np.zeros(coordinates.size)
            ridges[name][columns] = free[columns]
    return ridges


def crowding(penalties: Penalties, rows: float) -> float:
    """γ (2.12). Each λ is chosen on the same rows, so with few rows for each it must be harder to move."""
    count = len(penalties)
    return 1 + min(
        constants.CROWDING * max(count - 2, 0) / rows,
        constants.MOST_CROWDING * np.log(max(count, 1)),
    )


def sigma_estimator(family: LossFamily, gamma: float = 1.0) -> MEstimator:
    rule = partial(efficient_psi, family, kinks=constants.SIGMA_KINKS, off_centre_cost=0.0)
    return MEstimator(rule, _FINEST_LOG_SPREAD, gamma * constants.SIGMA_GAMMA)


def fit_pilot(
    plain: Problem,
    strata: Strata,
    coordinates: Coordinates,
    family: LossFamily,
    spread: float,
    floor: float,
    is_survival: bool,
) -> Pilot:
    """`plain` has its response centred. Null spaces shrink too, so an idle term costs nothing."""
    for_centre, for_sigma = pilot_penalties(coordinates, plain.count)
    gamma = crowding(for_centre, plain.count)
    of_centre = MEstimator(partial(efficient_psi, family), floor, gamma)
    of_sigma = sigma_estimator(family, crowding(for_sigma, plain.count))
    winsorised, strata, centre = _first_centre(of_centre, plain, strata, for_centre, spread)
    log_sigma_fit, log_sigma, scaled = None, np.zeros(coordinates.size), winsorised
    sigma, scaled_strata = Sigma(plain.to_raw @ log_sigma, 0.0), strata
    varies = coordinates.has_constant and coordinates.size > 1
    tolerance = constants.SETTLED_IF_CENSORED if centre.residuals.is_censored else 1.0
    fewest = _fewest_rounds(winsorised, centre) if is_survival else 1
    for done in range(1, max(constants.SIGMA_ROUNDS, fewest) * varies + 1):
        guess: Guess = centre if log_sigma_fit else _at_median(centre)
        sizes = replace(plain, rows=log_sizes(scaled, centre, centre.hat()))
        log_sigma_fit = of_sigma.fit(
            sizes, strata, for_sigma, log_sigma_fit or _flat(plain, for_sigma, centre)
        )
        before, log_sigma = log_sigma, np.r_[0.0, log_sigma_fit.coefficients[1:]]
        sigma = Sigma.of(plain, log_sigma_fit)
        scaled = plain.on(winsorised.rows.map(sigma))
        scaled_strata = strata.on(scaled)
        centre = of_centre.fit(scaled, scaled_strata, for_centre, guess)
        change = log_sigma - before
        settled = (tolerance * constants.SETTLED_LOG_SIGMA) ** 2 * plain.count
        if done >= fewest and change @ plain.gram @ change < settled:
            break
    rows = plain.rows.map(sigma) if log_sigma_fit else plain.rows
    if centre.residuals.enters_late:
        rows = rows.map(with_entries_fixed, plain.to_raw @ centre.coefficients, centre.residuals)
        plain = replace(plain, rows=rows.map(Sigma(0 * sigma.raw, 0.0)))
    scaled = replace(scaled, rows=rows)
    (mixed,) = scaled.rows.sum(_mixed_gram)
    fits, both = (centre, log_sigma_fit), (strata, scaled_strata)
    return assembled(plain, scaled, *both, mixed, *fits, sigma, coordinates, spread, floor)


def _fewest_rounds(problem: Problem, centre: RobustFit) -> int:
    """Censored rows are filled in under the last σ, so a round leaves a share of σ's error in place.

    Where that share is large, a small change is no sign of having arrived. For a mere pile on a bound,
    further rounds gain nothing.
    """
    if not centre.residuals.is_censored:
        return 1
    share = unknown_share(problem.rows, problem.to_raw @ centre.coefficients, centre.residuals)
    return round(constants.ROUNDS_PER_ODDS_UNKNOWN * min(share / (1 - share + 1e-9), 2))


def assembled(
    plain: Problem,
    scaled: Problem,
    strata: Strata,
    scaled_strata: Strata,
    raw_mixed_gram: Symmetric,
    centre: RobustFit,
    log_sigma_fit: RobustFit | None,
    sigma: "Sigma",
    coordinates: Coordinates,
    spread: float,
    floor: float,
) -> Pilot:
    totals = first_row(raw_mixed_gram) @ plain.to_raw
    b = _Projection(scaled, totals, coordinates, sigma.top)
    problems = plain, scaled, strata, scaled_strata, plain.reduce(raw_mixed_gram)
    return Pilot(*problems, centre, log_sigma_fit, b, totals / plain.count, spread, floor)


def smallest_residual(centre: RobustFit) -> float:
    """What is added to each residual's size in (2.6)."""
    used = centre.residuals.share_used(centre.edf)
    return centre.spread * (constants.SMALLEST_RESIDUAL + constants.SMALLEST_PER_USED * used)


@dataclass(frozen=True)
class _Projection:
    """b, found on first use: a pilot that only serves to choose the terms never needs it."""

    scaled: Problem
    totals: np.ndarray  # Σ w x / σ
    coordinates: Coordinates
    top: float  # of log σ

    @cached_property
    def coefficients(self) -> Beta:
        """Minimise Σ (1 - x'b / σ)² + b'Sb (2.7). What is not additive in σ is smoothed away as noise.

        A b that is far too small errs by only 1, so the search for λ must come from the rough side.
        """
        count, gram = self.scaled.count, self.scaled.gram
        _, penalties = pilot_penalties(self.coordinates, count)
        lightest = min(np.exp(-2 * self.top) * count / first_row(gram)[0], 1.0)
        expansion = Expansion(0 * self.totals, count / 2, -self.totals, gram)
        found = fit_squares(expansion, penalties, count, 1e-8, lightest)
        return found.coefficients * self.coordinates.has_constant


def are_too_many(columns: np.ndarray, coordinates: Coordinates, rows: float) -> bool:
    """Whether the rows are too few to fit these columns without a penalty."""
    free = np.bincount(coordinates.owners, columns)
    return bool(free[free <= _LARGE_FACTOR].sum() > max(constants.FREE_SHARE * rows, _FEW_LINES))


def has_too_many_lines(coordinates: Coordinates, rows: float) -> bool:
    return are_too_many(coordinates.penalties.sum(axis=0) == 0, coordinates, rows)


def pilot_penalties(coordinates: Coordinates, rows: float) -> tuple[Penalties, Penalties]:
    """For the centre and for the spread.

    A λ that the user fixed holds for the centre, so that residuals show what it leaves unfitted. Where
    the rows are few, the centre's lines and factors are shrunk too.
    """
    own = Penalties.of(coordinates, rows)
    lines = has_too_many_lines(coordinates, rows)
    null_spaces = null_space_ridges(coordinates, own.weights, lines).values()
    everything = null_space_ridges(coordinates, coordinates.penalties, lines=True).values()
    return (
        replace(own, weights=np.vstack([own.weights, *null_spaces])),
        Penalties.about_zero(np.vstack([coordinates.penalties, *everything])),
    )


def _first_centre(
    estimator: MEstimator, plain: Problem, strata: Strata, penalties: Penalties, spread: float
) -> tuple[Problem, Strata, RobustFit]:
    """With the rows that it was fitted to: outliers are pulled in, unless the fit follows them out."""
    bound, reach = constants.PRECISION_BOUND * spread, None
    while True:
        winsorised = plain.winsorised(np.zeros(len(plain.gram)), -bound, bound)
        guess = least_squares(winsorised, penalties, spread, reach, estimator.gamma)
        guess, measured = with_correlation(guess, winsorised, strata, penalties, estimator.floor)
        centre = estimator.fit(winsorised, measured, penalties, guess)
        if not centre.coefficients @ plain.gram @ centre.coefficients > (bound / 10) ** 2:
            return winsorised, measured, centre
        bound = reach = bound * constants.PRECISION_BOUND / 10


def _at_median(fit: RobustFit) -> Guess:
    """Once rows have scales, any constant left in the residuals would be read as a multiple of them."""
    coefficients = np.r_[fit.coefficients[0] + fit.residuals.quantile(0.5), fit.coefficients[1:]]
    return Guess(coefficients, fit.rho, fit.edf, fit.spread, fit.correlation)


def _flat(plain: Problem, penalties: Penalties, centre: RobustFit) -> Guess:
    coefficients = np.r_[np.log(centre.spread), np.zeros(len(plain.gram) - 1)]
    rho = penalties.bounds(plain.gram.diagonal()).middle
    return Guess(coefficients, rho, 1.0, 1.0, centre.correlation)


def log_sizes(scaled: Problem, centre: RobustFit, hat: Symmetric | None) -> Rows:
    """Rows whose response is the log of the residual's size, in the response's units (2.6).

    With no `hat`, leverages are taken as zero.
    """
    hat = None if hat is None else scaled.lift(hat)
    raw = scaled.to_raw @ centre.coefficients
    return scaled.rows.map(_log_size, raw, centre.residuals, hat, smallest_residual(centre))


def _log_size(
    chunk: Chunk, raw: Raw, noise: BinnedDistribution, hat: Symmetric | None, smallest: float
) -> Chunk:
    leverage = 0.0 if hat is None else chunk.matrix.row_forms(hat, chunk.weight) / chunk.sigma**2
    carried = {role: x for role, x in chunk.carried.items() if role not in ROLES}
    residuals = completed(chunk.residuals(raw), Censored.in_chunk(chunk), noise)
    free = 1 - np.minimum(leverage, constants.MOST_USED)
    errors = (residuals - noise.quantile(0.5)) / np.sqrt(free)
    y = np.log((np.abs(errors) + smallest) * chunk.sigma)
    return replace(chunk, y=y, sigma=np.ones(len(y)), carried=carried)


@dataclass(frozen=True)
class Sigma:
    """Gives a chunk its σ. log σ is held about its `top`, where the largest losses are."""

    raw: Raw
    top: float
    least: float = -np.inf
    is_floored: bool = False  # whether the spread of many rows is below what σ may be

    @classmethod
    def of(cls, plain: Problem, log_sigma_fit: RobustFit) -> "Sigma":
        raw = plain.to_raw @ np.r_[0.0, log_sigma_fit.coefficients[1:]]
        values = BinnedDistribution.from_histogram(plain.rows.sum(_fitted_values, raw))
        share = min(constants.ROWS_AT_LEAST_SIGMA / plain.count, 0.005)
        lowest, bottom, top = values.quantiles(np.array([share, 0.01, 0.99]))
        least = max(lowest - constants.LONE_SIGMA_DEPTH, top - constants.LOG_SIGMA_DEPTH)
        return cls(raw, top, least, top - bottom > constants.LOG_SIGMA_DEPTH)

    def __call__(self, chunk: Chunk) -> Chunk:
        log_sigma = np.clip(
            chunk.matrix @ self.raw, self.least, self.top + constants.LOG_SIGMA_DEPTH / 4
        )
        return replace(chunk, sigma=np.exp(log_sigma))


def _fitted_values(chunk: Chunk, raw: Raw) -> Sums:
    return histogram(chunk.matrix @ raw, chunk.weight, 1.0)


def _mixed_gram(chunk: Chunk) -> Sums:
    return (chunk.matrix.gram(chunk.weight / chunk.sigma),)
