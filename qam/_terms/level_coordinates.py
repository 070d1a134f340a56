"""The coordinates of a model whose levels are eliminated.

Each level of a large factor has a coefficient here, even one that the user's columns lack, such as
the reference: a ridge then treats them all alike. Those `spare` columns come last, and a fit with
no such ridge pins them at zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from qam._linalg.arrowhead import Arrowhead, Layout
from qam._linalg.cholesky import Cholesky
from qam._linalg.maps import LevelMap
from qam._terms.coordinates import Systems, on_leading, whitened
from qam._terms.design import Design
from qam._terms.many_levels import within_level
from qam._terms.term import Term


def with_levels(design: Design, gram: Arrowhead) -> Systems:
    """`gram` is X'WX on the raw columns."""
    shared, count, size = design.shared, gram.head[0, 0], len(design.shifts)
    places, first = design.eliminated, design.terms[design.eliminated[0]]
    spans = [np.arange(at.start, at.stop) for at in design.slices]
    head = np.hstack([np.zeros(0, int), *(s for j, s in enumerate(spans) if j not in places)])
    slots = [spans[j] for j in places]
    columns, lines = shared.unshifted_transform.toarray(), shared.parametric_columns
    whitening, has_constant = whitened(columns[:, :lines], gram.head / count)
    blocks = block_diag(*(within_level(design.terms[j]) for j in places))[None]
    recoding, spare = sparse.eye_array(size, format="csr"), 0
    if first.kind == "parametric":
        factor = _Factor(first, gram, columns, lines, head, slots[0], size)
        if not has_constant:  # the levels add up to it, and it takes the first one's place
            columns, lines = np.hstack([np.eye(len(columns), 1), columns]), lines + 1
            whitening, has_constant = whitened(columns[:, :lines], gram.head / count)
            head = np.sort(np.r_[head, slots[0][0]])
        slots[0], recoding = factor.recoded(head)
        blocks, spare = blocks.repeat(len(slots[0]), axis=0), recoding.shape[1] - size
        blocks[:, 0, 0] = factor.scales
    layout = Layout(head, np.hstack([own.reshape(len(gram.blocks), -1) for own in slots]))
    mixing = on_leading(whitening, len(head), dense=True)
    to_raw = LevelMap.uncoupled(layout, gram.layout, columns @ mixing, blocks)
    return Systems(
        to_raw, recoding @ _on_rows(whitening, head[:lines], layout.size), has_constant, spare
    )


@dataclass(frozen=True)
class _Factor:
    """`columns` are the other terms', of which the first `lines` are parametric; `head` and `slots`
    are their places and the factor's among the user's `size` columns."""

    term: Term
    gram: Arrowhead
    columns: np.ndarray
    lines: int
    head: np.ndarray
    slots: np.ndarray
    size: int

    @property
    def scales(self) -> np.ndarray:
        """That give each level's column a mean square of 1."""
        counts = self.gram.blocks[:, 0, 0]
        return np.sqrt(self.gram.head[0, 0] / np.where(counts > 0, counts, 1))

    def recoded(self, head: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Each level's place in β, and the map to the user's columns from β before its whitening."""
        listed, indicators = self.term.transform.tocsc().indices, self._indicators()
        own = listed
        others = sparse.eye_array(self.size, format="csc")
        into_head = others[:, self.head]
        if len(head) > len(self.head):
            constant = indicators.sum(axis=1)
            own = np.delete(listed, np.abs(constant[self.slots]).argmax())
            into_head = sparse.hstack([sparse.csc_array(constant[:, None]), into_head])
        places = np.full(len(self.scales), -1)
        places[own] = self.slots[len(listed) - len(own) :]
        places[places < 0] = self.size + np.arange(len(places) - len(own))
        rest = np.setdiff1d(np.arange(self.size), np.r_[self.head, self.slots])
        recoding = sparse.hstack([into_head, indicators * self.scales, others[:, rest]], "csc")
        return places, recoding[:, np.argsort(np.r_[head, places, rest])].tocsr()

    def _indicators(self) -> sparse.csc_array:
        """Each level's indicator, as a sum of the user's columns: exact, since they are aliased."""
        listed, counts = self.term.transform.tocsc().indices, self.gram.blocks[:, 0, 0]
        lines = self.columns[:, : self.lines]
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
        positions = np.r_[self.head[: self.lines], self.slots]
        values = np.r_[np.ones(len(listed)), recipes[rows, which]]
        at = np.r_[self.slots, positions[rows]], np.r_[listed, missing[which]]
        return sparse.csc_array((values, at), shape=(self.size, len(counts)))


def _on_rows(block: np.ndarray, positions: np.ndarray, size: int) -> sparse.csr_array:
    """`block` on these coordinates, and the identity on the rest."""
    order = np.argsort(np.r_[positions, np.delete(np.arange(size), positions)])
    return on_leading(block, size, dense=False)[order][:, order]
