"""What each column that a selection kept does to each quantile, in the response's units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qam._bases.empirical import EmpiricalDistribution
from qam._data.table import restore
from qam._results.averages import Averages, Change, levels_of
from qam._results.new_rows import Predictor
from qam._results.typical import SHARES

FEW_ROWS = 20  # a level with fewer leads no comparison
_MOST_LEVELS, _FEW_VALUES = 25, 12
_GRID = np.linspace(0.01, 0.99, 50)  # shares of the rows
_FOR_CURVES, _FOR_CONTRASTS = 100, 2000  # rows that are averaged over
_TURNS = 1.5  # a curve turns if its range is over so many times its change from end to end


class Influence(NamedTuple):
    """`curves` has the change from `reference` at each `value`, and `contrast` that between the `ends`."""

    column: str
    reference: Any
    curves: pd.DataFrame
    ends: tuple[Any, Any]
    contrast: pd.DataFrame  # by τ
    rows: pd.Series | None  # of each level that is drawn. NaN if they are not known.
    levels: int  # in all
    turns: bool
    size: (
        float  # the standard deviation of its effect over the rows, at the τ where that is largest
    )


@dataclass(frozen=True)
class Population:
    """Rows in the order of their responses, so that even steps through them are a fair sample.

    For a saved model they are only its typical rows.
    """

    table: pd.DataFrame
    weights: np.ndarray
    is_whole: bool

    def sample(self, most: int) -> tuple[pd.DataFrame, np.ndarray]:
        if not self.is_whole:
            return self.table.iloc[[1]], np.ones(1)
        if len(self.table) <= most:
            return self.table, self.weights
        ranks = (np.arange(most) + 0.5) / most * self.weights.sum()
        return self.table.iloc[np.searchsorted(np.cumsum(self.weights), ranks)], np.ones(most)


def influences(predictors: Sequence[Predictor], population: Population) -> list[Influence]:
    """The largest first. Each τ has its own predictor, and lacks a column that it does not use."""
    users: dict[str, list[Predictor]] = {}
    for predictor in predictors:
        design = predictor.model.design
        for column in design.schema.columns_of(set(design.covariates) - set(design.offsets)):
            users.setdefault(column, []).append(predictor)
    found = (_influence(column, own, population) for column, own in sorted(users.items()))
    return sorted(filter(None, found), key=lambda one: -one.size)


def _influence(
    column: str, predictors: Sequence[Predictor], population: Population
) -> Influence | None:
    design, x = predictors[0].model.design, population.table[column]
    levels = levels_of(design, column, x)
    if levels is None and population.is_whole and x.nunique() <= _FEW_VALUES:
        levels = sorted(x.dropna().unique())
    if levels is not None:
        return _of_levels(column, levels, predictors, population) if len(levels) > 1 else None
    if (found := design.schema.conformed(column, x)).kind in ("time", "empty"):
        return None
    numbers, weights = (
        np.asarray(found.values, float)[~found.missing],
        population.weights[~found.missing],
    )
    law = EmpiricalDistribution.of(numbers, weights)
    low, middle, high = map(law.quantile, SHARES)
    # Values that rows hold, so that nothing is made of a stretch where there are none.
    grid = np.r_[[law.quantile(share) for share in _GRID], low, middle, high]
    if not population.is_whole:
        grid = np.r_[np.linspace(low, high, len(_GRID)), middle]
    grid, shares = np.unique(grid, return_counts=True)
    low, high = (low, high) if low < high else grid[[0, -1]]
    values = pd.Index(restore(found.kind, grid))
    reference = values[grid.searchsorted(middle)]
    curves = _changes(column, reference, values, predictors, population, _FOR_CURVES)
    inner = np.flatnonzero((low <= grid) & (grid <= high))
    heights = _steepest(curves, inner)
    turns = bool(np.ptp(heights) > _TURNS * abs(heights[-1] - heights[0]))
    first, last = values[inner[sorted([heights.argmin(), heights.argmax()]) if turns else [0, -1]]]
    contrast = _changes(column, first, pd.Index([last]), predictors, population, _FOR_CONTRASTS)
    return Influence(
        column, reference, curves, (first, last), contrast, None, 0, turns, _size(curves, shares)
    )


def _of_levels(
    column: str, levels: list[Any], predictors: Sequence[Predictor], population: Population
) -> Influence:
    x, rows = population.table[column], pd.Series(np.nan, pd.Index(levels, dtype=object))
    if population.is_whole:
        codes = rows.index.astype(str).get_indexer(x.astype(object).map(_spelled_as(levels)))
        rows[:] = np.bincount(codes[codes >= 0], population.weights[codes >= 0], len(levels))
    commonest = np.argsort(-rows.to_numpy(), kind="stable")
    reference, rows = rows.index[commonest[0]], rows.iloc[np.sort(commonest[:_MOST_LEVELS])]
    curves = _changes(column, reference, rows.index, predictors, population, _FOR_CURVES)
    fewest = min(FEW_ROWS, np.sort(rows.fillna(np.inf))[-2])
    solid = np.flatnonzero(~(rows < fewest))
    heights = _steepest(curves, solid)
    ends = solid[[heights.argmin(), heights.argmax()] if np.ptp(heights) else [0, 1]]
    is_number = not any(isinstance(level, str) for level in levels)
    first, last = rows.index[np.sort(ends) if is_number else ends]
    contrast = _changes(
        column, first, pd.Index([last], dtype=object), predictors, population, _FOR_CONTRASTS
    )
    if len(rows) == 2 and reference != first:  # the picture then has the sentence's sign
        reference = first
        curves = _changes(column, first, rows.index, predictors, population, _FOR_CURVES)
    size = _size(curves, rows.fillna(1).to_numpy())
    return Influence(
        column, reference, curves, (first, last), contrast, rows, len(levels), False, size
    )


def _spelled_as(levels: list[Any]) -> Any:
    """A level is a plain value, or else the text of one."""
    known: Mapping[Any, str] = {level: str(level) for level in levels}
    return lambda value: known.get(value, str(value))


def _heights(curves: pd.DataFrame) -> np.ndarray:
    return curves["estimate"].to_numpy().reshape(curves["tau"].nunique(), -1)


def _size(curves: pd.DataFrame, weights: np.ndarray) -> float:
    return float(np.sqrt(max(np.cov(own, aweights=weights, bias=True) for own in _heights(curves))))


def _steepest(curves: pd.DataFrame, at: np.ndarray) -> np.ndarray:
    """At these of its values, the curve of the τ at which it moves most."""
    heights = _heights(curves)[:, at]
    return heights[np.ptp(heights, axis=1).argmax()]


def _changes(
    column: str,
    start: Any,
    values: pd.Index,
    predictors: Sequence[Predictor],
    population: Population,
    most: int,
) -> pd.DataFrame:
    """Each value is a segment, with its own copy of the rows."""
    table, weights = population.sample(most)
    places = np.repeat(np.arange(len(values)), len(table))
    copies = table.iloc[np.tile(np.arange(len(table)), len(values))].reset_index(drop=True)
    change, segments = Change(column, "", start, values[places]), pd.DataFrame({"place": places})
    averages = (
        Averages(p, copies, np.tile(weights, len(values)), segments, 0.95) for p in predictors
    )
    found = pd.concat([one.of([change]) for one in averages], ignore_index=True)
    return found.assign(value=values[found["place"]])
