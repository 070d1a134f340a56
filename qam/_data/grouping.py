"""What the caller declared about the rows, and the nested blocks that it makes of them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._data.rows import CLUSTERS, SECOND, Sources, TableRows
from qam._data.table import Table, shape_of
from qam._data.variables import Values
from qam._dates import duration
from qam._errors import QAMError, unknown

WEIGHT_TYPES = ("frequency", "sampling")
WHOLE = 63  # the shift that takes every tick to 0

_OCTAVES = 2200  # of floating point
_MERGED, _MERGED_IF_MANY, _MANY = 0.75, 0.15, 4000  # a depth's blocks, over those of the one before
_OLDEST = 40  # half-lives: the weight of an older row stays as it is, and does not underflow
_ROWS_PER_TIME = 1.5  # with fewer, the series hardly overlap, and can share no shocks
_FEW_TIES = 0.98  # distinct times, over rows


@dataclass(frozen=True)
class Grouping:
    """`cluster`, `time` and `weights` name their columns; each is "" if it was given as values.

    Time is counted in ticks of `step` from `origin`. Depth 0 is the rows, and at depth k a block is
    the rows of a cluster that share `tick >> shifts[k - 1]`. The last blocks are whole clusters.
    `second` names another grouping, which may cross the clusters. With a `half_life`, each row's weight
    is multiplied by its `decay`.
    """

    cluster: str | None = None
    time: str | None = None
    sampling: bool = False
    weights: str | None = None
    origin: float = 0.0
    step: float = 1.0
    shifts: tuple[int, ...] = ()
    last_tick: int = 0
    rows: float = 0.0
    clusters: int = 1
    second: str | None = None
    second_clusters: int = 1
    role: str = "cluster"  # of the column that has the clusters; "time" if all rows are one series
    half_life: float | None = None
    last: float = 0.0  # of the times
    newest: float = 1.0  # the decay at that time

    @classmethod
    def declared(
        cls, cluster: Any, time: Any, weights: Any, weight_type: str, half_life: Any = None
    ) -> "Grouping":
        if not isinstance(weight_type, str) or weight_type not in WEIGHT_TYPES:
            raise unknown("weight_type", weight_type, WEIGHT_TYPES)
        sources = *clusters_in(cluster).values(), time, weights
        first, second, time, weights = (
            s if s is None or isinstance(s, str) else "" for s in sources
        )
        half_life = None if half_life is None else duration("half_life", half_life)
        return cls(
            first, time, weight_type == "sampling", weights, second=second, half_life=half_life
        )

    @property
    def ways(self) -> tuple["Grouping", ...]:
        """Each system of nested blocks by itself. Time goes with the first."""
        if self.second is not None:
            second = replace(self, cluster=self.second, time=None, second=None, role=SECOND)
            second = replace(second, shifts=(WHOLE,), clusters=self.second_clusters, last_tick=0)
            return replace(self, second=None), second
        times = self.last_tick + 1
        if self.clusters > 1 and constants.FEWEST_STRETCHES <= times <= self.rows / _ROWS_PER_TIME:
            shifts = tuple(dict.fromkeys([0, *self.shifts]))
            return self, replace(self, cluster=None, clusters=1, role="time", shifts=shifts)
        return (self,) if self.arguments else ()

    @property
    def columns(self) -> dict[str, str]:
        """By role."""
        names = {"cluster": self.cluster, SECOND: self.second, "time": self.time}
        return {role: name for role, name in names.items() if name is not None}

    @property
    def is_uneven(self) -> bool:
        """Whether its rows tell less than so many equal ones."""
        return self.sampling or self.half_life is not None

    @property
    def has_blocks(self) -> bool:
        return self.cluster is not None or self.time is not None

    @property
    def arguments(self) -> dict[str, str]:
        """What makes the rows dependent, by option, as the caller wrote it. Empty if nothing does."""
        given = {"cluster": self.cluster, "time": self.time}
        named = {k: f"{k}={repr(v) if v else '...'}" for k, v in given.items() if v is not None}
        if self.second is not None:
            both = (
                f"cluster={names}" if all(names := [self.cluster, self.second]) else "cluster=..."
            )
            named |= {"cluster": both}
        named |= {"sampling": "weight_type='sampling'"} if self.sampling else {}
        return named | ({"half life": "half_life"} if self.half_life else {})

    @property
    def in_words(self) -> str:
        return " and ".join(self.arguments.values())

    def on(self, carried: Collection[str]) -> "Grouping":
        """As declared, for other rows, which may lack its columns."""
        cluster, second, time = (
            self.columns.get(r) if r in carried else None for r in (*CLUSTERS, "time")
        )
        return Grouping(cluster, time, self.sampling, self.weights, second=second)

    def counted(self, weights: np.ndarray) -> np.ndarray:
        """Weights that count rows: sampling weights go on Kish's scale."""
        if not self.sampling:
            return weights
        weights = weights / weights.max()
        return weights * kish_factor(weights.sum(), weights @ weights)

    def decay(self, carried: Values) -> np.ndarray | float:
        if self.half_life is None:
            return 1.0
        ages = (self.last - carried["time"]) / self.half_life
        return self.newest * 2 ** -ages.clip(0, _OLDEST)

    def decaying(self, weights: np.ndarray, carried: Values) -> "Grouping":
        """So that these weights, once decayed, add up to their effective number of rows (17.9)."""
        if self.half_life is None:
            return self
        decayed = weights * self.decay(carried)
        return replace(
            self, newest=kish_factor(decayed.sum(), decayed @ self.units(decayed, carried))
        )

    def units(self, weights: np.ndarray, carried: Values) -> np.ndarray | float:
        """The weight of one copy of each row."""
        return weights if self.sampling else self.decay(carried)

    def copies(self, weights: np.ndarray, carried: Values | None = None) -> np.ndarray:
        """How many rows each one stands for in its block. Decayed weights need their times."""
        if self.sampling:
            return np.ones(len(weights))
        return weights if carried is None else weights / self.decay(carried)

    def nobs(self, count: float) -> float:
        """Sampling weights add up to an effective number of rows, but users count the rows."""
        return self.rows if self.is_uneven else count

    def keys(self, carried: Values, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's cluster and tick."""
        is_clustered = self.role != "time" and self.role in carried
        clusters = carried[self.role] if is_clustered else np.zeros(rows, np.uint64)
        if "time" not in carried or self.role == SECOND:
            return clusters, np.zeros(rows, np.int64)
        ticks = ((carried["time"] - self.origin) / self.step + 0.5).clip(0, 2.0**62)
        return clusters, ticks.astype(np.int64)

    def spaced(self, spacing: "Spacing") -> "Grouping":
        """With a tick of the median gap, and each depth that merges enough of the blocks before it."""
        if not self.has_blocks:
            return replace(self, rows=spacing.rows)
        gaps, counts = spacing.gaps, spacing.gap_counts[spacing.gap_counts > 0]
        clusters = spacing.series if self.cluster is not None else 1
        if clusters < 2 and not len(gaps):
            raise QAMError(
                f"With {self.in_words} all rows fall in one group, so standard errors cannot be "
                "estimated. There must be at least two clusters, or two times."
            )
        if self.second is not None and len(spacing.second) < 2:
            raise QAMError(
                f"The second grouping of {self.arguments['cluster']} has only one cluster."
            )
        counted = replace(self, rows=spacing.rows, clusters=clusters, shifts=(WHOLE,))
        counted = replace(counted, second_clusters=max(len(spacing.second), 1), last=spacing.last)
        if not len(gaps):
            return counted
        step = float(gaps[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])
        last_tick = int(min((spacing.last - spacing.first) / step + 0.5, 2.0**62))
        shifts: list[int] = []
        before = spacing.rows
        for shift in range(last_tick.bit_length()):
            blocks = clusters + counts @ np.minimum(gaps / step / 2**shift, 1)
            most = _FEW_TIES if not shift else _MERGED_IF_MANY if blocks > _MANY else _MERGED
            if clusters * 1.1 < blocks <= most * before:
                shifts, before = [*shifts, shift], blocks
        origin = spacing.first
        return replace(
            counted, origin=origin, step=step, shifts=(*shifts, WHOLE), last_tick=last_tick
        )


INDEPENDENT_ROWS = Grouping()


def clusters_in(cluster: Any) -> Sources:
    """By role. Two groupings are a list of two names or columns, or a table of two columns."""
    given = [cluster]
    if isinstance(cluster, list | tuple):
        are_columns = all(isinstance(one, str) or _is_column(one) for one in cluster)
        given = list(cluster) if 0 < len(cluster) <= 2 and are_columns else given
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        given = list(cluster.T)
    elif hasattr(cluster, "columns"):
        table = Table(cluster)
        given = [*table.columns(table.names)[0].values()]
        given = given if isinstance(cluster, pd.DataFrame) else [one.array for one in given]
    if not 0 < len(given) <= 2:
        raise QAMError(f"cluster takes one grouping or two, not {len(given)}.")
    if all(isinstance(one, str) for one in given):
        given = list(dict.fromkeys(given))
    return dict(zip_longest(CLUSTERS, given))


def _is_column(values: Any) -> bool:
    return not isinstance(values, tuple) and len(shape_of(values)) == 1


@dataclass(frozen=True)
class Spacing:
    """A summary of rows in order, which adds over partitions. Gaps in time are binned by octave."""

    rows: float  # counting the copies that frequency weights stand for
    series: int
    first: float
    last: float
    gap_counts: np.ndarray
    gap_sums: np.ndarray
    second: np.ndarray  # the labels of the second grouping

    @classmethod
    def of(cls, carried: Values, copies: np.ndarray) -> "Spacing":
        zeros = np.zeros(len(copies))
        clusters, times = carried.get("cluster", zeros), carried.get("time", zeros)
        within = clusters[1:] == clusters[:-1]
        gaps = np.diff(times)[within]
        octaves = np.frexp(gaps := gaps[gaps > 0])[1] + _OCTAVES // 2
        span = times.min(initial=np.inf), times.max(initial=-np.inf)
        by_octave = np.bincount(octaves, minlength=_OCTAVES), np.bincount(octaves, gaps, _OCTAVES)
        second = np.unique(carried.get(SECOND, np.zeros(0, np.uint64)))
        return cls(float(copies.sum()), len(copies) - int(within.sum()), *span, *by_octave, second)

    def __add__(self, other: "Spacing") -> "Spacing":
        span = min(self.first, other.first), max(self.last, other.last)
        by_octave = self.gap_counts + other.gap_counts, self.gap_sums + other.gap_sums
        second = np.union1d(self.second, other.second)
        return Spacing(
            self.rows + other.rows, self.series + other.series, *span, *by_octave, second
        )

    @property
    def gaps(self) -> np.ndarray:
        """The mean of each octave that has any."""
        return self.gap_sums[self.gap_counts > 0] / self.gap_counts[self.gap_counts > 0]


def order_of(carried: Values) -> np.ndarray | slice:
    """By cluster, then by time, so that every block is a run of rows."""
    keys = [carried[role] for role in ("time", "cluster") if role in carried]
    order = np.lexsort(keys) if keys else np.zeros(0)
    return order if (np.diff(order) < 0).any() else slice(None)


def kish_factor(total: float, squares: float) -> float:
    """Σw / Σw². Times this, sampling weights add up to their effective number of rows (11.7)."""
    return total / squares


@dataclass(frozen=True, kw_only=True)
class OrderedRows(TableRows):
    """Rows in the order of the blocks that they form, with weights that count rows."""

    grouping: Grouping

    @classmethod
    def arranged(cls, rows: TableRows, declared: Grouping) -> "OrderedRows":
        if declared.arguments:
            rows = rows.take(order_of(rows.carried))
            spacing = Spacing.of(rows.carried, declared.copies(rows.weights))
            weights = declared.counted(rows.weights)
            declared = declared.spaced(spacing).decaying(weights, rows.carried)
            rows = replace(rows, weights=weights * declared.decay(rows.carried))
        return cls(**vars(rows), grouping=declared)
