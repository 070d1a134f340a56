"""A design in the current format. Kernels do not check their indices, so sizes are checked here."""

from dataclasses import fields
from math import prod
from typing import Any

from qam._bases.basis import SAVED_FUNCTIONS, RawFunctions
from qam._bases.elementary import Indicators
from qam._data.variables import Schema, Variable
from qam._errors import QAMError
from qam._formula.functions import Functions
from qam._formula.syntax import Name, parse
from qam._response.transform import TRANSFORMS, ResponseScale
from qam._terms.design import Design
from qam._terms.term import Margin, Term

Saved = dict[str, Any]


def write_design(design: Design) -> Saved:
    scale = design.response_scale
    return {
        "schema": _write_schema(design.schema),
        "response": design.response,
        "terms": list(map(_write_term, design.terms)),
        "offsets": design.offsets,
        "ranges": list(design.ranges.items()),
        "response_scale": {
            "transform": scale.transform,
            "origin": scale.origin,
            "unit": scale.unit,
            "bounds": scale.bounds,
            "reach": scale.reach,
            "discrete": scale.discrete,
            "censored": scale.censored,
        },
        "event": design.event,
        "side": design.side,
        "level_ranges": list(design.level_ranges.items()),
    }


def read_design(saved: Saved, functions: Functions) -> Design:
    scale = saved["response_scale"]
    require(scale["transform"] in (None, *TRANSFORMS), "response scale")
    design = Design(
        schema=_read_schema(saved["schema"], functions),
        response=saved["response"],
        terms=tuple(map(_read_term, saved["terms"])),
        offsets=saved["offsets"],
        ranges=dict(saved["ranges"]),
        response_scale=ResponseScale(
            scale["transform"],
            scale["origin"],
            scale["unit"],
            scale["bounds"],
            scale["reach"],
            scale["discrete"],
            scale["censored"],
        ),
        event=saved["event"],
        side=saved["side"],
        level_ranges=dict(saved["level_ranges"]),
    )
    for (factor, _), ends in design.level_ranges.items():
        require(ends.shape == (len(design.schema.variables[factor].levels), 2), "range")
    levels_agree = all(
        len(design.schema.variables[margin.variables[0]].levels) == margin.raw.size
        for term in design.terms
        for margin in term.margins
        if isinstance(margin.raw, Indicators)
    )
    require(levels_agree and design.raw_slices[-1].stop < 2**31, "design")
    return design


def require(sound: object, record: str) -> None:
    if not sound:
        raise ValueError(f"its {record} record is inconsistent")


def _write_schema(schema: Schema) -> Saved:
    return {
        "variables": [
            {
                "name": variable.name,
                "expression": str(variable.node),
                "kind": variable.kind,
                "levels": variable.levels,
                "ordered": variable.ordered,
            }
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
        variables={
            v["name"]: Variable(
                v["name"], parse(v["expression"]), v["kind"], v["levels"], v["ordered"]
            )
            for v in saved["variables"]
        },
        column_kinds=dict(saved["column_kinds"]),
        orders=dict(saved["orders"]),
        functions={name: functions[name] for name in saved["functions"]},
    )


def _write_term(term: Term) -> Saved:
    return {
        "label": term.label,
        "source": str(term.source),
        "kind": term.kind,
        "margins": [
            {"raw": _write_raw(m.raw), "variables": m.variables, "limits": m.limits}
            for m in term.margins
        ],
        "transform": term.transform,
        "columns": term.columns,
        "parts": term.parts,
        "shift": term.shift,
        "multiplier": term.multiplier,
    }


def _read_term(saved: Saved) -> Term:
    term = Term(
        label=saved["label"],
        source=Name(saved["label"])
        if saved["source"].startswith("far-off ")
        else parse(saved["source"]),
        kind=saved["kind"],
        margins=tuple(
            Margin(_read_raw(m["raw"]), m["variables"], m["limits"]) for m in saved["margins"]
        ),
        transform=saved["transform"],
        columns=saved["columns"],
        parts=saved["parts"],
        shift=saved["shift"],
        multiplier=saved["multiplier"],
    )
    raw_size = prod(margin.raw.size for margin in term.margins)
    require(term.transform.shape == (raw_size, len(term.columns)), "term")
    return term


def _write_raw(raw: Any) -> Saved:
    (name,) = (name for name, kind in SAVED_FUNCTIONS.items() if type(raw) is kind)
    return {"type": name} | {field.name: getattr(raw, field.name) for field in fields(raw)}


def _read_raw(saved: Saved) -> RawFunctions:
    kind = SAVED_FUNCTIONS[saved["type"]]
    raw = kind(**{field.name: saved[field.name] for field in fields(kind)})
    require(not hasattr(raw, "is_sound") or raw.is_sound(), saved["type"])
    return raw
