"""What a model's terms add up to on a row: its quantiles, and the directions that later steps need.

This is `Predictor.parts` with no branches. A term is zero where its group is new, and a marginal
prediction adds its widening there.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qam._export.graph import Graph, Value, all_of, any_of, lanes, look_up, where
from qam._export.rows import Rows
from qam._export.terms import Terms, level_of
from qam._results.model import Refit, Widening
from qam._results.new_rows import Predictor
from qam._terms.many_levels import factors_of

TOTAL = ""  # in place of a term's label


class Key(NamedTuple):
    """One sum. Its direction is "quantiles", or one of those that `Sums` is given."""

    direction: str
    label: str = TOTAL


class Novelty(NamedTuple):
    """Which groups are new in a row."""

    typical: dict[str, Value]  # by grouping: where its terms are zero in a typical prediction,
    applied: dict[str, Value]  # and in the one that was asked for
    marginal: dict[tuple[str, ...], Value]  # where each of the model's `new_groups` applies
    refused: Value


@dataclass(frozen=True)
class Sums:
    graph: Graph
    predictor: Predictor
    directions: Mapping[str, np.ndarray]  # params, by name

    @cached_property
    def _widenings(self) -> dict[tuple[str, ...], Widening]:
        model = self.predictor.model
        may_lack = (
            model.design.schema.variables[n].missing == 0 for n in model.design.grouping_factors
        )
        is_needed = self.predictor.new_levels == "marginal" or any(may_lack)
        return {
            key: w for key, w in model.new_groups.items() if is_needed and isinstance(w, Widening)
        }

    @cached_property
    def _terms(self) -> Terms:
        """Its lanes are the quantiles, then the directions, and then those of the widenings."""
        design, estimates = self.predictor.model.design, self.predictor.estimates
        further = [widening.params_for(design) for widening in self._widenings.values()]
        params = np.column_stack(
            [*(e.params for e in estimates), *self.directions.values(), *further]
        )
        names = [
            *(f"q{tau}" for tau in self.predictor.taus),
            *self.directions,
            *["widening"] * len(further),
        ]
        return Terms(self.graph, design, params, names)

    def on(self, rows: Rows) -> dict[Key, Value]:
        novelty, count = self.novelty(rows), len(self.predictor.estimates)
        found = self._refitted(
            dict(self._added_up(self._quantiles(rows, novelty), "quantiles", rows)), rows, novelty
        )
        typical = list(self._values(rows, novelty.typical)) if self.directions else []
        for j, name in enumerate(self.directions, count):
            found |= self._added_up(((label, lanes(value, j)) for label, value in typical), name)
        return found

    def novelty(self, rows: Rows) -> Novelty:
        model, is_asked = self.predictor.model, self.predictor.new_levels == "marginal"
        design, known = model.design, model.new_groups
        typical = {
            name: rows.is_new(name) for name in design.grouping_factors if name in rows.values
        }
        is_new = typical | (dict(self._new_combinations(rows)) if is_asked else {})
        is_marginal = np.bool_(is_asked) | any_of(rows.has_gap(name) for name in typical if known)
        is_marginal = is_marginal & any_of(is_new.values())
        marginal = {
            key: is_marginal
            & all_of(flag if name in key else ~flag for name, flag in is_new.items())
            for key in known
            if is_new.keys() >= set(key)
        }
        others, dropped = is_marginal & ~any_of(marginal.values()), self._dropped(is_new)
        labels = (term.label for term in design.terms if term.label not in self.predictor.excluded)
        has_no_terms = all_of(dropped.get(label, np.False_) for label in labels) & ~is_marginal
        if (everything := tuple(design.groupings)) not in known:
            return Novelty(typical, is_new, marginal, others | has_no_terms)
        marginal[everything] = marginal.get(everything, np.False_) | others
        applied = {name: is_new.get(name, np.False_) | others for name in everything}
        return Novelty(typical, applied, marginal, has_no_terms)

    def _new_combinations(self, rows: Rows) -> Iterator[tuple[str, Value]]:
        for term, had_rows in self.predictor.combinations_seen():
            if set(term.variables) <= rows.values.keys():
                is_known = all_of(~rows.is_new(margin.variables[0]) for margin in factors_of(term))
                yield term.label, is_known & (look_up(level_of(term, rows), had_rows) == 0)

    def _dropped(self, is_new: Mapping[str, Value]) -> dict[str, Value]:
        """By label: where a term's group is new."""
        design, dropped = self.predictor.model.design, dict[str, Value]()
        for name, flag in is_new.items():
            dropped |= {
                label: dropped.get(label, np.False_) | flag for label in design.terms_of([name])
            }
        return dropped

    def _values(self, rows: Rows, is_new: Mapping[str, Value]) -> Iterator[tuple[str, Value]]:
        for term, value in self._terms.on(rows, self._dropped(is_new), self.predictor.excluded):
            yield term.label, value

    def _quantiles(self, rows: Rows, novelty: Novelty) -> Iterator[tuple[str, Value]]:
        taus, first = self.predictor.taus, len(self.predictor.estimates) + len(self.directions)
        steps = [
            where(
                novelty.marginal.get(key, np.False_),
                np.array([w.steps[tau][0] for tau in taus]),
                0.0,
            )
            for key, w in self._widenings.items()
        ]
        if steps and self.predictor.model.design.terms[0].kind != "intercept":
            own = (w.direction.get("Intercept", np.zeros(1)) for w in self._widenings.values())
            yield "Intercept", sum(step * d for step, d in zip(steps, own, strict=True))
        for label, value in self._values(rows, novelty.applied):
            further = sum(step * lanes(value, j) for j, step in enumerate(steps, first))
            yield label, lanes(value, slice(len(taus))) + further

    def _added_up(
        self, parts: Iterator[tuple[str, Value]], direction: str, rows: Rows | None = None
    ) -> Iterator[tuple[Key, Value]]:
        """With `rows`, the offsets are added too."""
        total: Value = 0.0
        for label, value in parts:
            self.graph.begin("sum")
            total = total + value
            yield Key(direction, label), value
        for name in self.predictor.model.design.offsets if rows else ():
            assert rows is not None
            total = total + rows.values[name]
            yield Key(direction, f"offset({name})"), rows.values[name]
        yield Key(direction), total

    def _refitted(self, found: dict[Key, Value], rows: Rows, novelty: Novelty) -> dict[Key, Value]:
        """In a file of format 2, new groups have a model of their own."""
        predictor = self.predictor
        for key, flag in novelty.marginal.items():
            if (
                isinstance(refit := predictor.model.new_groups[key], Refit)
                and predictor.new_levels == "marginal"
            ):
                params = np.column_stack([refit.estimates[tau].params for tau in predictor.taus])
                terms = Terms(
                    self.graph, refit.design, params, [f"q{tau} if new" for tau in predictor.taus]
                )
                parts = (
                    (term.label, value) for term, value in terms.on(rows, {}, predictor.excluded)
                )
                own = dict(self._added_up(parts, "quantiles", rows))
                found = {k: where(flag, own.get(k, 0.0), found.get(k, 0.0)) for k in found | own}
        return found
