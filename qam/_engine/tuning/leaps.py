"""A long step in every ρ at once, from a model in which the columns do not meet.

Far from its minimum the marginal likelihood is exponential in ρ, and Newton's steps are about 1
long. But the bases are orthonormal, so each column nearly stands alone. Given the rest of the fit,
column i has the curvature h = 1/Pᵢᵢ - Sᵢᵢ and the score z = δᵢ/Pᵢᵢ, and at any other penalty s it
would be z / (h + s) (after Tipping and Faul 2003).
"""

import numpy as np

from qam._engine.tuning.penalised import PenalisedSolution

_STEP, _STEPS = 1.0, 8  # of the grid on each side
_GRID = _STEP * np.arange(-_STEPS, _STEPS + 1)


def leap(solution: PenalisedSolution, dispersion: float) -> np.ndarray:
    """For each ρ alone, the way downhill to the first minimum of (2.5) in that model."""
    owners, columns = np.nonzero(solution.penalties.weights)
    P, S = solution.factor.inverse_diagonal[columns], solution.penalty.diagonal[columns]
    curvature = np.maximum(1 / P - S, 1e-12 * S)
    own = np.exp(solution.rho[owners]) * solution.penalties.weights[owners, columns]
    moved = np.exp(_GRID)[:, None] * own
    total = np.maximum(S - own, 0) + moved
    squares = (solution.departure[columns] / P) ** 2 / (curvature * dispersion)
    kept, copies = curvature / (curvature + total), solution.penalties.copies
    by_column = kept * (squares * (1 - kept) - (copies[columns] if np.ndim(copies) else 1))
    by_column *= moved / total
    starts = np.searchsorted(owners, np.arange(len(solution.rho)))
    slope = np.add.reduceat(by_column, starts, axis=1)
    way = -np.sign(slope[_STEPS])
    ahead = way * np.where(way > 0, slope[_STEPS:], slope[_STEPS::-1])  # negative while it falls
    last, each = np.maximum((ahead >= 0).argmax(axis=0), 1), np.arange(len(way))
    before, after = ahead[last - 1, each], ahead[last, each]
    distance = last - after.clip(0) / np.maximum(after - before, 1e-300)
    return way * _STEP * np.where(after >= 0, distance, _STEPS)
