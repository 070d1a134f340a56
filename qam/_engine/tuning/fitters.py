"""The three ways to fit at given λ, behind one signature, for searches that need no gradient."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from qam._engine.solver import irls
from qam._engine.solver.interior_point import GAP, Extras, minimise_exactly
from qam._engine.solver.loss import SmoothLoss
from qam._engine.solver.nychka import nychka_weights, reweight
from qam._engine.solver.problem import Problem
from qam._engine.tuning.penalties import Penalties
from qam._linalg.elimination import Factor, factored
from qam._terms.chunks import Chunk, Raw
from qam._terms.coordinates import Variation

_GAP_TO_PREDICT = 1e-5


@dataclass(frozen=True)
class Trial:
    coefficients: np.ndarray
    loss: float
    edf: np.ndarray  # per column
    iterations: int
    converged: bool
    factor: Factor | None = None  # of X'WX + S, if the fit is a weighted ridge fit
    row_weights: Callable[[Chunk, np.ndarray], np.ndarray] | None = None
    interpolates: bool = False  # whether edf counts the rows that the fit passes through


class Fitter(Protocol):
    def __call__(self, problem: Problem, rho: np.ndarray, start: np.ndarray) -> Trial: ...


@dataclass(frozen=True)
class SmoothFitter:
    loss: SmoothLoss
    penalties: Penalties
    inequalities: sparse.csr_array | None = None

    def __call__(self, problem: Problem, rho: np.ndarray, start: np.ndarray) -> Trial:
        penalty = self.penalties.at(rho)
        found = irls.minimise(problem, self.loss, penalty, start, self.inequalities)
        factor = factored(found.expansion.hessian, penalty.diagonal)
        edf = 1 - factor.inverse_diagonal * penalty.diagonal
        coefficients, loss = found.expansion[:2]
        return Trial(
            coefficients, loss, edf, found.iterations, found.converged, factor, self.row_weights
        )

    def row_weights(self, chunk: Chunk, raw: Raw) -> np.ndarray:
        return self.loss.curvature(chunk.residuals(raw))


@dataclass(frozen=True)
class ExactFitter:
    """A qss term's entry of ρ is the log of its λ in Σ check + (λ/2) TV, as in R's rqss."""

    tau: float
    penalties: Penalties
    inequalities: sparse.csr_array
    variations: Mapping[int, Variation]
    only_predicts: bool = False  # a fold's fit needs no edf, and few digits

    def __call__(self, problem: Problem, rho: np.ndarray, start: np.ndarray) -> Trial:
        quadratic, rows = rho.copy(), []
        for j, variation in self.variations.items():
            quadratic[j] = -np.inf
            if np.isfinite(rho[j]):
                rows.append(variation.rows * (np.exp(rho[j]) / 2))
        extras = Extras(
            sparse.vstack(rows, "csr") if rows[1:] else next(iter(rows), None), self.inequalities
        )
        gap = _GAP_TO_PREDICT if self.only_predicts else GAP
        found = minimise_exactly(
            problem, self.tau, self.penalties.at(quadratic), start, extras, gap
        )
        return Trial(
            found.coefficients,
            found.loss,
            np.full(len(start), np.nan) if self.only_predicts else found.edf(),
            found.iterations,
            found.converged,
            interpolates=True,
        )


@dataclass(frozen=True)
class NychkaFitter:
    """Reweighting nears its fixed point slowly, so it starts from the exact fit, which is close."""

    exact: ExactFitter
    delta: float

    def __call__(self, problem: Problem, rho: np.ndarray, start: np.ndarray) -> Trial:
        tau, penalty = self.exact.tau, self.exact.penalties.at(rho)
        found = reweight(
            problem, tau, self.delta, penalty, self.exact(problem, rho, start).coefficients
        )
        edf = 1 - found.factor.inverse_diagonal * penalty.diagonal
        weights = partial(nychka_weights, tau=tau, delta=self.delta)
        coefficients, loss, factor, iterations, converged = found
        return Trial(coefficients, loss, edf, iterations, converged, factor, weights)
