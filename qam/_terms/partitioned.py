"""Chunks made from partitions on the workers: kept there if they fit, or else remade on each pass."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from qam._data.grouping import order_of
from qam._data.partitions import (
    Request,
    Surveyed,
    each,
    merged,
    persisted,
    reusing_memory,
    workers_memory,
)
from qam._data.rows import read_carried, read_weights
from qam._data.table import Table
from qam._data.variables import complete_rows, restrict, sliced
from qam._progress import tick
from qam._terms.chunks import Chunk, Sums, add_up, chunk_slices
from qam._terms.design import Design
from qam._terms.model_matrix import encode_chunk

_SHARE_OF_MEMORY = 0.35

Step = tuple[Callable[..., Any], tuple[Any, ...]]


@dataclass(frozen=True)
class PartitionedRows:
    """`read` turns a partition's entries in `sources` into chunks, and `steps` are applied to those.

    With `kept`, the first source holds encoded chunks on the workers. A map is then done once, and
    its few columns are kept beside them as a second source.
    """

    sources: tuple[list[Any], ...]
    read: Callable[..., Iterable[Chunk]]
    kept: bool
    steps: tuple[Step, ...] = ()

    def sum(self, function: Callable[..., Sums], *arguments: Any) -> Sums:
        tick()
        task = partial(_sum_partition, self.read, self.steps, (function, arguments))
        return merged(add_up, each(task, *self.sources))

    def map(self, function: Callable[..., Chunk], *arguments: Any) -> "PartitionedRows":
        if not self.kept:
            return replace(self, steps=(*self.steps, (function, arguments)))
        columns = each(partial(_mapped_columns, self.read, function, arguments), *self.sources)
        return replace(self, sources=(self.sources[0], persisted(columns)), read=_with_columns)


@dataclass(frozen=True)
class _Kept:
    chunks: list[Chunk]

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self.chunks)

    def __sizeof__(self) -> int:
        """Dask places and spills data by this."""
        return sum(map(_bytes, self.chunks))


def partitioned_rows(surveyed: Surveyed, design: Design) -> PartitionedRows:
    sample, partitions = surveyed.sample, surveyed.partitions
    read = partial(_encode, design, surveyed.request)
    one_row = encode_chunk(design, sample.values, sample.weights, sample.carried, slice(1))
    if surveyed.rows * _bytes(one_row) > _SHARE_OF_MEMORY * workers_memory():
        return PartitionedRows((partitions,), read, kept=False)
    return PartitionedRows((persisted(each(partial(_keep, read), partitions)),), iter, kept=True)


def _bytes(chunk: Chunk) -> int:
    own = chunk.y, chunk.weight, chunk.sigma, *chunk.carried.values()
    return chunk.matrix.nbytes + sum(array.nbytes for array in own)


def _encode(design: Design, request: Request, frame: pd.DataFrame) -> Iterator[Chunk]:
    table = Table(frame)
    weights = read_weights(request.weights, table, frame.index)
    further = read_carried(request.carried, table, frame.index)
    usable = (weights > 0) & complete_rows(further, len(frame))
    encoded = design.schema.encode(frame, [*design.response.names, *design.covariates], usable)
    order = order_of(labels := restrict(further, encoded.kept))
    values, carried = sliced(encoded.values, order), sliced(labels, order)
    weights = weights[encoded.kept][order] * request.weight_factor * request.grouping.decay(carried)
    if not encoded.rows:
        return
    response = design.response
    response.check(response.recorded(values), encoded.index[encoded.kept][order])
    copies, values, weights = response.to_fit(values, weights, carried, request.grouping)
    carried = sliced(carried, copies)
    for rows in chunk_slices(len(weights)):
        yield encode_chunk(design, values, weights, carried, rows)


def _keep(read: Callable[[pd.DataFrame], Iterable[Chunk]], frame: pd.DataFrame) -> _Kept:
    return _Kept(list(read(frame)))


def _mapped_columns(
    read: Callable[..., Iterable[Chunk]],
    function: Callable[..., Chunk],
    arguments: Any,
    *parts: Any,
) -> list[tuple[Any, ...]]:
    mapped = (function(chunk, *arguments) for chunk in read(*parts))
    return [(chunk.y, chunk.weight, chunk.sigma, chunk.carried) for chunk in mapped]


def _with_columns(chunks: _Kept, columns: list[tuple[Any, ...]]) -> Iterator[Chunk]:
    return (Chunk(chunk.matrix, *own) for chunk, own in zip(chunks, columns, strict=True))


def _sum_partition(
    read: Callable[..., Iterable[Chunk]], steps: tuple[Step, ...], last: Step, *parts: Any
) -> Sums:
    def through_steps(chunk: Any) -> Sums:
        for function, arguments in (*steps, last):
            chunk = function(chunk, *arguments)
        return chunk

    with reusing_memory():
        return add_up(map(through_steps, read(*parts)))
