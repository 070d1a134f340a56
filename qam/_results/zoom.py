"""The ranges to draw, so that a few far-off rows do not squeeze the rest into a corner."""

from dataclasses import replace

import numpy as np

from qam._results.observed import Observed
from qam._terms.design import Design

_FEW = 0.02  # of the rows, on each side


def inner_range(x: np.ndarray) -> tuple[float, float]:
    """Without the few values that lie further from the rest than the rest are wide."""
    x = np.sort(x[np.isfinite(x)])
    few = max(int(_FEW * len(x)), min(3, len(x) // 20))
    low, high = x[few], x[-1 - few]
    if reach := high - low:
        x = x[(low - reach <= x) & (x <= high + reach)]
    return float(x[0]), float(x[-1])


def zoomed(design: Design, observed: Observed | None) -> Design:
    """With each covariate's range cut to that of the bulk of these rows."""
    if observed is None:
        return design
    ranges = dict(design.ranges)
    for name in design.covariates:
        if not design.schema.variables[name].is_factor:
            x, (first, last) = observed.rows.values[name], ranges[name]
            low, high = np.clip(inner_range(x), first, last).tolist()
            ranges[name] = low if x.min() < low else first, high if high < x.max() else last
    return replace(design, ranges=ranges)
