"""The forecasts of a backtest over the outcomes, and how often its widest interval held."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qam._results.effects import evenly
from qam._results.plots.canvas import ALERT, GREY, INK, canvas, drawable, literal

_MOST_SERIES = 6
_MOST_DOTS, _MOST_BREAKS = 400, 60
_WINDOWS, _FEWEST_IN_WINDOW = 8, 20


def plot_backtest(quantiles: pd.DataFrame, rows: pd.DataFrame, response: str, time: str) -> Figure:
    """`rows` has each forecast's time, origin, series and y."""
    quantiles, rows = quantiles.reset_index(drop=True), rows.reset_index(drop=True)
    series = list(rows.sort_values("time", kind="stable").groupby("series", observed=True))
    shown, taus = [series[j] for j in evenly(len(series), _MOST_SERIES)], list(quantiles.columns)
    size = (6.6, 1.5 + 0.9 * (len(shown) == 1))
    with canvas(len(shown) + 1, size, columns=1) as (figure, grid):
        for axes, (name, own) in zip(grid, shown, strict=False):
            _draw_series(axes, quantiles.loc[own.index], own)
            axes.set(ylabel=literal(response), title=literal(name) if len(series) > 1 else "")
            axes.sharex(grid[-1])
            axes.tick_params(labelbottom=False)
        grid[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
        _draw_shares(grid[-1], quantiles, rows)
        grid[-1].set(xlabel=literal(time))
        some = f", for {len(shown)} of {len(series):,} series" * (len(shown) < len(series))
        title = f"Forecasts of {literal(response)} from {rows['origin'].nunique():,} origins{some}"
        title += f", at τ = {taus[0]:g}" * (len(taus) == 1)
        figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    return figure


def _draw_series(axes: Axes, quantiles: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Each origin's fan stands apart, unless they are too many to tell apart."""
    taus, pairs = list(quantiles.columns), quantiles.shape[1] // 2
    is_apart = rows["origin"].nunique() <= min(_MOST_BREAKS, len(rows) / 2)
    for j, (_, own) in enumerate(rows.groupby("origin") if is_apart else [(None, rows)]):
        at, q = drawable(own["time"]), quantiles.loc[own.index].to_numpy()
        for k in range(pairs):
            label = (
                f"τ = {taus[k]:g} to {taus[-1 - k]:g}" if not j and k in (0, pairs - 1) else None
            )
            alpha = 0.45 / (pairs + 1)
            axes.fill_between(at, q[:, k], q[:, -1 - k], color=INK, alpha=alpha, lw=0, label=label)
        if len(taus) % 2:
            label = None if j else f"τ = {taus[pairs]:g}"
            axes.plot(
                at, q[:, pairs], color=INK, lw=1 if len(rows) < _MOST_DOTS else 0.5, label=label
            )
    at, y = drawable(rows["time"]), rows["y"].to_numpy()
    missed = ((y < quantiles.iloc[:, 0]) | (y > quantiles.iloc[:, -1])).to_numpy() & bool(pairs)
    size = 4 if len(rows) < _MOST_DOTS else 1.5
    axes.plot(at[~missed], y[~missed], ".", color="black", ms=size, mew=0, label="outcome")
    if missed.any():
        axes.plot(at[missed], y[missed], ".", color=ALERT, ms=size + 1, mew=0, label="outside")


def _draw_shares(axes: Axes, quantiles: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Over a moving window of all the series together."""
    low, high, y = quantiles.iloc[:, 0], quantiles.iloc[:, -1], rows["y"]
    is_range, (first, last) = quantiles.shape[1] > 1, quantiles.columns[[0, -1]]
    held = (y.between(low, high) if is_range else y <= high).astype(float)[y.notna() & high.notna()]
    by_time = held.groupby(rows["time"]).agg(["sum", "size"])
    width = int(
        max(len(by_time) / _WINDOWS, _FEWEST_IN_WINDOW * len(by_time) / max(len(held), 1), 1)
    )
    sums = by_time.rolling(width, center=True, min_periods=1).sum()
    axes.plot(drawable(sums.index), np.asarray(sums["sum"] / sums["size"]), color=INK)
    axes.axhline(wanted := last - first * is_range, color=GREY, lw=0.8, ls="--")
    where = "inside the widest interval" if is_range else "below the forecast"
    axes.set(ylabel="share", title=f"Moving share of outcomes {where}; it should be {wanted:.3g}")
