"""qam.compare."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qam._errors import QAMError, unknown
from qam._estimation.settings import Settings, read_seed, read_taus
from qam._formula.functions import Functions
from qam._formula.response_scale import read_bounds
from qam._formula.table import Table
from qam._formula.training import prepare, read_weights
from qam._procedures.comparison import compare_formulas
from qam._threads import single_threaded_blas
from qam._tuning.criteria import CRITERIA, WITH_FOLDS
from qam._tuning.folds import make_folds


def compare(
    formulas: Sequence[str],
    data: Any,
    tau: float = 0.5,
    *,
    criterion: str = "cv",
    weights: Any = None,
    exact: bool = False,
    folds: Any = 10,
    groups: Any = None,
    seed: int = 0,
    functions: Functions | None = None,
    transform: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    interactions: str | None = None,
) -> pd.DataFrame:
    """Rank formulas by held-out loss: the check loss ("cv") or its modified form ("cvm").

    All are scored on the same folds of the rows that are complete for every one. Returns `formula`,
    `loss` and its standard error `se`, best first, indexed by position in `formulas`. The loss is in
    the response's units. The other parameters are those of `qam.fit`; whatever is "auto" is chosen
    afresh in each fold.
    """
    if isinstance(formulas, str) or not (formulas := list(formulas)):
        raise QAMError("formulas must be a list of at least one formula.")
    if criterion not in WITH_FOLDS:
        raise unknown("criterion", criterion, WITH_FOLDS)
    if np.iterable(tau):
        raise QAMError("compare takes one level of tau at a time.")
    settings = Settings(
        exact=exact, transform=transform, bounds=read_bounds(bounds), interactions=interactions
    )
    carried = {"groups": groups, "weights": weights}  # a dot must skip them, masked or not
    read = partial(prepare, data=data, missing="drop", functions=functions, carried=carried)
    trainings = [read(formula, weights=weights) for formula in formulas]
    shared = np.logical_and.reduce([training.kept for training in trainings])
    if any((training.kept != shared).any() for training in trainings):
        masked = read_weights(weights, Table(data), trainings[0].index) * shared
        trainings = [read(formula, weights=masked) for formula in formulas]
    labels = trainings[0].carried.get("groups")
    made = make_folds(len(trainings[0].weights), folds, labels, read_seed(seed))
    with single_threaded_blas():
        return compare_formulas(
            trainings,
            read_taus(tau)[0],
            made,
            CRITERIA[criterion].modified_loss,
            settings,
        )
