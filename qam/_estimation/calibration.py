"""Smoothing the loss biases the level of a fit. Move it until a share τ of the rows lies below."""

import numpy as np
from scipy.special import ndtr, ndtri

from qam._design.rows import Chunk, Sums
from qam._estimation.level import Level
from qam._solver.distribution import BinnedDistribution, histogram

_NODES = np.linspace(-1, 1, 21)


def level_shift(level: Level, coefficients: np.ndarray, direction: np.ndarray, edf: float) -> float:
    """How far to move `coefficients` along `direction`, a function that is positive on the rows."""
    problem = level.unfenced
    raws = problem.to_raw @ coefficients, problem.to_raw @ direction
    ratios = BinnedDistribution.from_histogram(problem.rows.sum(_ratios, *raws, level.spread))
    quantile = smoothed_quantile(ratios, level.tau)
    # Residuals are smaller than errors, because the fit has moved towards them.
    widening = (1 - min(edf / problem.count, 0.5)) ** -0.5 - 1
    return quantile + widening * (quantile - ratios.quantile(0.5))


def smoothed_quantile(distribution: BinnedDistribution, tau: float) -> float:
    """Order statistics within two standard errors, averaged on the probit scale."""
    weights = 1 - _NODES**2
    reach = 2 * distribution.probit_error(tau)
    return float(
        weights @ distribution.quantiles(ndtr(ndtri(tau) + reach * _NODES)) / weights.sum()
    )


def _ratios(chunk: Chunk, raw: np.ndarray, direction: np.ndarray, unit: float) -> Sums:
    reach = np.maximum(chunk.matrix @ direction, 0.02 * chunk.scale)
    return histogram((chunk.y - chunk.matrix @ raw) / reach, chunk.weight, unit)
