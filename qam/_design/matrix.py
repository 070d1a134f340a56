"""Banded, categorical and dense blocks behind X @ b, X.T @ v, X.T @ W @ X and row quadratic forms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qam._bases.basis import Block
from qam._jit import (
    COUNT,
    INDEX,
    MATRIX,
    NUMBERS,
    OUT_INDEX,
    OUT_MATRIX,
    OUT_VECTOR,
    VECTOR,
    kernel,
)


@dataclass(frozen=True)
class SplitMatrix:
    """Every row has the same number of sparse entries, and one entry in each dense column."""

    index: np.ndarray
    value: np.ndarray
    dense: np.ndarray
    dense_columns: np.ndarray | slice
    size: int

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> "SplitMatrix":
        rows, starts = len(blocks[0].value), np.cumsum([0, *(block.size for block in blocks)])
        width = sum(block.value.shape[1] for block in blocks if block.index is not None)
        index, value, filled = np.empty((rows, width), np.uint16), np.empty((rows, width)), 0
        dense, columns = [value[:, :0]], [np.zeros(0, int)]
        for start, block in zip(starts, blocks, strict=False):
            if block.index is None:
                dense.append(block.value)
                columns.append(start + np.arange(block.size))
            else:
                parts = np.ascontiguousarray(block.index), np.ascontiguousarray(block.value)
                _place(*parts, start, filled, index, value)
                filled += block.value.shape[1]
        dense_columns: Any = np.hstack(columns)
        if len(dense_columns) and np.ptp(dense_columns) < len(dense_columns):
            dense_columns = slice(dense_columns[0], dense_columns[-1] + 1)  # far faster to index by
        joined = np.ascontiguousarray(np.hstack(dense))
        return cls(index, value, joined, dense_columns, int(starts[-1]))

    @classmethod
    def of_array(cls, dense: np.ndarray) -> "SplitMatrix":
        none = np.zeros((len(dense), 0))
        return cls(none.astype(np.uint16), none, dense, slice(None), dense.shape[1])

    def take(self, rows: np.ndarray | slice) -> "SplitMatrix":
        parts = self.index[rows], self.value[rows], self.dense[rows]
        return SplitMatrix(*parts, self.dense_columns, self.size)

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        result = np.empty(len(self.value))
        _product(self.index, self.value, coefficients, result)
        if self.dense.size:
            result += self.dense @ coefficients[self.dense_columns]
        return result

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.size)
        _transposed_product(self.index, self.value, vector, result)
        if self.dense.size:
            result[self.dense_columns] = vector @ self.dense
        return result

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X'WX for weights that are not negative. Rows of weight zero cost almost nothing."""
        half, cross = np.zeros((self.size, self.size)), np.zeros((self.size, self.dense.shape[1]))
        _half_gram(self.index, self.value, self.dense, weights, half, cross)
        gram = half + half.T
        if self.dense.size:
            active = slice(None) if weights.all() else np.flatnonzero(weights)
            rooted = self.dense[active] * np.sqrt(weights[active])[:, None]
            cross[self.dense_columns] = rooted.T @ rooted
            gram[:, self.dense_columns], gram[self.dense_columns] = cross, cross.T
        return gram

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of X'WX."""
        return replace(self, value=self.value**2, dense=self.dense**2).transposed_product(weights)

    def block_sums(self, weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Σ w x over each block of rows. `numbers` count the blocks from 0, in order."""
        sums = np.zeros((numbers[-1] + 1 if len(numbers) else 0, self.size))
        _block_sums(self.index, self.value, weights, numbers, sums)
        if self.dense.size:
            sums[:, self.dense_columns] = block_totals(self.dense * weights[:, None], numbers)
        return sums

    def row_forms(self, matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """x'Mx for a symmetric M, in the rows where `wanted` is not zero; zero elsewhere."""
        result, matrix = np.zeros(len(self.value)), np.ascontiguousarray(matrix)
        cross = np.ascontiguousarray(matrix[:, self.dense_columns])
        _row_forms(self.index, self.value, self.dense, matrix, cross, wanted, result)
        if self.dense.size:
            active = np.flatnonzero(wanted)
            rows = self.dense[active]
            result[active] += np.einsum("ij,ij->i", rows @ cross[self.dense_columns], rows)
        return result


def block_totals(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The same for a dense array, for which NumPy's reduceat is slow."""
    sums = np.zeros((numbers[-1] + 1 if len(numbers) else 0, values.shape[1]))
    _block_totals(np.ascontiguousarray(values), numbers, sums)
    return sums


def constant_block(rows: int) -> Block:
    return Block(np.zeros((rows, 1), dtype=np.uint16), np.ones((rows, 1)), 1)


def row_kronecker(left: Block, right: Block) -> Block:
    """Every product of a function from the left and one from the right."""
    shape = (len(left.value), left.value.shape[1] * right.value.shape[1])
    value = np.einsum("ij,ik->ijk", left.value, right.value).reshape(shape)
    if left.index is None and right.index is None:
        return Block(None, value, shape[1])
    index = _indices(left)[:, :, None] * np.uint16(right.size) + _indices(right)[:, None, :]
    return Block(index.reshape(shape), value, left.size * right.size)


def _indices(block: Block) -> np.ndarray:
    return np.arange(block.size, dtype=np.uint16)[None] if block.index is None else block.index


@kernel(INDEX, MATRIX, COUNT, COUNT, OUT_INDEX, OUT_MATRIX)
def _place(
    index: np.ndarray,
    value: np.ndarray,
    start: int,
    at: int,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    """NumPy's hstack is slow on blocks this narrow."""
    for row in range(len(value)):
        for j in range(value.shape[1]):
            indices[row, at + j], values[row, at + j] = index[row, j] + start, value[row, j]


@kernel(INDEX, MATRIX, VECTOR, OUT_VECTOR)
def _product(index: np.ndarray, value: np.ndarray, b: np.ndarray, result: np.ndarray) -> None:
    for row in range(len(value)):
        total = 0.0
        for j in range(value.shape[1]):
            total += value[row, j] * b[index[row, j]]
        result[row] = total


@kernel(INDEX, MATRIX, VECTOR, OUT_VECTOR)
def _transposed_product(
    index: np.ndarray, value: np.ndarray, v: np.ndarray, result: np.ndarray
) -> None:
    for row in range(len(value)):
        factor = v[row]
        if factor != 0:
            for j in range(value.shape[1]):
                result[index[row, j]] += factor * value[row, j]


@kernel(INDEX, MATRIX, VECTOR, NUMBERS, OUT_MATRIX)
def _block_sums(
    index: np.ndarray, value: np.ndarray, v: np.ndarray, numbers: np.ndarray, sums: np.ndarray
) -> None:
    for row in range(len(value)):
        for j in range(value.shape[1]):
            sums[numbers[row], index[row, j]] += v[row] * value[row, j]


@kernel(MATRIX, NUMBERS, OUT_MATRIX)
def _block_totals(values: np.ndarray, numbers: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(values)):
        for j in range(values.shape[1]):
            sums[numbers[row], j] += values[row, j]


@kernel(INDEX, MATRIX, MATRIX, VECTOR, OUT_MATRIX, OUT_MATRIX)
def _half_gram(
    index: np.ndarray,
    value: np.ndarray,
    dense: np.ndarray,
    weights: np.ndarray,
    half: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Each pair of entries once, so that `half + half.T` is right whatever their column order."""
    for row in range(len(value)):
        if weights[row] != 0:
            for j in range(value.shape[1]):
                column, factor = index[row, j], weights[row] * value[row, j]
                half[column, column] += 0.5 * factor * value[row, j]
                for k in range(j):
                    half[column, index[row, k]] += factor * value[row, k]
                for k in range(dense.shape[1]):
                    cross[column, k] += factor * dense[row, k]


@kernel(INDEX, MATRIX, MATRIX, MATRIX, MATRIX, VECTOR, OUT_VECTOR)
def _row_forms(
    index: np.ndarray,
    value: np.ndarray,
    dense: np.ndarray,
    matrix: np.ndarray,
    cross: np.ndarray,
    wanted: np.ndarray,
    result: np.ndarray,
) -> None:
    mixed = np.zeros(dense.shape[1])
    for row in range(len(value)):
        if wanted[row] != 0:
            columns, entries, total = index[row], value[row], 0.0
            for j in range(len(entries)):
                source = matrix[columns[j]]
                inner = 0.5 * source[columns[j]] * entries[j]
                for k in range(j):
                    inner += source[columns[k]] * entries[k]
                total += inner * entries[j]
            for j in range(len(entries) if len(mixed) else 0):
                source, factor = cross[columns[j]], entries[j]
                for k in range(len(mixed)):
                    mixed[k] += factor * source[k]
            for k in range(len(mixed)):
                total += mixed[k] * dense[row, k]
                mixed[k] = 0.0
            result[row] = 2 * total
