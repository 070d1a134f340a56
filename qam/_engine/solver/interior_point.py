"""The exact minimiser: α goes to 0 along the central path of a primal-dual interior-point method.

Every piece of the objective has the form max over lower ≤ a ≤ upper of a · residual. A data row has
bounds w(τ - 1) and wτ, and a total-variation row ∓λ. An inequality is a row with lower bound 0 and
no upper one. Each iteration is one weighted penalised least-squares fit, as in IRLS, with Mehrotra's
correction (Portnoy and Koenker 1997).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from math import sqrt
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from qam._engine.solver.problem import Penalty, Problem
from qam._jit import COUNT, NUMBER, VECTOR, kernel
from qam._linalg.arrowhead import Arrowhead, Symmetric, head_of, plus_on_head
from qam._linalg.elimination import Factor, factored
from qam._progress import tick
from qam._terms.chunks import LocalRows, RowMatrix, add_up, in_memory
from qam._terms.design import consecutive
from qam._threads import in_parallel

_FEW_ROWS = 4  # for each column: their Gram matrix then costs less than mapping the raw one
MOST_ITERATIONS = 150
GAP, _ACCEPTABLE_GAP = 1e-10, 1e-7  # between the primal and dual objectives, relative
_STIFF = 1e5  # a weight this far above the middle pins its row; a larger one only adds rounding
_TO_BOUNDARY = 0.9995


class Solver(Protocol):
    def solve(self, right: np.ndarray, /) -> np.ndarray: ...


class Stack(Protocol):
    """The rows of an exact fit: `data` of them, then the `counts` of kinks and of inequalities."""

    data: int
    counts: list[int]

    def product(self, coefficients: np.ndarray, /) -> np.ndarray: ...
    def transposed_product(self, vector: np.ndarray, /) -> np.ndarray: ...
    def factor(self, weights: np.ndarray, diagonal: np.ndarray, /) -> Solver: ...


class Stacked:
    """The stack of any problem.

    A further row with one entry, such as a kink's, only adds to the diagonal.
    """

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

    def factor(self, weights: np.ndarray, diagonal: np.ndarray) -> Factor:
        gram, further = self.with_further(self.data_gram(weights), weights)
        return factored(gram, further + diagonal)

    def with_further(self, gram: Symmetric, weights: np.ndarray) -> tuple[Symmetric, np.ndarray]:
        """Their Gram matrix is added to `gram`, but for a diagonal. None meets an eliminated level."""
        if len(self._wide):
            rooted = self._mixed[:, head_of(gram)[0]] * np.sqrt(weights[self._wide, None])
            gram = plus_on_head(gram, rooted.T @ rooted)
        return gram, np.bincount(self._columns, self._values**2 * weights[self._lone], self.size)


class Extras(NamedTuple):
    """Adds Σ |absolute @ θ| + linear @ θ to the objective, and requires `inequalities @ θ >= floors`."""

    absolute: sparse.csr_array | None = None
    inequalities: sparse.csr_array | None = None
    floors: np.ndarray | float = 0.0
    linear: np.ndarray | float = 0.0


class ExactSolution(NamedTuple):
    coefficients: np.ndarray
    loss: float  # the summed check loss
    multipliers: np.ndarray  # per data row: the weighted gradient of its loss at the optimum
    edf: Callable[[], np.ndarray]  # per column; the sum counts the rows that the fit passes through
    iterations: int
    converged: bool


class _Iterate:
    """residual = above - below. The dual slacks are a's distances from its two bounds.

    `slacks` holds the lower ones and then the upper, for the rows that have such a bound. `parts`
    pairs them with `below` and `above`. Both lie in `positive`.
    """

    def __init__(self, coefficients: np.ndarray, positive: np.ndarray, rows: int) -> None:
        self.coefficients, self.positive, self.rows = coefficients, positive, rows
        self.slacks, self.parts = positive[: len(positive) // 2], positive[len(positive) // 2 :]

    def gap(self) -> float:
        return float(self.slacks @ self.parts)

    def products(self) -> np.ndarray:
        return self.slacks * self.parts

    def advanced(self, step: "_Iterate", share: float, is_linear: bool) -> "_Iterate":
        """This share of the way to the boundary. In a linear program, the dual steps on its own."""
        positive, length = _advanced(self.positive, step.positive, share, is_linear)
        return _Iterate(self.coefficients + length * step.coefficients, positive, self.rows)

    def weights(self) -> np.ndarray:
        """Of the least-squares problem that gives the Newton step."""
        return _weights(self.positive, self.rows)


def minimise_exactly(
    problem: Problem,
    tau: float,
    penalty: Penalty,
    start: np.ndarray,
    extras: Extras | None = None,
    gap: float = GAP,
) -> ExactSolution:
    extras = extras or Extras()
    stack = Stacked(problem, [extras.absolute, extras.inequalities], len(start))
    weight = stack.rows.gather(lambda chunk: chunk.weight / chunk.sigma)
    y = stack.rows.gather(lambda chunk: chunk.y)
    best, iterations, converged = central_path(stack, y, weight, tau, penalty, start, extras, gap)
    residual = y - stack.product(best.coefficients)[: stack.data]
    loss = float(weight @ (residual * (tau - (residual < 0))))
    multipliers = weight * (tau - 1) + best.slacks[: stack.data]
    edf = partial(_degrees_of_freedom, stack, best, penalty)
    return ExactSolution(best.coefficients, loss, multipliers, edf, iterations, converged)


def central_path(
    stack: Stack,
    y: np.ndarray,
    weight: np.ndarray,
    tau: float,
    penalty: Penalty,
    start: np.ndarray,
    extras: Extras,
    gap: float,
) -> tuple[_Iterate, int, bool]:
    """Its end, the iterations, and whether they converged. The stack holds the rows of `extras`."""
    kinks, limits = stack.counts
    boxed, y = stack.data + kinks, np.concatenate([y, np.zeros(kinks + limits)])
    y[boxed:] = extras.floors
    lower = np.concatenate([weight * (tau - 1), -np.ones(kinks), np.zeros(limits)])
    width = np.concatenate([weight, np.full(kinks, 2.0)])
    # A row's barrier counts as often as the row, so that a weight takes the path of repeated rows.
    mass = np.concatenate([weight, np.ones(kinks + limits)])
    shares = np.r_[mass, mass[:boxed]] / (mass.sum() + mass[:boxed].sum())
    none, is_linear = np.zeros(len(shares)), not penalty.diagonal.any()
    here = _first_iterate(stack, start, y, lower, width, mass)
    best, best_error = here, np.inf
    perfect = 1e-6 * (here.gap() + weight @ np.abs(y[: stack.data]))  # an objective as good as zero
    for iteration in range(1, MOST_ITERATIONS + 1):  # noqa: B007
        tick()
        residual = y - stack.product(here.coefficients)
        weights = here.weights()
        if not np.isfinite(weights).all():
            break
        factor = stack.factor(weights, penalty.diagonal)
        gradient = penalty.gradient_at(here.coefficients) + extras.linear
        system = _NewtonSystem(stack, factor, here, weights, residual, lower, gradient)
        loss = width @ np.maximum(residual[:boxed], 0) + lower @ residual
        objective = abs(loss + penalty.value_at(here.coefficients)) + perfect
        current = here.gap()
        error = (current + system.infeasibility(current)) / objective
        if error < best_error:
            best, best_error = here, error
        if error < gap or not error < 1e4 * best_error:  # beyond this, rounding takes over
            break
        affine = system.step(none)
        left = here.advanced(affine, 1.0, is_linear).gap() / current
        step = system.step(left**3 * current * shares - affine.products())
        here = here.advanced(step, _TO_BOUNDARY, is_linear)
    return best, iteration, best_error < max(gap, _ACCEPTABLE_GAP)


def _first_iterate(
    stack: Stack,
    start: np.ndarray,
    y: np.ndarray,
    lower: np.ndarray,
    width: np.ndarray,
    mass: np.ndarray,
) -> _Iterate:
    """Every complementary product near the loss of an average row."""
    boxed = len(width)
    residual = y - stack.product(start)
    # A start that fits every row still needs some distance from the boundary.
    typical = (
        width @ (np.abs(residual[:boxed]) + 1e-9 * np.abs(y).max()) / mass[:boxed].sum() / 2
        or 1e-30
    )
    lower_slack = 0.9 * -lower[:boxed] + 0.05 * width
    margin = typical * mass[:boxed] / width
    slack = np.abs(residual[boxed:])
    slack += slack.mean() if slack.any() else typical
    slacks = lower_slack, typical / slack, width - lower_slack
    parts = (
        np.maximum(-residual[:boxed], 0) + margin,
        slack,
        np.maximum(residual[:boxed], 0) + margin,
    )
    return _Iterate(start, np.concatenate([*slacks, *parts]), len(y))


@dataclass
class _NewtonSystem:
    stack: Stack
    factor: Solver
    here: _Iterate
    weights: np.ndarray
    residual: np.ndarray
    lower: np.ndarray
    gradient: np.ndarray

    def __post_init__(self) -> None:
        self.imbalance = (
            self.stack.transposed_product(self.lower + self.here.slacks[: self.here.rows])
            - self.gradient
        )

    def infeasibility(self, gap: float) -> float:
        """What the unmet equations could add to the gap."""
        here, limits = self.here, slice(len(self.here.slacks) - self.here.rows, self.here.rows)
        dual = sqrt(abs(self.imbalance @ self.factor.solve(self.imbalance)) * gap)
        if limits.start == limits.stop:
            return dual
        return float(
            dual + np.abs(self.residual[limits] + here.parts[limits]) @ here.slacks[limits]
        )

    def step(self, targets: np.ndarray) -> _Iterate:
        """Towards these products of each slack and the residual's part that is paired with it."""
        here, weights = self.here, self.weights
        working = _working(here.positive, self.residual, weights, targets)
        coefficients = self.factor.solve(self.imbalance + self.stack.transposed_product(working))
        moves = _moves(here.positive, working, weights, self.stack.product(coefficients), targets)
        return _Iterate(coefficients, moves, here.rows)


