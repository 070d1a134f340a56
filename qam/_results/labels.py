"""The names that a report gives to columns, in its sentences and its pictures."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from qam._errors import QAMError

_labels: ContextVar[Mapping[str, str] | None] = ContextVar("labels", default=None)


@contextmanager
def labelled(labels: Any) -> Iterator[None]:
    if labels is not None and not isinstance(labels, Mapping):
        raise QAMError(
            f"labels must be a dict such as {{'sqft': 'Floor area'}}, not {labels!r:.40}."
        )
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
