"""The default: SNQR's path proposes components, and each stays only if its own evidence is enough.

One λ0 and one budget must serve both to shrink noise away and to leave signal alone, so
cross-validation admits noise to lessen the bias. Here the components in the model get a λ each, and
a component's Bayes factor, given the others, must beat the odds against one candidate among many.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qam import _constants as constants
from qam._estimation.psi import PsiFunction, huber_variance
from qam._estimation.robust import fisher_scoring, least_squares
from qam._progress import tick
from qam._selection.choice import Choice
from qam._selection.components import Sample
from qam._selection.published import adaptive_weights, budget_grid
from qam._selection.snqr import SNQR, Kernel, KernelFit, dense_problem
from qam._solver.distribution import BinnedDistribution
from qam._solver.linalg import Cholesky
from qam._solver.loss import LossFamily
from qam._tuning.penalised import PenalisedSolution
from qam._tuning.penalties import Penalties

_PATH_POINTS = 14
_PRIOR_VARIANCES = np.geomspace(1e-1, 1e9, 47)[:, None]  # over that of the best measured direction


def select_by_evidence(
    sample: Sample, snqr: SNQR, adaptive: bool, spread: float, family: LossFamily
) -> Choice:
    lambda0, first = _kqr(sample, snqr, spread)
    if adaptive:
        snqr = replace(snqr, adaptive=adaptive_weights(sample, first))
        lambda0, first = _kqr(sample, snqr, spread)
    budgets = budget_grid(snqr, _PATH_POINTS)
    path = snqr.garrote(sample, first, lambda0, budgets) * sample.norms(first.coefficients)
    most = (
        min(sample.count / constants.ROWS_PER_PROPOSAL, constants.MOST_PROPOSALS)
        + snqr.forced.sum()
    )
    proposed = snqr.forced | [row > 0 for row in path if np.sum(row > 0) <= most][-1]
    threshold = float(np.log(max(np.sum(~snqr.forced), 2)) + constants.EVIDENCE_MARGIN)
    found = _Stepwise(sample, snqr.tau, spread, family).search(proposed, snqr.forced, threshold)
    net = np.sort(found.evidence[~snqr.forced])[::-1] - threshold
    sizes = snqr.forced.sum() + np.arange(len(net) + 1.0)
    tuning = pd.DataFrame(
        {"parameter": "terms", "value": sizes, "score": -np.cumsum(np.r_[0, net])}
    )
    parameters = {"lambda0": lambda0, "threshold": threshold}
    importance = sample.norms(found.coefficients)
    return Choice(
        found.members,
        importance,
        found.evidence,
        budgets,
        path,
        tuning,
        parameters,
        None,
        found.converged,
    )


def ridge_and_sigma(sample: Sample, snqr: SNQR, spread: float) -> tuple[float, float]:
    """The ridge and the noise's size for least squares on the kernel, by marginal likelihood."""
    kernel = Kernel(sample, snqr.adaptive)
    problem = kernel.problem.on(kernel.problem.rows)
    guess = least_squares(
        problem, Penalties.about_zero(np.r_[0, np.ones(kernel.size)][None]), spread
    )
    residuals = problem.residuals(guess.coefficients, spread)
    sigma = residuals.spread / np.sqrt(1 - residuals.share_used(guess.edf))
    return float(np.exp(guess.rho[0])), max(sigma, constants.FINEST_SELECTION_NOISE * spread)


def _kqr(sample: Sample, snqr: SNQR, spread: float) -> tuple[float, KernelFit]:
    """λ0 matches that ridge, since near its minimum the mean check loss has curvature f(q)."""
    ridge, sigma = ridge_and_sigma(sample, snqr, spread)
    density = np.exp(-(ndtri(snqr.tau) ** 2) / 2) / np.sqrt(2 * np.pi) / sigma
    lambda0 = float(ridge * density / (2 * sample.count))
    return lambda0, replace(snqr, gap=1e-7).kqr(
        sample, np.ones(len(snqr.forced)), np.array([lambda0])
    )[0]


@dataclass(frozen=True)
class _Model:
    members: np.ndarray
    intercept: float
    coefficients: np.ndarray
    rho: np.ndarray  # per component
    edf: float
    converged: bool
    evidence: np.ndarray


