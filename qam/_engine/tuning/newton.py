"""Newton's method in a box, for the cheap functions of ρ that need no pass over the rows."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from qam._engine.tuning.penalised import GradientAndHessian
from qam._engine.tuning.penalties import LogLambdaBounds

_LONGEST_STEP = 3.0
_MOST_STEPS = 60


class Scored(Protocol):
    @property
    def value(self) -> float: ...

    def derivatives(self) -> GradientAndHessian: ...


Score = TypeVar("Score", bound=Scored)


def descend(
    score: Callable[[np.ndarray], Score], rho: np.ndarray, bounds: LogLambdaBounds, tolerance: float
) -> tuple[np.ndarray, Score]:
    """Stop once a step promises less than `tolerance`."""
    rho = bounds.clip(rho)
    here = score(rho)
    for _ in range(_MOST_STEPS if np.isfinite(here.value) else 0):
        gradient, hessian = here.derivatives()
        free = np.where(gradient > 0, rho > bounds.lower, rho < bounds.upper)
        if not free.any():
            break
        step = np.zeros(len(rho))
        step[free] = _step(gradient[free], hessian[free][:, free])
        while (promise := -gradient @ step) > tolerance:
            trial = bounds.clip(rho + step)
            there = score(trial)
            if there.value < here.value:
                rho, here = trial, there
                break
            step /= 3
        if not promise > tolerance:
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
