"""Where a curve steps or spikes (9.3). One λ cannot follow such a place without rippling elsewhere.

The curve's partial residuals are averaged in bins of equal counts. Steps and bumps of many widths are
then added to a smooth, one at a time, while they raise its marginal likelihood enough.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtr

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.registry import BasisSpec, SharpPlace
from qam._bases.splines import derivative_spline

_MOST_BINS, _FEWEST_BINS, _ROWS_PER_BIN = 400, 25, 3
_WIDEST = (
    1 / 32
)  # of the bins: the standard deviation of a feature. A smooth can follow a wider one.
_REACH = 3.0  # standard deviations, on each side of a place
_LOG_LAMBDAS = np.linspace(-20, 2, 45)  # about that which leaves one degree of freedom


class Curve(NamedTuple):
    """One covariate's rows, in the response's units."""

    x: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    spreads: np.ndarray
    weights: np.ndarray  # over any design effect


class _Feature(NamedTuple):
    centre: float  # in bins
    width: float
    is_step: bool


@lru_cache(4)
def _dictionary(bins: int) -> tuple[list[_Feature], np.ndarray]:
    """The features to try, and their values with a row for each."""
    features, widths = [], 0.25 * 2.0 ** np.arange(np.log2(4 * max(bins * _WIDEST, 1)) + 0.1)
    for width in widths:
        centres = np.arange(1, bins - 1, max(int(width / 2), 1)).tolist()
        features += [_Feature(centre + 0.5, width, True) for centre in centres[:-1]]
        features += [_Feature(centre, width, False) for centre in centres]
    centre, width, is_step = np.array(features).T[..., None]
    z = (np.arange(bins) - centre) / width
    return features, np.where(is_step, ndtr(z), np.exp(-(z.clip(-9, 9) ** 2) / 2))


def has_local_misfit(bins: np.ndarray, scores: np.ndarray, variances: np.ndarray) -> bool:
    """A quick look: whether the scores' sum stands out in some window, or between two neighbouring ones."""
    sums, squares = (np.r_[0, np.bincount(bins, part).cumsum()] for part in (scores, variances))
    for half in 2 ** np.arange(int(np.log2(max(len(sums) * 2 * _WIDEST, 1))) + 1):
        own, noise = sums[half:] - sums[:-half], squares[half:] - squares[:-half] + 1e-300
        between = (own[half:] - own[:-half]) ** 2 / (noise[half:] + noise[:-half])
        if max((own**2 / noise).max(), between.max(initial=0)) > constants.SHARP_HINT:
            return True
    return False


