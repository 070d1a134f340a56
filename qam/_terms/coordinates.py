"""The coordinates in which a model is fitted: identifiable, well scaled, with diagonal penalties.

Coefficients come in four systems, each with its type and its variable's name:

    Extended ──to_model──▶ Beta ──to_raw────▶ Raw      B-splines and indicators, as rows hold them
    (δ and a)              (β)  ──to_params─▶ Params   what the user sees
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from qam._errors import QAMError
from qam._linalg.cholesky import Cholesky
from qam._linalg.maps import LinearMap
from qam._terms.design import Design
from qam._terms.term import Draft

_PIN = 1e150  # a penalty that holds a column at zero, in any units
_DENSE_UP_TO = 300

Beta: TypeAlias = np.ndarray  # the model's own, for the response less its median
Extended: TypeAlias = np.ndarray  # those, then any multipliers of the pilot's spread (3.2)
Params: TypeAlias = np.ndarray


class Systems(NamedTuple):
    """The maps from β to raw coefficients, and to the user's but for their shifts."""

    to_raw: LinearMap
    to_unshifted: LinearMap
    has_constant: bool
    spare: int = 0  # columns of β beyond the user's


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
    first if they span it. A large factor's are only scaled, and it has `spare` ones at the end.
    """

    to_raw: LinearMap
    to_params: LinearMap
    has_constant: bool
    terms: list[slice]
    parts: dict[str, np.ndarray]
    penalties: np.ndarray
    penalty_names: list[str]
    places: dict[str, int]  # of every term's penalties among those; an id makes several one
    fixed: np.ndarray
    inequalities: sparse.csr_array
    variations: list[Variation]
    always_exact: bool  # the formula has a qss term
    of_levels: np.ndarray  # the columns of parametric and random terms
    spare: int

    @property
    def size(self) -> int:
        return int(self.penalties.shape[1])

    @property
    def chosen(self) -> np.ndarray:
        """Per penalty: whether its λ is left to the criterion."""
        return np.isnan(self.fixed)

    @property
    def chosen_names(self) -> list[str]:
        return [self.penalty_names[j] for j in np.flatnonzero(self.chosen)]

    @property
    def unpenalised(self) -> np.ndarray:
        return self.penalties[self.fixed != 0].sum(axis=0) + self.pins == 0

    @property
    def pins(self) -> np.ndarray:
        """The diagonal that identifies the model where a large factor has no ridge."""
        return _PIN * (np.arange(self.size) >= self.size - self.spare)

    def fixed_penalty(self, rows: float) -> np.ndarray:
        """The user's λ stand beside the mean loss, and this diagonal beside the sum."""
        return rows * np.nan_to_num(self.fixed) @ self.penalties


def unpenalised(drafts: Sequence[Draft]) -> np.ndarray:
    return np.hstack([~d.penalties[np.array(d.fixed) != 0].any(axis=0) for d in drafts])


def coordinates_for(design: Design, drafts: Sequence[Draft], systems: Systems) -> Coordinates:
    size = len(design.shifts) + systems.spare
    penalties, fixed, inequalities, variations, names = [], list[float](), [], [], list[str]()
    owners, places = dict[object, int](), dict[str, int]()
    _check_shared(drafts)
    for draft, columns in zip(drafts, design.slices, strict=True):
        if draft.inequalities is not None:
            inequalities.append(_embedded(draft.inequalities, columns, size))
        if draft.variation is not None and draft.penalties.any():
            rows = _embedded(draft.variation, columns, size)
            variations.append(Variation(draft.term.label, rows, draft.variation_lambda, len(names)))
        for j in np.flatnonzero(draft.penalties.any(axis=1)):
            name = draft.penalty_names[j]
            key = draft.shared[j] if draft.shared else len(places)
            if (place := owners.setdefault(key, len(names))) == len(names):
                penalties.append(np.zeros(size))
                names.append(name)
                fixed.append(np.nan)
            if abs(fixed[place] - draft.fixed[j]) > 0:
                raise QAMError(
                    f"{name} shares its λ with {names[place]}, but has another sp or fx."
                )
            penalties[place][columns] += draft.penalties[j]
            places[name], fixed[place] = place, np.fmax(fixed[place], draft.fixed[j])
    parts = parts_of(design)
    if systems.spare:
        label = design.terms[design.eliminated[0]].label
        parts[label] = np.r_[parts.get(label, np.zeros(0, int)), size - systems.spare : size]
    is_smooth = np.repeat([t.kind == "smooth" for t in design.terms], design.widths)
    return Coordinates(
        systems.to_raw,
        _shifted(systems.to_unshifted, design.shifts),
        systems.has_constant,
        design.slices,
        parts,
        np.reshape(penalties, (len(names), size)),
        names,
        places,
        np.array(fixed),
        sparse.vstack(inequalities, format="csr") if inequalities else sparse.csr_array((0, size)),
        variations,
        any(draft.variation is not None for draft in drafts),
        np.flatnonzero(~is_smooth),
        systems.spare,
    )


