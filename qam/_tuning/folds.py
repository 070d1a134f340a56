"""Folds for cross-validation, and running them in parallel."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qam._errors import QAMError
from qam._threads import thread_count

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


def over_folds(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Threads by default; `joblib.parallel_config` can choose another backend."""
    import joblib

    run = joblib.Parallel(n_jobs=thread_count(), prefer="threads")
    return list(run(joblib.delayed(function)(item) for item in items))
