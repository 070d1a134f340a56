"""The covariance of β at one τ, with the pilot's uncertainty and the smoothing bias."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from operator import iadd, imul
from typing import NamedTuple, cast

import numpy as np

from qam import _constants as constants
from qam._dependence.correlation import UNCORRELATED, Correlated, Correlation
from qam._engine.estimators import PilotCentred, QuantileFit
from qam._engine.inference.pilot_errors import PilotErrors, posterior
from qam._engine.objective import Objective
from qam._engine.pilot import pilot_penalties
from qam._engine.settings import Score
from qam._engine.solver.censoring import information_map, psi_on
from qam._engine.tuning.marginal_likelihood import EdfPrior
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._engine.tuning.working_set import columns_to_keep
from qam._linalg.arrowhead import Symmetric, as_dense, outer
from qam._linalg.cholesky import Cholesky, scaled
from qam._linalg.elimination import factored, times_completed
from qam._linalg.maps import IDENTITY, Expansion, LinearMap, lifted, reduced
from qam._linalg.root import Root
from qam._terms.chunks import Chunk, Raw

Parts = Iterator[Symmetric]  # of a sum, one at a time since each may be large


class Unshrunk(NamedTuple):
    """Some coefficients as one τ's own signs estimate them, with no pull towards the pilot (18.3)."""

    columns: np.ndarray
    params: np.ndarray
    root: np.ndarray  # of their covariance


def covariance(
    errors: PilotErrors, found: QuantileFit, tested: np.ndarray | None = None
) -> tuple[Root, Unshrunk | None]:
    """With the `tested` columns of β unshrunk, if it is centred on the pilot."""
    if not isinstance(found.estimator, PilotCentred):
        return Root.of(sandwich(errors, found)), None
    local = errors.near(found.objective.pilot)
    R = _information(local, found)
    correlation, sign_variance = _correlation_of_signs(local, found, R)
    further = FurtherDeparture(local, found, correlation, R)
    unshrunk = None if tested is None else further.unshrunk(tested)
    parts = chain(around_pilot(errors, found, R), further.mean_square())
    return Root.of(after_calibration(parts, local, found.objective, sign_variance)), unshrunk


def from_pilot(errors: PilotErrors, found: QuantileFit) -> np.ndarray:
    """G (6.10): what the departure and the calibration leave in β of each error of the pilot."""
    objective, pilot = found.objective, found.objective.pilot
    local = errors.near(pilot)
    hessian = _smoothed_score(local, found)[1] * _informed_gram(
        objective, _information(local, found)
    )
    left = objective.to_model @ _Inheritance(found, hessian).of(errors.root(objective.tau))
    return left - np.outer(
        pilot.projected_sigma, pilot.mean_row @ left / (pilot.mean_row @ pilot.projected_sigma)
    )


def _correlation_of_signs(
    errors: PilotErrors, found: QuantileFit, R: LinearMap
) -> tuple[Correlation, float]:
    """With their variance: τ(1 - τ), raised by dependence between the rows, and by censoring."""
    gram, variance = errors.pilot.scaled.gram, found.objective.tau * (1 - found.objective.tau)
    informed, correlation = reduced(gram, R), UNCORRELATED
    if not errors.are_independent:
        correlation = Correlated(
            informed, errors.meat(sign_score(errors, found, power=1), R) / variance
        )
    known = errors.pilot.centre.residuals.inflation(found.objective.tau)
    hidden = max(gram.diagonal()[0] / informed.diagonal()[0], known)
    return correlation, variance * correlation.design_effect() * hidden


