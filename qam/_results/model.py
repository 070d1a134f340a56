"""The records that a result consists of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qam._data.grouping import INDEPENDENT_ROWS, Grouping
from qam._linalg.root import Root
from qam._results.tails import Tail
from qam._terms.design import Design

TEST_COLUMNS = ["term", "size", "edf", "chi2", "df", "pvalue"]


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
    marginals: Mapping[tuple[str, ...], "Marginal"] = field(default_factory=dict)  # by new factors
    tails: Mapping[int, Tail] = field(default_factory=dict)  # by side
    spread: np.ndarray | None = None  # b (2.7), as params, if a level may move along it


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
    prsquared: float = np.nan  # filled in when it is first needed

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
class Marginal:
    """The model for a row whose group is new, by τ."""

    design: Design
    estimates: dict[float, Estimate]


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


Selected = tuple[Outcome, Model, Estimate]
