"""Threads over chunks of rows, with BLAS held to one thread so that the two never compete.

Kernels release the GIL, so plain Python threads use every core. Unlike Numba's own threading
layers they are safe under any caller's threads and forks, and Ctrl-C lands between chunks.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that threadpoolctl finds it)
from numba.np.ufunc import parallel as numba_pool
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_NAME = "qam-rows"


def thread_count() -> int:
    """Numba's setting: NUMBA_NUM_THREADS, or what `numba.set_num_threads` last said."""
    # Asking Numba would start its pool, which some of its back ends cannot carry across a fork.
    if getattr(numba_pool, "_is_initialized", False):
        return int(numba.get_num_threads())
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, _THREAD_NAME)


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Results in order, with only a few in memory at a time."""
    _own_limit_if_free()
    nested = len(items) > 1 and threading.current_thread().name.startswith(_THREAD_NAME)
    threads = 1 if len(items) < 2 or nested else thread_count()
    if threads == 1:
        yield from map(function, items)
        return
    pool = _pool(threads, os.getpid())
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(pool.submit(on_one_blas_thread, function, item))
        if len(pending) > 2 * threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class _Holder(threading.local):
    """Of the limit on BLAS, for the calling thread."""

    exits: ExitStack | None = None


_holder, _limited = _Holder(), threading.Lock()
_per_thread: list[Any] | None = None  # the libraries whose limit holds for only one thread


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Some libraries have one limit for the process, which only the thread that set it can lift.

    So one caller at a time owns it. When that one leaves, another takes over at its next pass.
    """
    if _holder.exits is not None:
        yield
        return
    with _limited_for_this_thread(), ExitStack() as exits:
        _holder.exits = exits
        exits.callback(setattr, _holder, "exits", None)
        _own_limit_if_free()
        yield


def _own_limit_if_free() -> None:
    if _holder.exits is not None and _limited.acquire(blocking=False):
        _holder.exits.callback(_limited.release)
        _holder.exits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _find_per_thread_libraries()


def _find_per_thread_libraries() -> None:
    """Those that a new thread finds unlimited while the limit is held, such as MKL."""
    global _per_thread
    if _per_thread is None:
        libraries = _controller().select(user_api="blas").lib_controllers
        with ThreadPoolExecutor(1) as other:
            _per_thread = other.submit(
                lambda: [b for b in libraries if b.num_threads != 1]
            ).result()


@contextmanager
def _limited_for_this_thread() -> Iterator[None]:
    with ExitStack() as exits:
        for library in _per_thread or ():
            exits.callback(library.set_num_threads, library.num_threads)
            library.set_num_threads(1)
        yield


def on_one_blas_thread(function: Callable[[Item], Result], item: Item) -> Result:
    """For work that is handed to another thread, which its caller's limit may not reach."""
    if not _per_thread:
        return function(item)
    with _limited_for_this_thread():
        return function(item)
