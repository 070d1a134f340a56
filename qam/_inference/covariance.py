"""The covariance of a level's coefficients, with the pilot's uncertainty and the smoothing bias.

Each penalised fit errs by its scores' noise, and by what its penalty shrinks away. Reading the
penalty as a prior gives the mean square of the latter, so that bands hold on average across a curve
(Nychka 1988). docs/method.md derives the formulas.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qam._estimation.estimator import LevelFit
from qam._estimation.level import Level
from qam._estimation.pilot import SMALLEST_RESIDUAL, Pilot
from qam._estimation.robust import RobustFit
from qam._solver.linalg import Cholesky
from qam._solver.loss import SmoothedCheck
from qam._solver.problem import Expansion
from qam._tuning.marginal_likelihood import maximise_likelihood
from qam._tuning.penalties import Penalties

# A term shrunk to nothing may still hide an effect too small to detect. So for the bands, log λ
# stops this far past the value that halves the term's smoothest column.
_UNDETECTED = 1.5
_UNDETECTED_DEPARTURE = 3.0
_NEARLY_EXACT = 1 / 16  # of α


@dataclass(frozen=True)
class Uncertainty:
    covariance: np.ndarray
    edf: np.ndarray  # per column, counting what came from the pilot


@dataclass(frozen=True)
class PilotErrors:
    """A fit's error is its response times its summed scores, plus bias."""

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
            # So light a penalty only settles what the rows leave open.
            penalties, gram = pilot.log_scale.penalties, pilot.scaled.gram
            light = penalties.at(penalties.bounds(gram.diagonal()).middle).diagonal / 100
            jacobian = Cholesky(gram, light).solve(pilot.mixed_gram)
            response = jacobian @ _cautious_inverse(pilot.log_scale)
            shape = pilot.log_scale.evidence.dispersion * response @ jacobian.T
        return cls(pilot, pilot.centre.window.dispersion * centre, centre, shape, response)

    @property
    def inflation(self) -> float:
        """Errors over residuals, in variance."""
        return 1 / (1 - min(self.pilot.centre.edf / self.pilot.plain.count, 0.8))

    def lever(self, tau: float) -> float:
        """What multiplies an error in scale(x): the distance from where the centre is pinned."""
        noise = self.pilot.centre.residuals
        weights = self.pilot.centre.window.loss.curvature(noise.points) + 1e-300
        return noise.quantile(tau) - float(noise.mean(weights * noise.points) / noise.mean(weights))

    def sparsity(self, tau: float) -> float:
        """One over the density of the errors at their τ quantile."""
        slope = max(self.pilot.centre.residuals.local_spread(tau), self.pilot.floor)
        return float(slope * np.sqrt(2 * np.pi * self.inflation) * np.exp(ndtri(tau) ** 2 / 2))


def uncertainty(errors: PilotErrors, found: LevelFit) -> Uncertainty:
    if not found.level.borrowed.any():
        return Uncertainty(_sandwich(errors, found), found.tuned.trial.edf)
    covariance = _around_pilot(errors, found) + _missed(errors, found)
    covariance = _calibrated(covariance, errors, found.level.tau)
    return Uncertainty(covariance, _total_edf(errors, found))


def _cautious_inverse(fit: RobustFit) -> np.ndarray:
    assert fit.rho is not None
    hessian = fit.solution.expansion.hessian
    limit = fit.penalties.bounds(hessian.diagonal()).shrunk + _UNDETECTED
    rho = np.minimum(fit.rho + np.log(fit.window.curvature), limit)
    return Cholesky(hessian, fit.penalties.at(rho).diagonal).inverse()


def _around_pilot(errors: PilotErrors, found: LevelFit) -> np.ndarray:
    """The departure's own error, the pilot's where the departure leaves it, and their covariances."""
    pilot, level, rho = errors.pilot, found.level, found.tuned.rho
    gram, mixed = pilot.scaled.gram, pilot.mixed_gram
    slope, curvature = _score(level)
    scores = _score_covariance(pilot, slope)

    def inverse(rho: np.ndarray) -> np.ndarray:
        factor = Cholesky(curvature * level.unfenced.gram, level.penalties.at(rho).diagonal)
        return level.collapse @ factor.inverse() @ level.collapse.T

    response = inverse(rho)
    cautious = inverse(np.minimum(rho, level.bounds.shrunk + _UNDETECTED_DEPARTURE))
    own = errors.inflation * scores[2, 2] / curvature * cautious
    inherited = (np.eye(len(gram)) - curvature * response @ gram) * level.borrowed
    lever = errors.lever(level.tau)
    centre, shape = inherited @ errors.centre_response, lever * inherited @ errors.shape_response
    cross = (scores[0, 2] * centre @ gram + scores[1, 2] * shape @ mixed) @ response
    cross += scores[0, 1] * centre @ mixed @ shape.T
    borrowed = inherited @ (errors.centre + lever**2 * errors.shape) @ inherited.T
    return own + borrowed + cross + cross.T


