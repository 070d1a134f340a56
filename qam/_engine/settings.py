"""The choices that an estimator needs: the criterion for λ, the loss, and how scores are summed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real

import numpy as np

from qam._data.folds import Fold
from qam._dependence.blocks import RowValues
from qam._dependence.columns import Dependent, excess
from qam._dependence.correlation import Correlation
from qam._engine.m_estimation import RobustFit
from qam._engine.pilot import Pilot
from qam._engine.solver.loss import LossFamily, SmoothedCheck
from qam._engine.tuning.criteria import CRITERIA, Criterion
from qam._errors import QAMError, unknown
from qam._linalg.arrowhead import Symmetric, plus_on_head
from qam._terms.chunks import Chunk

LOSSES = ("biweight", "nychka")


@dataclass(frozen=True)
class Score:
    """Row i of `pilot.scaled` has the score ψᵢ xᵢ / σᵢ^power (6.1)."""

    psi: RowValues
    power: int  # 1 if the fit divides its residuals by σ, and 0 if not
    variance: float  # of ψ with no censoring, allowing for what the fit took from the residuals
    fit: RobustFit  # whose freedom it shares: the pilot's centre, or its spread
    correlation: Correlation | None = None  # of ψ, if it has been measured

    def on(self, chunk: Chunk) -> np.ndarray:
        """What multiplies each row's x, for one copy of the row."""
        return self.psi(chunk) / chunk.sigma**self.power


# V (6.2): the p × p covariance of a score's sum over the rows, in the coordinates of β.
ScoreCovariance = Callable[[Pilot, Score], Symmetric]


def independent_rows(pilot: Pilot, score: Score) -> Symmetric:
    """Var ψ · Σ w x x' / σ^(2 · power). The noise has one law on all rows, so no pass is needed."""
    return score.variance * (pilot.scaled if score.power else pilot.plain).gram


def as_declared(pilot: Pilot, score: Score) -> Symmetric:
    """Var ψ · X'ΓX, with the score's own Γ, and whatever the blocks' sums show beyond it (11.6)."""
    strata, fit = pilot.scaled_strata if score.power else pilot.plain_strata, score.fit
    if not isinstance(strata, Dependent) or not score.variance:
        return independent_rows(pilot, score)
    rows, variance = pilot.scaled.rows, score.variance
    hat = partial(fit.hat_on, strata.problem)
    known = score.correlation or strata.correlation(rows, score.psi, hat, is_own=False)
    found = strata.with_shares(known.shares * known.doubts)
    penalty = fit.capped_penalty / fit.psi.curvature * found.design_effects
    sandwiches = strata.sandwiches(found)
    beyond = sum(excess(strata, one, rows, score.on, variance, penalty) for one in sandwiches)
    return plus_on_head(variance * found.correlated, beyond)


@dataclass(frozen=True)
class Settings:
    """How the engine estimates a model. Each public call makes one, for every fit that it runs."""

    criterion: str = "qgacv"
    exact: bool = False
    k: float | None = None
    loss: str = "biweight"
    folds: tuple[Fold, ...] = ()
    loss_family: LossFamily = SmoothedCheck
    score_covariance: ScoreCovariance = as_declared
    # By τ and name: the log λ, over the loss's curvature, at which a search on like rows ended.
    starts: Mapping[float, Mapping[str, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.criterion not in tuple(CRITERIA):
            raise unknown("criterion", self.criterion, CRITERIA)
        if self.loss not in LOSSES:
            raise unknown("loss", self.loss, LOSSES)
        if self.exact not in (True, False):
            raise QAMError(f"exact must be True or False, not {self.exact!r}.")
        if self.k is not None and not (isinstance(self.k, Real) and np.isfinite(self.k)):
            raise QAMError(f"k must be a finite number, not {self.k!r}.")

    @property
    def rule(self) -> Criterion:
        return CRITERIA[self.criterion]
