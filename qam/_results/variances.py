"""The standard deviation of a random effect, from its levels' unshrunk estimates (18.8)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_RATIOS = np.r_[0, np.geomspace(1e-4, 1e3, 1500)]  # over the estimates' root mean square


class LevelEffects(NamedTuple):
    """Levels in groups that are about equally well known."""

    counts: np.ndarray
    squares: np.ndarray  # the sum of their squared estimates
    variances: np.ndarray  # of each estimate, about its level's effect

    def standard_deviation(self, confidence: float) -> tuple[float, float, float, float]:
        """Its estimate and standard error, and the limits of its likelihood interval."""
        if (levels := self.counts.sum()) < 2:
            return np.nan, np.nan, np.nan, np.nan
        weights = 1 / (self.variances + np.median(self.variances))
        typical = np.sqrt(
            weights @ (self.squares + self.counts * self.variances) / (weights @ self.counts)
        )
        totals = (sds := typical * _RATIOS)[:, None] ** 2 + self.variances
        # Each estimate is measured from the others, which takes one of their degrees of freedom.
        deviance = (1 - 1 / levels) * (np.log(totals) @ self.counts + (1 / totals) @ self.squares)
        best = int(deviance.argmin())
        rises = np.sqrt(deviance - deviance[best])

        def limits(reach: float) -> tuple[float, float]:
            lower = np.interp(reach, np.maximum.accumulate(rises[best::-1]), sds[best::-1])
            return float(lower), float(
                np.interp(reach, np.maximum.accumulate(rises[best:]), sds[best:])
            )

        return (
            float(sds[best]),
            float(np.ptp(limits(1.0)) / 2),
            *limits(ndtri((1 + confidence) / 2)),
        )
