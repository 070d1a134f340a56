"""The check loss, and its smoothed form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from qam._jit import NUMBER, OUT_MATRIX, VECTOR, kernel
from qam._terms.chunks import Chunk, Raw


def check_loss(residuals: np.ndarray, tau: float | np.ndarray) -> np.ndarray:
    """ρ (1.1)."""
    return residuals * (tau - (residuals < 0))


def modified_check_loss(residuals: np.ndarray, tau: float, rows: float, sigma: float) -> np.ndarray:
    """Jung and MacEachern, eqs. 2 and 3. `rows` counts the validation fold, not the whole sample."""
    sharpness = 0.5 * np.exp(-2.118 - 1.097 * min(tau, 1 - tau)) * rows**0.3 / sigma
    side = np.where(residuals < 0, 1 - tau, tau)
    size, window = np.abs(residuals), (1 - side) / sharpness
    return side * np.where(size < window, size**2 / (2 * window), size - window / 2)


class Derivatives(NamedTuple):
    """The weighted sum of the loss, and each row's weighted derivatives in its fitted value."""

    value: float
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray


class SmoothLoss(Protocol):
    """A convex loss that is the check loss beyond ±α of its kink."""

    @property
    def alpha(self) -> float: ...

    def psi(self, residuals: np.ndarray) -> np.ndarray:
        """Its derivative."""

    def curvature(self, residuals: np.ndarray) -> np.ndarray:
        """ψ'."""

    def on(self, chunk: Chunk, raw: Raw) -> Derivatives:
        """It sees the whole chunk, so it may read the further columns."""


# From τ, α and the kink. In `psi` and `curvature`, arrays of α and of kinks must broadcast.
LossFamily = Callable[[float, Any, Any], SmoothLoss]


@dataclass(frozen=True)
class SmoothedCheck:
    """The check loss convolved with a biweight kernel of half-width α, less its minimum (1.2).

    It has the three derivatives that the gradient of QGACV needs, and is straight beyond ±α, so
    most rows add nothing to the Hessian.
    """

    tau: float
    alpha: float
    kink: float = 0.0  # the residual at which the check loss would bend

    @cached_property
    def _minimum(self) -> float:
        low, high = -1.0, 1.0
        for _ in range(40):
            t = (low + high) / 2
            low, high = (t, high) if kernel_cdf(t) < 1 - self.tau else (low, t)
        # A millionth stays, so that a perfect fit still has a loss with a logarithm.
        return self.alpha * 5 / 32 * ((1 - t * t) ** 3 - 1e-6)

    def psi(self, residuals: np.ndarray) -> np.ndarray:
        return self.tau - 1 + kernel_cdf(np.clip((residuals - self.kink) / self.alpha, -1, 1))

    def curvature(self, residuals: np.ndarray) -> np.ndarray:
        return kernel_density(np.clip((residuals - self.kink) / self.alpha, -1, 1)) / self.alpha

    def on(self, chunk: Chunk, raw: Raw) -> Derivatives:
        residuals = chunk.residuals(raw) - self.kink if self.kink else chunk.residuals(raw)
        rows = np.empty((4, len(residuals)))
        _derivatives(
            residuals, chunk.weight, chunk.sigma, self.tau, self.alpha, self._minimum, rows
        )
        return Derivatives(float(rows[0].sum()), *rows[1:])


def kernel_cdf(t: Any) -> Any:
    """The biweight's distribution function on [-1, 1]. ψ is this less 1 - τ."""
    return 0.5 + t * (15 / 16 - t * t * (5 / 8 - 3 / 16 * t * t))


def kernel_density(t: np.ndarray) -> np.ndarray:
    return 15 / 16 * (1 - t * t) ** 2


@kernel(VECTOR, VECTOR, VECTOR, NUMBER, NUMBER, NUMBER, OUT_MATRIX)
def _derivatives(
    residuals: np.ndarray,
    weight: np.ndarray,
    sigma: np.ndarray,
    tau: float,
    alpha: float,
    minimum: float,
    rows: np.ndarray,
) -> None:
    inverse = 1 / alpha
    for i in range(len(residuals)):
        t = min(max(residuals[i] * inverse, -1.0), 1.0)
        inside = 1 - t * t
        psi = tau - 0.5 + t * (15 / 16 - t * t * (5 / 8 - 3 / 16 * t * t))
        rows[0, i] = weight[i] * (residuals[i] * psi + alpha * 5 / 32 * inside**3 - minimum)
        unit = 1 / sigma[i]
        rows[1, i] = -weight[i] * unit * psi
        curvature = weight[i] * unit * unit * inverse * inside
        rows[2, i] = 15 / 16 * curvature * inside
        rows[3, i] = 15 / 4 * curvature * t * unit * inverse
