"""Plots of a whole fit: the fan of quantiles over the data, its checks, and a criterion's curve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qam._results.effects import evenly
from qam._results.model import Estimate
from qam._results.observed import Observed
from qam._results.panels import fan, hidden_ranges, inner_range, zoomed
from qam._results.plots.canvas import (
    ALERT,
    GREY,
    INK,
    canvas,
    drawable,
    label_levels,
    line_colours,
    literal,
    mark_hidden,
    note_beyond,
    panel_size,
)
from qam._terms.design import Design

_MOST_BINS = 200
_MOST_NAMED = 9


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


def plot_fan(
    design: Design, estimates: Sequence[Estimate], observed: Observed | None, along: str | None
) -> Figure:
    curves, rows = fan(zoomed(design, observed), estimates, observed, along)
    response, held = design.response.name, len(design.covariates) > 1
    taus = list(curves.columns)
    discrete = isinstance(curves.index, pd.CategoricalIndex)
    x = np.arange(len(curves)) if discrete else drawable(curves.index)
    with canvas(1, (4.8, 3.1)) as (figure, (axes,)):
        if rows is not None:
            jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(rows))
            at = curves.index.get_indexer(rows.index) if discrete else drawable(rows.index)
            low, high = inner_range(rows.to_numpy())
            bulk = np.sort(at)[[len(at) // 100, -1 - len(at) // 100]]
            among_rows = curves.to_numpy()[(bulk[0] <= x) & (x <= bulk[1])]
            low, high = among_rows.min(initial=low), among_rows.max(initial=high)
            if low < high:
                axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
            shown = (x.min() <= at) & (at <= x.max()) & rows.between(low, high).to_numpy()
            note_beyond(axes, int((~shown).sum()))
            at, rows = (at + jitter if discrete else at)[shown], rows[shown]
            few = len(rows) < 600
            axes.plot(
                at, rows, ".", color=GREY, ms=5 if few else 3.5, alpha=0.6 if few else 0.4, mew=0
            )
        for j in range(0 if discrete else len(taus) // 2):
            shade = 0.3 / (len(taus) // 2 + 1)
            axes.fill_between(
                x, curves.iloc[:, j], curves.iloc[:, -1 - j], color=INK, alpha=shade, lw=0
            )
        named = np.linspace(0, len(taus) - 1, min(len(taus), _MOST_NAMED)).round()
        for j, colour in reversed(list(enumerate(line_colours(len(taus))))):
            label = f"τ = {taus[j]:g}" if j in named else None
            style = "_" if discrete else "-"
            axes.plot(x, curves.iloc[:, j], style, color=colour, lw=1.4, ms=22, mew=2, label=label)
        if discrete:
            label_levels(axes.xaxis, list(curves.index))
        mark_hidden(axes, hidden_ranges(design, estimates, curves.index.name))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        axes.set(xlabel=literal(curves.index.name), ylabel=literal(response))
        axes.set_title(
            f"Quantiles of {literal(response)}" + ", other covariates held typical" * held
        )
    return figure
