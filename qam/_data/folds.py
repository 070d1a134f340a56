"""Folds for cross-validation, and running them in parallel."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice, product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qam._data.rows import CLUSTERS, TableRows
from qam._errors import QAMError
from qam._threads import on_one_blas_thread, thread_count

_COMPARED_FOLDS = 20
_SHORTEST_STRETCH = 5  # distinct times, on average

Item = TypeVar("Item")
Result = TypeVar("Result")


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray

    def among(self, ids: np.ndarray) -> "Fold":
        """From a fold of ids to one of positions among these rows. All copies of a row go together."""
        counts = (np.bincount(part, minlength=ids.max() + 1)[ids] for part in self)
        return Fold(*(np.repeat(np.arange(len(ids)), count) for count in counts))


@dataclass(frozen=True)
class Splitter:
    """The caller's `folds` and `seed`, ready to split any of a table's rows."""

    folds: Any
    seed: int
    listed: list[Fold] | None = None  # by id, if `folds` names its rows whatever it is shown

    @classmethod
    def of(cls, folds: Any, seed: int, rows: TableRows) -> "Splitter":
        count, ids = len(rows.index), np.sort(rows.ids)
        if not _is_splitter(folds) or not _names_its_rows(folds, count):
            return cls(folds, seed)
        listed = make_folds(count, folds, None, 0)
        named = np.unique(np.hstack([part for fold in listed for part in fold]))
        if named[0] < 0 or named[-1] >= count:
            raise QAMError(
                f"The splitter given as folds names row {named[-1]}, but the table has {count}."
            )
        if len(named) == len(ids) == named[-1] + 1:  # it was made for the complete rows
            listed = [Fold(ids[fold.train], ids[fold.test]) for fold in listed]
        return cls(folds, seed, listed)

    def by_position(self, rows: TableRows) -> list[Fold]:
        return [fold.among(rows.ids) for fold in self.by_id(rows)]

    def by_id(self, rows: TableRows) -> list[Fold]:
        """Folds that keep each cluster whole; or, in one series, stretches of time."""
        rows = rows.take(np.flatnonzero(~pd.Index(rows.ids).duplicated()))
        groups, times = rows.carried.get("groups"), rows.carried.get("time")
        ways = [x for role in CLUSTERS if (x := rows.carried.get(role)) is not None and np.ptp(x)]
        moments = None if times is None else np.unique(times, return_inverse=True)[1]
        if len(ways) == 2 and groups is None and not _is_splitter(self.folds):
            made = _two_way_folds(self.folds, ways, self.seed)
            return [Fold(rows.ids[fold.train], rows.ids[fold.test]) for fold in made]

        def is_apart(fold: Fold) -> bool:
            return any(_parts_clusters(fold, x) for x in ways) or _parts_stretches(fold, moments)

        for made in self._ways(rows.ids, ways[0] if ways and groups is None else groups, moments):
            if (not ways and times is None) or all(map(is_apart, made)):
                return [Fold(rows.ids[fold.train], rows.ids[fold.test]) for fold in made]
        raise QAMError(
            f"The {'groups' if groups is not None else 'folds'} given put rows of one cluster, or "
            "neighbours in time, on both sides of a split. Leave them out, or use GroupKFold with "
            "cluster= and TimeSeriesSplit with time=."
        )

    def _ways(
        self, ids: np.ndarray, labels: Any, moments: np.ndarray | None
    ) -> Iterator[list[Fold]]:
        folds, count = self.folds, len(ids)
        if self.listed is not None:
            made = [fold.among(ids) for fold in self.listed]
            if not (made := [fold for fold in made if len(fold.train) and len(fold.test)]):
                raise QAMError("The splitter given as folds left a training or test set empty.")
            yield made
            return
        if labels is None and moments is not None and isinstance(folds, int | np.integer):
            labels = np.searchsorted(np.sort(moments), moments) * folds // count
        # A splitter knows the rows by their place in the table, or else it may assume the order of time.
        orders = [
            np.argsort(ids),
            *([] if moments is None else [np.argsort(moments, kind="stable")]),
        ]
        for order in orders if _is_splitter(folds) else [np.arange(count)]:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The groups parameter is ignored")
                made = make_folds(
                    count, folds, None if labels is None else labels[order], self.seed
                )
            yield [Fold(order[fold.train], order[fold.test]) for fold in made]


def _is_splitter(folds: Any) -> bool:
    return hasattr(folds, "split") and not isinstance(folds, str)


def _names_its_rows(splitter: Any, rows: int) -> bool:
    def first_folds(count: int) -> list[list[int]] | None:
        try:
            made = islice(
                deepcopy(splitter).split(np.zeros((count, 1)), None, None), _COMPARED_FOLDS
            )
            return [np.asarray(part).tolist() for fold in made for part in fold]
        except (ValueError, TypeError, LookupError):
            return None

    return bool(own := first_folds(rows)) and first_folds(2 * rows + 1) in (own, None)


def make_folds(rows: int, folds: Any, groups: np.ndarray | None, seed: int) -> list[Fold]:
    """`folds` is a count, or a scikit-learn splitter. A group is never split between folds."""
    if _is_splitter(folds):
        try:
            made = [Fold(*pair) for pair in folds.split(np.zeros((rows, 1)), None, groups)]
        except (ValueError, TypeError) as error:
            raise QAMError(f"The splitter given as folds failed: {error}") from error
        if not made or not all(len(fold.train) and len(fold.test) for fold in made):
            raise QAMError("The splitter given as folds left a training or test set empty.")
        return made
    if isinstance(folds, bool) or not isinstance(folds, int | np.integer) or folds < 2:
        raise QAMError(f"folds must be a whole number from 2 or a splitter, not {folds!r}.")
    unit = np.arange(rows) if groups is None else pd.factorize(groups, sort=True)[0]
    if unit.min() < 0:
        raise QAMError("groups has a missing value.")
    if (units := unit.max() + 1) < 2:
        raise QAMError("Cross-validation needs at least two rows, and two groups if any are given.")
    count = min(folds, units)
    fold = (np.random.default_rng(seed).permutation(units) % count)[unit]
    return [Fold(np.flatnonzero(fold != j), np.flatnonzero(fold == j)) for j in range(count)]


def _two_way_folds(count: Any, groupings: list[np.ndarray], seed: int) -> list[Fold]:
    """A test set for each two folds of the groupings. No training row shares a cluster with it
    (Chiang, Kato, Ma and Sasaki 2022)."""
    ways = (make_folds(len(labels), count, labels, seed) for labels in groupings)
    made = (Fold(*map(np.intersect1d, ours, theirs)) for ours, theirs in product(*ways))
    if not (folds := [fold for fold in made if len(fold.train) and len(fold.test)]):
        raise QAMError("There are too few clusters for folds that keep both groupings apart.")
    return folds


def _parts_clusters(fold: Fold, clusters: np.ndarray) -> bool:
    return not np.isin(clusters[fold.test], clusters[fold.train]).any()


def _parts_stretches(fold: Fold, moments: np.ndarray | None) -> bool:
    """Whether the test rows form long runs in time, which share only their ends with the others."""
    if moments is None:
        return False
    tested = np.unique(moments[fold.test])
    runs, shared = 1 + np.sum(np.diff(tested) > 1), np.isin(tested, moments[fold.train]).sum()
    return bool((runs == 1 or len(tested) >= _SHORTEST_STRETCH * runs) and shared <= 2 * runs)


def over_folds(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Threads by default; `joblib.parallel_config` can choose another backend."""
    import joblib

    run = joblib.Parallel(n_jobs=thread_count(), prefer="threads")
    return list(run(joblib.delayed(on_one_blas_thread)(function, item) for item in items))
