"""A small problem that has the same criteria as one with very many levels, for the search over λ.

Scale each level's column to unit curvature. Levels whose penalties then agree can be rotated among
themselves, which changes no criterion, until only a few still meet the head or any vector of
interest. One column, counted as often as it stands for, replaces the others. So that they agree,
penalties within a tenth of one another are given their mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qam._engine.solver.problem import Expansion
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import Arrowhead, Layout
from qam._threads import in_parallel

_ALIKE = 0.1  # in log penalty
_FEWEST = 25  # levels for each column of the head: with fewer, pooling saves little


class Pooled(NamedTuple):
    expansion: Expansion
    penalties: Penalties
    direction: np.ndarray  # whose product with θ - θ₀ is as before


def pooled(expansion: Expansion, penalties: Penalties, direction: np.ndarray) -> Pooled:
    """The same three, if there is nothing to gain."""
    H = expansion.hessian
    if (
        not isinstance(H, Arrowhead)
        or H.blocks.shape[1] > 1
        or np.ndim(penalties.copies)
        or len(H.blocks) < _FEWEST * (len(H.head) + 3)
    ):
        return Pooled(expansion, penalties, direction)
    head, levels, curvature = H.layout.head, H.layout.levels[:, 0], H.blocks[:, 0, 0]
    roots = np.sqrt(np.maximum(curvature, 1e-12 * curvature.mean()))
    acting = np.flatnonzero(penalties.weights[:, levels].any(axis=1))
    prices = np.broadcast_to(penalties.prices, len(H))
    traits = (
        np.vstack([penalties.weights[np.ix_(acting, levels)], penalties.fixed[levels]]) / roots**2
    )
    traits = np.vstack([traits, prices[levels]])
    departure = expansion.coefficients - penalties.origin
    scaled = departure[levels] * curvature, expansion.gradient[levels], direction[levels]
    vectors = np.column_stack(scaled)

    def pool(members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.hstack([vectors[members], H.cross[members, 0]])
        rows /= roots[members, None]
        if len(rows) <= rows.shape[1]:
            return rows, traits[:, members].T, np.ones(len(rows))
        few = np.vstack([_fewer_rows(rows), 0 * rows[0]])
        copies = np.append(np.ones(len(few) - 1), len(rows) - len(few) + 1)
        return few, np.tile(traits[:, members].mean(axis=1), (len(few), 1)), copies

    rows, own, copies = map(np.concatenate, zip(*in_parallel(pool, _alike(traits)), strict=True))
    layout, ones = Layout.in_order(len(head), len(rows), 1), np.ones((len(rows), 1, 1))
    hessian = Arrowhead(layout, H.head, rows[:, None, 3:].copy(), ones)
    departure, gradient, direction = (
        np.r_[vector[head], rows[:, j]]
        for j, vector in enumerate((departure, expansion.gradient, direction))
    )
    weights = np.pad(penalties.weights[:, head], ((0, 0), (0, len(rows))))
    weights[acting, len(head) :] = own[:, :-2].T
    fixed, copies = np.r_[penalties.fixed[head], own[:, -2]], np.r_[np.ones(len(head)), copies]
    few = Penalties(weights, fixed, 0 * fixed, np.r_[prices[head], own[:, -1]] * copies, copies)
    return Pooled(Expansion(departure, expansion.value, gradient, hessian), few, direction)


def _alike(traits: np.ndarray) -> list[np.ndarray]:
    """The members of each set of levels that agree in every trait."""
    steps = np.round(np.log(np.maximum(traits, 1e-300)) / _ALIKE).astype(np.int16)
    order = np.lexsort(steps)
    return np.split(order, 1 + np.flatnonzero(np.diff(steps[:, order]).any(axis=0)))


def _fewer_rows(rows: np.ndarray) -> np.ndarray:
    """R with R'R = rows' rows, by Cholesky's method with pivoting."""
    gram = rows.T @ rows
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    upper, pivots, rank, _ = lapack.dpstrf(gram / np.outer(norms, norms))
    return np.triu(upper)[:rank, np.argsort(pivots)] * norms
