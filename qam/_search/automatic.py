"""What `transform`, `bounds` and `interactions` make of a model before it is fitted."""

from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._data.rows import Training
from qam._engine.preparation import estimator_on, marginal_of, whole_problem
from qam._engine.settings import Settings
from qam._errors import QAMError
from qam._formula.syntax import Call
from qam._pipeline.responses import with_censoring
from qam._response.transform import (
    IDENTITY_SCALE,
    Bounds,
    ResponseScale,
    check_response,
    named_scale,
)
from qam._search.pairs import Pair, supported_pairs
from qam._search.piloting import Piloted, with_grown_bases
from qam._search.transform import Risk, candidate_scales, noticed_bounds, reach_of
from qam._terms.chunks import in_memory
from qam._terms.model_matrix import RowSource, build

_MOST_ROWS = 3000  # to choose a scale on


def specified(training: Training, settings: Settings, source: RowSource | None = None) -> Piloted:
    """With the pairs that the settings ask for. Every choice is made on the rows in memory."""
    added: list[Call] = []
    for _ in range(constants.PAIR_ROUNDS if settings.interactions else 0):
        so_far = with_grown_bases(training, settings)
        pairs = [pair.source for pair in missing_pairs(so_far)][: constants.MOST_PAIRS - len(added)]
        if not pairs:
            return so_far if source is None else with_grown_bases(training, settings, source)
        # Bases grow anew from the formula, so that fitting that formula again gives the same model.
        training = replace(training, formula=training.formula.spelled_out(pairs))
        added = added + pairs
    return with_grown_bases(training, settings, source)


def missing_pairs(piloted: Piloted) -> list[Pair]:
    estimator = piloted.estimator
    family = estimator.settings.loss_family
    return supported_pairs(piloted.training, piloted.built, estimator.pilot, family)


def with_scale(training: Training, settings: Settings) -> Training:
    """With `settings.discrete`, the response is already y + U, and its scale is chosen as that."""
    y, is_auto = training.response, settings.transform == "auto"
    named = None if is_auto else settings.transform
    scale = named_scale(named, settings.latent_bounds, y, training.weights)
    if scale != IDENTITY_SCALE:
        check_response(scale, y, str(training.formula.response), training.index[training.kept])
    if is_auto:
        for term in terms_with_a_scale(training):
            raise QAMError(
                f"{term} means something else on each scale, so transform='auto' cannot choose one. "
                "Name the transform."
            )
        scale, _ = best_scale(training, settings)
    if settings.is_automatic and not training.formula.offsets:
        scale = replace(scale, reach=_reach(training, scale))
    if settings.discrete:
        low, high = settings.bounds
        scale = replace(scale, discrete=True, bounds=(max(low, 0.0) if y.min() >= 0 else low, high))
    scale = with_censoring(training, settings, scale)
    return replace(training, response_scale=scale, held=settings.is_automatic)


def _reach(training: Training, scale: ResponseScale) -> Bounds:
    """Censoring makes an edge that the response itself does not have."""
    low, high = reach_of(training.response, scale)
    if (seen := training.seen) is None or seen.all():
        return low, high
    return (low, np.inf) if training.formula.side > 0 else (-np.inf, high)


def terms_with_a_scale(training: Training) -> list[str]:
    """Offsets, and smooths that must be convex or concave."""
    formula = training.formula
    bent = (s for s in formula.smooths if any(set(m.constraint) & set("VC") for m in s.margins))
    return [*(f"offset({node})" for node in formula.offsets), *(str(spec.source) for spec in bent)]


def best_scale(training: Training, settings: Settings) -> tuple[ResponseScale, float]:
    """The identity, unless another is clearly better (10.1); and the log of the loss that it saves."""
    response = EmpiricalDistribution.of(training.response, training.weights)
    bounds = noticed_bounds(response, training.weights.sum(), settings.latent_bounds)
    identity = with_censoring(training, settings, ResponseScale(bounds=bounds))
    scales = [replace(s, censored=identity.censored) for s in candidate_scales(response, bounds)]
    if not scales:
        return identity, 0.0
    some = replace(training.miniature(_MOST_ROWS), response_scale=identity)
    built = build(some)
    problem = whole_problem(built)

    def risk(scale: ResponseScale) -> Risk:
        scaled = replace(some, response_scale=scale)
        on_scale = replace(problem, rows=in_memory(problem.rows).with_response(scaled.modelled))
        pilot = estimator_on(on_scale, built.coordinates, settings, marginal_of(scaled)).pilot
        return Risk.of(scale, some, pilot)

    usual = risk(identity)
    gains = {scale: risk(scale).gain_over(usual) for scale in scales}
    if not any(gain.is_clear for gain in gains.values()):
        return identity, 0.0
    best = max(gains, key=lambda scale: gains[scale].score)
    return best, gains[best].in_loss
