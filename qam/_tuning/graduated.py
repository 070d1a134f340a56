"""Graduated optimisation (the QGACV poster, proposition 2), for any criterion of loss and edf.

Passes over the rows are what costs time. So each step minimises a model of the criterion that needs
only p × p algebra, and that matches its value and its exact gradient at the current λ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qam._solver import irls
from qam._solver.loss import SmoothedCheck
from qam._solver.problem import Problem
from qam._tuning.criteria import Criterion, log_value
from qam._tuning.newton import descend
from qam._tuning.penalties import Box, Penalties
from qam._tuning.ridge import Ridge, Slopes

MOST_STEPS = 50
_TOLERANCE = 0.02  # as a share of what one degree of freedom costs
_FIRST_RADIUS = 12.0


@dataclass(frozen=True)
class Stage:
    """Where the search stood after one value of α."""

    loss: SmoothedCheck
    rho: np.ndarray
    ridge: Ridge
    value: float  # the logarithm of the criterion; infinite if no λ is feasible
    steps: int
    iterations: int
    converged: bool


class LocalModel:
    """The criterion near a solution. `drift` is the gradient in θ of edf, through the IRLS weights."""

    def __init__(self, ridge: Ridge, criterion: Criterion, drift: np.ndarray) -> None:
        self.ridge, self.criterion, self.drift = ridge, criterion, drift
        self.edf = ridge.edf + drift @ (ridge.point - ridge.expansion.point)
        self.value = log_value(criterion, ridge.loss, self.edf)

    def slopes(self) -> Slopes:
        _, price, rise = self.criterion.cost(self.edf)
        loss, loss_curve = (part / self.ridge.loss for part in self.ridge.loss_slopes())
        direct, drifted = self.ridge.edf_slopes(), self.ridge.linear_slopes(self.drift)
        edf, edf_curve = direct[0] + drifted[0], direct[1] + drifted[1]
        outer = rise * np.outer(edf, edf) - np.outer(loss, loss)
        return loss + price * edf, loss_curve + price * edf_curve + outer


@dataclass(frozen=True)
class Search:
    problem: Problem
    penalties: Penalties
    criterion: Criterion
    box: Box

    def run(
        self, losses: Sequence[SmoothedCheck], rho: np.ndarray, start: np.ndarray
    ) -> list[Stage]:
        """Each stage starts from the minimum of the one before."""
        stages = []
        for loss in losses:
            stages.append(self.optimise(self.feasible(self.solve(loss, rho, start))))
            rho, start = stages[-1].rho, stages[-1].ridge.point
        return stages

    def solve(self, loss: SmoothedCheck, rho: np.ndarray, start: np.ndarray) -> Stage:
        solution = irls.minimise(self.problem, loss, self.penalties.at(rho), start)
        ridge = Ridge(solution.expansion, self.penalties, rho)
        value = log_value(self.criterion, ridge.loss, ridge.edf)
        return Stage(loss, rho, ridge, value, 0, solution.iterations, solution.converged)

    def feasible(self, stage: Stage) -> Stage:
        """Smooth more until the criterion's denominator is positive, or nothing is left to smooth."""
        while not np.isfinite(stage.value) and (stage.rho < self.box.upper).any():
            stage = self.solve(stage.loss, self.box.clip(stage.rho + 3), stage.ridge.point)
        return stage

    def drift(self, stage: Stage) -> np.ndarray:
        """One pass, whatever the number of λ."""
        return self.problem.trace_gradient(stage.loss, stage.ridge.point, stage.ridge.sandwich)

    def model(self, stage: Stage, drift: np.ndarray, rho: np.ndarray) -> LocalModel:
        same = np.array_equal(rho, stage.rho)
        ridge = stage.ridge if same else Ridge(stage.ridge.expansion, self.penalties, rho)
        return LocalModel(ridge, self.criterion, drift)

    def optimise(self, here: Stage) -> Stage:
        """A trust-region method on the local model."""
        if not len(self.penalties) or not np.isfinite(here.value):
            return here
        radius, iterations, steps, settled = _FIRST_RADIUS, here.iterations, 0, False
        drift = self.drift(here)
        while steps < MOST_STEPS:
            tolerance = _TOLERANCE * self.criterion.cost(here.ridge.edf)[1]
            region = self.box.around(here.rho, radius)
            rho, model = descend(partial(self.model, here, drift), here.rho, region, tolerance / 2)
            if settled := here.value - model.value < tolerance:
                break
            there = self.solve(here.loss, rho, model.ridge.point)
            steps, iterations = steps + 1, iterations + there.iterations
            achieved = (here.value - there.value) / (here.value - model.value)
            length = float(np.abs(rho - here.rho).max())
            radius = length / 3 if achieved < 0.25 else max(radius, 2 * length)
            if achieved > 0:
                here, drift = there, self.drift(there)
        converged = settled and here.converged
        return Stage(here.loss, here.rho, here.ridge, here.value, steps, iterations, converged)
