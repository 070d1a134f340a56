"""Chunks made from partitions on the workers: kept there if they fit, or else remade on each pass."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qam._design.build import encode_chunk
from qam._design.design import Design, sliced
from qam._design.rows import Chunk, Sums, add_up, chunk_slices
from qam._formula.table import Table
from qam._formula.training import Training, read_weights
from qam._partitions.tasks import each, merged, workers_memory
from qam._progress import tick

_SHARE_OF_MEMORY = 0.35

Step = tuple[Callable[..., Any], tuple[Any, ...]]


@dataclass(frozen=True)
class PartitionedRows:
    """`read` turns one of `parts` into chunks, and each of `steps` is then applied to them."""

    parts: list[Any]
    read: Callable[[Any], Iterable[Chunk]]
    steps: tuple[Step, ...] = ()

    def sum(self, function: Callable[..., Sums], *arguments: Any) -> Sums:
        tick()
        task = partial(_sum_partition, self.read, self.steps, (function, arguments))
        return merged(_add_up_some, each(task, self.parts))

    def map(self, function: Callable[..., Chunk], *arguments: Any) -> "PartitionedRows":
        return replace(self, steps=(*self.steps, (function, arguments)))


@dataclass(frozen=True)
class _Kept:
    chunks: list[Chunk]

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self.chunks)

    def __sizeof__(self) -> int:
        """Dask places and spills data by this."""
        return sum(map(_bytes, self.chunks))


def partitioned_rows(
    partitions: list[Any], rows: int, sample: Training, weights: str | None, design: Design
) -> PartitionedRows:
    from dask import persist

    read = partial(_encode, design, weights)
    one_row = encode_chunk(design, sliced(sample.values, slice(1)), np.ones(1))
    if rows * _bytes(one_row) > _SHARE_OF_MEMORY * workers_memory():
        return PartitionedRows(partitions, read)
    return PartitionedRows(list(persist(*each(partial(_keep, read), partitions))), iter)


def _bytes(chunk: Chunk) -> int:
    matrix = chunk.matrix
    return sum(
        a.nbytes
        for a in (matrix.index, matrix.value, matrix.dense, chunk.y, chunk.weight, chunk.scale)
    )


def _encode(design: Design, weights: str | None, frame: pd.DataFrame) -> Iterator[Chunk]:
    frequency = read_weights(weights, Table(frame), frame.index)
    encoded = design.schema.encode(frame, [design.response, *design.covariates], frequency > 0)
    frequency = frequency[encoded.kept]
    for rows in chunk_slices(encoded.rows) if encoded.rows else ():
        yield encode_chunk(design, sliced(encoded.values, rows), frequency[rows])


def _keep(read: Callable[[pd.DataFrame], Iterable[Chunk]], frame: pd.DataFrame) -> _Kept:
    return _Kept(list(read(frame)))


def _sum_partition(
    read: Callable[[Any], Iterable[Chunk]], steps: tuple[Step, ...], last: Step, part: Any
) -> Sums:
    def through_steps(chunk: Any) -> Sums:
        for function, arguments in (*steps, last):
            chunk = function(chunk, *arguments)
        return chunk

    return add_up(map(through_steps, read(part)))


def _add_up_some(parts: list[Sums]) -> Sums:
    """An empty partition's sum is the empty tuple."""
    return add_up(filter(None, parts))
