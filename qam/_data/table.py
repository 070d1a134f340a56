"""Any table a caller may hold, as pandas columns."""

import sys
from collections.abc import Collection, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from qam._data.columns import LONG, Column
from qam._data.sources import as_pandas, shape_of
from qam._errors import QAMError, unknown

_FEW_CELLS = 1000


class Table:
    """Reads a column only when it is asked for, and never writes to them."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, Mapping):
            labels = list(data)
        elif isinstance(data, pd.DataFrame):
            labels = data.columns.tolist()
        else:
            labels = (data := _foreign(data)).columns
        self._data: Any = data
        self._labels = {str(label): label for label in labels}
        self._all_labels, self._frame = labels, data if isinstance(data, pd.DataFrame) else None

    @property
    def names(self) -> list[str]:
        return list(self._labels)

    def head(self, name: str, rows: int | None = None) -> pd.Series:
        has_twins = len(self._labels) < len(self._all_labels)
        if has_twins and (count := sum(str(label) == name for label in self._all_labels)) > 1:
            raise QAMError(f"The table has {count} columns named {name!r}.")
        label, data = self._labels[name], self._data
        column = _of_mapping(label, data) if isinstance(data, Mapping) else data[label]
        if rows is not None and rows < len(column):
            column = column.head(rows)
        return as_pandas(column)

    def columns(self, names: Collection[str]) -> tuple[dict[str, pd.Series], pd.Index]:
        """The named columns, and the table's own index, which they are on."""
        for name in names:
            if name not in self._labels:
                raise unknown("column", name, self.names)
        series = {name: self.head(name) for name in names}
        if self._frame is not None:
            return series, self._frame.index
        index = self._shared_index(series)
        return {name: column.set_axis(index) for name, column in series.items()}, index

    def numbers(self, names: Collection[str]) -> tuple[dict[str, Column], pd.Index] | None:
        """`columns`, read in one step, if they are a few rows of nothing but numbers.

        pandas takes longer to make a Series of one row than a model does to predict from it.
        """
        frame = self._frame
        if frame is None or frame.size > _FEW_CELLS or len(self._labels) < frame.shape[1]:
            return None
        if (cells := frame.to_numpy()).dtype != float or not (np.abs(cells) < LONG).all():
            return None
        columns, none = dict(zip(self._labels, cells.T, strict=True)), np.zeros(len(cells), bool)
        return {name: Column("number", columns[name], none) for name in names}, frame.index

    def select(self, names: Collection[str]) -> pd.DataFrame:
        """The same as a frame, which takes longer to make than one row does to predict."""
        series, index = self.columns(names)
        return pd.DataFrame(series, index, copy=False)

    def _shared_index(self, series: dict[str, pd.Series]) -> pd.Index:
        series = series or {name: self.head(name) for name in self.names[:1]}
        lengths = {name: len(column) for name, column in series.items()}
        if len(set(lengths.values())) > 1:
            raise QAMError(f"The columns differ in length: {lengths}.")
        indexes = [s.index for s in series.values() if not s.index.equals(pd.RangeIndex(len(s)))]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise QAMError("The columns are Series with different indexes; align them first.")
        return indexes[0] if indexes else pd.RangeIndex(max(lengths.values(), default=0))


def _of_mapping(name: object, data: Mapping[Any, Any]) -> pd.Series:
    values = data[name]
    if np.isscalar(values):  # one value for every row
        columns = (v for v in data.values() if isinstance(v, Sized) and not np.isscalar(v))
        return pd.Series([values] * max(map(len, columns), default=1))
    if len(shape := shape_of(values)) > 1:
        raise QAMError(f"Column {name!r} must be one-dimensional, not of shape {shape}.")
    return as_pandas(values)


def _foreign(data: Any) -> Any:
    import narwhals

    if type(data).__name__ == "RecordBatch":
        data = sys.modules["pyarrow"].table(data)
    try:
        return narwhals.from_native(data, eager_only=True)
    except TypeError:
        raise QAMError(
            f"Expected a table (pandas, Polars, Arrow, or a dict of arrays), not "
            f"{type(data).__name__}. Read a file, or compute a Dask or lazy frame, first; for one row, "
            "use df.iloc[[0]]."
        ) from None
