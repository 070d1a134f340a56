"""The rows of a table that lie beyond the end of a `trend()`, and what its outlook adds to them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._data.variables import UNSEEN, Encoded
from qam._forecast.outlook import Outlook, split
from qam._forecast.smoothers import Pooling
from qam._results.effects import STENCILS, BandOptions, find_term
from qam._results.model import Estimate, Model
from qam._results.predictions import band, band_multiplier
from qam._terms.term import Term

# x'd for some params d, on each row of the table.
Along = Callable[[np.ndarray, Encoded], np.ndarray]


def trends_of(model: Model, excluded: Collection[str]) -> list[Term]:
    """The common trend, and then any by series. There are none if the common one is left out."""
    trends = sorted((t for t in model.design.terms if t.is_trend), key=lambda t: t.kind == "random")
    return [] if trends[0].label in excluded else [t for t in trends if t.label not in excluded]


@dataclass(frozen=True)
class Ahead:
    """Its arrays have a value for each of the `rows` that are kept."""

    model: Model
    outlook: Outlook
    median: np.ndarray
    trends: list[Term]  # the common one first
    rows: Encoded
    along: Along

    @classmethod
    def of(
        cls, model: Model, rows: Encoded, along: Along, excluded: Collection[str] = ()
    ) -> "Ahead | None":
        """None if no row is ahead, or if the trend is left out."""
        if model.outlook is None or model.median is None:
            return None
        if not (trends := trends_of(model, excluded)):
            return None
        found = cls(model, model.outlook, model.median, trends, rows, along)
        is_ahead = model.outlook.is_ahead(found.times, found.series)
        return replace(found, rows=rows.where(is_ahead)) if is_ahead.any() else None

    @property
    def times(self) -> np.ndarray:
        return self.rows.values[self.outlook.time]

    @cached_property
    def series(self) -> np.ndarray:
        """A negative code for a series that has no path of its own."""
        if self.outlook.by is not None and len(self.trends) > 1:
            return self.rows.values[self.outlook.by]
        return np.full(self.rows.rows, 0 if self.outlook.by is None else UNSEEN)

    @cached_property
    def horizons(self) -> np.ndarray:
        return self.outlook.horizons(self.times, self.series)

    def _of(self, params: np.ndarray) -> np.ndarray:
        return self.along(params, self.rows)[self.rows.kept]

    @cached_property
    def _curves(self) -> list[np.ndarray]:
        """The median's common and own trend, as they were fitted."""
        design = self.model.design
        own = (
            np.repeat([t is trend for t in design.terms], design.widths) for trend in self.trends
        )
        return [*(self._of(self.median * columns) for columns in own), np.zeros(self.rows.rows)][:2]

    @cached_property
    def _centre(self) -> np.ndarray:
        return self._of(self.median) + self.model.design.offset(self.rows.values)

    @cached_property
    def _sigma(self) -> np.ndarray:
        if self.model.spread is None:
            return np.ones(self.rows.rows)
        return self._of(self.model.spread).clip(constants.LEAST_SIGMA)

    def _fan(self, fitted: np.ndarray, taus: Sequence[float]) -> np.ndarray:
        """It does not narrow the range of an unknown series, nor quantiles that must keep a shape."""
        may_narrow = (self.series >= 0) & (self.model.spread is not None)
        gaps = (fitted[self.rows.kept] - self._centre[:, None]) * may_narrow[:, None]
        return self.outlook.fan(self.horizons, self.series, taus, gaps, self._sigma)

    def shifts(self, fitted: np.ndarray, taus: Sequence[float]) -> dict[str, np.ndarray]:
        """By term, then by row of the table and τ: what joins the `fitted` quantiles."""
        common, own = self.outlook.moves(self.times, self.series, *self._curves)
        moves = common[:, None] + self._fan(fitted, taus), own[:, None] + np.zeros(len(taus))
        pairs = zip(self.trends, moves, strict=False)
        return {term.label: np.nan_to_num(self.rows.spread(move)) for term, move in pairs}

    def errors(self, fitted: np.ndarray, taus: Sequence[float]) -> np.ndarray:
        """By row of the table and τ: the standard error of the fan, which few past errors have shown."""
        df = self.outlook.errors.degrees_of_freedom(self.horizons)[:, None]
        return np.nan_to_num(self.rows.spread(np.abs(self._fan(fitted, taus)) / np.sqrt(2 * df)))

    def outlook_after(self, y: np.ndarray, weights: np.ndarray) -> Outlook:
        """With the responses of the table's rows seen, which are on the model's scale."""
        y, weights, outlook = y[self.rows.kept], weights[self.rows.kept], self.outlook
        if not (used := (self.series >= 0) & (weights > 0) & np.isfinite(y)).any():
            return outlook
        series, ticks = self.series[used], np.round(outlook.ticks(self.times))[used]
        values, sigma = y - self._centre + sum(self._curves), outlook.noise * self._sigma
        own = None if outlook.own is None else outlook.own.at(series, ticks)
        pooling = Pooling.of(series, ticks, weights[used])
        return outlook.after(split(pooling, values[used], sigma[used], own))


def continued(
    table: pd.DataFrame,
    model: Model,
    estimate: Estimate,
    name: str,
    data: object,
    options: BandOptions,
) -> pd.DataFrame:
    """The effect of a trend at the rows of `data`, with the median's path beyond the training rows.

    The band there also holds the part of the forecast's error that exceeds the noise.
    """
    design = model.design
    term, at = design.terms[j := find_term(design, name)], design.slices[j]
    outlook, order = model.outlook, options.derivative
    if data is None or not term.is_trend or outlook is None or model.median is None:
        return table
    rows, is_own = design.schema.encode(data, term.variables), term.kind == "random"
    times, series = rows.values[outlook.time], np.full(rows.rows, UNSEEN if outlook.by else 0)
    series = rows.values[str(outlook.by)] if is_own else series
    curve = term.sparse_matrix(rows.values, rows.rows) @ model.median[at]
    scales = outlook.scales(horizons := outlook.horizons(times, series), series)
    if order:  # a difference must not reach back into the data
        centres = times if is_own else np.maximum(times, outlook.origin + 2 * outlook.step)
        move = sum(
            w * outlook.moves(centres + k * outlook.step, series, curve, curve)[is_own]
            for k, w in STENCILS[order].items()
        )
    else:
        common, own = outlook.moves(times, series, curve, curve)
        move = own if is_own else common + outlook.to_median(scales)
    is_ahead, excess = outlook.is_ahead(times, series), (scales**2 - 1).clip(0)
    error = outlook.noise * np.sqrt(excess) / (outlook.step * horizons.clip(1)) ** order
    centre = table["estimate"] + rows.spread(is_ahead * move / outlook.step**order)
    errors = np.hypot(table["se"], rows.spread(is_ahead * error))
    least = band_multiplier(options.confidence, estimate.residual_df)
    multiplier = np.fmax((table["upper"] - table["estimate"]) / table["se"], least)
    return table.assign(**band(centre, errors, multiplier))
