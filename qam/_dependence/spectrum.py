"""From a score's sums of squares, stratum by stratum, to its variance at each depth."""

import numpy as np

from qam import _constants as constants
from qam._data.grouping import WHOLE, Grouping

_REWEIGHTINGS = 5


def components(grouping: Grouping, blocks: np.ndarray, depths: int) -> np.ndarray:
    """The kinds of noise that may be mixed, a column each, as shares a at each depth (11.3).

    `blocks` counts the blocks at each depth. Only the first `depths` are left to the noise.
    """
    kinds, shifts = [np.eye(len(blocks))[0]], np.array(grouping.shifts[: depths - 1])
    if 0 in shifts:
        kinds.append(np.eye(len(blocks))[1])
    if WHOLE in shifts and grouping.cluster is not None and blocks[-1] > 1:
        kinds.append(np.eye(len(blocks))[-1])
    widths = np.minimum(2.0**shifts, grouping.last_tick + 1)
    # Slower noise than this could not be told from a trend.
    repeated = blocks[1:depths] >= constants.FEWEST_STRETCHES
    slowest = np.max(widths[repeated], initial=1.0) * constants.SLOWEST_NOISE
    for memory in slowest / 2.0 ** np.arange(np.log2(slowest) + 2) if (widths > 1).any() else ():
        kinds.append(np.pad(_exponential(memory, widths), (0, len(blocks) - depths)))
    return np.transpose(kinds)


def _exponential(memory: float, widths: np.ndarray) -> np.ndarray:
    """The shares that give blocks of these widths the variance that exp(-lag / memory) gives them.

    With φ = exp(-1 / memory), a sum over L ticks has the variance L g, where
    g = (1 + φ) / (1 - φ) - 2φ (1 - φ^L) / (L (1 - φ)²). Rows that first share a block at width L then
    have the mean correlation Δg / ΔL.
    """
    widths, rest = np.r_[1.0, widths], -np.expm1(-1 / memory)
    g = (2 - rest) / rest + 2 * (1 - rest) * np.expm1(-widths / memory) / (widths * rest**2)
    steps = np.diff(widths)
    means = np.divide(np.diff(g), steps, out=np.ones(len(steps)), where=steps > 0)
    return -np.diff(np.minimum.accumulate(np.r_[1.0, means.clip(0, 1), 0.0]))


def fitted_variances(
    squares: np.ndarray, free: np.ndarray, spectra: np.ndarray, kinds: np.ndarray
) -> np.ndarray:
    """The mixture a of `kinds` that fits `squares` / `free` ≈ `spectra` @ a (11.2).

    A mean square f on d degrees of freedom has the variance 2f² / d. So least squares with signs,
    reweighted by d / f², is restricted maximum likelihood.
    """
    from scipy.optimize import nnls

    seen = free > 0
    if not seen.any() or not squares[seen].sum() > 0:
        return np.eye(len(free))[0]
    free, design = free[seen], spectra[seen] @ kinds
    unit = squares[seen].sum() / free.sum()
    mean_squares = squares[seen] / free / unit
    fitted = np.ones(len(free))
    for _ in range(_REWEIGHTINGS):
        roots = np.sqrt(free / 2) / fitted
        weighted = design * roots[:, None]
        norms = np.linalg.norm(weighted, axis=0) + 1e-300
        amounts = nnls(weighted / norms, mean_squares * roots, maxiter=50 * len(norms))[0] / norms
        fitted = np.maximum(design @ amounts, constants.LEAST_STRATUM)
    return kinds @ amounts * unit
