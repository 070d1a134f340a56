"""A pilot on very many rows, from the pilot of their sample, in three passes.

The sample has chosen ψ, and has brought every coefficient close enough for one Newton step to finish.
"""

from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._dependence.strata import Strata
from qam._engine.m_estimation import RobustFit
from qam._engine.pilot import Pilot, Sigma, assembled, log_sizes, pilot_penalties
from qam._engine.solver import irls
from qam._engine.solver.loss import SmoothLoss
from qam._engine.solver.problem import Expansion, Problem, expansion_sums
from qam._engine.tuning.marginal_likelihood import maximise_likelihood
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._terms.chunks import Chunk, Raw, Sums
from qam._terms.coordinates import Coordinates


def continued_pilot(
    first: Pilot, plain: Problem, strata: Strata, coordinates: Coordinates
) -> Pilot:
    """`first` was fitted to a sample, in the same coordinates."""
    for_centre, for_scale = pilot_penalties(coordinates, plain.count)
    centre, log_sigma_fit, sample = first.centre, first.log_sigma_fit, first.plain
    assert log_sigma_fit is not None
    largest = np.sqrt(centre.coefficients @ sample.gram @ centre.coefficients)
    bound = max(constants.PRECISION_BOUND * first.spread, 10 * largest)
    winsorised = plain.winsorised(np.zeros(coordinates.size), -bound, bound)
    sigma = Sigma.of(sample, log_sigma_fit)
    for _ in range(constants.SIGMA_ROUNDS):
        before = replace(plain, rows=winsorised.rows.map(sigma))
        sizes = replace(plain, rows=log_sizes(before, centre, None))
        expansion = sizes.expand(log_sigma_fit.psi.loss, log_sigma_fit.coefficients)
        log_sigma_fit, _ = _stepped(log_sigma_fit, sizes, for_scale, expansion, sample)
        rows = winsorised.rows.map(sigma := Sigma.of(sample, log_sigma_fit))
        raw = plain.to_raw @ centre.coefficients
        value, gradient, hessian, gram, mixed = rows.sum(_with_grams, centre.psi.loss, raw)
        scaled = replace(plain, rows=rows, gram=plain.reduce(gram))
        expansion = Expansion(
            centre.coefficients, value, gradient @ plain.to_raw, plain.reduce(hessian)
        )
        centre, was_short = _stepped(centre, scaled, for_centre, expansion, first.scaled)
        residuals = scaled.residuals(centre.coefficients, centre.spread)
        centre = replace(centre, residuals=residuals, spread=max(residuals.spread, first.floor))
        if was_short:
            break
    scaled = replace(scaled, rows=plain.rows.map(sigma))
    fits, spreads = (centre, log_sigma_fit), (first.spread, first.floor)
    return assembled(
        plain, scaled, strata, strata.on(scaled), mixed, *fits, sigma, coordinates, *spreads
    )


def _stepped(
    fit: RobustFit, problem: Problem, penalties: Penalties, observed: Expansion, sample: Problem
) -> tuple[RobustFit, bool]:
    """With λ chosen again (2.5), after Newton's step; and whether that was short enough to trust.

    A row whose fit moves by Δ is left with an error of about Δ²/α. Where a rare level makes those
    errors count beside the estimate's own, the steps go on.
    """
    psi, shift = fit.psi, np.log(fit.psi.curvature)
    expected = observed._replace(hessian=psi.curvature * problem.gram)
    bounds = penalties.bounds(expected.hessian.diagonal())
    rho = np.minimum(fit.rho + shift, bounds.shrunk)  # more rows may show what the sample could not
    solution = maximise_likelihood(expected, penalties, fit.gamma * psi.dispersion, rho, bounds)
    floored = observed._replace(hessian=observed.hessian + 1e-3 * expected.hessian)
    coefficients = PenalisedSolution(floored, penalties, solution.rho).coefficients
    (powers,) = sample.rows.sum(_fourth_powers, sample.to_raw @ (coefficients - fit.coefficients))
    left = powers * problem.count / sample.count / psi.loss.alpha**2 / psi.variance
    converged = is_short = bool(left < constants.UNFINISHED * max(solution.edf, 1))
    if not is_short:
        found = irls.minimise(problem, psi.loss, solution.penalty, coefficients, None, solution.edf)
        coefficients, converged = found.expansion.coefficients, found.converged
    fit = replace(fit, coefficients=coefficients, rho=solution.rho - shift, edf=solution.edf)
    return replace(fit, penalties=penalties, solution=solution, converged=converged), is_short


def _with_grams(chunk: Chunk, loss: SmoothLoss, raw: Raw) -> Sums:
    grams = (chunk.matrix.gram(chunk.weight / chunk.sigma**power) for power in (2, 1))
    return *expansion_sums(chunk, loss, raw, True), *grams


def _fourth_powers(chunk: Chunk, raw: Raw) -> Sums:
    return (chunk.weight @ (chunk.matrix @ raw / chunk.sigma) ** 4,)
