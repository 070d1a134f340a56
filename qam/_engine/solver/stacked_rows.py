"""The rows of an exact fit: the data's, and under them any of total variation and of inequalities."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from qam._engine.solver.problem import Problem
from qam._linalg.arrowhead import Symmetric, head_of, plus_on_head
from qam._terms.chunks import LocalRows, RowMatrix, add_up, in_memory
from qam._terms.design import consecutive
from qam._threads import in_parallel

_FEW_ROWS = 4  # for each column: their Gram matrix then costs less than mapping the raw one


class Stacked:
    """A further row with one entry, such as a kink's, only adds to the diagonal."""

    def __init__(
        self, problem: Problem, blocks: Sequence[sparse.csr_array | None], size: int
    ) -> None:
        self.problem = problem
        self.rows = LocalRows(in_memory(problem.rows).chunks)
        self.size = size
        self.spans = consecutive([len(chunk.y) for chunk in self.rows.chunks])
        self.data = self.spans[-1].stop
        self.counts = [0 if block is None else block.shape[0] for block in blocks]
        self._dense: np.ndarray | None = None
        (first, *others), to_raw = self.rows.chunks, problem.to_raw
        if not others and self.data <= _FEW_ROWS * size and isinstance(to_raw, np.ndarray):
            self._dense = first.matrix @ to_raw
        filled = [block for block in blocks if block is not None and block.shape[0]]
        extra = sparse.vstack(filled, "csr") if filled[1:] else next(iter(filled), None)
        self._lone = self._wide = self._columns = np.zeros(0, int)
        self._values, self._mixed = np.zeros(0), np.zeros((0, size))
        if extra is not None:
            is_lone = np.diff(extra.indptr) == 1
            self._lone = self.data + np.flatnonzero(is_lone)
            self._wide = self.data + np.flatnonzero(~is_lone)
            starts = extra.indptr[:-1][is_lone]
            self._columns, self._values = extra.indices[starts].astype(int), extra.data[starts]
            self._mixed = extra[~is_lone].toarray() if len(self._wide) else self._mixed

    def _each(self, function: Callable[[RowMatrix, slice], Any]) -> Iterator[Any]:
        chunks = self.rows.chunks
        return in_parallel(lambda j: function(chunks[j].matrix, self.spans[j]), range(len(chunks)))

    def product(self, coefficients: np.ndarray) -> np.ndarray:
        result = np.empty(self.data + sum(self.counts))
        if self._dense is not None:
            np.dot(self._dense, coefficients, out=result[: self.data])
        else:
            raw = self.problem.to_raw @ coefficients
            np.concatenate(
                list(self._each(lambda matrix, _: matrix @ raw)), out=result[: self.data]
            )
        result[self._lone] = self._values * coefficients[self._columns]
        if len(self._wide):
            result[self._wide] = self._mixed @ coefficients
        return result

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        if self._dense is not None:
            result = vector[: self.data] @ self._dense
        else:
            parts = self._each(lambda matrix, at: matrix.transposed_product(vector[at]))
            result = reduce(np.add, parts) @ self.problem.to_raw
        result += np.bincount(self._columns, self._values * vector[self._lone], self.size)
        return result + vector[self._wide] @ self._mixed if len(self._wide) else result

    def data_gram(self, weights: np.ndarray) -> Symmetric:
        if self._dense is not None:
            rooted = self._dense * np.sqrt(weights[: self.data, None])
            return rooted.T @ rooted
        (raw,) = add_up(self._each(lambda matrix, at: (matrix.gram(weights[at]),)))
        return self.problem.reduce(raw)

    def with_further(self, gram: Symmetric, weights: np.ndarray) -> tuple[Symmetric, np.ndarray]:
        """Their Gram matrix is added to `gram`, but for a diagonal. None meets an eliminated level."""
        if len(self._wide):
            rooted = self._mixed[:, head_of(gram)[0]] * np.sqrt(weights[self._wide, None])
            gram = plus_on_head(gram, rooted.T @ rooted)
        return gram, np.bincount(self._columns, self._values**2 * weights[self._lone], self.size)
