"""Which columns of several large factors meet in some row: the pattern of a sparse symmetric matrix.

Columns are numbered in the order of their elimination. A link joins a column to a later one, which is
called its parent, and a matrix on the pattern is its diagonal with one value for each link.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qam._jit import COUNT, MATRIX, NUMBERS, OUT_MATRIX, OUT_VECTOR, VECTOR, kernel
from qam._quads import load, plus, store, total, zeros

_u = np.uint64  # an unsigned index spares Numba its test for a negative one


@dataclass(frozen=True, eq=False)
class Links:
    """In order of `children`, and then of `parents`.

    `constants` has a column for each effect that one factor can take from another without changing any
    row, such as the same amount on all its levels.
    """

    children: np.ndarray
    parents: np.ndarray
    constants: np.ndarray

    @property
    def columns(self) -> int:
        return len(self.constants)

    @cached_property
    def starts(self) -> np.ndarray:
        """Of each column's links to its parents."""
        return np.searchsorted(self.children, np.arange(self.columns + 1))

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.children * self.columns + self.parents

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The places of the links between these columns."""
        keys = np.minimum(first, second) * self.columns + np.maximum(first, second)
        return np.searchsorted(self._keys, keys)

    @cached_property
    def _both_ways(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each column's neighbours, children first: the links' places, the neighbours, and where each
        column's children and parents start."""
        own, other = np.r_[self.parents, self.children], np.r_[self.children, self.parents]
        order = np.argsort(own, kind="stable")
        bounds = np.searchsorted(own[order], np.arange(self.columns + 1))
        return order % len(self.parents), other[order], bounds, bounds[1:] - np.diff(self.starts)

    def of_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The entries of `left @ right.T` on the links, with the children's rows from the left."""
        entries = np.empty(len(self.parents))
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        _row_products(self.children, self.parents, left, right, entries)
        return entries

    def __getstate__(self) -> dict[str, np.ndarray]:
        """Workers need none of what is cached."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


class OffDiagonal:
    """A matrix with these values on the links. U is its part above the diagonal."""

    def __init__(self, links: Links, values: np.ndarray) -> None:
        places, neighbours, self._bounds, self._middles = links._both_ways
        self._entries = neighbours, values[places]

    def add_product(self, vectors: np.ndarray, to: np.ndarray) -> np.ndarray:
        """Adds (U + U') `vectors`."""
        vectors = np.ascontiguousarray(vectors)
        _sweep(self._bounds[:-1], self._bounds[1:], *self._entries, 1, vectors, to)
        return to

    def from_children(self, vectors: np.ndarray, to: np.ndarray) -> np.ndarray:
        """Adds U' `vectors`. If those are `to` itself, that solves with I - U'."""
        _sweep(self._bounds[:-1], self._middles, *self._entries, 1, vectors, to)
        return to

    def from_parents(self, vectors: np.ndarray, to: np.ndarray) -> np.ndarray:
        """The same for U."""
        _sweep(self._middles, self._bounds[1:], *self._entries, -1, vectors, to)
        return to


@kernel(NUMBERS, NUMBERS, NUMBERS, VECTOR, COUNT, MATRIX, OUT_MATRIX)
def _sweep(
    starts: np.ndarray,
    stops: np.ndarray,
    neighbours: np.ndarray,
    values: np.ndarray,
    direction: int,
    vectors: np.ndarray,
    to: np.ndarray,
) -> None:
    """Sixteen vectors at a time, then four, then one."""
    count, width = to.shape
    for step in range(count):
        i = step if direction > 0 else count - 1 - step
        first, last, at = _u(starts[i]), _u(stops[i]), i * width
        for j in range(0, width - 15, 16):
            a, b = load(to, at + j), load(to, at + j + 4)
            c, d = load(to, at + j + 8), load(to, at + j + 12)
            for k in range(first, last):
                other, value = neighbours[k] * width + j, values[k]
                a = plus(a, value, load(vectors, other))
                b = plus(b, value, load(vectors, other + 4))
                c = plus(c, value, load(vectors, other + 8))
                d = plus(d, value, load(vectors, other + 12))
            store(to, at + j, a)
            store(to, at + j + 4, b)
            store(to, at + j + 8, c)
            store(to, at + j + 12, d)
        for j in range(width - width % 16, width - 3, 4):
            a = load(to, at + j)
            for k in range(first, last):
                a = plus(a, values[k], load(vectors, neighbours[k] * width + j))
            store(to, at + j, a)
        for j in range(width - width % 4, width):
            single = to[i, j]
            for k in range(first, last):
                single += values[k] * vectors[_u(neighbours[k]), _u(j)]
            to[i, j] = single


@kernel(NUMBERS, NUMBERS, MATRIX, MATRIX, OUT_VECTOR)
def _row_products(
    first: np.ndarray, second: np.ndarray, left: np.ndarray, right: np.ndarray, result: np.ndarray
) -> None:
    width = left.shape[1]
    for k in range(len(result)):
        ours, theirs, a, b, rest = first[k] * width, second[k] * width, zeros(), zeros(), 0.0
        for j in range(0, width - 7, 8):
            a = plus(a, load(left, ours + j), load(right, theirs + j))
            b = plus(b, load(left, ours + j + 4), load(right, theirs + j + 4))
        for j in range(width - width % 8, width):
            rest += left[_u(first[k]), _u(j)] * right[_u(second[k]), _u(j)]
        result[k] = total(a) + total(b) + rest
