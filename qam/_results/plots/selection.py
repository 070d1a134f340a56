"""A selection: what each variable does, which terms stay at which τ, the path, and the tuning curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from qam._results.influence import FEW_ROWS, Influence
from qam._results.labels import named
from qam._results.plots.canvas import (
    GREY,
    INK,
    add_note,
    add_title,
    canvas,
    drawable,
    label_levels,
    line_colours,
    literal,
    panel_size,
)
from qam._text import counted, quantile_name, rounded, shown

_MOST_TERMS, _MOST_NAMED, _MOST_BANDS = 30, 10, 4


def plot_importance(importance: pd.DataFrame, selected: pd.DataFrame, response: str) -> Figure:
    """Both tables have a row per term and a column per τ."""
    longest = max(
        (len(named(term)) for term in importance.index[: _shown_rows(selected)]), default=0
    )
    width = 1.9 + 0.55 * importance.shape[1] + 0.047 * np.clip(longest - 20, 0, 50)
    with canvas(1, (width, 0.8 + 0.2 * _shown_rows(selected))) as (figure, (axes,)):
        _importance(axes, importance, selected)
        add_title(figure, f"Importance, in units of {named(response)}")
    return figure


def plot_influences(kept: Sequence[Influence], taus: Sequence[float], response: str) -> Figure:
    """A panel for each variable, with all τ together."""
    colours = dict(zip(taus, line_colours(len(taus)), strict=True))
    with canvas(len(kept), panel_size([_with_rows(one) for one in kept])) as (figure, grid):
        for axes, one in zip(grid, kept, strict=True):
            of_changes = (_curves if one.rows is None else _levels)(axes, one, colours)
            of_changes.set_label_text(literal(f"change from {shown(one.reference)}"))
            of_changes.set_major_locator(MaxNLocator(4 if of_changes is axes.xaxis else 6))
            of_changes.set_major_formatter(lambda value, _: rounded(value, 6))
            some = (
                f", the {len(one.rows)} largest of {one.levels:,} levels"
                if one.rows is not None and len(one.rows) < one.levels
                else ""
            )
            axes.set_title(literal(named(one.column) + some, 34))
        keys = [
            Line2D([], [], color=c, lw=2, label=quantile_name(tau)) for tau, c in colours.items()
        ]
        figure.legend(
            handles=keys,
            loc="outside upper left",
            ncols=int(figure.get_figwidth() // 1.5),
            title=literal(f"Change in {response}", 60),
            alignment="left",
        )
        if any(one.rows is not None and (one.rows < FEW_ROWS).any() for one in kept):
            add_note(figure, f"A hollow point rests on fewer than {FEW_ROWS} rows.")
    return figure


def _with_rows(one: Influence) -> list[str]:
    pairs = () if one.rows is None else one.rows.items()
    return [
        shown(level) + f" ({counted(rows, 'row')})" * bool(np.isfinite(rows))
        for level, rows in pairs
    ]


def _curves(axes: Axes, one: Influence, colours: dict[float, Any]) -> Axis:
    for tau, part in one.curves.groupby("tau"):
        x = drawable(part["value"])
        axes.plot(x, part["estimate"], color=colours[tau], lw=1.6)
        if len(colours) <= _MOST_BANDS:
            axes.fill_between(x, part["lower"], part["upper"], color=colours[tau], alpha=0.13, lw=0)
    axes.axhline(0, color=GREY, lw=0.5, zorder=0)
    axes.set_xlabel(literal(named(one.column), 44))
    if x.dtype == float:
        axes.locator_params(axis="x", nbins=5)
    return axes.yaxis


def _levels(axes: Axes, one: Influence, colours: dict[float, Any]) -> Axis:
    """Labels are sorted by their effect, and numbers stay in their order."""
    assert one.rows is not None
    order, means = (
        np.arange(len(one.rows)),
        one.curves.groupby("place")["estimate"].mean().to_numpy(),
    )
    if any(isinstance(level, str) for level in one.rows.index):
        order = np.argsort(-means, kind="stable")
    is_few = (one.rows < FEW_ROWS).to_numpy()[order]
    for tau, part in one.curves.groupby("tau"):
        offset = (list(colours).index(tau) - (len(colours) - 1) / 2) * 0.6 / len(colours)
        at, part, colour = np.arange(len(order)) + offset, part.iloc[order], colours[tau]
        axes.hlines(
            at, part["lower"], part["upper"], color=colour, lw=0.9, alpha=np.where(is_few, 0.4, 1)
        )
        faces = ["white" if few else colour for few in is_few]
        axes.scatter(
            part["estimate"],
            at,
            13,
            facecolors=faces,
            edgecolors=[colour],
            linewidths=0.7,
            zorder=3,
        )
    axes.axvline(0, color=GREY, lw=0.5, zorder=0)
    label_levels(axes.yaxis, np.array(_with_rows(one))[order].tolist())
    return axes.xaxis


def plot_search(
    path: pd.DataFrame,
    tuning: pd.DataFrame,
    stay: list[str],
    parameters: dict[str, float],
    tau: float,
) -> Figure:
    curves = list(
        tuning.groupby(tuning["parameter"].astype(str).str.removesuffix(", refined"), sort=False)
    )
    with canvas(len(curves) + (len(path) > 0)) as (figure, grid):
        if len(path):
            _path(grid[0], path, stay, parameters.get("M"))
        for axes, (name, curve) in zip(grid[len(path) > 0 :], curves, strict=True):
            _tuning(axes, name, curve)
        add_title(figure, f"The search at τ = {tau:g}")
    return figure


def _shown_rows(selected: pd.DataFrame) -> int:
    return min(int(selected.any(axis=1).sum()) + 3, len(selected), _MOST_TERMS)


def _importance(axes: Axes, importance: pd.DataFrame, selected: pd.DataFrame) -> None:
    rows = _shown_rows(selected)
    values = importance.where(selected).iloc[:rows].to_numpy(dtype=float)
    top = np.nanmax(values, initial=0) or 1.0
    if rows:
        axes.pcolormesh(values, cmap="Blues", vmin=-0.25 * top, vmax=top, edgecolors="white", lw=2)
    for (row, column), value in np.ndenumerate(values):
        text, colour = (
            ("–", GREY)
            if np.isnan(value)
            else (rounded(value), "white" if value > 0.55 * top else "black")
        )
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
    axes.set_xticks(
        np.arange(values.shape[1]) + 0.5, [f"τ = {tau:g}" for tau in importance.columns]
    )
    axes.set_yticks(
        np.arange(rows) + 0.5, [literal(named(term), 70) for term in importance.index[:rows]]
    )
    axes.set(xlim=(0, values.shape[1]), ylim=(max(rows, 1), 0))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if rows < len(importance):
        axes.set_xlabel(f"and {counted(len(importance) - rows, 'more candidate')}", color=GREY)


def _path(axes: Axes, path: pd.DataFrame, stay: list[str], budget: float | None) -> None:
    norms = path.pivot(index="M", columns="term", values="norm")
    keyed = stay[:_MOST_NAMED]
    if others := [term for term in norms.columns if term not in keyed]:
        axes.plot(norms.index, norms[others], color=GREY, lw=0.5, alpha=0.5)
    for term in keyed:
        axes.plot(norms.index, norms[term], label=literal(named(term)))
    if budget is not None:
        axes.axvline(budget, color=GREY, lw=0.8, ls="--")
    if keyed:
        axes.legend().set_in_layout(False)
    axes.set_xscale("symlog", linthresh=0.5, linscale=0.3)
    ticks = [0, *(10**power for power in range(4) if 10**power <= norms.index.max())]
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.set(title="SNQR path", xlabel="budget M", ylabel="size of the component", xlim=(0, None))


def _tuning(axes: Axes, name: str, curve: pd.DataFrame) -> None:
    for (_, part), colour in zip(curve.groupby("parameter", sort=False), (INK, GREY), strict=False):
        part = part[np.isfinite(part["score"].astype(float))].sort_values("value")
        axes.plot(part["value"], part["score"], ".-", color=colour, label=part["parameter"].max())
    if len(part):
        axes.axvline(part["value"].iloc[part["score"].argmin()], color=GREY, lw=0.8, ls="--")
    if curve["parameter"].nunique() > 1:
        axes.legend()
    axes.set(title="Tuning curve", xlabel=name, ylabel="score (lower is better)")
    axes.set_xscale("log" if name.startswith("lambda") else "linear")
