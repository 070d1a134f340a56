"""The marginal likelihood of λ for a quadratic expansion (REML), which tunes the pilot."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qam import _constants as constants
from qam._engine.tuning.penalised import GradientAndHessian, PenalisedSolution, descend, pooled
from qam._engine.tuning.penalties import LogLambdaBounds, Penalties
from qam._linalg.maps import Expansion

_TOLERANCE = 0.01  # in log likelihood, for each λ
_MOST_LONG_STEPS, _SHORTEST_LONG_STEP = 4, 0.7
_LEAST_GAIN = 100  # in tolerances
_MOST_ROUNDS, _SETTLED_VARIANCE = 3, 0.02
_STEP, _STEPS = 1.0, 8  # of the grid on each side


class MarginalLikelihood:
    """(loss + penalty)/φ + ½ log|H + S| - ½ log|S|₊, with φ the dispersion (2.5)."""

    def __init__(self, solution: PenalisedSolution, dispersion: float) -> None:
        self.solution = solution
        self.dispersion = dispersion
        self.copies = solution.penalties.copies
        diagonal = solution.penalty.diagonal
        self._prior = np.where(diagonal > 0, diagonal, 1.0)
        misfit = (solution.loss + solution.penalty.value_at(solution.coefficients)) / dispersion
        volume = solution.factor.log_determinant() - (self.copies * np.log(self._prior)).sum()
        if np.ndim(self.copies):  # such a column has unit curvature, and meets no other
            volume += (self.copies - 1) @ np.log1p(diagonal)
        self.value = misfit + volume / 2

    def derivatives(self) -> GradientAndHessian:
        solution, parts, P = self.solution, self.solution.parts, self.solution.inverse
        counted = parts * self.copies
        shares = parts / self._prior
        pulls = parts * solution.departure
        misfit = pulls @ solution.departure / self.dispersion
        gradient = (misfit + counted @ (P.diagonal() - 1 / self._prior)) / 2
        hessian = ((shares * self.copies) @ shares.T - counted @ (P * P) @ parts.T) / 2
        hessian += pulls @ solution.coefficient_derivatives.T / self.dispersion
        return gradient, hessian + np.diag(gradient)


def maximise_likelihood(
    expansion: Expansion,
    penalties: Penalties,
    dispersion: float,
    rho: np.ndarray,
    bounds: LogLambdaBounds,
    last: PenalisedSolution | None = None,
    slack: float = 1.0,
) -> PenalisedSolution:
    """The solution at the best λ, to within `slack` tolerances.

    The `last` one lends its factor, if H and S are the same.
    """
    few, their_penalties, _ = pooled(expansion, penalties, expansion.gradient)
    rho = bounds.clip(rho)
    shares = last and last.expansion.hessian is few.hessian and np.array_equal(last.rho, rho)
    start = PenalisedSolution(few, their_penalties, rho, last.factor if last and shares else None)
    tolerance = _TOLERANCE * max(len(rho), 1)
    start = _after_long_steps(
        MarginalLikelihood(start, dispersion), bounds, _LEAST_GAIN * tolerance
    )
    _, best = descend(
        lambda trial: MarginalLikelihood(start.at(trial), dispersion),
        start.rho,
        bounds,
        slack * tolerance,
    )
    return best.solution.among_all(expansion, penalties)


def _after_long_steps(
    here: MarginalLikelihood, bounds: LogLambdaBounds, least_gain: float
) -> PenalisedSolution:
    for _ in range(_MOST_LONG_STEPS if len(here.solution.rho) and np.isfinite(here.value) else 0):
        solution = here.solution
        rho = bounds.clip(solution.rho + long_step(solution, here.dispersion))
        if not np.abs(rho - solution.rho).max() > _SHORTEST_LONG_STEP:
            break
        there = MarginalLikelihood(solution.at(rho), here.dispersion)
        gain, here = here.value - there.value, there if there.value < here.value else here
        if not gain > least_gain:
            break
    return here.solution


def fit_squares(
    expansion: Expansion,
    penalties: Penalties,
    rows: float,
    least_variance: float,
    lightest: float | None = None,
    gamma: float = 1.0,
    slack: float = 1.0,
) -> PenalisedSolution:
    """For half a sum of squares, whose expansion is exact and also gives the noise's variance.

    Given the `lightest` row's weight over the mean, the search starts where even that row is followed.
    """
    bounds = penalties.bounds(expansion.hessian.diagonal())
    # From the middle, a crowded model would pass through the rows, and then find no noise.
    rho = bounds.shrunk if gamma > 1 and len(expansion.gradient) >= rows else bounds.middle
    if lightest is not None:
        rho = bounds.unshrunk + np.log(lightest)
        bounds = replace(bounds, lower=np.minimum(bounds.lower, rho))
    few, their_penalties, _ = pooled(expansion, penalties, expansion.gradient)
    solution, variance = PenalisedSolution(few, their_penalties, rho), np.inf
    for _ in range(_MOST_ROUNDS):
        before = variance
        variance = max(2 * solution.loss / max(rows - solution.edf, 1), least_variance)
        if abs(variance / before - 1) < _SETTLED_VARIANCE:
            break
        solution = maximise_likelihood(
            few, their_penalties, gamma * variance, solution.rho, bounds, solution, slack
        )
    return solution.among_all(expansion, penalties)


_GRID = _STEP * np.arange(-_STEPS, _STEPS + 1)


def long_step(solution: PenalisedSolution, dispersion: float) -> np.ndarray:
    """A step in every ρ at once, each to its first minimum of (2.5) if the columns did not meet.

    Far from its minimum the marginal likelihood is exponential in ρ, and Newton's steps are about 1
    long. But the bases are orthonormal, so each column nearly stands alone. Given the rest of the fit,
    column i has the curvature h = 1/Pᵢᵢ - Sᵢᵢ and the score z = δᵢ/Pᵢᵢ, and at any other penalty s it
    would be z / (h + s) (after Tipping and Faul 2003).
    """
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


_MULTIPLES = np.exp(np.linspace(-12, 8, 21))[:, None]


@dataclass(frozen=True)
class EdfPrior:
    """Averages over λ, where maximising would settle on "no effect" as soon as the evidence is weak (6.7).

    The columns of a group share one unknown multiple of their penalty, on a grid. As in `long_step`,
    each column is taken given the rest of a fit. The prior on a group's edf is a gamma law.
    """

    solution: PenalisedSolution
    curvature: np.ndarray  # h, per column
    kept: np.ndarray  # h / (h + s), with a row for each multiple
    groups: np.ndarray  # of each column
    log_prior: np.ndarray  # multiples by groups
    log_volume: np.ndarray

    @classmethod
    def around(
        cls,
        solution: PenalisedSolution,
        penalty: np.ndarray,
        groups: np.ndarray,
        shapes: np.ndarray | float,
    ) -> "EdfPrior":
        P, S = solution.factor.inverse_diagonal + 1e-300, solution.penalty.diagonal
        curvature = np.maximum(1 / P - S, 1e-12 * S) + 1e-300
        free, fixed = curvature * (penalty > 0), curvature + solution.penalties.fixed
        kept = np.empty((len(_MULTIPLES), len(groups)))

        def totals(j: int) -> list[np.ndarray]:
            own = np.divide(free, fixed + _MULTIPLES[j] * penalty, out=kept[j])
            terms = own, own * (1 - own), np.log1p(-own.clip(max=1 - 1e-15))
            return [np.bincount(groups, term) for term in terms]

        edf, slope, volume = np.swapaxes([*map(totals, range(len(kept)))], 0, 1)
        prior = (
            (shapes - 1) * np.log(edf + 1e-300)
            - edf / constants.HIDDEN_EDF
            + np.log(slope + 1e-300)
        )
        return cls(
            solution, curvature, kept, groups, prior - np.logaddexp.reduce(prior), volume / 2
        )

    def evidence(self, gradients: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
        """Each group's log Bayes factor against no effect, for each row of `gradients` at zero."""
        pairs = zip(self.solution.factor.solve(gradients.T).T, dispersions, strict=True)
        return np.array([np.logaddexp.reduce(self._log_joint(*pair)) for pair in pairs])

    def averaged_penalty(self, dispersion: float) -> np.ndarray:
        """The diagonal that leaves each column its posterior mean edf."""
        joint = self._log_joint(self.solution.departure, dispersion)
        posterior = np.exp(joint - np.logaddexp.reduce(joint))
        mean = sum(p[self.groups] * kept for p, kept in zip(posterior, self.kept, strict=True))
        averaged = self.curvature * (1 / np.maximum(mean, 1e-12) - 1)
        return np.where(mean > 0, averaged, self.solution.penalty.diagonal)

    def _log_joint(self, departure: np.ndarray, dispersion: float) -> np.ndarray:
        scores = departure / (self.solution.factor.inverse_diagonal + 1e-300)
        chi2 = scores**2 / (self.curvature * dispersion)
        members = sparse.csc_array((chi2, self.groups, np.arange(len(chi2) + 1)))
        return self.log_prior + self.log_volume + (members @ self.kept.T).T / 2
