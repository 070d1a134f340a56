"""The names that a report gives to columns, in its sentences and its pictures."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any

from qam._errors import QAMError, warn

_labels: ContextVar[Mapping[str, str] | None] = ContextVar("labels", default=None)


@contextmanager
def labelled(labels: Any, columns: Collection[str]) -> Iterator[None]:
    if labels is not None and not isinstance(labels, Mapping):
        raise QAMError(
            f"labels must be a dict such as {{'sqft': 'Floor area'}}, not {labels!r:.40}."
        )
    unlabelled = [column for column in columns if column not in (labels or {})]
    for name in (name for name in labels or {} if name not in columns):
        for meant in get_close_matches(str(name), unlabelled, 1, 0.8):
            warn(f"labels names {name!r}, which the model does not use. Did you mean {meant!r}?")
    token = _labels.set(
        {str(name): str(label) for name, label in (labels or {}).items() if str(name)}
    )
    try:
        yield
    finally:
        _labels.reset(token)


def named(text: object) -> str:
    """A column or a term, with each column in it called by its label."""
    if not (labels := _labels.get()):
        return str(text)
    names = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    return re.sub(rf"`?(?<![\w.])({names})(?![\w.(])`?", lambda found: labels[found[1]], str(text))
