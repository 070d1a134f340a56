"""The coordinates in which a model is fitted: identifiable, well scaled, with diagonal penalties.

Coefficients come in four systems, each with its type and its variable's name:

    Extended ──to_model──▶ Beta ──to_raw────▶ Raw      B-splines and indicators, as rows hold them
    (δ and a)              (β)  ──to_params─▶ Params   what the user sees
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from qam._design.design import Design
from qam._design.term import Draft

_ALIASED = 1e-12
_DENSE_UP_TO = 300

Beta: TypeAlias = np.ndarray  # the model's own, for the response less its median
Extended: TypeAlias = np.ndarray  # those, then any multipliers of the pilot's scale (3.2)
Params: TypeAlias = np.ndarray
Matrix = Any  # an array, a sparse array or IDENTITY: whatever has @ and .T


class _Identity:
    """A transform that costs nothing."""

    __array_ufunc__ = None  # makes NumPy defer to __rmatmul__

    @property
    def T(self) -> "_Identity":
        return self

    def __matmul__(self, other: Any) -> Any:
        return other

    __rmatmul__ = __matmul__


IDENTITY = _Identity()


@dataclass(frozen=True)
class Variation:
    """The total variation of a qss term is the sum of `abs(rows @ β)`."""

    label: str
    rows: sparse.csr_array
    fixed: float
    surrogate: int  # the quadratic penalty that stands in for it


@dataclass(frozen=True)
class Coordinates:
    """Raw coefficients are `to_raw @ β`, and the user's are `to_params @ β`.

    Only the parametric columns differ from the user's. Here they are orthonormal, with the constant
    first if they span it, so that no choice of origin, unit or reference level affects a fit.
    """

    to_raw: Matrix
    to_params: Matrix
    has_constant: bool
    terms: list[slice]
    parts: dict[str, np.ndarray]
    penalties: np.ndarray
    penalty_names: list[str]
    fixed: np.ndarray
    inequalities: sparse.csr_array
    variations: list[Variation]
    always_exact: bool  # the formula has a qss term
    of_levels: np.ndarray  # the columns of parametric and random terms

    @property
    def size(self) -> int:
        return int(self.to_raw.shape[1])

    @property
    def chosen(self) -> np.ndarray:
        """Per penalty: whether its λ is left to the criterion."""
        return np.isnan(self.fixed)

    @property
    def chosen_names(self) -> list[str]:
        return [self.penalty_names[j] for j in np.flatnonzero(self.chosen)]

    @property
    def unpenalised(self) -> np.ndarray:
        return self.penalties[self.fixed != 0].sum(axis=0) == 0

    def fixed_penalty(self, rows: float) -> np.ndarray:
        """The user's λ stand beside the mean loss, and this diagonal beside the sum."""
        return rows * np.nan_to_num(self.fixed) @ self.penalties


def unpenalised(drafts: Sequence[Draft]) -> np.ndarray:
    return np.hstack([~d.penalties[np.array(d.fixed) != 0].any(axis=0) for d in drafts])


def independent_columns(gram: np.ndarray) -> np.ndarray:
    """Which columns add to those before them: Gram-Schmidt on the Gram matrix, skipping the others."""
    norms = np.sqrt(np.abs(gram.diagonal()))
    kept, orthonormal = np.zeros(len(gram), dtype=bool), np.zeros(gram.shape)
    for j in range(len(gram)):
        overlaps = orthonormal[:j, :j] @ gram[j, :j]
        remainder = np.r_[-overlaps @ orthonormal[:j, :j], 1.0]
        square = gram[j, j] - overlaps @ overlaps
        # Rounding in the square grows with the size of the parts that had to cancel.
        if square > _ALIASED * np.sum((remainder * norms[: j + 1]) ** 2):
            orthonormal[j, : j + 1], kept[j] = remainder / np.sqrt(square), True
    return kept


def coordinates_for(design: Design, drafts: Sequence[Draft], mean_gram: np.ndarray) -> Coordinates:
    """`mean_gram` is X'WX / n on the raw columns."""
    transform, size = design.unshifted_transform, len(design.shifts)
    count = sum(len(t.columns) for t in design.terms if t.kind in ("intercept", "parametric"))
    whitening, has_constant = _whitening(transform[:, :count], mean_gram)
    unshift = np.eye(count)
    unshift[:1] -= design.shifts[:count]
    penalties = block_diag(*(draft.penalties for draft in drafts))
    effective = penalties.any(axis=1)
    position = np.cumsum(effective) - 1
    first_penalty = np.cumsum([0, *(len(draft.penalties) for draft in drafts)])
    inequalities = [sparse.csr_array((0, size))]
    variations = []
    for draft, columns, first in zip(drafts, design.slices, first_penalty, strict=False):
        if draft.inequalities is not None:
            inequalities.append(_embedded(draft.inequalities, columns, size))
        if draft.variation is not None and draft.penalties.any():
            rows = _embedded(draft.variation, columns, size)
            variations.append(
                Variation(draft.term.label, rows, draft.variation_lambda, int(position[first]))
            )
    names = [name for draft in drafts for name in draft.penalty_names]
    parts = np.array([part for term in design.terms for part in term.parts])
    return Coordinates(
        transform @ _on_leading(whitening, size),
        _on_leading(unshift @ whitening, size),
        has_constant,
        design.slices,
        {str(part): np.flatnonzero(parts == part) for part in dict.fromkeys(parts)},
        penalties[effective],
        [name for name, used in zip(names, effective, strict=True) if used],
        np.array([value for draft in drafts for value in draft.fixed])[effective],
        sparse.vstack(inequalities, format="csr") if inequalities[1:] else inequalities[0],
        variations,
        any(draft.variation is not None for draft in drafts),
        np.flatnonzero([term.kind != "smooth" for term in design.terms for _ in term.columns]),
    )


def _whitening(parametric: sparse.csr_array, mean_gram: np.ndarray) -> tuple[np.ndarray, bool]:
    count = parametric.shape[1]
    if count == 0:
        return np.zeros((0, 0)), False
    root = np.linalg.cholesky(parametric.T @ mean_gram @ parametric)
    whitening = solve_triangular(root, np.eye(count), lower=True).T
    constant = (mean_gram[0] @ parametric) @ whitening  # its projection on the new columns
    if abs(constant @ constant - 1) > 1e-10:
        return whitening, False
    mirror = constant - np.eye(count)[0]
    if mirror @ mirror > 1e-12:  # a Householder reflection brings it to the front
        whitening -= 2 * np.outer(whitening @ mirror, mirror) / (mirror @ mirror)
    return whitening, True


def _on_leading(block: np.ndarray, size: int) -> Matrix:
    """`block` on the first coordinates, and the identity on the rest."""
    if size <= _DENSE_UP_TO or 4 * len(block) > size:
        return block_diag(block, np.eye(size - len(block)))
    return sparse.csr_array(sparse.block_diag([block, sparse.eye_array(size - len(block))]))


def _embedded(rows: np.ndarray, columns: slice, size: int) -> sparse.csr_array:
    """Rows on a term's columns, on all columns, without the entries that are only rounding."""
    full = np.zeros((len(rows), size))
    full[:, columns] = rows * (np.abs(rows) > 1e-13 * np.abs(rows).max(axis=1, initial=0)[:, None])
    return sparse.csr_array(full[full.any(axis=1)])
