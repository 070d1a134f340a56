"""A search for the components whose log Bayes factor, given the others, passes a threshold."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from qam import _constants as constants
from qam._dependence.columns import Columns
from qam._dependence.declared import strata_of
from qam._dependence.strata import Strata
from qam._engine.m_estimation import (
    Guess,
    MEstimator,
    PsiRule,
    RobustFit,
    least_squares,
)
from qam._engine.solver.censored_rows import Censored
from qam._engine.solver.censoring import for_rows, psi_at, psi_on
from qam._engine.solver.problem import Problem
from qam._engine.tuning.penalties import Penalties
from qam._linalg.arrowhead import as_dense
from qam._linalg.cholesky import Cholesky
from qam._linalg.elimination import factored
from qam._linalg.maps import reduced
from qam._progress import tick
from qam._selection.components import Sample
from qam._selection.snqr import dense_problem
from qam._terms.matrix import SplitMatrix

_PRIOR_VARIANCES = np.geomspace(1e-1, 1e9, 47)[:, None]  # over that of the best measured direction


def threshold_among(candidates: int) -> float:
    """The log odds against one candidate among so many, and a margin."""
    return float(np.log(max(candidates, 2)) + constants.EVIDENCE_MARGIN)


@dataclass(frozen=True)
class Members:
    members: np.ndarray
    coefficients: np.ndarray
    rho: np.ndarray  # per component
    fit: RobustFit  # of the intercept and the members
    evidence: np.ndarray


class Stepwise:
    def __init__(self, sample: Sample, spread: float, psi_rule: PsiRule, floor: float) -> None:
        self.sample, self.spread = sample, spread
        self.estimator = MEstimator(psi_rule, floor, 1.0, constants.WINSORISING_BOUND * spread)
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
            elif outside.max() > threshold and model.fit.edf < self.sample.count / 2:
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
        rows = sample.features[:, columns], sample.y, sample.weights, sample.carried
        problem = replace(dense_problem(*rows), gram=gram)
        strata = strata_of(problem, sample.grouping)
        owned = sample.owner[columns] == inside[:, None]
        penalties = Penalties.about_zero(np.pad(owned, ((0, 0), (1, 0))) * 1.0)
        if last is None:
            guess = self._first_guess(problem, strata, penalties)
        else:
            # From the plateau of large λ no search returns, though the others' change may call for it.
            bounds = penalties.bounds(gram.diagonal())
            kept = np.minimum(last.rho[inside], bounds.shrunk)
            coefficients = np.r_[last.fit.coefficients[0], last.coefficients[columns]]
            rho = np.where(last.members[inside], kept, bounds.middle)
            guess = replace(last.fit, coefficients=coefficients, rho=rho)
        fit = self.estimator.fit(problem, strata, penalties, guess, rounds=3 if last is None else 2)
        padded, rhos = np.zeros(len(sample.owner)), np.zeros(len(members))
        padded[columns], rhos[inside] = fit.coefficients[1:], fit.rho
        model = Members(members, padded, rhos, fit, np.zeros(0))
        return replace(model, evidence=self._evidence(model, strata, cross))

    def _first_guess(self, problem: Problem, strata: Strata, penalties: Penalties) -> Guess:
        """Least squares, with the correlation that ψ has on its residuals."""
        guess = least_squares(problem, penalties, self.spread)
        if not strata.ways:
            return guess
        noise = problem.residuals(guess.coefficients, self.spread)
        spread = max(noise.spread, self.estimator.floor)
        psi = self.estimator.psi_rule(noise, spread, guess.edf, 1.0)
        values = partial(psi_on, for_rows(psi.loss, noise), guess.coefficients)
        hat = factored(problem.gram, penalties.at(guess.rho).diagonal).inverse
        return replace(guess, correlation=strata.correlation(problem.rows, values, lambda: hat))

    def _evidence(self, model: Members, strata: Strata, cross: np.ndarray) -> np.ndarray:
        """From the information on each component, and its score, once the others have had their say.

        Under censoring, every direction is taken to keep the share of information that the constant does.
        """
        sample, fit, gram = self.sample, model.fit, as_dense(strata.problem.gram)
        psi, penalty = fit.psi, fit.solution.penalty.diagonal
        residuals = sample.y - fit.coefficients[0] - sample.features @ model.coefficients
        scores = psi_at(psi.loss, residuals, Censored.of(sample.carried))
        design_effects = np.ones(len(sample.owner))
        if strata.ways:
            design_effects = self.columns.with_excess(strata, fit.correlation, scores)
        scores = (sample.weights * scores) @ sample.features
        curvature = psi.curvature * reduced(gram, fit.information).diagonal()[0] / sample.count
        factor = Cholesky(curvature * gram, penalty)
        explained = factor.inverse_root @ cross * curvature
        evidence, position = np.zeros(len(sample.slices)), 1
        for j, at in enumerate(sample.slices):
            if model.members[j]:
                own = slice(position, position := position + at.stop - at.start)
                precision = Cholesky(factor.inverse[own, own]).inverse
                information = precision - np.diag(penalty[own])
                score = precision @ model.coefficients[at]
            else:
                information = curvature * self.blocks[j] - explained[:, at].T @ explained[:, at]
                score = scores[at]
            roots = np.sqrt(psi.dispersion * design_effects[at])
            evidence[j] = log_bayes_factor(score / roots**2, information / np.outer(roots, roots))
        return evidence


def log_bayes_factor(score: np.ndarray, information: np.ndarray) -> float:
    """For coefficients N(0, vI) against none, at the best v: ½ Σ (v u² / (1 + v d) - log(1 + v d))."""
    strengths, directions = np.linalg.eigh(information)
    if strengths[-1] <= 0:
        return 0.0
    known = strengths > 1e-10 * strengths[-1]
    variance, squares = _PRIOR_VARIANCES / strengths[-1], (score @ directions[:, known]) ** 2
    ratio = variance * strengths[known]
    factors = np.sum(variance * squares / (1 + ratio) - np.log1p(ratio), axis=1) / 2
    return max(float(factors.max()), 0.0)
