"""Plots of a whole fit: its coefficients, its checks, and a criterion's curve."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qam._errors import QAMError
from qam._results.effects import evenly
from qam._results.labels import named
from qam._results.plots.canvas import (
    ALERT,
    GREY,
    INK,
    add_note,
    add_title,
    canvas,
    label_levels,
    line_colours,
    literal,
    panel_size,
)
from qam._results.worms import MOMENTS
from qam._text import counted, shown

_MOST_BINS = 200
_MOST_PANELS = 36
_CLEAR = 2.5  # standard errors


def plot_shares(table: pd.DataFrame, tau: float) -> Figure:
    groups = list(table.groupby("variable", sort=False))
    overall = f"Share of rows below the fit: {table['below'].iloc[0]:.3f} overall, for τ = {tau:g}"
    groups = groups[1:] or groups
    with canvas(len(groups), panel_size([list(part["bin"]) for _, part in groups])) as (
        figure,
        grid,
    ):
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
            axes.set(title=literal(named(variable)), xlabel="share below")
        add_title(figure, overall)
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


def plot_coefficients(table: pd.DataFrame, scale: str, confidence: float) -> Figure:
    """Koenker's plot. A flat line fits inside the band of a term that only shifts the distribution."""
    groups = list(table.groupby("term", sort=False))
    if not 0 < len(groups) <= _MOST_PANELS:
        raise QAMError(
            f"There are {len(groups):,} coefficients of lines and factors, and a plot takes from 1 to "
            f"{_MOST_PANELS}. Name some in terms. For smooths, use plot_effects()."
        )
    with canvas(len(groups), (3.4, 2.6)) as (figure, grid):
        for axes, (name, part) in zip(grid, groups, strict=True):
            axes.fill_between(
                part["tau"], part["lower"], part["upper"], color=INK, alpha=0.17, lw=0
            )
            axes.plot(part["tau"], part["estimate"], ".-", color=INK, lw=1.4)
            if name != "Intercept":
                axes.axhline(0, color=GREY, lw=0.6)
            axes.set(title=literal(name, 32), xlabel="τ", ylabel="coefficient", xlim=(0, 1))
        add_title(figure, f"Coefficients for {scale}")
        add_note(figure, f"Shading is a {100 * confidence:g}% band at each τ.")
    return figure


def plot_worms(points: pd.DataFrame, statistics: pd.DataFrame) -> Figure:
    ranges = list(statistics.columns.drop(["rows", *MOMENTS]))
    groups = list(points.groupby(ranges, observed=True))
    drawn = evenly(len(groups), _MOST_PANELS)
    inner = points[points["expected"].abs() < 2]
    reach = 1.3 * max(inner["deviation"].abs().max(), 1.5 * inner["upper"].median(), 0.05)
    with canvas(len(drawn), (3.2, 2.4)) as (figure, grid):
        for axes, j in zip(grid, drawn, strict=True):
            (key, part), own = groups[j], statistics.iloc[j]
            x, deviation = part["expected"], part["deviation"]
            axes.fill_between(x, part["lower"], part["upper"], color=INK, alpha=0.12, lw=0)
            axes.axhline(0, color=GREY, lw=0.6)
            colours = np.where(deviation.between(part["lower"], part["upper"]), INK, ALERT)
            inside = deviation.abs() <= reach
            axes.scatter(x[inside], deviation[inside], 7, colours[inside], linewidths=0)
            axes.scatter(
                x[~inside],
                deviation[~inside].clip(-reach, reach),
                12,
                colours[~inside],
                marker="x",
                linewidths=0.6,
            )
            faults = [
                f"{'high' if own[m] > 0 else 'low'} {m}" for m in MOMENTS if abs(own[m]) > _CLEAR
            ]
            axes.annotate(
                literal(", ".join(faults), 40),
                (0, 1),
                (0, 3),
                "axes fraction",
                "offset points",
                color=ALERT,
                size="small",
            )
            name = ", ".join(f"{n} {shown(v)}" for n, v in zip(ranges, key, strict=True))
            axes.set_title(
                literal(f"{name}; {counted(own['rows'], 'row')}", 34),
                pad=15 + 9 * (len(faults) > 2),
            )
            axes.set(
                xlabel="expected z-score",
                ylabel="deviation",
                xlim=(-3.4, 3.4),
                ylim=(-1.08 * reach, 1.08 * reach),
            )
        add_title(figure, "Worm plots: flat if the model is right")
        some = f" {len(drawn)} of the {len(groups)} groups are drawn." * (len(drawn) < len(groups))
        add_note(
            figure,
            f"Shading shows the limits of chance at each point. A cross lies beyond the axis. "
            f"Red words say what is off in the z-scores, by over {_CLEAR:g} standard errors.{some}",
        )
    return figure
