"""From rows and settings to an estimator: centre the response, fit the pilot, and choose the kind.

On very many rows the pilot is that of a sample, continued in three passes. The sample has chosen ψ,
and has brought every coefficient close enough for one Newton step to finish.
"""

from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._dependence.declared import strata_of
from qam._dependence.strata import Strata
from qam._engine.estimators import Estimator, Exact, Nychka, PilotCentred, Plain
from qam._engine.m_estimation import RobustFit
from qam._engine.pilot import Pilot, Sigma, assembled, fit_pilot, log_sizes, pilot_penalties
from qam._engine.settings import Settings
from qam._engine.solver import irls
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import SmoothLoss
from qam._engine.solver.problem import Problem, expansion_sums
from qam._engine.tuning.criteria import Graduated
from qam._engine.tuning.marginal_likelihood import maximise_likelihood
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._errors import QAMError
from qam._linalg.maps import Expansion, reduced
from qam._options import refuse
from qam._response.training import Training
from qam._terms.chunks import Chunk, LocalRows, Raw, Sums
from qam._terms.coordinates import Coordinates
from qam._terms.model_matrix import ModelMatrix


def estimator_for(training: Training, model_matrix: ModelMatrix, settings: Settings) -> Estimator:
    problem, coordinates = whole_problem(model_matrix), model_matrix.coordinates
    return estimator_on(problem, coordinates, settings, training, model_matrix.sample)


def _marginal(training: Training) -> EmpiricalDistribution:
    """Of the modelled response, on the rows where it is seen. Censored rows make no atom."""
    seen = slice(None) if (sides := training.sides) is None or sides.all() else sides == 0
    return EmpiricalDistribution.of(training.modelled[seen], training.weights[seen])


def estimator_on(
    problem: Problem,
    coordinates: Coordinates,
    settings: Settings,
    training: Training,
    sample: LocalRows | None = None,
    marginal: EmpiricalDistribution | None = None,
) -> Estimator:
    """`training` may be a sample of the problem's rows. It gives an origin, a unit and any atom."""
    if not coordinates.has_constant and not isinstance(problem.rows, LocalRows):
        refuse({"no constant": "A model with no intercept", "dask": ""})
    kind, marginal = _kind(settings, coordinates), marginal or _marginal(training)
    tied = marginal.is_heavily_tied(problem.count)
    median, spread = location_and_spread(marginal, problem.count)
    shift = median if coordinates.has_constant else 0.0
    spread += abs(median - shift)
    floor = spread * (constants.FINEST_TIED_NOISE if tied else constants.FINEST_NOISE)
    problem = replace(problem, rows=problem.rows.map(_shifted, shift))
    strata = strata_of(problem, training.grouping, coordinates.of_levels, coordinates.effects)
    atom = float(marginal.points[marginal.mass.argmax()]) if tied else None
    can_lead = sample is not None and _can_lead(sample, coordinates, settings, training)
    if sample is not None and can_lead and kind in (PilotCentred, Plain):
        first = estimator_on(problem.on(sample), coordinates, settings, training, None, marginal)
        pilot = continued_pilot(first.pilot, problem, strata, coordinates)
        return kind(coordinates, settings, pilot, shift, atom, first)
    family, is_survival = settings.loss_family, training.response.censoring is not None
    pilot = fit_pilot(problem, strata, coordinates, family, spread, floor, is_survival)
    return kind(coordinates, settings, pilot, shift, atom)


def _can_lead(
    sample: LocalRows, coordinates: Coordinates, settings: Settings, training: Training
) -> bool:
    """A sample shows neither how rows depend on one another, nor enough of a censored tail."""
    rows = sum(len(chunk.y) for chunk in sample.chunks)
    is_simple = isinstance(settings.rule, Graduated) and not (
        training.grouping.arguments or training.response.fits_censored_rows
    )
    return is_simple and 1 < coordinates.size <= rows / constants.SAMPLE_ROWS_PER_COLUMN


def _kind(settings: Settings, coordinates: Coordinates) -> type[Estimator]:
    """Total variation is only fitted exactly; so is a model with no constant to calibrate."""
    if settings.loss == "nychka":
        return Nychka
    if settings.exact or coordinates.always_exact or not coordinates.has_constant:
        return Exact
    return PilotCentred if settings.rule.allows_pilot else Plain


def location_and_spread(response: EmpiricalDistribution, count: float) -> tuple[float, float]:
    """Robust, and with a positive spread even for a constant."""
    few = response.thinned(2048)
    binned = BinnedDistribution(few.points, few.mass * count, np.zeros(len(few)))
    median, spread = binned.quantile(0.5), binned.spread
    if spread <= 1e-15 * abs(median):
        spread = abs(median) * 1e-6 or 1e-12
    if not 1e-100 < spread < 1e100:
        raise QAMError(
            f"The response varies on a scale of {spread:.1e}, which is too extreme to compute "
            "with; rescale it."
        )
    return median, spread


def whole_problem(model_matrix: ModelMatrix) -> Problem:
    to_raw, raw_gram = model_matrix.coordinates.to_raw, model_matrix.raw_gram
    return Problem(
        model_matrix.rows, to_raw, reduced(raw_gram, to_raw), float(raw_gram.diagonal()[0])
    )


def _shifted(chunk: Chunk, shift: float) -> Chunk:
    return replace(chunk, y=chunk.y - shift)


def continued_pilot(
    first: Pilot, plain: Problem, strata: Strata, coordinates: Coordinates
) -> Pilot:
    """`first` was fitted to a sample, in the same coordinates."""
    for_centre, for_sigma = pilot_penalties(coordinates, plain.count)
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
        log_sigma_fit, _ = _stepped(log_sigma_fit, sizes, for_sigma, expansion, sample)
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
