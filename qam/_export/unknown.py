"""Rows whose covariate is unknown, completed and widened as `CovariateLaw` does (16.2)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qam import _constants as constants
from qam._data.variables import MISSING_LEVEL
from qam._export.graph import (
    Copies,
    Graph,
    Value,
    any_of,
    as_number,
    bucket,
    is_always,
    lanes,
    look_up,
    mixed,
    side_by_side,
    where,
)
from qam._export.rows import Rows, were_together
from qam._export.sums import Key
from qam._formula.formula import is_na
from qam._results.covariate_law import (
    COMPLETIONS,
    EVEN_SHARES,
    NODE_BREAKS,
    PROBITS,
    CovariateLaw,
    even_normals,
    normal_scores,
)
from qam._results.new_rows import Predictor

SIGMA, WIDENING = Key("sigma"), Key("widening")
_TIED = (
    1e-13  # a number is taken for a node that is this close, since SQLite can misread a last digit
)


@dataclass(frozen=True)
class Unknown:
    graph: Graph
    predictor: Predictor
    law: CovariateLaw
    rows: Rows

    @cached_property
    def _few_gaps(self) -> dict[str, Value]:
        found, variables = {}, self.predictor.model.design.schema.variables
        for name in (name for name in self.law.nodes if name in self.rows.values):
            if ((variable := variables[name]).missing or 0) >= constants.TELLING_GAPS:
                continue
            if not variable.is_factor:
                found[name] = self.rows.has_gap(name)
            elif variable.missing:
                found[name] = self.rows.values[name] == variable.levels.index(MISSING_LEVEL)
        return found

    @cached_property
    def flags(self) -> dict[str, Value]:
        """By covariate that may have to be drawn: where it has to."""
        new = {name: self.rows.is_new(name) for name in self.rows.unseen if name in self.law.nodes}
        found = {
            name: self._few_gaps.get(name, np.False_) | new.get(name, np.False_)
            for name in self.law.nodes
        }
        return {name: flag for name, flag in found.items() if not is_always(flag, False)}

    def averaged(self, sums_on: Callable[[Rows], dict[Key, Value]]) -> dict[Key, Value]:
        """The sums, which are means over the completions where there are any; and the `WIDENING`."""
        usual = sums_on(self.rows)
        self.graph.begin("completions")
        copies, widens = Copies.of(any_of(self.flags.values()), COMPLETIONS), self._widens()
        found = sums_on(self._completed(copies))
        self.graph.begin("means")
        pairs = {key: (copies.over("mean", value), usual[key]) for key, value in found.items()}
        self.graph.begin("widening")
        widening = self._widening(copies, found[Key("quantiles")], found.get(SIGMA, 1.0))
        merged = copies.merged(pairs | {WIDENING: (where(widens, widening, 0.0), 0.0)})
        self.graph.begin("gaps")
        shifts = (
            where(flag, self.law.shifts.get(name, 0.0), 0.0)
            for name, flag in self._few_gaps.items()
        )
        return merged | {WIDENING: sum(shifts, merged[WIDENING])}

    def _widens(self) -> Value:
        """A new level alone does not widen a typical prediction."""
        if self.predictor.new_levels != "typical":
            return np.True_
        return any_of(
            flag & ~self.rows.unseen.get(name, np.False_) for name, flag in self.flags.items()
        )

    def _completed(self, copies: Copies) -> Rows:
        rows, variables = self.rows, self.predictor.model.design.schema.variables
        values, tests = (
            dict(rows.values),
            {str(is_na(variables[n].node)): f for n, f in self.flags.items()},
        )
        for name in values:
            values[name] = where(tests.get(str(variables[name].node), np.False_), 0.0, values[name])
        for name, z in self._normal_draws(copies).items():
            drawn = look_up(bucket(z, NODE_BREAKS), self.law.nodes[name])
            values[name] = where(self.flags[name], drawn, values[name])
        self._nest(values, copies)
        gaps, unseen = (
            {n: f for n, f in own.items() if n not in self.flags}
            for own in (rows.gaps, rows.unseen)
        )
        return replace(rows, values=values, gaps=gaps, unseen=unseen)

    def _normal_draws(self, copies: Copies) -> dict[str, Value]:
        """Each is the next row of `even_normals`, moved and scaled by the numbers that the row has."""
        table, place, errors = even_normals(len(self.flags)).T, 0.0, {}
        for name, flag in self.flags.items():
            errors[name] = look_up(copies.number + place * COMPLETIONS, table.ravel())
            place = place + as_number(flag)
        numbers = [
            n
            for n, nodes in self.law.nodes.items()
            if n in self.rows.values and nodes.dtype == float
        ]
        return errors | self._given_the_others(
            sorted(numbers, key=lambda n: n not in errors), errors, copies
        )

    def _given_the_others(
        self, names: Sequence[str], errors: dict[str, Value], copies: Copies
    ) -> dict[str, Value]:
        """Normal scores, given those of the numbers that are known, whichever they are.

        With P the inverse of their correlations, the unknown ones have the precision Pᵤᵤ and the pull
        -Pᵤₖzₖ. Eliminating them from the last to the first leaves each one's law given those before it,
        which is what the Cholesky factor in `CovariateLaw` draws from. Those never drawn come last.
        """
        if not errors.keys() & set(names):
            return {}
        at, count = [list(self.law.nodes).index(name) for name in names], len(names)
        precision = np.linalg.inv(self.law.correlation[np.ix_(at, at)])
        lacks = [copies.only_here(self.rows.has_gap(name)) for name in names]
        scores = [
            (1 - gap) * self._score(name, copies) for name, gap in zip(names, lacks, strict=True)
        ]
        i, j = np.tril_indices(count)
        lower, pulls, laws = precision[i, j], mixed(side_by_side(scores), -precision), []
        for last in reversed(range(count)):
            self.graph.begin("completions")
            size = last * (last + 1) // 2  # of the triangle above its row
            row, pivot, pull = (
                lanes(lower, slice(size, None)),
                lanes(lower, size + last),
                lanes(pulls, last),
            )
            laws.append((row, pivot, pull))
            if last:
                shares = lanes(row, slice(last)) * (lacks[last] / pivot)
                lower = lanes(lower, slice(size)) - lanes(shares, i[:size]) * lanes(row, j[:size])
                pulls = lanes(pulls, slice(last)) - shares * pull
        draws: dict[str, Value] = {}
        for name, gap, (row, pivot, pull) in zip(names, lacks, reversed(laws), strict=True):
            if name in errors:
                left = pull - sum(lanes(row, k) * z for k, z in enumerate(draws.values()))
                draws[name] = gap * (left / pivot + errors[name] / np.sqrt(pivot))
        return draws

    def _score(self, name: str, copies: Copies) -> Value:
        """It steps up at each node, and again just after it."""
        distinct = np.unique(nodes := self.law.nodes[name])
        slack = np.minimum(
            _TIED * np.abs(distinct) + 1e-100, np.diff(distinct).min(initial=np.inf) / 4
        )
        breaks = np.c_[distinct - slack, distinct + slack].ravel()
        points = np.r_[-np.inf, np.c_[distinct, np.nextafter(distinct, np.inf)].ravel()]
        return look_up(
            bucket(copies.only_here(self.rows.values[name]), breaks), normal_scores(nodes, points)
        )

    def _nest(self, values: dict[str, Value], copies: Copies) -> None:
        """As `CovariateLaw._nest`."""
        nests, variables = self.law.nests_in(values), self.predictor.model.design.schema.variables
        drawn = {name: self.flags.get(name, np.False_) for name in values}
        for nest in nests:
            table = nest.inner_for(np.arange(len(variables[nest.outer].levels)), EVEN_SHARES)
            inner = look_up(values[nest.outer] * COMPLETIONS + copies.number, table.ravel())
            values[nest.inner] = where(
                drawn[nest.inner] & ~drawn[nest.outer], inner, values[nest.inner]
            )
        for nest in reversed(nests):
            outer, inner = values[nest.outer], values[nest.inner]
            codes = np.arange(len(variables[nest.inner].levels))
            own = look_up(inner, nest.outer_for(codes, np.full(len(codes), -1)))
            values[nest.outer] = where(
                drawn[nest.outer] & ~were_together(nest, outer, inner), own, outer
            )

    def _widening(self, copies: Copies, quantiles: Value, sigma: Value) -> Value:
        def probit(errors: Value) -> Value:
            """A sum of ramps, since each lane would need a look-up of its own."""
            self.graph.begin("widening")
            pairs = pairwise(self.law.rising_noise)
            ramps = sum(((errors - start) / (end - start)).clip(0, 1) for start, end in pairs)
            return ramps * (PROBITS[1] - PROBITS[0]) + PROBITS[0]

        quantiles = copies.only_here(quantiles)
        return self.law.widening_by(copies.over, probit, quantiles, sigma, self.predictor.taus)
