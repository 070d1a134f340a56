"""Statistics of the sums over nested blocks, in one pass, wherever the chunks were cut.

A chunk tallies the blocks that lie inside it. Those that touch its ends may go on in another chunk, so
it hands on their partial sums, and they are tallied once all have come in. The rows are not in the order
of a second grouping, nor of the time in many series, so any of those blocks may go on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from qam._data.grouping import Grouping
from qam._linalg.arrowhead import Layout
from qam._terms.chunks import Chunk, Rows, Sums, add_up, of_block_sums
from qam._terms.many_levels import GramPart
from qam._terms.matrix import block_totals

_MOST_CELLS = 2**22  # in the sums of one slab of a chunk

RowValues = Callable[[Chunk], np.ndarray]
# From a chunk and the number of each row's block: a row of sums for each block.
Columns = Callable[[Chunk, np.ndarray], np.ndarray]
# From a position in `shifts` and some blocks' sums. It may write to columns that coarser blocks read.
Tally = Callable[[int, np.ndarray], Sums]


class _Blocks(NamedTuple):
    """In order. A block's tick is that of any of its rows."""

    clusters: np.ndarray
    ticks: np.ndarray
    sums: np.ndarray

    def take(self, which: np.ndarray | slice) -> "_Blocks":
        return _Blocks(self.clusters[which], self.ticks[which], self.sums[which])

    def holds(self, block: int, row: tuple[int, ...], shift: int) -> bool:
        cluster, tick = row
        return bool(self.clusters[block] == cluster and (self.ticks[block] ^ tick) >> shift == 0)

    def merged(self, shift: int) -> "_Blocks":
        numbers, first = numbered(self.clusters, self.ticks, shift)
        return _Blocks(self.clusters[first], self.ticks[first], block_totals(self.sums, numbers))


def numbered(clusters: np.ndarray, ticks: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
    """For rows in order: the number of each one's block, and whether it is that block's first."""
    stretches, first = ticks >> shift, np.ones(len(ticks), dtype=bool)
    first[1:] = (clusters[1:] != clusters[:-1]) | (stretches[1:] != stretches[:-1])
    return np.cumsum(first) - 1, first


def over_blocks(
    rows: Rows, grouping: Grouping, shifts: Sequence[int], columns: Columns, tally: Tally
) -> list[Sums]:
    """For each of `shifts`, `tally` added over all its blocks."""
    if grouping.role != "cluster":
        (scattered,) = rows.sum(_scattered, grouping, shifts[0], columns)
        blocks = accumulate(shifts[1:], _Blocks.merged, initial=scattered.blocks)
        return [add_up([tally(k, own.sums)]) for k, own in enumerate(blocks)]
    *flat, cut = rows.sum(_in_chunk, grouping, shifts, columns, tally)
    width, totals = len(flat) // len(shifts), []
    finer: list[_Blocks] = []
    for k, shift in enumerate(shifts):
        finer = [_joined([*finer, *(ends[k] for ends in cut)], shift)]
        totals.append(add_up([tuple(flat[k * width : (k + 1) * width]), tally(k, finer[0].sums)]))
    return totals


def _in_chunk(
    chunk: Chunk, grouping: Grouping, shifts: Sequence[int], columns: Columns, tally: Tally
) -> Sums:
    if not len(chunk.y):
        return ()
    clusters, ticks = grouping.keys(chunk.carried, len(chunk.y))
    numbers, first = numbered(clusters, ticks, shifts[0])
    cuts = [*np.flatnonzero(first)[:: _MOST_CELLS // chunk.matrix.sums_width], len(numbers)]

    def in_slab(rows: slice) -> Sums:
        sums = columns(chunk.take(rows), numbers[rows] - numbers[rows.start])
        blocks = _Blocks(clusters[rows][first[rows]], ticks[rows][first[rows]], sums)
        return _climb(blocks, shifts, tally)

    return add_up(in_slab(slice(*ends)) for ends in pairwise(cuts))


@dataclass(frozen=True)
class _Scattered:
    """Partial sums of blocks, which add up by their keys."""

    blocks: _Blocks
    shift: int

    def __add__(self, other: "_Scattered") -> "_Scattered":
        return _Scattered(_joined([self.blocks, other.blocks], self.shift), self.shift)


def _scattered(chunk: Chunk, grouping: Grouping, shift: int, columns: Columns) -> Sums:
    if not len(chunk.y):
        return ()
    clusters, ticks = grouping.keys(chunk.carried, len(chunk.y))
    order = np.lexsort((ticks, clusters))
    numbers, first = numbered(clusters := clusters[order], ticks := ticks[order], shift)
    sums = columns(chunk.take(order), numbers)
    return (_Scattered(_Blocks(clusters[first], ticks[first], sums), shift),)


def _joined(parts: Sequence[_Blocks], shift: int) -> _Blocks:
    blocks = _Blocks(*map(np.concatenate, zip(*parts, strict=True)))
    return blocks.take(np.lexsort((blocks.ticks, blocks.clusters))).merged(shift)


def _climb(blocks: _Blocks, shifts: Sequence[int], tally: Tally) -> Sums:
    """Each depth's tally of the inner blocks, end to end; then a list of the blocks at the ends."""
    ends = list(zip(*(keys[[0, -1]].tolist() for keys in blocks[:2]), strict=True))
    totals: Sums = ()
    cut = []
    for k, shift in enumerate(shifts):
        blocks = blocks.merged(shift) if k else blocks
        count = len(blocks.ticks)
        start = int(count > 0 and blocks.holds(0, ends[0], shift))
        stop = count - int(count > start and blocks.holds(-1, ends[1], shift))
        cut.append(blocks.take(np.array([*range(start), *range(stop, count)], dtype=int)))
        blocks = blocks.take(slice(start, stop))
        totals += tally(k, blocks.sums)
    return (*totals, [cut])


def gram_of(sums: np.ndarray, layout: Layout | None) -> np.ndarray | GramPart:
    """S'S. A run of rows meets few of a factor's levels, so empty columns are skipped."""
    if layout is not None:
        return of_block_sums(sums, layout).gram(np.ones(len(sums)))
    used = np.flatnonzero(sums.any(axis=0))
    if 2 * len(used) > sums.shape[1]:
        return sums.T @ sums
    gram, some = np.zeros((sums.shape[1],) * 2), sums[:, used]
    gram[np.ix_(used, used)] = some.T @ some
    return gram
