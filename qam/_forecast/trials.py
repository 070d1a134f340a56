"""Forecast the past from many origins, to learn how to forecast the future."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam._forecast.combination import Combination, Trials
from qam._forecast.errors import ForecastErrors
from qam._forecast.outlook import Paths
from qam._forecast.smoothers import Cells, Smoothers
from qam._forecast.volatility import Volatility

_ORIGINS_PER_REFIT, _MOST_STARTS = 8, 100
_TARGETS_PER_OCTAVE = 3


class Stage(NamedTuple):
    """The series as a fit to the rows up to `first` would have seen them, for origins before `last`."""

    first: float
    last: float
    parts: list[Cells]  # what the series share, and then any differences from that
    strays: np.ndarray  # for each cell of the last part: how far one of its rows lies from it


class _Tried(NamedTuple):
    """By origin and target, with an axis of rules for each part."""

    horizons: np.ndarray
    weights: np.ndarray
    strays: np.ndarray
    series: np.ndarray
    errors: list[np.ndarray]


def learned(
    now: list[Cells], stages: Iterable[Stage], series: int
) -> tuple[list[Paths], ForecastErrors, Volatility]:
    """The paths of each part from its end, and the errors that their sum has made."""
    span, first = np.ptp(now[0].ticks), now[0].ticks[-1]
    empties = [Smoothers.empty(count, span) for count in (1, series)[: len(now)]]
    rng, tried = np.random.default_rng(0), []
    for stage in stages:
        tried.append(_tried(stage, empties, span, rng))
        first = min(first, stage.first)
    if not tried:
        nothing = np.zeros((0, 1))
        by_rules = [np.zeros((0, 1, len(empty.rules[0]))) for empty in empties]
        tried = [_Tried(nothing, nothing, nothing, nothing.astype(int), by_rules)]
    horizons, weights, strays, of_series = (np.vstack([one[j] for one in tried]) for j in range(4))
    trials, paths, errors = Trials(horizons, weights, strays, now[0].ticks[-1] - first), [], []
    for j, (cells, empty) in enumerate(zip(now, empties, strict=True)):
        by_rule = trials._replace(errors=np.vstack([one.errors[j] for one in tried]))
        combination = Combination.of(by_rule, _prior(empty))
        errors.append(combination.forecasts(by_rule.errors, horizons))
        paths.append(Paths(empty.after(cells)[0], combination))
    pooled = ForecastErrors.of(total := trials._replace(errors=strays + sum(errors)), errors)
    return paths, pooled, Volatility.of(total, of_series, series, pooled)


def _prior(smoothers: Smoothers) -> np.ndarray:
    """Each memory of the level is as likely, and a slope is as likely as none."""
    levels, slopes = smoothers.rules
    kinds = 2 * levels + (slopes >= 0)
    shares = 1 / np.bincount(kinds)[kinds]
    return shares / shares.sum()


def _tried(
    stage: Stage, empties: Sequence[Smoothers], span: float, rng: np.random.Generator
) -> _Tried:
    cells = stage.parts[-1]
    starts = _starts(cells, stage, rng)
    targets, is_there = _targets(cells, starts, span, rng)
    horizons = (cells.ticks[targets] - cells.ticks[starts, None]).clip(1)
    errors = []
    for part, empty in zip(stage.parts, empties, strict=True):
        at, to = (
            (starts, targets)
            if part is cells
            else (part.ticks.searchsorted(cells.ticks[j]) for j in (starts, targets))
        )
        order = np.argsort(at)
        sums = empty.after(part, at[order])[1][np.argsort(order)]
        misses = part.values[to, None] - empty.forecasts(sums, horizons)
        errors.append(misses / cells.sigma[targets, None])
    recency = 1 + cells.ticks[starts, None] / span  # from 0 at the first time to 1 at the last
    weights = is_there * cells.weights[targets] * recency
    strays = (stage.strays / cells.sigma)[targets]
    return _Tried(horizons, weights, strays, cells.series[targets], errors)


def _starts(cells: Cells, stage: Stage, rng: np.random.Generator) -> np.ndarray:
    """Cells from which to forecast."""
    found = np.flatnonzero((stage.first <= cells.ticks) & (cells.ticks < stage.last))
    most = min(_ORIGINS_PER_REFIT * (cells.series[-1] + 1), _MOST_STARTS)
    return np.sort(rng.permutation(found)[:most])


def _targets(
    cells: Cells, starts: np.ndarray, span: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each start, the next cells at about each of `_wanted`; and whether its series has such a cell."""
    low, high = np.array(list(_wanted(constants.LONGEST_TRIAL * span))).T
    ahead = rng.integers(low, high, (len(starts), len(low)))
    keys = cells.series * (stride := 4 * span + 4) + cells.ticks
    targets = keys.searchsorted(keys[starts, None] + ahead).clip(max=len(keys) - 1)
    reached = keys[targets] - keys[starts, None]
    return targets, (reached >= ahead) & (reached < np.minimum(2 * high, stride / 2))


def _wanted(longest: float) -> Iterator[tuple[int, int]]:
    """Ranges of horizons that widen geometrically. A horizon is drawn in each, so no cycle is favoured."""
    low = 1
    while low <= max(longest, 1):
        yield low, (high := max(low + 1, round(low * 2 ** (1 / _TARGETS_PER_OCTAVE))))
        low = high
