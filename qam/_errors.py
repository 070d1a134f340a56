"""What qam raises and warns."""

import difflib
import sys
import warnings
from collections.abc import Iterable

_OWN_FRAMES = ("qam", "contextlib")


class QAMError(ValueError):
    """The base of every error caused by input. It is a `ValueError`, and its message names the cause."""

    __module__ = "qam"


class TooLarge(QAMError):
    """A model would pass a limit of size, time or memory."""


class QAMWarning(UserWarning):
    """A result was produced, but something about it needs attention."""

    __module__ = "qam"


def warn(message: str) -> None:
    """Warn from the first frame outside qam, so that the user sees their own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FRAMES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QAMWarning, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> QAMError:
    """The error for a name that is not among `known`, with the nearest one as a hint."""
    names = [str(option) for option in known]
    folded = {option.casefold(): option for option in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    if 0 < len(names) <= 20:
        hint += f" Choose from: {', '.join(names)}."
    return QAMError(f"Unknown {kind} {name!r}{f' in {where}' if where else ''}.{hint}")
