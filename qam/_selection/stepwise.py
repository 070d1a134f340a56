"""A search for the components whose log Bayes factor, given the others, passes a threshold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from qam import _constants as constants
from qam._dependence.columns import Columns
from qam._dependence.strata import BlockStrata, strata_of
from qam._engine.m_estimation import PsiFunction, fisher_scoring, least_squares
from qam._engine.solver.censoring import for_rows, information_map, psi_at, psi_on
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.problem import Problem
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import as_dense
from qam._linalg.cholesky import Cholesky
from qam._linalg.maps import reduced
from qam._progress import tick
from qam._selection.components import Sample
from qam._selection.snqr import dense_problem
from qam._terms.matrix import SplitMatrix

_PRIOR_VARIANCES = np.geomspace(1e-1, 1e9, 47)[:, None]  # over that of the best measured direction

# From the residuals and the edf: how far to move the intercept, and the ψ to fit by.
PsiRule = Callable[[BinnedDistribution, float], tuple[float, PsiFunction]]


def threshold_among(candidates: int) -> float:
    """The log odds against one candidate among so many, and a margin."""
    return float(np.log(max(candidates, 2)) + constants.EVIDENCE_MARGIN)


@dataclass(frozen=True)
class Members:
    members: np.ndarray
    intercept: float
    coefficients: np.ndarray
    rho: np.ndarray  # per component
    edf: float
    converged: bool
    evidence: np.ndarray


class Stepwise:
    def __init__(self, sample: Sample, spread: float, psi_rule: PsiRule) -> None:
        self.sample, self.spread, self.psi_rule = sample, spread, psi_rule
        self.gram_rows = cache(self._gram_rows)
        blocks = (sample.features[:, at] for at in sample.slices)
        self.blocks = [block.T @ (block * sample.weights[:, None]) for block in blocks]
        matrix = SplitMatrix.of_array(sample.features)
        self.columns = Columns(matrix, sample.weights, sample.carried, sample.grouping)

    def _gram_rows(self, j: int) -> np.ndarray:
        sample = self.sample
        return (sample.features[:, sample.slices[j]].T * sample.weights) @ sample.features

    def search(self, members: np.ndarray, forced: np.ndarray, threshold: float) -> Members:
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

    def fit(self, members: np.ndarray, last: Members | None) -> Members:
        sample, inside = self.sample, np.flatnonzero(members)
        columns = np.flatnonzero(members[sample.owner])
        cross = np.vstack([np.zeros(len(sample.owner)), *map(self.gram_rows, inside.tolist())])
        gram = np.column_stack([np.r_[sample.count, np.zeros(len(columns))], cross[:, columns]])
        problem = dense_problem(
            sample.features[:, columns], sample.y, sample.weights, sample.carried
        )
        problem = replace(problem, gram=gram)
        strata = strata_of(problem, sample.grouping, np.zeros(0, dtype=int))
        penalties = Penalties.about_zero(
            np.pad(sample.owner[columns] == inside[:, None], ((0, 0), (1, 0))) * 1.0
        )
        if last is None:
            guess = least_squares(problem, penalties, self.spread)
            coefficients, rho, edf = guess.coefficients, guess.rho, guess.edf
        else:
            coefficients, edf = np.r_[last.intercept, last.coefficients[columns]], last.edf
            # From the plateau of large λ no search returns, though the others' change may call for it.
            bounds = penalties.bounds(gram.diagonal())
            kept = np.minimum(last.rho[inside], bounds.shrunk)
            rho = np.where(last.members[inside], kept, bounds.middle)
        hat = partial(_hat, gram, penalties.at(rho).diagonal)
        for _ in range(3 if last is None else 2):
            noise = problem.residuals(coefficients, self.spread)
            shift, psi = self.psi_rule(noise, edf)
            coefficients = np.r_[coefficients[0] + shift, coefficients[1:]]
            psi = _with_censoring(psi, noise, problem, coefficients)
            bound = constants.WINSORISING_BOUND * max(self.spread, psi.loss.alpha)
            winsorised = problem.winsorised(coefficients, -bound, bound)
            correlation = strata.correlation(
                problem.rows, partial(psi_on, psi.loss, coefficients), hat
            )
            coefficients, rho, solution, converged = fisher_scoring(
                winsorised, penalties, psi, 1.0, coefficients, rho, correlation
            )
            edf = correlation.taken(solution.shrinkage)
            hat = partial(_hat, gram, solution.penalty.diagonal / psi.curvature)
        padded, rhos = np.zeros(len(sample.owner)), np.zeros(len(members))
        padded[columns], rhos[inside] = coefficients[1:], rho
        model = Members(members, float(coefficients[0]), padded, rhos, edf, converged, np.zeros(0))
        scores = psi_at(
            psi.loss,
            sample.y - model.intercept - sample.features @ padded,
            sample.carried.get("side"),
        )
        effects = np.ones(len(padded))
        if isinstance(strata, BlockStrata):
            correlation = strata.correlation(
                problem.rows, partial(psi_on, psi.loss, coefficients), hat
            )
            effects = self.columns.with_excess(strata, correlation, scores)
        scores = (sample.weights * scores) @ sample.features
        return replace(model, evidence=self._evidence(model, psi, solution, cross, scores, effects))

    def _evidence(
        self,
        model: Members,
        psi: PsiFunction,
        solution: PenalisedSolution,
        cross: np.ndarray,
        scores: np.ndarray,
        design_effects: np.ndarray,
    ) -> np.ndarray:
        """From the information on each component, and its score, once the others have had their say."""
        sample, curvature = self.sample, psi.curvature
        explained = solution.factor.on_head.inverse_root @ cross * curvature
        evidence, position = np.zeros(len(sample.slices)), 1
        for j, at in enumerate(sample.slices):
            if model.members[j]:
                own = slice(position, position := position + at.stop - at.start)
                precision = Cholesky(as_dense(solution.inverse)[own, own]).inverse
                information = precision - np.diag(solution.penalty.diagonal[own])
                score = precision @ model.coefficients[at]
            else:
                information = curvature * self.blocks[j] - explained[:, at].T @ explained[:, at]
                score = scores[at]
            roots = np.sqrt(psi.dispersion * design_effects[at])
            evidence[j] = log_bayes_factor(score / roots**2, information / np.outer(roots, roots))
        return evidence


def _hat(gram: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    return Cholesky(gram, penalty).inverse


def _with_censoring(
    psi: PsiFunction, noise: BinnedDistribution, problem: Problem, coefficients: np.ndarray
) -> PsiFunction:
    """Every direction is taken to keep the share of its information that the constant does."""
    if not noise.is_censored:
        return psi
    loss = for_rows(psi.loss, noise)
    R = information_map(problem, loss, coefficients)
    share = reduced(problem.gram, R).diagonal()[0] / problem.count
    return PsiFunction(loss, psi.curvature * share, psi.variance / share)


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
