"""The ψ function of an M-estimate, chosen for the least variance on the residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qam import _constants as constants
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import LossFamily, SmoothLoss


@dataclass(frozen=True)
class PsiFunction:
    loss: SmoothLoss
    curvature: float  # c = E ψ'
    variance: float  # v (2.3): n times the variance of a location estimate

    @property
    def dispersion(self) -> float:
        """φ = v c, by which the loss is divided to stand for a log likelihood (2.5)."""
        return self.variance * self.curvature


def huber_variance(
    residuals: BinnedDistribution, psi_variance: np.ndarray, curvatures: np.ndarray, edf: float
) -> np.ndarray:
    """v = K² Var ψ / (c² (1 - u)), with K = 1 + u Var ψ' / c² and u = edf / n (2.3).

    `curvatures` is ψ' at the residuals, along its last axis. Huber's (1981) correction K keeps a ψ
    from narrowing onto residuals that overfitting has made small.
    """
    used, mean = residuals.share_used(edf), residuals.mean(curvatures)
    correction = 1 + used * (residuals.mean(curvatures**2) / mean**2 - 1)
    return psi_variance * (correction / mean) ** 2 / (1 - used)


def efficient_psi(
    residuals: BinnedDistribution,
    spread: float,
    edf: float,
    family: LossFamily,
    kinks: Sequence[float],
    hurdle: float,
    design_effect: float = 1.0,
) -> PsiFunction:
    """Minimise log v + se(log v - log v₁) + hurdle · [another kink than the first] (2.4).

    Candidates pair each of the residuals' quantiles `kinks` with each width. Arrays have a row per
    candidate and a column per bin of residuals. The standard error comes from the influence function
    of log v, which is ψ² / E ψ² - 2 ψ' / E ψ' up to a constant.
    """
    kink = np.repeat(residuals.quantiles(np.array(kinks)), len(constants.PSI_WIDTHS))
    width = np.tile(constants.PSI_WIDTHS, len(kinks)) * spread
    candidates = family(0.5, width[:, None], kink[:, None])
    psi = candidates.psi(residuals.points)
    curvatures = candidates.curvature(residuals.points) + 1e-9 / width[:, None]
    mean_psi, curvature = residuals.mean(psi), residuals.mean(curvatures)
    squares = (psi - mean_psi[:, None]) ** 2 + 1e-4  # a perfect fit must leave some variance
    psi_variance = residuals.mean(squares)
    variance = huber_variance(residuals, psi_variance, curvatures, edf)
    influence = squares / psi_variance[:, None] - 2 * curvatures / curvature[:, None]
    standard_error = np.sqrt(
        residuals.mean((influence - influence[0]) ** 2) * design_effect / residuals.total
    )
    moved = np.arange(len(width)) >= len(constants.PSI_WIDTHS)
    j = np.argmin(np.log(variance) + standard_error + hurdle * moved)
    # The τ that makes ψ average zero, so that the fit stays where it is.
    loss = family(float(0.5 - mean_psi[j]), float(width[j]), float(kink[j]))
    return PsiFunction(loss, float(curvature[j]), float(variance[j]))
