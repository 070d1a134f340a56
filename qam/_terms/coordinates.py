"""The coordinates in which a model is fitted: identifiable, well scaled, with diagonal penalties.

Coefficients come in four systems, each with its type and its variable's name:

    Extended ──to_model──▶ Beta ──to_raw────▶ Raw      B-splines and indicators, as rows hold them
    (δ and a)              (β)  ──to_params─▶ Params   what the user sees
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from qam._errors import QAMError
from qam._linalg.arrowhead import Arrowhead, Symmetric, as_dense, head_of
from qam._linalg.cholesky import Cholesky
from qam._linalg.maps import LinearMap
from qam._terms.clusters import GroupEffects
from qam._terms.design import Design, consecutive
from qam._terms.term import Draft

PIN = 1e150  # a penalty that holds a column at zero, in any units
_DENSE_UP_TO = 150

Beta: TypeAlias = np.ndarray  # the model's own, for the response less its median
Extended: TypeAlias = np.ndarray  # those, then any multipliers of the pilot's spread (3.2)
Params: TypeAlias = np.ndarray
_ALIASED = 1e-12


class Systems(NamedTuple):
    """The maps from β to raw coefficients, and to the user's but for their shifts."""

    to_raw: LinearMap
    to_unshifted: LinearMap
    has_constant: bool
    spare: Mapping[str, int] = {}  # by term: columns of β beyond the user's


@dataclass(frozen=True)
class Variation:
    """The total variation of a qss term is the sum of `abs(rows @ β)`."""

    label: str
    rows: sparse.csr_array
    fixed: float
    surrogate: int  # the quadratic penalty that stands in for it
    broken_line: np.ndarray | None = None  # its columns, if it is one and the model has a constant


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
    effects: Mapping[str, GroupEffects] = field(default_factory=dict)  # by a grouping's role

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

    @cached_property
    def owners(self) -> np.ndarray:
        """The position in `parts` of each column's part."""
        owners = np.zeros(self.size, int)
        for j, columns in enumerate(self.parts.values()):
            owners[columns] = j
        return owners

    @cached_property
    def are_parametric(self) -> np.ndarray:
        """Whether each part has no penalty of its own."""
        return np.bincount(self.owners, self.penalties.any(axis=0), len(self.parts)) == 0

    @property
    def pins(self) -> np.ndarray:
        """The diagonal that identifies the model where a large factor has no ridge."""
        return PIN * (np.arange(self.size) >= self.size - self.spare)

    def fixed_penalty(self, rows: float) -> np.ndarray:
        """The user's λ stand beside the mean loss, and this diagonal beside the sum."""
        return rows * np.nan_to_num(self.fixed) @ self.penalties


def unpenalised(drafts: Sequence[Draft]) -> np.ndarray:
    return np.hstack([~d.penalties[np.array(d.fixed) != 0].any(axis=0) for d in drafts])


def coordinates_for(design: Design, drafts: Sequence[Draft], systems: Systems) -> Coordinates:
    size = len(design.shifts) + sum(systems.spare.values())
    penalties, fixed, inequalities, variations, names = [], list[float](), [], [], list[str]()
    owners, places = dict[object, int](), dict[str, int]()
    _check_shared(drafts)
    for draft, columns in zip(drafts, design.slices, strict=True):
        if draft.inequalities is not None:
            inequalities.append(_embedded(draft.inequalities, columns, size))
        if draft.variation is not None and draft.penalties.any():
            rows = _embedded(draft.variation, columns, size)
            is_line = len(draft.term.variables) == 1 and systems.has_constant
            own = np.arange(size)[columns] if is_line else None
            variations.append(
                Variation(draft.term.label, rows, draft.variation_lambda, len(names), own)
            )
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
    spans = consecutive(list(systems.spare.values()), start=len(design.shifts))
    for label, at in zip(systems.spare, spans, strict=True):
        if at.stop > at.start:
            parts[label] = np.r_[parts.get(label, np.zeros(0, int)), at]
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
        size - len(design.shifts),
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
    dense = size <= _DENSE_UP_TO or design.unshifted_transform.nnz + 2 * lines**2 > size**2 / 6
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


