"""Functions of ρ on a quadratic expansion, which need no pass over the rows, and Newton's method for them.

A small problem that has the same criteria as one with very many levels, for the search over λ.

Scale each level's column to unit curvature. Levels whose penalties then agree can be rotated among
themselves, which changes no criterion, until only a few still meet the head or any vector of
interest. One column, counted as often as it stands for, replaces the others. So that they agree,
penalties within a tenth of one another are given their mean.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from qam._engine.tuning.penalties import LogLambdaBounds, Penalties
from qam._jit import MATRIX, NUMBERS, OUT_MATRIX, VECTOR, kernel
from qam._linalg.arrowhead import Arrowhead, Layout, Symmetric, outer
from qam._linalg.cholesky import pivoted_root
from qam._linalg.elimination import Factor, factored
from qam._linalg.maps import Expansion
from qam._progress import tick
from qam._threads import in_parallel

_ALIKE = 0.1  # in log penalty
_SLAB = 1024  # levels at a time, which stay in the cache
_FEWEST = 25  # levels for each column of the head: with fewer, pooling saves little
GradientAndHessian = tuple[np.ndarray, np.ndarray]  # gradient and Hessian in ρ
_LONGEST_STEP = 3.0
_MOST_STEPS = 60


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
        or H.layout.links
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
    vectors, cross, width = np.column_stack(scaled), H.cross[:, 0], len(head) + 3

    def rows_of(members: np.ndarray) -> np.ndarray:
        _gather(vectors, cross, roots, members, rows := np.empty((len(members), width)))
        return rows

    def pool(members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if len(members) <= width:
            return rows_of(members), traits[:, members].T, np.ones(len(members))
        slabs = map(rows_of, np.array_split(members, len(members) // _SLAB + 1))
        few = np.vstack(
            [pivoted_root(reduce(add, (rows.T @ rows for rows in slabs))), np.zeros(width)]
        )
        copies = np.append(np.ones(len(few) - 1), len(members) - len(few) + 1)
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


@kernel(MATRIX, MATRIX, VECTOR, NUMBERS, OUT_MATRIX)
def _gather(
    left: np.ndarray, right: np.ndarray, divisors: np.ndarray, members: np.ndarray, rows: np.ndarray
) -> None:
    for i, member in enumerate(members):
        scale, first = 1 / divisors[member], np.uint64(left.shape[1])
        for j in range(left.shape[1]):
            rows[i, j] = scale * left[member, j]
        for j in range(right.shape[1]):
            rows[i, first + np.uint64(j)] = scale * right[member, j]


def _alike(traits: np.ndarray) -> list[np.ndarray]:
    """The members of each set of levels that agree in every trait."""
    traits = traits[np.r_[True, np.ptp(traits[1:], axis=1) > 0]]
    steps = np.round(np.log(np.maximum(traits, 1e-300)) / _ALIKE).astype(np.int16)
    order = np.lexsort(steps)
    return np.split(order, 1 + np.flatnonzero(np.diff(steps[:, order]).any(axis=0)))


class PenalisedSolution:
    """With H the Hessian and S the penalty, P = (H + S)⁻¹ and δ = θ - origin.

    Where levels are eliminated, second derivatives leave out P's entries between two levels. They
    only guide the steps of a search.
    """

    def __init__(
        self,
        expansion: Expansion,
        penalties: Penalties,
        rho: np.ndarray,
        factor: Factor | None = None,
    ) -> None:
        self.expansion, self.penalties, self.rho = expansion, penalties, rho
        self.penalty = penalties.at(rho)
        self.factor = factor or factored(expansion.hessian, self.penalty.diagonal)
        self.departure = self.factor.solve(expansion.pull_from(penalties.origin))
        self.coefficients = penalties.origin + self.departure

    def at(self, rho: np.ndarray) -> "PenalisedSolution":
        same = (rho == self.rho).all()
        return self if same else PenalisedSolution(self.expansion, self.penalties, rho)

    def among_all(self, expansion: Expansion, penalties: Penalties) -> "PenalisedSolution":
        """The solution that this one stands for, if its levels are pooled. It has the same edf."""
        if expansion is self.expansion:
            return self
        whole = PenalisedSolution(expansion, penalties, self.rho)
        whole.edf = self.edf
        return whole

    def to_search(
        self, direction: np.ndarray | None = None
    ) -> tuple["PenalisedSolution", np.ndarray]:
        """Itself, or its like with very many levels pooled; and a linear function of θ to match."""
        given = np.zeros(len(self.coefficients)) if direction is None else direction
        expansion, penalties, direction = pooled(self.expansion, self.penalties, given)
        same = expansion is self.expansion
        return self if same else PenalisedSolution(expansion, penalties, self.rho), direction

    @cached_property
    def loss(self) -> float:
        return self.expansion.value_at(self.coefficients)

    @cached_property
    def parts(self) -> np.ndarray:
        """∂S/∂ρ, a row per ρ."""
        return np.exp(self.rho)[:, None] * self.penalties.weights

    @property
    def inverse(self) -> Symmetric:
        return self.factor.inverse

    @property
    def shrinkage(self) -> np.ndarray:
        """The diagonal of PS: the share of each column that the penalty takes away."""
        return self.factor.inverse_diagonal * self.penalty.diagonal

    @cached_property
    def edf(self) -> float:
        """With each column's at its price K."""
        return float((self.penalties.prices * (1 - self.shrinkage)).sum())

    @cached_property
    def sandwich(self) -> Symmetric:
        """PKSP, which is also the derivative of edf in H."""
        return self.factor.around(self.penalties.prices * self.penalty.diagonal)

    @cached_property
    def coefficient_derivatives(self) -> np.ndarray:
        """∂θ/∂ρⱼ = -P λⱼSⱼδ (4.2), a row per ρ."""
        return self.factor.solve((self.parts * -self.departure).T).T

    def linear_derivatives(self, direction: np.ndarray) -> GradientAndHessian:
        """Of direction'θ."""
        gradient = self.coefficient_derivatives @ direction
        mixed = -(self.parts * self.factor.solve(direction)) @ self.coefficient_derivatives.T
        return gradient, mixed + mixed.T + np.diag(gradient)

    def loss_derivatives(self) -> GradientAndHessian:
        gradient, hessian = self.linear_derivatives(-self.penalty.diagonal * self.departure)
        moves = self.coefficient_derivatives
        return gradient, hessian + moves @ self.expansion.hessian @ moves.T

    def edf_derivatives(self) -> GradientAndHessian:
        """With H held fixed."""
        P = self.inverse
        prices: Symmetric | float = self.penalties.prices
        if isinstance(prices, np.ndarray):  # the mean of two columns' prices
            halves = np.column_stack([prices, np.ones(len(P))])
            prices = outer(halves / 2, halves[:, ::-1], P)
        excess = P * prices - self.sandwich
        gradient = -self.parts @ excess.diagonal()
        return gradient, np.diag(gradient) + 2 * self.parts @ (P * excess) @ self.parts.T


