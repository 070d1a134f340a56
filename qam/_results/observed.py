"""Rows with their responses, for residuals, checks and rugs. A saved model holds none."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_number

from qam._data.grouping import Grouping
from qam._data.rows import CLUSTERS, SECOND, Sources, TableRows, read_carried, read_weights
from qam._data.table import Table
from qam._data.variables import UNSEEN, Encoded, Values, columns_in, restrict, sliced
from qam._errors import QAMError, warn
from qam._response.outcomes import Outcomes
from qam._results.effects import column_name, decode
from qam._results.model import Model
from qam._results.new_rows import Predictor
from qam._terms.design import Design

NEW = "new "  # before a factor's name, as the key of its labels


@dataclass(frozen=True)
class Observed:
    rows: Encoded  # complete rows only
    outcomes: Outcomes
    carried: Values
    grouping: Grouping  # as far as these rows have its columns
    new_levels: str = "error"  # how its rows of new groups are to be predicted
    new_labels: Values = field(default_factory=dict)  # which of those groups each row is in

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
        grouping = model.grouping.on(training.carried)
        if model.grouping.half_life and weights is None:  # the fit was not meant to suit old rows
            frequency = frequency * model.grouping.decay(training.carried)
            grouping = replace(grouping, sampling=True)
        outcomes = Outcomes.of(model.design.response, training.values, frequency)
        return cls(rows, outcomes, training.carried, grouping)

    @classmethod
    def in_table(
        cls, model: Model, data: Any, weights: Any = None, predictor: Predictor | None = None
    ) -> "Observed":
        """The weights, the cluster and the time are found by the names that the fit was given."""
        design = model.design
        if predictor is None:
            rows = design.schema.encode(data, [*design.response.names, *design.covariates])
        else:
            rows = predictor.encode(data, design.response.names)
        return cls.of_rows(model, data, rows, weights, predictor)

    @classmethod
    def of_rows(
        cls,
        model: Model,
        data: Any,
        rows: Encoded,
        weights: Any = None,
        predictor: Predictor | None = None,
    ) -> "Observed":
        """Those of the table that have been encoded so, with their responses."""
        design, table = model.design, Table(data)
        if not rows.rows:
            beyond = " or lies outside a range" * bool(predictor and predictor.outside == "nan")
            raise QAMError(
                f"No usable rows: every row has a missing value{beyond}, or the table is empty."
            )
        frequency = weights_for(model.grouping, data, weights, rows.index)[rows.kept]
        complete = Encoded.complete(rows.values, rows.index[rows.kept])
        further = read_carried(columns_named(model.grouping, data), table, rows.index)
        known = {role: c for role, c in further.items() if not c.missing[rows.kept].any()}
        if "cluster" not in known and SECOND in known:
            known["cluster"] = known.pop(SECOND)
        outcomes = Outcomes.of(design.response, rows.values, frequency)
        new_levels = predictor.new_levels if predictor else "error"
        carried, labels = restrict(known, rows.kept), labels_of_new(design, table, rows)
        return cls(complete, outcomes, carried, model.grouping.on(known), new_levels, labels)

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
        """For drawing: at most so many rows, of equal weight. None lacks the covariate `having`."""
        is_usable = ~np.isnan(self.rows.values[having]) if having else np.ones(self.rows.rows, bool)
        return self._drawn(most, is_usable, np.ones(self.rows.rows))

    def sample(self, most: int) -> "Observed":
        """At most so many of the rows that count, with their weights."""
        return self._drawn(most, self.weights > 0, self.weights)

    def with_new_levels_as_one(self) -> "Observed":
        """The rows of a new level share its unknown effect, so together they weigh as one of them."""
        weights = self.weights
        for name, labels in self.new_labels.items():
            codes = pd.factorize(labels)[0]
            copies = np.bincount(codes, self.grouping.copies(weights) * (weights > 0)).clip(1)
            is_new = self.rows.values[name.removeprefix(NEW)] == UNSEEN
            weights = np.where(is_new, weights / copies[codes], weights)
        return replace(self, outcomes=replace(self.outcomes, weights=weights))

    def _drawn(self, most: int, is_usable: np.ndarray, weights: np.ndarray) -> "Observed":
        """At random, and left in their order."""
        some = np.random.default_rng(0).permutation(self.rows.rows)
        some = np.sort(some[is_usable[some]][:most])
        rows = Encoded.complete(sliced(self.rows.values, some), self.rows.index[some])
        outcomes = Outcomes.of(self.outcomes.response, rows.values, weights[some])
        carried, labels = sliced(self.carried, some), sliced(self.new_labels, some)
        return replace(self, rows=rows, outcomes=outcomes, carried=carried, new_labels=labels)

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


def weights_for(grouping: Grouping, data: Any, weights: Any, index: pd.Index) -> np.ndarray:
    if is_number(weights := weights_named(grouping, data, weights)):
        weights = np.full(len(index), weights)
    return read_weights(weights, Table(data), index)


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


def labels_of_new(design: Design, table: Table, rows: Encoded) -> Values:
    """A hash of each kept row's label, for each factor with new levels, which all have one code."""
    found = {}
    for name in design.covariates:
        variable = design.schema.variables[name]
        if variable.is_factor and name in rows.values and (rows.values[name] == UNSEEN).any():
            own = table.select(columns_in([variable.node], table.names))
            found[NEW + name] = pd.util.hash_pandas_object(own, index=False).to_numpy()[rows.kept]
    return found
