"""Terms with columns for each of many levels. No row meets two levels, so a fit eliminates them."""

from collections.abc import Sequence
from math import prod

import numpy as np

from qam._bases.elementary import Indicators
from qam._data.variables import Values
from qam._terms.grouped_matrix import GroupedMatrix
from qam._terms.matrix import SplitMatrix
from qam._terms.term import Draft, Margin, Term

FEWEST_COLUMNS = 200  # with fewer, dense algebra is as fast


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


def eliminated_terms(drafts: Sequence[Draft], values: Values, carried: Values) -> tuple[int, ...]:
    """The places of those that share the levels with the most columns. Any factor is the first."""
    sharing: dict[tuple[Margin, ...], list[int]] = {}
    for place, draft in enumerate(drafts):
        if can_be_eliminated(draft):
            sharing.setdefault(factors_of(draft.term), []).append(place)

    def columns(places: list[int]) -> int:
        return sum(len(drafts[place].term.columns) for place in places)

    for places in sorted(sharing.values(), key=columns, reverse=True):
        term = drafts[places[0]].term
        if columns(places) >= FEWEST_COLUMNS and _keeps_levels_apart(term, values, carried):
            return tuple(places)
    return ()


def _keeps_levels_apart(term: Term, values: Values, carried: Values) -> bool:
    """Whether rows of different levels are independent. Rows are in the order of their clusters."""
    if "cluster" not in carried:
        return "time" not in carried
    codes, clusters = level_codes(term, values), carried["cluster"]
    return not np.any((clusters[1:] == clusters[:-1]) & (codes[1:] != codes[:-1]))


def grouped_rows(head: SplitMatrix, terms: Sequence[Term], values: Values) -> GroupedMatrix:
    within = SplitMatrix.of([term.block(values, len(head), with_levels=False) for term in terms])
    return GroupedMatrix(head, within, level_codes(terms[0], values), level_count(terms[0]))
