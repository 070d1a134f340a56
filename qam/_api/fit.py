"""qam.fit."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, overload

import numpy as np

from qam._api.many_quantiles import Fits
from qam._api.one_quantile import Fit
from qam._api.origin import Origin
from qam._data.knots import with_knots
from qam._engine.settings import Settings
from qam._formula.functions import Functions
from qam._pipeline.options import GivenRows, Options
from qam._pipeline.stages import fit_table


@overload
def fit(formula: str, data: Any, tau: float = ..., **options: Any) -> Fit: ...
@overload
def fit(formula: str, data: Any, tau: Iterable[float] | Literal["all"], **options: Any) -> Fits: ...
def fit(  # type: ignore[misc]
    formula: str,
    data: Any,
    tau: float | Iterable[float] | Literal["all"] = 0.5,
    *,
    weights: Any = None,
    criterion: str = "qgacv",
    exact: bool = False,
    missing: str = "drop",
    seed: int = 0,
    progress: bool | str = "auto",
    k: float | None = None,
    folds: Any = 10,
    groups: Any = None,
    loss: str = "biweight",
    functions: Functions | None = None,
    transform: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    interactions: str | None = None,
    cluster: Any = None,
    time: Any = None,
    weight_type: str = "frequency",
    discrete: bool = False,
    knots: Mapping[str, Any] | None = None,
    neighbours: Any = None,
) -> Fit | Fits:
    """Fit a quantile additive model.

    The default estimator first fits a pilot: one model of the centre and the spread, learned from all
    rows. At each level it then fits a penalised departure from the pilot's quantile, with every
    smoothing parameter λ chosen by QGACV. Any other `criterion` turns the pilot off, so that curves
    shrink towards zero and not towards it. So do ``exact=True``, ``loss="nychka"``, a ``qss`` term
    and a formula with no intercept.

    Parameters
    ----------
    formula : str
        In mgcv's spelling, such as ``"y ~ s(x1) + s(x2, x3) + te(x4, x5) + g"``. ``s(.)`` stands for
        a term in each other column. A censored response is ``Surv(y, event)``, or
        ``Surv(y, event, type='left')`` for a detection limit.
    data : table
        A pandas, Polars, Arrow or Dask table, or a dict of arrays. It is never changed.
    tau : float, list of float or "all", default 0.5
        The quantile's level, between 0 and 1, or several. "all" is a grid that suits the number of
        rows, for the whole distribution.
    weights : str or array-like, optional
        A column's name, or a value for each row. They count rows, unless `weight_type` says otherwise.
    criterion : str, default "qgacv"
        What chooses λ: "qgacv", "gacv", "acv", "sic", "rcv", "aic", "bic", "cv" or "cvm".
    exact : bool, default False
        Minimise the penalised check loss itself, with no pilot, smoothing or calibration.
    missing : {"drop", "raise"}, default "drop"
        What to do about a row with a missing value.
    seed : int, default 0
        For folds, and for the sample of a Dask frame. Nothing else is random.
    progress : bool or "auto", default "auto"
        Whether to show a bar. "auto" does on a terminal or in a notebook, if the fit is long.
    k : float, optional
        What a degree of freedom costs under ``criterion="aic"``; 2 unless given.
    folds : int or scikit-learn splitter, default 10
        The folds of "cv" and "cvm".
    groups : str or array-like, optional
        For "cv" and "cvm": a column's name, or a label for each row. A group stays in one fold.
    loss : {"biweight", "nychka"}, default "biweight"
        How the kink of the check loss is rounded. "nychka" is the loss and reweighting of Yuan (2006).
    functions : dict of str to callable, optional
        Your own row-by-row functions, for the formula to call.
    transform : {"log", "sqrt", "logit", "asinh", "auto"}, optional
        The scale on which the model is additive; predictions stay in the response's units. "auto"
        chooses one, and notices a floor or a ceiling.
    bounds : tuple of (float or None, float or None), optional
        The least and the most that the response can be. Predictions and bands stay within them.
    interactions : {"auto"}, optional
        Add the pairs of covariates that the data support.
    cluster : str or array-like, optional
        A column's name, or a label for each row. Rows that share a label may be correlated.
    time : str or array-like, optional
        A column's name, or a number or date for each row. Rows near in time may be correlated. With
        `cluster`, each cluster is a series of its own.
    weight_type : {"frequency", "sampling"}, default "frequency"
        "sampling" is for survey weights, whose scale does not matter.
    discrete : bool, default False
        Whether the response is whole numbers, such as counts. So then are its quantiles.
    knots : dict of str to array-like, or table, optional
        By covariate, the knots of its smooths. Two knots are a range, or a cyclic smooth's period.
    neighbours : table or dict, optional
        For ``bs="mrf"``: a table with a pair of neighbouring regions in each row, or a dict from each
        region to its neighbours. For several factors, a dict of those by the factor's name.

    Returns
    -------
    Fit or Fits
        `Fit` for one number as `tau`, and otherwise `Fits`.

    Raises
    ------
    QAMError
        If the formula, the data or an option cannot be used. The message names the cause.

    See Also
    --------
    select : Find which variables matter at a quantile.
    compare : Rank formulas by held-out loss.

    References
    ----------
    Yuan, M. (2006). GACV for quantile smoothing splines. Computational Statistics & Data Analysis
    50(3), 813-829.

    Koenker, R. (2020). λ-selection: an R vinaigrette.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
    >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
    >>> fit = qam.fit("y ~ s(x) + z", data, tau=0.9)
    >>> round(float((data.y < fit.predict(data)).mean()), 2)
    0.9

    Several levels at once give a prediction interval:

    >>> limits = qam.fit("y ~ s(.)", data, tau=[0.1, 0.9]).predict(data)
    >>> round(float(data.y.between(limits[0.1], limits[0.9]).mean()), 2)
    0.8
    """
    given = GivenRows(
        data,
        weights,
        weight_type,
        cluster,
        time,
        groups,
        folds,
        seed,
        missing,
        functions,
        neighbours,
    )
    settings, context = Settings(criterion, exact, k, loss), given.in_use(usual_folds=10)
    options = Options(settings, transform, bounds, discrete, interactions, context)
    reading, found = fit_table(with_knots([formula], knots)[0], given, tau, options, progress)
    origin = Origin(
        reading.in_table,
        found.training,
        found.options,
        found.ends,
        found.findings,
        bool(reading.source),
    )
    fits = [Fit(found.model, estimate, origin) for estimate in found.estimates]
    return Fits(fits) if np.iterable(tau) else fits[0]
