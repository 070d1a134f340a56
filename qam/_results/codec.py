"""Records to JSON and arrays, and back. Only the classes listed here can be made from a file."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from qam._bases.bspline import BSplines
from qam._bases.elementary import Constant, Indicators, Line, Polynomials
from qam._bases.thin_plate import ThinPlate
from qam._bases.total_variation import Triogram
from qam._design.design import Design
from qam._design.term import Margin, Term
from qam._errors import QAMError
from qam._formula.functions import Functions
from qam._formula.variables import Schema, Variable
from qam._results.model import Estimate, Model, Outcome

# Files hold these names, so they stay even if a class is renamed.
RECORDS: dict[str, type] = {
    "model": Model,
    "estimate": Estimate,
    "outcome": Outcome,
    "design": Design,
    "schema": Schema,
    "variable": Variable,
    "term": Term,
    "margin": Margin,
    "b-splines": BSplines,
    "thin plate": ThinPlate,
    "triogram": Triogram,
    "indicators": Indicators,
    "line": Line,
    "polynomials": Polynomials,
    "constant": Constant,
}
_NAMES = {record: name for name, record in RECORDS.items()}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Arrays are appended to `arrays`, and stand in the result by position."""

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    match value:
        case np.generic():
            return encode(value.item(), arrays)
        case float() if not np.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case np.ndarray():
            arrays.append(value)
            return {"array": len(arrays) - 1}
        case tuple() | list():
            return each(value)
        case dict():
            return {"dict": each(value.items())}
        case sparse.csr_array():
            return {"sparse": each([value.data, value.indices, value.indptr, value.shape])}
        case pd.DataFrame():
            return {"table": each((name, value[name].tolist()) for name in value.columns)}
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Schema):  # code is never saved
        fields["functions"] = list(value.functions)
    return {
        "record": _NAMES[type(value)],
        "fields": {n: encode(v, arrays) for n, v in fields.items()},
    }


def decode(value: Any, array: Callable[[int], np.ndarray], functions: Functions) -> Any:
    def inner(item: Any) -> Any:
        return decode(item, array, functions)

    match value:
        case list():
            return tuple(map(inner, value))
        case {"float": text}:
            return float(text)
        case {"array": position}:
            return array(position)
        case {"dict": pairs}:
            return dict(inner(pairs))
        case {"sparse": parts}:
            *content, shape = inner(parts)
            matrix = sparse.csr_array(tuple(content), shape=shape)
            matrix.copy().check_format()
            return matrix
        case {"table": columns}:
            return pd.DataFrame({name: list(cells) for name, cells in inner(columns)})
        case {"record": name, "fields": saved}:
            fields = {key: inner(item) for key, item in saved.items()}
            if RECORDS[name] is Schema:
                fields["functions"] = _supplied(fields["functions"], functions)
            return _verified(RECORDS[name](**fields))
    return value


def _supplied(names: tuple[str, ...], functions: Functions) -> Functions:
    for name in set(names) - set(functions):
        raise QAMError(
            f"The model's formula calls {name}(), which a file cannot hold. Load it with "
            f"functions={{{name!r}: ...}}."
        )
    return {name: functions[name] for name in names}


def _verified(record: Any) -> Any:
    """Kernels do not check their indices, so sizes in a file must be checked here."""
    match record:
        case BSplines():
            sound = record.degree >= 1 and len(record.breaks) >= 2 and record.size >= record.degree
            sound = sound and 1e-100 < record.breaks[-1] - record.breaks[0] < 1e100
        case Triogram():
            corners = record.triangles, record.boundary
            shapes = [array.shape[1] for array in (record.vertices, *corners)]
            sound = shapes == [2, 3, 2] and max(c.max() for c in corners) < len(record.vertices)
        case Term():
            rows = np.prod([margin.raw.size for margin in record.margins])
            sound = record.transform.shape == (rows, len(record.columns))
        case Design():
            sound = record.raw_slices[-1].stop < 2**16 and all(
                len(record.schema.variables[margin.variables[0]].levels) == margin.raw.size
                for term in record.terms
                for margin in term.margins
                if isinstance(margin.raw, Indicators)
            )
        case _:
            sound = True
    if not sound:
        raise ValueError(f"its {_NAMES[type(record)]} record is inconsistent")
    return record
