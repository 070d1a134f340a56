"""qam.compare."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qam._api.given_rows import GivenRows
from qam._data.folds import folds_for, placed
from qam._data.grouping import arranged
from qam._data.knots import with_knots
from qam._data.neighbours import with_neighbours
from qam._data.per_row import read_weights
from qam._data.rows import prepare, without_identifiers
from qam._data.table import Table
from qam._engine.settings import Settings, read_seed, read_taus
from qam._engine.tuning.criteria import CRITERIA, WITH_FOLDS
from qam._errors import QAMError, unknown
from qam._formula.functions import Functions
from qam._pipeline.comparison import compare_formulas
from qam._pipeline.responses import with_jitter
from qam._response.transform import read_bounds
from qam._threads import single_threaded_blas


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
    cluster: Any = None,
    time: Any = None,
    weight_type: str = "frequency",
    discrete: bool = False,
    knots: Any = None,
    neighbours: Any = None,
) -> pd.DataFrame:
    """Rank formulas by their held-out loss.

    All are scored on the same folds of the rows that are complete for every one. Whatever is "auto"
    is chosen afresh in each fold.

    Parameters
    ----------
    formulas : list of str
        The rivals, each as `fit` takes it.
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays.
    tau : float, default 0.5
        The quantile's level.
    criterion : {"cv", "cvm"}, default "cv"
        The check loss, or Jung and MacEachern's modified form of it.
    folds : int or scikit-learn splitter, default 10
        How the rows are held out.
    groups : str or array-like, optional
        A column's name, or a label for each row. A group stays in one fold.
    seed : int, default 0
        For the folds.

    Returns
    -------
    pandas.DataFrame
        The `formula`, its `loss` in the response's units, and that loss's standard error `se`. The
        best comes first, and the index is the position in `formulas`.

    Other Parameters
    ----------------
    weights, weight_type, cluster, time
        How the rows count and belong together, as in `fit`.
    exact, functions, transform, bounds, interactions, discrete, knots, neighbours
        As in `fit`, for every formula.

    References
    ----------
    Jung, Y. and MacEachern, S. N. Efficient model selection in linear and non-linear quantile
    regression by cross-validation.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
    >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
    >>> qam.compare(["y ~ x", "y ~ s(x)"], data, folds=3).formula.tolist()
    ['y ~ s(x)', 'y ~ x']
    """
    if isinstance(formulas, str) or not (formulas := list(formulas)):
        raise QAMError("formulas must be a list of at least one formula.")
    if criterion not in WITH_FOLDS:
        raise unknown("criterion", criterion, WITH_FOLDS)
    if np.iterable(tau):
        raise QAMError("compare takes one level of tau at a time.")
    sources = with_knots(formulas, knots)
    given = GivenRows(data, weights, weight_type, cluster, time, groups, "drop", functions)
    settings = Settings(
        exact=exact,
        transform=transform,
        bounds=read_bounds(bounds),
        interactions=interactions,
        discrete=discrete,
    )
    grouping, trainings = given.grouping, [given.training(formula) for formula in sources]
    shared = np.logical_and.reduce([training.kept for training in trainings])
    if any((training.kept != shared).any() for training in trainings):
        masked = read_weights(weights, Table(data), trainings[0].index) * shared
        carried = {**given.carried, "weights": weights}  # a dot must still skip that column
        trainings = [prepare(f, data, masked, "drop", functions, carried) for f in sources]
    is_regional = [
        any(m.bs == "mrf" for s in t.formula.smooths for m in s.margins) for t in trainings
    ]
    trainings = [
        with_neighbours(training, neighbours) if uses or not any(is_regional) else training
        for training, uses in zip(trainings, is_regional, strict=True)
    ]
    trainings[0], folds = placed(trainings[0], folds)
    ordered, groupings = zip(
        *(arranged(without_identifiers(training), grouping) for training in trainings), strict=True
    )
    settings = replace(settings, grouping=groupings[0])
    ordered = tuple(with_jitter(training, settings) for training in ordered)
    made = folds_for(ordered[0].carried, len(ordered[0].weights), folds, read_seed(seed))
    modified = CRITERIA[criterion].modified_loss
    with single_threaded_blas():
        return compare_formulas(ordered, read_taus(tau)[0], made, modified, settings)
