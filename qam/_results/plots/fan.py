"""Many quantiles over the data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qam._results.model import Estimate
from qam._results.observed import Observed
from qam._results.panels import fan, hidden_ranges, inner_range, zoomed
from qam._results.plots.canvas import (
    GREY,
    INK,
    canvas,
    drawable,
    label_levels,
    line_colours,
    literal,
    mark_hidden,
    note_beyond,
)
from qam._terms.design import Design

_MOST_NAMED = 9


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
