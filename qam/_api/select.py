"""qam.select and qam.kqr."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qam._api.origin import Origin
from qam._api.selected_terms import Selection, Selections
from qam._errors import QAMError
from qam._formula.functions import Functions
from qam._pipeline.options import GivenRows, Options, read_taus
from qam._pipeline.selection_run import select_terms
from qam._pipeline.stages import read
from qam._progress import progress_bar
from qam._selection.selector import SelectionOptions
from qam._threads import single_threaded_blas


def select(
    formula: str,
    data: Any,
    tau: float | Iterable[float] = 0.5,
    *,
    adaptive: bool = True,
    criterion: str = "evidence",
    keep: str | Sequence[str] = (),
    interactions: bool = False,
    subsamples: int = 0,
    weights: Any = None,
    missing: str = "drop",
    seed: int = 0,
    progress: bool | str = "auto",
    folds: Any = 5,
    groups: Any = None,
    one_step: bool = True,
    lambda0: float | None = None,
    budget: float | None = None,
    functions: Functions | None = None,
    transform: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    cluster: Any = None,
    time: Any = None,
    weight_type: str = "frequency",
    discrete: bool = False,
    half_life: Any = None,
) -> Any:
    """Find which terms matter at a quantile, by sparse nonparametric quantile regression (SNQR).

    Parameters
    ----------
    formula : str
        The candidates: ``"y ~ ."`` for every column, and ``ti(x, z)`` for an interaction.
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays.
    tau : float or list of float, default 0.5
        The quantile, between 0 and 1, or several.
    adaptive : bool, default True
        Weight each term's penalty by a first kernel quantile regression, as the adaptive lasso does.
    criterion : {"evidence", "cv", "sic", "cvm"}, default "evidence"
        "evidence" tests and refits what SNQR proposes. "cv" and "sic" are the published procedure,
        and "cvm" is that with the modified check loss.
    keep : str or list of str, optional
        Terms or covariates that are always selected.
    interactions : bool, default False
        Add every two-way interaction as a candidate.
    subsamples : int, default 0
        Repeat the selection on this many random halves, and report how often each term is selected.
        With `cluster` or `time`, they are halves of the clusters or of the stretches of time.
    one_step : bool, default True
        False alternates between the coefficients and the components' scales until they converge.
    lambda0, budget : float, optional
        Fix the paper's smoothing parameter λ0, or its bound M on the sum of the components' scales. By
        default they are tuned.

    Returns
    -------
    Selection or Selections
        `Selection` for one number as `tau`, and otherwise `Selections`.

    Other Parameters
    ----------------
    weights, weight_type, cluster, time, half_life, missing
        How the rows count and belong together, as in `fit`.
    folds, groups, seed
        As in `fit`, but with 5 folds by default.
    progress, functions, transform, bounds, discrete
        As in `fit`. With a transform, importance is measured on the transformed response.

    References
    ----------
    Lin, C.-Y., Bondell, H., Zhang, H. H. and Zou, H. (2013). Variable selection for nonparametric
    quantile regression via smoothing spline ANOVA. Stat 2, 255-268.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
    >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
    >>> qam.select("y ~ .", data, tau=0.9)
    <qam.Selection 'y ~ s(x)', tau=0.9>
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
        half_life,
    )
    if isinstance(interactions, str) and interactions not in ("auto", "all"):
        raise QAMError(f"In select, interactions must be True or False, not {interactions!r}.")
    forced = [keep] if isinstance(keep, str) else list(keep)
    selection = SelectionOptions(
        criterion, adaptive, one_step, lambda0, budget, subsamples, seed, forced, interactions
    )
    options = Options(transform=transform, bounds=bounds, discrete=discrete)
    return _run(formula, given, tau, selection, options, progress)


def kqr(
    formula: str,
    data: Any,
    tau: float | Iterable[float] = 0.5,
    *,
    criterion: str = "cv",
    lambda0: float | None = None,
    weights: Any = None,
    missing: str = "drop",
    seed: int = 0,
    progress: bool | str = "auto",
    folds: Any = 5,
    groups: Any = None,
    functions: Functions | None = None,
    transform: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    cluster: Any = None,
    time: Any = None,
    weight_type: str = "frequency",
    discrete: bool = False,
    half_life: Any = None,
) -> Any:
    """Fit a kernel quantile regression on the components of `select`.

    It minimises the mean check loss plus λ0 times the sum of the components' squared norms.

    Parameters
    ----------
    formula : str
        The components, as in `select`.
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays.
    tau : float or list of float, default 0.5
        The quantile, between 0 and 1, or several.
    criterion : {"cv", "cvm", "sic"}, default "cv"
        The criterion that chooses the smoothing parameter λ0.
    lambda0 : float, optional
        Fixes λ0.

    Returns
    -------
    Selection or Selections
        As from `select`, but with every term kept.

    Other Parameters
    ----------------
    weights, weight_type, cluster, time, half_life, missing
        How the rows count and belong together, as in `fit`.
    folds, groups, seed
        As in `fit`, but with 5 folds by default.
    progress, functions, transform, bounds, discrete
        As in `fit`. With a transform, importance is measured on the transformed response.

    References
    ----------
    Lin, C.-Y., Bondell, H., Zhang, H. H. and Zou, H. (2013). Variable selection for nonparametric
    quantile regression via smoothing spline ANOVA. Stat 2, 255-268.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
    >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
    >>> qam.kqr("y ~ x + z", data[:200], lambda0=1e-4).variables
    ['x', 'z']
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
        half_life,
    )
    selection = SelectionOptions(criterion, False, lambda0=lambda0, seed=seed, garrote=False)
    options = Options(transform=transform, bounds=bounds, discrete=discrete)
    return _run(formula, given, tau, selection, options, progress)


def _run(
    formula: str,
    given: GivenRows,
    tau: Any,
    selection: SelectionOptions,
    options: Options,
    progress: bool | str,
) -> Selection | Selections:
    options = replace(options, context={**given.in_use(usual_folds=5), **selection.in_use()})
    taus, reading = read_taus(tau), read(formula, given, options)
    with progress_bar(progress, len(taus) * (1 + selection.subsamples)), single_threaded_blas():
        training, found = select_terms(reading, taus, selection, options)
    origin = Origin(reading.in_table, training, options)
    return Selections(found, origin) if np.iterable(tau) else Selection(found[0], origin)
