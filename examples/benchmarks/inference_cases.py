"""Processes with known quantiles, for the tests and bands that compare or go beyond the fitted τ.

Each has y = sin 2πx + z² + w/2 + 0.4 g + noise. Only x acts on the noise, unless `widening` is set.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

FORMULA = "y ~ s(x) + s(z) + w + g"


def normal(z, x):
    return z + 0 * x


def heavy_and_widening(z, x):
    return (0.5 + x) * stats.t(3).ppf(ndtr(z))


def changing_skew(z, x):
    """Sinh-arcsinh noise, from left-skewed to right-skewed."""
    return np.sinh(np.arcsinh(z) + 1.2 * (x - 0.5)) - np.sinh(1.2 * (x - 0.5))


def changing_tails(z, x):
    return np.sinh((0.8 + 0.7 * x) * np.arcsinh(z))


class Draw(NamedTuple):
    data: pd.DataFrame
    options: dict


@dataclass(frozen=True)
class Process:
    noise: object = normal  # of a standard normal score, and x
    rows: int = 1000
    clusters: int = 0
    shared: float = 0.0  # the correlation of two scores in a cluster, or one step apart in time
    own_spreads: float = 0.0  # the standard deviation of a cluster's log spread
    is_series: bool = False
    options: dict = field(default_factory=dict)

    def draw(self, seed, widening=0.0):
        rng, n, options = np.random.default_rng(seed), self.rows, dict(self.options)
        id_ = np.arange(n) % (self.clusters or n)
        data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n), "id": id_})
        data["w"], data["g"] = rng.normal(size=n), (id_ % 2) * 1.0
        scores = rng.normal(size=n)
        if self.clusters:  # g is the same within a cluster, and w runs evenly through it
            data["w"] = ndtri((np.arange(n) // self.clusters + 0.5) * self.clusters / n)
            scores *= np.sqrt(1 - self.shared) * np.exp(self.own_spreads * rng.normal(size=n))[id_]
            scores += np.sqrt(self.shared) * rng.normal(size=n)[id_]
            options["cluster"] = "id"
        if self.is_series:  # g lasts for 25 rows at a time
            data["g"], options["time"] = (id_ // 25 % 2) * 1.0, "id"
            for j in range(1, n):
                scores[j] = self.shared * scores[j - 1] + np.sqrt(1 - self.shared**2) * scores[j]
        return Draw(data.assign(y=self.at(data, scores, widening)), options)

    def at(self, data, scores, widening=0.0):
        """The response at these normal scores: its quantile, unless clusters have their own spreads."""
        spread = 1 + widening * (data.g + data.z + 0.3 * data.w)
        centre = np.sin(2 * np.pi * data.x) + data.z**2 + data.w / 2 + 0.4 * data.g
        return centre + spread * self.noise(scores, data.x)


PROCESSES = {
    "normal": Process(),
    "normal, 250 rows": Process(rows=250),
    "t3, widening": Process(heavy_and_widening),
    "changing skewness": Process(changing_skew),
    "changing tails": Process(changing_tails),
    "50 clusters": Process(clusters=50, shared=0.5),
    "clusters with own spreads": Process(clusters=50, shared=0.2, own_spreads=0.4),
    "clusters, changing skewness": Process(changing_skew, clusters=50, shared=0.5),
    "AR(1) series": Process(shared=0.6, is_series=True),
}