class _Stepwise:
    def __init__(self, sample: Sample, tau: float, spread: float, family: LossFamily) -> None:
        self.sample, self.tau, self.spread, self.family = sample, tau, spread, family
        self.gram_rows = cache(self._gram_rows)
        blocks = (sample.features[:, at] for at in sample.slices)
        self.blocks = [block.T @ (block * sample.weights[:, None]) for block in blocks]

    def _gram_rows(self, j: int) -> np.ndarray:
        sample = self.sample
        return (sample.features[:, sample.slices[j]].T * sample.weights) @ sample.features

    def search(self, members: np.ndarray, forced: np.ndarray, threshold: float) -> _Model:
        """Drop the weakest member, or else add the strongest outsider, until neither is called for."""
        model, seen = self.fit(members, None), set()
        while model.members.tobytes() not in seen:
            tick()
            seen.add(model.members.tobytes())
            inside = np.where(model.members & ~forced, model.evidence, np.inf)
            outside = np.where(model.members, -np.inf, model.evidence)
            if inside.min() < threshold:
                changed = inside.argmin()
            elif outside.max() > threshold and model.edf < self.sample.count / 2:
                changed = outside.argmax()
            else:
                break
            model = self.fit(model.members ^ (np.arange(len(forced)) == changed), model)
        return model

    def fit(self, members: np.ndarray, last: _Model | None) -> _Model:
        sample, inside = self.sample, np.flatnonzero(members)
        columns = np.flatnonzero(members[sample.owner])
        cross = np.vstack([np.zeros(len(sample.owner)), *map(self.gram_rows, inside.tolist())])
        gram = np.column_stack([np.r_[sample.count, np.zeros(len(columns))], cross[:, columns]])
        problem = dense_problem(sample.features[:, columns], sample.y, sample.weights)
        problem = replace(problem, gram=gram)
        penalties = Penalties.about_zero(
            np.pad(sample.owner[columns] == inside[:, None], ((0, 0), (1, 0))) * 1.0
        )
        if last is None:
            guess = least_squares(problem, penalties, self.spread)
            coefficients, rho, edf = guess.coefficients, guess.rho, guess.edf
        else:
            coefficients, edf = np.r_[last.intercept, last.coefficients[columns]], last.edf
            rho = np.where(
                last.members[inside], last.rho[inside], penalties.bounds(gram.diagonal()).middle
            )
        for _ in range(3 if last is None else 2):
            noise = problem.residuals(coefficients, self.spread)
            coefficients = np.r_[coefficients[0] + noise.quantile(self.tau), coefficients[1:]]
            psi = self._psi(noise, edf)
            bound = constants.WINSORISING_BOUND * max(self.spread, psi.loss.alpha)
            winsorised = problem.winsorised(coefficients, -bound, bound)
            coefficients, rho, solution, converged = fisher_scoring(
                winsorised, penalties, psi, 1.0, coefficients, rho
            )
            edf = solution.edf
        padded, rhos = np.zeros(len(sample.owner)), np.zeros(len(members))
        padded[columns], rhos[inside] = coefficients[1:], rho
        model = _Model(members, float(coefficients[0]), padded, rhos, edf, converged, np.zeros(0))
        return replace(model, evidence=self._evidence(model, psi, solution, cross))

    def _psi(self, noise: BinnedDistribution, edf: float) -> PsiFunction:
        """Of the loss at τ, with the bandwidth (3.3) and the variance (2.3) that a fit would use."""
        alpha = noise.bandwidth(self.tau, edf, constants.FINEST_SELECTION_NOISE * self.spread)
        loss, residuals = self.family(self.tau, alpha, 0.0), noise.points - noise.quantile(self.tau)
        psi, curvatures = loss.psi(residuals), loss.curvature(residuals)
        curvatures += max(
            1 / (alpha * noise.total) - noise.mean(curvatures), 0
        )  # one row's, at least
        least = constants.LEAST_SCORE_VARIANCE * self.tau * (1 - self.tau)
        psi_variance = np.maximum(noise.mean((psi - noise.mean(psi)) ** 2), least)
        variance = huber_variance(noise, psi_variance, curvatures, edf)
        return PsiFunction(loss, float(noise.mean(curvatures)), float(variance))

    def _evidence(
        self, model: _Model, psi: PsiFunction, solution: PenalisedSolution, cross: np.ndarray
    ) -> np.ndarray:
        """From the information on each component, and its score, once the others have had their say."""
        sample, curvature = self.sample, psi.curvature
        residuals = sample.y - model.intercept - sample.features @ model.coefficients
        scores = (sample.weights * psi.loss.psi(residuals)) @ sample.features
        explained = solution.factor.inverse_root() @ cross * curvature
        evidence, position = np.zeros(len(sample.slices)), 1
        for j, at in enumerate(sample.slices):
            if model.members[j]:
                own = slice(position, position := position + at.stop - at.start)
                precision = Cholesky(solution.inverse[own, own]).inverse()
                information = precision - np.diag(solution.penalty.diagonal[own])
                score = precision @ model.coefficients[at]
            else:
                information = curvature * self.blocks[j] - explained[:, at].T @ explained[:, at]
                score = scores[at]
            evidence[j] = log_bayes_factor(score / psi.dispersion, information / psi.dispersion)
        return evidence


def log_bayes_factor(score: np.ndarray, information: np.ndarray) -> float:
    """For coefficients N(0, vI) against none, at the best v: ½ Σ (v u² / (1 + v d) - log(1 + v d))."""
    strengths, directions = np.linalg.eigh(information)
    if strengths[-1] <= 0:
        return 0.0
    known = strengths > 1e-10 * strengths[-1]
    variance, squares = _PRIOR_VARIANCES / strengths[-1], (score @ directions[:, known]) ** 2
    ratio = variance * strengths[known]
    return max(
        float(np.sum(variance * squares / (1 + ratio) - np.log1p(ratio), axis=1).max() / 2), 0.0
    )
