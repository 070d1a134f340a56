"""How much harder one series is to forecast than the others, at each horizon (17.11)."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from qam._forecast.combination import Trials, octaves_of
from qam._forecast.errors import ForecastErrors

_LOG_VARIANCE = np.pi / 2 - 1  # of the log of a mean size, times its independent normal errors
_OVERLAP = 0.7  # the correlation of that log's errors in neighbouring octaves
_SPREADS = (0.03, 0.1, 0.3)  # between series, of the log factor at the first horizon,
_GROWTHS = (0.25, 0.5, 1.0)  # and of its slope in log s(h)
_GAIN = 2.0  # origins whose errors overlap tell so much more than those whose errors do not
_LEAST_SIZE = 0.05  # over that of all series: one that has stood still may yet move


@dataclass(frozen=True)
class Volatility:
    horizons: np.ndarray
    factors: np.ndarray  # on s(h), by series and horizon

    @classmethod
    def alike(cls, count: int) -> "Volatility":
        return cls(np.ones(1), np.ones((count, 1)))

    @classmethod
    def of(
        cls, trials: Trials, series: np.ndarray, count: int, pooled: ForecastErrors
    ) -> "Volatility":
        """`series` has the code of each trial, among `count`."""
        if count == 1 or not (used := trials.weights > 0).any():
            return cls.alike(count)
        octaves, octave = np.unique(octaves_of(trials.horizons[used]), return_inverse=True)
        cell = series[used] * len(octaves) + octave

        def totals(values: np.ndarray) -> np.ndarray:
            return np.bincount(cell, values, count * len(octaves)).reshape(count, -1)

        w = trials.weights[used]
        weights = totals(w)
        sizes = totals(w * np.abs(trials.errors[used]) / pooled.scales(trials.horizons[used]))
        horizons = totals(w * trials.horizons[used]).sum(axis=0) / weights.sum(axis=0)
        of_origin = np.nonzero(used)[0] * len(octaves) + octave
        origins = totals(1 / np.bincount(of_origin)[of_origin])
        independent = np.minimum(origins, _GAIN * trials.independent(horizons).clip(1))
        ratios = sizes / (weights + 1e-300) * weights.sum(axis=0) / (sizes.sum(axis=0) + 1e-300)
        logs = np.log(ratios.clip(_LEAST_SIZE))
        logs -= np.average(logs, axis=0, weights=independent)
        growth = np.log(pooled.scales(horizons) / pooled.scales(horizons[:1]))
        factors = np.exp(_shrunk(logs, independent, growth))
        return cls(horizons, factors / np.average(factors, axis=0, weights=weights))

    def is_sound(self, count: int) -> bool:
        return self.factors.shape == (count, len(self.horizons))

    def at(self, series: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """Linear in the horizon's logarithm, and 1 for a new series."""
        last = len(self.horizons) - 1
        place = np.interp(np.log(horizons.clip(1)), np.log(self.horizons), np.arange(last + 1))
        below = place.astype(int)
        low, high = (self.factors[series.clip(0), j] for j in (below, (below + 1).clip(max=last)))
        return np.where(series < 0, 1, low + (place - below) * (high - low))


def _shrunk(logs: np.ndarray, independent: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """Towards a line in the `growth` for each series. The priors are averaged by their likelihoods."""
    steps = np.arange(logs.shape[1])
    errors = np.sqrt(_LOG_VARIANCE / independent.clip(1e-6))
    noise = errors[:, :, None] * _OVERLAP ** np.abs(steps[:, None] - steps) * errors[:, None]
    means, likelihoods = [], []
    for first, slope in product(_SPREADS, _GROWTHS):
        prior = first**2 + slope**2 * np.outer(growth, growth)
        pulls = np.linalg.solve(prior + noise, logs[..., None])[..., 0]
        means.append(pulls @ prior)
        likelihoods.append(-(np.sum(pulls * logs) + np.linalg.slogdet(prior + noise)[1].sum()) / 2)
    return np.average(means, axis=0, weights=np.exp(likelihoods - np.max(likelihoods)))
