"""A model with its pilot, once each basis is as large as the residuals ask."""

from dataclasses import dataclass, replace

from qam import _constants as constants
from qam._data.rows import Training
from qam._engine.estimators import Estimator
from qam._engine.preparation import estimator_for
from qam._engine.settings import Settings
from qam._errors import TooLarge
from qam._search.growth import can_grow, grown
from qam._terms.model_matrix import Built, RowSource, build


@dataclass(frozen=True)
class Piloted:
    training: Training
    built: Built
    estimator: Estimator

    @classmethod
    def of(
        cls, training: Training, settings: Settings, source: RowSource | None = None
    ) -> "Piloted":
        """With its bases as they stand."""
        built = build(training, source)
        return cls(training, built, estimator_for(training, built, settings))


def with_grown_bases(
    training: Training, settings: Settings, source: RowSource | None = None
) -> Piloted:
    """Bases grow on the rows in memory, and without any `sp`, which must not change them."""
    given = training.formula.smooths
    if not any(map(can_grow, given)):
        return Piloted.of(training, settings, source)
    freed = tuple(replace(spec, sp=()) if spec.kind != "qss" else spec for spec in given)
    found = Piloted.of(training.with_smooths(freed), settings)
    for _ in range(constants.GROWTH_ROUNDS):
        larger = grown(found.training, found.built, found.estimator.pilot)
        if larger == found.training.formula.smooths:
            break
        try:
            found = Piloted.of(training.with_smooths(larger), settings)
        except TooLarge:  # the user asked for no more than it has
            break
    if source is None and freed == given:
        return found
    pairs = zip(found.training.formula.smooths, given, strict=True)
    smooths = tuple(replace(spec, sp=before.sp) for spec, before in pairs)
    return Piloted.of(training.with_smooths(smooths), settings, source)
