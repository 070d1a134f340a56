"""The frozen design: all that is needed to turn any table into rows of X."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, compress

import numpy as np
from scipy import sparse

from qam._data.variables import Schema, Values, sliced
from qam._linalg.arrowhead import Arrowhead, Symmetric, as_arrowhead
from qam._response.bounds import Limits
from qam._response.kinds import Response
from qam._terms.chunks import RowMatrix, chunk_slices
from qam._terms.crossing import Crossing
from qam._terms.many_levels import factors_of, grouped_rows
from qam._terms.matrix import SplitMatrix, constant_block
from qam._terms.term import Term
from qam._threads import in_parallel

EXPECTED = "log expected count"  # the name of the covariate that `ExpectedCount` derives


@dataclass(frozen=True)
class ExpectedCount:
    """η (12.6): a covariate that a first model derives from the others. It stops at `limits`."""

    design: "Design"
    params: np.ndarray
    limits: Limits

    def __call__(self, values: Values, count: int) -> np.ndarray:
        raw = self.design.to_raw(self.params)
        found = self.design.per_row(values, count, lambda matrix: matrix @ raw)
        return np.clip(found + self.design.offset(values), *self.limits)

    def without(self, labels: Collection[str]) -> "ExpectedCount":
        design, stay = self.design.without(set(labels) - {"Intercept"})
        return replace(self, design=design, params=self.params[stay])


@dataclass(frozen=True)
class Design:
    """X is `rows(values) @ transform`. Raw column 0 is the constant, intercept or not."""

    schema: Schema
    response: Response
    terms: tuple[Term, ...]
    offsets: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]

    # By a factor and a covariate that has a curve for each of its levels: their lows and highs.
    level_ranges: Mapping[tuple[str, str], np.ndarray] = field(default_factory=dict)
    expected: ExpectedCount | None = None
    two_valued: tuple[str, ...] = ()  # the numbers that took only the two ends of their range

    # While it is fitted: for each large factor, the terms whose raw columns go by level.
    by_level: tuple[tuple[int, ...], ...] = ()
    crossing: Crossing | None = None  # if there are several

    @cached_property
    def eliminated(self) -> tuple[int, ...]:
        return tuple(place for places in self.by_level for place in places)

    def eliminating(self, by_level: tuple[tuple[int, ...], ...]) -> "Design":
        """Several factors are still to be linked."""
        factors = [[self.terms[place] for place in places] for places in by_level]
        crossing = Crossing.unlinked(factors) if len(factors) > 1 else None
        return replace(self, by_level=by_level, crossing=crossing)

    def fixed_factors(self, gram: Symmetric) -> Iterator[tuple[int, Arrowhead]]:
        """For each parametric term that is eliminated: its place, and the raw Gram matrix without the
        other large factors."""
        for factor, (place, *_) in enumerate(self.by_level):
            if self.terms[place].kind == "parametric":
                gram = as_arrowhead(gram)
                yield place, self.crossing.of_factor(gram, factor) if self.crossing else gram

    @cached_property
    def covariates(self) -> list[str]:
        """The variables that a table must supply."""
        names = [name for term in self.terms for name in term.variables]
        if self.expected:
            names = [
                *(name for name in names if name != EXPECTED),
                *self.expected.design.covariates,
            ]
        return list(dict.fromkeys([*names, *self.offsets]))

    def with_derived(self, values: Values, count: int) -> Values:
        """The covariates' values, and those of any variable that is derived from them."""
        return {**values, EXPECTED: self.expected(values, count)} if self.expected else values

    @cached_property
    def grouping_factors(self) -> list[str]:
        """The factors that have a random term, and only terms in which zero is a typical effect."""
        factors = (name for name in self.covariates if self.schema.variables[name].is_factor)
        own = {name: [t for t in self.terms if name in t.variables] for name in factors}
        random = (name for name, terms in own.items() if any(t.kind == "random" for t in terms))
        return [name for name in random if all(term.is_deviation for term in own[name])]

    @cached_property
    def groupings(self) -> list[str]:
        """Whatever may be new in a row: those factors, and by its label each random effect of several."""
        random = (t for t in self.terms if t.kind == "random" and len(factors_of(t)) > 1)
        return [*self.grouping_factors, *(term.label for term in random)]

    @property
    def columns(self) -> list[str]:
        return [column for term in self.terms for column in term.columns]

    @cached_property
    def widths(self) -> list[int]:
        return [len(term.columns) for term in self.terms]

    @cached_property
    def slices(self) -> list[slice]:
        return consecutive(self.widths)

    @property
    def places(self) -> dict[str, slice]:
        """Each term's columns, by its label."""
        return {term.label: at for term, at in zip(self.terms, self.slices, strict=True)}

    @property
    def parametric_columns(self) -> int:
        """They come first."""
        return sum(len(t.columns) for t in self.terms if t.kind in ("intercept", "parametric"))

    @cached_property
    def shared(self) -> "Design":
        """Without the eliminated terms."""
        if not self.eliminated:
            return self
        terms = (term for j, term in enumerate(self.terms) if j not in self.eliminated)
        return replace(self, terms=tuple(terms)).eliminating(())

    @property
    def _lone_constant(self) -> int:
        return int(not self.terms or self.terms[0].kind != "intercept")

    @cached_property
    def raw_slices(self) -> list[slice]:
        sizes = [term.transform.shape[0] for term in self.terms]
        return consecutive(sizes, start=self._lone_constant)

    @cached_property
    def shifts(self) -> np.ndarray:
        return np.repeat([term.shift for term in self.terms], self.widths)

    @cached_property
    def unshifted_transform(self) -> sparse.csr_array:
        """The terms' along the diagonal. SciPy's `block_diag` takes a tenth of a small fit."""
        data = [np.zeros(0)]
        indices = [np.zeros(0, int)]
        ends = [np.zeros(self._lone_constant + 1, int)]
        for term, at in zip(self.terms, self.slices, strict=True):
            data.append(term.transform.data)
            indices.append(term.transform.indices + at.start)
            ends.append(term.transform.indptr[1:] + ends[-1][-1])
        content = tuple(map(np.concatenate, (data, indices, ends)))
        return sparse.csr_array(content, shape=(len(content[2]) - 1, sum(self.widths)))

    @cached_property
    def transform(self) -> sparse.csr_array:
        """With the shifts, which go to the constant."""
        transform = self.unshifted_transform
        if not self.shifts.any():
            return transform
        first = sparse.eye_array(transform.shape[0], 1, format="csr")
        return transform + first @ sparse.csr_array(self.shifts[None])

    def within(self, ranges: dict[str, Limits]) -> "Design":
        """Flat beyond these ranges, but for cycles and offsets."""
        return replace(self, terms=tuple(term.within(ranges, lines=True) for term in self.terms))

    def without(self, labels: Collection[str]) -> tuple["Design", np.ndarray]:
        """The design with these terms at zero, and which of its columns stay.

        A covariate's far-off values go with its last term.
        """
        others = [term for term in self.terms if term.label not in labels]
        used = {name for term in others if not term.is_far_off for name in term.variables}
        stays = [t.label not in labels and used.issuperset(t.variables) for t in self.terms]
        expected = self.expected.without(labels) if self.expected and EXPECTED in used else None
        fewer = replace(self, terms=tuple(compress(self.terms, stays)), expected=expected)
        return fewer, np.repeat(stays, self.widths)

    def terms_of(self, names: Collection[str]) -> set[str]:
        """The labels of the terms that hold any of these variables, or have one of these labels."""
        return {term.label for term in self.terms if set(names) & {term.label, *term.variables}}

    def to_raw(self, coefficients: np.ndarray) -> np.ndarray:
        return self.transform @ coefficients

    def rows(self, values: Values, count: int) -> SplitMatrix:
        values = self.with_derived(values, count)
        blocks = [term.block(values, count) for term in self.terms if term.kind != "intercept"]
        return SplitMatrix.of([constant_block(count), *blocks])

    def rows_to_fit(self, values: Values, count: int) -> RowMatrix:
        head, terms = self.shared.rows(values, count), [self.terms[j] for j in self.eliminated]
        if self.crossing:
            return self.crossing.rows(head, values)
        return grouped_rows(head, terms, values) if terms else head

    def offset(self, values: Values) -> np.ndarray | float:
        return sum((values[name] for name in self.offsets), start=0.0)  # type: ignore[arg-type]

    def per_row(
        self, values: Values, count: int, function: Callable[[SplitMatrix], np.ndarray]
    ) -> np.ndarray:
        """Apply `function` to X a chunk at a time, so that memory stays bounded."""

        def on_chunk(rows: slice) -> np.ndarray:
            return function(self.rows(sliced(values, rows), rows.stop - rows.start))

        if len(chunks := chunk_slices(count)) == 1:
            return function(self.rows(values, count))
        return np.concatenate(list(in_parallel(on_chunk, chunks)))


def consecutive(sizes: Sequence[int], start: int = 0) -> list[slice]:
    ends = list(accumulate(sizes, initial=start))
    return [slice(ends[j], ends[j + 1]) for j in range(len(sizes))]