def around_pilot(errors: PilotErrors, found: QuantileFit, R: LinearMap = IDENTITY) -> Parts:
    """Of θ (6.6): the departure's own error, and what it leaves of the pilot's, PS Σ₀ SP.

    With T = `to_model` and H the expected Hessian, P = (T'HT + S)⁻¹, and TPS is I - A (6.5).
    """
    objective, rho = found.objective, found.tuned.rho
    score, curvature = _smoothed_score(local := errors.near(objective.pilot), found)
    to_model, hessian = objective.to_model, curvature * _informed_gram(objective, R)
    cap = objective.bounds.shrunk + constants.UNDETECTED_DEPARTURE
    capped = objective.penalties.at(np.minimum(rho, cap)).diagonal
    meat = (
        score.variance / curvature
        if errors.are_independent
        else reduced(local.meat(score, R), to_model)
    )
    used = _Used(found)
    meat = meat if isinstance(meat, float) else used.of(meat)
    yield used.among_all(posterior(used.of(hessian), meat, capped[used.columns]))
    of_pilot = errors.covariance(objective.tau)
    for change in objective.changes:
        variance = change.at(objective.tau)[0] ** 2 * change.dispersion
        of_pilot = of_pilot + variance * change.solution.inverse
    yield _Inheritance(found, hessian).covariance(of_pilot)


class _Used:
    """The columns in which a departure may lie: past this `width`, only the working set's (4.5)."""

    def __init__(self, found: QuantileFit, width: int = constants.VERY_WIDE) -> None:
        objective = found.objective
        self.are_few = objective.is_wide and objective.coordinates.size > width
        self.size, self.columns = len(objective.start), cast(np.ndarray | slice, slice(None))
        if self.are_few:
            rough = np.minimum(found.tuned.rho, objective.bounds.shrunk)
            self.columns = np.flatnonzero(
                columns_to_keep(objective.penalties, objective.curvatures, rough)
            )

    def of(self, matrix: Symmetric) -> Symmetric:
        if isinstance(self.columns, slice):
            return matrix
        return as_dense(matrix)[np.ix_(self.columns, self.columns)]

    def among_all(self, matrix: Symmetric) -> Symmetric:
        if isinstance(self.columns, slice):
            return matrix
        whole = np.zeros((self.size, self.size))
        whole[np.ix_(self.columns, self.columns)] = as_dense(matrix)
        return whole


class _Inheritance:
    """PS = I - PH: what a departure leaves in θ of an error in the pilot.

    In a wide model PH has rows only for the working set (4.5), which spares the large products.
    """

    def __init__(self, found: QuantileFit, hessian: Symmetric) -> None:
        objective, rho = found.objective, found.tuned.rho
        penalty, self.size = objective.penalties.at(rho).diagonal, len(hessian)
        self.borrowed, self.followed = objective.borrowed, None
        self.pulls = penalty[: len(found.beta)] * self.borrowed
        if (used := _Used(found, constants.WIDE)).are_few:
            self.used = used.columns
            hessian, penalty = as_dense(hessian)[self.used], penalty[self.used]
            inverse = factored(hessian[:, self.used], penalty).inverse
            self.followed = inverse @ (hessian[:, : len(found.beta)] * self.borrowed)
        else:
            self.factor = factored(hessian, penalty)

    def of(self, errors: np.ndarray) -> np.ndarray:
        """Each column is an error."""
        if self.followed is None:
            return self.factor.solve(scaled(errors, self.pulls, self.size))
        left = scaled(errors, self.borrowed, self.size)
        left[self.used] -= self.followed @ errors
        return left

    def covariance(self, of_pilot: Symmetric) -> Symmetric:
        if self.followed is None:
            return self.factor.propagated(of_pilot, self.pulls)
        return self.of(self.of(as_dense(of_pilot)).T)


