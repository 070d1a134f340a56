"""The centile chart: curves that are labelled at their ends, over the rows, with a note on both."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import isotonic_regression

from qam._results.centile_chart import Chart, Facet
from qam._results.labels import named
from qam._results.panels import inner_range
from qam._results.plots.canvas import (
    GREY,
    INK,
    add_note,
    add_title,
    canvas,
    drawable,
    label_clock,
    label_levels,
    literal,
    mark_hidden,
)
from qam._text import centile_name, listed, shown

_LINE = 0.135  # inches, for each label
_MOST_HELD = 12


def plot_chart(chart: Chart) -> Figure:
    count, taus = len(chart.facets), list(chart.facets[0].curves)
    height = max(
        3.1 if count == 1 else 4.2, (1.5 * _LINE * len(taus) + 1) / (1.5 if count == 1 else 1)
    )
    with canvas(count, (4.8, height), min(count, 2 if count < 5 else 3)) as (figure, grid):
        limits, beyond = _limits(chart.facets), 0
        for axes, facet in zip(grid, chart.facets, strict=True):
            axes.set_ylim(limits)
            beyond += _draw(axes, facet, chart)
            if chart.by is not None:
                axes.set_title(literal(f"{named(chart.by)} = {shown(facet.level)}", 45))
        if count > 1 and not isinstance(chart.facets[0].curves.index, pd.CategoricalIndex):
            ends = np.array([axes.get_xlim() for axes in grid])
            for axes in grid:
                axes.set_xlim(ends.min(), ends.max())
        gap = _LINE / (height * (1.5 if count == 1 else 1) - 1.2)
        for axes, (_, curves, _) in zip(grid, chart.facets, strict=True):
            _label_ends(axes, _places(curves, curves.index), curves, gap)
        add_title(figure, f"Centiles of {named(chart.response)}")
        add_note(figure, _note(chart, beyond))
    return figure


def _limits(facets: Sequence[Facet]) -> tuple[float, float]:
    """The curves where the rows are, and the rows too, unless a long tail would squash the curves."""
    values = list[float]()
    for _, curves, points in facets:
        x = _places(curves, curves.index)
        if points is not None and len(points):
            at = np.sort(_places(curves, points.index))
            curves = curves[(at[len(at) // 100] <= x) & (x <= at[-1 - len(at) // 100])]
            heights = curves.to_numpy() if len(curves) else points.to_numpy()
            near = np.nanmin(heights) - np.ptp(heights), np.nanmax(heights) + np.ptp(heights) / 2
            ends = np.r_[near, np.quantile(points, [0.01, 0.99])]
            values += np.clip(
                inner_range(points.to_numpy()), np.nanmin(ends), np.nanmax(ends)
            ).tolist()
        values += curves.to_numpy()[np.isfinite(curves.to_numpy())].tolist()
    low, high = min(values, default=0), max(values, default=0)
    margin = 0.04 * (high - low) or 0.5
    return low - margin, high + margin


def _places(curves: pd.DataFrame, values: pd.Index) -> np.ndarray:
    is_discrete = isinstance(curves.index, pd.CategoricalIndex)
    return curves.index.get_indexer(values) if is_discrete else drawable(values)


def _draw(axes: Axes, facet: Facet, chart: Chart) -> int:
    """Returns how many of its points lie beyond the axes."""
    _, curves, points = facet
    x, beyond = _places(curves, curves.index), 0
    is_discrete, taus = isinstance(curves.index, pd.CategoricalIndex), list(curves)
    if points is not None:
        at = _places(curves, points.index)
        inside = (x.min() <= at) & (at <= x.max()) & points.between(*axes.get_ylim()).to_numpy()
        at = at + np.random.default_rng(0).uniform(-0.25, 0.25, len(at)) if is_discrete else at
        size, alpha = (5, 0.6) if len(at) < 600 else (3.5, 0.45) if len(at) < 4000 else (2.6, 0.4)
        axes.plot(at[inside], points[inside], ".", color=GREY, ms=size, alpha=alpha, mew=0)
        beyond = int((~inside).sum())
    for j in range(0 if is_discrete else len(taus) // 2):
        shade = 0.2 / (len(taus) // 2 + 1)
        axes.fill_between(
            x, curves.iloc[:, j], curves.iloc[:, -1 - j], color=INK, alpha=shade, lw=0
        )
    for tau in reversed(taus):
        width = 1.9 if tau == 0.5 else 1.0
        style: Any = {
            "color": INK,
            "lw": width,
            "ms": 22,
            "mew": 1.3 * width,
            "label": f"τ = {tau:g}",
        }
        axes.plot(x, curves[tau], "_" if is_discrete else "-", **style)
    if is_discrete:
        levels = [shown(x) if isinstance(x, float | pd.Timestamp) else x for x in curves.index]
        label_levels(axes.xaxis, levels)
    else:
        axes.margins(x=0)
        label_clock(axes.xaxis, str(curves.index.name))
    mark_hidden(axes, chart.hidden)
    axes.grid(color=GREY, alpha=0.15, lw=0.5)
    axes.set(xlabel=literal(named(curves.index.name), 50), ylabel=literal(named(chart.response)))
    return beyond


def _label_ends(axes: Axes, x: np.ndarray, curves: pd.DataFrame, gap: float) -> None:
    """Labels move as little as keeps them `gap` apart, in shares of the height. A line leads to each."""
    low, high = axes.get_ylim()
    heights = (curves.to_numpy() - low) / (high - low)
    is_visible = (heights >= 0) & (heights <= 1)
    last = len(x) - 1 - is_visible[::-1].argmax(axis=0)
    left, right = axes.get_xlim()
    is_discrete = isinstance(curves.index, pd.CategoricalIndex)
    reach = 0.03 + (1 if is_discrete else (axes.convert_xunits(x[-1]) - left) / (right - left))
    steps = gap * np.arange(curves.shape[1])
    wanted = np.nan_to_num(heights[-1]).clip(0, 1) - steps
    places = isotonic_regression(wanted).x.clip(0, max(1 - steps[-1], 0)) + steps
    arrow = {
        "arrowstyle": "-",
        "color": GREY,
        "lw": 0.4,
        "shrinkA": 1,
        "shrinkB": 0,
        "relpos": (0, 0.5),
    }
    for tau, at, place in zip(curves, last, places, strict=True):
        end, weight = (
            (x[at], np.clip(curves[tau].iloc[at], low, high)),
            "bold" if tau == 0.5 else "normal",
        )
        text: Any = {"va": "center", "color": INK, "size": "small", "weight": weight}
        axes.annotate(
            centile_name(tau),
            end,
            (reach, low + place * (high - low)),
            textcoords=("axes fraction", "data"),
            arrowprops=arrow,
            annotation_clip=False,
            **text,
        )


def _note(chart: Chart, beyond: int) -> str:
    said = []
    if chart.held:
        held = [
            f"{named(n)} = {'an average group' if x is None else shown(x)}"
            for n, x in chart.held.items()
        ]
        more = [f"{len(held) - _MOST_HELD} more at their typical values"] * (len(held) > _MOST_HELD)
        said.append(f"The curves are for {listed([*held[:_MOST_HELD], *more])}.")
    if drawn := sum(len(facet.points) for facet in chart.facets if facet.points is not None):
        which = (
            f"a random {drawn:,} of the {chart.rows:,}" if drawn < chart.rows else f"all {drawn:,}"
        )
        moved = ", each moved to where it would lie at those values" * bool(chart.held)
        said.append(f"The points are {which} rows{moved}.")
        said += [
            f"Of those, {beyond:,} {'lies' if beyond == 1 else 'lie'} beyond the axes."
        ] * bool(beyond)
        said += ["A censored row is drawn at its recorded value."] * chart.is_censored
    return " ".join(said)