class Scored(Protocol):
    @property
    def value(self) -> float: ...

    def derivatives(self) -> GradientAndHessian: ...


Score = TypeVar("Score", bound=Scored)


def descend(
    score: Callable[[np.ndarray], Score],
    rho: np.ndarray,
    bounds: LogLambdaBounds,
    tolerance: float,
    reach_used: Callable[[Score], float] = lambda _: 0.0,
) -> tuple[np.ndarray, Score]:
    """Stop once a step promises less than `tolerance`.

    A score that holds only near its start says what share of that reach it has used. No step may pass
    the reach, and the search ends once it has gone a third of the way.
    """
    rho = bounds.clip(rho)
    here = score(rho)
    for _ in range(_MOST_STEPS if np.isfinite(here.value) else 0):
        tick()
        gradient, hessian = here.derivatives()
        free = np.where(gradient > 0, rho > bounds.lower, rho < bounds.upper)
        if not free.any():
            break
        step = np.zeros(len(rho))
        step[free] = _step(gradient[free], hessian[free][:, free])
        while (promise := -gradient @ step) > tolerance:
            trial = bounds.clip(rho + step)
            there = score(trial)
            if there.value < here.value and reach_used(there) < 1:
                rho, here = trial, there
                break
            step /= 3
        if not promise > tolerance or reach_used(here) > 1 / 3:
            break
    return rho, here


def _step(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Newton's step along each eigenvector that curves up enough, and a bounded one along the rest."""
    curvature, vectors, failed = lapack.dsyevd(hessian, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the criterion's Hessian is not finite")
    slope = gradient @ vectors
    floor = np.maximum(np.abs(slope) / _LONGEST_STEP, 1e-9 * np.abs(curvature).max() + 1e-300)
    step = -vectors @ (slope / np.maximum(curvature, floor))
    return step * min(1.0, 1.5 * _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
