"""The one seam: every step that is linear in n is a sum over chunks of rows."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from qam._linalg.arrowhead import Layout, Symmetric
from qam._linalg.maps import LevelMap, LinearMap, lifted, reduced
from qam._progress import tick
from qam._terms.crossing import CrossedMatrix
from qam._terms.many_levels import GramPart, GroupedMatrix
from qam._terms.matrix import SplitMatrix
from qam._threads import in_parallel

_LONGEST_CHUNK = 65_536
_WORTH_SHARING = 20_000  # fewer rows are done before a second thread wakes,
_USUAL_COLUMNS = 250  # unless they have more columns than this

Sums = tuple[Any, ...]
RowMatrix = SplitMatrix | GroupedMatrix | CrossedMatrix
Raw: TypeAlias = np.ndarray  # coefficients of the functions that rows hold; see coordinates.py


@dataclass(frozen=True)
class Chunk:
    """A row's residual is (y - x'b) / sigma, and it counts `weight` times.

    `carried` holds further columns by their role, such as a cluster or a time, a value per row.
    """

    matrix: RowMatrix
    y: np.ndarray
    weight: np.ndarray
    sigma: np.ndarray
    carried: Mapping[str, np.ndarray] = field(default_factory=dict)

    def residuals(self, raw: np.ndarray) -> np.ndarray:
        return (self.y - self.matrix @ raw) / self.sigma

    def take(self, rows: np.ndarray | slice) -> "Chunk":
        carried = {role: column[rows] for role, column in self.carried.items()}
        own = self.y[rows], self.weight[rows], self.sigma[rows]
        return Chunk(self.matrix.take(rows), *own, carried)


class Rows(Protocol):
    """Chunks, wherever they live. Functions given to it must not change their chunk."""

    def sum(self, function: Callable[..., Sums], *arguments: Any) -> Sums:
        """Add up, item by item, the tuples that `function(chunk, *arguments)` returns."""

    def map(self, function: Callable[..., Chunk], *arguments: Any) -> "Rows":
        """The rows that `function(chunk, *arguments)` makes. Only in memory may the matrix change."""


@dataclass(frozen=True)
class LocalRows:
    """Chunks in memory. Their sizes depend on the model alone, so threads do not change a sum.

    Values per row come and go in the order of training. If the chunks have another, it is `order`.
    """

    chunks: tuple[Chunk, ...]
    order: np.ndarray | None = None

    def sum(self, function: Callable[..., Sums], *arguments: Any) -> Sums:
        tick()
        return add_up(in_parallel(lambda chunk: function(chunk, *arguments), self.chunks))

    def map(self, function: Callable[..., Chunk], *arguments: Any) -> "LocalRows":
        chunks = in_parallel(lambda chunk: function(chunk, *arguments), self.chunks)
        return LocalRows(tuple(chunks), self.order)

    def gather(self, function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        """One value per row."""
        values = np.hstack(
            list(in_parallel(lambda chunk: function(chunk, *arguments), self.chunks))
        )
        if self.order is not None:
            values[self.order] = values.copy()
        return values

    def split(self, per_row: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([len(chunk.y) for chunk in self.chunks[:-1]], dtype=int)
        return np.split(per_row if self.order is None else per_row[self.order], ends)

    def with_response(self, y: np.ndarray) -> "LocalRows":
        pairs = zip(self.chunks, self.split(y), strict=True)
        return LocalRows(tuple(replace(chunk, y=part) for chunk, part in pairs), self.order)

    def carrying(self, columns: Mapping[str, np.ndarray]) -> "LocalRows":
        parts = {role: self.split(column) for role, column in columns.items()}
        chunks = (
            replace(chunk, carried={**chunk.carried, **{role: x[j] for role, x in parts.items()}})
            for j, chunk in enumerate(self.chunks)
        )
        return LocalRows(tuple(chunks), self.order)

    def weighted(self, weights: np.ndarray) -> "LocalRows":
        """The same rows, without those whose new weight is zero; and in the chunks' order."""
        pairs = zip(self.chunks, self.split(weights), strict=True)
        return LocalRows(tuple(replace(c, weight=w).take(np.flatnonzero(w)) for c, w in pairs))

    def restricted(self, positions: np.ndarray) -> "LocalRows":
        weights = self.gather(lambda chunk: chunk.weight)
        return self.weighted(weights * np.bincount(positions, minlength=len(weights)))


@dataclass(frozen=True)
class RowsInCoordinates:
    """Its `coefficients`, θ in formulas, are whatever `to_raw` maps to raw ones: `Beta` or `Extended`.

    `gram` is Σ w x x' / σ² in those coordinates, and `count` is Σ w.
    """

    rows: Rows
    to_raw: LinearMap
    gram: Symmetric
    count: float

    @property
    def raw_layout(self) -> Layout | None:
        """If levels are eliminated."""
        return self.to_raw.target if isinstance(self.to_raw, LevelMap) else None

    def reduce(self, raw_matrix: Symmetric) -> Symmetric:
        return reduced(raw_matrix, self.to_raw)

    def lift(self, matrix: Symmetric) -> Symmetric:
        return lifted(matrix, self.to_raw)


def of_block_sums(sums: np.ndarray, layout: Layout) -> GroupedMatrix | CrossedMatrix:
    return (CrossedMatrix if layout.links else GroupedMatrix).of_sums(sums, layout)


def in_memory(rows: Rows) -> LocalRows:
    """For a step that the table of options keeps away from Dask."""
    assert isinstance(rows, LocalRows)
    return rows


def add_up(parts: Iterable[Sums]) -> Sums:
    """The empty tuple stands for no rows."""
    total: Sums = ()
    for part in filter(None, parts):
        total = tuple(map(_plus, total or [None] * len(part), part))
    return total


def _plus(total: Any, part: Any) -> Any:
    if isinstance(part, GramPart):
        return part.added_to(total)
    return part if total is None else total + part


def chunk_slices(rows: int, columns: int = 0) -> list[slice]:
    is_small = rows * np.clip(columns / _USUAL_COLUMNS, 1, 5) < _WORTH_SHARING
    count = 1 if is_small else 2 * -(-rows // (2 * _LONGEST_CHUNK))
    return [slice(j * rows // count, (j + 1) * rows // count) for j in range(count)]
