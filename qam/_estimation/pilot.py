"""The pilot: y ≈ centre(x) + scale(x) · noise, learned from all rows and shared by all levels."""

from dataclasses import dataclass, replace

import numpy as np

from qam._design.coordinates import Coordinates
from qam._design.rows import Chunk, Sums
from qam._estimation.robust import (
    LOCATION,
    LOG_SCALE,
    Guess,
    RobustFit,
    least_squares,
    robust_fit,
)
from qam._progress import step
from qam._solver.problem import Expansion, Problem
from qam._tuning.marginal_likelihood import fit_squares
from qam._tuning.penalties import Penalties

_MOST_ROUNDS = 2
_SETTLED_LOG_SCALE = 0.35  # root mean square change
_WIDEST_LOG_SCALE = 4.0
_ADDITIVE_ENOUGH = 0.03  # relative error in the projected scale
_WILD = 1e6
SMALLEST_RESIDUAL = 0.02  # in spreads, so that a zero has a logarithm


@dataclass(frozen=True)
class Pilot:
    """`scaled` has scale(x) on its rows, and the residuals of `centre` are in that unit."""

    plain: Problem
    scaled: Problem
    mixed_gram: np.ndarray  # Σ w x x' / scale, between the Gram matrices of the two
    centre: RobustFit
    log_scale: RobustFit | None
    shape: np.ndarray  # scale(x), projected on the design
    mean_row: np.ndarray  # the mean of x / scale
    floor: float

    def quantile(self, tau: float) -> np.ndarray:
        return self.centre.coefficients + self.centre.residuals.quantile(tau) * self.shape


def free_parts(
    coordinates: Coordinates, penalties: np.ndarray, parametric: bool
) -> dict[str, np.ndarray]:
    """A ridge for each part's unpenalised columns, other than the constant."""
    free = penalties.sum(axis=0) == 0
    free[0] &= not coordinates.has_constant
    ridges = {}
    for name, columns in coordinates.parts.items():
        if free[columns].any() and (parametric or not free[columns].all()):
            ridges[name] = np.zeros(coordinates.size)
            ridges[name][columns] = free[columns]
    return ridges


def fit_pilot(plain: Problem, coordinates: Coordinates, spread: float, floor: float) -> Pilot:
    """`plain` has its response centred. Null spaces shrink too, so an idle term costs nothing."""
    for_centre, for_scale = _penalties(coordinates, plain.count)
    with step("centre"):
        tame, centre = _first_centre(plain, for_centre, spread, floor)
    log_scale, slopes, scaled = None, np.zeros(coordinates.size), tame
    with step("scale"):
        for _ in range(_MOST_ROUNDS if coordinates.has_constant and coordinates.size > 1 else 0):
            log_scale = _fit_log_scale(scaled, plain, for_scale, centre, log_scale)
            change, slopes = log_scale.coefficients - slopes, np.r_[0.0, log_scale.coefficients[1:]]
            guess = centre if scaled is not tame else _at_median(centre)
            scaled = plain.on(tame.rows.map(_with_scale, plain.to_raw @ slopes))
            centre = robust_fit(scaled, for_centre, guess, LOCATION, floor)
            if change[1:] @ plain.gram[1:, 1:] @ change[1:] < _SETTLED_LOG_SCALE**2 * plain.count:
                break
        scaled = replace(scaled, rows=plain.rows.map(_with_scale, plain.to_raw @ slopes))
        (mixed,) = scaled.rows.sum(_mixed_gram)
    totals = mixed[0] @ plain.to_raw
    shape = _projected_scale(scaled, totals, for_scale) * coordinates.has_constant
    return Pilot(
        plain, scaled, plain.reduce(mixed), centre, log_scale, shape, totals / plain.count, floor
    )


def _projected_scale(scaled: Problem, totals: np.ndarray, penalties: Penalties) -> np.ndarray:
    """Minimise Σ (1 - x'b / scale)². What is not additive in scale(x) is smoothed away as noise."""
    expansion = Expansion(0 * totals, scaled.count / 2, -totals, scaled.gram)
    return fit_squares(expansion, penalties, scaled.count, _ADDITIVE_ENOUGH**2)[1].coefficients


def _penalties(coordinates: Coordinates, rows: float) -> tuple[Penalties, Penalties]:
    """A λ that the user fixed holds for the centre, so that residuals show what it leaves unfitted."""
    chosen, zero = coordinates.penalties[np.isnan(coordinates.fixed)], np.zeros(coordinates.size)
    null_spaces = free_parts(coordinates, chosen, parametric=False).values()
    centre = Penalties(np.vstack([chosen, *null_spaces]), coordinates.fixed_penalty(rows), zero)
    everything = free_parts(coordinates, coordinates.penalties, parametric=True).values()
    return centre, Penalties.about_zero(np.vstack([coordinates.penalties, *everything]))


def _first_centre(
    plain: Problem, penalties: Penalties, spread: float, floor: float
) -> tuple[Problem, RobustFit]:
    """With the rows that it was fitted to: wild ones are pulled in, unless the fit follows them out."""
    zero = np.zeros(len(plain.gram))
    while True:
        tame = plain.winsorised(zero, -_WILD * spread, _WILD * spread)
        centre = robust_fit(
            tame, penalties, least_squares(tame, penalties, spread), LOCATION, floor
        )
        if not centre.coefficients @ plain.gram @ centre.coefficients > (_WILD * spread / 10) ** 2:
            return tame, centre
        spread *= _WILD / 10


def _at_median(fit: RobustFit) -> Guess:
    """Once rows have scales, any constant left in the residuals would be read as a multiple of them."""
    coefficients = np.r_[fit.coefficients[0] + fit.residuals.quantile(0.5), fit.coefficients[1:]]
    return Guess(coefficients, fit.rho, fit.edf, fit.spread)


def _fit_log_scale(
    scaled: Problem, plain: Problem, penalties: Penalties, centre: RobustFit, last: Guess | None
) -> RobustFit:
    """The same robust fit, to the log of the residuals' size."""
    hat = scaled.lift(centre.solution.inverse * centre.window.curvature)
    median, raw = centre.residuals.quantile(0.5), scaled.to_raw @ centre.coefficients
    rows = scaled.rows.map(_log_residuals, raw, median, hat, SMALLEST_RESIDUAL * centre.spread)
    flat = np.r_[np.log(centre.spread), np.zeros(len(plain.gram) - 1)]
    guess = last or Guess(flat, None, 1.0, 1.0)
    return robust_fit(replace(plain, rows=rows), penalties, guess, LOG_SCALE, floor=0.5)


def _log_residuals(
    chunk: Chunk, raw: np.ndarray, median: float, hat: np.ndarray, smallest: float
) -> Chunk:
    leverage = np.minimum(chunk.matrix.row_forms(hat, chunk.weight) / chunk.scale**2, 0.9)
    size = np.abs(chunk.residuals(raw) - median) / np.sqrt(1 - leverage) + smallest
    return replace(chunk, y=np.log(size * chunk.scale), scale=np.ones(len(size)))


def _with_scale(chunk: Chunk, raw: np.ndarray) -> Chunk:
    log_scale = np.clip(chunk.matrix @ raw, -_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE)
    return replace(chunk, scale=np.exp(log_scale))


def _mixed_gram(chunk: Chunk) -> Sums:
    return (chunk.matrix.gram(chunk.weight / chunk.scale),)
