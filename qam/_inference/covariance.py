"""The covariance of a level's coefficients, with the pilot's uncertainty and the smoothing bias.

Each penalised fit errs by its scores' noise, and by what its penalty shrinks away. Reading the penalty
as a prior gives the mean square of the latter, so bands hold on average across a curve (Nychka 1988).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from qam._estimation.calibration import probit_error
from qam._estimation.estimator import LevelFit
from qam._estimation.pilot import Pilot
from qam._estimation.robust import RobustFit
from qam._smoothing.penalties import Penalties
from qam._solver.distribution import Distribution
from qam._solver.linalg import Cholesky

# A term shrunk to nothing may still hide an effect too small to detect. For the bands, λ stops this
# far, in log units, past the value that halves the term's smoothest column.
_UNDETECTED = 1.5
_UNDETECTED_DEPARTURE = 3.0


@dataclass(frozen=True)
class Uncertainty:
    covariance: np.ndarray
    edf: np.ndarray  # per column, counting what came from the pilot


@dataclass(frozen=True)
class PilotErrors:
    """The centre's error is `centre_response` times its summed scores, plus bias; likewise scale's."""

    pilot: Pilot
    centre: np.ndarray
    centre_response: np.ndarray
    shape: np.ndarray
    shape_response: np.ndarray

    @classmethod
    def of(cls, pilot: Pilot) -> "PilotErrors":
        centre = _cautious_inverse(pilot.centre)
        shape = response = np.zeros_like(centre)
        if pilot.log_scale is not None:
            jacobian = pilot.projection.solve(pilot.mixed_gram)
            response = jacobian @ _cautious_inverse(pilot.log_scale)
            shape = pilot.log_scale.evidence.dispersion * response @ jacobian.T
        return cls(pilot, pilot.centre.window.dispersion * centre, centre, shape, response)


def _cautious_inverse(fit: RobustFit) -> np.ndarray:
    hessian, penalties = fit.ridge.expansion.hessian, fit.penalties
    assert fit.rho is not None
    rho = np.minimum(
        fit.rho + np.log(fit.window.curvature),
        penalties.box(hessian.diagonal()).shrunk + _UNDETECTED,
    )
    return Cholesky(hessian, penalties.at(rho).diagonal).inverse()


def uncertainty(errors: PilotErrors, found: LevelFit) -> Uncertainty:
    return (_centred if found.level.borrowed.any() else _plain)(errors, found)


def sparsity(noise: Distribution, tau: float, floor: float) -> float:
    """1/density at the τ quantile: the slope of the quantile function on the probit scale."""
    z, reach = ndtri(tau), min(4 * probit_error(tau, noise.total) * noise.total ** (1 / 10), 0.8)
    low, high = noise.quantiles(ndtr(np.array([z - reach, z + reach])))
    slope = max((high - low) / (2 * reach), floor)
    return float(slope * np.sqrt(2 * np.pi) * np.exp(z**2 / 2))


def _centred(errors: PilotErrors, found: LevelFit) -> Uncertainty:
    pilot, level, tuned = errors.pilot, found.level, found.tuned
    noise, gram, collapse = level.noise, pilot.scaled.gram, level.collapse
    size, inflation = len(gram), 1 / (1 - min(pilot.centre.edf / noise.total, 0.8))
    # The loss sits where its own mean slope is zero, a little off the quantile.
    offset = _smoothed_offset(found)
    slope = level.losses[-1].slope(level.residuals_at_start - offset)
    curvature = max(
        noise.mean(level.losses[-1].curvature(level.residuals_at_start - offset)),
        1e-3 * level.curvature,
    )
    meat = inflation * noise.mean((slope - noise.mean(slope)) ** 2)
    hessian = curvature * level.unfenced.gram
    diagonal = level.penalties.at(tuned.rho).diagonal
    inverse = Cholesky(hessian, diagonal).inverse()
    response = collapse @ inverse @ collapse.T
    # Prior variance for the departure, no less than the data could have missed.
    cautious = level.penalties.at(
        np.minimum(tuned.rho, level.box.shrunk + _UNDETECTED_DEPARTURE)
    ).diagonal
    posterior = collapse @ Cholesky(hessian, cautious).inverse() @ collapse.T
    own = response @ gram * curvature
    inherited = (np.eye(size) - own) * level.borrowed
    z = noise.quantile(level.tau)
    covariance = meat / curvature * posterior
    covariance += inherited @ (errors.centre + z**2 * errors.shape) @ inherited.T
    scores = _score_covariance(pilot, slope)
    centre, shape = inherited @ errors.centre_response, z * inherited @ errors.shape_response
    cross = (scores[0, 2] * centre @ gram + scores[1, 2] * shape @ pilot.mixed_gram) @ response
    cross += scores[0, 1] * centre @ pilot.mixed_gram @ shape.T
    covariance += cross + cross.T
    return Uncertainty(
        _calibrated(covariance, pilot, level.tau, inflation), _total_edf(pilot, found, z)
    )


def _smoothed_offset(found: LevelFit) -> float:
    level = found.level
    low, high = -level.alpha, level.alpha
    for _ in range(12):
        middle = (low + high) / 2
        above = level.noise.mean(level.losses[-1].slope(level.residuals_at_start - middle)) > 0
        low, high = (middle, high) if above else (low, middle)
    return (low + high) / 2


def _score_covariance(pilot: Pilot, level_slope: np.ndarray) -> np.ndarray:
    """Of the centre's, the scale's and the level's scores. All three are functions of one residual."""
    noise = pilot.centre.residuals
    scores = np.array([pilot.centre.window.loss.slope(noise.points), 0 * level_slope, level_slope])
    if pilot.log_scale is not None:
        size = np.abs(noise.points - noise.quantile(0.5)) + 0.02 * pilot.centre.spread
        scores[1] = pilot.log_scale.window.loss.slope(np.log(size) - pilot.log_scale.point[0])
    scores -= noise.mean(scores)[:, None]
    return (scores * noise.counts) @ scores.T / noise.total


