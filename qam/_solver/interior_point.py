"""The exact minimiser: α goes to 0 along the central path of a primal-dual interior-point method.

Every piece of the objective has the form max over lower ≤ a ≤ upper of a · residual. A data row has
bounds w(τ - 1) and wτ, and a total-variation row ∓λ. An inequality is a row with lower bound 0 and
no upper one. Each iteration is one weighted penalised least-squares fit, as in IRLS, with Mehrotra's
correction (Portnoy and Koenker 1997).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qam._design.rows import in_memory
from qam._progress import tick
from qam._solver.linalg import Cholesky
from qam._solver.problem import Penalty, Problem
from qam._threads import in_parallel

MOST_ITERATIONS = 150
GAP, _ACCEPTABLE_GAP = 1e-10, 1e-7  # between the primal and dual objectives, relative
_TO_BOUNDARY = 0.9995


class Extras(NamedTuple):
    """Adds Σ |absolute @ θ| + linear @ θ to the objective, and requires `inequalities @ θ >= floors`."""

    absolute: sparse.csr_array | None = None
    inequalities: sparse.csr_array | None = None
    floors: np.ndarray | float = 0.0
    linear: np.ndarray | float = 0.0


class ExactSolution(NamedTuple):
    point: np.ndarray
    loss: float  # the summed check loss
    multipliers: np.ndarray  # per data row: the weighted slope of its loss at the optimum
    edf: Callable[[], np.ndarray]  # per column; the sum counts the rows that the fit passes through
    iterations: int
    converged: bool


class _Stacked:
    """Data rows, then total-variation rows, then inequalities."""

    def __init__(self, problem: Problem, extra: sparse.csr_array) -> None:
        self.problem, self.rows = problem, in_memory(problem.rows)
        self.data = sum(len(chunk.y) for chunk in self.rows.chunks)
        self.extra = extra.toarray() if extra.nnz > 0.05 * np.prod(extra.shape) - 1 else extra

    def product(self, point: np.ndarray) -> np.ndarray:
        raw = self.problem.transform @ point
        return np.concatenate([self.rows.gather(lambda c: c.matrix @ raw), self.extra @ point])

    def _over_chunks(self, method: str, vector: np.ndarray) -> np.ndarray:
        pairs = list(zip(self.rows.chunks, self.rows.split(vector[: self.data]), strict=True))
        return sum(in_parallel(lambda p: getattr(p[0].matrix, method)(p[1]), pairs))  # type: ignore

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        raw = self._over_chunks("transposed_product", vector)
        return raw @ self.problem.transform + vector[self.data :] @ self.extra

    def data_gram(self, weights: np.ndarray) -> np.ndarray:
        return self.problem.reduce(self._over_chunks("gram", weights))

    def extra_gram(self, weights: np.ndarray) -> np.ndarray | float:
        if len(weights) == self.data:
            return 0.0
        rooted = self.extra * np.sqrt(weights[self.data :, None])
        gram = rooted.T @ rooted
        return gram.toarray() if sparse.issparse(gram) else gram


@dataclass
class _Iterate:
    """residual = above - below. `room` is a's distance from its lower bound, `head` from its upper."""

    point: np.ndarray
    room: np.ndarray
    below: np.ndarray
    head: np.ndarray  # these two cover only the rows with an upper bound
    above: np.ndarray

    def gap(self) -> float:
        return float(self.room @ self.below + self.head @ self.above)

    def advanced(self, step: "_Iterate", length: float) -> "_Iterate":
        return _Iterate(*(vars(self)[name] + length * move for name, move in vars(step).items()))

    def longest(self, step: "_Iterate") -> float:
        names = ("room", "below", "head", "above")
        return 1 / max(1e-3, *(-np.min(vars(step)[name] / vars(self)[name]) for name in names))


