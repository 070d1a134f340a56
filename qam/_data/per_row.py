"""What a caller gives for each row beside the formula: weights, clusters, times and other labels."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from qam._data.table import Column, Table, as_pandas, read_column, shape_of
from qam._data.variables import example
from qam._dates import from_iso
from qam._errors import QAMError

Sources = Mapping[str, Any]  # by role: a column's name, a value per row, or None


def per_row(values: Any, table: Table, index: pd.Index, what: str) -> pd.Series:
    """A column's name, a Series matched by its labels, or an array matched by position."""
    if isinstance(values, str):
        return table.select([values])[values]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise QAMError(f"The index of {what} does not match the table's; pass an array.")
        return as_pandas(values.reindex(index))
    if shape_of(values) != (len(index),):
        raise QAMError(
            f"{what} must have one value for each of the {len(index)} rows, not shape "
            f"{shape_of(values)}."
        )
    return as_pandas(values)


def read_weights(weights: Any, table: Table, index: pd.Index) -> np.ndarray:
    if weights is None:
        return np.ones(len(index))
    weights = per_row(weights, table, index, "weights")
    column = read_column("weights", weights)
    if column.kind not in ("number", "boolean", "empty"):
        raise QAMError(f"weights must be numbers, not values such as {weights.iloc[0]!r}.")
    values = np.array(column.values, dtype=float)
    if (bad := column.missing | ~np.isfinite(values) | (values < 0)).any():
        raise QAMError(
            f"weights must be finite and not negative, but row {index[bad.argmax()]} has "
            f"{weights.iloc[bad.argmax()]}."
        )
    return values


def read_carried(sources: Sources, table: Table, index: pd.Index) -> dict[str, Column]:
    """By role. Only a missing cluster or time makes its row incomplete."""
    readers = {"cluster": _clusters, "time": _times}
    return {
        role: readers.get(role, _as_given)(per_row(source, table, index, role))
        for role, source in sources.items()
        if source is not None
    }


def _as_given(series: pd.Series) -> Column:
    return Column("label", series.to_numpy(), np.zeros(len(series), dtype=bool))


def _clusters(series: pd.Series) -> Column:
    """A label's hash is the same in every partition, and whatever the order of the rows."""
    try:
        hashes = pd.util.hash_pandas_object(series, index=False).to_numpy()
    except TypeError:
        raise QAMError(f"cluster must hold labels, not {series.iloc[0]!r:.40}.") from None
    return Column("label", hashes, series.isna().to_numpy())


def _times(series: pd.Series) -> Column:
    column = read_column("time", series)
    if isinstance(column.values, pd.Categorical):
        if column.values.ordered:
            return Column("number", column.values.codes.astype(float), column.missing)
        column = read_column("time", series := series.astype(object))
    if column.kind == "factor":
        with suppress(ValueError, TypeError):
            column = read_column("time", from_iso(series))
    if column.kind == "factor":
        raise QAMError(
            f"time must hold numbers or dates, not text such as {example(series.dropna())!r}."
        )
    values = np.array(column.values, dtype=float)
    if np.isinf(values).any():
        raise QAMError(f"time is infinite in row {series.index[np.isinf(values).argmax()]}.")
    return Column(column.kind, values, column.missing)
