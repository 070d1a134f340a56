"""The little that qam asks of Dask: map over partitions, and merge the results in a tree."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qam._data.table import Table, joined

_FAN_IN = 8
_TRIM, _MMAP = -1, -3  # mallopt's numbers for the two thresholds
_DASKS, _OURS = {_TRIM: 65_536, _MMAP: 131_072}, {_TRIM: 2**27, _MMAP: 2**25}


def is_dask_frame(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def as_stored(data: Any) -> Any:
    """Dask turns objects, such as decimals and dates, into text as it loads them. Undo that.

    Any step but a choice of columns or partitions may rely on the text, and then it stays.
    """
    from dask.dataframe.dask_expr import new_collection

    step = data.expr
    while type(step).__name__ in ("Projection", "Repartition", "Partitions"):
        step = step.frame
    if type(step).__name__ == "ArrowStringConversion":
        stored = step.frame
    elif type(step).__name__ == "FromPandas" and _holds_objects(step.operand("frame")._data):
        stored = step.substitute_parameters({"pyarrow_strings_enabled": False})
    else:
        return data
    return new_collection(data.expr.substitute(step, stored))


def _holds_objects(frame: pd.DataFrame) -> bool:
    columns = (column for _, column in frame.items() if column.dtype == object)
    return any(pd.api.types.infer_dtype(column) != "string" for column in columns)


def each(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    from dask import delayed

    task = delayed(function, pure=False)
    return [task(*row) for row in zip(*arguments, strict=True)]


def persisted(parts: list[Any]) -> list[Any]:
    from dask import persist

    return list(persist(*parts))


def merged(merge: Callable[[list[Any]], Any], parts: list[Any]) -> Any:
    """Workers do the merging, in a fixed order, and the client receives one result."""
    while len(parts) > 1:
        parts = each(merge, [parts[j : j + _FAN_IN] for j in range(0, len(parts), _FAN_IN)])
    return parts[0].compute()


def sampled(data: Any, most: int) -> pd.DataFrame:
    """All rows, or about so many drawn at random; in their order, in memory."""
    share, parts = most / max(len(data), 1), as_stored(data).to_delayed()
    return merged(stacked, each(partial(_drawn, share), parts, range(len(parts))))


def _drawn(share: float, frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    table = Table(frame)
    return table.select(table.names)[np.random.default_rng(seed).random(len(frame)) < share]


def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    columns = {name: joined([frame[name] for frame in frames]) for name in frames[0]}
    return pd.DataFrame(columns).set_axis(frames[0].index.append([f.index for f in frames[1:]]))


def workers_memory() -> int:
    """In bytes, over the whole cluster, or this machine's if there is none."""
    from distributed import get_client
    from distributed.system import MEMORY_LIMIT

    try:
        client = get_client()
    except ValueError:
        return int(MEMORY_LIMIT)
    limits = client.run(_memory_limit).values()
    return int(sum(limit or MEMORY_LIMIT / len(limits) for limit in limits))


def _memory_limit(dask_worker: Any) -> int | None:
    return dask_worker.memory_manager.memory_limit


class _Tasks:
    lock = threading.Lock()
    running = 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep freed arrays on a worker while qam's tasks run, unless its owner has chosen otherwise.

    Dask tells glibc to hand every large array back to the system, which must then fault it in again.
    """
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
