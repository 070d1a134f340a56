"""What JSON cannot hold: arrays, sparse matrices, tables, and floats that are not finite.

Each becomes an object with one key that starts with $. No key comes from the user, whose names are
saved in lists of pairs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def pack(value: Any, arrays: list[np.ndarray]) -> Any:
    """Arrays are appended to `arrays`, and stand in the result by position."""

    def each(items: Any) -> list[Any]:
        return [pack(item, arrays) for item in items]

    match value:
        case np.generic():
            return pack(value.item(), arrays)
        case float() if not np.isfinite(value):
            return {"$float": repr(value)}
        case np.ndarray():
            arrays.append(value)
            return {"$array": len(arrays) - 1}
        case tuple() | list():
            return each(value)
        case dict():
            return dict(zip(value, each(value.values()), strict=True))
        case sparse.csr_array():
            return {"$sparse": each([value.data, value.indices, value.indptr, value.shape])}
        case pd.DataFrame():
            return {"$table": each((name, value[name].tolist()) for name in value.columns)}
    return value


def unpack(value: Any, array: Callable[[int], np.ndarray]) -> Any:
    """The inverse of `pack`, but that every list becomes a tuple."""

    def each(items: Any) -> tuple[Any, ...]:
        return tuple(unpack(item, array) for item in items)

    match value:
        case list():
            return each(value)
        case {"$float": text}:
            return float(text)
        case {"$array": position}:
            return array(position)
        case {"$sparse": parts}:
            *content, shape = each(parts)
            matrix = sparse.csr_array(tuple(content), shape=shape)
            matrix.copy().check_format()
            return matrix
        case {"$table": columns}:
            return pd.DataFrame({name: list(cells) for name, cells in each(columns)})
        case dict():
            return dict(zip(value, each(value.values()), strict=True))
    return value
