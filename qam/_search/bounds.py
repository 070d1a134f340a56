"""The bounds that a response's values suggest."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._data.grouping import OrderedRows
from qam._formula.syntax import display
from qam._response.bounds import UNBOUNDED, Bounds
from qam._response.kinds import Response
from qam._response.training import Training

_MANY_PATTERNS = 20  # of covariates: with fewer, each row of a table of counts may be a whole cell


def guessed_bounds(rows: OrderedRows, response: Response) -> Bounds:
    """On a side with no stated bound: an end where rows pile up, or else a zero that none passes.

    The last value on a censored side is where watching stopped, so nothing is guessed there.
    """
    y, stated = response.recorded(rows.values), response.bounds.stated
    piles, sign = list(UNBOUNDED), list(UNBOUNDED)
    for end, side in enumerate((-1, 1)):
        if np.isfinite(stated[end]) or _is_censored_towards(side, response, rows):
            continue
        if is_pile(rows, side * y):
            piles[end] = side * float(np.max(side * y)) + 0.0
        elif np.max(side * y) <= 0:
            sign[end] = 0.0
    guessed = replace(response.bounds, piles=(piles[0], piles[1]), sign=(sign[0], sign[1]))
    return guessed if guessed.limits[0] < guessed.limits[1] else response.bounds


def is_pile(rows: OrderedRows, y: np.ndarray) -> bool:
    """Whether many rows share the largest y. One row is no pile, whatever its weight."""
    if (last := y == y.max()).all():
        return False
    counts = rows.grouping.copies(rows.weights)
    beside = counts @ (y == y[~last].max())
    if counts @ last + 1e-9 < max(constants.PILE_ROWS, constants.PILE_SHARE * beside):
        return False
    if any(np.ptp(x[last]) for x in rows.values.values()):
        return True
    covariates = pd.DataFrame({n: rows.values[n] for n in map(display, rows.formula.covariates)})
    return len(covariates.drop_duplicates()) < _MANY_PATTERNS


def with_reach(training: Training) -> Training:
    """Automatic predictions stop some way beyond the responses, or at a sharp edge of them.

    In a tail, the last 10 values span about as much as the 90 before them. At an edge, a tenth.
    """
    response, y = training.response, np.unique(training.y)

    def end(side: int) -> float:
        if _is_censored_towards(side, response, training):
            return side * np.inf
        v = -side * response.transform.forward(y[::-side][:101])
        is_sharp = len(y) > 200 and v[10] - v[0] < constants.SHARP_EDGE * (v[100] - v[10])
        return float(y[::-side][0] + side * constants.REACH * np.ptp(y) * (not is_sharp))

    bounds = replace(response.bounds, reach=(end(-1), end(1)))
    return replace(training, response=replace(response, bounds=bounds))


def _is_censored_towards(side: int, response: Response, rows: OrderedRows) -> bool:
    censoring = response.censoring
    return (
        censoring is not None and censoring.side == side and not censoring.seen(rows.values).all()
    )
