"""Rows with their responses, for residuals, checks and rugs. A saved model holds none."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qam._data.grouping import Grouping
from qam._data.per_row import Sources, read_carried, read_weights
from qam._data.rows import Training
from qam._data.table import Table
from qam._data.variables import Encoded, Values, restrict, sliced
from qam._errors import QAMError
from qam._results.grids import column_name, decode
from qam._results.model import Model
from qam._results.new_rows import Predictor
from qam._terms.design import Design
from qam._terms.model_matrix import response_of


@dataclass(frozen=True)
class Observed:
    rows: Encoded  # complete rows only
    response: np.ndarray
    weights: np.ndarray
    carried: Values

    def __post_init__(self) -> None:
        if not self.weights.any():
            raise QAMError("No usable rows: every row has a weight of zero.")

    @classmethod
    def in_training(cls, model: Model, training: Training, weights: Any = None) -> "Observed":
        """`weights` replace the fit's own."""
        frequency = training.weights if weights is None else _other_weights(training, weights)
        rows = Encoded.complete(training.values, training.index[training.kept])
        return cls(rows, response_of(model.design, training.values), frequency, training.carried)

    @classmethod
    def in_table(
        cls, model: Model, data: Any, weights: Any = None, predictor: Predictor | None = None
    ) -> "Observed":
        design = model.design
        if predictor is None:
            rows = design.schema.encode(data, [*design.outcomes, *design.covariates])
        else:
            rows = predictor.encode(data, design.outcomes)
        if not rows.rows:
            raise QAMError("No usable rows: every row has a missing value, or the table is empty.")
        frequency = read_weights(weights, Table(data), rows.index)[rows.kept]
        complete = Encoded.complete(rows.values, rows.index[rows.kept])
        further = read_carried(columns_named(model.grouping, data), Table(data), rows.index)
        known = {role: c for role, c in further.items() if not c.missing[rows.kept].any()}
        return cls(
            complete, response_of(design, rows.values), frequency, restrict(known, rows.kept)
        )

    def thinned(self, most: int) -> "Observed":
        """At most so many rows, drawn at random, in their order."""
        some = np.sort(np.random.default_rng(0).permutation(len(self.response))[:most])
        rows = Encoded.complete(sliced(self.rows.values, some), self.rows.index[some])
        return Observed(rows, self.response[some], np.ones(len(some)), sliced(self.carried, some))

    def table(self, design: Design) -> pd.DataFrame:
        """The covariates, named as in an effect's table."""
        values = self.rows.values
        return pd.DataFrame(
            {column_name(n): decode(design, n, values[n]) for n in design.covariates}
        )


def columns_named(grouping: Grouping, data: Any) -> Sources:
    """The cluster and the time, as far as this table has them."""
    names = {"cluster": grouping.cluster, "time": grouping.time}
    return {role: name for role, name in names.items() if name and name in Table(data).names}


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
