"""qam.compare."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qam._data.knots import with_knots
from qam._engine.settings import Settings
from qam._engine.tuning.criteria import CRITERIA, WITH_FOLDS
from qam._errors import QAMError, unknown
from qam._formula.functions import Functions
from qam._pipeline.comparison import compare_formulas
from qam._pipeline.options import GivenRows, Options, read_taus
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
    given = GivenRows(
        data,
        weights,
        weight_type,
        cluster,
        time,
        groups,
        folds,
        seed,
        "drop",
        functions,
        neighbours,
    )
    context = {**given.in_use(), "compare": "compare"}
    options = Options(Settings(exact=exact), transform, bounds, discrete, interactions, context)
    trees, modified = with_knots(formulas, knots), CRITERIA[criterion].modified_loss
    with single_threaded_blas():
        return compare_formulas(trees, given, read_taus(tau)[0], modified, options)
