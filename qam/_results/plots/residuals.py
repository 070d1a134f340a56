"""Partial residuals, behind a term's effect."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qam._results.zoom import inner_range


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
