"""Several large factors, crossed or nested: the order of their columns, their links, and their rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse

from qam._data.variables import Values
from qam._linalg.arrowhead import Arrowhead, Layout, Symmetric, as_arrowhead
from qam._linalg.links import Links
from qam._terms.many_levels import (
    GramPart,
    check_within_blocks,
    level_codes,
    level_count,
    within_level,
)
from qam._terms.matrix import SplitMatrix, block_totals
from qam._terms.term import Term


@dataclass(frozen=True)
class CrossedMatrix:
    """The columns of `head`, then those of `own`, whose entries are all single ones.

    `places` has the link of each pair of a row's own entries. It has a split matrix's products.
    """

    head: SplitMatrix
    own: SplitMatrix
    places: np.ndarray
    links: Links

    @classmethod
    def of(
        cls, head: SplitMatrix, columns: np.ndarray, values: np.ndarray, links: Links
    ) -> "CrossedMatrix":
        own = SplitMatrix.of_entries(columns, values, links.columns)
        first, second = np.triu_indices(columns.shape[1], 1)
        return cls(head, own, links.between(columns[:, first], columns[:, second]), links)

    def __len__(self) -> int:
        return len(self.own)

    @property
    def size(self) -> int:
        return self.head.size + self.own.size

    @property
    def nbytes(self) -> int:
        return self.head.nbytes + self.own.nbytes + self.places.nbytes

    def take(self, rows: np.ndarray | slice) -> "CrossedMatrix":
        parts = self.head.take(rows), self.own.take(rows), self.places[rows]
        return CrossedMatrix(*parts, self.links)

    def to_sparse(self) -> sparse.csr_array:
        return sparse.hstack([self.head.to_sparse(), self.own.to_sparse()], "csr")

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        head, own = np.split(coefficients, [self.head.size])
        return self.head @ head + self.own @ own

    def transposed_product(self, vector: np.ndarray) -> np.ndarray:
        return np.r_[self.head.transposed_product(vector), self.own.transposed_product(vector)]

    def gram(self, weights: np.ndarray) -> GramPart:
        return GramPart(self, weights, self.head.gram(weights))

    def empty_gram(self) -> Arrowhead:
        head, count = self.head.size, self.own.size
        entries = np.zeros(count), np.zeros(len(self.links.parents))
        layout = Layout.in_order(head, count, 1, self.links)
        return Arrowhead.linked(layout, np.zeros((head, head)), np.zeros((count, head)), *entries)

    def add_levels(self, weights: np.ndarray, gram: Arrowhead) -> None:
        for columns, values in zip(self.own.index.T, self.own.value.T, strict=True):
            self.head.add_rows(weights * values, columns.astype(np.int64), gram.cross[:, 0])
        gram.blocks[:, 0, 0] += self.own.squares(weights)
        products = self._pairs * weights[:, None]
        gram.links[:] += np.bincount(self.places.ravel(), products.ravel(), len(gram.links))

    @property
    def _pairs(self) -> np.ndarray:
        first, second = np.triu_indices(self.own.value.shape[1], 1)
        return self.own.value[:, first] * self.own.value[:, second]

    def row_forms(self, symmetric: Symmetric, wanted: np.ndarray) -> np.ndarray:
        result = self.head.row_forms((matrix := as_arrowhead(symmetric)).head, wanted)
        for columns, values in zip(self.own.index.T, self.own.value.T, strict=True):
            with_head = self.head.row_products(columns.astype(np.int64), matrix.cross[:, 0])
            result += values * (2 * with_head + values * matrix.blocks[columns, 0, 0])
        result += 2 * np.einsum("ij,ij->i", self._pairs, matrix.links[self.places])
        return result * (wanted != 0)

    def block_sums(self, weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """For blocks that each lie in one level of every factor. The last columns say which."""
        check_within_blocks(self.own.index, numbers)
        own = self.own.value * weights[:, None], self.own.index, np.ones(len(self))
        own_sums = block_totals(np.column_stack(own), numbers)
        return np.hstack([self.head.block_sums(weights, numbers), own_sums])

    @classmethod
    def of_sums(cls, sums: np.ndarray, layout: Layout) -> "CrossedMatrix":
        """With a row for each of those that `block_sums` gave, in any multiple."""
        assert layout.links is not None
        head, own, count = np.hsplit(sums, [len(layout.head), -1])
        values, columns = np.hsplit(own, 2)
        columns = np.round(columns / count).astype(np.int64)
        return cls.of(SplitMatrix.of_array(head), columns, values, layout.links)

    @property
    def sums_width(self) -> int:
        return self.head.size + 2 * self.own.value.shape[1] + 1


@dataclass(frozen=True)
class Crossing:
    """`factors` has the terms of each. `numbers` has each one's columns in `links`: levels × width."""

    factors: tuple[tuple[Term, ...], ...]
    numbers: tuple[np.ndarray, ...]
    links: Links

    @classmethod
    def unlinked(cls, factors: Sequence[Sequence[Term]]) -> "Crossing":
        """Before any row is seen, with the columns in the order of the factors."""
        shapes = [(level_count(terms[0]), _width(terms)) for terms in factors]
        ends = np.cumsum([count * width for count, width in shapes])
        numbers = tuple(
            np.arange(end - count * width, end).reshape(count, width)
            for end, (count, width) in zip(ends, shapes, strict=True)
        )
        kinds = [column for own in numbers for column in own.T]
        constants, none = np.zeros((ends[-1], len(kinds))), np.zeros(0, np.int64)
        for kind, columns in enumerate(kinds):
            constants[columns, kind] = 1
        return cls(tuple(map(tuple, factors)), numbers, Links(none, none, constants))

    def columns(self, values: Values) -> np.ndarray:
        """Those that each row meets."""
        pairs = zip(self.factors, self.numbers, strict=True)
        return np.hstack([own[level_codes(terms[0], values)] for terms, own in pairs])

    def linked_by(self, columns: np.ndarray) -> "Crossing":
        """With the links of rows that meet these columns. Those with the fewest are eliminated first,
        so a level goes before any that it is nested in."""
        count, pairs = self.links.columns, combinations(columns.T.astype(np.int64), 2)
        keys = np.hstack([np.unique(first * count + second) for first, second in pairs])
        ends = np.array(np.divmod(keys, count))
        order = np.argsort(np.bincount(ends.ravel(), minlength=count), kind="stable")
        ends = (rank := np.argsort(order))[ends]
        keys = np.sort(ends.min(axis=0) * count + ends.max(axis=0))
        links = Links(*np.divmod(keys, count), self.links.constants[order])
        return replace(self, numbers=tuple(rank[own] for own in self.numbers), links=links)

    def rows(self, head: SplitMatrix, values: Values) -> CrossedMatrix:
        """A term's transform is applied here, so that its raw columns are the user's."""
        within = [
            term.block(values, len(head), with_levels=False).dense() @ within_level(term)
            for terms in self.factors
            for term in terms
        ]
        return CrossedMatrix.of(head, self.columns(values), np.hstack(within), self.links)

    def in_order(self, by_factor: Sequence[np.ndarray]) -> np.ndarray:
        """A value for each column of `links`, from an array of levels × width for each factor."""
        ordered = np.empty(self.links.columns, by_factor[0].dtype)
        for numbers, values in zip(self.numbers, by_factor, strict=True):
            ordered[numbers] = values
        return ordered

    def of_factor(self, gram: Arrowhead, factor: int) -> Arrowhead:
        """The Gram matrix with only the first column of each level of one factor."""
        own = self.numbers[factor][:, 0]
        layout = Layout.in_order(len(gram.head), len(own), 1)
        return Arrowhead(layout, gram.head, gram.cross[own], gram.blocks[own])


def _width(terms: Sequence[Term]) -> int:
    return sum(within_level(term).shape[1] for term in terms)
