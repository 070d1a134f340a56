"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from qam._errors import QAMError


def as_path(path: object) -> str:
    """The name of a file, for anything that a caller gives as one."""
    if not isinstance(path, str | bytes | os.PathLike) or "\0" in os.fsdecode(path):
        raise QAMError(f"Expected the path of a file, such as 'model.qam', not {path!r:.60}.")
    return os.fsdecode(path)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only once everything is on disk."""
    path = as_path(path)
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device is never replaced
            with open(path, "wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        if target.exists() and not os.access(target, os.W_OK):
            raise QAMError(f"Cannot write {path!r}: the file is read-only.")
        draft = target.with_name(f".qam-{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("xb") as stream:
                if target.exists():
                    shutil.copymode(target, draft)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise QAMError(f"Cannot write {path!r}: {error.strerror or error}.") from None
