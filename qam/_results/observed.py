"""Rows with their responses, for residuals, checks and rugs. A saved model holds none."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_number

from qam._data.grouping import Grouping
from qam._data.rows import CLUSTERS, SECOND, Sources, TableRows, read_carried, read_weights
from qam._data.table import Table
from qam._data.variables import Encoded, Values, restrict, sliced
from qam._errors import QAMError, warn
from qam._response.outcomes import Outcomes
from qam._results.effects import column_name, decode
from qam._results.model import Model
from qam._results.new_rows import Predictor
from qam._terms.design import Design


@dataclass(frozen=True)
class Observed:
    rows: Encoded  # complete rows only
    outcomes: Outcomes
    carried: Values
    new_levels: str = "error"  # how its rows of new groups are to be predicted

    @property
    def weights(self) -> np.ndarray:
        return self.outcomes.weights

    def __post_init__(self) -> None:
        if not self.weights.any():
            raise QAMError("No usable rows: every row has a weight of zero.")

    @classmethod
    def in_training(cls, model: Model, training: TableRows, weights: Any = None) -> "Observed":
        """`weights` replace the fit's own."""
        frequency = training.weights if weights is None else _other_weights(training, weights)
        rows = Encoded.complete(training.values, training.labels)
        return cls(
            rows, Outcomes.of(model.design.response, training.values, frequency), training.carried
        )

    @classmethod
    def in_table(
        cls, model: Model, data: Any, weights: Any = None, predictor: Predictor | None = None
    ) -> "Observed":
        """The weights, the cluster and the time are found by the names that the fit was given."""
        design, table = model.design, Table(data)
        if predictor is None:
            rows = design.schema.encode(data, [*design.response.names, *design.covariates])
        else:
            rows = predictor.encode(data, design.response.names)
        if not rows.rows:
            beyond = " or lies outside a range" * bool(predictor and predictor.outside == "nan")
            raise QAMError(
                f"No usable rows: every row has a missing value{beyond}, or the table is empty."
            )
        if is_number(weights := weights_named(model.grouping, data, weights)):
            weights = np.full(len(rows.index), weights)
        frequency = read_weights(weights, table, rows.index)[rows.kept]
        complete = Encoded.complete(rows.values, rows.index[rows.kept])
        further = read_carried(columns_named(model.grouping, data), table, rows.index)
        known = {role: c for role, c in further.items() if not c.missing[rows.kept].any()}
        if "cluster" not in known and SECOND in known:
            known["cluster"] = known.pop(SECOND)
        outcomes = Outcomes.of(design.response, rows.values, frequency)
        new_levels = predictor.new_levels if predictor else "error"
        return cls(complete, outcomes, restrict(known, rows.kept), new_levels)

    @classmethod
    def held_out(cls, predictor: Predictor, data: Any, weights: Any) -> "Observed":
        """Rows by which a model is to be judged, which must count as its own rows did."""
        grouping = predictor.model.grouping
        if grouping.weights is not None and weights_named(grouping, data, weights) is None:
            column = (
                f" has no column {grouping.weights!r}" if grouping.weights else " was given none"
            )
            warn(
                f"The model was fitted with weights, but this table{column}, so its rows count equally. "
                "Pass weights=, or weights=1 if they should."
            )
        return cls.in_table(predictor.model, data, weights, predictor)

    def thinned(self, most: int, having: str | None = None) -> "Observed":
        """At most so many rows, drawn at random, in their order. None lacks the covariate `having`."""
        some = np.random.default_rng(0).permutation(self.rows.rows)
        some = np.sort((some[~np.isnan(self.rows.values[having][some])] if having else some)[:most])
        rows = Encoded.complete(sliced(self.rows.values, some), self.rows.index[some])
        outcomes = Outcomes.of(self.outcomes.response, rows.values, np.ones(len(some)))
        return Observed(rows, outcomes, sliced(self.carried, some))

    def table(self, design: Design) -> pd.DataFrame:
        """The covariates, named as in an effect's table."""
        values = design.with_derived(
            {n: self.rows.values[n] for n in design.covariates}, self.rows.rows
        )
        return pd.DataFrame({column_name(n): decode(design, n, x) for n, x in values.items()})


def columns_named(grouping: Grouping, data: Any) -> Sources:
    """The clusters and the time, as far as this table has them."""
    present = set(Table(data).names) - {""}
    clusters = (name for name in (grouping.cluster, grouping.second) if name in present)
    time = {"time": grouping.time} if grouping.time in present else {}
    return {**dict(zip(CLUSTERS, clusters, strict=False)), **time}


def weights_named(grouping: Grouping, data: Any, weights: Any) -> Any:
    """Those that were given, or else the fit's column if this table has it."""
    is_found = weights is None and grouping.weights and grouping.weights in Table(data).names
    return grouping.weights if is_found else weights


def _other_weights(training: TableRows, weights: Any) -> np.ndarray:
    """A value for each row of the training table, or for each of those that were used."""
    if is_number(weights):
        weights = np.full(len(training.ids), weights)
    if isinstance(weights, str):
        raise QAMError(
            f"A fit keeps only its formula's columns, so weights={weights!r} needs the table too."
        )
    if np.shape(weights) == np.shape(training.weights):
        return read_weights(weights, Table({}), training.labels)
    frequency = read_weights(weights, Table({}), training.index)
    if np.count_nonzero(frequency[~training.kept]) > training.dropped:
        raise QAMError(
            "The fit did not keep its rows of weight zero; to count them, pass the table."
        )
    return frequency[training.kept]
