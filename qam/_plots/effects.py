"""A panel per term: curves with rugs, contours for surfaces, points for levels."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from qam._design.design import Design
from qam._plots.canvas import (
    GREY,
    canvas,
    drawable,
    label_as_ratios,
    label_levels,
    line_colours,
    literal,
    mark_hidden,
)
from qam._results.panels import Panel

_MOST_NAMED_CURVES, _MOST_BANDS, _MOST_FACETS = 10, 4, 6
_TOO_FAR = 0.12  # from any row, as a share of the plot, to say anything


def plot_effects(
    panels: Sequence[Panel], rows: pd.DataFrame | None, design: Design, taus: Sequence[float]
) -> Figure:
    ratios = design.response_scale.transform == "log"
    title = f"Effects on {literal(design.response if ratios else design.modelled)}" + (
        f" at τ = {taus[0]:g}" if len(taus) == 1 else ""
    )
    drawings = [(*drawing, panel.hidden) for panel in panels for drawing in _drawings(panel, rows)]
    with canvas(len(drawings)) as (figure, grid):
        for axes, (heading, draw, hidden) in zip(grid, drawings, strict=True):
            axis = draw(axes)
            mark_hidden(axes, hidden)
            if ratios and axis is not None:
                label_as_ratios(axis)
            axes.set_title(literal(heading))
        figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
        if not drawings:
            figure.text(0.5, 0.5, "The model has no terms to draw.", ha="center", color=GREY)
    return figure


def _drawings(panel: Panel, rows: pd.DataFrame | None) -> list[tuple[str, Any]]:
    """Lines show τ if there are several, or else the factors. What is left over gets facets."""
    table, numeric = panel.table, panel.numeric
    several = table["tau"].nunique() > 1
    if not numeric:
        return [(panel.title, partial(_levels, table, panel.factors))]
    if len(numeric) == 1:
        lines, facets = (["tau"], panel.factors) if several else (panel.factors, [])
        if facets and table.groupby(facets, observed=True).ngroups > _MOST_FACETS:
            lines, facets = facets, ["tau"]
        draw: Any = partial(_curves, x=numeric[0], lines=lines, rows=rows)
    else:
        for j, name in enumerate(numeric[2:]):  # slices at two values of the third, one of the rest
            grid = table[name].unique()
            table = table[
                table[name].isin(
                    grid[[len(grid) // 4, -len(grid) // 4] if j == 0 else [len(grid) // 2]]
                )
            ]
        facets = [*(["tau"] if several else []), *panel.factors, *numeric[2:]]
        limit = float(table["estimate"].abs().max()) or 1.0
        draw = partial(_surface, x=numeric[0], y=numeric[1], rows=rows, limit=limit)
    if not facets:
        return [(panel.title, partial(draw, table))]
    groups = list(table.groupby(facets, observed=True))
    shown = np.unique(np.linspace(0, len(groups) - 1, min(len(groups), _MOST_FACETS)).round())
    return [
        (f"{panel.title}, {_describe(facets, key)}", partial(draw, part))
        for key, part in (groups[int(j)] for j in shown)
    ]


def _describe(names: Sequence[str], key: tuple[Any, ...]) -> str:
    values = (f"{value:.4g}" if isinstance(value, float) else value for value in key)
    return ", ".join(
        f"{'τ' if n == 'tau' else n} = {v}" for n, v in zip(names, values, strict=True)
    )


def _curves(
    table: pd.DataFrame, axes: Axes, x: str, lines: list[str], rows: pd.DataFrame | None
) -> Axis:
    """Like the other drawings, it returns the axis that shows the effect."""
    groups = list(table.groupby(lines, observed=True)) if lines else [((), table)]
    named = np.linspace(0, len(groups) - 1, min(len(groups), _MOST_NAMED_CURVES)).round()
    for j, ((key, part), colour) in enumerate(zip(groups, line_colours(len(groups)), strict=True)):
        at, label = drawable(part[x]), literal(_describe(lines, key)) if j in named else None
        axes.plot(
            at, part["estimate"], color=colour, label=label, lw=1.6 if len(groups) < 12 else 0.8
        )
        if len(groups) <= _MOST_BANDS:
            axes.fill_between(at, part["lower"], part["upper"], color=colour, alpha=0.17, lw=0)
    axes.axhline(0, color=GREY, lw=0.5, zorder=0)
    if rows is not None:
        rug = drawable(rows[x])
        axes.vlines(
            rug, 0, 0.025, transform=axes.get_xaxis_transform(), color=GREY, lw=0.5, alpha=0.4
        )
    if len(groups) > 1 and (lines == ["tau"] or len(groups) <= _MOST_NAMED_CURVES):
        axes.legend(ncols=1 + len(named) // 6)
    axes.set(xlabel=literal(x), ylabel="effect")
    return axes.yaxis


def _levels(table: pd.DataFrame, factors: list[str], axes: Axes) -> Axis:
    groups = list(table.groupby("tau"))
    offsets = (np.arange(len(groups)) - (len(groups) - 1) / 2) * 0.5 / len(groups)
    for (tau, part), colour, offset in zip(groups, line_colours(len(groups)), offsets, strict=True):
        at = np.arange(len(part)) + offset
        axes.vlines(at, part["lower"], part["upper"], color=colour, lw=1.2)
        axes.plot(at, part["estimate"], "o", color=colour, ms=4, label=f"τ = {tau:g}")
    label_levels(axes, [":".join(map(str, cell)) for cell in part[factors].to_numpy()])
    axes.axhline(0, color=GREY, lw=0.5, zorder=0)
    if 1 < len(groups) <= _MOST_NAMED_CURVES:
        axes.legend()
    axes.set(xlabel=literal(":".join(factors)), ylabel="effect", xlim=(-0.5, len(part) - 0.5))
    return axes.yaxis


def _surface(
    table: pd.DataFrame, axes: Axes, x: str, y: str, rows: pd.DataFrame | None, limit: float
) -> Axis | None:
    surface = table.pivot_table("estimate", index=y, columns=x)
    xs, ys, heights = (
        drawable(surface.columns),
        drawable(surface.index),
        surface.to_numpy(copy=True),
    )
    axes.set(xlabel=literal(x), ylabel=literal(y))
    if min(heights.shape) < 2:
        axes.text(0.5, 0.5, "a covariate is constant", ha="center", transform=axes.transAxes)
        return None
    if rows is not None:
        seen = [
            (drawable(rows[name]) - at[0]) / (at[-1] - at[0]) for name, at in ((x, xs), (y, ys))
        ]
        mesh = np.stack(
            np.meshgrid(np.linspace(0, 1, len(xs)), np.linspace(0, 1, len(ys))), axis=-1
        )
        heights[KDTree(np.column_stack(seen)).query(mesh)[0] > _TOO_FAR] = np.nan
        axes.plot(drawable(rows[x]), drawable(rows[y]), ".", color="black", ms=1.2, alpha=0.25)
    filled = axes.contourf(xs, ys, heights, 14, cmap="RdBu_r", vmin=-limit, vmax=limit)
    if np.nanmax(heights) > np.nanmin(heights):
        axes.contour(
            xs, ys, heights, filled.levels, colors=GREY, linewidths=0.3, linestyles="solid"
        )
    return axes.figure.colorbar(filled, ax=axes, label="effect").ax.yaxis
