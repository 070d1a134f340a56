"""The choices that an estimator needs: the criterion for λ, the loss, and how scores are summed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from qam import _constants as constants
from qam import _limits
from qam._data.folds import Fold
from qam._data.grouping import INDEPENDENT_ROWS, Grouping
from qam._dependence.blocks import RowValues
from qam._dependence.correlation import Correlation
from qam._dependence.sandwich import excess
from qam._dependence.strata import BlockStrata
from qam._engine.m_estimation import RobustFit
from qam._engine.pilot import Pilot
from qam._engine.solver.loss import LossFamily, SmoothedCheck
from qam._engine.tuning.criteria import CRITERIA, Criterion
from qam._errors import QAMError, unknown
from qam._linalg.arrowhead import Symmetric, plus_on_head
from qam._response.transform import TRANSFORMS, UNBOUNDED, Bounds
from qam._terms.chunks import Chunk

LOSSES = ("biweight", "nychka")


@dataclass(frozen=True)
class Score:
    """Row i of `pilot.scaled` has the score ψᵢ xᵢ / σᵢ^power (6.1)."""

    psi: RowValues
    power: int  # 1 if the fit divides its residuals by σ, and 0 if not
    variance: float  # of ψ with no censoring, allowing for what the fit took from the residuals
    fit: RobustFit  # whose freedom it shares: the pilot's centre, or its scale
    correlation: Correlation | None = None  # of ψ, if it has been measured

    def on(self, chunk: Chunk) -> np.ndarray:
        """What multiplies each row's x, for one copy of the row."""
        return self.psi(chunk) / chunk.scale**self.power


# V (6.2): the p × p covariance of a score's sum over the rows, in the coordinates of β.
ScoreCovariance = Callable[[Pilot, Score], Symmetric]


def independent_rows(pilot: Pilot, score: Score) -> Symmetric:
    """Var ψ · Σ w x x' / σ^(2 · power). The noise has one law on all rows, so no pass is needed."""
    return score.variance * (pilot.scaled if score.power else pilot.plain).gram


def as_declared(pilot: Pilot, score: Score) -> Symmetric:
    """Var ψ · X'ΓX, with the score's own Γ, and whatever the blocks' sums show beyond it (11.6)."""
    strata, fit = pilot.scaled_strata if score.power else pilot.plain_strata, score.fit
    if not isinstance(strata, BlockStrata) or not score.variance:
        return independent_rows(pilot, score)
    rows, variance = pilot.scaled.rows, score.variance
    hat = partial(fit.hat_on, strata.problem)
    known = score.correlation or strata.correlation(rows, score.psi, hat, is_own=False)
    found, penalty = strata.with_shares(known.shares), fit.capped_penalty / fit.psi.curvature
    beyond = excess(strata, found, rows, score.on, variance, penalty)
    return plus_on_head(variance * found.correlated, beyond)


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
