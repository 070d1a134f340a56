"""The migration from format 1 to format 2, on the JSON document.

A saved design is frozen, so only its variables' expressions are evaluated again. If a function of
the formula changes its meaning, rewrite the call here to one that keeps the old meaning.
"""

from typing import Any


def upgrade(document: dict[str, Any]) -> dict[str, Any]:
    content = _untagged(document["content"])
    if document["kind"] in ("fit", "fits"):
        model, estimates = content
        content = {"model": _model(model), "estimates": estimates}
    else:
        content = {
            "selections": [
                {"outcome": _outcome(outcome), "model": _model(model), "estimate": estimate}
                for outcome, model, estimate in content
            ]
        }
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


def _model(saved: dict[str, Any]) -> dict[str, Any]:
    schema = saved["design"]["schema"]
    schema = schema | {"variables": [variable for _, variable in schema["variables"]]}
    return saved | {"design": saved["design"] | {"schema": schema}}


def _outcome(saved: dict[str, Any]) -> dict[str, Any]:
    return saved | {"near_copies": saved["stand_ins"]}
