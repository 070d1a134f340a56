"""Every criterion for λ: how it is searched, and what it needs. A new one is added here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qam._engine.tuning import closed_forms
from qam._engine.tuning.closed_forms import ClosedForm
from qam._engine.tuning.refits import Refits, Scores, approximate_cv, k_fold, leave_one_out


@dataclass(frozen=True, kw_only=True)
class _Needs:
    option: str = "gacv"  # its row in the table of options, which says what it combines with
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
        lambda n, tau, k: closed_forms.qgacv(n, tau),
        option="",
        allows_pilot=True,
        running_mean=True,
    ),
    "gacv": Graduated(lambda n, tau, k: closed_forms.gacv(n)),
    "acv": Grid(approximate_cv, option="acv"),
    "sic": Graduated(lambda n, tau, k: closed_forms.sic(n)),
    "rcv": Grid(leave_one_out, option="rcv"),
    "aic": Graduated(
        lambda n, tau, k: closed_forms.aic(n, 2.0 if k is None else k),
        option="aic",
        on_exact_fits=True,
    ),
    "bic": Graduated(lambda n, tau, k: closed_forms.aic(n, -1), on_exact_fits=True),
    "cv": Grid(k_fold, option="cv", on_exact_fits=True),
    "cvm": Grid(k_fold, option="cv", on_exact_fits=True, modified_loss=True),
}
WITH_FOLDS = tuple(name for name, criterion in CRITERIA.items() if criterion.option == "cv")
