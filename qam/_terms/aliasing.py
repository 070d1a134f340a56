"""Which unpenalised columns add nothing to those before them."""

import numpy as np

from qam._linalg.arrowhead import Arrowhead, Symmetric, as_arrowhead, as_dense, head_of
from qam._linalg.cholesky import Cholesky
from qam._terms.design import Design

_ALIASED = 1e-12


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
    head, levels = gram.layout.head, gram.layout.levels[:, 0]
    free, offered = unpenalised[head], unpenalised[levels]
    kept[head[free]], filled = independent_of_levels(
        gram.head[np.ix_(free, free)],
        gram.cross[:, 0, free],
        gram.blocks[:, 0, 0] * offered,
        int(np.sum(head[free] < levels.min())),
    )
    kept[levels] = filled | ~offered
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
    gram = as_arrowhead(gram)
    at, factor = design.slices[design.eliminated[0]], design.terms[design.eliminated[0]].transform
    counts, earlier = gram.blocks[:, 0, 0] * factor.sum(axis=1), int(shared[: at.start].sum())
    kept[shared], levels = independent_of_levels(among, gram.cross[:, 0] @ columns, counts, earlier)
    kept[at] = levels @ factor > 0
    return kept
