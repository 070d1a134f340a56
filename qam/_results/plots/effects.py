"""A panel per term: curves with rugs, contours for surfaces, points for levels."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from qam._results.contributions import partial_residuals
from qam._results.effects import BandOptions, column_name
from qam._results.labels import named
from qam._results.model import Estimate
from qam._results.observed import Observed
from qam._results.panels import Hidden, Panel, as_two_levels, inner_range, panels, zoomed
from qam._results.plots.canvas import (
    GREY,
    add_note,
    add_title,
    canvas,
    drawable,
    is_crowded,
    label_as_ratios,
    label_clock,
    label_levels,
    level_colours,
    line_colours,
    literal,
    mark_hidden,
    note_beyond,
    panel_size,
)
from qam._terms.design import Design
from qam._text import rounded

_MOST_NAMED_CURVES, _MOST_BANDS, _MOST_FACETS = 10, 4, 6
_MOST_ROWS = 1500
_LONGEST_NAME, _TITLE_WIDTH = 24, 38  # in characters
_TOO_FAR = 0.12  # from any row, as a share of the plot, to say anything
_MOST_NAMED = 10


def plot_effects(
    design: Design,
    estimates: Sequence[Estimate],
    observed: Observed | None,
    terms: str | Sequence[str] | None,
    options: BandOptions,
    residuals: bool = False,
) -> Figure:
    drawn = panels(zoomed(design, observed), estimates, terms, options)
    return plot_panels(design, estimates, observed, drawn, residuals)


def plot_panels(
    design: Design,
    estimates: Sequence[Estimate],
    observed: Observed | None,
    drawn: Sequence[Panel],
    residuals: bool = False,
) -> Figure:
    ratios = design.response.transform.name == "log"
    title = f"Effects on {named(design.response.title if ratios else design.response.label)}"
    title += f" at τ = {estimates[0].tau:g}" * (len(estimates) == 1)
    title += "; only the uncensored rows are drawn" * (
        residuals and bool(design.response.censoring)
    )
    some = None if observed is None else observed.thinned(_MOST_ROWS)
    rows = None if some is None else some.table(design)
    for name in (n for n in design.two_valued if rows is not None and column_name(n) in rows):
        rows = as_two_levels(design, name, rows)
    points = partial_residuals(design, estimates[0], some) if residuals and some else {}
    ordered = {column_name(name) for name, v in design.schema.variables.items() if v.ordered}
    drawings = [
        drawing
        for panel in drawn
        for drawing in _drawings(
            panel, _with_residuals(rows, points.get(panel.label), panel), ordered
        )
    ]
    levels = [
        _labels(p.table[: len(p.table) // len(estimates)], p.factors)
        for p in drawn
        if not p.numeric
    ]
    with canvas(len(drawings), panel_size(levels)) as (figure, grid):
        for axes, (heading, draw) in zip(grid, drawings, strict=True):
            if (axis := draw(axes)) is not None and ratios:
                label_as_ratios(axis)
            axes.set_title(literal(heading, _TITLE_WIDTH))
        of_taus = [
            key for axes in grid if (key := axes.get_legend()) and not key.get_title().get_text()
        ]
        for repeated in of_taus[1:]:
            repeated.remove()
        add_title(figure, title)
        if some is not None and observed is not None and some.rows.rows < observed.rows.rows:
            sizes = f"{some.rows.rows:,} of the {observed.rows.rows:,}"
            add_note(figure, f"Rugs and points show a random {sizes} rows.")
        if not drawings:
            figure.text(0.5, 0.5, "The model has no terms to draw.", ha="center", color=GREY)
    return figure


def _with_residuals(rows: Any, residuals: pd.Series | None, panel: Panel) -> Any:
    """As the column `estimate`. A curve that a covariate multiplies is drawn at 1, so it has none."""
    return rows if residuals is None or panel.is_multiplied else rows.assign(estimate=residuals)


def _drawings(panel: Panel, rows: pd.DataFrame | None, ordered: set[str]) -> list[tuple[str, Any]]:
    """Lines show τ if there are several, or else the factors. What is left over gets facets."""
    table, numeric = panel.table, panel.numeric
    several = table["tau"].nunique() > 1
    if not numeric:
        return [
            (panel.title, partial(plot_levels, panel, rows, not ordered.isdisjoint(panel.factors)))
        ]
    if len(numeric) == 1:
        lines, facets = (["tau"], panel.factors) if several else (panel.factors, [])
        if facets and table.groupby(facets, observed=True).ngroups > _MOST_FACETS:
            lines, facets = facets, ["tau"]
        draw: Any = partial(_curves, x=numeric[0], lines=lines, hidden=panel.hidden)
    else:
        for j, name in enumerate(numeric[2:]):  # slices at two values of the third, one of the rest
            grid = table[name].unique()
            table = table[
                table[name].isin(
                    grid[[len(grid) // 4, -len(grid) // 4] if j == 0 else [len(grid) // 2]]
                )
            ]
        facets = [*(["tau"] if several else []), *panel.factors, *numeric[2:]]
        near = _is_near(table, rows, *numeric[:2])
        table = table.assign(estimate=table["estimate"].where(near))
        limit = float(table["estimate"].abs().max()) or 1.0
        draw = partial(_surface, x=numeric[0], y=numeric[1], limit=limit, hidden=panel.hidden)
    if not facets:
        return [(panel.title, partial(draw, table, rows))]
    groups = list(table.groupby(facets, observed=True))
    shown = np.unique(np.linspace(0, len(groups) - 1, min(len(groups), _MOST_FACETS)).round())
    return [
        (
            f"{panel.title}, {_describe(facets, key)}",
            partial(draw, part, _rows_of(rows, part, panel.factors)),
        )
        for key, part in (groups[int(j)] for j in shown)
    ]


def _rows_of(rows: pd.DataFrame | None, part: pd.DataFrame, factors: list[str]) -> Any:
    """Those of the levels that this part of a table has."""
    for name in factors:
        rows = None if rows is None else rows[rows[name].isin(part[name].unique())]
    return rows


def _describe(names: Sequence[str], key: tuple[Any, ...]) -> str:
    values = (rounded(value, 4) if isinstance(value, float) else value for value in key)
    return ", ".join(
        f"{'τ' if n == 'tau' else named(n)} = {v}" for n, v in zip(names, values, strict=True)
    )


def _curves(
    table: pd.DataFrame,
    rows: pd.DataFrame | None,
    axes: Axes,
    x: str,
    lines: list[str],
    hidden: Hidden,
) -> Axis:
    """Like the other drawings, it returns the axis that shows the effect."""
    groups = list(table.groupby(lines, observed=True)) if lines else [((), table)]
    by_tau, count = lines == ["tau"], len(groups)
    palette = (line_colours if by_tau else level_colours)(count)
    keyed = np.linspace(0, count - 1, min(count, _MOST_NAMED_CURVES)).round()
    for j, ((key, part), colour) in enumerate(zip(groups, palette, strict=True)):
        at, name = drawable(part[x]), _describe(lines, key) if by_tau else ":".join(map(str, key))
        label = literal(name, _LONGEST_NAME) if j in keyed else None
        axes.plot(at, part["estimate"], color=colour, label=label, lw=1.6 if count < 12 else 0.8)
        if count <= _MOST_BANDS or (by_tau and j == count // 2):
            axes.fill_between(at, part["lower"], part["upper"], color=colour, alpha=0.17, lw=0)
    axes.axhline(0, color=GREY, lw=0.5, zorder=0)
    if rows is not None:
        rows = rows[rows[x].notna()]
        grid, rug = drawable(table[x]), drawable(rows[x])
        inside = (grid.min() <= rug) & (rug <= grid.max())
        rug, rows, beyond = rug[inside], rows[inside], int((~inside).sum())
        if "estimate" in rows:
            colours = np.tile(to_rgba(GREY), (len(rows), 1))
            for (key, _), colour in zip(groups, palette, strict=True):
                if lines:
                    colours[(rows[lines] == list(key)).all(axis=1)] = to_rgba(colour)
            beyond += scatter_residuals(axes, rug, rows["estimate"].to_numpy(), colours)
        note_beyond(axes, beyond, len(inside))
        axes.vlines(
            rug, 0, 0.025, transform=axes.get_xaxis_transform(), color=GREY, lw=0.5, alpha=0.4
        )
    if count > 1 and (by_tau or count <= _MOST_NAMED_CURVES):
        title = None if by_tau else literal(named(":".join(lines)), 30)
        size = "small" if count < 6 else "x-small"
        legend = axes.legend(
            ncols=1 + (len(keyed) > 5 and by_tau), title=title, fontsize=size, title_fontsize=size
        )
        legend.set_in_layout(False)  # or a wide one would squeeze every panel
    axes.set(xlabel=literal(named(x), 44), ylabel="effect")
    label_clock(axes.xaxis, x)
    mark_hidden(axes, hidden)
    return axes.yaxis


def _is_near(table: pd.DataFrame, rows: pd.DataFrame | None, x: str, y: str) -> np.ndarray:
    """Which points of a grid lie close enough to some row to be drawn."""
    if rows is None or table[[x, y]].nunique().min() < 2:
        return np.ones(len(table), dtype=bool)

    def placed(frame: pd.DataFrame) -> np.ndarray:
        own = ((drawable(frame[name]), drawable(table[name])) for name in (x, y))
        return np.column_stack([(values - grid.min()) / np.ptp(grid) for values, grid in own])

    if not len(rows := rows.dropna(subset=[x, y])):
        return np.ones(len(table), dtype=bool)
    near = KDTree(placed(rows)).query(placed(table))[0] <= _TOO_FAR
    return near if near.any() else ~near


def _surface(
    table: pd.DataFrame,
    rows: pd.DataFrame | None,
    axes: Axes,
    x: str,
    y: str,
    limit: float,
    hidden: Hidden,
) -> Axis | None:
    surface = table.pivot_table("estimate", index=y, columns=x, dropna=False)
    xs = drawable(surface.columns)
    ys = drawable(surface.index)
    heights = surface.to_numpy(copy=True)
    axes.set(xlabel=literal(named(x)), ylabel=literal(named(y)))
    if min(heights.shape) < 2 or np.isnan(heights).all():
        axes.text(0.5, 0.5, "too few rows to draw", ha="center", transform=axes.transAxes)
        return None
    if rows is not None and len(rows):
        axes.plot(drawable(rows[x]), drawable(rows[y]), ".", color="black", ms=1.2, alpha=0.25)
    filled = axes.contourf(xs, ys, heights, 14, cmap="RdBu_r", vmin=-limit, vmax=limit)
    if np.nanmax(heights) > np.nanmin(heights):
        axes.contour(
            xs, ys, heights, filled.levels, colors=GREY, linewidths=0.3, linestyles="solid"
        )
    axes.set(xlim=xs[[0, -1]], ylim=ys[[0, -1]])
    label_clock(axes.xaxis, x)
    label_clock(axes.yaxis, y)
    mark_hidden(axes, hidden)
    return axes.figure.colorbar(filled, ax=axes, label="effect").ax.yaxis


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
        beyond = scatter_residuals(axes, at, rows["estimate"].to_numpy(), to_rgba(GREY), sideways)
        note_beyond(axes, beyond, len(rows))
    (axes.axvline if sideways else axes.axhline)(0, color=GREY, lw=0.5, zorder=0)
    of_levels, of_effects = (axes.yaxis, axes.xaxis) if sideways else (axes.xaxis, axes.yaxis)
    mark_hidden(axes, panel.hidden, sideways)
    label_levels(of_levels, [labels[j] for j in order])
    of_levels.set_label_text("" if sideways else literal(named(":".join(panel.factors))))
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
