"""What every basis provides, and the natural form in which all penalties are diagonal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from qam import _constants as constants

_LARGEST_COEFFICIENT = 1e3


Saveable = TypeVar("Saveable", bound=type)
SAVED_FUNCTIONS: dict[str, type] = {}  # the only classes that a saved file can name


@dataclass(frozen=True)
class Block:
    """Rows of a matrix with `size` columns: each row's nonzeros, or all its entries if dense.

    Where the nonzeros come in runs of four neighbours, `index` holds only the first of each.
    """

    index: np.ndarray | None
    value: np.ndarray
    size: int

    def columns(self) -> np.ndarray:
        """Of each value. It broadcasts against them."""
        if self.index is None:
            return np.arange(self.size, dtype=np.uint32)[None]
        if self.index.shape == self.value.shape:
            return self.index
        return (self.index[:, :, None] + np.arange(4, dtype=np.uint32)).reshape(self.value.shape)

    def dense(self) -> np.ndarray:
        if self.index is None:
            return self.value
        rows = len(self.value)
        cells = self.columns() + self.size * np.arange(rows)[:, None]
        sums = np.bincount(cells.ravel(), self.value.ravel(), rows * self.size)
        return sums.reshape(rows, self.size).astype(float, copy=False)

    def to_sparse(self) -> sparse.csr_array:
        rows, width = self.value.shape
        columns = np.broadcast_to(self.columns(), self.value.shape).ravel()
        content = self.value.ravel(), columns, np.arange(rows + 1) * width
        return sparse.csr_array(content, shape=(rows, self.size))


class RawFunctions(Protocol):
    """Raw functions of some covariates. Rows hold these; any mixing of them is done on p × p."""

    @property
    def size(self) -> int: ...

    def __call__(self, columns: Sequence[np.ndarray]) -> Block: ...


@dataclass(frozen=True)
class Basis:
    """The functions `raw(x) @ transform`, of which the first is 1 if `has_constant`.

    Penalty j is the sum of `penalties[j] * coefficients**2`. A shape holds where
    `inequalities @ coefficients >= 0`. Total variation is the sum of `abs(variation @ coefficients)`.
    """

    raw: RawFunctions
    transform: np.ndarray
    penalties: np.ndarray
    has_constant: bool = True
    inequalities: np.ndarray | None = None
    variation: np.ndarray | None = None

    @property
    def size(self) -> int:
        return int(self.transform.shape[1])

    def without_null_space(self) -> "Basis":
        """But for the constant."""
        kept = self.penalties.any(axis=0) | (np.arange(self.size) == 0)
        inequalities = None if self.inequalities is None else self.inequalities[:, kept]
        return Basis(self.raw, self.transform[:, kept], self.penalties[:, kept], True, inequalities)

    def shrunk(self) -> "Basis":
        penalty = self.penalties.sum(axis=0)
        floor = null_space_penalty(penalty)
        return replace(self, penalties=np.r_[0.0, np.maximum(penalty[1:], floor)][None])


def null_space_penalty(penalty: np.ndarray) -> float:
    """A little less than that of the smoothest curve (Marra and Wood 2011)."""
    return (
        float(constants.NULL_SPACE_SHRINKAGE * penalty[penalty > 0].min()) if penalty.any() else 1.0
    )


def natural_form(
    reference: np.ndarray, null: np.ndarray, curved: np.ndarray, rotate: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """A transform that is orthonormal on `reference` and keeps the penalty diagonal, and the penalty.

    `reference` holds the raw functions at some points, times the root of each point's share. The
    columns of `null` cost nothing, the first being the constant; those of `curved` have the
    identity as their penalty. Working with this root, never with the penalty matrix, keeps the
    basis sound when knot spacings differ by many orders of magnitude.
    """
    null = _orthonormal(reference, null)
    overlaps = (reference @ null).T @ reference
    for _ in range(2):
        curved = curved - null @ (overlaps @ curved)
    penalty = np.ones(curved.shape[1])
    if rotate and curved.size:
        values = reference @ curved
        curved = curved @ np.linalg.svd(values, full_matrices=len(values) < len(penalty))[2].T
        # A function that no point supports must not be scaled up without bound.
        norms = np.maximum(
            np.linalg.norm(reference @ curved, axis=0),
            np.abs(curved).max(axis=0) / _LARGEST_COEFFICIENT,
        )
        signs = np.where(np.exp(np.linspace(0, 3, len(curved))) @ curved < 0, -1.0, 1.0)
        curved, penalty = curved * (signs / norms), norms**-2
    return np.hstack([null, curved]), np.concatenate([np.zeros(null.shape[1]), penalty])


def _orthonormal(reference: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Gram-Schmidt in the given order, without the columns that add nothing."""
    kept = columns[:, :0]
    for column in columns.T:
        before = np.linalg.norm(reference @ column)
        for _ in range(2):
            column = column - kept @ ((reference @ kept).T @ (reference @ column))
        if (after := np.linalg.norm(reference @ column)) > 1e-9 * before:
            kept = np.column_stack([kept, column / after])
    return kept


def saved_as(name: str) -> Callable[[Saveable], Saveable]:
    """Let a dataclass of raw functions be saved, field by field, under a name that never changes."""

    def register(kind: Saveable) -> Saveable:
        SAVED_FUNCTIONS[name] = kind
        return kind

    return register


@saved_as("constant")
@dataclass(frozen=True)
class Constant:
    @property
    def size(self) -> int:
        return 1

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        shape = (len(columns[0]), 1)
        return Block(np.zeros(shape, dtype=np.uint32), np.ones(shape), 1)


def constant() -> Basis:
    """All that can be learned from a covariate with a single value."""
    one = np.ones((1, 1))
    return Basis(Constant(), one, 0 * one)
