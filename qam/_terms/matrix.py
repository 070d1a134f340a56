"""Banded, categorical and dense blocks behind X @ b, X.T @ v, X.T @ W @ X and row quadratic forms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from scipy import sparse

from qam._bases.basis import Block
from qam._linalg.arrowhead import Symmetric, as_dense
from qam._terms import kernels


@dataclass(frozen=True)
class SplitMatrix:
    """Every row has the same number of sparse entries, and one entry in each dense column.

    kernels.py gives the layout of `index` and `value`.
    """

    index: np.ndarray
    value: np.ndarray
    quads: int
    dense: np.ndarray
    dense_columns: np.ndarray | slice
    size: int

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> "SplitMatrix":
        rows, starts = len(blocks[0].value), [0, *accumulate(block.size for block in blocks)]
        placed = list(zip(starts, blocks, strict=False))
        banded = [(at, b.index, b.value) for at, b in placed if b.index is not None]
        banded.sort(key=lambda block: block[1].shape == block[2].shape)  # runs come first
        index = np.empty((rows, sum(block[1].shape[1] for block in banded)), np.uint32)
        value = np.empty((rows, sum(block[2].shape[1] for block in banded)))
        index_at = value_at = 0
        for start, columns, values in banded:
            parts = np.ascontiguousarray(columns), np.ascontiguousarray(values)
            kernels.place(*parts, start, index_at, value_at, index, value)
            index_at, value_at = index_at + columns.shape[1], value_at + values.shape[1]
        dense = _joined([(at, b.value) for at, b in placed if b.index is None], rows)
        return cls(index, value, (value_at - index_at) // 3, *dense, starts[-1])

    @classmethod
    def of_array(cls, dense: np.ndarray) -> "SplitMatrix":
        none = np.zeros((len(dense), 0))
        return cls(none.astype(np.uint32), none, 0, dense, slice(None), dense.shape[1])

    @classmethod
    def of_entries(cls, columns: np.ndarray, values: np.ndarray, size: int) -> "SplitMatrix":
        index, value = np.ascontiguousarray(columns, np.uint32), np.ascontiguousarray(values)
        return cls(index, value, 0, *_joined([], len(values)), size)

    def __len__(self) -> int:
        return len(self.value)

    @property
    def nbytes(self) -> int:
        return self.index.nbytes + self.value.nbytes + self.dense.nbytes

    @property
    def _sparse(self) -> tuple[np.ndarray, np.ndarray, int]:
        return self.index, self.value, self.quads

    def take(self, rows: np.ndarray | slice) -> "SplitMatrix":
        return replace(self, index=self.index[rows], value=self.value[rows], dense=self.dense[rows])

    def entries(self) -> Iterator[tuple[np.ndarray | int, np.ndarray]]:
        """For each entry that a row has: its column and its value, on every row."""
        for j, values in enumerate(self.value.T):
            in_run = j < 4 * self.quads
            yield self.index[:, j // 4 if in_run else j - 3 * self.quads] + j % 4 * in_run, values
        yield from zip(np.arange(self.size)[self.dense_columns], self.dense.T, strict=True)

    def to_block(self) -> Block:
        pairs = [np.broadcast_arrays(*entry) for entry in self.entries()]
        columns, values = (np.column_stack(part) for part in zip(*pairs, strict=True))
        return Block(columns, values, self.size)

    def to_sparse(self) -> sparse.csr_array:
        return self.to_block().to_sparse()

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        """With a vector or a matrix."""
        if coefficients.size == len(coefficients):
            result = np.empty((len(self), *coefficients.shape[1:]))
            kernels.product(*self._sparse, coefficients.ravel(), result.ravel())
        else:
            result = np.zeros((len(self), coefficients.shape[1]))
            kernels.matrix_product(*self._sparse, np.ascontiguousarray(coefficients), result)
        if self.dense.size:
            result += self.dense @ coefficients[self.dense_columns]
        return result

    def times(self, right: sparse.csr_array) -> np.ndarray:
        """The product with a sparse matrix, as an array."""
        result = np.zeros((len(self), right.shape[1]))
        stored = right.indptr.astype(np.int64), right.indices.astype(np.int64), right.data
        kernels.sparse_product(*self._sparse, *self._dense, *stored, result)
        return result

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.size)
        kernels.transposed_product(*self._sparse, vector, result)
        if self.dense.size:
            result[self.dense_columns] = vector @ self.dense
        return result

    def transposed_times(self, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
        """X'W `right`."""
        result, rows = np.zeros((self.size, right.shape[1])), np.arange(len(self))
        kernels.transposed_matrix_product(*self._sparse, rows, weights, right, result)
        if self.dense.size:
            result[self.dense_columns] = (self.dense.T * weights) @ right
        return result

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X'WX for weights that are not negative. Rows of weight zero cost almost nothing."""
        active = np.flatnonzero(weights != 0)
        if self.dense.size:
            roots, rooted = np.sqrt(weights), self.dense[active]
            rooted *= roots[active, None]
            if not self.value.shape[1]:
                return rooted.T @ rooted
        half = np.zeros((self.size, self.size))
        kernels.half_gram(*self._sparse, active, weights, half)
        gram = half + half.T
        if self.dense.size:
            cross = np.zeros((self.size, self.dense.shape[1]))
            kernels.transposed_matrix_product(*self._sparse, active, roots, rooted, cross)
            cross[self.dense_columns] = rooted.T @ rooted
            gram[:, self.dense_columns], gram[self.dense_columns] = cross, cross.T
        return gram

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of X'WX."""
        return replace(self, value=self.value**2, dense=self.dense**2).transposed_product(weights)

    def block_sums(self, weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Σ w x over each block of rows. `numbers` count the blocks from 0, in order."""
        sums = np.zeros((numbers[-1] + 1 if len(numbers) else 0, self.size))
        self.add_rows(weights, numbers, sums)
        return sums

    @property
    def sums_width(self) -> int:
        return self.size

    def add_rows(self, weights: np.ndarray, numbers: np.ndarray, sums: np.ndarray) -> None:
        """Adds each w x to the row of `sums` that `numbers` names."""
        kernels.block_sums(*self._sparse, *self._dense, weights, numbers, sums)

    def row_products(self, numbers: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Each x'b, where b is the row of `vectors` that `numbers` names."""
        result = np.empty(len(self))
        kernels.row_products(*self._sparse, *self._dense, numbers, vectors, result)
        return result

    @property
    def _dense(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(self.dense), np.arange(self.size)[self.dense_columns]

    def row_forms(self, symmetric: Symmetric, wanted: np.ndarray) -> np.ndarray:
        """x'Mx for a symmetric M, in the rows where `wanted` is not zero; zero elsewhere."""
        matrix, result = as_dense(symmetric), np.zeros(len(self))
        active = np.flatnonzero(wanted != 0)
        kernels.row_forms(*self._sparse, active, np.ascontiguousarray(matrix), result)
        if self.dense.size:
            rows = self if len(active) == len(self) else self.take(active)
            cross = 2 * matrix[:, self.dense_columns]
            cross[self.dense_columns] /= 2
            result[active] += np.einsum("ij,ij->i", rows @ cross, rows.dense)
        return result


def _joined(
    blocks: list[tuple[int, np.ndarray]], rows: int
) -> tuple[np.ndarray, np.ndarray | slice]:
    """Dense blocks side by side, and their columns."""
    if not blocks:
        return np.zeros((rows, 0)), slice(0)
    columns = np.hstack([start + np.arange(value.shape[1]) for start, value in blocks])
    joined = np.ascontiguousarray(np.hstack([value for _, value in blocks]))
    is_run = len(columns) and np.ptp(columns) < len(columns)  # a slice is far faster to index by
    return joined, slice(columns[0], columns[-1] + 1) if is_run else columns


def block_totals(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """`block_sums` for a dense array, for which NumPy's reduceat is slow."""
    sums = np.zeros((numbers[-1] + 1 if len(numbers) else 0, values.shape[1]))
    kernels.block_totals(np.ascontiguousarray(values), numbers, sums)
    return sums


def constant_block(rows: int) -> Block:
    return Block(np.zeros((rows, 1), dtype=np.uint32), np.ones((rows, 1)), 1)


def row_kronecker(left: Block, right: Block) -> Block:
    """Every product of a function from the left and one from the right."""
    rows = len(left.value)
    value = np.einsum("ij,ik->ijk", left.value, right.value)
    value = value.reshape(rows, left.value.shape[1] * right.value.shape[1])
    if left.index is None and right.index is None:
        return Block(None, value, value.shape[1])
    inner = right.columns() if right.index is None else right.index
    index = left.columns()[:, :, None] * np.uint32(right.size) + inner[:, None, :]
    return Block(
        index.reshape(rows, index.shape[1] * index.shape[2]), value, left.size * right.size
    )
