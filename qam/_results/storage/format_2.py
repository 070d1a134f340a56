"""The migration from format 2 to format 3, on the JSON document."""

from typing import Any

import numpy as np

from qam._formula.syntax import Name
from qam._response.bounds import UNBOUNDED
from qam._results.storage.format_1 import Arrays


def upgrade(document: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    content = document["content"]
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
    bounds = dict.fromkeys(("stated", "piles", "sign"), UNBOUNDED)
    bounds |= {"piles" if is_automatic else "stated": scale["bounds"], "reach": scale["reach"]}
    return {
        "kind": "count" if scale["discrete"] else "continuous",
        "name": design["response"],
        "censoring": event and [event, design["side"]],
        "transform": {"name": scale["transform"], "origin": scale["origin"], "unit": scale["unit"]},
        "bounds": bounds,
        "fits_censored_rows": scale["censored"],
    }
