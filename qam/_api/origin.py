"""The training rows that a fit in memory keeps, and the tables that a caller passes in their place."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qam._data.partitions import is_dask_frame, sampled
from qam._data.rows import TableRows
from qam._data.table import Table
from qam._dependence.undeclared import Finding
from qam._errors import QAMError
from qam._pipeline.options import Options
from qam._pipeline.refits import advice
from qam._pipeline.stages import SearchEnd
from qam._response.training import Training
from qam._results.model import Model
from qam._results.observed import Observed, weights_for
from qam._results.segments import segments_of
from qam._results.typical import table_of, typical_of

_CHECKED_ROWS = 1_000_000


@dataclass(frozen=True)
class Origin:
    in_table: TableRows  # the rows in the table's order, with its weights
    training: Training  # as they were fitted
    options: Options
    ends: dict[float, SearchEnd] = field(default_factory=dict)
    findings: Sequence[Finding] = ()  # on dependence that was not declared
    is_sample: bool = False  # of a Dask frame

    @cached_property
    def advice(self) -> list[str]:
        return advice(self.training, self.options)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The formula's columns, on the rows of `in_table`."""
        return table_of(self.in_table)


def whole(origin: Origin | None, what: str) -> Origin:
    if origin is None:
        raise QAMError(f"{what} needs the training rows, and a saved model does not hold them.")
    if origin.is_sample:
        raise QAMError(f"{what} needs the training rows in memory, and these are a Dask frame's.")
    return origin


def sample_if_dask(data: Any) -> Any:
    """Of a long Dask frame, a random sample."""
    return sampled(data, _CHECKED_ROWS) if is_dask_frame(data) else data


def observed(
    model: Model, origin: Origin | None, data: Any, weights: Any = None
) -> Observed | None:
    """The rows of `data`, or else those of training, if there are any."""
    if data is not None:
        return Observed.in_table(model, sample_if_dask(data), weights)
    if origin is None:
        return None
    if weights is not None:
        whole(origin, "weights= with no table")
    return Observed.in_training(model, origin.in_table, weights)


def rows_needed(model: Model, origin: Origin | None, data: Any, weights: Any = None) -> Observed:
    if (seen := observed(model, origin, data, weights)) is None:
        raise QAMError("A saved model holds no training rows; pass a table as data.")
    return seen


def covariates_in(
    model: Model, origin: Origin | None, data: Any, weights: Any
) -> tuple[Any, pd.DataFrame, np.ndarray]:
    """`data` in memory; its columns that the model reads, or else those of training; and their weights."""
    columns = model.design.schema.columns_of(model.design.covariates)
    if data is None:
        seen = rows_needed(model, origin, None, weights)
        assert origin is not None
        return None, origin.table[columns], seen.weights
    table = Table(data := sample_if_dask(data)).select(columns)
    return data, table, weights_for(model.grouping, data, weights, table.index)


def segments_in(
    model: Model, origin: Origin | None, data: Any, by: Any, ranges: int | None = None
) -> pd.DataFrame:
    """With a row for each of those of `data`, or else of training."""
    functions = model.design.schema.functions
    if data is not None or origin is None:
        return segments_of(data, by, Table(data).columns([])[1], functions, ranges)
    rows, table = origin.in_table, origin.table
    names = [by] if isinstance(by, str) else by if isinstance(by, list | tuple) else []
    if (
        np.shape(by) == (len(rows.index),)
        and not isinstance(by, pd.Series)
        and len(rows.index) > 10
    ):
        by, names = np.asarray(by)[rows.ids], []
    elif isinstance(by, pd.Series) and by.index.equals(rows.index):
        by = by.iloc[rows.ids]
    for name in (n for n in names if isinstance(n, str) and "(" not in n and n not in table):
        raise QAMError(
            f"A fit keeps only its formula's covariates, so by={name!r} needs the table as data."
        )
    return segments_of(table, by, table.index, functions, ranges)


def with_typical(model: Model, origin: Origin | None) -> Model:
    """With its typical row, if it has the training rows. A fit need not wait for that."""
    if origin is None or model.typical is not None:
        return model
    schema, weights = model.design.schema, origin.in_table.weights
    columns = schema.columns_of(model.design.covariates)
    return replace(model, typical=typical_of(schema, columns, origin.table, weights))
