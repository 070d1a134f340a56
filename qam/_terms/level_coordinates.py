"""The coordinates of a model whose levels are eliminated.

Each level of a large factor has a coefficient here, even one that the user's columns lack, such as
the reference: a ridge then treats them all alike. Those `spare` columns come last, and a fit with
no such ridge pins them at zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from qam._linalg.arrowhead import Arrowhead, Layout, as_arrowhead
from qam._linalg.cholesky import Cholesky
from qam._linalg.linked import LinkedElimination
from qam._linalg.maps import LevelMap, reduced
from qam._terms.coordinates import PIN, Coordinates, Systems, on_leading, whitened
from qam._terms.design import Design
from qam._terms.many_levels import level_count, within_level
from qam._terms.term import Term

_RIDGE, _PROBES = 1e-12, 16
_MOST_MISSED = 1.1  # the exact variances of the levels, over those that would be reported


def with_levels(design: Design, gram: Arrowhead) -> Systems:
    """`gram` is X'WX on the raw columns."""
    shared, count, size = design.shared, gram.head[0, 0], len(design.shifts)
    spans = [np.arange(at.start, at.stop) for at in design.slices]
    slots = {j: spans[j] for j in design.eliminated}
    head = np.hstack([np.zeros(0, int), *(s for j, s in enumerate(spans) if j not in slots)])
    columns, lines = shared.unshifted_transform.toarray(), shared.parametric_columns
    whitening, has_constant = whitened(columns[:, :lines], gram.head / count)
    factors = {
        j: _Factor(design.terms[j], own, columns[:, :lines], head[:lines], slots[j], size)
        for j, own in design.fixed_factors(gram)
    }
    # The map from β, before its whitening, to the user's columns: its parts, and their places in β.
    parts, places, spare = [], [], dict[str, int]()
    for j, factor in factors.items():
        own = slots[j]
        if not has_constant:  # the levels add up to it, and it takes the first one's place
            columns, lines = np.hstack([np.eye(len(columns), 1), columns]), lines + 1
            whitening, has_constant = whitened(columns[:, :lines], gram.head / count)
            head, own = np.sort(np.r_[head, own[0]]), own[1:]
            parts.append(sparse.csc_array(factor.indicators.sum(axis=1)[:, None]))
            places.append(np.full(1, head[0]))
        slots[j] = factor.places(own, size + sum(spare.values()))
        spare[factor.term.label] = len(slots[j]) - len(own)
        parts.append(factor.indicators * factor.scales)
        places.append(slots[j])
    others = np.hstack([np.zeros(0, int), *(s for j, s in enumerate(spans) if j not in factors)])
    on_head = others[np.isin(others, head)]
    parts.append(sparse.eye_array(size, format="csc")[:, others])
    places.append(others.copy())
    places[-1][np.isin(others, head)] = head[len(head) - len(on_head) :]
    recoding = sparse.hstack(parts, "csc")[:, np.argsort(np.hstack(places))].tocsr()
    layout, blocks = _arranged(design, gram, head, slots, {j: f.scales for j, f in factors.items()})
    mixing = on_leading(whitening, len(head), dense=True)
    to_raw = LevelMap.uncoupled(layout, gram.layout, columns @ mixing, blocks)
    return Systems(
        to_raw, recoding @ _on_rows(whitening, head[:lines], layout.size), has_constant, spare
    )


def _arranged(
    design: Design,
    gram: Arrowhead,
    head: np.ndarray,
    slots: dict[int, np.ndarray],
    scales: dict[int, np.ndarray],
) -> tuple[Layout, np.ndarray]:
    """The layout of β, from each term's places in it; and each level's map to its raw columns."""

    def by_factor(values: dict[int, np.ndarray]) -> list[np.ndarray]:
        return [
            np.hstack([values[j].reshape(level_count(design.terms[j]), -1) for j in places])
            for places in design.by_level
        ]

    if (crossing := design.crossing) is None:
        blocks = block_diag(*(within_level(design.terms[j]) for j in design.eliminated))[None]
        for own in scales.values():
            blocks = blocks.repeat(len(own), axis=0)
            blocks[:, 0, 0] = own
        return Layout(head, by_factor(slots)[0]), blocks
    ones = {j: np.ones(len(own)) for j, own in slots.items()}
    factors = crossing.in_order(by_factor(ones | scales))[:, None]
    places = crossing.in_order(by_factor(slots))[:, None]
    # A constant adds 1 to a typical row, and leaves a factor's reference where it is.
    sizes = np.sqrt(gram.entries[0] @ crossing.links.constants / gram.head[0, 0])
    constants = crossing.links.constants * (places < len(design.shifts))
    links = replace(crossing.links, constants=constants / factors / np.where(sizes > 0, sizes, 1))
    return Layout(head, places, links), factors[..., None]


