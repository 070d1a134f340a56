"""The training rows as a table again, and the typical row that stands for them in a saved model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qam._bases.empirical import EmpiricalDistribution
from qam._data.rows import TableRows
from qam._data.table import restore
from qam._data.variables import MISSING_LEVEL, Schema
from qam._formula.syntax import Call, Name

LOW, MIDDLE, HIGH = SHARES = 0.1, 0.5, 0.9
LABELLERS = ("factor", "as.factor", "ordered", "C", "relevel", "interaction")
# By column: a number's quantiles at `SHARES`, or a label's commonest value three times. None is missing.
Typical = Mapping[str, Sequence[Any]]


def table_of(rows: TableRows) -> pd.DataFrame:
    """The columns that the covariates read, on these rows."""
    found = {name: column.iloc[rows.ids].array for name, column in rows.inner.items()}
    for name in rows.schema.column_kinds.keys() & rows.values.keys() - found.keys():
        variable, x = rows.schema.variables[name], rows.values[name]
        if not variable.is_factor:
            found[name] = _restored(variable.kind, x)
        elif variable.kind == "boolean":
            found[name] = variable.as_numbers(x) == 1
        else:
            labels = pd.Categorical.from_codes(x, dtype=variable.dtype)
            found[name] = labels.remove_categories(MISSING_LEVEL) if variable.missing else labels
    return pd.DataFrame({n: found[n] for n in rows.schema.column_kinds if n in found}, rows.labels)


def typical_of(
    schema: Schema, columns: Sequence[str], table: pd.DataFrame, weights: np.ndarray
) -> Typical:
    found: dict[str, Sequence[Any]] = {}
    for name in columns:
        column = schema.conformed(name, table[name])
        if not (known := ~column.missing & (weights > 0)).any():
            found[name] = [None] * len(SHARES)
        elif is_label(schema, name):
            counts = pd.Series(weights[known]).groupby(np.asarray(table[name])[known]).sum()
            found[name] = [_plain(counts.idxmax())] * len(SHARES)
        else:
            law = EmpiricalDistribution.of(np.asarray(column.values, float)[known], weights[known])
            found[name] = [law.quantile(share) for share in SHARES]
    return found


def is_label(schema: Schema, column: str) -> bool:
    """Whether it has no middle value: text, a boolean, or a number that names levels."""
    readers = (v.node for v in schema.variables.values() if column in v.reads)
    calls = (node for node in readers if isinstance(node, Call) and node.function in LABELLERS)
    is_code = any(Name(column) in call.arguments for call in calls)
    kind = schema.column_kinds[column]
    return kind in ("factor", "boolean") or (kind == "number" and is_code)


def typical_rows(schema: Schema, typical: Typical) -> pd.DataFrame:
    """A row for each of the `SHARES`."""
    found = {}
    for name, values in typical.items():
        kind = schema.column_kinds[name]
        if values[0] is None or is_label(schema, name):
            found[name] = pd.Series(values, dtype=object).array
        else:
            found[name] = _restored(kind, np.array(values, float))
    return pd.DataFrame(found, list(SHARES))


def _restored(kind: str, numbers: np.ndarray) -> Any:
    """As a column that the model reads again, in which a time of day must be one."""
    return restore("date", numbers / 24).time if kind == "time" else restore(kind, numbers)


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)
