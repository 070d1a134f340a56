"""A symmetric matrix whose many levels meet only themselves and a few shared columns:

    ⎡ head   cross' ⎤
    ⎣ cross  blocks ⎦    where `blocks` is block diagonal, with a block for each level.

The Gram matrix of a model with a large factor has this form. For a covariance, which does not, an
arrowhead holds the entries that any one row's variance needs.

With several large factors, each of their columns counts as a level, and `links` holds the entries
between two that meet in a row.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add, mul
from typing import Any, Protocol

import numpy as np

from qam._linalg.links import Links, OffDiagonal
from qam._threads import in_parallel

_SLAB = 400_000  # entries of `cross` at a time, which then stay in the cache


class Symmetric(Protocol):
    """A symmetric matrix: a NumPy array or an `Arrowhead`.

    Code that needs one form says so
    with `as_dense` or `as_arrowhead`.
    """

    def __len__(self) -> int: ...
    def __add__(self, other: Any, /) -> "Symmetric": ...  # of the same form
    def __mul__(self, other: Any, /) -> "Symmetric": ...  # entry by entry, or by a number
    def __rmul__(self, factor: float, /) -> "Symmetric": ...
    def __sub__(self, other: Any, /) -> "Symmetric": ...
    def __truediv__(self, divisor: float, /) -> "Symmetric": ...
    def __matmul__(self, vectors: np.ndarray, /) -> np.ndarray: ...
    def __rmatmul__(self, vectors: np.ndarray, /) -> np.ndarray: ...
    def diagonal(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Layout:
    """The positions in a vector of the head's columns, and of each level's: levels × width."""

    head: np.ndarray
    levels: np.ndarray
    links: Links | None = None

    @classmethod
    def in_order(cls, head: int, levels: int, width: int, links: Links | None = None) -> "Layout":
        return cls(np.arange(head), head + np.arange(levels * width).reshape(levels, width), links)

    @property
    def size(self) -> int:
        return self.head.size + self.levels.size

    def extended(self, columns: int) -> "Layout":
        return replace(self, head=np.r_[self.head, self.size + np.arange(columns)])

    def split(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A vector counts as a matrix of one column."""
        vectors = vectors[:, None] if vectors.ndim == 1 else vectors
        return vectors[self.head], vectors.take(self.levels, axis=0)

    def joined(self, head: np.ndarray, levels: np.ndarray, ndim: int) -> np.ndarray:
        vectors = np.empty((self.size, head.shape[1]))
        vectors[self.head], vectors[self.levels] = head, levels
        return vectors[:, 0] if ndim == 1 else vectors


@dataclass(frozen=True)
class Arrowhead:
    """`cross` is levels × width × head, and `blocks` is levels × width × width."""

    layout: Layout
    head: np.ndarray
    cross: np.ndarray
    blocks: np.ndarray
    links: np.ndarray = field(default_factory=lambda: np.zeros(0))

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators

    @classmethod
    def linked(
        cls, layout: Layout, head: np.ndarray, cross: np.ndarray, *entries: np.ndarray
    ) -> "Arrowhead":
        """From `cross` as a matrix, and the `entries`."""
        return cls(layout, head, cross[:, None], entries[0][:, None, None], entries[1])

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Among linked levels: those on the diagonal, and those on the links."""
        return self.blocks[:, 0, 0], self.links

    def __len__(self) -> int:
        return self.layout.size

    def _entrywise(self, operation: np.ufunc, other: Any) -> "Arrowhead":
        cross = np.empty(self.cross.shape)
        if isinstance(other, Arrowhead):
            by_slabs(operation, self.cross, other.cross, cross)
            theirs = other.head, other.blocks, other.links
        else:
            by_slabs(lambda mine, out: operation(mine, other, out), self.cross, cross)
            theirs = other, other, other
        head, blocks, links = map(operation, (self.head, self.blocks, self.links), theirs)
        return Arrowhead(self.layout, head, cross, blocks, links)

    def __add__(self, other: "Arrowhead") -> "Arrowhead":
        return self._entrywise(np.add, other) if isinstance(other, Arrowhead) else NotImplemented

    def __iadd__(self, other: "Arrowhead") -> "Arrowhead":
        by_slabs(np.add, self.cross, other.cross, self.cross)
        blocks, links = self.blocks + other.blocks, self.links + other.links
        return replace(self, head=self.head + other.head, blocks=blocks, links=links)

    def __sub__(self, other: "Arrowhead") -> "Arrowhead":
        return self._entrywise(np.subtract, other)

    def __mul__(self, other: Symmetric | float) -> "Arrowhead":
        return self._entrywise(np.multiply, other)

    __rmul__ = __mul__

    def __imul__(self, factor: float) -> "Arrowhead":  # type: ignore[misc]
        by_slabs(lambda cross: np.multiply(cross, factor, cross), self.cross)
        blocks, links = self.blocks * factor, self.links * factor
        return replace(self, head=self.head * factor, blocks=blocks, links=links)

    def __truediv__(self, divisor: float) -> "Arrowhead":
        return self * (1 / divisor)

    def on_levels(self, levels: np.ndarray) -> np.ndarray:
        """The product with its part among the levels."""
        product = np.ascontiguousarray(each_times(self.blocks, levels))
        if self.layout.links is not None:
            OffDiagonal(self.layout.links, self.links).add_product(levels[:, 0], product[:, 0])
        return product

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        head, levels = self.layout.split(vectors)
        below = self.on_levels(levels)

        def both_ways(cross: np.ndarray, levels: np.ndarray, below: np.ndarray) -> np.ndarray:
            below += times(cross, head)
            return stacked(cross).T @ stacked(levels)

        above = self.head @ head + over_slabs(both_ways, self.cross, levels, below)
        return self.layout.joined(above, below, vectors.ndim)

    def __rmatmul__(self, vectors: np.ndarray) -> np.ndarray:
        return (self @ vectors.T).T

    def diagonal(self) -> np.ndarray:
        return self.layout.joined(
            self.head.diagonal()[:, None], diagonals(self.blocks)[..., None], 1
        )


def as_dense(matrix: Symmetric) -> np.ndarray:
    assert isinstance(matrix, np.ndarray)
    return matrix


def as_arrowhead(matrix: Symmetric) -> Arrowhead:
    assert isinstance(matrix, Arrowhead)
    return matrix


def head_of(matrix: Symmetric) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the dense part, which is all of an array, and that part."""
    if isinstance(matrix, Arrowhead):
        return matrix.layout.head, matrix.head
    return np.arange(len(matrix)), as_dense(matrix)


