"""A column of Polars, Arrow or NumPy as the pandas column that holds the same values, order and zone."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from qam._errors import QAMError


def as_pandas(column: Any) -> pd.Series:
    """Whole numbers beside a missing one stay whole, since floats would merge long identifiers."""
    if isinstance(column, pd.Series):
        if not isinstance(column.dtype, pd.ArrowDtype):
            return column
        return _from_arrow(column.array.__arrow_array__()).set_axis(column.index)
    library = type(column).__module__.partition(".")[0]
    if library == "pyarrow":
        return _from_arrow(column)
    if library in ("polars", "narwhals"):
        return _from_narwhals(column)
    if isinstance(column, np.ma.MaskedArray) and column.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(column.data, np.ma.getmaskarray(column)))
    if isinstance(column, list | tuple) and pd.api.types.infer_dtype(column) == "integer":
        return pd.Series(column, dtype=object)
    if isinstance(column, np.ma.MaskedArray | list | tuple) or hasattr(column, "isna"):
        return as_pandas(pd.Series(column))
    return pd.Series(np.atleast_1d(column), copy=False)


def shape_of(column: Any) -> tuple[int, ...]:
    """NumPy would convert an Arrow array to find out, and cannot convert them all."""
    return (
        (len(column),)
        if hasattr(column, "null_count") and hasattr(column, "type")
        else np.shape(column)
    )


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        chunks = getattr(column, "chunks", [column]) or [pa.array([], kind)]
        return joined([_from_dictionary(chunk) for chunk in chunks])
    if pa.types.is_integer(kind) and column.null_count:
        values = column.fill_null(0).to_numpy(zero_copy_only=False)
        return pd.Series(pd.arrays.IntegerArray(values, np.asarray(column.is_null())))
    if str(kind) == "string_view":
        return pd.Series(column.to_pylist(), dtype=object)
    return column.to_pandas(date_as_object=False)


def _from_dictionary(chunk: Any) -> pd.Series:
    """Arrow allows a dictionary to repeat a value, or to hold a null."""
    positions, levels = pd.factorize(_from_arrow(chunk.dictionary))
    codes = np.append(positions, -1)[np.asarray(chunk.indices.cast("int64").fill_null(-1))]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=chunk.type.ordered))


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals as nw

    series = nw.from_native(column, series_only=True)
    kind = series.dtype
    if series.implementation.is_pyarrow():
        return _from_arrow(series.to_native())
    if kind == nw.Enum:
        levels = series.to_native().dtype.categories.to_list()
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True))
    if zone := getattr(kind, "time_zone", None):
        instants = pd.Series(
            series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        )
        return instants.dt.tz_localize("UTC").dt.tz_convert(zone)
    if kind.is_integer() and "128" not in str(kind):
        values = series.fill_null(0).to_numpy()
        return as_pandas(
            np.ma.array(values, mask=series.is_null().to_numpy()) if series.null_count() else values
        )
    if kind.is_float() or kind in (nw.Date, nw.Datetime, nw.Duration):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)


def joined(parts: Sequence[pd.Series]) -> pd.Series:
    """Pieces of one column, end to end. pandas would drop a categorical type that differs by piece."""
    kinds = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if kinds:
        ordered = any(kind.ordered for kind in kinds)
        levels = [kind.categories for kind in kinds]
        levels += [pd.Categorical(p).categories for p in parts if p.dtype != "category"]
        whole = pd.CategoricalDtype(_all_levels(levels, ordered, parts[0].name), ordered)
        parts = [
            part.astype("category").cat.set_categories(whole.categories, ordered) for part in parts
        ]
    return pd.concat(parts, ignore_index=True)


def _all_levels(lists: Sequence[pd.Index], ordered: bool, name: object) -> Any:
    """In the one order that the lists imply, or else sorted."""
    if all(levels.equals(lists[0]) for levels in lists):
        return lists[0]
    union = pd.Categorical([level for levels in lists for level in levels]).categories
    if all(union[union.isin(levels)].tolist() == levels.tolist() for levels in lists):
        return union
    steps = {step for levels in lists for step in pairwise(levels)}
    sorter = TopologicalSorter[Any](dict.fromkeys(union, ()))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        if steps.issuperset(pairwise(order := list(sorter.static_order()))):
            return order
    except CycleError:
        pass
    if ordered:
        raise QAMError(
            f"The pieces of the ordered column {name!r} do not agree on one order of its levels. "
            "Give them all the same categories."
        )
    return union
