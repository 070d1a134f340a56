"""The remainder that a model lacks: its covariates, its basis, and the evidence for it (10.2) to (10.4)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np

from qam import _constants as constants
from qam import _limits
from qam._engine.pilot import Pilot
from qam._errors import TooLarge
from qam._formula.smooths import SmoothSpec, read_smooth
from qam._formula.syntax import Call, Literal, Node, display
from qam._response.training import Training
from qam._search.growth import Residuals
from qam._search.leftover import Leftover
from qam._search.metric import Metric
from qam._search.pairs import free_covariates
from qam._terms.far_off import smoothed_bulks
from qam._terms.gaps import gaps_of
from qam._terms.model_matrix import ModelMatrix
from qam._terms.term import Gap

_MOST_ROWS = 12_000
_OUTLIER = 4.0  # spreads
_SCREENED_COORDINATES = 120
_TRIPLE_PROMISE = 3.0  # a covariate of a clear triple starts with so many times another's scale


class Remainder(NamedTuple):
    spec: SmoothSpec  # with the basis that was learned
    gain: float  # its log Bayes factor per row: roughly the share by which it lowers the loss
    is_supported: bool


class _Part(NamedTuple):
    """The centre or the spread. A unit of evidence lowers the check loss by `worth`."""

    residuals: Residuals
    errors: np.ndarray
    worth: float


@dataclass(frozen=True)
class RemainderSearch:
    """For a model that has no remainder."""

    training: Training
    model_matrix: ModelMatrix
    pilot: Pilot
    _metrics: dict[tuple[float, tuple[str, ...]], Metric] = field(default_factory=dict)

    def learned(self, spec: SmoothSpec) -> Remainder:
        """Its basis suits the centre, unless only the spread shows a need for it."""
        for variable in map(self.training.variable, spec.variables):
            if len(variable.levels) > _limits.REMAINDER_LEVELS:
                raise TooLarge(
                    f"In {spec.source}, {variable.name} has {len(variable.levels):,} levels; the limit "
                    f"is {_limits.REMAINDER_LEVELS}. Merge levels, or leave it out of the remainder."
                )
        found = []
        for part in self._parts():
            found.append(self._learned_on(part, spec))
            if found[-1].is_supported:
                return found[-1]
        return found[0]

    def supported(self) -> Remainder | None:
        """In the covariates that need it. A pattern in the centre also shows in the spread."""
        if self.pilot.centre.spread < constants.CLOSE_ENOUGH * self.pilot.spread:
            return None
        for part in self._parts() if len(self._candidates) > 1 else ():
            if len(nodes := self._needed(part)) > 1:
                found = self.learned(read_smooth(Call("s", nodes, (("bs", Literal("remainder")),))))
                if found.is_supported:
                    return found
        return None

    def _parts(self) -> Iterator[_Part]:
        training, pilot = self.training, self.pilot
        residuals = Residuals.of(training, pilot, _MOST_ROWS)
        filled = residuals.filled_in(pilot.centre)
        bound = _OUTLIER * pilot.centre.spread
        yield _Part(residuals, filled.clip(-bound, bound) * residuals.sigma, 1.0)
        if pilot.log_sigma_fit is not None:
            residuals = Residuals.of_spread(training, pilot, _MOST_ROWS)
            yield _Part(residuals, residuals.psi, constants.SPREAD_PAIR_WORTH)

    @cached_property
    def _candidates(self) -> list[Node]:
        """Those with the largest effects first. Not the labels of groups, nor places on a sphere."""
        design, schema = self.model_matrix.design, self.training.schema
        margins = (m for spec in self.training.formula.smooths for m in spec.margins)
        apart = {n for m in margins if m.basis.is_closed and m.basis.is_radial for n in m.variables}
        sizes = self._effect_sizes()
        nodes = [
            node
            for node in free_covariates(self.training)
            if node not in apart
            and display(node) not in design.grouping_factors
            and len(schema.variables[display(node)].levels) <= _limits.REMAINDER_LEVELS
        ]
        return sorted(nodes, key=lambda node: -sizes.get(display(node), 0.0))

    def _effect_sizes(self) -> dict[str, float]:
        """For each covariate, the sum of squares of its terms in the pilot's centre."""
        design, sizes = self.model_matrix.design, dict[str, float]()
        params = self.model_matrix.coordinates.to_params @ self.pilot.centre.coefficients
        some = self.training.take(self.training.sample(2000))
        for term, at in zip(design.terms, design.slices, strict=True):
            effect = term.block(some.values, len(some.ids)).to_sparse() @ (
                term.transform @ params[at]
            )
            for name in term.variables:
                sizes[name] = sizes.get(name, 0.0) + float(
                    np.cov(effect, aweights=some.weights, ddof=0)
                )
        return sizes

    def _leftover(self, part: _Part, nodes: tuple[Node, ...] | list[Node]) -> Leftover:
        values = part.residuals.values
        filled = {name: gap.filled(values[name]) for name, gap in self._gaps.items()}
        residuals = replace(part.residuals, values={**values, **filled})
        return Leftover(self.model_matrix, residuals, part.errors, tuple(map(display, nodes)))

    @cached_property
    def _gaps(self) -> dict[str, Gap]:
        return gaps_of(self.training, smoothed_bulks(self.training))

    def _needed(self, part: _Part) -> tuple[Node, ...]:
        """Those of a clear triple, and those that the likeliest metric cannot do without."""
        nodes = self._candidates
        clear = _in_triples(self._leftover(part, nodes))
        leading = {
            nodes[j] for j in np.argsort(~clear, kind="stable")[: constants.REMAINDER_COVARIATES]
        }
        tripled = {node for node, is_clear in zip(nodes, clear, strict=True) if is_clear}
        nodes = [node for node in self.training.formula.covariates if node in leading]
        left = self._leftover(part, nodes)
        metric, needed = self._metric(part, left), np.array([node in tripled for node in nodes])
        if metric.evidence > constants.REMAINDER_HINT + len(nodes) / 4:
            needed |= left.search.needed(metric)
        return tuple(node for node, is_needed in zip(nodes, needed, strict=True) if is_needed)

    def _metric(self, part: _Part, left: Leftover) -> Metric:
        if (key := (part.worth, left.names)) not in self._metrics:
            promise = np.where(_in_triples(left), _TRIPLE_PROMISE, 1.0)
            self._metrics[key] = left.search.by_covariate(promise)
        return self._metrics[key]

    def _learned_on(self, part: _Part, spec: SmoothSpec) -> Remainder:
        left, (margin,) = self._leftover(part, spec.variables), spec.margins
        metric = left.search.turned(self._metric(part, left))
        basis, evidence = left.kernel(
            metric, margin.k or self._most_functions(), margin.k is not None
        )
        rows = part.residuals.weights.sum()
        chance = constants.REMAINDER_EVIDENCE + len(spec.variables)
        needed = max(chance, constants.LEAST_REMAINDER_GAIN * rows / part.worth)
        spec = replace(spec, margins=(replace(margin, learned=basis),))
        return Remainder(spec, part.worth * evidence / rows, evidence > needed)

    def _most_functions(self) -> int:
        """More as the rows grow, until its columns would fill too much memory."""
        rows = self.training.weights.sum()
        usual = constants.REMAINDER_FUNCTIONS + rows / constants.ROWS_PER_FURTHER_FUNCTION
        affordable = max(_limits.REMAINDER_ENTRIES / len(self.training.weights), 60)
        return int(min(usual, affordable, _limits.BASIS_SIZE))


