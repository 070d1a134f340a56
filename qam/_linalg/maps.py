"""Linear maps between systems of coefficients, and what they do to symmetric matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, overload

import numpy as np
from scipy import sparse

from qam._jit import MATRIX, NUMBERS, OUT_MATRIX, VECTOR, kernel
from qam._linalg.arrowhead import (
    Arrowhead,
    Layout,
    Symmetric,
    all_times,
    as_arrowhead,
    as_dense,
    by_slabs,
    each_times,
    head_of,
    inner,
    links_of_product,
    over_slabs,
    stacked,
    times,
)
from qam._linalg.cholesky import Cholesky, block_roots
from qam._linalg.incomplete import IncompleteCholesky
from qam._quads import load, plus, store, zeros

_RIDGE = 1e-3  # on linked levels, whose means are not unique without one
_STRIP = 16  # vectors at a time: four registers of four


class LinearMap(Protocol):
    """From one system of coefficients to another: an array, a sparse array, or a class of this module."""

    @overload
    def __matmul__(self, vectors: np.ndarray, /) -> np.ndarray: ...
    @overload
    def __matmul__(self, first: "LinearMap", /) -> "LinearMap": ...
    def __rmatmul__(self, vectors: np.ndarray, /) -> np.ndarray: ...


class _Identity:
    """A map that costs nothing."""

    __array_ufunc__ = None  # makes NumPy defer to __rmatmul__

    def __matmul__(self, other: Any) -> Any:
        return other

    __rmatmul__ = __matmul__

    def __reduce__(self) -> str:
        return "IDENTITY"


IDENTITY = _Identity()


@dataclass(frozen=True)
class NearIdentity:
    """I + `left` @ `right`, where the two share few columns and rows."""

    left: np.ndarray
    right: np.ndarray

    __array_ufunc__ = None

    def __matmul__(self, other: Any) -> Any:
        return self if other is IDENTITY else other + self.left @ (self.right @ other)

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        return other + (other @ self.left) @ self.right


@dataclass(frozen=True)
class LevelMap:
    """The maps that keep an arrowhead's form: the head depends on no level, nor one level on another.

    ⎡ head       0   ⎤
    ⎣ cross   blocks ⎦    where `cross` holds only the head's last columns; the others are zero.
    """

    source: Layout
    target: Layout
    head: np.ndarray
    cross: np.ndarray
    blocks: np.ndarray

    __array_ufunc__ = None

    @classmethod
    def uncoupled(
        cls, source: Layout, target: Layout, head: np.ndarray, blocks: np.ndarray
    ) -> "LevelMap":
        """`blocks` may be one for all levels."""
        blocks = np.broadcast_to(blocks, (*target.levels.shape, source.levels.shape[1]))
        return cls(source, target, head, np.zeros((*target.levels.shape, 0)), blocks)

    @property
    def shape(self) -> tuple[int, int]:
        return self.target.size, self.source.size

    @property
    def coupled(self) -> slice:
        return slice(self.head.shape[1] - self.cross.shape[2], None)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LevelMap):
            return self._after(other)
        if other is IDENTITY:
            return self
        head, levels = self.source.split(other)
        levels = each_times(self.blocks, levels)
        if self.cross.size:
            levels += all_times(self.cross, head[self.coupled])
        return self.target.joined(self.head @ head, levels, other.ndim)

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        head, levels = self.target.split(other.T)
        head = self.head.T @ head
        if self.cross.size:
            head[self.coupled] += inner(self.cross, levels)
        return self.source.joined(head, each_times(self.blocks.mT, levels), other.ndim).T

    def __mul__(self, factors: np.ndarray) -> "LevelMap":
        """Each column times its factor, as for an array."""
        head, levels = self.source.split(factors * 1.0)
        cross, blocks = self.cross * head[self.coupled, 0], self.blocks * levels.mT
        return replace(self, head=self.head * head.T, cross=cross, blocks=blocks)

    def _after(self, first: "LevelMap") -> "LevelMap":
        cross = each_times(self.blocks, first.cross)
        if self.cross.size:
            through, cross = cross, all_times(self.cross, first.head[self.coupled])
            cross[..., first.coupled] += through
        blocks = each_times(self.blocks, first.blocks)
        return LevelMap(first.source, self.target, self.head @ first.head, cross, blocks)


def reduced(matrix: Symmetric, T: LinearMap) -> Symmetric:
    """T'MT: a Gram matrix or a Hessian, in the coefficients that T maps from."""
    if T is IDENTITY:
        return matrix
    if isinstance(T, sparse.sparray):
        return _between(as_dense(matrix), T.tocsc())
    if not isinstance(T, LevelMap):
        return (as_dense(matrix) @ T).T @ T
    matrix = as_arrowhead(matrix)
    cross = np.empty((*T.source.levels.shape, T.head.shape[1]))

    def fill(
        B: np.ndarray, half: np.ndarray, C: np.ndarray, E: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Returns half of what the coupling adds to the head's last rows."""
        mapped = times(B, T.head)
        mapped[..., T.coupled] += half
        added = stacked(C).T @ stacked(mapped)
        mapped[..., T.coupled] += half
        each_times(E.mT, mapped, out)
        return added

    head = T.head.T @ matrix.head @ T.head
    added = over_slabs(fill, matrix.cross, matrix.on_levels(T.cross / 2), T.cross, T.blocks, cross)
    head[T.coupled] += added
    head[:, T.coupled] += added.T
    blocks = each_times(T.blocks.mT, each_times(matrix.blocks, T.blocks))
    links = matrix.links * links_of_product(T.source, T.blocks, T.blocks)
    return Arrowhead(T.source, head, cross, blocks, links)


def lifted(matrix: Symmetric, T: LinearMap) -> Symmetric:
    """TMT': a covariance, in the coefficients that T maps to."""
    if T is IDENTITY:
        return matrix
    if isinstance(T, sparse.sparray):
        return _between(as_dense(matrix), T.tocsr())
    if not isinstance(T, LevelMap):
        return T @ (T @ as_dense(matrix)).T
    known = as_arrowhead(matrix)
    cross = np.empty((*T.target.levels.shape, len(T.head)))
    blocks = each_times(T.blocks, each_times(known.blocks, T.blocks.mT))

    def fill(
        B: np.ndarray, C: np.ndarray, E: np.ndarray, cross: np.ndarray, blocks: np.ndarray
    ) -> None:
        with_head = each_times(E, B)
        if C.size:
            blocks += C @ with_head[..., T.coupled].mT
            with_head += times(C, known.head[T.coupled])
            blocks += with_head[..., T.coupled] @ C.mT
        np.matmul(stacked(with_head), T.head.T, out=stacked(cross))

    by_slabs(fill, known.cross, T.cross, T.blocks, cross, blocks)
    links = known.links * links_of_product(T.target, T.blocks, T.blocks)
    if links.size and T.cross.size:
        half = each_times(T.blocks, known.cross[..., T.coupled])
        half += all_times(T.cross, known.head[T.coupled, T.coupled] / 2)
        for pair in (half, T.cross), (T.cross, half):
            links += links_of_product(T.target, *pair)
    return Arrowhead(T.target, T.head @ known.head @ T.head.T, cross, blocks, links)


def _between(matrix: np.ndarray, T: sparse.csr_array | sparse.csc_array) -> np.ndarray:
    """u'Mv for each two of the vectors that T stores. SciPy's products take four times as long."""
    result = np.zeros((len(T.indptr) - 1,) * 2)
    starts, indices = T.indptr.astype(np.int64), T.indices.astype(np.int64)
    strips = np.empty((_STRIP, len(matrix))), np.empty((len(matrix) + 1, _STRIP))
    _fill_between(np.ascontiguousarray(matrix), starts, indices, T.data, *strips, result)
    return result


@kernel(MATRIX, NUMBERS, NUMBERS, VECTOR, OUT_MATRIX, OUT_MATRIX, OUT_MATRIX)
def _fill_between(
    M: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    left: np.ndarray,
    turned: np.ndarray,
    result: np.ndarray,
) -> None:
    """`left` holds a strip of u'M, and `turned` its transpose above one row of sums."""
    size = len(M)
    for first in range(0, len(result), _STRIP):
        count = min(_STRIP, len(result) - first)
        for u in range(_STRIP):
            for j in range(size):
                left[u, j] = 0
            for k in range(starts[first + min(u, count)], starts[first + min(u + 1, count)]):
                row, value = np.uint64(indices[k]), values[k]
                for j in range(size):
                    left[u, j] += value * M[row, j]
            for j in range(size):
                turned[j, u] = left[u, j]
        for v in range(first + count):
            a = b = c = d = zeros()
            for k in range(starts[v], starts[v + 1]):
                at, value = indices[k] * _STRIP, values[k]
                a, b = plus(a, value, load(turned, at)), plus(b, value, load(turned, at + 4))
                c, d = plus(c, value, load(turned, at + 8)), plus(d, value, load(turned, at + 12))
            store(turned, size * _STRIP, a)
            store(turned, size * _STRIP + 4, b)
            store(turned, size * _STRIP + 8, c)
            store(turned, size * _STRIP + 12, d)
            for u in range(count):
                result[v, first + u] = result[first + u, v] = turned[size, u]


def identity_beside(columns: np.ndarray, like: LinearMap) -> LinearMap:
    """[I, columns], in the form of a map `like` that it will precede."""
    if isinstance(like, LevelMap):
        layout = like.source
        head, cross = layout.split(columns)
        source, beside = layout.extended(columns.shape[1]), np.hstack([np.eye(len(head)), head])
        return replace(
            LevelMap.uncoupled(source, layout, beside, np.eye(cross.shape[1])), cross=cross
        )
    if isinstance(like, np.ndarray):
        return np.hstack([np.eye(len(columns)), columns])
    return sparse.hstack([sparse.eye_array(len(columns)), sparse.csr_array(columns)], "csr")


OnBlocks = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of two matrices, or two stacks of them


def centring(gram: Symmetric) -> LinearMap:
    """The map that takes each level's mean from the head's columns.

    The Gram matrix is then block diagonal, and others on the same rows are so but for chance. So a
    function that needs all of a matrix, such as a root, can be applied block by block.
    """
    if not isinstance(gram, Arrowhead):
        return IDENTITY
    if gram.layout.links is None:
        inverse = block_roots(gram.blocks)[1]
        means = each_times(each_times(inverse.mT, inverse), gram.cross)
    else:
        levels = IncompleteCholesky(gram.layout.links, gram.entries, _RIDGE * gram.entries[0])
        means = levels.solve(gram.cross[:, 0], _RIDGE)[0][:, None]
    eye = np.broadcast_to(np.eye(gram.blocks.shape[1]), gram.blocks.shape)
    return LevelMap(gram.layout, gram.layout, np.eye(len(gram.head)), -means, eye)


def _undone(centred: LinearMap) -> LinearMap:
    assert isinstance(centred, LevelMap)
    return replace(centred, cross=-centred.cross)


def blockwise_map(function: OnBlocks, gram: Symmetric, other: Symmetric) -> LinearMap:
    """The map that is `function(gram, other)` in each block."""
    if not isinstance(gram, Arrowhead):
        return function(as_dense(gram), as_dense(other))
    centred, head, blocks = _on_blocks(function, gram, other)
    return centred @ (LevelMap.uncoupled(gram.layout, gram.layout, head, blocks) @ _undone(centred))


def blockwise_form(function: OnBlocks, gram: Symmetric, other: Symmetric) -> Symmetric:
    """The symmetric matrix that is."""
    if not isinstance(gram, Arrowhead):
        return function(as_dense(gram), as_dense(other))
    centred, head, blocks = _on_blocks(function, gram, other)
    links = gram.links
    if links.size:  # each keeps its correlation
        scales = np.sqrt(blocks / np.maximum(gram.blocks, 1e-300))
        links = links * links_of_product(gram.layout, scales, scales)
    return reduced(Arrowhead(gram.layout, head, 0 * gram.cross, blocks, links), _undone(centred))


def _on_blocks(
    function: OnBlocks, gram: Arrowhead, other: Symmetric
) -> tuple[LinearMap, np.ndarray, np.ndarray]:
    centred = centring(gram)
    head = function(*(head_of(reduced(matrix, centred))[1] for matrix in (gram, other)))
    return centred, head, function(gram.blocks, as_arrowhead(other).blocks)


def roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower factor and its inverse, of one matrix or of a stack."""
    if matrices.ndim > 2:
        return block_roots(matrices)
    factor = Cholesky(matrices)
    return factor.lower, factor.inverse_root


class Expansion(NamedTuple):
    """The summed loss to second order about `coefficients`."""

    coefficients: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: Symmetric

    def value_at(self, coefficients: np.ndarray) -> float:
        step = coefficients - self.coefficients
        return float(self.value + step @ (self.gradient + self.hessian @ step / 2))

    def pull_from(self, origin: np.ndarray) -> np.ndarray:
        """Minus the gradient there."""
        step = self.coefficients - origin
        return self.hessian @ step - self.gradient if step.any() else -self.gradient

    def moved(self, coefficients: np.ndarray) -> "Expansion":
        step = coefficients - self.coefficients
        gradient = self.gradient + self.hessian @ step
        value = float(self.value + step @ (self.gradient + gradient) / 2)
        return Expansion(coefficients, value, gradient, self.hessian)
