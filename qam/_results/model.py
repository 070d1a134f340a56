"""The records that a result consists of. They are only data: reading or saving them fits nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from qam._data.grouping import INDEPENDENT_ROWS, Grouping
from qam._dependence.noise import Noise
from qam._engine.inference.covariance import Unshrunk
from qam._errors import warn
from qam._forecast.outlook import Outlook
from qam._linalg.root import Root
from qam._results.covariate_law import CovariateLaw
from qam._results.tails import Tail
from qam._results.typical import Typical
from qam._results.variances import LevelEffects
from qam._terms.design import Design

TEST_COLUMNS = ["term", "size", "edf", "chi2", "df", "pvalue"]


@dataclass(frozen=True)
class Adaptation:
    """The steps (17.8) that recalibration has taken so far, in units of the noise."""

    common: float = 0.0
    own: Mapping[float, float] = field(default_factory=dict)  # by τ


@dataclass(frozen=True)
class ScoreCorrelations:
    """r (18.2): how alike each term's errors are at these τ."""

    taus: Sequence[float]
    by_term: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Model:
    """What all the levels of one fit share."""

    formula: str
    design: Design
    nobs: float
    dropped: int
    criterion: str
    notes: tuple[str, ...]
    grouping: Grouping = INDEPENDENT_ROWS
    new_groups: Mapping[tuple[str, ...], "Widening | Refit"] = field(default_factory=dict)
    tails: Mapping[int, Tail] = field(default_factory=dict)  # by side
    spread: np.ndarray | None = None  # b (2.7), as params, if a level may move along it
    fingerprint: np.ndarray | None = None  # hashes of a few training rows, to know them again
    covariate_law: CovariateLaw | None = None  # for a row whose covariate is unknown
    median: np.ndarray | None = None  # the pilot's, as params
    noise_range: tuple[float, float] = (np.nan, np.nan)  # the middle 68% of (y - median) / σ
    noises: tuple[Noise, ...] = ()  # the parts of that which rows share
    outlook: Outlook | None = None  # if it has a trend()
    adaptation: Adaptation | None = None  # if it was recalibrated
    typical: Typical | None = None  # filled in when it is saved, to stand for the training rows
    score_correlations: ScoreCorrelations | None = None  # unless rows are independent and all seen

    @property
    def noise(self) -> float:
        """The spread of (y - median) / σ."""
        return (self.noise_range[1] - self.noise_range[0]) / 2


@dataclass(frozen=True)
class Estimate:
    """One level."""

    tau: float
    params: np.ndarray
    root: Root
    edf: np.ndarray  # per column
    penalty: np.ndarray  # the diagonal of S
    smoothing: dict[str, float]
    tests: Sequence[tuple[Any, ...]]  # rows of TEST_COLUMNS
    trace: Mapping[str, Sequence[Any]]  # by column
    exact: bool
    converged: bool
    warnings: tuple[str, ...]
    residual_df: float = np.inf
    hidden: Mapping[str, list[tuple[float, float]]] = field(default_factory=dict)  # by censoring
    pilot_root: np.ndarray | None = None  # G (6.10), if there are other levels
    remainder_share: float = np.nan  # of the fitted variation (10.5), if there is a remainder
    split_factors: np.ndarray | None = None  # (10.6) for each column, if there is a remainder
    prsquared: float = np.nan  # filled in when it is first needed
    unshrunk: Unshrunk | None = None  # if there are other τ, and it is centred on the pilot
    variances: Mapping[str, LevelEffects] = field(default_factory=dict)  # by random effect

    @property
    def term_root(self) -> Root:
        """For a term by itself. An error in its split from the remainder cancels in predictions."""
        return self.root.scaled(self.split_factors)

    def in_columns(self, kept: np.ndarray) -> "Estimate":
        """For predicting from some of the terms."""
        G = None if self.pilot_root is None else self.pilot_root[kept]
        return replace(
            self, params=self.params[kept], root=self.root[kept], edf=self.edf[kept], pilot_root=G
        )

    def mapped(self, matrix: sparse.csr_array) -> "Estimate":
        G = None if self.pilot_root is None else matrix @ self.pilot_root
        own = matrix @ self.params, self.root.mapped(matrix), matrix @ self.edf
        return replace(self, params=own[0], root=own[1], edf=own[2], pilot_root=G)

    def term_tests(self) -> pd.DataFrame:
        return pd.DataFrame(
            self.tests, columns=TEST_COLUMNS, dtype=None if self.tests else float
        ).set_index("term")

    @classmethod
    def without_inference(
        cls, tau: float, params: np.ndarray, warnings: tuple[str, ...]
    ) -> "Estimate":
        unknown = np.full(len(params), np.nan)
        root = Root(unknown[:, None])
        return cls(tau, params, root, unknown, unknown, {}, [], {}, False, False, warnings)


@dataclass(frozen=True)
class Widening:
    """How far the quantile for a row of a new group lies from that within a typical group (11.11)."""

    direction: Mapping[str, np.ndarray]  # d, as params by term
    steps: Mapping[float, tuple[float, ...]]  # by τ: t, the error that it adds, and their df

    def params_for(self, design: Design) -> np.ndarray:
        return np.hstack(
            [self.direction.get(t.label, np.zeros(len(t.columns))) for t in design.terms]
        )

    def applied(
        self, design: Design, estimates: Sequence[Estimate]
    ) -> tuple[Design, list[Estimate]]:
        """To a model that has an intercept, and none of the new groups' terms."""
        d = self.params_for(design)

        def moved(estimate: Estimate) -> Estimate:
            step, error, df = self.steps[estimate.tau]
            root = estimate.root.plus(Root(error * d[:, None]))
            return replace(estimate, params=estimate.params + step * d, root=root, residual_df=df)

        return design, list(map(moved, estimates))


@dataclass(frozen=True)
class Refit:
    """In a file of format 2: the model for a row of a new group, which was fitted on its own."""

    design: Design
    estimates: Mapping[float, Estimate]

    def applied(
        self, design: Design, estimates: Sequence[Estimate]
    ) -> tuple[Design, list[Estimate]]:
        own = [self.estimates[estimate.tau] for estimate in estimates]
        for message in (message for estimate in own for message in estimate.warnings):
            warn(f"For new groups: {message}")
        return self.design, own


@dataclass(frozen=True)
class Outcome:
    """What a selection found at one τ."""

    method: str
    formula: str  # of the terms that stay
    variables: tuple[str, ...]
    table: pd.DataFrame
    path: pd.DataFrame
    tuning: pd.DataFrame
    parameters: dict[str, float]
    notes: tuple[str, ...]
    near_copies: dict[str, str]  # a term that stays, and a candidate that is barely different
    stand_ins: tuple[tuple[str, ...], ...] = ()  # groups of terms that are strongly correlated
    confined: tuple[str, ...] = ()  # terms that a test shows to act only at the τ where they stay


Selected = tuple[Outcome, Model, Estimate]