def are_well_linked(gram: Arrowhead, coordinates: Coordinates) -> bool:
    """Whether the rows tie several parametric factors together closely enough to eliminate them all.

    With no penalty to hold them, two sets of levels that few rows join can drift apart, and so can a
    line from the levels that make it up. An incomplete factor misses the first, so the sum of its
    variances is compared with an exact one, taken with seeded random signs (Hutchinson 1990).
    """
    gram, free = as_arrowhead(reduced(gram, coordinates.to_raw)), coordinates.unpenalised
    squares, levels = gram.diagonal(), gram.layout.levels[:, 0]
    factor = LinkedElimination(gram, np.where(free, _RIDGE * squares, PIN))
    if np.max(factor.inverse_diagonal * squares) > 1 / np.sqrt(_RIDGE):
        return False
    roots, K = np.sqrt(squares * free)[levels, None], factor.on_levels
    signs = roots * np.random.default_rng(0).choice([-1.0, 1.0], (len(levels), _PROBES))
    V = factor.links.constants * free[levels, None]
    signs -= (weighted := V * roots**2) @ np.linalg.lstsq(V.T @ weighted, V.T @ signs)[0]
    exact = np.vdot(signs, K.solve(signs, 1e-6)[0]) / _PROBES
    return bool(exact < _MOST_MISSED * (K.inverse[0] @ roots[:, 0] ** 2))


@dataclass(frozen=True)
class _Factor:
    """`lines` are the other parametric columns. `head` and `slots` are their places and the factor's
    among the user's `size` columns."""

    term: Term
    gram: Arrowhead
    lines: np.ndarray
    head: np.ndarray
    slots: np.ndarray
    size: int

    @property
    def scales(self) -> np.ndarray:
        """That give each level's column a mean square of 1."""
        counts = self.gram.blocks[:, 0, 0]
        return np.sqrt(self.gram.head[0, 0] / np.where(counts > 0, counts, 1))

    def places(self, slots: np.ndarray, first_spare: int) -> np.ndarray:
        """Each level's in β. If the constant has taken a slot, the level that it needs most is spare."""
        listed = self.term.transform.tocsc().indices
        if len(slots) < len(listed):
            listed = np.delete(listed, np.abs(self.indicators.sum(axis=1)[self.slots]).argmax())
        places = np.full(len(self.scales), -1)
        places[listed] = slots
        places[places < 0] = first_spare + np.arange(len(places) - len(listed))
        return places

    @cached_property
    def indicators(self) -> sparse.csc_array:
        """Each level's indicator, as a sum of the user's columns: exact, since they are aliased."""
        listed, counts = self.term.transform.tocsc().indices, self.gram.blocks[:, 0, 0]
        lines = self.lines
        sums = self.gram.cross[:, 0] @ lines
        means = sums[listed] / counts[listed, None]
        missing = np.setdiff1d(np.flatnonzero(counts), listed)
        within = lines.T @ self.gram.head @ lines - sums[listed].T @ means
        on_lines = Cholesky(within).solve(sums[missing].T)
        recipes = np.vstack([on_lines, -means @ on_lines])
        sizes = np.r_[
            np.sqrt(within.diagonal() / counts.sum() + (means**2).max(axis=0)), 0 * listed + 1
        ]
        rows, which = np.nonzero(np.abs(recipes) * sizes[:, None] > 1e-9)
        positions = np.r_[self.head, self.slots]
        values = np.r_[np.ones(len(listed)), recipes[rows, which]]
        at = np.r_[self.slots, positions[rows]], np.r_[listed, missing[which]]
        return sparse.csc_array((values, at), shape=(self.size, len(counts)))


def _on_rows(block: np.ndarray, positions: np.ndarray, size: int) -> sparse.csr_array:
    """`block` on these coordinates, and the identity on the rest."""
    order = np.argsort(np.r_[positions, np.delete(np.arange(size), positions)])
    return on_leading(block, size, dense=False)[order][:, order]
