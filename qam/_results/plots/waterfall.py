"""An explanation, as bars that lead from one row's quantile to another's."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qam._results.plots.canvas import ALERT, GREY, INK, add_title, canvas, literal
from qam._text import rounded, shown

_MOST_BARS, _MOST_PANELS = 14, 6


def plot_waterfall(table: pd.DataFrame, response: str, other: str) -> Figure:
    taus = table["tau"].unique()
    if len(taus) > _MOST_PANELS:
        taus = np.unique([taus[np.abs(taus - wanted).argmin()] for wanted in (0.1, 0.5, 0.9)])
    parts = [table[table["tau"] == tau] for tau in taus]
    height, zoom = 0.9 + 0.36 * min(len(parts[0]), _MOST_BARS + 3), 1.5 if len(parts) == 1 else 1
    with canvas(len(parts), (7.4 / zoom, height / zoom), 1) as (figure, grid):
        for axes, tau, part in zip(grid, taus, parts, strict=True):
            _draw(axes, part, other)
            axes.set(title=f"τ = {tau:g}", xlabel=literal(response, 70))
        add_title(figure, f"From {other} to this row")
    return figure


def _draw(axes: Axes, table: pd.DataFrame, other: str) -> None:
    steps, (start, end) = table.iloc[1:-1], table["total"].iloc[[0, -1]]
    names = [
        f"{name} = {shown(value)}" + f" (from {shown(was)})" * (shown(value) != shown(was))
        for name, value, was in zip(steps.index, steps["value"], steps["versus"], strict=True)
    ]
    changes = steps["change"].to_numpy()
    if len(changes) > _MOST_BARS + 1:
        names = [*names[:_MOST_BARS], f"{len(changes) - _MOST_BARS} other variables"]
        changes = np.r_[changes[:_MOST_BARS], changes[_MOST_BARS:].sum()]
    totals, places = start + np.r_[0, changes.cumsum()], np.arange(len(changes) + 2)
    axes.barh(places[1:-1], changes, 0.6, totals[:-1], color=np.where(changes < 0, ALERT, INK))
    axes.vlines(totals, places[:-1], places[1:], color=GREY, lw=0.6, zorder=0)
    axes.plot([start, end], places[[0, -1]], "D", color="black", ms=5)
    digits = 3 + int(np.log10(np.clip(max(abs(start), abs(end)) / (np.ptp(totals) or 1), 1, 1e6)))
    texts = [
        rounded(start, digits + 1),
        *(f"{'+' * bool(x > 0)}{rounded(x)}" for x in changes),
        rounded(end, digits + 1),
    ]
    rights = [start, *np.maximum(totals[:-1], totals[1:]), end]
    for text, x, y in zip(texts, rights, places, strict=True):
        axes.annotate(text, (x, y), (6, 0), textcoords="offset points", va="center", size="small")
    axes.set_yticks(
        places, [literal(name, 44) for name in (other, *names, "this row")], size="small"
    )
    span = np.ptp(totals) or abs(start) or 1.0
    axes.set(
        xlim=(totals.min() - 0.06 * span, totals.max() + 0.2 * span), ylim=(places[-1] + 0.6, -0.6)
    )
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=5)
