"""Per-row scores (6.1). Every covariance is built from the covariances of their sums."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qam._design.rows import Chunk, Raw
from qam._estimation.pilot import Pilot


@dataclass(frozen=True)
class Score:
    """Row i of `pilot.scaled` has the score ψ(rᵢ) xᵢ / σᵢ^power, where r is its residual from `raw`."""

    psi: Callable[[np.ndarray], np.ndarray]
    raw: Raw
    power: int
    offset: float  # if the pilot's model holds, r is ε less this
    variance: float  # of ψ(r), allowing for what the fit has taken from the residuals

    def on(self, chunk: Chunk) -> np.ndarray:
        """What multiplies each row's x, for one copy of the row."""
        return self.psi(chunk.residuals(self.raw)) / chunk.scale**self.power


# V (6.2): the p × p covariance of the sums of two scores, in the coordinates of β.
ScoreCovariance = Callable[[Pilot, Score, Score], np.ndarray]


def independent_rows(pilot: Pilot, left: Score, right: Score) -> np.ndarray:
    """Cov(ψ, ψ̃) Σ w x x' / σ^(both powers) (6.2): ε has one law on all rows, so no pass is needed."""
    covariance, noise = left.variance, pilot.centre.residuals
    if left is not right:
        first, second = (score.psi(noise.points - score.offset) for score in (left, right))
        covariance = float(noise.mean((first - noise.mean(first)) * second))
    return covariance * pilot.gram(left.power + right.power)
