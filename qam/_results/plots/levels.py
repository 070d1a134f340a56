"""The effect of each level of a factor, and partial residuals behind any effect."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba

from qam._results.panels import Panel, inner_range
from qam._results.plots.canvas import (
    GREY,
    is_crowded,
    label_levels,
    line_colours,
    literal,
    mark_hidden,
    note_beyond,
)

_MOST_NAMED = 10


def plot_levels(panel: Panel, rows: pd.DataFrame | None, is_ordered: bool, axes: Axes) -> Axis:
    """Many levels lie sideways, sorted by their effect unless they have an order. Returns its axis."""
    groups = list(panel.table.groupby("tau"))
    labels, effects = _labels(groups[0][1], panel.factors), panel.table["estimate"].to_numpy()
    sideways, order = is_crowded(labels) or len(labels) > 12, np.arange(len(labels))
    if sideways and not (is_ordered or panel.hidden):
        order = np.argsort(-effects.reshape(len(groups), -1).mean(axis=0), kind="stable")
    offsets = (np.arange(len(groups)) - (len(groups) - 1) / 2) * 0.6 / len(groups)
    bars = axes.hlines if sideways else axes.vlines
    size = 4 if len(labels) * len(groups) < 40 else 2.2
    for (tau, part), colour, offset in zip(groups, line_colours(len(groups)), offsets, strict=True):
        at, part = np.arange(len(part)) + offset, part.iloc[order]
        bars(at, part["lower"], part["upper"], color=colour, lw=0.3 * size)
        points = (part["estimate"], at) if sideways else (at, part["estimate"])
        axes.plot(*points, "o", color=colour, ms=size, label=f"τ = {tau:g}")
    if rows is not None and "estimate" in rows:
        places = pd.Series(_labels(rows, panel.factors)).map(
            {labels[j]: i for i, j in enumerate(order)}
        )
        at = places.to_numpy(float) + np.random.default_rng(0).uniform(-0.3, 0.3, len(rows))
        note_beyond(
            axes, scatter_residuals(axes, at, rows["estimate"].to_numpy(), to_rgba(GREY), sideways)
        )
    (axes.axvline if sideways else axes.axhline)(0, color=GREY, lw=0.5, zorder=0)
    of_levels, of_effects = (axes.yaxis, axes.xaxis) if sideways else (axes.xaxis, axes.yaxis)
    mark_hidden(axes, panel.hidden, sideways)
    label_levels(of_levels, [labels[j] for j in order])
    of_levels.set_label_text("" if sideways else literal(":".join(panel.factors)))
    of_effects.set_label_text("effect")
    if 1 < len(groups) <= _MOST_NAMED:
        axes.legend()
    return of_effects


def _labels(table: pd.DataFrame, factors: list[str]) -> list[str]:
    return [":".join(map(str, cell)) for cell in table[factors].astype(object).to_numpy()]


def scatter_residuals(
    axes: Axes, at: np.ndarray, residuals: np.ndarray, colours: Any, sideways: bool = False
) -> int:
    """Returns how many lie too far off to draw."""
    if not (known := np.isfinite(residuals)).any():
        return 0
    low, high = inner_range(residuals)
    shown = (low <= residuals) & (residuals <= high)
    x, y = (residuals[shown], at[shown]) if sideways else (at[shown], residuals[shown])
    colours = np.broadcast_to(colours, (len(at), 4))[shown]
    axes.scatter(x, y, s=7 if len(at) < 600 else 3, c=colours, alpha=0.45, linewidths=0, zorder=1)
    return int((known & ~shown).sum())
