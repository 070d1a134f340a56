"""How wrong the pilot may be: the part of the covariance that every τ shares.

A penalised fit errs by its scores' noise, and by what its penalty shrinks away. Reading the penalty
as a prior gives the mean square of the latter, so that bands hold on average across a curve
(Nychka 1988).
"""

from dataclasses import dataclass
from functools import cached_property, partial
from operator import iadd, imul

import numpy as np

from qam import _constants as constants
from qam._dependence.blocks import RowValues
from qam._engine.m_estimation import RobustFit
from qam._engine.pilot import Pilot, smallest_residual
from qam._engine.settings import Score, ScoreCovariance, as_declared
from qam._engine.solver.censored_rows import Censored
from qam._engine.solver.censoring import completed, psi_on
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import SmoothLoss
from qam._linalg.arrowhead import Symmetric
from qam._linalg.elimination import factored
from qam._linalg.maps import LinearMap, reduced
from qam._linalg.root import Root
from qam._terms.chunks import Chunk, Raw


def posterior(hessian: Symmetric, meat: Symmetric | float, penalty: np.ndarray) -> Symmetric:
    """P (V + φS) P, with P = (H + S)⁻¹ and φᵢ = Vᵢᵢ / Hᵢᵢ (6.3).

    If V = φH, that is φP, and `meat` may be φ alone.
    """
    if isinstance(meat, float):
        return imul(factored(hessian, penalty).inverse, meat)
    curvature, variances = hessian.diagonal(), meat.diagonal()
    usual = np.full(len(meat), variances[0] / curvature[0])
    dispersions = np.divide(variances, curvature, out=usual, where=curvature > 1e-9 * curvature[0])
    return factored(hessian, penalty).sandwich(meat, dispersions * penalty)


@dataclass(frozen=True)
class PilotErrors:
    pilot: Pilot
    score_covariance: ScoreCovariance

    @property
    def are_independent(self) -> bool:
        """Whether V is a multiple of the Gram matrix."""
        return (
            self.score_covariance is as_declared and not self.pilot.plain_strata.grouping.arguments
        )

    def near(self, pilot: Pilot) -> "PilotErrors":
        """For the scores at one τ, where a change of shape may give the rows another σ."""
        return self if pilot is self.pilot else PilotErrors(pilot, self.score_covariance)

    def meat(self, score: Score, information: LinearMap) -> Symmetric:
        """V (6.2), less what censoring takes (12.3)."""
        return reduced(self.score_covariance(self.pilot, score), information)

    def covariance(self, tau: float) -> Symmetric:
        """Σ₀ (6.4), p × p: of β₀ = β_μ + z b, whose error is that of μ plus the lever times that of b."""
        if self.pilot.log_sigma_fit is None:
            return self.of_centre
        return iadd(self.lever(tau) ** 2 * self.of_spread, self.of_centre)

    def root(self, tau: float) -> np.ndarray:
        """[R_μ, L R_σ]: the same columns at every τ, and so the part of Σ₀ that all of them share."""
        centre, *spread = self._roots
        return np.hstack([centre, *(self.lever(tau) * root for root in spread)])

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        parts = [self.of_centre, *([self.of_spread] if self.pilot.log_sigma_fit else [])]
        return [Root.of(part).shared for part in parts]

    @cached_property
    def of_centre(self) -> Symmetric:
        centre = self.pilot.centre
        psi = partial(psi_on, centre.psi.loss, self._raw_centre)
        return self._of_fit(centre, psi, 1, centre.solution.expansion.hessian)

    @cached_property
    def of_spread(self) -> Symmetric:
        """An error e in log σ moves b by Je, with J = (Σ w x x' / σ²)⁻¹ Σ w x x' / σ."""
        pilot, fit = self.pilot, self.pilot.log_sigma_fit
        assert fit is not None
        centre, R = pilot.centre, pilot.centre.information
        of_centre = self._raw_centre, centre.residuals, smallest_residual(centre)
        psi = partial(_size_psi, fit.psi.loss, fit.coefficients[0], *of_centre)
        hessian = reduced(fit.solution.expansion.hessian, R)
        middle = fit.penalties.at(fit.penalties.bounds(pilot.scaled.gram.diagonal()).middle)
        light = constants.JACOBIAN_PENALTY * middle.diagonal
        of_log_sigma = self._of_fit(fit, psi, 0, hessian)
        return factored(pilot.scaled.gram, light).propagated(of_log_sigma, pilot.mixed_gram)

    @property
    def inflation(self) -> float:
        """Errors over residuals, in variance: 1 / (1 - edf / n)."""
        return 1 / (1 - self.pilot.centre.residuals.share_used(self.pilot.centre.edf))

    def lever(self, tau: float) -> float:
        """z - E ψ'ε / E ψ' (6.4): the distance from where the centre's fit is pinned."""
        noise = self.pilot.centre.residuals
        weights = self.pilot.centre.psi.loss.curvature(noise.points) + 1e-300
        return noise.quantile(tau) - float(noise.mean(weights * noise.points) / noise.mean(weights))

    def sparsity(self, tau: float) -> float:
        """One over the density of the errors at their τ quantile (6.7)."""
        return self.pilot.centre.residuals.sparsity(tau, self.pilot.floor) * self.inflation**0.5

    @property
    def _raw_centre(self) -> Raw:
        return self.pilot.scaled.to_raw @ self.pilot.centre.coefficients

    def _of_fit(self, fit: RobustFit, psi: RowValues, power: int, hessian: Symmetric) -> Symmetric:
        variance, penalty = fit.gamma * fit.psi.variance * fit.psi.curvature**2, fit.capped_penalty
        if self.are_independent:
            return posterior(hessian, variance / fit.psi.curvature, penalty)
        meat = self.meat(
            Score(psi, power, variance, fit, fit.correlation), self.pilot.centre.information
        )
        return posterior(hessian, meat, penalty)


def _size_psi(
    loss: SmoothLoss,
    constant: float,
    raw: Raw,
    noise: BinnedDistribution,
    smallest: float,
    chunk: Chunk,
) -> np.ndarray:
    """The ψ of the fit to log |residual|."""
    residuals = completed(chunk.residuals(raw), Censored.in_chunk(chunk), noise)
    return loss.psi(np.log(np.abs(residuals - noise.quantile(0.5)) + smallest) - constant)
