"""Folds for cross-validation, and running them in parallel."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qam._data.rows import Training
from qam._data.variables import Values
from qam._errors import QAMError
from qam._threads import thread_count

_COMPARED_FOLDS = 20
_SHORTEST_STRETCH = 5  # distinct times, on average

Item = TypeVar("Item")
Result = TypeVar("Result")


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class Listed:
    """A splitter's own folds, where it names its rows whatever table it is shown."""

    folds: list[Fold]


def placed(training: Training, folds: Any) -> tuple[Training, Any]:
    """Such a splitter counts the table's rows, so the rows that are kept carry their numbers."""
    rows, kept = len(training.kept), len(training.weights)
    if not hasattr(folds, "split") or isinstance(folds, str) or not _names_its_rows(folds, rows):
        return training, folds
    listed = make_folds(rows, folds, None, 0)
    named = np.unique(np.hstack([part for fold in listed for part in fold]))
    if named[0] < 0 or named[-1] >= rows:
        raise QAMError(
            f"The splitter given as folds names row {named[-1]}, but the table has {rows}."
        )
    covers_kept = len(named) == kept == named[-1] + 1  # it was made for the complete rows
    numbers = np.arange(kept) if covers_kept else np.flatnonzero(training.kept)
    return replace(training, carried={**training.carried, "row": numbers}), Listed(listed)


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


def _of_rows(listed: Listed, numbers: np.ndarray) -> list[Fold]:
    made = (
        Fold(*(np.flatnonzero(np.isin(numbers, part)) for part in fold)) for fold in listed.folds
    )
    if not (usable := [fold for fold in made if len(fold.train) and len(fold.test)]):
        raise QAMError("The splitter given as folds left a training or test set empty.")
    return usable


def make_folds(rows: int, folds: Any, groups: np.ndarray | None, seed: int) -> list[Fold]:
    """`folds` is a count, or a scikit-learn splitter. A group is never split between folds."""
    if hasattr(folds, "split") and not isinstance(folds, str):
        try:
            made = [Fold(*pair) for pair in folds.split(np.zeros((rows, 1)), None, groups)]
        except (ValueError, TypeError) as error:
            raise QAMError(f"The splitter given as folds failed: {error}") from error
        if not made or not all(len(fold.train) and len(fold.test) for fold in made):
            raise QAMError("The splitter given as folds left a training or test set empty.")
        return made
    if isinstance(folds, bool) or not isinstance(folds, int | np.integer) or folds < 2:
        raise QAMError(f"folds must be a whole number from 2 or a splitter, not {folds!r}.")
    unit = np.arange(rows) if groups is None else pd.factorize(groups)[0]
    if unit.min() < 0:
        raise QAMError("groups has a missing value.")
    if (units := unit.max() + 1) < 2:
        raise QAMError("Cross-validation needs at least two rows, and two groups if any are given.")
    count = min(folds, units)
    fold = (np.random.default_rng(seed).permutation(units) % count)[unit]
    return [Fold(np.flatnonzero(fold != j), np.flatnonzero(fold == j)) for j in range(count)]


def folds_for(carried: Values, rows: int, folds: Any, seed: int) -> list[Fold]:
    """Folds that keep each cluster whole; or, in one series, stretches of time."""
    groups, clusters, times = (carried.get(role) for role in ("groups", "cluster", "time"))
    if clusters is not None and clusters.min() == clusters.max():
        clusters = None
    moments = None if times is None else np.unique(times, return_inverse=True)[1]
    labels = clusters if groups is None else groups
    for made in _ways_to_split(carried, rows, folds, labels, moments, seed):
        if (clusters is None and times is None) or all(
            _parts_clusters(fold, clusters) or _parts_stretches(fold, moments) for fold in made
        ):
            return made
    raise QAMError(
        f"The {'groups' if groups is not None else 'folds'} given put rows of one cluster, or "
        "neighbours in time, on both sides of a split. Leave them out, or use GroupKFold with "
        "cluster= and TimeSeriesSplit with time=."
    )


def _ways_to_split(
    carried: Values, rows: int, folds: Any, labels: Any, moments: np.ndarray | None, seed: int
) -> Iterator[list[Fold]]:
    if isinstance(folds, Listed):
        yield _of_rows(folds, carried["row"])
        return
    if labels is None and moments is not None and isinstance(folds, int | np.integer):
        labels = np.searchsorted(np.sort(moments), moments) * folds // rows
    # A splitter knows the rows by their place in the table, or else it may assume the order of time.
    orders = [np.argsort(carried.get("position", np.arange(rows)))]
    orders += [] if moments is None else [np.argsort(moments, kind="stable")]
    for order in orders if hasattr(folds, "split") else [np.arange(rows)]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            made = make_folds(rows, folds, None if labels is None else labels[order], seed)
        yield [Fold(np.sort(order[fold.train]), np.sort(order[fold.test])) for fold in made]


def _parts_clusters(fold: Fold, clusters: np.ndarray | None) -> bool:
    return clusters is not None and not np.isin(clusters[fold.test], clusters[fold.train]).any()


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
    return list(run(joblib.delayed(function)(item) for item in items))
