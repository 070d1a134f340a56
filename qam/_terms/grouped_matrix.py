"""Rows of which some entries belong to one of many levels, so that their Gram matrix is an arrowhead."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qam._bases.basis import Block
from qam._errors import QAMError
from qam._linalg.arrowhead import Arrowhead, Layout, Symmetric, as_arrowhead, stacked
from qam._terms.matrix import SplitMatrix, block_totals, row_kronecker


@dataclass(frozen=True)
class GroupedMatrix:
    """The columns of `head`, then those of `within` for each level. It has a split matrix's products."""

    head: SplitMatrix
    within: SplitMatrix
    codes: np.ndarray  # each row's level
    levels: int

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def size(self) -> int:
        return self.head.size + self.levels * self.within.size

    @property
    def nbytes(self) -> int:
        return self.head.nbytes + self.within.nbytes + self.codes.nbytes

    def take(self, rows: np.ndarray | slice) -> "GroupedMatrix":
        parts = self.head.take(rows), self.within.take(rows), self.codes[rows]
        return GroupedMatrix(*parts, self.levels)

    def to_sparse(self) -> sparse.csr_array:
        level = Block(self.codes[:, None], np.ones((len(self), 1)), self.levels)
        own = row_kronecker(level, self.within.to_block())
        return sparse.hstack([self.head.to_sparse(), own.to_sparse()], "csr")

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        own = coefficients[self.head.size :].reshape(self.levels, -1)
        return self.head @ coefficients[: self.head.size] + self.within.row_products(
            self.codes, own
        )

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.size)
        result[: self.head.size] = self.head.transposed_product(vector)
        self.within.add_rows(vector, self.codes, result[self.head.size :].reshape(self.levels, -1))
        return result

    def gram(self, weights: np.ndarray) -> "GramPart":
        return GramPart(self, weights, self.head.gram(weights))

    def block_sums(self, weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """For blocks that each lie in one level. Two last columns, which also add up, say which."""
        if np.any((numbers[1:] == numbers[:-1]) & (self.codes[1:] != self.codes[:-1])):
            raise QAMError(
                "With cluster=, a large factor must not vary within a cluster, but it does in a few. "
                "Correct those rows, or merge levels until there are under 200."
            )
        level = block_totals(np.column_stack([self.codes, np.ones(len(self))]), numbers)
        sums = (part.block_sums(weights, numbers) for part in (self.head, self.within))
        return np.hstack([*sums, level])

    @classmethod
    def of_sums(cls, sums: np.ndarray, layout: Layout) -> "GroupedMatrix":
        """With a row for each of those that `block_sums` gave, in any multiple."""
        head, within = map(SplitMatrix.of_array, np.hsplit(sums[:, :-2], [len(layout.head)]))
        codes = np.round(sums[:, -2] / sums[:, -1]).astype(np.int64)
        return cls(head, within, codes, len(layout.levels))

    @property
    def sums_width(self) -> int:
        return self.head.size + self.within.size + 2

    def row_forms(self, symmetric: Symmetric, wanted: np.ndarray) -> np.ndarray:
        result = self.head.row_forms((matrix := as_arrowhead(symmetric)).head, wanted)
        cross, blocks = stacked(matrix.cross), stacked(matrix.blocks)
        for numbers, values in self.entries():
            own = self.within.row_products(numbers, blocks)
            result += values * (2 * self.head.row_products(numbers, cross) + own)
        return result * (wanted != 0)

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Those of `within`, with columns that count through all the levels."""
        first = self.codes * self.within.size
        return ((first + column, values) for column, values in self.within.entries())


@dataclass(frozen=True)
class GramPart:
    """One chunk's X'WX, waiting to be added: an array for every level would dwarf the chunk."""

    matrix: GroupedMatrix
    weights: np.ndarray
    head: np.ndarray

    def added_to(self, total: Arrowhead | None) -> Arrowhead:
        """In place."""
        matrix = self.matrix
        if total is None:
            head, shape = matrix.head.size, (matrix.levels, matrix.within.size)
            parts = np.zeros((head, head)), np.zeros((*shape, head)), np.zeros((*shape, shape[1]))
            total = Arrowhead(Layout.in_order(head, *shape), *parts)
        total.head[:] += self.head
        for numbers, values in matrix.entries():
            weighted = self.weights * values
            matrix.head.add_rows(weighted, numbers, stacked(total.cross))
            matrix.within.add_rows(weighted, numbers, stacked(total.blocks))
        return total