class FurtherDeparture:
    """Any further departure d that the residuals' signs allow (6.7).

    The estimate may have shrunk a real departure away, or smoothing may have biased it.
    """

    def __init__(
        self, errors: PilotErrors, found: QuantileFit, correlation: Correlation, R: LinearMap
    ) -> None:
        objective, size = found.objective, len(found.beta)
        problem, sparsity = objective.unwinsorised, errors.sparsity(objective.tau)
        coordinates, zero = objective.coordinates, np.zeros(len(problem.gram))
        estimate = np.r_[found.beta, zero[size:]]
        _, gradient = problem.gradient(objective.loss(constants.NEARLY_EXACT), estimate)
        expansion = Expansion(zero, 0.0, gradient, _informed_gram(objective, R) / sparsity)
        expansion = correlation.through(objective.to_model).discounted(expansion)
        curvature, own = (
            expansion.hessian.diagonal(),
            pilot_penalties(coordinates, problem.count)[1],
        )
        pinned = 1e9 * curvature[size:] + 1e-30  # d has no multipliers
        fixed = np.r_[objective.penalties.fixed[:size], pinned]
        penalties = Penalties(np.pad(own.weights, ((0, 0), (0, len(zero) - size))), fixed, zero)
        shrunk, own_columns = penalties.bounds(curvature).shrunk, (used := _Used(found)).columns
        zero, gradient = zero[own_columns], expansion.gradient[own_columns]
        expansion = Expansion(zero, 0.0, gradient, used.of(expansion.hessian))
        penalties = Penalties(penalties.weights[:, own_columns], fixed[own_columns], zero)
        first = PenalisedSolution(expansion, penalties, shrunk)
        shapes = np.where(coordinates.are_parametric, constants.HIDDEN_LINE, constants.HIDDEN_CURVE)
        for change in objective.changes:
            edf = np.bincount(coordinates.owners, 1 - change.solution.shrinkage)
            shapes = shapes + constants.HIDDEN_CHANGE * (edf > constants.NO_EFFECT)
        groups = np.r_[coordinates.owners, np.zeros(used.size - size, int)][own_columns]
        dispersion = objective.tau * (1 - objective.tau) * sparsity
        prior = EdfPrior.around(first, first.parts.sum(axis=0), groups, shapes[: groups.max() + 1])
        self.beta, self.used, self.dispersion = found.beta, used, dispersion
        self.penalty, self.curvature = prior.averaged_penalty(dispersion), curvature[own_columns]
        self.factor = factored(expansion.hessian, self.penalty)
        self.d = self.factor.solve(-expansion.gradient)

    def mean_square(self) -> Parts:
        """In θ: dd' + φP."""
        d, P = self.d, self.factor.inverse
        if self.used.are_few:
            yield self.used.among_all(outer(d, d, P) + self.dispersion * P)
        else:
            yield from (outer(d, d, P), imul(P, self.dispersion))

    def unshrunk(self, columns: np.ndarray) -> Unshrunk:
        """β + d, once the prior is taken off these columns: their precision is (Pᵤᵤ)⁻¹ - Sᵤ (18.3)."""
        known = np.arange(self.used.size)[self.used.columns]
        columns = columns[np.isin(columns, known)]
        at, units = np.searchsorted(known, columns), np.zeros((len(known), len(columns)))
        units[at, np.arange(len(at))] = 1
        shrunk = Cholesky(self.factor.solve(units)[at])
        removed = (self.penalty[at] - constants.LEFT_OF_PRIOR * self.curvature[at]).clip(0)
        free = Cholesky(shrunk.inverse - np.diag(removed))
        step = free.solve(shrunk.solve(self.d[at]))
        root = Cholesky(self.dispersion * free.inverse).lower
        return Unshrunk(columns, self.beta[columns] + step, root)


def after_calibration(
    parts: Parts, errors: PilotErrors, objective: Objective, sign_variance: float
) -> Symmetric:
    """(I - bm') Σ (I - bm')' + v bb' (6.8), where m'e is the mean of x'e / σ, and m'b = 1.

    Calibration swaps the fit's mean error for that of one sample quantile, whose variance is v. Σm
    needs the entries between levels, which can be told from each part of Σ but not from their sum.
    """
    pilot, b, to_model = errors.pilot, errors.pilot.projected_sigma, objective.to_model
    mean = pilot.mean_row / (pilot.mean_row @ b)
    total, with_mean = None, np.zeros(len(b))
    for part in parts:
        with_mean += to_model @ times_completed(part, mean @ to_model)
        total = part if total is None else iadd(total, part)
    of_quantile = sign_variance * errors.sparsity(objective.tau) ** 2 / pilot.plain.count
    assert total is not None
    total = lifted(total, to_model)
    pair = np.column_stack([b, (mean @ with_mean + of_quantile) / 2 * b - with_mean])
    return iadd(total, outer(pair, pair[:, ::-1], total))


