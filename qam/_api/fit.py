"""qam.fit, qam.compare and qam.load."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from qam._api.many_quantiles import Fits
from qam._api.one_quantile import Fit
from qam._api.origin import Origin
from qam._api.selected_terms import Selection, Selections
from qam._data.knots_and_neighbours import with_knots
from qam._engine.settings import Settings
from qam._engine.tuning.criteria import CRITERIA, WITH_FOLDS
from qam._errors import QAMError, unknown
from qam._formula.functions import Functions
from qam._formula.syntax import Chain
from qam._pipeline.comparison import compare_formulas
from qam._pipeline.options import GivenRows, Options, read_taus
from qam._pipeline.stages import fit_table
from qam._results.storage import archive
from qam._results.storage.designs import Saved
from qam._results.storage.records import read_fits, read_selections
from qam._threads import single_threaded_blas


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
    half_life: Any = None,
) -> Fit | Fits:
    """Fit a quantile additive model.

    The default estimator has two steps. It first fits a *pilot*: a location-scale model, which learns
    the response's centre and spread from all rows. At each quantile it then fits a penalised
    correction to the pilot's quantile, called the *departure*. Every smoothing parameter λ is chosen
    by QGACV, a form of generalised approximate cross-validation for quantiles. Any other `criterion`
    turns the pilot off, so that curves shrink towards zero and not towards the pilot. So do
    ``exact=True``, ``loss="nychka"``, a ``qss`` term and a formula with no intercept.

    Parameters
    ----------
    formula : str
        In the syntax of R's mgcv, such as ``"y ~ s(x1) + s(x2, x3) + te(x4, x5) + g"``. ``s(.)``
        stands for a term in each other column. A censored response is ``Surv(y, event)``, or
        ``Surv(y, event, type='left')`` for a detection limit. ``Surv(entry, time, event)`` is for late
        entry (left truncation), and ``Surv(lower, upper, type='interval2')`` for a response that is
        only known to lie in an interval. ``trend(when)`` and ``season(when)`` are for forecasts.
    data : table
        A pandas, Polars, Arrow or Dask table, or a dict of arrays. It is never changed.
    tau : float, list of float or "all", default 0.5
        The quantile to fit, between 0 and 1, or several: 0.5 is the median. "all" is a grid that suits
        the number of rows, for the whole distribution.
    weights : str or array-like, optional
        A column's name, or a value for each row. They are frequency weights, so that 2 counts a row
        twice, unless `weight_type` says otherwise.
    criterion : str, default "qgacv"
        The criterion that chooses the smoothing parameters: "qgacv", "gacv", "acv", "sic", "rcv",
        "aic", "bic", "cv" or "cvm".
    exact : bool, default False
        Minimise the penalised check (pinball) loss itself, with no pilot, no rounding of the loss's
        kink and no calibration.
    missing : {"drop", "raise", "model"}, default "drop"
        What to do about a row with a missing value. With "model", a row that lacks only covariates
        stays in the fit, and any such row gets a prediction. ``s(.)`` then also makes a random effect of
        a factor that has many or rare levels.
    seed : int, default 0
        The random seed for folds, and for the sample of a Dask frame. Nothing else is random.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" does on a terminal or in a notebook, if the fit is long.
    k : float, optional
        What a degree of freedom costs under ``criterion="aic"``; 2 unless given.
    folds : int or scikit-learn splitter, default 10
        The cross-validation folds, for the criteria "cv" and "cvm".
    groups : str or array-like, optional
        For "cv" and "cvm": a column's name, or a label for each row. A group stays in one fold.
    loss : {"biweight", "nychka"}, default "biweight"
        How the kink of the check loss is rounded. "nychka" is the loss and reweighting of Yuan (2006).
    functions : dict of str to callable, optional
        Your own row-by-row functions, for the formula to call.
    transform : {"log", "sqrt", "logit", "asinh", "auto"}, optional
        A transform of the response, after which the model is additive. Predictions stay in the
        response's units. "auto" chooses one, and notices a floor or a ceiling.
    bounds : tuple of (float or None, float or None), optional
        The least and the most that the response can be. Predictions and bands stay within them.
    interactions : {"auto", "all"}, optional
        "auto" adds the two-way interactions that the data support. "all" also adds a remainder, one
        smooth of several covariates for what the pairs miss, if the data support it.
    cluster : str, array-like or a list of two, optional
        A column's name, or a label for each row. Rows that share a label may be correlated. With two
        groupings, such as ``["subject", "item"]``, rows that share either label may be correlated.
    time : str or array-like, optional
        A column's name, or a number or date for each row. Rows near in time may be correlated. With
        `cluster`, each cluster of the first grouping is a series of its own, and the series may share
        shocks.
    weight_type : {"frequency", "sampling"}, default "frequency"
        "sampling" is for survey weights, of which only the relative sizes matter.
    discrete : bool, default False
        Whether the response is whole numbers, such as counts. Its predicted quantiles are then whole
        numbers too.
    knots : dict of str to array-like, or table, optional
        For each covariate, the knots of its smooths. Two knots are a range, or a cyclic smooth's
        period.
    neighbours : table or dict, optional
        For ``bs="mrf"``: a table with a pair of neighbouring regions in each row, or a dict from each
        region to its neighbours. For several factors, a dict of those by the factor's name.
    half_life : length of time, optional
        The age, such as ``"365D"``, at which a row counts half as much as the latest. It needs `time`,
        and is a number if the times are numbers. The bands widen as the older rows fade, and `nobs`
        stays the same.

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
    backtest : Forecast the past from rolling origins.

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

    Several quantiles at once give a prediction interval:

    >>> limits = qam.fit("y ~ s(.)", data, tau=[0.1, 0.9]).predict(data)
    >>> round(float(data.y.between(limits[0.1], limits[0.9]).mean()), 2)
    0.8
    """
    arguments = {name: value for name, value in locals().items() if name not in ("tau", "progress")}
    tree, given, options = call_of(**arguments)
    reading, found = fit_table(tree, given, tau, options, progress)
    origin = Origin(reading.in_table, *found[2:], is_sample=reading.source is not None)
    fits = [Fit(found.model, estimate, origin) for estimate in found.estimates]
    return Fits(fits) if np.iterable(tau) else fits[0]


def call_of(formula: str, data: Any, **given: Any) -> tuple[str | Chain, GivenRows, Options]:
    """The arguments of `fit`, sorted by what they describe, and checked."""

    def picked(names: str) -> dict[str, Any]:
        return {name: given[name] for name in names.split()}

    of_rows = "weights weight_type cluster time groups folds seed missing functions half_life"
    rows = GivenRows(data, **picked(of_rows))
    settings = Settings(**picked("criterion exact k loss"))
    of_model = picked("transform bounds discrete interactions neighbours")
    options = Options(settings, context=rows.in_use(usual_folds=10), **of_model)
    return with_knots([formula], given["knots"], rows.functions)[0], rows, options


def load(path: archive.Path, *, functions: Functions | None = None) -> Any:
    """Open a model that any release saved. No code is run.

    Parameters
    ----------
    path : str or path-like
        The file that ``save`` wrote.
    functions : dict of str to callable, optional
        Any of your own functions that the formula calls, supplied again.

    Returns
    -------
    Fit, Fits, Selection or Selections
        What was saved. It has no training rows, so methods that need rows must be given a table.

    Examples
    --------
    >>> import qam
    >>> qam.fit("y ~ 1", {"y": [1.0, 2, 4, 8, 16]}).save("median.qam")
    >>> qam.load("median.qam")
    <qam.Fit 'y ~ 1', tau=0.5, nobs=5>
    """

    def fits(saved: Saved) -> list[Fit]:
        model, estimates = read_fits(saved, functions or {})
        return [Fit(model, estimate) for estimate in estimates]

    builders: dict[str, Callable[[Saved], Any]] = {
        "fit": lambda saved: fits(saved)[0],
        "fits": lambda saved: Fits(fits(saved)),
        "selection": lambda saved: Selection(read_selections(saved, functions or {})[0]),
        "selections": lambda saved: Selections(read_selections(saved, functions or {})),
    }
    return archive.read(path, builders)


def compare(
    formulas: Sequence[str],
    data: Any,
    tau: float | Iterable[float] = 0.5,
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
    missing: str = "drop",
    half_life: Any = None,
) -> pd.DataFrame:
    """Rank formulas by their held-out loss.

    All are scored on the same folds of the rows that every formula can use. Whatever is "auto"
    is chosen afresh in each fold.

    Parameters
    ----------
    formulas : list of str
        The formulas to compare, each as `fit` takes it.
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays.
    tau : float or list of float, default 0.5
        The quantile at which to compare them, or several.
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
        best comes first, and the index is the position in `formulas`. `difference` is the loss less the
        best one's, and `difference_se` its standard error, paired by fold. Judge by that pair: a
        difference under two standard errors may be chance. For several τ the tables are stacked, with
        a column ``tau``.

    Other Parameters
    ----------------
    weights, weight_type, cluster, time, half_life, missing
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
        half_life,
    )
    settings, context = Settings(exact=exact), {**given.in_use(), "compare": "compare"}
    options = Options(settings, transform, bounds, discrete, interactions, context, neighbours)
    trees, modified = with_knots(formulas, knots, functions), CRITERIA[criterion].modified_loss
    with single_threaded_blas():
        tables = compare_formulas(trees, given, taus := read_taus(tau), modified, options)
    if not np.iterable(tau):
        return tables[0]
    return pd.concat(dict(zip(taus, tables, strict=True)), names=["tau"]).reset_index(0)
