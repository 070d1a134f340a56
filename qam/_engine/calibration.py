"""Smoothing the loss biases the height of a fit. Move it until a share τ of the rows lies below."""

import numpy as np
from scipy.special import ndtr, ndtri

from qam import _constants as constants
from qam._engine.objective import Objective
from qam._engine.solver.distribution import BinnedDistribution, residual_histogram
from qam._terms.chunks import Chunk, Raw, Sums
from qam._terms.coordinates import Extended

_NODES = np.linspace(-1, 1, 21)


def calibrated(
    objective: Objective,
    coefficients: Extended,
    leading: np.ndarray,
    edf: float,
    predictive: bool = False,
) -> Extended:
    """β + t d (5.2), where d starts with the coefficients `leading`, and x'd is positive on the rows.

    With q the smoothed τ quantile of (y - x'β) / x'd and m its median, t = m + (q - m) / √(1 - edf/n):
    residuals are smaller than errors, because the fit has moved towards them. New rows lie as much
    further out again, so a `predictive` fit drops the root.
    """
    problem = objective.unwinsorised
    direction = np.pad(leading, (0, len(coefficients) - len(leading)))
    raws = problem.to_raw @ coefficients, problem.to_raw @ direction
    ratios = BinnedDistribution.from_histogram(problem.rows.sum(_ratios, *raws, objective.spread))
    quantile, median = smoothed_quantile(ratios, objective.tau), ratios.quantile(0.5)
    shrinkage = (1 - ratios.share_used(edf)) ** (1.0 if predictive else 0.5)
    return coefficients + (median + (quantile - median) / shrinkage) * direction


def smoothed_quantile(distribution: BinnedDistribution, tau: float) -> float:
    """Quantiles within a few standard errors of τ on the probit scale, averaged (5.1)."""
    weights, reach = 1 - _NODES**2, constants.CALIBRATION_REACH * distribution.probit_error(tau)
    nearby = distribution.quantiles(ndtr(ndtri(tau) + reach * _NODES))
    return float(weights @ nearby / weights.sum())


def _ratios(chunk: Chunk, raw: Raw, direction: Raw, unit: float) -> Sums:
    reach = np.maximum(chunk.matrix @ direction, 1e-6 * chunk.scale)  # an additive b can touch zero
    return residual_histogram((chunk.y - chunk.matrix @ raw) / reach, chunk, unit)
