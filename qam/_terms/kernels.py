"""The loops behind a split matrix's products.

A row of `value` holds `quads` runs of four neighbouring columns, and then single entries. The same
row of `index` holds each run's first column, and then each single entry's.
"""

import numpy as np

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
from qam._quads import load, plus, store, total, zeros

_u = np.uint64  # an unsigned index spares Numba its test for a negative one
_ENTRIES = INDEX, MATRIX, COUNT
_TILE = 128  # rows at a time, so that they and one term's strip of a p × p matrix stay in the cache


@kernel(INDEX, MATRIX, COUNT, COUNT, COUNT, OUT_INDEX, OUT_MATRIX)
def place(
    index: np.ndarray,
    value: np.ndarray,
    first_column: int,
    index_at: int,
    value_at: int,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    """NumPy's hstack is slow on blocks this narrow."""
    for row in range(len(value)):
        for j in range(index.shape[1]):
            indices[row, _u(index_at + j)] = index[row, j] + first_column
        at, width = row * values.shape[1] + value_at, value.shape[1]
        for j in range(0, width - 3, 4):
            store(values, at + j, load(value, row * width + j))
        for j in range(width - width % 4, width):
            values[row, value_at + j] = value[row, j]


@kernel(*_ENTRIES, VECTOR, OUT_VECTOR)
def product(
    index: np.ndarray, value: np.ndarray, quads: int, b: np.ndarray, result: np.ndarray
) -> None:
    for row in range(len(value)):
        at, sums, rest = row * value.shape[1], zeros(), 0.0
        for j in range(quads):
            sums = plus(sums, load(value, at + 4 * j), load(b, index[row, j]))
        for j in range(quads, index.shape[1]):
            rest += value[row, _u(3 * quads + j)] * b[index[row, _u(j)]]
        result[row] = total(sums) + rest


@kernel(*_ENTRIES, VECTOR, OUT_VECTOR)
def transposed_product(
    index: np.ndarray, value: np.ndarray, quads: int, v: np.ndarray, result: np.ndarray
) -> None:
    # Each start has a sum of its own, since a load that overlaps a recent store must wait for it.
    sums = np.zeros((len(result) - 3 if quads else 0, 4))
    for row in range(len(value)):
        at, factor = row * value.shape[1], v[row]
        for j in range(quads):
            to = 4 * index[row, j]
            store(sums, to, plus(load(sums, to), factor, load(value, at + 4 * j)))
        for j in range(quads, index.shape[1]):
            result[index[row, _u(j)]] += factor * value[row, _u(3 * quads + j)]
    for start in range(len(sums)):
        for a in range(4):
            result[start + a] += sums[start, a]


@kernel(*_ENTRIES, MATRIX, NUMBERS, VECTOR, NUMBERS, OUT_MATRIX)
def block_sums(
    index: np.ndarray,
    value: np.ndarray,
    quads: int,
    dense: np.ndarray,
    dense_columns: np.ndarray,
    v: np.ndarray,
    numbers: np.ndarray,
    sums: np.ndarray,
) -> None:
    for row in range(len(value)):
        at, factor, block = row * value.shape[1], v[row], numbers[row]
        if factor != 0:
            for j in range(quads):
                to = block * sums.shape[1] + index[row, j]
                store(sums, to, plus(load(sums, to), factor, load(value, at + 4 * j)))
            for j in range(quads, index.shape[1]):
                sums[_u(block), index[row, _u(j)]] += factor * value[row, _u(3 * quads + j)]
            for j, column in enumerate(dense_columns):
                sums[_u(block), _u(column)] += factor * dense[row, j]


@kernel(MATRIX, NUMBERS, OUT_MATRIX)
def block_totals(values: np.ndarray, numbers: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(values)):
        for j in range(values.shape[1]):
            sums[numbers[row], j] += values[row, j]


@kernel(*_ENTRIES, NUMBERS, VECTOR, OUT_MATRIX)
def half_gram(
    index: np.ndarray,
    value: np.ndarray,
    quads: int,
    active: np.ndarray,
    weights: np.ndarray,
    half: np.ndarray,
) -> None:
    """Each pair of entries once, so that `half + half.T` is right whatever their column order."""
    size, width, entries = len(half), value.shape[1], value.ravel()
    for first in range(0, len(active), _TILE):
        tile = active[first : first + _TILE]
        for j in range(quads):
            for row in tile:
                at, top, w = row * width, index[_u(row), j] * size, weights[_u(row)]
                a, b = w * entries[_u(at + 4 * j)], w * entries[_u(at + 4 * j + 1)]
                c, d = w * entries[_u(at + 4 * j + 2)], w * entries[_u(at + 4 * j + 3)]
                for k in range(j + 1):
                    to, right = top + index[_u(row), k], load(value, at + 4 * k)
                    right = plus(right, -0.5, right) if k == j else right
                    A, B = plus(load(half, to), a, right), plus(load(half, to + size), b, right)
                    C = plus(load(half, to + 2 * size), c, right)
                    D = plus(load(half, to + 3 * size), d, right)
                    store(half, to, A)
                    store(half, to + size, B)
                    store(half, to + 2 * size, C)
                    store(half, to + 3 * size, D)
        for j in range(quads, index.shape[1]):
            for row in tile:
                at, column = row * width + 3 * quads, index[_u(row), _u(j)]
                factor = weights[_u(row)] * entries[_u(at + j)]
                for k in range(quads):
                    to = column * size + index[_u(row), k]
                    store(half, to, plus(load(half, to), factor, load(value, row * width + 4 * k)))
                for k in range(quads, j):
                    half[column, index[_u(row), _u(k)]] += factor * entries[_u(at + k)]
                half[column, column] += 0.5 * factor * entries[_u(at + j)]


@kernel(*_ENTRIES, NUMBERS, MATRIX, OUT_VECTOR)
def row_forms(
    index: np.ndarray,
    value: np.ndarray,
    quads: int,
    active: np.ndarray,
    matrix: np.ndarray,
    result: np.ndarray,
) -> None:
    """Adds x'Mx, for a symmetric M."""
    size, width, entries = len(matrix), value.shape[1], value.ravel()
    for first in range(0, len(active), _TILE):
        tile = active[first : first + _TILE]
        for j in range(quads):
            for row in tile:
                at, top = row * width, index[_u(row), j] * size
                A = B = C = D = zeros()
                for k in range(j + 1):
                    to, right = top + index[_u(row), k], load(value, at + 4 * k)
                    right = plus(right, -0.5, right) if k == j else right
                    A, B = plus(A, load(matrix, to), right), plus(B, load(matrix, to + size), right)
                    C = plus(C, load(matrix, to + 2 * size), right)
                    D = plus(D, load(matrix, to + 3 * size), right)
                at += 4 * j
                sums = plus(plus(zeros(), entries[_u(at)], A), entries[_u(at + 1)], B)
                sums = plus(plus(sums, entries[_u(at + 2)], C), entries[_u(at + 3)], D)
                result[_u(row)] += 2 * total(sums)
        for j in range(quads, index.shape[1]):
            for row in tile:
                at, column, sums = row * width + 3 * quads, index[_u(row), _u(j)], zeros()
                for k in range(quads):
                    strip = load(matrix, column * size + index[_u(row), k])
                    sums = plus(sums, strip, load(value, row * width + 4 * k))
                inner = total(sums) + 0.5 * matrix[column, column] * entries[_u(at + j)]
                for k in range(quads, j):
                    inner += matrix[column, index[_u(row), _u(k)]] * entries[_u(at + k)]
                result[_u(row)] += 2 * inner * entries[_u(at + j)]


@kernel(*_ENTRIES, MATRIX, NUMBERS, NUMBERS, MATRIX, OUT_VECTOR)
def row_products(
    index: np.ndarray,
    value: np.ndarray,
    quads: int,
    dense: np.ndarray,
    dense_columns: np.ndarray,
    numbers: np.ndarray,
    vectors: np.ndarray,
    result: np.ndarray,
) -> None:
    for row in range(len(value)):
        at, block, sums, rest = row * value.shape[1], numbers[row], zeros(), 0.0
        for j in range(quads):
            theirs = load(vectors, block * vectors.shape[1] + index[row, j])
            sums = plus(sums, load(value, at + 4 * j), theirs)
        for j in range(quads, index.shape[1]):
            rest += value[row, _u(3 * quads + j)] * vectors[_u(block), index[row, _u(j)]]
        for j, column in enumerate(dense_columns):
            rest += dense[row, j] * vectors[_u(block), _u(column)]
        result[row] = total(sums) + rest


@kernel(*_ENTRIES, MATRIX, OUT_MATRIX)
def matrix_product(
    index: np.ndarray, value: np.ndarray, quads: int, right: np.ndarray, result: np.ndarray
) -> None:
    for row in range(len(value)):
        for j in range(quads):
            at, a, b = index[row, j], value[row, 4 * j], value[row, 4 * j + 1]
            c, d = value[row, 4 * j + 2], value[row, 4 * j + 3]
            for k in range(right.shape[1]):
                near = a * right[at, k] + b * right[_u(at + 1), k]
                result[row, k] += near + c * right[_u(at + 2), k] + d * right[_u(at + 3), k]
        for j in range(quads, index.shape[1]):
            column, factor = index[row, j], value[row, 3 * quads + j]
            for k in range(right.shape[1]):
                result[row, k] += factor * right[column, k]


@kernel(*_ENTRIES, NUMBERS, VECTOR, MATRIX, OUT_MATRIX)
def transposed_matrix_product(
    index: np.ndarray,
    value: np.ndarray,
    quads: int,
    active: np.ndarray,
    weights: np.ndarray,
    right: np.ndarray,
    result: np.ndarray,
) -> None:
    """X'W `right`, on the active rows, which are all that `right` has."""
    for i, row in enumerate(active):
        for j in range(value.shape[1]):
            column = index[row, j // 4] + j % 4 if j < 4 * quads else index[row, j - 3 * quads]
            factor = weights[row] * value[row, j]
            for k in range(right.shape[1]):
                result[_u(column), k] += factor * right[i, k]


@kernel(*_ENTRIES, MATRIX, NUMBERS, NUMBERS, NUMBERS, VECTOR, OUT_MATRIX)
def sparse_product(
    index: np.ndarray,
    value: np.ndarray,
    quads: int,
    dense: np.ndarray,
    dense_columns: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    factors: np.ndarray,
    result: np.ndarray,
) -> None:
    """X times a matrix in compressed rows."""
    for row in range(len(value)):
        out = result[row]
        for j in range(value.shape[1]):
            column = index[row, j // 4] + j % 4 if j < 4 * quads else index[row, j - 3 * quads]
            for k in range(starts[_u(column)], starts[_u(column + 1)]):
                out[_u(targets[_u(k)])] += value[row, j] * factors[_u(k)]
        for j, column in enumerate(dense_columns):
            for k in range(starts[_u(column)], starts[_u(column + 1)]):
                out[_u(targets[_u(k)])] += dense[row, j] * factors[_u(k)]
