"""The limits within which a share of rows varies by chance, where the rows may depend on one another."""

import numpy as np

from qam._bases.elementary import Indicators
from qam._data.grouping import INDEPENDENT_ROWS, Grouping, Spacing, order_of
from qam._data.variables import Values, sliced
from qam._dependence.columns import Columns, correlation_of
from qam._errors import QAMError
from qam._terms.matrix import SplitMatrix


class Chance:
    """For the share of rows on which some event happens. The weights count rows."""

    def __init__(
        self, events: np.ndarray, weights: np.ndarray, carried: Values, grouping: Grouping
    ) -> None:
        self._order = order = order_of(carried)
        weights, carried = weights[order], sliced(carried, order)
        try:
            grouping = grouping.spaced(Spacing.of(carried, grouping.copies(weights)))
        except QAMError:  # one cluster, or one time
            grouping = INDEPENDENT_ROWS
        self._rows = weights, carried, grouping
        self._correlation = correlation_of(events[order] * 1.0, *self._rows)

    def design_effects(self, bins: np.ndarray) -> np.ndarray | float:
        """Per bin: how many of its rows tell as much as one independent row."""
        if not self._rows[2].arguments:
            return 1.0
        matrix = SplitMatrix.of([Indicators(int(bins.max()) + 1)([bins[self._order]])])
        return Columns(matrix, *self._rows).design_effects(self._correlation.shares)


def limits_of(share: float, rows: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Among so many independent rows."""
    from scipy.stats import binom

    whole = np.maximum(np.round(rows), 1)
    lower, upper = binom.interval(confidence, whole, share)
    return lower / whole, upper / whole
