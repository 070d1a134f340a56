"""The figure, grid and colours that all plots share."""

import io
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from unicodedata import east_asian_width

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from qam._formula.clock import MONTH_STARTS, MONTHS, WEEKDAYS
from qam._results.plots.fonts import add_fallbacks
from qam._text import counted

INK, GREY, ALERT = "#1f5a94", "#6b7280", "#c2410c"
_MOST_COLUMNS = 3
_MOST_TICKS, _LONGEST_LEVEL, _MOST_LINES = 30, 32, 10
_HOURS = range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)]
_CLOCKS: dict[str, tuple[Any, Sequence[str]]] = {
    **dict.fromkeys(["hour", "time.of.day"], _HOURS),
    **dict.fromkeys(["yday", "day.of.year"], (MONTH_STARTS, MONTHS)),
    "month": (range(1, 13), MONTHS),
    "wday": (range(1, 8), [WEEKDAYS[-1], *WEEKDAYS[:-1]]),
}
_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "legend.fontsize": "small",
    "font.size": 9,
    "axes.formatter.limits": (-5, 9),
    "date.converter": "concise",
}
_off_screen: ContextVar[bool] = ContextVar("off_screen", default=False)


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, bytes]:
        """A notebook shows a cell's value, and then every figure that pyplot still has open."""
        if "inline" not in mpl.get_backend():
            return {}
        import matplotlib.pyplot as plt

        plt.close(self)
        self.savefig(image := io.BytesIO(), format="png")  # for when no formatter is set up yet
        return {"image/png": image.getvalue()}


