"""Dask tells glibc to hand every large array back to the system, which must then fault it in again."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM, _MMAP = -1, -3  # mallopt's numbers for the two thresholds
_DASKS, _OURS = {_TRIM: 65_536, _MMAP: 131_072}, {_TRIM: 2**27, _MMAP: 2**25}


class _Tasks:
    lock = threading.Lock()
    running = 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    """While any of qam's tasks runs on this worker, unless its owner has chosen other settings."""
    is_dasks = os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASKS[_TRIM])
    is_dasks &= sys.platform == "linux" and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_dasks or (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)) is None:
        yield
        return

    def count(change: int) -> None:
        with _Tasks.lock:
            _Tasks.running += change
            for setting in (_OURS if _Tasks.running else _DASKS).items():
                mallopt(*setting)

    count(1)
    try:
        yield
    finally:
        count(-1)