def _calibrated(covariance: np.ndarray, pilot: Pilot, tau: float, inflation: float) -> np.ndarray:
    """Calibration swaps the fit's mean error for that of one sample quantile."""
    noise, shape = pilot.centre.residuals, pilot.shape
    mean = pilot.mean_row / (pilot.mean_row @ shape)
    with_mean = covariance @ mean
    level = inflation * tau * (1 - tau) * sparsity(noise, tau, pilot.floor) ** 2 / noise.total
    removed = np.outer(shape, with_mean)
    return covariance - removed - removed.T + (mean @ with_mean + level) * np.outer(shape, shape)


def _total_edf(pilot: Pilot, found: LevelFit, z: float) -> np.ndarray:
    """A column is used if the centre, the scale or the departure uses it."""
    size = len(pilot.shape)
    unused = 1 - found.tuned.trial.edf[:size]
    inherited = _shrunk_share(pilot.centre)
    if pilot.log_scale is not None:
        from_scale = z**2 * pilot.log_scale.window.variance
        share = from_scale / (from_scale + pilot.centre.window.variance)
        inherited = inherited * (1 - share * (1 - _shrunk_share(pilot.log_scale)))
    return 1 - unused * np.where(found.level.borrowed, inherited, 1.0)


def _shrunk_share(fit: RobustFit) -> np.ndarray:
    return fit.ridge.inverse.diagonal() * fit.ridge.penalty.diagonal


def _plain(errors: PilotErrors, found: LevelFit) -> Uncertainty:
    """Powell's sandwich, with the density at each row taken from the pilot's scale."""
    pilot, level, tau = errors.pilot, found.level, found.level.tau
    noise = pilot.centre.residuals
    inflation = 1 / (1 - min(pilot.centre.edf / noise.total, 0.8))
    density = 1 / (sparsity(noise, tau, pilot.floor) * np.sqrt(inflation))
    hessian, meat = density * pilot.mixed_gram, tau * (1 - tau) * pilot.plain.gram
    diagonal = level.penalties.at(_quadratic_rho(found, hessian)).diagonal
    inverse = Cholesky(hessian, diagonal).inverse()
    dispersion = meat[0, 0] / hessian[0, 0]
    covariance = inverse @ (meat + np.diag(dispersion * diagonal)) @ inverse
    return Uncertainty(covariance, found.tuned.trial.edf)


def _quadratic_rho(found: LevelFit, hessian: np.ndarray) -> np.ndarray:
    """For a qss term, the λ that gives its quadratic stand-in as many degrees of freedom."""
    rho, box = found.tuned.rho.copy(), found.level.box
    places = [j for j, _ in found.tuner.variations]
    if not places:
        return rho
    penalties: Penalties = found.level.penalties
    columns = penalties.weights[places] > 0
    wanted = np.maximum(columns @ found.tuned.trial.edf, 0.2)
    low, high = box.lower[places], box.upper[places]
    for _ in range(8):
        rho[places] = (low + high) / 2
        diagonal = penalties.at(rho).diagonal
        rough = columns @ (1 - Cholesky(hessian, diagonal).inverse().diagonal() * diagonal) > wanted
        low, high = np.where(rough, rho[places], low), np.where(rough, high, rho[places])
    return rho
