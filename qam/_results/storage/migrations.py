"""The migrations from each released format to the next, on the JSON document.

A saved design is frozen, so only its variables' expressions are evaluated again. If a function of
the formula changes its meaning, rewrite the call here to one that keeps the old meaning.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from qam._formula.syntax import Name
from qam._response.bounds import UNBOUNDED

# It kept the time of day. The first group skips quoted text.
_AS_DATE = re.compile(r"""((['`])(?:\\.|(?!\2).)*\2)|(?<![\w.])(?:np\.)?as\.Date\(""", re.DOTALL)
Arrays = Callable[[int], np.ndarray]


def from_format_1(document: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    content = _untagged(document["content"])
    if document["kind"] in ("fit", "fits"):
        model, estimates = content
        content = {"model": _model(model, arrays), "estimates": list(map(_estimate, estimates))}
    else:
        parts = ((_outcome(o), _model(m, arrays), _estimate(e)) for o, m, e in content)
        content = {"selections": [{"outcome": o, "model": m, "estimate": e} for o, m, e in parts]}
    return {"format": 2, "qam": "0.1.0", "kind": document["kind"], "content": content}


def _untagged(value: Any) -> Any:
    """Format 1 wrapped every record and mapping in an object that named its kind."""
    match value:
        case list():
            return list(map(_untagged, value))
        case {"record": name, "fields": fields}:
            return {"type": name} | {key: _untagged(item) for key, item in fields.items()}
        case {"dict": pairs}:
            return _untagged(pairs)
        case dict():
            return {f"${tag}": _untagged(item) for tag, item in value.items()}
    return value


def _model(saved: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    design = saved["design"]
    design["schema"]["variables"] = [variable for _, variable in design["schema"]["variables"]]
    for variable in design["schema"]["variables"]:
        if "as.Date" not in design["schema"]["functions"]:
            variable["expression"] = _AS_DATE.sub(
                lambda m: m[1] or "as.Date.1(", variable["expression"]
            )
    identity = {"transform": None, "origin": 0.0, "unit": 1.0, "discrete": False, "censored": False}
    design |= {"event": None, "side": 1, "level_ranges": []}
    design["response_scale"] = identity | dict.fromkeys(["bounds", "reach"], UNBOUNDED)
    for margin in (margin for term in design["terms"] for margin in term["margins"]):
        margin["limits"], raw = [], margin["raw"]
        if raw.get("flat_beyond"):  # of the first and last knots, which are clamped
            ends = raw["origin"] + raw["width"] * arrays(raw["knots"]["$array"])[[0, -1]]
            margin["limits"] = [ends.tolist()]
    independent = {"cluster": None, "time": None, "sampling": False}
    return saved | {"grouping": independent, "marginals": [], "tails": [], "spread": None}


def _estimate(saved: dict[str, Any]) -> dict[str, Any]:
    roots = {"level_root": None, "pilot_root": None}
    return saved | roots | {"residual_df": np.inf, "hidden": [], "prsquared": np.nan}


def _outcome(saved: dict[str, Any]) -> dict[str, Any]:
    return saved | {"near_copies": saved["stand_ins"]}


def from_format_2(document: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    content = document["content"]
    for one in content.get("selections", ()):
        one["outcome"] |= {"stand_ins": [], "confined": []}
    for model in (one["model"] for one in content.get("selections", [content])):
        refits = model.pop("marginals")
        model |= {"new_groups": [[refit["new"], refit] for refit in refits], "fingerprint": None}
        model["grouping"]["weights"] = None
        for design in (one["design"] for one in (model, *refits)):
            design |= {"response": _response(design), "expected": None}
            for term in design["terms"]:
                if any(margin["raw"]["type"] == "beyond" for margin in term["margins"]):
                    term["source"] = str(Name(term["label"]))
    return document | {"format": 3}


def _response(design: dict[str, Any]) -> dict[str, Any]:
    """Format 2 did not say which bounds were guessed. Those of an automatic fit may have been."""
    scale, event = design["response_scale"], design["event"]
    is_automatic = any(isinstance(end, float) and np.isfinite(end) for end in scale["reach"])
    bounds = dict.fromkeys(("stated", "piles", "sign", "rims"), UNBOUNDED)
    bounds |= {"piles" if is_automatic else "stated": scale["bounds"], "reach": scale["reach"]}
    return {
        "kind": "count" if scale["discrete"] else "continuous",
        "name": design["response"],
        "censoring": event and [event, design["side"]],
        "transform": {"name": scale["transform"], "origin": scale["origin"], "unit": scale["unit"]},
        "bounds": bounds,
        "fits_censored_rows": scale["censored"],
    }