def _check_shared(drafts: Sequence[Draft]) -> None:
    first: dict[str, Draft] = {}
    for draft in (draft for draft in drafts if draft.shared):
        if set((other := first.setdefault(draft.shared[0][0], draft)).shared) != set(draft.shared):
            raise QAMError(
                f"{other.term.source} and {draft.term.source} share an id, so they need the same "
                "number of penalties."
            )


def parts_of(design: Design) -> dict[str, np.ndarray]:
    """Each part's columns, which are consecutive."""
    parts, start = {}, 0
    for part, members in (run for term in design.terms for run in groupby(term.parts)):
        parts[part] = np.arange(start, start := start + len(list(members)))
    return parts


def _shifted(to_unshifted: LinearMap, shifts: np.ndarray) -> LinearMap:
    """Rows hold a line less its mean, which the intercept takes back."""
    if not shifts.any():
        return to_unshifted
    first = sparse.eye_array(len(shifts), 1, format="csr")
    return to_unshifted - first @ (sparse.csr_array(shifts[None]) @ to_unshifted)


def _embedded(rows: np.ndarray, columns: slice, size: int) -> sparse.csr_array:
    """Rows on a term's columns, on all columns, without the entries that are only rounding."""
    rows = rows * (np.abs(rows) > 1e-13 * np.abs(rows).max(axis=1, initial=0)[:, None])
    own = sparse.csr_array(rows[rows.any(axis=1)])
    return sparse.csr_array(
        (own.data, own.indices + columns.start, own.indptr), (own.shape[0], size)
    )


def without_levels(design: Design, gram: np.ndarray) -> Systems:
    """`gram` is X'WX on the raw columns."""
    size, lines = len(design.shifts), design.parametric_columns
    dense = size <= _DENSE_UP_TO or 4 * lines > size
    transform = design.unshifted_transform.toarray() if dense else design.unshifted_transform
    whitening, has_constant = whitened(transform[:, :lines], gram / gram[0, 0])
    mixing = on_leading(whitening, size, dense)
    return Systems(transform @ mixing, mixing, has_constant)


def whitened(
    parametric: np.ndarray | sparse.sparray, mean_gram: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Orthonormal mixtures of parametric columns, with the constant first; and whether they span it.

    In these, no origin, unit or reference level affects a fit.
    """
    count = parametric.shape[1]
    if count == 0:
        return np.zeros((0, 0)), False
    whitening = Cholesky(parametric.T @ mean_gram @ parametric).inverse_root.T
    constant = (mean_gram[0] @ parametric) @ whitening  # its projection on the new columns
    if abs(constant @ constant - 1) > 1e-10:
        return whitening, False
    mirror = constant - np.eye(count)[0]
    if mirror @ mirror > 1e-12:  # a Householder reflection brings it to the front
        whitening -= 2 * np.outer(whitening @ mirror, mirror) / (mirror @ mirror)
    return whitening, True


def on_leading(block: np.ndarray, size: int, dense: bool) -> np.ndarray | sparse.csr_array:
    """`block` on the first coordinates, and the identity on the rest."""
    if not dense:
        return sparse.csr_array(sparse.block_diag([block, sparse.eye_array(size - len(block))]))
    matrix = np.eye(size)
    matrix[: len(block), : len(block)] = block
    return matrix