def sandwich(errors: PilotErrors, found: QuantileFit) -> Symmetric:
    """Powell's, plus the smoothing bias (6.9). The density at each row comes from the pilot's σ."""
    objective, sign = found.objective, sign_score(errors, found, power=0)
    R = _information(errors, found)
    hessian = reduced(errors.pilot.mixed_gram, R) / errors.sparsity(objective.tau)
    penalty = objective.penalties.at(_quadratic_rho(found, hessian)).diagonal
    return posterior(hessian, errors.meat(sign, R), penalty)


def _information(errors: PilotErrors, found: QuantileFit) -> LinearMap:
    """R (12.3), for the scores at this τ."""
    problem = (
        errors.pilot.scaled if isinstance(found.estimator, PilotCentred) else errors.pilot.plain
    )
    return information_map(problem, found.objective.schedule[-1], found.beta)


def _informed_gram(objective: Objective, R: LinearMap) -> Symmetric:
    if R is IDENTITY:
        return objective.unwinsorised.gram
    return reduced(reduced(objective.pilot.scaled.gram, R), objective.to_model)


def _smoothed_score(errors: PilotErrors, found: QuantileFit) -> tuple[Score, float]:
    """With its mean curvature, at the offset where its ψ averages zero on the pilot's residuals."""
    objective, noise = found.objective, found.objective.noise
    loss = objective.loss()
    residuals = objective.residuals_at_start - objective.bias(loss)
    psi, curvature = loss.psi(residuals), float(noise.mean(loss.curvature(residuals)))
    variance = errors.inflation * float(noise.mean((psi - noise.mean(psi)) ** 2))
    raw = objective.unwinsorised.to_raw @ found.tuned.trial.coefficients
    score = Score(
        partial(psi_on, loss, raw), 1, variance, errors.pilot.centre, objective.correlation
    )
    return score, max(curvature, 1e-3 * objective.curvature)


def sign_score(errors: PilotErrors, found: QuantileFit, power: int) -> Score:
    """Of the check loss itself."""
    objective, tau = found.objective, found.objective.tau
    raw = errors.pilot.plain.to_raw @ found.beta
    psi = partial(_sign, tau, raw)
    if objective.noise.is_censored:
        psi = partial(psi_on, objective.loss(constants.NEARLY_EXACT), raw)
    return Score(psi, power, tau * (1 - tau), errors.pilot.centre)


def _sign(tau: float, raw: Raw, chunk: Chunk) -> np.ndarray:
    return tau - (chunk.residuals(raw) < 0)


def _quadratic_rho(found: QuantileFit, hessian: Symmetric) -> np.ndarray:
    """For a qss term, the λ that gives its quadratic surrogate as many degrees of freedom."""
    rho, bounds = found.tuned.rho.copy(), found.objective.bounds
    penalties, places = found.objective.penalties, list(found.objective.variations)
    columns = penalties.weights[places] > 0
    wanted = np.maximum(columns @ found.tuned.trial.edf, 0.2)
    low, high = bounds.lower[places], bounds.upper[places]
    for _ in range(8 if places else 0):
        rho[places] = (low + high) / 2
        diagonal = penalties.at(rho).diagonal
        rough = columns @ (1 - factored(hessian, diagonal).inverse_diagonal * diagonal) > wanted
        low, high = np.where(rough, rho[places], low), np.where(rough, high, rho[places])
    return np.minimum(rho, bounds.shrunk + constants.UNDETECTED)