@kernel(VECTOR, VECTOR, NUMBER, COUNT)
def _advanced(
    positive: np.ndarray, moves: np.ndarray, share: float, apart: int
) -> tuple[np.ndarray, float]:
    half, dual, primal = len(positive) // 2, share, share
    for i in range(half):
        dual = max(dual, -moves[i] / positive[i])
        primal = max(primal, -moves[half + i] / positive[half + i])
    if not apart:
        dual = primal = max(dual, primal)
    moved = np.empty(len(positive))
    for i in range(len(positive)):
        moved[i] = positive[i] + share / (dual if i < half else primal) * moves[i]
    return moved, share / primal


@kernel(VECTOR, COUNT)
def _weights(positive: np.ndarray, rows: int) -> np.ndarray:
    half, softness = len(positive) // 2, np.zeros(rows)
    for i in range(half):
        softness[i if i < rows else i - rows] += positive[half + i] / positive[i]
    return 1 / softness


@kernel(VECTOR, VECTOR, VECTOR, VECTOR)
def _working(
    positive: np.ndarray, residual: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The working response, times its weight."""
    rows, working = len(residual), np.empty(len(residual))
    for i in range(rows):
        upper = targets[rows + i] / positive[rows + i] if rows + i < len(targets) else 0.0
        working[i] = weights[i] * (residual[i] + targets[i] / positive[i] - upper)
    return working


@kernel(VECTOR, VECTOR, VECTOR, VECTOR, VECTOR)
def _moves(
    positive: np.ndarray,
    working: np.ndarray,
    weights: np.ndarray,
    fitted: np.ndarray,
    targets: np.ndarray,
) -> np.ndarray:
    rows, half, moves = len(working), len(targets), np.empty(len(positive))
    for i in range(half):
        moves[i] = working[i] - weights[i] * fitted[i] if i < rows else -moves[i - rows]
        moves[half + i] = (targets[i] - positive[half + i] * moves[i]) / positive[i] - positive[
            half + i
        ]
    return moves


def _degrees_of_freedom(stack: Stacked, at: _Iterate, penalty: Penalty) -> np.ndarray:
    """The divergence Σ ∂fitted/∂y, which tends to the count of interpolated points (Koenker 2020).

    As a trace it needs no threshold for calling a residual zero.
    """
    weights = at.weights()
    weights = weights.clip(max=_STIFF * (middle := np.sqrt(weights.max() * np.median(weights))))
    data = stack.data_gram(weights)
    extra, diagonal = stack.with_further(0 * data, weights)
    inverse = factored(data + extra, diagonal + penalty.diagonal).inverse
    edf = 1 - inverse.diagonal() * (diagonal + penalty.diagonal)
    edf -= (inverse * extra) @ np.ones(len(data))
    if isinstance(data, Arrowhead) and data.layout.links:
        # An incomplete factor counts a chain of interpolated rows too often.
        levels, surplus = data.layout.levels, edf.sum() - np.sum(weights[: stack.data] > middle)
        edf[levels] *= 1 - np.clip(surplus / (edf[levels].sum() + 1e-9), 0, 0.5)
    # A fit through every row leaves weights so large that rounding swamps the penalty.
    is_sound = 0 <= edf.sum() <= stack.data + 0.5
    return edf if is_sound else ((inverse * data) @ np.ones(len(edf))).clip(0, 1)
