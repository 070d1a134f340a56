"""Where a curve steps or spikes (9.3). One λ cannot follow such a place without rippling elsewhere.

The curve's partial residuals are averaged in bins of equal counts. Steps and bumps of many widths are
then added to a smooth, one at a time, while they raise its marginal likelihood enough.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.registry import BasisSpec, SharpPlace
from qam._bases.splines import derivative_spline

_MOST_BINS, _FEWEST_BINS, _ROWS_PER_BIN = 400, 25, 3
_WIDEST = 1 / 32  # of the bins, as a standard deviation: a smooth can follow a wider feature
_REACH = 3.0  # standard deviations, on each side of a place
_LOG_LAMBDAS = np.linspace(-20, 2, 45)  # about that which leaves one degree of freedom


class Curve(NamedTuple):
    """One covariate's rows, in the response's units."""

    x: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    spreads: np.ndarray
    weights: np.ndarray  # over any design effect


class _Dictionary(NamedTuple):
    """The features to try. The arrays have a row for each, and a column for each bin."""

    features: np.ndarray  # centre and width in bins, and whether it is a step
    values: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, bins: int) -> "_Dictionary":
        """Features of one kind and width are shifted copies of one profile."""
        features, values = [], []
        for width in 0.25 * 2.0 ** np.arange(np.log2(4 * max(bins * _WIDEST, 1)) + 0.1):
            centres, z = np.arange(1, bins - 1, max(int(width / 2), 1)), np.arange(-bins, bins)
            step, bump = ndtr((z - 0.5) / width), np.exp(-((z / width).clip(-9, 9) ** 2) / 2)
            for profile, at, is_step in (step.clip(1e-18), centres[:-1], 1), (bump, centres, 0):
                features.append(
                    np.column_stack(np.broadcast_arrays(at + is_step / 2, width, is_step))
                )
                values.append(sliding_window_view(profile, bins)[bins - at])
        return cls(np.vstack(features), stacked := np.vstack(values), stacked**2)

    def best_beside(self, fit: "_Fit") -> int:
        """The feature with the largest χ²."""
        followed = self.values @ fit.followed
        information = self.squares @ fit.precisions - np.einsum("ij,ij->i", followed, followed)
        chi2 = (self.values @ fit.scores) ** 2 / (information + 1e-9 * information.max())
        return int(chi2.argmax())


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
    features, values, _ = dictionary = _Dictionary.of(count)
    model = _Binned(curve, bins, smooth, basis.penalties[0]).about(curve.fitted)
    model, chosen = model.about(model.fit(values[:0]).fitted[bins]), list[int]()
    fit = model.fit(values[chosen])
    while len(chosen) < constants.MOST_SHARP_PLACES:
        first = dictionary.best_beside(fit)
        more = model.fit(values[[*chosen, first]])
        # The smooth relaxes once a feature is in, and another width may then suit it better.
        if (best := dictionary.best_beside(model.fit(values[chosen], more.smoothing))) != first:
            more = model.fit(values[[*chosen, best]])
        if more.evidence - fit.evidence < constants.SHARP_EVIDENCE:
            break
        chosen.append(best)
        for _ in range(3):
            more = model.about(more.fitted[bins], is_weighted=True).fit(values[chosen])
        model = model.about(more.fitted[bins])
        fit = model.fit(values[chosen])
    sharp, places = fit.heights @ values[chosen], dict[tuple[float, ...], float]()
    own = curve.fitted + curve.residuals - (fit.fitted - sharp)[bins]
    rows = _Rows(curve, own, np.interp(curve.x, centres, sharp))
    for (centre, width, is_step), height in zip(features[chosen], fit.heights, strict=True):
        reach = max(_REACH * width, 1.0 if is_step else 1.5)
        spots = centre + np.array([-reach - 1, -reach, 0, reach, reach + 1])
        first, low, middle, high, last = np.interp(spots, np.arange(count), centres)
        edges = [(first, last)] if is_step else [(first, middle), (middle, last)]
        jumps = [jump for edge in edges if (jump := rows.jump_within(*edge))]
        places.update(jumps)
        if len(jumps) < len(edges):
            places[rows.knots_within(low, high)] = height
    found = (SharpPlace(knots, float(abs(h) * fit.smoothing**0.5)) for knots, h in places.items())
    return tuple(sorted(found)), fit.edf


class _Rows(NamedTuple):
    """The rows less the smooth, and the `features` that were fitted to that."""

    curve: Curve
    left: np.ndarray
    features: np.ndarray

    def knots_within(self, low: float, high: float) -> tuple[float, ...]:
        """Even ones, but none that is far from every row: a function with no rows to hold it can swing."""
        knots, step = np.linspace(low, high, constants.SHARP_KNOTS, retstep=True)
        nearest = np.round((self.curve.x - low) / step)
        is_held = np.isin(np.arange(1, len(knots) - 1), nearest[np.abs(nearest) < len(knots)])
        return low, *knots[1:-1][is_held].tolist(), high

    def jump_within(self, low: float, high: float) -> tuple[tuple[float, ...], float] | None:
        """Knots between the two rows where y jumps, and its height; unless the features fit better.

        A spline that had to jump between two close rows, with no knots there, would swing far beyond
        the data in the next gap.
        """
        curve, near = self.curve, (low <= self.curve.x) & (self.curve.x <= high)
        x, at = np.unique(curve.x[near], return_inverse=True)
        if len(x) < 2:
            return None
        spreads, features = curve.spreads[near], self.features[near]
        reach = np.ptp(features) / 2 + constants.SHARP_OUTLIER * spreads
        y = self.left[near].clip(features.min() - reach, features.max() + reach)
        weights = curve.weights[near] / spreads**2
        y, features = (v - np.average(v, weights=weights) for v in (y, features))
        mass, sums = (np.bincount(at, part).cumsum()[:-1] for part in (weights, weights * y))
        heights = sums * (1 / mass + 1 / (weights.sum() - mass))
        best = int(np.argmax(chi2 := sums * heights))
        rival = (weights @ (features * y)) ** 2 / (weights @ features**2 + 1e-300)
        knots = np.linspace(x[best], x[best + 1], constants.SHARP_KNOTS)
        return (tuple(knots.tolist()), heights[best]) if chi2[best] > rival else None


class _Fit(NamedTuple):
    evidence: float  # the log marginal likelihood
    smoothing: float  # λ
    edf: float  # of the smooth
    fitted: np.ndarray
    heights: np.ndarray
    precisions: np.ndarray  # of the bins' means
    followed: np.ndarray  # F: the smooth and the features take FF' from those
    scores: np.ndarray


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
        span, sizes, turn = np.linalg.svd(free, full_matrices=False)
        rank, y = np.sum(sizes > 1e-13 * sizes[0]), roots * self.means
        span = span[:, :rank]
        own = (turn[:rank, is_free.sum() :].T / sizes[:rank]) @ span.T  # gives the heights
        beside, left = (part - span @ (span.T @ part) for part in (curved, y))
        squares, turn = np.linalg.eigh(beside.T @ beside)
        squares, beside = squares.clip(0), beside @ turn
        lambdas = np.array([smoothing]) if smoothing else squares.sum() * np.exp(_LOG_LAMBDAS)
        totals, z = squares + lambdas[:, None], left @ beside
        evidence = (z**2 / totals + np.log(lambdas[:, None] / totals)).sum(axis=1) - left @ left
        smoothing, totals = float(lambdas[best := evidence.argmax()]), totals[best]
        left, overlap = left - beside @ (z / totals), own @ curved @ turn
        heights = own @ y - overlap @ (z / totals)
        noise = np.sum(own**2, axis=1) + overlap**2 @ (1 / totals)
        paid = np.sum(1 + np.log(np.maximum(heights**2 / noise, 1)))
        return _Fit(
            evidence=(evidence[best] - paid) / 2,
            smoothing=smoothing,
            edf=np.sum(squares / totals),
            fitted=(y - left) / roots,
            heights=heights,
            precisions=self.precisions,
            followed=roots[:, None] * np.hstack([span, beside / np.sqrt(totals)]),
            scores=roots * left,
        )