def independent_columns(gram: np.ndarray, norms: np.ndarray | None = None) -> np.ndarray:
    """Gram-Schmidt on the Gram matrix, skipping the others. `norms` are from before any projection."""
    norms = np.sqrt(np.abs(gram.diagonal())) if norms is None else norms
    kept, orthonormal = np.zeros(len(gram), dtype=bool), np.zeros(gram.shape)
    for j in range(len(gram)):
        overlaps = orthonormal[:j, :j] @ gram[j, :j]
        remainder = np.append(-overlaps @ orthonormal[:j, :j], 1.0)
        square = gram[j, j] - overlaps @ overlaps
        # Rounding in the square grows with the size of the parts that had to cancel.
        if square > _ALIASED * np.sum((remainder * norms[: j + 1]) ** 2):
            orthonormal[j, : j + 1], kept[j] = remainder / np.sqrt(square), True
    return kept


def independent_of_levels(
    gram: np.ndarray, sums: np.ndarray, counts: np.ndarray, earlier: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same for columns and for a factor's levels, which stand after the `earlier` columns.

    `sums` holds each level's sums of the columns. A level that is not offered has a count of zero.
    """
    levels = counts > 0
    means = sums * np.divide(1, counts, out=0 * counts, where=levels)[:, None]
    within = gram - sums.T @ means
    varies = independent_columns(within, np.sqrt(np.abs(gram.diagonal())))
    kept = np.r_[independent_columns(gram[:earlier, :earlier]), varies[earlier:]]
    # An earlier column that the levels could make up displaces the last level that it needs.
    slopes = Cholesky(within[np.ix_(varies, varies)]).solve(within[np.ix_(varies, kept & ~varies)])
    recipes = (means[:, kept & ~varies] - means[:, varies] @ slopes).T
    for j, recipe in enumerate(recipes):
        last = np.flatnonzero(np.abs(recipe) > 1e-6 * np.abs(recipe).max())[-1]
        recipes[j + 1 :] -= np.outer(recipes[j + 1 :, last] / recipe[last], recipe)
        levels[last] = False
    return kept, levels


def identified(gram: Symmetric, unpenalised: np.ndarray) -> np.ndarray:
    """For every column: whether it is penalised, or independent of the unpenalised ones before it."""
    kept = np.ones(len(gram), dtype=bool)
    if not isinstance(gram, Arrowhead):
        kept[unpenalised] = independent_columns(as_dense(gram)[np.ix_(unpenalised, unpenalised)])
        return kept
    head, levels, links = gram.layout.head, gram.layout.levels[:, 0], gram.layout.links
    free, factors = unpenalised[head], [True] if links is None else links.constants.T != 0
    for offered in [own for f in factors if (own := unpenalised[levels] & f).any()] or [levels < 0]:
        lines, filled = independent_of_levels(
            gram.head[np.ix_(free, free)],
            gram.cross[:, 0, free],
            gram.blocks[:, 0, 0] * offered,
            int(np.sum(head[free] < levels[offered].min(initial=len(gram)))),
        )
        kept[head[free]] &= lines
        kept[levels] &= filled | ~offered
    return kept


def independent_in(design: Design, free: np.ndarray, gram: Symmetric) -> np.ndarray:
    """The same for the user's columns, of which those that are `free` are unpenalised."""
    kept = np.ones(len(free), dtype=bool)
    is_shared = np.repeat(
        [j not in design.eliminated for j in range(len(design.terms))], design.widths
    )
    columns = design.shared.unshifted_transform.toarray()[:, free[is_shared]]
    shared, among = free & is_shared, columns.T @ head_of(gram)[1] @ columns
    if shared.sum() == free.sum():
        kept[shared] = independent_columns(among)
        return kept
    for place, own in design.fixed_factors(gram):
        at, factor = design.slices[place], design.terms[place].transform
        counts, earlier = own.blocks[:, 0, 0] * factor.sum(axis=1), int(shared[: at.start].sum())
        lines, levels = independent_of_levels(among, own.cross[:, 0] @ columns, counts, earlier)
        kept[shared] &= lines
        kept[at] = levels @ factor > 0
    return kept
