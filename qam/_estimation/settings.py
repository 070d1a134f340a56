"""The caller's choices, checked."""

from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from qam import _limits
from qam._errors import QAMError, unknown
from qam._tuning import criteria
from qam._tuning.folds import Fold

CRITERIA = ("qgacv", "gacv", "acv", "sic", "rcv", "aic", "bic", "cv", "cvm")
LOSSES = ("biweight", "nychka")


@dataclass(frozen=True)
class Settings:
    criterion: str = "qgacv"
    exact: bool = False
    k: float | None = None
    loss: str = "biweight"
    folds: tuple[Fold, ...] = ()

    def __post_init__(self) -> None:
        if self.criterion not in CRITERIA:
            raise unknown("criterion", self.criterion, CRITERIA)
        if self.loss not in LOSSES:
            raise unknown("loss", self.loss, LOSSES)
        if self.exact not in (True, False):
            raise QAMError(f"exact must be True or False, not {self.exact!r}.")
        if self.k is not None and self.criterion != "aic":
            raise QAMError("k is the multiplier of criterion='aic'. A basis size goes in s(x, k=).")
        if self.k is not None and not (isinstance(self.k, Real) and np.isfinite(self.k)):
            raise QAMError(f"k must be a finite number, not {self.k!r}.")

    def closed_form(self, rows: float, tau: float) -> criteria.Criterion | None:
        """The criterion, if it depends on the loss and edf alone."""
        schwarz = np.log(max(rows, 2))
        k = 2.0 if self.k is None else schwarz if self.k < 0 else self.k  # as in R's rqss
        known: dict[str, criteria.Criterion] = {
            "qgacv": criteria.qgacv(rows, tau),
            "gacv": criteria.gacv(rows),
            "sic": criteria.sic(rows),
            "aic": criteria.aic(rows, k),
            "bic": criteria.aic(rows, schwarz),
        }
        return known.get(self.criterion)


def read_taus(tau: Any) -> list[float]:
    """One level or several, in rising order."""
    levels = list(tau) if np.iterable(tau) and not isinstance(tau, str) else [tau]
    levels = [level.item() if isinstance(level, np.ndarray) else level for level in levels]
    for level in levels:
        if not isinstance(level, Real) or not 0 < float(level) < 1:
            raise QAMError(f"tau must be a number strictly between 0 and 1, not {level!r}.")
    # Rounding lets fits[0.3] find the level that np.arange made as 0.30000000000000004.
    levels = sorted(
        float(f"{level:.7g}" if isinstance(level, np.float32) else f"{float(level):.15g}")
        for level in levels
    )
    if not 0 < len(levels) <= _limits.TAUS:
        raise QAMError(f"tau must hold from 1 to {_limits.TAUS:,} levels.")
    for lower, upper in pairwise(levels):
        if lower == upper:
            raise QAMError(f"tau holds {lower} twice.")
    return levels


def read_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise QAMError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)
