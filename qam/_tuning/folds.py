"""Folds for cross-validation, and running them in parallel."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qam._errors import QAMError
from qam._formula.variables import Values
from qam._threads import thread_count

_SHORTEST_STRETCH = 5  # distinct times, on average

Item = TypeVar("Item")
Result = TypeVar("Result")


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray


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
    if clusters is None and times is None:
        return make_folds(rows, folds, groups, seed)
    moments = None if times is None else np.unique(times, return_inverse=True)[1]
    labels = clusters if groups is None else groups
    if labels is None and moments is not None and isinstance(folds, int | np.integer):
        labels = np.searchsorted(np.sort(moments), moments) * folds // rows
    # A splitter knows the rows by their place in the table, or else it may assume the order of time.
    orders = [np.argsort(carried.get("position", np.arange(rows)))]
    orders += [] if moments is None else [np.argsort(moments, kind="stable")]
    for order in orders if hasattr(folds, "split") else [np.arange(rows)]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            placed = make_folds(rows, folds, None if labels is None else labels[order], seed)
        made = [Fold(np.sort(order[fold.train]), np.sort(order[fold.test])) for fold in placed]
        if all(_parts_clusters(f, clusters) or _parts_stretches(f, moments) for f in made):
            return made
    raise QAMError(
        f"The {'groups' if groups is not None else 'folds'} given put rows of one cluster, or "
        "neighbours in time, on both sides of a split. Leave them out, or use GroupKFold with "
        "cluster= and TimeSeriesSplit with time=."
    )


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
