"""The default: SNQR's path proposes components, and each stays only if its own evidence is enough.

One λ0 and one budget must serve both to shrink noise away and to leave signal alone, so
cross-validation admits noise to lessen the bias. Here the components in the model get a λ each, and
a component's Bayes factor, given the others, must beat the odds against one candidate among many.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qam import _constants as constants
from qam._engine.m_estimation import PsiFunction, huber_variance, least_squares
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import LossFamily
from qam._engine.tuning.penalties import Penalties
from qam._selection.components import Sample
from qam._selection.published import adaptive_weights, budget_grid
from qam._selection.snqr import SNQR, Choice, Kernel, KernelFit
from qam._selection.stepwise import Stepwise, threshold_among

_PATH_POINTS = 14


def select_by_evidence(
    sample: Sample, snqr: SNQR, adaptive: bool, spread: float, family: LossFamily
) -> Choice:
    lambda0, first = _kqr(sample, snqr, spread)
    if adaptive:
        snqr = replace(snqr, adaptive=adaptive_weights(sample, first))
        lambda0, first = _kqr(sample, snqr, spread)
    budgets = budget_grid(snqr, _PATH_POINTS)
    path = snqr.garrote(sample, first, lambda0, budgets) * sample.norms(first.coefficients)
    most = min(sample.count / constants.ROWS_PER_PROPOSAL, constants.MOST_PROPOSALS)
    most += snqr.forced.sum()
    proposed = snqr.forced | [row > 0 for row in path if np.sum(row > 0) <= most][-1]
    threshold = threshold_among(int(np.sum(~snqr.forced)))
    floor = constants.FINEST_SELECTION_NOISE * spread
    stepwise = Stepwise(sample, spread, partial(_psi_at, snqr.tau, floor, family), floor)
    found = stepwise.search(proposed, snqr.forced, threshold)
    net = np.sort(found.evidence[~snqr.forced])[::-1] - threshold
    sizes = snqr.forced.sum() + np.arange(len(net) + 1.0)
    scores = -np.cumsum(np.r_[0, net])
    tuning = pd.DataFrame({"parameter": "terms", "value": sizes, "score": scores})
    parameters = {"lambda0": lambda0, "threshold": threshold}
    importance = sample.norms(found.coefficients)
    verdicts = found.members, importance, found.evidence
    return Choice(*verdicts, budgets, path, tuning, parameters, None, found.fit.converged)


def ridge_and_sigma(sample: Sample, snqr: SNQR, spread: float) -> tuple[float, float]:
    """The ridge and the noise's size for least squares on the kernel, by marginal likelihood."""
    kernel = Kernel(sample, snqr.adaptive)
    problem = kernel.problem.on(kernel.problem.rows)
    ridge = Penalties.about_zero(np.r_[0, np.ones(kernel.size)][None])
    guess = least_squares(problem, ridge, spread)
    residuals = problem.residuals(guess.coefficients, spread)
    sigma = residuals.spread / np.sqrt(1 - residuals.share_used(guess.edf))
    return float(np.exp(guess.rho[0])), max(sigma, constants.FINEST_SELECTION_NOISE * spread)


def _kqr(sample: Sample, snqr: SNQR, spread: float) -> tuple[float, KernelFit]:
    """λ0 matches that ridge, since near its minimum the mean check loss has curvature f(q)."""
    ridge, sigma = ridge_and_sigma(sample, snqr, spread)
    density = np.exp(-(ndtri(snqr.tau) ** 2) / 2) / np.sqrt(2 * np.pi) / sigma
    lambda0 = float(ridge * density / (2 * sample.count))
    (fit,) = replace(snqr, gap=1e-7).kqr(sample, np.ones(len(snqr.forced)), np.array([lambda0]))
    return lambda0, fit


def _psi_at(
    tau: float,
    floor: float,
    family: LossFamily,
    noise: BinnedDistribution,
    spread: float,
    edf: float,
    design_effect: float,
) -> PsiFunction:
    """Of the loss at τ, with the bandwidth (3.3) and the variance (2.3) that a fit would use."""
    alpha, kink = noise.bandwidth(tau, edf, floor), noise.quantile(tau)
    loss = family(tau, alpha, kink)
    psi, curvatures = loss.psi(noise.points), loss.curvature(noise.points)
    curvatures += max(1 / (alpha * noise.total) - noise.mean(curvatures), 0)  # one row's, at least
    least = constants.LEAST_SCORE_VARIANCE * tau * (1 - tau)
    psi_variance = np.maximum(noise.mean((psi - noise.mean(psi)) ** 2), least)
    variance = huber_variance(noise, psi_variance, curvatures, edf)
    return PsiFunction(loss, float(noise.mean(curvatures)), float(variance), kink)
