"""A term of a fitted model, and its draft, which does not yet know the data's means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qam import _limits
from qam._bases.basis import Block, RawFunctions, null_space_penalty
from qam._bases.elementary import Beyond, Indicators, Line
from qam._data.variables import Values
from qam._errors import QAMError, TooLarge
from qam._formula.syntax import Call, Node
from qam._response.bounds import Limits
from qam._terms.matrix import constant_block, row_kronecker


class Gap(NamedTuple):
    """A value that is not from `low` to `high` counts as missing, and `fill` takes its place."""

    low: float = -np.inf
    high: float = np.inf
    fill: float = 0.0

    def where(self, x: np.ndarray) -> np.ndarray:
        return ~((self.low <= x) & (x <= self.high))

    def filled(self, x: np.ndarray) -> np.ndarray:
        return np.where(missing, self.fill, x) if (missing := self.where(x)).any() else x


@dataclass(frozen=True)
class Margin:
    """Its functions are flat beyond `limits`. That and `gaps` have an entry for each variable, or none."""

    raw: RawFunctions
    variables: tuple[str, ...]
    limits: tuple[Limits, ...] = ()
    gaps: tuple[Gap, ...] = ()
    vanishes: bool = False  # whether its functions are zero where its one variable is missing

    def block(self, values: Values) -> Block:
        columns = [values[name] for name in self.variables]
        if not self.gaps:
            return self._block(columns)
        block = self._block([gap.filled(x) for gap, x in zip(self.gaps, columns, strict=True)])
        if not self.vanishes:
            return block
        return replace(block, value=block.value * ~self.gaps[0].where(columns[0])[:, None])

    def _block(self, columns: list[np.ndarray]) -> Block:
        if self.limits:
            columns = [x.clip(*ends) for x, ends in zip(columns, self.limits, strict=True)]
        return self.raw(columns)

    def within(self, limits: Mapping[str, Limits]) -> "Margin":
        """Make it flat beyond `limits` too. Factors and cyclic smooths are never extrapolated."""
        endless = isinstance(self.raw, Indicators | Beyond) or any(
            getattr(self.raw, trait, False) for trait in ("cyclic", "stops_by_itself")
        )
        if endless or not limits.keys() & self.variables:
            return self
        new = [limits.get(name, (-np.inf, np.inf)) for name in self.variables]
        pairs = zip(new, self.limits or new, strict=True)
        return replace(self, limits=tuple((max(a[0], b[0]), min(a[1], b[1])) for a, b in pairs))


@dataclass(frozen=True)
class Term:
    """Its columns are `block(values) @ transform + shift`.

    `parts` names the part that each column belongs to: the level's smooth where there is a factor
    `by`, and otherwise the term.
    """

    label: str
    source: Node  # as a formula writes it
    kind: str  # intercept, parametric, smooth or random
    margins: tuple[Margin, ...]
    transform: sparse.csr_array
    columns: tuple[str, ...]
    parts: tuple[str, ...]
    shift: float = 0.0
    multiplier: str | None = None  # a numeric `by`

    @cached_property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for margin in self.margins for name in margin.variables))

    @property
    def function(self) -> str | None:
        """The function that makes it in a formula, such as "s", "ti" or "qss"."""
        if not isinstance(self.source, Call):
            return None
        is_paired = self.is_seasonal and len(self.source.arguments) > 2
        return "ti" if is_paired else self.source.function

    @property
    def is_seasonal(self) -> bool:
        return self.kind != "parametric" and getattr(self.source, "function", "") == "season"

    @property
    def is_trend(self) -> bool:
        return self.kind != "parametric" and self.function == "trend"

    @property
    def is_deviation(self) -> bool:
        """Whether it averages zero over each covariate, so that main effects keep their meaning."""
        return self.kind == "random" or self.function == "ti" or self.is_remainder

    @property
    def is_random_effect(self) -> bool:
        """Whether it is a shrunk constant or slope for each level, and not a curve."""
        return self.kind == "random" and all(
            isinstance(m.raw, Indicators | Line) for m in self.margins
        )

    @property
    def is_remainder(self) -> bool:
        return any(hasattr(margin.raw, "beside") for margin in self.margins)

    @property
    def is_far_off(self) -> bool:
        """Whether it only holds the constants of a covariate's far-off values."""
        return any(isinstance(margin.raw, Beyond) for margin in self.margins)

    def within(self, limits: Mapping[str, Limits], lines: bool) -> "Term":
        """Flat beyond these limits: in its curves, and if asked in its lines and multipliers too."""
        margins = (
            m.within(limits) if lines or not isinstance(m.raw, Line) else m for m in self.margins
        )
        return replace(self, margins=tuple(margins))

    def block(self, values: Values, rows: int, with_levels: bool = True) -> Block:
        margins = (m for m in self.margins if with_levels or not isinstance(m.raw, Indicators))
        blocks = [margin.block(values) for margin in margins]
        return reduce(row_kronecker, blocks) if blocks else constant_block(rows)

    def sparse_matrix(self, values: Values, rows: int) -> sparse.csr_array:
        """Only a line has a shift, so a wide term needs none."""
        return self.block(values, rows).to_sparse() @ self.transform

    def matrix(self, values: Values, rows: int) -> np.ndarray:
        if self.transform.shape[1] > _limits.BASIS_SIZE:
            return self.sparse_matrix(values, rows).toarray()
        block = self.block(values, rows)
        raw = block.value if block.index is None else block.to_sparse()
        return raw @ self.transform.toarray() + self.shift


