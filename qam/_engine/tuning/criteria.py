"""Every criterion for λ: how it is searched, and what it needs. A new one is added here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qam._engine.tuning import closed_forms
from qam._engine.tuning.closed_forms import ClosedForm
from qam._engine.tuning.refits import Refits, Scores, approximate_cv, k_fold, leave_one_out


@dataclass(frozen=True, kw_only=True)
class _Needs:
    on_dask: bool = True  # not if it refits on some of the rows
    needs_folds: bool = False
    needs_hat_matrix: bool = False
    leaves_a_row_out: bool = False  # which says little if its neighbours stay in
    takes_k: bool = False
    allows_pilot: bool = False  # a pilot has seen every row, and would leak into most criteria
    on_exact_fits: bool = False  # with exact=True, a grid of exact fits is scored
    modified_loss: bool = False  # held-out rows are scored by the modified check loss
    running_mean: bool = False  # on a qss term's grid, minimise the curve's running mean


@dataclass(frozen=True)
class Graduated(_Needs):
    """log(loss) + cost(edf), from n, τ and k. It has a gradient, so all λ are searched together."""

    closed_form: Callable[[float, float, float | None], ClosedForm]


@dataclass(frozen=True)
class Grid(_Needs):
    """Any score of each row of an array of ρ, from a start. Each λ's range is scanned in turn."""

    scan: Callable[[Refits, np.ndarray, np.ndarray], Scores]


Criterion = Graduated | Grid

CRITERIA: dict[str, Criterion] = {
    "qgacv": Graduated(
        lambda n, tau, k: closed_forms.qgacv(n, tau), allows_pilot=True, running_mean=True
    ),
    "gacv": Graduated(lambda n, tau, k: closed_forms.gacv(n)),
    "acv": Grid(approximate_cv, needs_hat_matrix=True, leaves_a_row_out=True),
    "sic": Graduated(lambda n, tau, k: closed_forms.sic(n)),
    "rcv": Grid(leave_one_out, on_dask=False, leaves_a_row_out=True),
    "aic": Graduated(
        lambda n, tau, k: closed_forms.aic(n, 2.0 if k is None else k),
        takes_k=True,
        on_exact_fits=True,
    ),
    "bic": Graduated(lambda n, tau, k: closed_forms.aic(n, -1), on_exact_fits=True),
    "cv": Grid(k_fold, on_dask=False, needs_folds=True, on_exact_fits=True),
    "cvm": Grid(k_fold, on_dask=False, needs_folds=True, on_exact_fits=True, modified_loss=True),
}
WITH_FOLDS = tuple(name for name, criterion in CRITERIA.items() if criterion.needs_folds)
