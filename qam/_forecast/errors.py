"""How the errors of a forecast grow with its horizon, and hang together along it (17.4).

They are in units of the errors within the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qam import _constants as constants
from qam._forecast.combination import Trials, octaves_of
from qam._forecast.processes import Processes

_REWEIGHTINGS = 4
_OTHER_KERNELS = 4  # than the reverting ones
_CAPPED_SHARE, _CAPPED_MEAN = 0.97, 0.787  # a normal's mean size, with the largest 3% capped
_LARGEST_PRODUCT = 3.0  # of a standardised error


def scale_of(errors: np.ndarray, weights: np.ndarray) -> float:
    """A normal's standard deviation, from the mean size. Outliers count only so far."""
    order = np.argsort(sizes := np.abs(errors))
    most = sizes[order[np.cumsum(weights[order]).searchsorted(_CAPPED_SHARE * weights.sum())]]
    return float(np.average(sizes.clip(max=most), weights=weights) / _CAPPED_MEAN)


@dataclass(frozen=True)
class ForecastErrors:
    """Their covariance is a mixture of `_kernels`."""

    memories: np.ndarray
    span: float  # of the past origins, in ticks
    variances: np.ndarray  # the amounts that give each horizon its variance
    covariances: np.ndarray  # those that join two horizons, for what series share and for their own
    within: float  # the variance between the rows of one series and tick

    @classmethod
    def of(cls, total: Trials, parts: Sequence[np.ndarray]) -> "ForecastErrors":
        """The `parts` are the errors of the cells. What they leave of the total lies within cells."""
        used = total.weights > 0
        memories = 4.0 ** np.arange(np.log(total.horizons[used].max(initial=1) / 2) / np.log(4))
        guess = np.r_[1.0, np.zeros(len(memories) + 1), 1.0, 0.0]  # noise, and a random walk
        found = cls(memories, total.span, guess, np.outer(np.ones(len(parts)), guess), 0.0)
        if not used.any():
            return found
        found = replace(found, variances=found._fitted_variances(total, used))
        covariances = [found._fitted_covariances(total._replace(errors=e), used) for e in parts]
        within = np.average((total.errors - sum(parts)) ** 2, weights=total.weights)
        return replace(found, covariances=np.array(covariances), within=float(within))

    def is_sound(self) -> bool:
        size = len(self.memories) + _OTHER_KERNELS
        return self.variances.shape == self.covariances.shape[1:] == (size,)

    def _kernels(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """White noise; an error in the level; noises that set in and revert; a random walk; and an error
        in the slope."""
        first, second = np.broadcast_arrays(first[..., None], second[..., None])
        reverting = np.exp(-np.abs(first - second) / self.memories)
        reverting -= np.exp(-(first + second) / self.memories)
        walk, slope = np.minimum(first, second), self.damped(first) * self.damped(second)
        return np.concatenate([first == second, 0 * walk + 1, reverting, walk, slope], axis=-1)

    def damped(self, horizons: np.ndarray) -> np.ndarray:
        """How far an error in the slope carries."""
        reach = max(self.span, 1)
        return -reach * np.expm1(-horizons / reach)

    def _fitted_variances(self, trials: Trials, used: np.ndarray) -> np.ndarray:
        """A line through the origins has a slope with the variance 12 / n³, which is never left out."""
        octaves = octaves_of(trials.horizons)
        groups = [used & (octaves == octave) for octave in np.unique(octaves[used])]
        own = [(trials.horizons[g], trials.errors[g], trials.weights[g]) for g in groups]
        squares = np.array([scale_of(e, w) ** 2 for _, e, w in own]) + 1e-100
        design = np.array([np.average(self._kernels(h, h), 0, w) for h, _, w in own])
        counts = trials.independent(np.array([np.average(h, weights=w) for h, _, w in own]))
        # The rules were mixed to suit these same errors.
        fitted = squares = squares + (squares - squares[0]).clip(0) * constants.OPTIMISM / counts
        for _ in range(_REWEIGHTINGS):  # a mean square's variance goes with its own square
            amounts = _mixture(design, squares, np.sqrt(counts) / fitted)
            fitted = np.sqrt(fitted * (design @ amounts + 1e-100))
        amounts[-1] = max(amounts[-1], 12 * squares[0] / max(self.span, 4) ** 3)
        return amounts

    def _fitted_covariances(self, trials: Trials, used: np.ndarray) -> np.ndarray:
        """Least squares on the mean products of the standardised errors, for each two targets."""
        horizons = (trials.weights * trials.horizons).sum(0) / (trials.weights.sum(0) + 1e-300)
        z = np.where(used, trials.errors / self.scales(trials.horizons), 0)
        roots = np.sqrt(trials.weights)
        pairs, z = roots.T @ roots, roots * z.clip(-_LARGEST_PRODUCT, _LARGEST_PRODUCT)
        first, second = at = np.nonzero(np.triu(pairs))
        h, k = horizons[first].clip(1), horizons[second].clip(1)
        design = self._kernels(h, k) / (self.scales(h) * self.scales(k))[:, None]
        return _mixture(design, (z.T @ z)[at] / pairs[at], np.sqrt(pairs[at]))

    def scales(self, horizons: np.ndarray) -> np.ndarray:
        """s(h)."""
        horizons = horizons.clip(1)
        return np.sqrt(self._kernels(horizons, horizons) @ self.variances + 1e-200)

    def degrees_of_freedom(self, horizons: np.ndarray) -> np.ndarray:
        """Of s(h)."""
        return constants.FEWEST_TRIALS + self.span / horizons.clip(1)

    def scores(
        self, placed: Sequence[tuple[np.ndarray, np.ndarray]], size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Standard normal draws that are correlated as the errors are. `placed` has the rows' series and
        horizons in each part."""
        variance = np.full(len(placed[0][0]), self.within + 1e-12)
        total = np.sqrt(variance)[:, None] * rng.standard_normal((len(variance), size))
        for (series, horizons), amounts in zip(placed, self.covariances, strict=True):
            paths = Processes(series, horizons := horizons.clip(1), size, rng)
            variance += self._kernels(horizons, horizons) @ amounts
            white, level, *reverting, walk, slope = np.sqrt(amounts)
            total += white * paths.stationary(0) + level * paths.stationary(np.inf)
            total += slope * self.damped(horizons)[:, None] * paths.stationary(np.inf)
            for root, memory in zip([*reverting, walk], [*self.memories, np.inf], strict=True):
                total += root * paths.from_zero(memory) if root else 0
        return total / np.sqrt(variance)[:, None]


def _mixture(design: np.ndarray, values: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Weighted least squares with no negative amount."""
    from scipy.optimize import nnls

    weighted = design * (roots := roots / roots.max())[:, None]
    norms = np.linalg.norm(weighted, axis=0) + 1e-300
    unit = np.abs(values * roots).max() + 1e-300
    return nnls(weighted / norms, values * roots / unit, maxiter=50 * len(norms))[0] / norms * unit
