"""The graduated search of a wide model, on a working set of its columns (4.5)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qam._engine.solver.loss import SmoothLoss
from qam._engine.tuning.graduated import Search, Stage
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.working_set import WorkingSet, columns_in_use, columns_to_keep

_FORESEEABLE = 8  # rows for each column: with fewer, the Hessian is too unlike its expectation
_FORESIGHT = 3.0  # tolerances, for a search that only finds a start


@dataclass(frozen=True)
class WideSearch:
    whole: Search
    mean_curvature: Callable[[SmoothLoss], float]

    def run(
        self,
        losses: Sequence[SmoothLoss],
        rho: np.ndarray,
        start: np.ndarray,
        bias: Callable[[SmoothLoss], np.ndarray | float] = lambda _: 0.0,
    ) -> Iterator[Stage]:
        """As `Search.run`. In each stage the set grows until it has every column that λ leaves in use."""
        whole, working = self.whole, None
        curvatures = self.mean_curvature(losses[-1]) * whole.problem.gram.diagonal()

        def in_use(rho: np.ndarray) -> np.ndarray:
            return columns_in_use(whole.penalties, curvatures, rho)

        if len(losses) > 1 and whole.problem.count > _FORESEEABLE * len(start):
            first = WorkingSet(whole.problem, whole.penalties, in_use(rho))
            rho = self._foreseen(first, losses[0], rho, start + bias(losses[0]))
        for loss in losses:
            members, start = np.zeros(len(start), dtype=bool), start + (move := bias(loss))
            steps = iterations = 0
            while not members.any() or (in_use(rho) & ~members).any():
                rough = np.minimum(rho, whole.bounds.shrunk)
                members = members | columns_to_keep(whole.penalties, curvatures, rough)
                if working is None or not working.serves(members):
                    working = WorkingSet(whole.problem, whole.penalties, members)
                stage = self._stage(working, loss, rho, start, loss is not losses[-1])
                members, rho, start = working.members, stage.rho, stage.solution.coefficients
                steps, iterations = steps + stage.steps, iterations + stage.iterations
            yield replace(stage, steps=steps, iterations=iterations)
            start = start - move

    def _stage(
        self,
        working: WorkingSet,
        loss: SmoothLoss,
        rho: np.ndarray,
        start: np.ndarray,
        is_rough: bool,
    ) -> Stage:
        own = start[working.members]
        if (start != self.whole.penalties.origin)[~working.members].any():
            # Columns may cancel one another, so the others must make up for those that leave.
            expansion = working.narrowed(start, loss, self.mean_curvature(loss))
            own = PenalisedSolution(expansion, working.penalties, rho).coefficients
        problem, penalties = working.problem, working.penalties
        narrow = replace(
            self.whole, problem=problem, penalties=penalties, is_rough=is_rough, is_wide=True
        )
        stage = narrow.minimum(loss, rho, own)
        return replace(stage, solution=working.widened(stage.solution, loss))

    def _foreseen(
        self, working: WorkingSet, loss: SmoothLoss, rho: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        """Roughly the best ρ from `rho` up, by one pass. It spares the first stage most of the columns."""
        expansion = working.narrowed(start, loss, self.mean_curvature(loss))
        first = PenalisedSolution(expansion, working.penalties, rho)
        best = self.whole.foreseen(first, _FORESIGHT, may_fall=False).rho
        return np.minimum(best, np.maximum(rho, self.whole.bounds.shrunk + 1))
