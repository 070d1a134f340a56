"""qam.select and qam.kqr."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qam._api.fit import group_labels
from qam._api.origin import Origin
from qam._api.selected_terms import Selection, Selections
from qam._errors import QAMError
from qam._estimation.settings import Settings, read_seed, read_taus
from qam._formula.functions import Functions
from qam._formula.response_scale import read_bounds
from qam._formula.training import Training, prepare
from qam._partitions.tasks import is_dask_frame
from qam._procedures.selection_run import SelectionRun, with_selected_scale
from qam._progress import progress_bar
from qam._selection.selector import Options
from qam._threads import single_threaded_blas
from qam._tuning.folds import Fold, make_folds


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
) -> Any:
    """Find which terms matter at a quantile, by SNQR (Lin, Bondell, Zhang and Zou 2013).

    Returns a `Selection`, or `Selections` for several levels.

    Parameters
    ----------
    formula : The candidates: ``"y ~ ."`` for every column, and ``ti(x, z)`` for an interaction.
    adaptive : Weight the components by a first kernel quantile regression.
    criterion : "evidence" tests and refits what SNQR proposes. "cv" and "sic" are the published
        procedure, and "cvm" is that with the modified check loss.
    keep : Terms or covariates that must stay.
    interactions : Add every two-way interaction as a candidate.
    subsamples : Repeat the selection on this many random halves, and report how often terms stay.
    one_step : False alternates between the coefficients and θ until they converge.
    lambda0, budget : Fix the paper's λ0 or M, where they would be tuned.

    The other parameters are those of `qam.fit`. With a transform, importance is on its scale.
    """
    options = Options(criterion, adaptive, one_step, lambda0, budget, subsamples, read_seed(seed))
    settings = Settings(transform=transform, bounds=read_bounds(bounds))
    training = _prepared(formula, data, weights, missing, functions, groups)
    forced = [keep] if isinstance(keep, str) else list(keep)
    return _run(training, tau, options, settings, forced, interactions, folds, groups, progress)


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
) -> Any:
    """Kernel quantile regression: minimise mean(check) + λ0 Σ ‖f_j‖² over `select`'s components.

    Returns a `Selection`, or `Selections`, in which every term stays.
    """
    options = Options(criterion, False, lambda0=lambda0, seed=read_seed(seed), garrote=False)
    settings = Settings(transform=transform, bounds=read_bounds(bounds))
    training = _prepared(formula, data, weights, missing, functions, groups)
    return _run(training, tau, options, settings, [], False, folds, groups, progress)


def _prepared(
    formula: str, data: Any, weights: Any, missing: str, functions: Functions | None, groups: Any
) -> Training:
    if is_dask_frame(data):
        raise QAMError(
            "select and kqr cannot run on the partitions of a Dask frame; pass a sample."
        )
    return prepare(formula, data, weights, missing, functions, {"groups": groups})


def _run(
    training: Training,
    tau: Any,
    options: Options,
    settings: Settings,
    keep: list[str],
    interactions: bool,
    folds: Any,
    groups: Any,
    progress: bool | str,
) -> Selection | Selections:
    taus = read_taus(tau)
    labels = group_labels(training, options.criterion, folds, groups, usual=5)

    def folds_of(rows: np.ndarray) -> list[Fold]:
        return make_folds(len(rows), folds, None if labels is None else labels[rows], options.seed)

    with progress_bar(progress, len(taus) * (1 + options.subsamples)), single_threaded_blas():
        training = with_selected_scale(training, settings)
        run = SelectionRun(training, options, settings, keep, interactions, folds_of)
        found = [run.at(one) for one in taus]
    origin = Origin(training, settings)
    return Selections(found, origin) if np.iterable(tau) else Selection(found[0], origin)
