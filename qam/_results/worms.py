"""Are the rows' z-scores standard normal in each range of a covariate? Worms, and Q statistics (18.10)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from qam._response.kinds import spread_evenly
from qam._results.chance import Chance
from qam._results.distribution import Distributions
from qam._results.observed import Observed

MOMENTS = ("mean", "variance", "skewness", "kurtosis")
_POINTS, _REACH = 65, 3.2  # of a worm
_FINE = ndtri((np.arange(20_000) + 0.5) / 20_000)


class Worms(NamedTuple):
    points: pd.DataFrame
    statistics: pd.DataFrame
    tests: pd.DataFrame


def worms_of(
    laws: Distributions, observed: Observed, segments: pd.DataFrame, confidence: float
) -> Worms:
    groups = segments.groupby(list(segments), observed=True)
    bins, labels = groups.ngroup().to_numpy(), groups.size().index.to_frame(index=False)
    weights, z = observed.grouping.counted(observed.weights), _zscores(laws, observed)
    rows = np.bincount(bins, weights)
    found, effects = {}, []
    for name, values in zip(MOMENTS, _polynomials(z, *ndtri(laws.taus)[[0, -1]]), strict=True):
        means = np.bincount(bins, weights * values) / np.maximum(rows, 1e-300)
        chance = Chance(values - means[bins], weights, observed.carried, observed.grouping)
        effects.append(np.maximum(chance.design_effects(bins), 1e-3) + 0 * rows)
        found[name] = means * np.sqrt(rows / effects[-1])
    copies = np.bincount(bins, observed.grouping.copies(observed.weights) * (weights > 0))
    statistics = labels.assign(rows=copies, **found)[rows > 0].reset_index(drop=True)
    sums = (statistics[list(MOMENTS)] ** 2).sum().to_numpy()
    tests = {"Q": sums, "df": len(statistics), "pvalue": chdtrc(len(statistics), sums)}
    worms = (
        _worm(z[at], weights[at], rows[j] / effects[0][j], confidence).assign(**labels.iloc[j])
        for j in np.flatnonzero(rows)
        for at in [(bins == j) & (weights > 0)]
    )
    points = pd.concat(worms, ignore_index=True).astype(labels.dtypes)
    points = points[[*labels, *points.columns.drop(labels.columns)]]
    return Worms(points, statistics, pd.DataFrame(tests, pd.Index(MOMENTS, name="of")))


def _zscores(laws: Distributions, observed: Observed) -> np.ndarray:
    """A count's centile, or a censored row's, is put evenly within its range (Dunn and Smyth 1996)."""
    before, through, entered = laws.probits_of(observed.outcomes)
    shares = np.empty(len(before))
    shares[np.lexsort((through, before))] = spread_evenly(len(before))
    low, high, unseen = ndtr([before, through, entered])
    centiles = (low + shares * (high - low) - unseen) / (1 - unseen).clip(1e-12)
    return np.where((before == through) & (unseen == 0), through, ndtri(centiles)).clip(-6, 6)


def _polynomials(z: np.ndarray, low: float, high: float) -> np.ndarray:
    """Hermite's, made orthonormal for z-scores that stop at the outer quantiles. Tails are guesses."""
    own, normal = (
        np.vander(x.clip(low, high), len(MOMENTS) + 1, increasing=True) for x in (z, _FINE)
    )
    root = np.linalg.cholesky(normal.T @ normal / len(normal))
    return np.linalg.solve(root, own.T)[1:]


def _worm(z: np.ndarray, weights: np.ndarray, rows: float, confidence: float) -> pd.DataFrame:
    """A normal Q-Q plot less its diagonal (van Buuren and Fredriks 2001). `rows` are effective ones."""
    order = np.argsort(z)
    levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    wanted = np.linspace(-_REACH, _REACH, _POINTS)
    kept = np.unique(np.searchsorted(ndtri(levels), wanted).clip(max=len(z) - 1))
    expected = ndtri(levels := levels[kept])
    errors = np.sqrt(2 * np.pi * levels * (1 - levels) / rows) * np.exp(expected**2 / 2)
    reach = ndtri((1 + confidence) / 2) * errors
    return pd.DataFrame(
        {
            "expected": expected,
            "deviation": z[order][kept] - expected,
            "lower": -reach,
            "upper": reach,
        }
    )
