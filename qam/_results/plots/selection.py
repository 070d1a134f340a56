"""Which terms stay at which level; the path; the tuning curves."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qam._results.plots.canvas import GREY, INK, canvas, literal
from qam._text import counted, rounded

_MOST_TERMS, _MOST_NAMED = 30, 10


def plot_importance(importance: pd.DataFrame, selected: pd.DataFrame, response: str) -> Figure:
    """Both tables have a row per term and a column per τ."""
    with canvas(1, (1.9 + 0.55 * importance.shape[1], 0.8 + 0.2 * _shown_rows(selected))) as (
        figure,
        (axes,),
    ):
        _importance(axes, importance, selected, response)
    return figure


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
        figure.suptitle(f"The search at τ = {tau:g}", x=0.01, ha="left", fontweight="bold")
    return figure


def _shown_rows(selected: pd.DataFrame) -> int:
    return min(int(selected.any(axis=1).sum()) + 3, len(selected), _MOST_TERMS)


def _importance(
    axes: Axes, importance: pd.DataFrame, selected: pd.DataFrame, response: str
) -> None:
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
    axes.set_yticks(np.arange(rows) + 0.5, [literal(term) for term in importance.index[:rows]])
    axes.set(xlim=(0, values.shape[1]), ylim=(max(rows, 1), 0))
    axes.set_title(f"Importance, in units of {literal(response)}")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if rows < len(importance):
        axes.set_xlabel(f"and {counted(len(importance) - rows, 'more candidate')}", color=GREY)


def _path(axes: Axes, path: pd.DataFrame, stay: list[str], budget: float | None) -> None:
    norms = path.pivot(index="M", columns="term", values="norm")
    named = stay[:_MOST_NAMED]
    if others := [term for term in norms.columns if term not in named]:
        axes.plot(norms.index, norms[others], color=GREY, lw=0.5, alpha=0.5)
    for term in named:
        axes.plot(norms.index, norms[term], label=literal(term))
    if budget is not None:
        axes.axvline(budget, color=GREY, lw=0.8, ls="--")
    if named:
        axes.legend()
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
