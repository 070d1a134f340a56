"""What a trend's outlook adds to the rows beyond its end, as `Ahead` does (17.5)."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

from qam import _constants as constants
from qam._export.graph import Value, look_up, where
from qam._export.rows import Rows
from qam._export.special import fitted, interpolated
from qam._export.sums import Key
from qam._forecast.errors import ForecastErrors
from qam._forecast.outlook import Outlook, Paths
from qam._results.ahead import trends_of
from qam._results.new_rows import Predictor


def forecast_shifts(
    predictor: Predictor, rows: Rows, sums: Mapping[Key, Value], quantiles: Value
) -> dict[str, Value]:
    """By the label of a trend. `sums` must have the directions "median" and "spread", if there is one."""
    model, outlook = predictor.model, predictor.model.outlook
    if outlook is None or not (trends := trends_of(model, predictor.excluded)):
        return {}
    series, is_new = 0.0, np.bool_(outlook.by is not None)
    if outlook.by is not None and len(trends) > 1:
        series, is_new = rows.values[outlook.by], rows.is_new(outlook.by)
    ticks = outlook.ticks(rows.values[outlook.time])
    is_ahead = (
        ticks > where(is_new, 0.0, look_up(series, outlook.last_fitted)) + 0.5
    ) & ~rows.has_gap(outlook.time)
    curves = [sums[Key("median", term.label)] for term in trends]
    horizons, common = _forecast(outlook.common, ticks, 0.0)
    moves = [where(ticks > 0.5, common - curves[0], 0.0)]
    if outlook.own is not None and len(trends) > 1:
        own_horizons, own = _forecast(outlook.own, ticks, series)
        horizons = where(is_new, horizons, own_horizons)
        moves.append(where(is_new, 0.0, own - curves[1]))
    horizons, volatility = horizons.clip(1), outlook.volatility
    factor = interpolated(
        np.log(horizons), np.log(volatility.horizons), volatility.factors[..., None], series
    )
    scales = _scales(outlook.errors, horizons) * where(is_new, 1.0, factor)
    centre = sums[Key("median")] + sum(rows.values[name] for name in model.design.offsets)
    gaps = where(~is_new & np.bool_(model.spread is not None), quantiles - centre, 0.0)
    sigma = np.maximum(sums.get(Key("spread"), 1.0), constants.LEAST_SIGMA)
    t = _students_t(outlook, horizons, predictor.taus)
    moves[0] = moves[0] + outlook.fanned(scales, ndtri(predictor.taus), t, gaps, sigma)
    return {
        term.label: where(is_ahead, move, 0.0) for term, move in zip(trends, moves, strict=False)
    }


def _forecast(paths: Paths, ticks: Value, series: Value) -> tuple[Value, Value]:
    """The horizon, and the path there."""
    horizons = ticks - look_up(series, paths.smoothers.ends)
    return horizons, interpolated(horizons, paths.horizons, paths.table[..., None], series)


def _scales(errors: ForecastErrors, horizons: Value) -> Value:
    """s(h), from the diagonals of the kernels in (17.4)."""
    white, level, *reverting, walk, slope = errors.variances
    pairs = zip(reverting, errors.memories, strict=True)
    variance = (
        white
        + level
        + sum(amount * (1 - np.exp(-2 * horizons / memory)) for amount, memory in pairs)
    )
    return np.sqrt(variance + walk * horizons + slope * errors.damped(horizons) ** 2 + 1e-100)


def _students_t(outlook: Outlook, horizons: Value, taus: Sequence[float]) -> Value:
    """Its quantiles are smooth in the inverse of the degrees of freedom, more so on the scale of asinh."""
    inverse, largest = 1 / outlook.errors.degrees_of_freedom(horizons), 1 / constants.FEWEST_TRIALS
    return np.sinh(
        fitted(lambda u: np.arcsinh(stdtrit(1 / u[:, None], taus)), 0, largest, 22, inverse)
    )
