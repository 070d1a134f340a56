"""The segments into which `by=` divides the rows."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from qam._data.rows import per_row
from qam._data.table import Table, read_column
from qam._data.variables import MISSING_LEVEL, columns_in, learn_schema
from qam._errors import QAMError, unknown
from qam._formula.functions import Functions
from qam._formula.syntax import Call, display, parse
from qam._results.effects import evenly

_MOST_VALUES, _RANGES = 12, 5  # a measurement with more values is cut into so many ranges
_MOST_WHOLE = 60  # whole numbers, such as hours or weeks, are labels up to so many
_OWN_COLUMNS: tuple[str, ...] = ("measure", "level", "value", "lower", "upper", "rows")
_OWN_COLUMNS += ("expected", "deviation", "mean", "variance", "skewness", "kurtosis")


def segments_of(
    data: Any, by: Any, index: pd.Index, functions: Functions, ranges: int | None = None
) -> pd.DataFrame:
    """A column for each of the names, expressions or values in `by`, and a row for each of the table's.

    With `ranges`, any number that has many values is cut into so many, even if they are whole.
    """
    table = Table(data)
    are_names = isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)
    is_list = are_names and (len(by) != len(index) or set(by) <= set(table.names))
    found = {}
    for one in by if is_list else [by]:
        name = one if isinstance(one, str) else str(getattr(one, "name", None) or "segment")
        values = _evaluated(one, table, functions) if isinstance(one, str) else one
        found[name + "_" * (name in _OWN_COLUMNS)] = _labels(
            per_row(values, table, index, "by"), ranges
        )
    if not found:
        raise QAMError("by must name at least one column.")
    return pd.DataFrame(found)


def _evaluated(text: str, table: Table, functions: Functions) -> Any:
    """A column's name, or the values of an expression such as hour(when)."""
    if text in table.names:
        return text
    if "(" not in text or not isinstance(node := parse(text), Call):
        raise unknown("column", text, table.names)
    series, index = table.columns(columns_in([node], table.names))
    columns = {name: read_column(name, x) for name, x in series.items()}
    rows = np.ones(len(index), bool), np.ones(len(index)), index
    schema, values = learn_schema([node], columns, *rows, functions, may_lack=[node])
    variable, x = schema.variables[display(node)], values[display(node)]
    return pd.Categorical.from_codes(x, dtype=variable.dtype) if variable.is_factor else x


def _labels(values: pd.Series, ranges: int | None) -> pd.Categorical:
    column, distinct = read_column("by", values), values.dropna().unique()
    is_whole = column.kind == "number" and not np.any(distinct % 1)
    is_code = is_whole and values.dtype.kind != "f" and not ranges
    most = _MOST_WHOLE if (is_whole or "date" in column.kind) and not ranges else _MOST_VALUES
    if column.kind in ("factor", "boolean") or is_code or len(distinct) <= most:
        found = pd.Categorical(values.astype("Int64") if is_whole else values)
    else:
        known = values.dropna().sort_values()
        edges = known.iloc[evenly(len(known), (ranges or _RANGES) + 1)].unique()
        found = pd.cut(values, edges, include_lowest=True).array
        if values.dtype.kind in "mM":  # pandas would move the first end by a microsecond
            found = found.rename_categories(_ranges_of_times(edges))
    if found.isna().any():
        found = found.set_categories(dict.fromkeys([*found.categories, MISSING_LEVEL]).keys())
    return found.fillna(MISSING_LEVEL) if found.isna().any() else found


def _ranges_of_times(edges: Any) -> list[str]:
    ends = [str(edge).removesuffix(" 00:00:00") for edge in edges]
    return [f"{'(' if j else '['}{low}, {high}]" for j, (low, high) in enumerate(pairwise(ends))]
