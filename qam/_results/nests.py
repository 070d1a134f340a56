"""Fixed factors that are nested in others, as plots are in sites.

Such a level's coefficient means something only beside its own site's, so a new plot must be drawn from
among the plots of its site.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from qam._data.variables import Values
from qam._terms.design import Design
from qam._terms.many_levels import is_nested

_PROBE = 500  # rows, which rule out most pairs
_STRIDE = 2**32  # a pair of codes is one number


@dataclass(frozen=True)
class Nest:
    inner: str
    outer: str
    pairs: np.ndarray  # those of training, sorted, with the outer code first

    @cached_property
    def _keys(self) -> np.ndarray:
        return _keys(*self.pairs.T)

    def is_sound(self, design: Design) -> bool:
        sizes = [len(design.schema.variables[name].levels) for name in (self.outer, self.inner)]
        is_coded = self.pairs.dtype.kind == "i" and self.pairs.shape[1:] == (2,)
        return is_coded and bool(((self.pairs >= 0) & (self.pairs < sizes)).all())

    def are_new(self, values: Values) -> np.ndarray:
        """Whether each row has two known levels that were never together."""
        outer, inner = values[self.outer], values[self.inner]
        return (outer >= 0) & (inner >= 0) & ~np.isin(_keys(outer, inner), self._keys)

    def inner_for(self, outer: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """For each outer code, the inner ones that lie at these shares of its own."""
        first, last = (self.pairs[:, 0].searchsorted(outer + j)[:, None] for j in (0, 1))
        at = first + (shares * (last - first)).astype(int)
        return self.pairs[at.clip(max=len(self.pairs) - 1), 1]

    def outer_for(self, inner: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """The `drawn` outer codes, unless the inner one never had them: then one that it had."""
        some = np.zeros(self.pairs[:, 1].max() + 1, int)
        some[self.pairs[:, 1]] = self.pairs[:, 0]
        is_seen = np.isin(_keys(drawn, inner), self._keys)
        return np.where(is_seen, drawn, some[inner.clip(0, len(some) - 1)])


def _keys(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return outer.astype(np.int64) * _STRIDE + inner


def nests_of(design: Design, factors: Collection[str], values: Values) -> Iterator[Nest]:
    """Each factor with the finest one that holds it, in the data or in the formula; the coarsest first."""
    fixed = {name for term in design.terms if term.kind == "parametric" for name in term.variables}
    sizes = {name: len(design.schema.variables[name].levels) for name in factors if name in fixed}
    names = sorted(sizes, key=sizes.__getitem__)

    def holds(outer: str, inner: str) -> bool:
        own = design.terms_of([inner])
        is_written_so = own < design.terms_of([outer])
        on_rows = (is_nested(values[inner][:n], values[outer][:n]) for n in (_PROBE, None))
        return is_written_so or (1 < sizes[outer] < sizes[inner] and all(on_rows))

    for inner in names:
        if outer := next((name for name in reversed(names) if holds(name, inner)), None):
            keys = np.sort(pd.unique(_keys(values[outer], values[inner])))
            yield Nest(inner, outer, np.column_stack(np.divmod(keys, _STRIDE)))
