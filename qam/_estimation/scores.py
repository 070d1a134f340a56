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
    power: int  # 1 if the fit divides its residuals by σ, and 0 if not
    variance: float  # of ψ(r), allowing for what the fit has taken from the residuals

    def on(self, chunk: Chunk) -> np.ndarray:
        """What multiplies each row's x, for one copy of the row."""
        return self.psi(chunk.residuals(self.raw)) / chunk.scale**self.power


# V (6.2): the p × p covariance of a score's sum over the rows, in the coordinates of β.
ScoreCovariance = Callable[[Pilot, Score], np.ndarray]


def independent_rows(pilot: Pilot, score: Score) -> np.ndarray:
    """Var ψ · Σ w x x' / σ^(2 · power). The noise has one law on all rows, so no pass is needed."""
    return score.variance * (pilot.scaled if score.power else pilot.plain).gram
