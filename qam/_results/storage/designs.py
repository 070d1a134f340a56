"""A design in the current format. Kernels do not check their indices, so sizes are checked here."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from math import prod
from typing import Any

import numpy as np

from qam._bases.basis import SAVED_FUNCTIONS, RawFunctions
from qam._bases.elementary import Indicators
from qam._bases.remainder import Axis
from qam._data.variables import MISSING_LEVEL, Schema, Variable
from qam._errors import QAMError
from qam._formula.functions import Functions
from qam._formula.syntax import parse
from qam._response.bounds import Bounds
from qam._response.censoring import Censoring
from qam._response.kinds import KINDS, Response
from qam._response.transform import TRANSFORMS, Transform
from qam._terms.design import Design, ExpectedCount
from qam._terms.remainder import RemainderFunctions
from qam._terms.term import Gap, Margin, Term

Saved = dict[str, Any]

_TERM = "label kind transform columns parts shift multiplier"
_MARGIN = "variables limits gaps vanishes"
_VARIABLE = "name kind levels ordered"
_TRANSFORM, _BOUNDS = "name origin unit", "stated piles sign reach rims"


def fields_of(record: Any, names: str) -> Saved:
    """Fields are named one by one, so that renaming one in the code cannot change the format."""
    return {name: getattr(record, name) for name in names.split()}


def picked(saved: Saved, names: str) -> Saved:
    return {name: saved[name] for name in names.split()}


def write_design(design: Design) -> Saved:
    first = design.expected
    return {
        "schema": _write_schema(design.schema),
        "response": _write_response(design.response),
        "terms": list(map(_write_term, design.terms)),
        "offsets": design.offsets,
        "ranges": list(design.ranges.items()),
        "level_ranges": list(design.level_ranges.items()),
        "two_valued": design.two_valued,
        "expected": first and (write_design(first.design), first.params, first.limits),
    }


def read_design(saved: Saved, functions: Functions) -> Design:
    design = Design(
        schema=(schema := _read_schema(saved["schema"], functions)),
        response=_read_response(saved["response"], schema),
        terms=tuple(map(_read_term, saved["terms"])),
        offsets=saved["offsets"],
        ranges=dict(saved["ranges"]),
        level_ranges=dict(saved["level_ranges"]),
        two_valued=tuple(saved.get("two_valued", ())),
    )
    if (first := saved["expected"]) is not None:
        design = replace(
            design, expected=ExpectedCount(read_design(first[0], functions), *first[1:])
        )
    for (factor, _), ends in design.level_ranges.items():
        require(ends.shape == (len(design.schema.variables[factor].levels), 2), "range")
    levels_agree = all(
        len(design.schema.variables[margin.variables[0]].levels) == margin.raw.size
        for margin in _margins(design.terms)
        if isinstance(margin.raw, Indicators)
    )
    require(levels_agree and design.raw_slices[-1].stop < 2**31, "design")
    return design


def _margins(terms: Sequence[Term]) -> Iterator[Margin]:
    for margin in (margin for term in terms for margin in term.margins):
        yield margin
        if isinstance(margin.raw, RemainderFunctions):
            yield from _margins(margin.raw.beside)


def require(sound: object, record: str) -> None:
    if not sound:
        raise ValueError(f"its {record} record is inconsistent")


def _write_response(response: Response) -> Saved:
    (kind,) = (name for name, kind in KINDS.items() if type(response) is kind)
    censoring = response.censoring
    return fields_of(response, "name fits_censored_rows") | {
        "kind": kind,
        "censoring": censoring and (censoring.event.name, censoring.side),
        "entry": censoring and censoring.entry and censoring.entry.name,
        "transform": fields_of(response.transform, _TRANSFORM),
        "bounds": fields_of(response.bounds, _BOUNDS),
    }


def _read_response(saved: Saved, schema: Schema) -> Response:
    bounds, transform = picked(saved["bounds"], _BOUNDS), picked(saved["transform"], _TRANSFORM)
    require(transform["name"] in (None, *TRANSFORMS), "transform")
    require(np.array(list(bounds.values())).dtype.kind in "if", "bounds")
    require(all(len(ends) == 2 for ends in bounds.values()), "bounds")
    event, side = saved["censoring"] or (None, 1)
    entry = schema.variables[saved["entry"]] if saved.get("entry") else None
    return KINDS[saved["kind"]](
        schema.variables[saved["name"]],
        event and Censoring.of(schema.variables[event], side, entry),
        Transform(**transform),
        Bounds(**bounds),
        saved["fits_censored_rows"],
    )


def _write_schema(schema: Schema) -> Saved:
    return {
        "variables": [
            fields_of(variable, _VARIABLE)
            | {"expression": str(variable.node), "missing": variable.missing}
            for variable in schema.variables.values()
        ],
        "column_kinds": list(schema.column_kinds.items()),
        "orders": list(schema.orders.items()),
        "functions": list(schema.functions),  # by name: code is never saved
    }


def _read_schema(saved: Saved, functions: Functions) -> Schema:
    for name in set(saved["functions"]) - set(functions):
        raise QAMError(
            f"The model's formula calls {name}(), which a file cannot hold. Load it with "
            f"functions={{{name!r}: ...}}."
        )
    return Schema(
        variables={v["name"]: _read_variable(v) for v in saved["variables"]},
        column_kinds=dict(saved["column_kinds"]),
        orders=dict(saved["orders"]),
        functions={name: functions[name] for name in saved["functions"]},
    )


def _read_variable(saved: Saved) -> Variable:
    require(isinstance(missing := saved.get("missing"), float | None), "variable")
    variable = Variable(
        node=parse(saved["expression"]), missing=missing, **picked(saved, _VARIABLE)
    )
    require(not (missing and variable.is_factor) or MISSING_LEVEL in variable.levels, "variable")
    return variable


def _write_term(term: Term) -> Saved:
    margins = [fields_of(m, _MARGIN) | {"raw": _write_raw(m.raw)} for m in term.margins]
    return fields_of(term, _TERM) | {"source": str(term.source), "margins": margins}


def _read_term(saved: Saved) -> Term:
    margins = map(_read_margin, saved["margins"])
    term = Term(source=parse(saved["source"]), margins=tuple(margins), **picked(saved, _TERM))
    raw_size = prod(margin.raw.size for margin in term.margins)
    require(term.transform.shape == (raw_size, len(term.columns)), "term")
    return term


def _read_margin(saved: Saved) -> Margin:
    gaps = tuple(Gap(*map(float, gap)) for gap in saved.get("gaps", ()))
    own = saved["variables"], saved["limits"], gaps, bool(saved.get("vanishes"))
    return Margin(_read_raw(saved["raw"]), *own)


def _write_raw(raw: Any) -> Saved:
    (name,) = (name for name, kind in SAVED_FUNCTIONS.items() if type(raw) is kind)
    saved = {"type": name} | {field.name: getattr(raw, field.name) for field in fields(raw)}
    if isinstance(raw, RemainderFunctions):
        saved["beside"] = list(map(_write_term, raw.beside))
    return saved


def _read_raw(saved: Saved) -> RawFunctions:
    kind = SAVED_FUNCTIONS[saved["type"]]
    if kind is RemainderFunctions:
        axes, beside = (Axis(*axis) for axis in saved["axes"]), map(_read_term, saved["beside"])
        saved = saved | {"axes": tuple(axes), "beside": tuple(beside)}
    raw = kind(**{field.name: saved[field.name] for field in fields(kind) if field.name in saved})
    require(not hasattr(raw, "is_sound") or raw.is_sound(), saved["type"])
    return raw
