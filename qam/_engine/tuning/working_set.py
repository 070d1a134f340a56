"""The columns that a search for λ needs (4.5). The others stay at the penalty's origin.

A departure from the pilot uses few of a wide model's columns. Leaving out those that the penalty has
all but removed makes each pass and each factorisation several times cheaper.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qam import _constants as constants
from qam._engine.solver.loss import SmoothLoss
from qam._engine.solver.problem import Problem
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import as_dense
from qam._linalg.maps import IDENTITY, Expansion
from qam._terms.chunks import Chunk, LocalRows, Raw
from qam._terms.coordinates import PIN
from qam._terms.matrix import SplitMatrix

_SMALL_COPY = 2**26  # bytes
_LARGEST_COPY = 2.0  # over the size of the rows themselves


def columns_in_use(penalties: Penalties, curvature: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Whether each column would keep enough of its coefficient at these λ, if it stood alone."""
    chosen = np.exp(rho) @ penalties.weights
    return curvature >= constants.LEAST_KEPT * (curvature + chosen)


def columns_to_keep(penalties: Penalties, curvature: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """With room for each λ to fall. Among many like columns, as of a random effect, each keeps little."""
    kept = curvature / (
        curvature + np.exp(rho - constants.WORKING_MARGIN) @ penalties.weights + 1e-300
    )
    acts = penalties.weights > 0
    largest = np.where(acts, (acts * kept).max(axis=1, keepdims=True), 1).min(axis=0, initial=1)
    return (kept >= constants.LEAST_KEPT * np.minimum(2 * largest, 1)) | ~acts.any(axis=0)


@dataclass(frozen=True)
class WorkingSet:
    whole: Problem
    whole_penalties: Penalties
    members: np.ndarray  # per column

    def serves(self, wanted: np.ndarray) -> bool:
        """Whether it has these columns, and not so many more that a new set would pay."""
        return bool(self.members[wanted].all() and self.members.sum() < 1.3 * wanted.sum())

    @cached_property
    def penalties(self) -> Penalties:
        whole, own = self.whole_penalties, self.members
        prices = whole.prices[own] if isinstance(whole.prices, np.ndarray) else whole.prices
        return Penalties(whole.weights[:, own], whole.fixed[own], whole.origin[own], prices)

    @cached_property
    def problem(self) -> Problem:
        """Its rows hold only these columns, if they are in memory and that copy is not too large."""
        whole, own = self.whole, np.flatnonzero(self.members)
        rows = whole.rows.map(_less, whole.to_raw @ (self.whole_penalties.origin * ~self.members))
        to_raw = sparse.csr_array(whole.to_raw)[:, own]
        gram = as_dense(whole.gram)[np.ix_(own, own)]
        if isinstance(rows, LocalRows):
            needed = 8 * len(own) * sum(len(chunk.y) for chunk in rows.chunks)
            held = sum(_split(chunk).nbytes for chunk in rows.chunks)
            if needed <= _SMALL_COPY + _LARGEST_COPY * held:
                return Problem(rows.map(_multiplied, to_raw), IDENTITY, gram, whole.count)
        return Problem(rows, to_raw, gram, whole.count)

    def narrowed(self, start: np.ndarray, loss: SmoothLoss, curvature: float) -> Expansion:
        """Of the loss, from its gradient at `start` and its mean `curvature`."""
        own, whole = self.members, self.whole
        about = Expansion(start, *whole.gradient(loss, start), curvature * whole.gram)
        about = about.moved(np.where(own, start, self.whole_penalties.origin))
        hessian = as_dense(about.hessian)[np.ix_(own, own)]
        return Expansion(about.coefficients[own], about.value, about.gradient[own], hessian)

    def widened(self, solution: PenalisedSolution, loss: SmoothLoss) -> PenalisedSolution:
        """The same solution among all the columns, with the others pinned."""
        whole, about, own = self.whole_penalties, solution.expansion, self.members
        coefficients, hessian = whole.origin.copy(), np.zeros((len(own), len(own)))
        coefficients[own], hessian[np.ix_(own, own)] = about.coefficients, as_dense(about.hessian)
        gradient = self.whole.gradient(loss, coefficients)[1]
        gradient[own] = about.gradient
        pinned = replace(whole, fixed=whole.fixed + PIN * ~own)
        expansion = Expansion(coefficients, about.value, gradient, hessian)
        return PenalisedSolution(expansion, pinned, solution.rho)


def _split(chunk: Chunk) -> SplitMatrix:
    assert isinstance(chunk.matrix, SplitMatrix)
    return chunk.matrix


def _less(chunk: Chunk, raw: Raw) -> Chunk:
    return replace(chunk, y=chunk.y - chunk.matrix @ raw)


def _multiplied(chunk: Chunk, to_raw: sparse.csr_array) -> Chunk:
    return replace(chunk, matrix=SplitMatrix.of_array(_split(chunk).times(to_raw)))
