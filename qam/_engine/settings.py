"""The caller's choices, checked."""

from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from qam import _constants as constants
from qam import _limits
from qam._data.folds import Fold
from qam._data.grouping import INDEPENDENT_ROWS, Grouping
from qam._engine.scores import ScoreCovariance, as_declared
from qam._engine.solver.loss import LossFamily, SmoothedCheck
from qam._engine.tuning.criteria import CRITERIA, Criterion
from qam._errors import QAMError, unknown
from qam._response.transform import TRANSFORMS, UNBOUNDED, Bounds

LOSSES = ("biweight", "nychka")


@dataclass(frozen=True)
class Settings:
    """Each public call makes one, and every fit that it runs is given that one."""

    criterion: str = "qgacv"
    exact: bool = False
    k: float | None = None
    loss: str = "biweight"
    transform: str | None = None
    bounds: Bounds = UNBOUNDED
    interactions: str | None = None
    grouping: Grouping = INDEPENDENT_ROWS
    discrete: bool = False
    predictive: bool = False  # aim at a share τ of new rows, rather than at the true quantile
    folds: tuple[Fold, ...] = ()
    loss_family: LossFamily = SmoothedCheck
    score_covariance: ScoreCovariance = as_declared

    def __post_init__(self) -> None:
        if self.criterion not in tuple(CRITERIA):
            raise unknown("criterion", self.criterion, CRITERIA)
        if self.loss not in LOSSES:
            raise unknown("loss", self.loss, LOSSES)
        if self.transform not in (None, *TRANSFORMS, "auto"):
            raise unknown("transform", self.transform, (*TRANSFORMS, "auto"))
        if self.interactions not in (None, "auto"):
            raise QAMError(f"interactions must be None or 'auto', not {self.interactions!r}.")
        for name in ("exact", "discrete"):
            if (value := getattr(self, name)) not in (True, False):
                raise QAMError(f"{name} must be True or False, not {value!r}.")
        if self.rule.leaves_a_row_out and self.grouping.arguments:
            raise QAMError(
                f"criterion={self.criterion!r} leaves out one independent row at a time, so it cannot "
                f"allow for {self.grouping.arguments[0]}. Use 'cv'."
            )
        if self.k is not None and not self.rule.takes_k:
            raise QAMError("k is the multiplier of criterion='aic'. A basis size goes in s(x, k=).")
        if self.k is not None and not (isinstance(self.k, Real) and np.isfinite(self.k)):
            raise QAMError(f"k must be a finite number, not {self.k!r}.")

    @property
    def is_automatic(self) -> bool:
        return "auto" in (self.transform, self.interactions)

    @property
    def latent_bounds(self) -> Bounds:
        """Of the response as it is fitted, which for a count is y + U."""
        return self.bounds[0], self.bounds[1] + self.discrete

    @property
    def rule(self) -> Criterion:
        return CRITERIA[self.criterion]


def read_taus(tau: Any) -> list[float]:
    """One level or several, in rising order."""
    taus = list(tau) if np.iterable(tau) and not isinstance(tau, str) else [tau]
    taus = [value.item() if isinstance(value, np.ndarray) else value for value in taus]
    for value in taus:
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise QAMError(f"tau must be a number strictly between 0 and 1, not {value!r}.")
    # Rounding lets fits[0.3] find the level that np.arange made as 0.30000000000000004.
    taus = sorted(
        float(f"{value:.7g}" if isinstance(value, np.float32) else f"{float(value):.15g}")
        for value in taus
    )
    if not 0 < len(taus) <= _limits.TAUS:
        raise QAMError(f"tau must hold from 1 to {_limits.TAUS:,} levels.")
    for lower, upper in pairwise(taus):
        if lower == upper:
            raise QAMError(f"tau holds {lower} twice.")
    return taus


def all_levels(rows: float, is_lumpy: bool = False) -> list[float]:
    """What tau="all" stands for: further into the tails, the more rows there are."""
    lower = [tau for tau, needed in constants.LEVELS.items() if rows >= needed]
    if is_lumpy:
        lower = list({*lower, *constants.LUMPY_LEVELS})
    return read_taus([0.5, *lower, *(1 - tau for tau in lower)])


def read_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise QAMError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)
