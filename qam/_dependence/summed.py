"""The columns whose sums over blocks are taken, and how those sums come back to a problem's coordinates."""

from dataclasses import dataclass

import numpy as np

from qam._dependence.blocks import gram_of
from qam._linalg.arrowhead import Layout, Symmetric, head_of, plus_diagonal, plus_on_head
from qam._linalg.maps import centring
from qam._terms.chunks import Chunk, RowsInCoordinates, of_block_sums
from qam._terms.many_levels import GramPart
from qam._terms.matrix import block_totals

RIDGE = 1e-7  # over a Gram matrix's diagonal: levels may span some of the head's columns


@dataclass(frozen=True)
class AllColumns:
    """For blocks in which no eliminated factor varies."""

    layout: Layout | None

    def sums(self, chunk: Chunk, weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return chunk.matrix.block_sums(weights, numbers)

    def gram(self, sums: np.ndarray) -> np.ndarray | GramPart:
        return gram_of(sums, self.layout)

    def product(self, values: np.ndarray, sums: np.ndarray) -> np.ndarray:
        if self.layout is None:
            return values @ sums
        return of_block_sums(sums, self.layout).transposed_product(values)

    def matrix_in(self, problem: RowsInCoordinates, gram: Symmetric) -> Symmetric:
        return problem.reduce(gram)

    def vector_in(self, problem: RowsInCoordinates, product: np.ndarray) -> np.ndarray:
        return product @ problem.to_raw


@dataclass(frozen=True)
class HeadColumns(AllColumns):
    """For blocks that hold many eliminated levels, whose sums would fill the arrowhead in.

    The head's columns are summed less what the levels can fit of them, and the levels' own are left out.
    """

    raw: np.ndarray  # those combinations of the raw columns

    @classmethod
    def of(cls, problem: RowsInCoordinates) -> "HeadColumns":
        gram, (places, _) = problem.gram, head_of(problem.gram)
        head = np.zeros((len(gram), len(places)))
        head[places] = np.eye(len(places))
        return cls(
            None, problem.to_raw @ (centring(plus_diagonal(gram, RIDGE * gram.diagonal())) @ head)
        )

    def sums(self, chunk: Chunk, weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return block_totals(chunk.matrix.to_sparse() @ self.raw * weights[:, None], numbers)

    def matrix_in(self, problem: RowsInCoordinates, gram: Symmetric) -> Symmetric:
        return plus_on_head(0 * problem.gram, head_of(gram)[1])

    def vector_in(self, problem: RowsInCoordinates, product: np.ndarray) -> np.ndarray:
        return np.bincount(head_of(problem.gram)[0], product, len(problem.gram))
