"""Every criterion for λ: its form, how it is searched, and what it needs. A new one is added here.

Most depend on a fit only through its summed loss and its degrees of freedom. Their logarithm is
log(loss) + cost(edf), which is all that the optimiser needs to know.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qam._engine.tuning.refits import Refits, Scores, approximate_cv, k_fold, leave_one_out


class ClosedForm(Protocol):
    def cost(self, edf: float) -> tuple[float, float, float]:
        """With its first and second derivatives. Infinite where edf is infeasible."""

    def reported(self, log_value: float) -> float:
        """The value on the scale of its paper."""


@dataclass(frozen=True)
class Ratio:
    """loss / (budget - price · edf)."""

    budget: float
    price: float

    def cost(self, edf: float) -> tuple[float, float, float]:
        left = self.budget - self.price * edf
        if left <= 0:
            return np.inf, np.inf, np.inf
        return -np.log(left), self.price / left, (self.price / left) ** 2

    def reported(self, log_value: float) -> float:
        return float(np.exp(log_value))


@dataclass(frozen=True)
class Information:
    """unit · (log(loss / n) + k · edf / 2n), for fits that leave half of the rows free.

    The logarithm falls without bound as a fit interpolates the rows, so that end is infeasible.
    """

    rows: float
    k: float
    unit: float

    def cost(self, edf: float) -> tuple[float, float, float]:
        if edf > self.rows / 2:
            return np.inf, np.inf, np.inf
        price = self.k / (2 * self.rows)
        return price * edf - np.log(self.rows), price, 0.0

    def reported(self, log_value: float) -> float:
        return self.unit * log_value


def qgacv(rows: float, tau: float) -> Ratio:
    """The QGACV poster, proposition 1: Σ loss / (2nφ - (2φ + 1) edf), with φ = min(τ, 1 - τ) (4.1)."""
    tail = min(tau, 1 - tau)
    return Ratio(2 * rows * tail, 2 * tail + 1)


def gacv(rows: float) -> Ratio:
    """Yuan (2006), eq. 3.9."""
    return Ratio(rows, 1.0)


def sic(rows: float) -> Information:
    """Yuan (2006), section 4.2."""
    return Information(rows, np.log(max(rows, 2)), 1.0)


def aic(rows: float, k: float) -> Information:
    """Koenker (2020), section 2: 2n log(loss / n) + k · edf. A negative k is log n, as in rqss."""
    return Information(rows, np.log(max(rows, 2)) if k < 0 else k, 2 * rows)


def log_value(criterion: ClosedForm, loss: float, edf: float) -> float:
    cost = criterion.cost(edf)[0]
    return float(np.log(loss) + cost) if loss > 0 else np.inf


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
        lambda n, tau, k: qgacv(n, tau),
        option="",
        allows_pilot=True,
        running_mean=True,
    ),
    "gacv": Graduated(lambda n, tau, k: gacv(n)),
    "acv": Grid(approximate_cv, option="acv"),
    "sic": Graduated(lambda n, tau, k: sic(n)),
    "rcv": Grid(leave_one_out, option="rcv"),
    "aic": Graduated(
        lambda n, tau, k: aic(n, 2.0 if k is None else k),
        option="aic",
        on_exact_fits=True,
    ),
    "bic": Graduated(lambda n, tau, k: aic(n, -1), on_exact_fits=True),
    "cv": Grid(k_fold, option="cv", on_exact_fits=True),
    "cvm": Grid(k_fold, option="cv", on_exact_fits=True, modified_loss=True),
}
WITH_FOLDS = tuple(name for name, criterion in CRITERIA.items() if criterion.option == "cv")