def _in_triples(left: Leftover) -> np.ndarray:
    """For each covariate: whether the scores clearly follow its product with two others.

    All the rows are used, so this sees smooth interactions that are too weak for a few patches.
    """
    Z, owners = left.points[:, :_SCREENED_COORDINATES], left.owners[:_SCREENED_COORDINATES]
    Z = Z - np.average(Z, axis=0, weights=left.weights)
    found, effects = np.zeros(len(left.names), dtype=bool), left.residuals.design_effects(Z)
    effects = np.maximum(effects, left.sites.copies)
    threshold = 2 * (np.log(max(comb(len(owners), 3), 1)) + constants.REMAINDER_EVIDENCE)
    own = left.scores**2 / left.residuals.weights
    noise = (own + left.weights) / 2  # a rare level's own squares may be small by chance
    for a in range(len(owners)):
        later = np.flatnonzero(owners > owners[a])
        others, slowest = Z[:, later], np.minimum(effects[later], effects[a])
        scores = (others.T * (left.scores * Z[:, a])) @ others
        variances = (others.T**2 * (noise * Z[:, a] ** 2)) @ others**2
        chi2 = scores**2 / (variances * np.minimum.outer(slowest, slowest) + 1e-300)
        clear = (chi2 > threshold) & (owners[later, None] != owners[later])
        found[owners[later[clear.any(axis=0)]]] = True
        found[owners[a]] |= clear.any()
    return found