@dataclass(frozen=True)
class Draft:
    """A term with what only fitting needs. Matrices here act on the term's columns."""

    term: Term
    penalties: np.ndarray
    penalty_names: tuple[str, ...] = ()
    fixed: tuple[float, ...] = ()  # per penalty; NaN where λ is to be chosen
    constant: np.ndarray | None = None  # the raw coefficients of 1, if the term is to be centred
    inequalities: np.ndarray | None = None
    variation: np.ndarray | None = None
    variation_lambda: float = np.nan
    notes: tuple[str, ...] = ()
    shared: tuple[tuple[str, int], ...] = ()  # per penalty, if it has an id: what its λ is known by

    def centred(self, raw_means: np.ndarray) -> "Draft":
        """Subtract each function's mean over all rows. No penalty sees a constant, so none changes."""
        if self.constant is None or not self.term.columns:
            return self
        transform, size = self.term.transform.toarray(), len(self.constant)
        copies = transform.reshape(-1, size, transform.shape[1])  # one per level of a factor `by`
        raw_means = raw_means.reshape(-1, size).sum(axis=0)
        if any(margin.vanishes for margin in self.term.margins):  # over the rows that are left
            raw_means = raw_means / max(raw_means @ self.constant, 1e-300)
        means = raw_means @ copies
        centred = (copies - self.constant[:, None] * means[:, None, :]).reshape(transform.shape)
        return replace(self, term=replace(self.term, transform=compressed(centred)))

    def shrunk(self) -> "Draft":
        """With each part's null space under that part's penalties."""
        if self.penalties.any(axis=0).all() or not self.penalties.size:
            return self
        parts, penalties = np.array(self.term.parts), self.penalties.copy()
        free = ~penalties.any(axis=0)
        for row in filter(np.any, penalties):
            row[free & (parts == parts[row.argmax()])] = null_space_penalty(row)
        return replace(self, penalties=penalties)

    def keeping(self, kept: np.ndarray) -> "Draft":
        if kept.all():
            return self
        if self.inequalities is not None:
            sizes = np.abs(self.inequalities)
            if (sizes[:, ~kept].max(axis=1) > 1e-8 * sizes.max(axis=1)).any():
                raise QAMError(
                    f"The linear part of {self.term.source} repeats another term, so its "
                    "constraint cannot hold. Remove that other term."
                )
        chosen = np.flatnonzero(kept)
        term = replace(
            self.term,
            transform=self.term.transform[:, chosen],
            columns=tuple(self.term.columns[j] for j in chosen),
            parts=tuple(self.term.parts[j] for j in chosen),
        )
        return replace(
            self,
            term=term,
            penalties=self.penalties[:, chosen],
            inequalities=None if self.inequalities is None else self.inequalities[:, chosen],
            variation=None if self.variation is None else self.variation[:, chosen],
        )


def compressed(matrix: np.ndarray | sparse.sparray) -> sparse.csr_array:
    """As `csr_array`, which is several times slower on a small array."""
    if not isinstance(matrix, np.ndarray):
        return sparse.csr_array(matrix)
    filled = matrix != 0
    ends = np.append(0, filled.sum(axis=1).cumsum())
    return sparse.csr_array((matrix[filled], filled.nonzero()[1], ends), shape=matrix.shape)


def check_size(what: str, sizes: Sequence[int], limit: int = _limits.COEFFICIENTS) -> None:
    if prod(sizes) > limit:
        raise TooLarge(
            f"{what} needs {prod(sizes):,} coefficients; the limit is {limit:,}. "
            "Lower k, or merge levels."
        )