@contextmanager
def off_screen() -> Iterator[None]:
    """Figures made here are unknown to pyplot, so no window or notebook shows them."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


@contextmanager
def canvas(
    count: int, size: tuple[float, float] = (3.9, 3.0), columns: int | None = None
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with `count` panels, each of about `size` inches."""
    columns = columns or (2 if count == 4 else max(min(count, _MOST_COLUMNS), 1))
    rows, zoom = math.ceil(max(count, 1) / columns), 1.5 if count <= 1 else 1.0
    options: Any = {
        "figsize": (columns * size[0] * zoom, rows * size[1] * zoom),
        "layout": "constrained",
    }
    if _off_screen.get():
        figure = Figure(**options)
    else:
        import matplotlib.pyplot as plt

        # Outside the style's context, which would undo what starting a backend sets.
        figure = plt.figure(FigureClass=_ShownOnce, **options)
    with mpl.rc_context(_STYLE):
        yield figure, [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
        add_fallbacks(figure)


def literal(text: object, width: int = 36) -> str:
    """In lines of that width. Matplotlib would read dollars as mathematics, and hide a label after a _."""
    lines = (
        str(text)
        if len(str(text)) <= width
        else textwrap.fill(str(text), width, max_lines=_MOST_LINES, placeholder="…")
    )
    return (" " if lines.startswith("_") else "") + lines.replace("$", r"\$")


def add_title(figure: Figure, text: str) -> None:
    title = literal(text, int(10 * figure.get_figwidth()))
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")


def add_note(figure: Figure, text: str) -> None:
    if text:
        note = literal(text, int(16 * figure.get_figwidth()))
        figure.supxlabel(note, x=0.01, ha="left", size="small", color=GREY)


def line_colours(count: int) -> list[Any]:
    return [INK] if count == 1 else list(mpl.colormaps["viridis"](np.linspace(0, 0.82, count)))


def level_colours(count: int) -> list[Any]:
    """A few levels of a factor get hues that can be told apart."""
    palette = mpl.color_sequences["tab10"]
    return palette[:count] if 1 < count <= len(palette) else line_colours(count)


def is_crowded(levels: Sequence[object]) -> bool:
    """Whether their labels would overlap, side by side. A Chinese character is two wide."""
    widths = (sum(1 + (east_asian_width(c) in "WF") for c in str(level)) for level in levels)
    return (max(widths, default=0) + 1) * len(levels) > 40


def panel_size(levels: Sequence[Sequence[object]] = ()) -> tuple[float, float]:
    """Wider where a panel lists long levels, and taller where it lists many."""
    labels = [
        [literal(level, _LONGEST_LEVEL) for level in own[:: math.ceil(len(own) / _MOST_TICKS)]]
        for own in levels
        if len(own)
    ]
    longest = max(
        (len(line) for own in labels for text in own for line in text.split("\n")), default=0
    )
    lines = max((len(own) * max(text.count("\n") + 1 for text in own) for own in labels), default=0)
    return 3.9 + 0.06 * max(longest - 14, 0), max(3.0, 1.0 + 0.13 * lines)


def label_levels(axis: Axis, levels: Sequence[object]) -> None:
    """As many as fit. On the vertical axis they run from the top."""
    shown = range(0, len(levels), math.ceil(len(levels) / _MOST_TICKS))
    size = "x-small" if len(shown) > 15 else "small" if is_crowded(levels) else "medium"
    upright = isinstance(axis, XAxis) and is_crowded(levels)
    labels = [literal(levels[j], _LONGEST_LEVEL) for j in shown]
    axis.set_ticks(shown, labels, fontsize=size, rotation=90 * upright)
    ends = -0.6, len(levels) - 0.4
    axis.axes.set(**{"xlim": ends} if isinstance(axis, XAxis) else {"ylim": ends[::-1]})


def note_beyond(axes: Axes, rows: int, among: int) -> None:
    if rows:
        note = f"{rows:,} of {counted(among, 'point')} beyond the axes"
        corner: Any = {"transform": axes.transAxes, "ha": "right", "va": "top"}
        axes.text(0.99, 0.99, note, color=GREY, size="x-small", **corner)


def label_clock(axis: Axis, covariate: str) -> None:
    """An axis of a function such as hour(when) gets the marks of a clock or a calendar."""
    if (
        not (found := re.fullmatch(r"([\w.]+)\([^,()]+(, tz=[^,]+)?\)", covariate))
        or found[1] not in _CLOCKS
    ):
        return
    ticks, labels = _CLOCKS[found[1]]
    low, high = axis.get_view_interval()
    if len(shown := [j for j, tick in enumerate(ticks) if low <= tick <= high]) > 2:
        shown = shown[:: 1 + (len(shown) > 7)]
        axis.set_ticks([ticks[j] for j in shown], [labels[j] for j in shown])


def label_as_ratios(axis: Axis) -> None:
    """An axis of logarithms gets its ticks at round ratios."""
    low, high = np.exp(np.clip(axis.get_view_interval(), -300, 300))
    locator = (
        MaxNLocator(5 if isinstance(axis, XAxis) else 8, steps=[1, 2, 5, 10])
        if high < 8 * low
        else LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5))
    )
    ratios = [ratio for ratio in locator.tick_values(low, high) if low <= ratio <= high]
    axis.set_ticks(np.log(ratios), [f"×{ratio:.6g}" for ratio in ratios])
    axis.set_label_text("ratio")


def drawable(values: Any) -> np.ndarray:
    """Matplotlib draws numbers and dates, but not durations or zoned dates."""
    index = pd.Index(values)
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / pd.Timedelta(days=1))
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def mark_hidden(
    axes: Axes, hidden: Sequence[tuple[float, Any, Any]], sideways: bool = False
) -> None:
    """Hatch where censoring hides a level, and say which."""
    for _, *ends in hidden:
        low, high = drawable(pd.Index(ends))
        span = axes.axhspan if sideways else axes.axvspan
        span(low, high, facecolor="none", edgecolor=ALERT, hatch="//", alpha=0.3, lw=0)
    if taus := sorted({tau for tau, _, _ in hidden}):
        levels = (
            ", ".join(f"{tau:g}" for tau in taus)
            if len(taus) < 4
            else f"{taus[0]:g} to {taus[-1]:g}"
        )
        note = f"hatched: censoring hides τ = {levels}"
        style: Any = {"va": "top", "color": ALERT, "size": "small", "backgroundcolor": "white"}
        axes.text(0.02, 0.97, note, transform=axes.transAxes, **style)
