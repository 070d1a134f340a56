"""Rows with their responses, for residuals, checks and rugs. A saved model holds none."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qam._design.build import response_of
from qam._design.design import Design
from qam._errors import QAMError
from qam._formula.table import Table
from qam._formula.training import Training, read_weights
from qam._formula.variables import Encoded
from qam._results.effects import column_name, decode

_RUG_ROWS = 1500


@dataclass(frozen=True)
class Observed:
    rows: Encoded  # complete rows only
    response: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        if not self.weights.any():
            raise QAMError("No usable rows: every row has a weight of zero.")

    @classmethod
    def in_training(cls, design: Design, training: Training, weights: Any = None) -> "Observed":
        """`weights` replace the fit's own."""
        frequency = training.weights if weights is None else _other_weights(training, weights)
        rows = Encoded(training.values, training.kept[training.kept], training.index[training.kept])
        return cls(rows, response_of(design, training.values), frequency)

    @classmethod
    def in_table(cls, design: Design, data: Any, weights: Any = None) -> "Observed":
        rows = design.schema.encode(data, [design.response, *design.covariates])
        if not rows.rows:
            raise QAMError("No usable rows: every row has a missing value, or the table is empty.")
        frequency = read_weights(weights, Table(data), rows.index)[rows.kept]
        complete = Encoded(rows.values, rows.kept[rows.kept], rows.index[rows.kept])
        return cls(complete, response_of(design, rows.values), frequency)

    def table(self, design: Design) -> pd.DataFrame:
        """Enough rows for a rug, named as in an effect's table."""
        some = np.sort(np.random.default_rng(0).permutation(len(self.response))[:_RUG_ROWS])
        columns = {n: decode(design, n, self.rows.values[n][some]) for n in design.covariates}
        columns[design.response] = self.response[some]
        return pd.DataFrame({column_name(name): values for name, values in columns.items()})


def _other_weights(training: Training, weights: Any) -> np.ndarray:
    """A value for each row of the training table, or for each of those that were used."""
    if isinstance(weights, str):
        raise QAMError(
            f"A fit keeps only its formula's columns, so weights={weights!r} needs the table too."
        )
    if np.shape(weights) == np.shape(training.weights):
        return read_weights(weights, Table({}), training.index[training.kept])
    frequency = read_weights(weights, Table({}), training.index)
    if np.count_nonzero(frequency[~training.kept]) > training.dropped:
        raise QAMError(
            "The fit did not keep its rows of weight zero; to count them, pass the table."
        )
    return frequency[training.kept]
