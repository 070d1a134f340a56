"""The check of a fit, and a criterion's curve."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qam._results.effects import evenly
from qam._results.plots.canvas import (
    ALERT,
    GREY,
    INK,
    canvas,
    label_levels,
    line_colours,
    literal,
    panel_size,
)

_MOST_BINS = 200


def plot_shares(table: pd.DataFrame, tau: float) -> Figure:
    groups = list(table.groupby("variable", sort=False))
    overall = f"Share of rows below the fit: {table['below'].iloc[0]:.3f} overall, for τ = {tau:g}"
    groups = groups[1:] or groups
    with canvas(len(groups), panel_size(max(len(part) for _, part in groups))) as (figure, grid):
        for axes, (variable, part) in zip(grid, groups, strict=True):
            if len(part) > _MOST_BINS:
                variable = f"{variable}, {_MOST_BINS} of {len(part):,} levels"
                part = part.iloc[evenly(len(part), _MOST_BINS)]
            at, ok, below = np.arange(len(part)), part["ok"].to_numpy(), part["below"].to_numpy()
            axes.barh(at, part["upper"] - part["lower"], 0.9, part["lower"], color=INK, alpha=0.15)
            axes.use_sticky_edges = False
            axes.axvline(tau, color=GREY, lw=0.8)
            axes.plot(below[ok], at[ok], "o", color=INK, ms=4)
            axes.plot(below[~ok], at[~ok], "D", color=ALERT, ms=4)
            label_levels(axes.yaxis, list(part["bin"]))
            axes.set(title=literal(variable), xlabel="share below")
        figure.suptitle(overall, x=0.01, ha="left", fontweight="bold")
    return figure


def plot_centiles(table: pd.DataFrame) -> Figure:
    with canvas(1) as (figure, (axes,)):
        axes.bar(100 * table["from"], table["share"], 9.5, align="edge", color=INK, alpha=0.5)
        axes.axhline(1 / len(table), color=GREY, lw=0.8)
        axes.set(
            xlabel="centile", ylabel="share of rows", title="Centiles: flat if the model is right"
        )
    return figure


def plot_criterion(table: pd.DataFrame, criterion: str, name: str, chosen: float) -> Figure:
    """Curves at different α lie far apart, so each is drawn above its own minimum."""
    groups = list(table.groupby("alpha"))
    with canvas(1) as (figure, (axes,)):
        for (alpha, part), colour in zip(groups, line_colours(len(groups)), strict=True):
            part = part[np.isfinite(part["criterion"])]
            lowest = part["criterion"] == part["criterion"].min()
            values = part["criterion"] - (part["criterion"].min() if len(groups) > 1 else 0)
            axes.plot(part["lambda"], values, color=colour, label=f"α = {alpha:.3g}")
            axes.plot(part["lambda"][lowest][-1:], values[lowest][-1:], "o", color=colour, ms=4)
        axes.axvline(chosen, color=GREY, lw=0.8, ls="--", label="chosen")
        label = criterion.upper() + " above its minimum" * (len(groups) > 1)
        axes.set(xscale="log", xlabel=f"λ of {literal(name)}", ylabel=label)
        axes.legend()
    return figure
