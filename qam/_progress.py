"""A progress bar for long fits."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from qam._errors import QAMError

_QUIET_SECONDS = 2.0
_bar: ContextVar[Any] = ContextVar("bar", default=None)


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(setting: bool | str, steps: int) -> Iterator[None]:
    """With "auto", the bar shows on a terminal or in a notebook once the work proves slow."""
    if setting not in (True, False, "auto"):
        raise QAMError(f"progress must be True, False or 'auto', not {setting!r}.")
    if not setting or (setting == "auto" and not _someone_is_watching()):
        with _showing(None):  # nor may this work move the bar of a caller
            yield
        return
    from tqdm import tqdm

    layout = "qam {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    delay = _QUIET_SECONDS if setting == "auto" else 0
    with (
        tqdm(total=steps, delay=delay, leave=False, miniters=0, bar_format=layout) as bar,
        _showing(bar),
    ):
        yield


@contextmanager
def _showing(bar: Any) -> Iterator[None]:
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)


@contextmanager
def step(description: str) -> Iterator[None]:
    """One of the bar's steps."""
    doing(description)
    yield
    if (bar := _bar.get()) is not None:
        bar.update()


def doing(description: str) -> None:
    """Say what the present step is working on."""
    if (bar := _bar.get()) is not None:
        bar.set_postfix_str(description, refresh=False)
        bar.update(0)


def tick() -> None:
    """Keep the bar's clock moving within a step."""
    if (bar := _bar.get()) is not None:
        bar.update(0)