def _score(level: Level) -> tuple[np.ndarray, float]:
    """The loss's slope at each residual, and its mean curvature, where its mean slope is zero."""
    loss, low, high = level.losses[-1], -level.alpha, level.alpha
    for _ in range(10):
        residuals = level.residuals_at_start - (low + high) / 2
        above = level.noise.mean(loss.psi(residuals)) > 0
        low, high = ((low + high) / 2, high) if above else (low, (low + high) / 2)
    curvature = float(level.noise.mean(loss.curvature(residuals)))
    return loss.psi(residuals), max(curvature, 1e-3 * level.curvature)


def _score_covariance(pilot: Pilot, level_slope: np.ndarray) -> np.ndarray:
    """Of the centre's, the scale's and the level's scores: three functions of one residual."""
    noise = pilot.centre.residuals
    scores = np.array([pilot.centre.window.loss.psi(noise.points), 0 * level_slope, level_slope])
    if pilot.log_scale is not None:
        size = np.abs(noise.points - noise.quantile(0.5)) + SMALLEST_RESIDUAL * pilot.centre.spread
        scores[1] = pilot.log_scale.window.loss.psi(np.log(size) - pilot.log_scale.coefficients[0])
    scores -= noise.mean(scores)[:, None]
    return (scores * noise.counts) @ scores.T / noise.total


def _missed(errors: PilotErrors, found: LevelFit) -> np.ndarray:
    """The mean square of any bias that the residuals' signs still show.

    Where the noise changes shape with x, the unsmoothed loss asks for a further departure. This is
    its posterior second moment, with the λ that its own evidence chooses.
    """
    level, tau = found.level, found.level.tau
    problem, sparsity = level.unfenced, errors.sparsity(tau)
    coefficients = np.r_[found.coefficients, np.zeros(len(problem.gram) - len(found.coefficients))]
    _, gradient = problem.gradient(SmoothedCheck(tau, _NEARLY_EXACT * level.alpha), coefficients)
    expansion = Expansion(0 * coefficients, 0.0, gradient, problem.gram / sparsity)
    penalties = Penalties(level.penalties.weights, level.penalties.fixed, 0 * coefficients)
    bounds = penalties.bounds(expansion.hessian.diagonal())
    _, evidence = maximise_likelihood(
        expansion, penalties, tau * (1 - tau) * sparsity, bounds.shrunk, bounds
    )
    ridge = evidence.solution
    moment = np.outer(ridge.coefficients, ridge.coefficients) + evidence.dispersion * ridge.inverse
    return level.collapse @ moment @ level.collapse.T


def _calibrated(covariance: np.ndarray, errors: PilotErrors, tau: float) -> np.ndarray:
    """Calibration swaps the fit's mean error for that of one sample quantile."""
    pilot, shape = errors.pilot, errors.pilot.shape
    mean = pilot.mean_row / (pilot.mean_row @ shape)
    with_mean = covariance @ mean
    level = tau * (1 - tau) * errors.sparsity(tau) ** 2 / pilot.plain.count
    removed = np.outer(shape, with_mean)
    return covariance - removed - removed.T + (mean @ with_mean + level) * np.outer(shape, shape)


def _total_edf(errors: PilotErrors, found: LevelFit) -> np.ndarray:
    """A column is used if the centre, the scale or the departure uses it."""
    pilot = errors.pilot
    unused, inherited = (
        1 - found.tuned.trial.edf[: len(pilot.shape)],
        pilot.centre.solution.shrinkage,
    )
    if pilot.log_scale is not None:
        from_scale = errors.lever(found.level.tau) ** 2 * pilot.log_scale.window.variance
        share = from_scale / (from_scale + pilot.centre.window.variance)
        inherited = inherited * (1 - share * (1 - pilot.log_scale.solution.shrinkage))
    return 1 - unused * np.where(found.level.borrowed, inherited, 1.0)


def _sandwich(errors: PilotErrors, found: LevelFit) -> np.ndarray:
    """Powell's, plus the smoothing bias. The density at each row comes from the pilot's scale."""
    pilot, level, tau = errors.pilot, found.level, found.level.tau
    hessian, meat = pilot.mixed_gram / errors.sparsity(tau), tau * (1 - tau) * pilot.plain.gram
    diagonal = level.penalties.at(_quadratic_rho(found, hessian)).diagonal
    inverse = Cholesky(hessian, diagonal).inverse()
    return inverse @ (meat + np.diag(meat[0, 0] / hessian[0, 0] * diagonal)) @ inverse


def _quadratic_rho(found: LevelFit, hessian: np.ndarray) -> np.ndarray:
    """For a qss term, the λ that gives its quadratic surrogate as many degrees of freedom."""
    rho, bounds, penalties = found.tuned.rho.copy(), found.level.bounds, found.level.penalties
    places = [j for j, _ in found.tuner.variations]
    columns = penalties.weights[places] > 0
    wanted = np.maximum(columns @ found.tuned.trial.edf, 0.2)
    low, high = bounds.lower[places], bounds.upper[places]
    for _ in range(8 if places else 0):
        rho[places] = (low + high) / 2
        diagonal = penalties.at(rho).diagonal
        rough = columns @ (1 - Cholesky(hessian, diagonal).inverse().diagonal() * diagonal) > wanted
        low, high = np.where(rough, rho[places], low), np.where(rough, high, rho[places])
    return np.minimum(rho, bounds.shrunk + _UNDETECTED)