def plus_diagonal(matrix: Symmetric, diagonal: np.ndarray | float) -> Symmetric:
    diagonal = np.broadcast_to(diagonal, len(matrix))
    if not isinstance(matrix, Arrowhead):
        return matrix + np.diag(diagonal)
    head, levels = matrix.layout.split(np.ascontiguousarray(diagonal))
    blocks = matrix.blocks + levels * np.eye(levels.shape[1])
    return replace(matrix, head=matrix.head + np.diag(head[:, 0]), blocks=blocks)


def plus_on_head(matrix: Symmetric, dense: np.ndarray | float) -> Symmetric:
    if isinstance(matrix, Arrowhead):
        return replace(matrix, head=matrix.head + dense)
    return matrix + dense


def first_row(matrix: Symmetric) -> np.ndarray:
    if not isinstance(matrix, Arrowhead):
        return as_dense(matrix)[0]
    if 0 in matrix.layout.head[:1]:
        return matrix.layout.joined(matrix.head[:, :1], matrix.cross[..., :1], 1)
    return matrix @ np.eye(1, len(matrix))[0]


def outer(left: np.ndarray, right: np.ndarray, like: Symmetric) -> Symmetric:
    """The entries that `like` has of `left @ right.T`, which must be symmetric."""
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    if not isinstance(like, Arrowhead):
        return left @ right.T
    (left_head, left_levels), (head, levels) = like.layout.split(left), like.layout.split(right)
    cross, blocks = all_times(left_levels, head.T), left_levels @ levels.mT
    links = links_of_product(like.layout, left_levels, levels)
    return Arrowhead(like.layout, left_head @ head.T, cross, blocks, links)


def links_of_product(layout: Layout, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The entries of `left` times the transpose of `right` on any links."""
    return np.zeros(0) if layout.links is None else layout.links.of_product(left[:, 0], right[:, 0])


def weighted_sum(weights: np.ndarray, matrices: Sequence[Symmetric]) -> Symmetric:
    return reduce(add, map(mul, weights, matrices))


def trace_of_product(left: Symmetric, right: Symmetric) -> float:
    if not isinstance(left, Arrowhead):
        return float(np.vdot(as_dense(left), as_dense(right)))
    right = as_arrowhead(right)
    on_diagonal = np.vdot(left.head, right.head) + np.vdot(left.blocks, right.blocks)
    return float(on_diagonal + 2 * (np.vdot(left.cross, right.cross) + left.links @ right.links))


def by_slabs(function: Callable[..., Any], *arrays: np.ndarray) -> list[Any]:
    """`function` of each slab of levels of these arrays, on all threads. It may fill some of them."""
    return list(_each_slab(function, arrays))


def over_slabs(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Its sum."""
    return reduce(add, _each_slab(function, arrays))


def _each_slab(function: Callable[..., Any], arrays: Sequence[np.ndarray]) -> Iterator[Any]:
    step = max(_SLAB // max(1, *(array[0].size for array in arrays)), 1)
    starts = range(0, len(arrays[0]), step)
    return in_parallel(lambda at: function(*(array[at : at + step] for array in arrays)), starts)


def all_times(levels: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each level's matrix times the same one."""
    result = np.empty((*levels.shape[:2], right.shape[1]))
    by_slabs(lambda part, out: np.matmul(stacked(part), right, out=stacked(out)), levels, result)
    return result


def times(levels: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The same within a slab."""
    return (stacked(levels) @ right).reshape(*levels.shape[:2], right.shape[1])


def each_times(blocks: np.ndarray, levels: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Each level's block times its matrix. `matmul` is slow on 1 × 1 blocks."""
    return (np.multiply if blocks.shape[2] == 1 else np.matmul)(blocks, levels, out=out)


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ over the levels of left' right."""
    return over_slabs(lambda a, b: stacked(a).T @ stacked(b), left, right)


def stacked(levels: np.ndarray) -> np.ndarray:
    return levels.reshape(levels.shape[0] * levels.shape[1], levels.shape[2])


def diagonals(blocks: np.ndarray) -> np.ndarray:
    return blocks.diagonal(axis1=1, axis2=2)