def minimise_exactly(
    problem: Problem,
    tau: float,
    penalty: Penalty,
    start: np.ndarray,
    extras: Extras | None = None,
    gap: float = GAP,
) -> ExactSolution:
    extras = extras or Extras()
    none = sparse.csr_array((0, len(start)))
    absolute = none if extras.absolute is None else extras.absolute
    inequalities = none if extras.inequalities is None else extras.inequalities
    both = absolute.shape[0] and inequalities.shape[0]
    extra = sparse.vstack([absolute, inequalities], "csr") if both else none
    stack = _Stacked(problem, extra if both else absolute if absolute.shape[0] else inequalities)
    weight = stack.rows.gather(lambda chunk: chunk.weight / chunk.scale)
    kinks, limits = absolute.shape[0], inequalities.shape[0]
    boxed = stack.data + kinks
    y = np.concatenate([stack.rows.gather(lambda c: c.y), np.zeros(kinks), np.zeros(limits)])
    y[boxed:] = extras.floors
    lower = np.concatenate([weight * (tau - 1), -np.ones(kinks), np.zeros(limits)])
    width = np.concatenate([weight, np.full(kinks, 2.0)])
    here = _first_iterate(stack, start, y, lower, width)
    best, best_error, first_gap = here, np.inf, here.gap()
    for iteration in range(1, MOST_ITERATIONS + 1):  # noqa: B007
        tick()
        residual = y - stack.product(here.point)
        weights = here.below / here.room
        weights[:boxed] += here.above / here.head
        weights = 1 / weights
        factor = Cholesky(stack.data_gram(weights) + stack.extra_gram(weights), penalty.diagonal)
        slope = penalty.gradient_at(here.point) + extras.linear
        system = _NewtonSystem(stack, factor, here, weights, residual, lower, slope)
        affine = system.step(0.0, 0.0)
        loss = width @ np.maximum(residual[:boxed], 0) + lower @ residual
        objective = abs(loss + penalty.value_at(here.point)) + 1e-6 * first_gap
        error = (here.gap() + system.infeasibility()) / objective
        if error < best_error:
            best, best_error = here, error
        if error < gap or not error < 1e4 * best_error:  # beyond this, rounding takes over
            break
        trial = here.advanced(affine, min(1.0, here.longest(affine)))
        target = (trial.gap() / here.gap()) ** 3 * here.gap() / (len(y) + boxed)
        step = system.step(target - affine.room * affine.below, target - affine.head * affine.above)
        here = here.advanced(step, min(1.0, _TO_BOUNDARY * here.longest(step)))
    residual = (y - stack.product(best.point))[: stack.data]
    loss = float(weight @ (residual * (tau - (residual < 0))))
    multipliers = (lower + best.room)[: stack.data]
    edf = partial(_degrees_of_freedom, stack, best, penalty)
    converged = best_error < max(gap, _ACCEPTABLE_GAP)
    return ExactSolution(best.point, loss, multipliers, edf, iteration, converged)


def _first_iterate(
    stack: _Stacked, start: np.ndarray, y: np.ndarray, lower: np.ndarray, width: np.ndarray
) -> _Iterate:
    """Every complementary product near the loss of an average row."""
    boxed = len(width)
    residual = y - stack.product(start)
    typical = max(width @ np.abs(residual[:boxed]) / boxed / 2, 1e-300)
    room = 0.9 * -lower[:boxed] + 0.05 * width
    margin = typical / width
    slack = np.abs(residual[boxed:])
    slack += slack.mean() if slack.any() else typical
    return _Iterate(
        start,
        np.concatenate([room, typical / slack]),
        np.concatenate([np.maximum(-residual[:boxed], 0) + margin, slack]),
        width - room,
        np.maximum(residual[:boxed], 0) + margin,
    )


@dataclass
class _NewtonSystem:
    stack: _Stacked
    factor: Cholesky
    here: _Iterate
    weights: np.ndarray
    residual: np.ndarray
    lower: np.ndarray
    slope: np.ndarray

    def __post_init__(self) -> None:
        self.imbalance = self.stack.transposed_product(self.lower + self.here.room) - self.slope

    def infeasibility(self) -> float:
        """What the unmet equations could add to the gap."""
        boxed = len(self.here.head)
        violation = np.abs(self.residual[boxed:] + self.here.below[boxed:]) @ self.here.room[boxed:]
        dual = abs(self.imbalance @ self.factor.solve(self.imbalance))
        return float(violation + np.sqrt(dual * self.here.gap()))

    def step(self, low_target: np.ndarray | float, high_target: np.ndarray | float) -> _Iterate:
        """Towards room · below = low_target and head · above = high_target."""
        here, boxed = self.here, len(self.here.head)
        working = self.residual + low_target / here.room
        working[:boxed] -= high_target / here.head
        pull = self.stack.transposed_product(self.weights * working)
        point = self.factor.solve(self.imbalance + pull)
        room = self.weights * (working - self.stack.product(point))
        below = (low_target - here.below * room) / here.room - here.below
        above = (high_target + here.above * room[:boxed]) / here.head - here.above
        return _Iterate(point, room, below, -room[:boxed], above)


def _degrees_of_freedom(stack: _Stacked, at: _Iterate, penalty: Penalty) -> np.ndarray:
    """The divergence Σ ∂fitted/∂y, which tends to the count of interpolated points (Koenker 2020).

    As a trace it needs no threshold for calling a residual zero.
    """
    weights = at.below / at.room
    weights[: len(at.head)] += at.above / at.head
    extra = stack.extra_gram(1 / weights)
    inverse = Cholesky(stack.data_gram(1 / weights) + extra, penalty.diagonal).inverse()
    return 1 - inverse.diagonal() * penalty.diagonal - (inverse * extra).sum(axis=1)