def bins_for(fine_bins: np.ndarray, finest: int, rows: float) -> np.ndarray:
    """From `finest` bins of equal counts. They are numbered without gaps."""
    count = int(min(rows // _ROWS_PER_BIN, _MOST_BINS))
    bins = fine_bins * count // finest
    return (np.cumsum(np.bincount(bins) > 0) - 1)[bins]


def sharp_places(
    curve: Curve, bins: np.ndarray, size: int, steep: tuple[bool, bool]
) -> tuple[tuple[SharpPlace, ...], float]:
    """Beside a smooth of `size` functions; and the degrees of freedom that the smooth then needs."""
    if (count := int(bins.max()) + 1) < _FEWEST_BINS:
        return (), 0.0
    mass = np.bincount(bins, curve.weights)
    centres = np.bincount(bins, curve.weights * curve.x) / mass
    if not (np.diff(centres) > 1e-9 * np.ptp(centres)).all():
        return (), 0.0
    whole = EmpiricalDistribution.of(curve.x, curve.weights)
    basis = derivative_spline(BasisSpec(steep=steep), whole, min(size, count // 2))
    smooth = basis.raw([centres]).dense() @ basis.transform
    features, values = _dictionary(count)
    model, chosen = (
        _Binned(curve, bins, smooth, basis.penalties[0]).about(curve.fitted),
        list[int](),
    )
    model = model.about(model.fit(values[:0]).fitted[bins])
    fit = model.fit(values[chosen])
    while len(chosen) < constants.MOST_SHARP_PLACES:
        best = fit.best_of(values)
        # The smooth relaxes once a feature is in, and another width may then suit it better.
        best = model.fit(values[chosen], model.fit(values[[*chosen, best]]).smoothing).best_of(
            values
        )
        if (
            more := model.fit(values[[*chosen, best]])
        ).evidence - fit.evidence < constants.SHARP_EVIDENCE:
            break
        chosen.append(best)
        for _ in range(3):
            more = model.about(more.fitted[bins], is_weighted=True).fit(values[chosen])
        model = model.about(more.fitted[bins])
        fit = model.fit(values[chosen])
    places = []
    for j, height in zip(chosen, fit.heights, strict=True):
        centre, width, is_step = features[j]
        reach = max(_REACH * width, 1.0 if is_step else 1.5)
        low, high = np.interp([centre - reach, centre + reach], np.arange(count), centres)
        places.append(
            SharpPlace(float(low), float(high), float(abs(height) * np.sqrt(fit.smoothing)))
        )
    return tuple(sorted(places)), fit.edf


class _Fit(NamedTuple):
    evidence: float  # the log marginal likelihood
    smoothing: float  # λ
    edf: float  # of the smooth
    fitted: np.ndarray
    heights: np.ndarray
    precisions: np.ndarray  # of the bins' means
    followed: np.ndarray  # F: the smooth and the features take FF' from those
    scores: np.ndarray

    def best_of(self, values: np.ndarray) -> int:
        """The feature with the largest χ²."""
        information = values**2 @ self.precisions - np.sum((values @ self.followed) ** 2, axis=1)
        return int(
            np.argmax((values @ self.scores) ** 2 / (information + 1e-9 * information.max()))
        )


@dataclass(frozen=True)
class _Binned:
    curve: Curve
    bins: np.ndarray
    smooth: np.ndarray
    penalty: np.ndarray
    means: np.ndarray = field(default_factory=lambda: np.zeros(0))
    precisions: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def about(self, fitted: np.ndarray, is_weighted: bool = False) -> "_Binned":
        """Robust about this fit of the rows, so that an outlier is no spike.

        Far residuals are pulled in. If it `is_weighted`, they get Huber's weights, and a fit can go far.
        """
        curve = self.curve
        left = curve.fitted + curve.residuals - fitted
        shares = 1 / np.maximum(np.abs(left / curve.spreads) / constants.SHARP_OUTLIER, 1)
        weights = curve.weights / curve.spreads**2 * (shares if is_weighted else 1)
        precisions = np.bincount(self.bins, weights)
        sums = np.bincount(self.bins, weights * (fitted + left * (1 if is_weighted else shares)))
        return replace(self, means=sums / precisions, precisions=precisions)

    def fit(self, features: np.ndarray, smoothing: float | None = None) -> _Fit:
        """The lines and the features are free. Each feature pays for the best variance of its height."""
        roots, is_free = np.sqrt(self.precisions), self.penalty == 0
        free = roots[:, None] * np.hstack([self.smooth[:, is_free], features.T])
        curved = roots[:, None] * self.smooth[:, ~is_free] / np.sqrt(self.penalty[~is_free])
        solver, y = np.linalg.pinv(free), roots * self.means
        U, singular, turn = np.linalg.svd(curved - free @ (solver @ curved), full_matrices=False)
        left = y - free @ (solver @ y)
        lambdas = np.array([smoothing]) if smoothing else np.sum(singular**2) * np.exp(_LOG_LAMBDAS)
        kept, z = singular**2 / (singular**2 + lambdas[:, None]), left @ U
        evidence = (kept * z**2 + np.log1p(-kept)).sum(axis=1) - left @ left
        smoothing, kept = float(lambdas[best := evidence.argmax()]), kept[best]
        left, own = left - U @ (kept * z), solver[is_free.sum() :]
        heights = own @ (y - curved @ (curved.T @ left) / smoothing)
        noise = np.sum(own**2, axis=1) + (own @ curved @ turn.T) ** 2 @ (
            1 / (singular**2 + smoothing)
        )
        paid = np.sum(1 + np.log(np.maximum(heights**2 / noise, 1)))
        followed = roots[:, None] * np.hstack([orth(free), U * np.sqrt(kept)])
        found = (
            smoothing,
            kept.sum(),
            (y - left) / roots,
            heights,
            self.precisions,
            followed,
            roots * left,
        )
        return _Fit((evidence[best] - paid) / 2, *found)
