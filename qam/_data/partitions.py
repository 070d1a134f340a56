"""A Dask frame: mapping over its partitions, and one pass that finds what a design is learned from.

That pass keeps a random sample, a row of every level, and every extreme.
"""

import ctypes
import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from qam import _limits
from qam._data.grouping import Grouping, OrderedRows, Spacing, kish_factor, order_of
from qam._data.rows import (
    SAMPLE_ROWS,
    Sources,
    TableRows,
    by_name,
    formula_for,
    read_carried,
    read_rows,
    read_weights,
    usable_rows,
)
from qam._data.table import Table, joined, read_column
from qam._data.variables import restrict, sliced
from qam._errors import QAMError
from qam._formula.functions import Functions
from qam._formula.syntax import Chain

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


@dataclass(frozen=True)
class Request:
    formula: str | Chain

    weights: str | None
    missing: str
    functions: Functions | None
    seed: int
    carried: Sources
    grouping: Grouping
    columns: Sequence[str] = ()  # those that the formula reads
    weight_factor: float = 1.0

    def read(self, frame: pd.DataFrame) -> TableRows:
        how = self.weights, self.missing, self.functions, self.carried
        return read_rows(self.formula, frame, *how, sampling=self.grouping.sampling)


@dataclass(frozen=True)
class Survey:
    """The rows with the smallest random `keys` are a uniform sample, however partitions differ."""

    frame: pd.DataFrame
    keys: np.ndarray
    rows: int
    dropped: int
    lost: Counter[str]
    weights: np.ndarray  # their sum, and that of their squares
    spacing: Spacing
    periods: list[tuple[float, float]]  # each partition's first and last time


@dataclass(frozen=True)
class Surveyed:
    request: Request
    sample: OrderedRows  # with the grouping of all the rows
    frame: pd.DataFrame  # from which the sample was read
    partitions: list[Any]  # with only the columns in use
    rows: int  # that are usable


def survey(request: Request, data: Any) -> Surveyed:
    given, grouping = {"weights": request.weights, **request.carried}, request.grouping
    named = {role: source for role, source in given.items() if source is not None}
    for role in (role for role, source in named.items() if not isinstance(source, str)):
        raise QAMError(f"With a Dask frame, {role} must be the name of a column.")
    table = Table((data := as_stored(data))._meta)
    _, columns = formula_for(request.formula, table, request.functions, *named.values())
    wanted = table.select([*columns, *named.values()]).columns
    data = data[[label for label in data.columns if str(label) in wanted]]
    if grouping.cluster is not None:  # each cluster then lies in one partition
        (label,) = (label for label in data.columns if str(label) == grouping.cluster)
        data = data.shuffle(on=[label], shuffle_method="tasks").persist()
    request = replace(request, columns=columns)
    partitions = data.to_delayed()
    parts = each(partial(_of_partition, request), partitions, range(len(partitions)))
    found = merged(partial(_merge, request), parts)
    if not found.rows:
        raise QAMError("No usable rows: every row has a missing value or a weight of zero.")
    if grouping.cluster is None and grouping.time is not None:
        _check_sorted(found.periods, grouping.time)
        between = ({"time": np.array([a[1], b[0]])} for a, b in pairwise(sorted(found.periods)))
        spacings = (Spacing.of(times, np.zeros(2)) for times in between)
        found = replace(found, spacing=sum(spacings, found.spacing))
    if grouping.sampling:
        request = replace(request, weight_factor=kish_factor(*found.weights))
    sample = request.read(found.frame)
    weights = read_weights(request.weights, Table(found.frame), sample.index)[sample.ids]
    weights = weights * request.weight_factor
    sample = replace(sample, weights=weights, dropped=found.dropped, lost=found.lost)
    sample = sample.take(order_of(sample.carried))
    request = replace(
        request, grouping=grouping.spaced(found.spacing).decaying(sample.weights, sample.carried)
    )
    sample = replace(sample, weights=sample.weights * request.grouping.decay(sample.carried))
    ordered = OrderedRows(**vars(sample), grouping=request.grouping)
    return Surveyed(request, ordered, found.frame, partitions, found.rows)


def _check_sorted(periods: list[tuple[float, float]], name: str) -> None:
    if any(later[0] < earlier[1] for earlier, later in pairwise(sorted(periods))):
        raise QAMError(
            f"With a Dask frame, time={name!r} needs the rows sorted by it, but the times of two "
            f"partitions overlap. Pass data.sort_values({name!r})."
        )


def _of_partition(request: Request, frame: pd.DataFrame, number: int) -> Survey:
    table = Table(frame)
    selected = table.select(request.columns)
    columns = {name: read_column(name, selected[name]) for name in request.columns}
    weights = read_weights(request.weights, table, frame.index)
    further = read_carried(request.carried, table, frame.index)
    reserved = request.weights, *request.carried.values()
    formula, _ = formula_for(request.formula, table, request.functions, *reserved)
    labels, how = by_name(further, request.carried), (request.missing, request.functions)
    complete, lost = usable_rows(formula, columns, labels, weights, frame.index, *how)
    kept, dropped = complete & (weights > 0), int((~complete & (weights > 0)).sum())
    frame = table.select(table.names)[kept]
    weights = weights[kept]
    carried = restrict(further, kept)
    spacing = Spacing.of(sliced(carried, order_of(carried)), request.grouping.copies(weights))
    keys = np.random.default_rng([request.seed, number]).random(len(frame))
    sums, periods = np.array([weights.sum(), weights @ weights]), [(spacing.first, spacing.last)]
    totals = len(frame), dropped, lost, sums, spacing, periods if len(frame) else []
    found = Survey(frame, keys, *totals)
    return _thinned(request, found)


def _merge(request: Request, parts: list[Survey]) -> Survey:
    keys = np.hstack([part.keys for part in parts])
    each_total = zip(
        *((p.rows, p.dropped, p.lost, p.weights, p.spacing, p.periods) for p in parts), strict=True
    )
    totals = (reduce(add, column) for column in each_total)
    return _thinned(request, Survey(stacked([part.frame for part in parts]), keys, *totals))


def _thinned(request: Request, found: Survey) -> Survey:
    if len(found.keys) <= SAMPLE_ROWS:
        return found
    drawn = np.argpartition(found.keys, SAMPLE_ROWS)[:SAMPLE_ROWS]
    landmarks = request.read(found.frame).landmarks()
    if len(landmarks) > 2 * _limits.LEVELS:  # the client must not be sent a row for each
        raise QAMError(f"A factor has more levels than the limit of {_limits.LEVELS:,}.")
    rows = np.union1d(drawn, landmarks)
    return replace(found, frame=found.frame.iloc[rows], keys=found.keys[rows])
