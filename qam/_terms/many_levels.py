"""Terms with columns for each of many levels, and the rows that hold them.

No row meets two levels, so the Gram matrix is an arrowhead, and a fit eliminates the levels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from qam._bases.basis import Block
from qam._bases.elementary import Indicators
from qam._data.rows import CLUSTERS
from qam._data.variables import Values
from qam._errors import QAMError
from qam._linalg.arrowhead import Arrowhead, Layout, Symmetric, as_arrowhead, stacked
from qam._terms.matrix import SplitMatrix, block_totals, row_kronecker
from qam._terms.term import Draft, Margin, Term

FEWEST_COLUMNS = 200  # with fewer, dense algebra is as fast
FEWEST_LINKED = 50  # the same, where two other factors are linked already


@dataclass(frozen=True)
class GroupedMatrix:
    """The columns of `head`, then those of `within` for each level. It has a split matrix's products."""

    head: SplitMatrix
    within: SplitMatrix
    codes: np.ndarray  # each row's level
    levels: int

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def size(self) -> int:
        return self.head.size + self.levels * self.within.size

    @property
    def nbytes(self) -> int:
        return self.head.nbytes + self.within.nbytes + self.codes.nbytes

    def take(self, rows: np.ndarray | slice) -> "GroupedMatrix":
        parts = self.head.take(rows), self.within.take(rows), self.codes[rows]
        return GroupedMatrix(*parts, self.levels)

    def to_sparse(self) -> sparse.csr_array:
        level = Block(self.codes[:, None], np.ones((len(self), 1)), self.levels)
        own = row_kronecker(level, self.within.to_block())
        return sparse.hstack([self.head.to_sparse(), own.to_sparse()], "csr")

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        own = coefficients[self.head.size :].reshape(self.levels, -1)
        return self.head @ coefficients[: self.head.size] + self.within.row_products(
            self.codes, own
        )

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.size)
        result[: self.head.size] = self.head.transposed_product(vector)
        self.within.add_rows(vector, self.codes, result[self.head.size :].reshape(self.levels, -1))
        return result

    def gram(self, weights: np.ndarray) -> "GramPart":
        return GramPart(self, weights, self.head.gram(weights))

    def empty_gram(self) -> Arrowhead:
        head, shape = self.head.size, (self.levels, self.within.size)
        parts = np.zeros((head, head)), np.zeros((*shape, head)), np.zeros((*shape, shape[1]))
        return Arrowhead(Layout.in_order(head, *shape), *parts)

    def add_levels(self, weights: np.ndarray, gram: Arrowhead) -> None:
        for numbers, values in self.entries():
            self.head.add_rows(weights * values, numbers, stacked(gram.cross))
            self.within.add_rows(weights * values, numbers, stacked(gram.blocks))

    def block_sums(self, weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """For blocks that each lie in one level. Two last columns, which also add up, say which."""
        check_within_blocks(self.codes[:, None], numbers)
        level = block_totals(np.column_stack([self.codes, np.ones(len(self))]), numbers)
        sums = (part.block_sums(weights, numbers) for part in (self.head, self.within))
        return np.hstack([*sums, level])

    @classmethod
    def of_sums(cls, sums: np.ndarray, layout: Layout) -> "GroupedMatrix":
        """With a row for each of those that `block_sums` gave, in any multiple."""
        head, within = map(SplitMatrix.of_array, np.hsplit(sums[:, :-2], [len(layout.head)]))
        codes = np.round(sums[:, -2] / sums[:, -1]).astype(np.int64)
        return cls(head, within, codes, len(layout.levels))

    @property
    def sums_width(self) -> int:
        return self.head.size + self.within.size + 2

    def row_forms(self, symmetric: Symmetric, wanted: np.ndarray) -> np.ndarray:
        result = self.head.row_forms((matrix := as_arrowhead(symmetric)).head, wanted)
        cross, blocks = stacked(matrix.cross), stacked(matrix.blocks)
        for numbers, values in self.entries():
            own = self.within.row_products(numbers, blocks)
            result += values * (2 * self.head.row_products(numbers, cross) + own)
        return result * (wanted != 0)

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Those of `within`, with columns that count through all the levels."""
        first = self.codes * self.within.size
        return ((first + column, values) for column, values in self.within.entries())


class _WithLevels(Protocol):
    def empty_gram(self) -> Arrowhead: ...
    def add_levels(self, weights: np.ndarray, gram: Arrowhead) -> None:
        """Adds the rows of X'WX that belong to levels."""


@dataclass(frozen=True)
class GramPart:
    """One chunk's X'WX, waiting to be added: an array for every level would dwarf the chunk."""

    matrix: _WithLevels
    weights: np.ndarray
    head: np.ndarray

    def added_to(self, total: Arrowhead | None) -> Arrowhead:
        """In place."""
        total = self.matrix.empty_gram() if total is None else total
        total.head[:] += self.head
        self.matrix.add_levels(self.weights, total)
        return total


def check_within_blocks(levels: np.ndarray, numbers: np.ndarray) -> None:
    if np.any((numbers[1:] == numbers[:-1])[:, None] & (levels[1:] != levels[:-1])):
        raise QAMError(
            "With cluster=, a factor with many levels must not vary within a cluster, but it does "
            "in a few clusters. Correct those rows, or merge levels until there are under 200."
        )


def factors_of(term: Term) -> tuple[Margin, ...]:
    """A level is one combination of these."""
    return tuple(margin for margin in term.margins if isinstance(margin.raw, Indicators))


def level_count(term: Term) -> int:
    return prod(margin.raw.size for margin in factors_of(term))


def level_codes(term: Term, values: Values) -> np.ndarray:
    codes = np.zeros(1, np.int64)
    for margin in factors_of(term):
        codes = codes * margin.raw.size + values[margin.variables[0]].astype(np.int64)
    return codes


def within_level(term: Term) -> np.ndarray:
    """Each level's block of the transform."""
    if term.kind == "parametric":
        return np.ones((1, 1))
    raw, width = (size // level_count(term) for size in term.transform.shape)
    return term.transform[:raw, :width].toarray()


def can_be_eliminated(draft: Draft) -> bool:
    """A factor by itself, or a random term whose columns all share their λ, none zero or lent."""
    term = draft.term
    if term.kind == "parametric":
        return len(term.margins) == 1 and level_count(term) > 1
    is_alone = term.parts[:1] == (term.label,) and not draft.shared
    return term.kind == "random" and is_alone and all(draft.fixed)


def eliminated_terms(
    drafts: Sequence[Draft], values: Values, carried: Values, most_fixed: int
) -> tuple[tuple[int, ...], ...]:
    """For each large factor, the places of its terms. A parametric one is the first of them."""
    sharing: dict[tuple[Margin, ...], list[int]] = {}
    for place, draft in enumerate(drafts):
        if can_be_eliminated(draft):
            sharing.setdefault(factors_of(draft.term), []).append(place)

    def columns(places: list[int]) -> int:
        return sum(len(drafts[place].term.columns) for place in places)

    found: list[tuple[int, ...]] = []
    for places in sorted(sharing.values(), key=columns, reverse=True):
        term = drafts[places[0]].term
        places = places[1:] if term.kind == "parametric" and not most_fixed else places
        is_fixed = bool(places) and drafts[places[0]].term.kind == "parametric"
        fewest = (
            FEWEST_COLUMNS if is_fixed or len(found) < 2 else min(FEWEST_LINKED, FEWEST_COLUMNS)
        )
        if columns(places) >= fewest and _keeps_levels_apart(term, drafts, values, carried):
            found, most_fixed = [*found, tuple(places)], most_fixed - is_fixed
    return tuple(found)


def absorbed_clusters(terms: Sequence[Term], values: Values, carried: Values) -> frozenset[str]:
    """The roles of the groupings in whose clusters one of these terms varies."""
    return frozenset(
        role
        for role in carried.keys() & CLUSTERS
        if not all(is_nested(carried[role], level_codes(term, values)) for term in terms)
    )


def _keeps_levels_apart(
    term: Term, drafts: Sequence[Draft], values: Values, carried: Values
) -> bool:
    """Whether rows of different levels are independent, but for effects that the model itself has."""
    linking = absorbed_clusters([term], values, carried)
    if "time" in carried and ("cluster" in linking or "cluster" not in carried):
        return False
    terms = (draft.term for draft in drafts if draft.term.kind in ("parametric", "random"))
    effects = [
        level_codes(t, values) for t in terms if linking and t.margins == factors_of(t) != ()
    ]
    return all(any(is_nested(codes, carried[role]) for codes in effects) for role in linking)


def is_nested(finer: np.ndarray, coarser: np.ndarray) -> bool:
    codes, labels = pd.factorize(finer)
    known = np.empty(len(labels), coarser.dtype)
    known[codes] = coarser
    return bool((known[codes] == coarser).all())


def grouped_rows(head: SplitMatrix, terms: Sequence[Term], values: Values) -> GroupedMatrix:
    within = SplitMatrix.of([term.block(values, len(head), with_levels=False) for term in terms])
    return GroupedMatrix(head, within, level_codes(terms[0], values), level_count(terms[0]))
