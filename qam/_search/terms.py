"""The terms that the data ask for: larger bases, pairs of covariates, and a curve for an exposure."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from qam import _constants as constants
from qam._engine.estimators import Estimator
from qam._engine.preparation import estimator_for
from qam._engine.settings import Settings
from qam._errors import TooLarge
from qam._formula.smooths import SmoothSpec
from qam._linalg.root import Root
from qam._progress import doing
from qam._response.training import Training
from qam._search.exposure import error_from_expected_count, exposures, with_expected_count
from qam._search.growth import can_grow, for_choosing, grown, with_smaller_bases
from qam._search.pairs import Pair, supported_pairs
from qam._search.remainder import RemainderSearch
from qam._terms.coordinates import Params
from qam._terms.model_matrix import ModelMatrix, RowSource, build_model_matrix

Smooths = tuple[SmoothSpec, ...]


@dataclass(frozen=True)
class ModelWithPilot:
    training: Training
    model_matrix: ModelMatrix
    estimator: Estimator
    further_error: Callable[[Params], Root] | None = None  # from a covariate that was derived

    @classmethod
    def of(
        cls, training: Training, settings: Settings, source: RowSource | None = None
    ) -> "ModelWithPilot":
        """With its bases as they stand."""
        model_matrix = build_model_matrix(training, source)
        return cls(training, model_matrix, estimator_for(training, model_matrix, settings))

    @property
    def remainders(self) -> RemainderSearch:
        return RemainderSearch(self.training, self.model_matrix, self.estimator.pilot)

    def missing_pairs(self) -> list[Pair]:
        family = self.estimator.settings.loss_family
        return supported_pairs(self.training, self.model_matrix, self.estimator.pilot, family)


@dataclass(frozen=True)
class TermSearch:
    """A model comes from its formula alone, so that fitting that formula again gives the same one."""

    settings: Settings
    _by_bases: dict[Smooths, ModelWithPilot] = field(default_factory=dict)
    _last_grown: dict[Smooths, ModelWithPilot] = field(default_factory=dict)  # by those written

    def with_grown_bases(
        self, training: Training, source: RowSource | None = None
    ) -> ModelWithPilot:
        """The model with each basis as large as the residuals ask, and with any curve for an exposure."""
        if not exposures(training):
            return self._grown(training, source)
        training, expected, root = with_expected_count(training)
        derived = partial(replace, expected=expected)
        found = self._grown(training, source and (lambda design: source(derived(design))))
        model_matrix = replace(found.model_matrix, design=derived(found.model_matrix.design))
        error = partial(error_from_expected_count, model_matrix.design, training, root)
        return replace(found, model_matrix=model_matrix, further_error=error)

    def with_pairs(self, training: Training) -> Training:
        """With the pairs that the data support. They are sought without any remainder, which hides them."""
        doing("looking for pairs")
        so_far, added = self.with_grown_bases(for_choosing(training.without_remainder())), 0
        for left in reversed(range(constants.PAIR_ROUNDS)):
            pairs = [pair.source for pair in so_far.missing_pairs()][: constants.MOST_PAIRS - added]
            if not pairs:
                break
            training = replace(training, formula=training.formula.spelled_out(pairs))
            added += len(pairs)
            if not left or added > constants.MOST_PAIRS - constants.ROOM_FOR_A_ROUND:
                break
            so_far = self._extended(so_far, training.without_remainder())
        return training

    def with_remainder(self, training: Training) -> Training:
        """With a remainder, if the data support one and the formula has none."""
        if training.formula.has_remainder:
            return training
        doing("looking for a remainder")
        smaller = for_choosing(training)
        if (found := self.with_grown_bases(smaller).remainders.supported()) is None:
            return training
        formula = training.formula.spelled_out([found.spec.source])
        if smaller is not training:  # its basis must be learned beside the terms as they will be
            return replace(training, formula=formula)
        return replace(training, formula=formula).with_smooths((*formula.smooths[:-1], found.spec))

    def _extended(self, before: ModelWithPilot, training: Training) -> ModelWithPilot:
        """With more terms, and the bases as they had grown. That is enough to look for further pairs."""
        if before.model_matrix.design.expected:
            return self.with_grown_bases(training)
        grown = {spec.source: spec for spec in before.training.formula.smooths}
        smooths = tuple(grown.get(spec.source, spec) for spec in training.formula.smooths)
        self._by_bases[smooths] = ModelWithPilot.of(training.with_smooths(smooths), self.settings)
        return self._by_bases[smooths]

    def _of(
        self, training: Training, smooths: Smooths, source: RowSource | None = None
    ) -> ModelWithPilot:
        known = None if source else self._by_bases.get(smooths)
        return known or ModelWithPilot.of(training.with_smooths(smooths), self.settings, source)

    def _grown(self, training: Training, source: RowSource | None = None) -> ModelWithPilot:
        written = training.formula.smooths
        if training.formula.has_remainder:
            return self._beside_others(training, source)
        if source or written not in self._last_grown:
            found = self._grown_anew(training, source)
            self._last_grown.clear()
            self._last_grown[written] = found
        return self._last_grown[written]

    def _beside_others(self, training: Training, source: RowSource | None) -> ModelWithPilot:
        """The other terms grow on their own, and the remainder is learned from their residuals."""
        others = self._grown(training.without_remainder())
        grown = iter(others.training.formula.smooths)

        def settled(spec: SmoothSpec) -> SmoothSpec:
            if not spec.is_remainder:
                return next(grown)
            return spec if spec.margins[0].learned else others.remainders.learned(spec).spec

        smooths = tuple(map(settled, training.formula.smooths))
        return ModelWithPilot.of(training.with_smooths(smooths), self.settings, source)

    def _grown_anew(self, training: Training, source: RowSource | None) -> ModelWithPilot:
        """Bases grow on the rows in memory, and without any `sp`, which must not change them."""
        given = (training := with_smaller_bases(training)).formula.smooths
        if not any(map(can_grow, given)):
            return self._of(training, given, source)
        freed = tuple(replace(spec, sp=()) if spec.kind != "qss" else spec for spec in given)
        found = self._of(training, freed)
        for _ in range(constants.GROWTH_ROUNDS):
            larger = grown(found.training, found.model_matrix, found.estimator.pilot)
            if larger == found.training.formula.smooths:
                break
            try:
                found = self._of(training, larger)
            except TooLarge:  # the user asked for no more than it has
                break
        if source is None and freed == given:
            return found
        pairs = zip(found.training.formula.smooths, given, strict=True)
        return self._of(training, tuple(replace(spec, sp=old.sp) for spec, old in pairs), source)
