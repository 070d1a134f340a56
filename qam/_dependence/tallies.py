"""What the strata sum within blocks, and what they tally over them: pairs for `over_blocks`."""

from collections.abc import Callable

import numpy as np

from qam._data.grouping import Grouping
from qam._dependence.blocks import RowValues, gram_of
from qam._linalg.arrowhead import Layout
from qam._terms.chunks import Chunk, Sums
from qam._terms.grouped_matrix import GroupedMatrix
from qam._terms.matrix import block_totals


def with_squared_weights(chunk: Chunk) -> Sums:
    return chunk.matrix.gram((chunk.weight / chunk.scale) ** 2), chunk.weight @ chunk.weight


def _own_pairs(chunk: Chunk, sampling: bool) -> np.ndarray:
    """Σ m² at depth 0: a sampled row is one block of size w, and a counted row is w of size 1."""
    return chunk.weight**2 if sampling else chunk.weight


def design_sums(grouping: Grouping, chunk: Chunk, numbers: np.ndarray) -> np.ndarray:
    """m; then Σ m² over the blocks inside, a column for each depth; then s."""
    sizes = np.zeros((len(numbers), len(grouping.shifts) + 2))
    sizes[:, 0], sizes[:, 1] = chunk.weight, _own_pairs(chunk, grouping.sampling)
    sums = chunk.matrix.block_sums(chunk.weight / chunk.scale, numbers)
    return np.hstack([block_totals(sizes, numbers), sums])


def grams(layout: Layout | None, depths: int, position: int, sums: np.ndarray) -> Sums:
    """Mₖ, Gₖ, Σ m², and row k of `expected` followed by the number of blocks."""
    sizes, pairs, design = sums[:, 0], sums[:, 1 : depths + 1], sums[:, depths + 1 :]
    pairs[:, position + 1] = sizes**2
    of_means = gram_of(design / np.sqrt(sizes)[:, None], layout)
    alike = layout is None and len(sizes) and sizes.min() == sizes.max()
    of_sums = of_means * sizes[0] if alike else gram_of(design, layout)
    return of_sums, of_means, sizes @ sizes, np.r_[(1 / sizes) @ pairs, len(sizes)]


def score_sums(psi: RowValues, sampling: bool, chunk: Chunk, numbers: np.ndarray) -> np.ndarray:
    values, w = psi(chunk), chunk.weight
    columns = w, w * values, w * values**2, _own_pairs(chunk, sampling) * values**2
    return block_totals(np.column_stack(columns), numbers)


def squared_means(position: int, sums: np.ndarray) -> Sums:
    return sums[:, 1] @ (sums[:, 1] / sums[:, 0]), np.ones(len(sums)) @ sums


def in_one_block(chunk: Chunk, columns: Callable[[Chunk, np.ndarray], np.ndarray]) -> Sums:
    return tuple(columns(chunk, np.zeros(len(chunk.y), dtype=np.int64)).sum(axis=0))


def with_design(values: RowValues, chunk: Chunk, numbers: np.ndarray) -> np.ndarray:
    """Σ wr, then Σ wx, whose first entry is m."""
    totals = block_totals((chunk.weight * values(chunk))[:, None], numbers)
    return np.hstack([totals, chunk.matrix.block_sums(chunk.weight, numbers)])


def products_of_means(layout: Layout | None, position: int, sums: np.ndarray) -> Sums:
    means, design = sums[:, 0] / sums[:, 1], sums[:, 1:]
    if layout is None:
        return means @ sums[:, 0], means @ design
    return means @ sums[:, 0], GroupedMatrix.of_sums(design, layout).transposed_product(means)


def row_products(chunk: Chunk, values: RowValues) -> Sums:
    r = values(chunk)
    return chunk.weight @ r**2, chunk.matrix.transposed_product(chunk.weight * r)
