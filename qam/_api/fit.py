"""qam.fit and qam.compare."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd

from qam._api.many_quantiles import Fits
from qam._api.one_quantile import Fit
from qam._api.origin import Origin
from qam._errors import QAMError, unknown
from qam._estimation.settings import Settings, read_seed, read_taus
from qam._formula.functions import Functions
from qam._formula.table import Table
from qam._formula.terms import read_formula
from qam._formula.training import Training, prepare, read_weights
from qam._partitions.rows import partitioned_rows
from qam._partitions.survey import survey
from qam._partitions.tasks import is_dask_frame
from qam._procedures.comparison import compare_formulas
from qam._procedures.fit_model import SHARED_STEPS, fit_model
from qam._progress import progress_bar
from qam._threads import single_threaded_blas
from qam._tuning.criteria import CRITERIA, WITH_FOLDS
from qam._tuning.folds import make_folds


@overload
def fit(formula: str, data: Any, tau: float = ..., **options: Any) -> Fit: ...
@overload
def fit(formula: str, data: Any, tau: Iterable[float], **options: Any) -> Fits: ...
def fit(  # type: ignore[misc]
    formula: str,
    data: Any,
    tau: float | Iterable[float] = 0.5,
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
) -> Fit | Fits:
    """Fit a quantile additive model.

    Parameters
    ----------
    formula : Such as ``"y ~ s(x1) + s(x2, x3) + te(x4, x5) + g"``, in mgcv's spelling.
    data : A pandas, Polars, Arrow or Dask table, or a dict of arrays. It is never changed.
    tau : A level in (0, 1), which gives a `Fit`; or several, which give `Fits`.
    weights : Frequency weights: a column's name, or a value per row.
    criterion : What chooses λ: qgacv, gacv, acv, sic, rcv, aic, bic, cv or cvm.
    exact : Minimise the penalised check loss itself, with no pilot, smoothing or calibration.
    missing : "drop" rows with a missing value, or "raise".
    seed : For folds, and for the sample of a Dask frame. Nothing else is random.
    progress : True, False, or "auto" for a bar on a terminal or in a notebook if the fit is long.
    k : What a degree of freedom costs under ``criterion="aic"``; 2 unless given.
    folds : For cv and cvm: a count, or a scikit-learn splitter.
    groups : For cv and cvm: a column's name or a label per row. A group stays in one fold.
    loss : "nychka" fits by Nychka's rounded loss and reweighting, as in Yuan (2006).
    functions : Your own row-wise functions, by name, for the formula to call.
    """
    taus, seed = read_taus(tau), read_seed(seed)
    settings = Settings(criterion, exact, k, loss)
    with progress_bar(progress, SHARED_STEPS + len(taus)), single_threaded_blas():
        source = None
        if is_dask_frame(data):
            _refuse_on_partitions(formula, data, settings)
            surveyed = survey(formula, data, weights, missing, functions, seed, {"groups": groups})
            training, source = surveyed.sample, partial(partitioned_rows, surveyed)
        else:
            training = prepare(formula, data, weights, missing, functions, {"groups": groups})
        labels = group_labels(training, criterion, folds, groups, usual=10)
        if settings.rule.needs_folds:
            made = make_folds(len(training.weights), folds, labels, seed)
            settings = replace(settings, folds=tuple(made))
        model, estimates, ends = fit_model(training, taus, settings, source)
    origin = Origin(training, settings, ends, is_sample=source is not None)
    fits = [Fit(model, estimate, origin) for estimate in estimates]
    return Fits(fits) if np.iterable(tau) else fits[0]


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
) -> pd.DataFrame:
    """Rank formulas by held-out loss: the check loss ("cv") or its modified form ("cvm").

    All are scored on the same folds of the rows that are complete for every one. Returns `formula`,
    `loss` and its standard error `se`, best first, indexed by position in `formulas`.
    """
    if isinstance(formulas, str) or not (formulas := list(formulas)):
        raise QAMError("formulas must be a list of at least one formula.")
    if criterion not in WITH_FOLDS:
        raise unknown("criterion", criterion, WITH_FOLDS)
    if np.iterable(tau):
        raise QAMError("compare takes one level of tau at a time.")
    carried = {"groups": groups, "weights": weights}  # a dot must skip them, masked or not
    read = partial(prepare, data=data, missing="drop", functions=functions, carried=carried)
    trainings = [read(formula, weights=weights) for formula in formulas]
    shared = np.logical_and.reduce([training.kept for training in trainings])
    if any((training.kept != shared).any() for training in trainings):
        masked = read_weights(weights, Table(data), trainings[0].index) * shared
        trainings = [read(formula, weights=masked) for formula in formulas]
    labels = group_labels(trainings[0], criterion, folds, groups, usual=10)
    made = make_folds(len(trainings[0].weights), folds, labels, read_seed(seed))
    with single_threaded_blas():
        return compare_formulas(
            trainings,
            read_taus(tau)[0],
            made,
            CRITERIA[criterion].modified_loss,
            Settings(exact=exact),
        )


def group_labels(
    training: Training, criterion: str, folds: Any, groups: Any, usual: int
) -> np.ndarray | None:
    """On the rows in use. Folds or groups that the criterion would ignore are an error."""
    if criterion not in WITH_FOLDS and (groups is not None or not np.array_equal(folds, usual)):
        raise QAMError(f"folds and groups apply to criterion='cv' or 'cvm', not {criterion!r}.")
    return training.carried.get("groups")


def _refuse_on_partitions(text: str, data: Any, settings: Settings) -> None:
    """These keep a state for each row between passes, or refit once for each fold or row."""
    formula = read_formula(text, [str(column) for column in data.columns])
    refused = [str(smooth.source) for smooth in formula.smooths if smooth.kind == "qss"]
    if not settings.rule.on_dask:
        refused.append(f"criterion={settings.criterion!r}")
    if settings.exact or settings.loss == "nychka":
        refused.append("exact=True" if settings.exact else "loss='nychka'")
    if refused:
        raise QAMError(
            f"{refused[0]} cannot run on the partitions of a Dask frame. Leave it out, or pass a "
            "sample that fits in memory."
        )
