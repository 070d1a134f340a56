"""Graduated optimisation (the QGACV poster, proposition 2), for any criterion of loss and edf.

Passes over the rows are what costs time. So each step minimises a model of the criterion that needs
only p × p algebra, and that matches its value and its exact gradient at the current λ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qam._engine.solver import irls
from qam._engine.solver.loss import SmoothLoss
from qam._engine.solver.problem import Problem
from qam._engine.tuning.criteria import ClosedForm, log_value
from qam._engine.tuning.penalised import GradientAndHessian, PenalisedSolution, descend
from qam._engine.tuning.penalties import LogLambdaBounds, Penalties
from qam._linalg.arrowhead import head_of

MOST_STEPS = 50
_TOLERANCE = 0.02  # in degrees of freedom, and more with edf or λ in their dozens, as noise is
_FIRST_RADIUS = 12.0
_STEADY_HESSIAN = 100  # rows for each column, from which one step hardly changes it
_FEW_LEVELS = 200
_MOST_REWEIGHTED = 0.1  # the share of edf that one step may gain or lose through the weights
_REACH = 0.1  # over α, in root mean square: a step that needs no check
_WIDE_REACH = 0.6  # and the longest: in a wide model's tail, many directions meet no row within α
_AFTER_FAILURE = 4.0  # tolerances: there a failed step shows the criterion to be rougher than that
_SHORT_STEP = 20.0  # in rows' losses, for each column: the model errs by a few percent of it


@dataclass(frozen=True)
class Stage:
    """Where the search stood after one value of α."""

    loss: SmoothLoss
    rho: np.ndarray
    solution: PenalisedSolution
    value: float  # the logarithm of the criterion; infinite if no λ is feasible
    steps: int
    iterations: int
    converged: bool


class LocalModel:
    """The criterion near a solution. `edf_gradient` is ∂edf/∂θ, through the IRLS weights.

    That slope holds only while the same rows lie near the fit. So it moves edf by b tanh(slope / b),
    with b the `bound`; as a line, it would promise a tail fewer than no degrees of freedom.
    """

    def __init__(
        self,
        solution: PenalisedSolution,
        criterion: ClosedForm,
        edf_gradient: np.ndarray,
        bound: float = 1.0,
    ) -> None:
        self.solution, self.criterion, self.edf_gradient = solution, criterion, edf_gradient
        step = solution.coefficients - solution.expansion.coefficients
        self.bound, self.used = bound, np.tanh(edf_gradient @ step / bound)
        self.edf = solution.edf + bound * self.used
        self.value = log_value(criterion, solution.loss, self.edf)

    def derivatives(self) -> GradientAndHessian:
        _, price, rise = self.criterion.cost(self.edf)
        loss, loss_curve = (part / self.solution.loss for part in self.solution.loss_derivatives())
        edf, edf_curve = self.solution.edf_derivatives()
        if self.edf_gradient.any():
            slope, curve = self.solution.linear_derivatives(self.edf_gradient)
            curve -= 2 * self.used / self.bound * np.outer(slope, slope)
            edf = edf + (1 - self.used**2) * slope
            edf_curve = edf_curve + (1 - self.used**2) * curve
        outer = rise * np.outer(edf, edf) - np.outer(loss, loss)
        return loss + price * edf, loss_curve + price * edf_curve + outer


@dataclass(frozen=True)
class Search:
    problem: Problem
    penalties: Penalties
    criterion: ClosedForm
    bounds: LogLambdaBounds
    is_rough: bool = False  # on the way to a smaller α
    is_wide: bool = False  # on the working set of a wide model

    def run(
        self,
        losses: Sequence[SmoothLoss],
        rho: np.ndarray,
        start: np.ndarray,
        bias: Callable[[SmoothLoss], np.ndarray | float] = lambda _: 0.0,
    ) -> Iterator[Stage]:
        """Each stage starts from the minimum of the one before, which need not be found exactly.

        `bias` foretells how a loss moves the minimum. Without it, each first step overshoots.
        """
        for loss in losses:
            search, move = self if loss is losses[-1] else replace(self, is_rough=True), bias(loss)
            yield (stage := search.minimum(loss, rho, start + move))
            rho, start = stage.rho, stage.solution.coefficients - move

    def tolerance(self, edf: float) -> float:
        """In the criterion's logarithm."""
        noise = max(1, np.sqrt(edf / 9), len(self.penalties) / 3 - 2)
        return float(_TOLERANCE * noise * self.criterion.cost(edf)[1])

    def minimum(self, loss: SmoothLoss, rho: np.ndarray, start: np.ndarray) -> Stage:
        return self.optimise(self.feasible(self.solve(loss, rho, start)))

    def finish(self, loss: SmoothLoss, rho: np.ndarray, start: np.ndarray) -> list[Stage]:
        """From a sample's answer. On so many rows the local model can be trusted with a short step."""
        search, stages = replace(self, is_rough=True), list[Stage]()
        for _ in range(MOST_STEPS):
            stages.append(search.minimum(loss, rho, start))
            solution = stages[-1].solution
            rho, start, about = solution.rho, solution.coefficients, solution.expansion
            step = start - about.coefficients
            if (
                step @ about.hessian @ step
                < _SHORT_STEP * len(step) * about.value / self.problem.count
            ):
                return stages
        return [*stages[:-1], replace(stages[-1], converged=False)]

    def foreseen(
        self, first: PenalisedSolution, slack: float = 1.0, may_fall: bool = True
    ) -> PenalisedSolution:
        """The best solution of one expansion, to within `slack` tolerances. It makes no pass."""
        rho, bounds = first.rho, self.bounds

        def model(rho: np.ndarray) -> LocalModel:
            return LocalModel(first.at(rho), self.criterion, 0 * first.coefficients)

        while not np.isfinite(model(rho).value) and (rho < bounds.upper).any():
            rho = bounds.clip(rho + 3)
        region = bounds if may_fall else replace(bounds, lower=rho)
        return descend(model, rho, region, slack * self.tolerance(0.0))[1].solution

    @property
    def _trusts_expansion(self) -> bool:
        """Whether a Hessian may be reused, and a short step taken unchecked."""
        return self.is_rough and self.problem.count > _STEADY_HESSIAN * self._fine_columns

    @cached_property
    def _fine_columns(self) -> int:
        """The first few levels count as any other columns, so nothing jumps where elimination begins."""
        gram = self.problem.gram
        return min(len(gram.diagonal()), len(head_of(gram)[0]) + _FEW_LEVELS)

    def solve(self, loss: SmoothLoss, rho: np.ndarray, start: np.ndarray) -> Stage:
        rows, columns, penalty = self.problem.count, len(start), self.penalties.at(rho)
        if of_levels := columns - self._fine_columns:  # those that are shrunk away have no error
            gram = self.problem.gram.diagonal()
            free = float(np.sum(gram / (gram + loss.alpha * penalty.diagonal + 1e-300)))
            of_levels = int(min(of_levels, free))
            columns = self._fine_columns + of_levels
        # In rows' losses, of which each column's own error costs about one. A last step follows.
        tolerance = min(1e-6 * rows, 0.02 * np.sqrt(columns)) + 1e-3 * of_levels
        if self.is_rough:
            tolerance = min(1e-3 * rows, 0.2 * columns) + 0.1 * of_levels
        if self.is_wide:  # in a tail, that error costs many more
            tolerance *= max(rows * self.criterion.cost(0.0)[1] / 2, 1)
        found = irls.minimise(
            self.problem, loss, penalty, start, None, tolerance, self._trusts_expansion
        )
        solution = PenalisedSolution(found.expansion, self.penalties, rho)
        return self.stage(loss, solution, found.iterations, found.converged)

    def stage(
        self, loss: SmoothLoss, solution: PenalisedSolution, iterations: int, converged: bool
    ) -> Stage:
        value = log_value(self.criterion, solution.loss, solution.edf)
        return Stage(loss, solution.rho, solution, value, 0, iterations, converged)

    def feasible(self, stage: Stage) -> Stage:
        """Smooth more until the criterion's denominator is positive, or nothing is left to smooth."""
        while not np.isfinite(stage.value) and (stage.rho < self.bounds.upper).any():
            stage = self.solve(
                stage.loss, self.bounds.clip(stage.rho + 3), stage.solution.coefficients
            )
        return stage

    def edf_gradient(self, stage: Stage) -> np.ndarray:
        """∂edf/∂θ (4.3). One pass, whatever the number of λ. Under a wide α it is small.

        A wide model does without: among so many λ it led to long searches, and to no better fits.
        """
        if self.is_rough or self.is_wide:
            return np.zeros(len(stage.solution.coefficients))
        return self.problem.trace_gradient(
            stage.loss, stage.solution.coefficients, stage.solution.sandwich
        )

    def proposal(
        self, here: Stage, edf_gradient: np.ndarray, radius: float, tolerance: float
    ) -> tuple[PenalisedSolution, float]:
        """The local model's best solution within this radius of ρ, if it gains enough; and that gain."""
        start, slope = here.solution.to_search(edf_gradient)
        bound = _MOST_REWEIGHTED * (1 + here.solution.edf)

        def model(rho: np.ndarray) -> LocalModel:
            return LocalModel(start.at(rho), self.criterion, slope, bound)

        def reach_used(there: LocalModel) -> float:
            return self._move(here, there.solution) / _WIDE_REACH if self.is_wide else 0.0

        region = self.bounds.around(here.rho, radius)
        _, best = descend(model, here.rho, region, tolerance / 2, reach_used)
        if (promise := model(here.rho).value - best.value) < tolerance:
            return here.solution, promise
        return best.solution.among_all(here.solution.expansion, self.penalties), promise

    def _move(self, here: Stage, solution: PenalisedSolution) -> float:
        """Of the fit, over α and in root mean square. The expansion holds while that is small."""
        step = solution.coefficients - here.solution.coefficients
        square = max(step @ self.problem.gram @ step, 0) / self.problem.count
        return float(np.sqrt(square) / here.loss.alpha)

    def optimise(self, here: Stage) -> Stage:
        """A trust-region method on the local model."""
        if not len(self.penalties) or not np.isfinite(here.value):
            return here
        radius, iterations, steps, settled = _FIRST_RADIUS, here.iterations, 0, False
        edf_gradient, doubt = self.edf_gradient(here), 1.0
        while steps < MOST_STEPS:
            tolerance = doubt * self.tolerance(here.solution.edf)
            solution, promise = self.proposal(here, edf_gradient, radius, tolerance)
            if settled := promise < tolerance:
                break
            if self._trusts_expansion and self._move(here, solution) < _REACH:
                return replace(self.stage(here.loss, solution, iterations, here.converged), steps=1)
            rho, there = solution.rho, self.solve(here.loss, solution.rho, solution.coefficients)
            steps, iterations = steps + 1, iterations + there.iterations
            achieved = (here.value - there.value) / promise
            length = float(np.abs(rho - here.rho).max())
            radius = length / 3 if achieved < 0.25 else max(radius, 2 * length)
            if achieved > 0:
                here, edf_gradient = there, self.edf_gradient(there)
            elif self.is_wide:
                doubt = _AFTER_FAILURE
        converged = settled and here.converged
        return Stage(here.loss, here.rho, here.solution, here.value, steps, iterations, converged)
