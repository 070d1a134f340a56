"""The frozen design: all that is needed to turn any table into rows of X."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qam._design.matrix import SplitMatrix, constant_block
from qam._design.rows import chunk_slices
from qam._design.term import Limits, Term
from qam._formula.response_scale import ResponseScale
from qam._formula.responses import events_in
from qam._formula.variables import Schema, Values
from qam._threads import in_parallel


@dataclass(frozen=True)
class Design:
    """X is `rows(values) @ transform`. Raw column 0 is the constant, intercept or not."""

    schema: Schema
    response: str
    terms: tuple[Term, ...]
    offsets: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]
    response_scale: ResponseScale
    event: str | None = None  # of Surv(response, event)
    side: int = 1  # on which a censored row's response lies

    @property
    def outcomes(self) -> list[str]:
        return [self.response] if self.event is None else [self.response, self.event]

    def seen(self, values: Values) -> np.ndarray | None:
        """Whether each row's event was seen, if the response has one."""
        if self.event is None:
            return None
        return events_in(self.schema.variables[self.event], values[self.event])

    @cached_property
    def covariates(self) -> list[str]:
        names = [name for term in self.terms for name in term.variables]
        return list(dict.fromkeys([*names, *self.offsets]))

    @cached_property
    def grouping_factors(self) -> list[str]:
        """The factors that have a random term, and only terms in which zero is a typical effect."""
        factors = (name for name in self.covariates if self.schema.variables[name].is_factor)
        own = {name: [t for t in self.terms if name in t.variables] for name in factors}
        return [
            name
            for name, terms in own.items()
            if any(term.kind == "random" for term in terms)
            and all(term.kind == "random" or term.source.startswith("ti(") for term in terms)
        ]

    @property
    def columns(self) -> list[str]:
        return [column for term in self.terms for column in term.columns]

    @cached_property
    def slices(self) -> list[slice]:
        return consecutive([len(term.columns) for term in self.terms])

    @cached_property
    def raw_slices(self) -> list[slice]:
        sizes = [term.transform.shape[0] for term in self.terms]
        return consecutive(sizes, start=int(self.terms[0].kind != "intercept"))

    @cached_property
    def shifts(self) -> np.ndarray:
        return np.hstack([np.full(len(term.columns), term.shift) for term in self.terms])

    @cached_property
    def unshifted_transform(self) -> sparse.csr_array:
        blocks = [term.transform for term in self.terms]
        lone_constant = sparse.csr_array((self.raw_slices[0].start, 0))
        return sparse.csr_array(sparse.block_diag([lone_constant, *blocks], format="csr"))

    @property
    def modelled(self) -> str:
        """What the terms add up to, such as log(price)."""
        return self.response_scale.label(self.response)

    def within(self, ranges: dict[str, Limits]) -> "Design":
        """Flat beyond these ranges, but for cycles and offsets."""
        return replace(self, terms=tuple(term.within(ranges, lines=True) for term in self.terms))

    def to_raw(self, coefficients: np.ndarray) -> np.ndarray:
        raw = self.unshifted_transform @ coefficients
        raw[0] += self.shifts @ coefficients
        return raw

    def rows(self, values: Values, count: int) -> SplitMatrix:
        blocks = [term.block(values, count) for term in self.terms if term.kind != "intercept"]
        return SplitMatrix.of([constant_block(count), *blocks])

    def offset(self, values: Values) -> np.ndarray | float:
        return sum((values[name] for name in self.offsets), start=0.0)  # type: ignore[arg-type]

    def per_row(
        self, values: Values, count: int, function: Callable[[SplitMatrix], np.ndarray]
    ) -> np.ndarray:
        """Apply `function` to X a chunk at a time, so that memory stays bounded."""

        def on_chunk(rows: slice) -> np.ndarray:
            return function(self.rows(sliced(values, rows), rows.stop - rows.start))

        return np.concatenate(list(in_parallel(on_chunk, chunk_slices(count))))


def sliced(values: Values, rows: slice | np.ndarray) -> Values:
    return {name: column[rows] for name, column in values.items()}


def consecutive(sizes: Sequence[int], start: int = 0) -> list[slice]:
    ends = np.cumsum([start, *sizes]).tolist()
    return [slice(ends[j], ends[j + 1]) for j in range(len(sizes))]
