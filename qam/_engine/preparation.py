"""From rows and settings to an estimator: centre the response, fit the pilot, choose the kind."""

from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._dependence.strata import strata_of
from qam._engine.continuation import continued_pilot
from qam._engine.estimators import Estimator, Exact, Nychka, PilotCentred, Plain
from qam._engine.pilot import fit_pilot
from qam._engine.settings import Settings
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.problem import Problem
from qam._engine.tuning.criteria import Graduated
from qam._errors import QAMError
from qam._linalg.maps import reduced
from qam._options import refuse
from qam._response.training import Training
from qam._terms.chunks import Chunk, LocalRows
from qam._terms.coordinates import Coordinates
from qam._terms.model_matrix import ModelMatrix


def estimator_for(training: Training, model_matrix: ModelMatrix, settings: Settings) -> Estimator:
    return estimator_on(
        whole_problem(model_matrix),
        model_matrix.coordinates,
        settings,
        training,
        model_matrix.sample,
    )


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
) -> Estimator:
    """`training` may be a sample of the problem's rows. It gives an origin, a unit and any atom."""
    if not coordinates.has_constant and not isinstance(problem.rows, LocalRows):
        refuse({"no constant": "A model with no intercept", "dask": ""})
    kind, marginal = _kind(settings, coordinates), _marginal(training)
    tied = marginal.is_heavily_tied(problem.count)
    median, spread = location_and_spread(marginal, problem.count)
    shift = median if coordinates.has_constant else 0.0
    spread += abs(median - shift)
    floor = spread * (constants.FINEST_TIED_NOISE if tied else constants.FINEST_NOISE)
    problem = replace(problem, rows=problem.rows.map(_shifted, shift))
    strata = strata_of(problem, training.grouping, coordinates.of_levels)
    atom = float(marginal.points[marginal.mass.argmax()]) if tied else None
    if (
        sample is not None
        and kind in (PilotCentred, Plain)
        and _can_lead(sample, coordinates, settings, training)
    ):
        first = estimator_on(problem.on(sample), coordinates, settings, training)
        pilot = continued_pilot(first.pilot, problem, strata, coordinates)
        return kind(coordinates, settings, pilot, shift, atom, first)
    pilot = fit_pilot(problem, strata, coordinates, settings.loss_family, spread, floor)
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
        raise QAMError(f"The response varies on a scale of {spread:.1e}; rescale it.")
    return median, spread


def whole_problem(model_matrix: ModelMatrix) -> Problem:
    to_raw, raw_gram = model_matrix.coordinates.to_raw, model_matrix.raw_gram
    return Problem(
        model_matrix.rows, to_raw, reduced(raw_gram, to_raw), float(raw_gram.diagonal()[0])
    )


def _shifted(chunk: Chunk, shift: float) -> Chunk:
    return replace(chunk, y=chunk.y - shift)
