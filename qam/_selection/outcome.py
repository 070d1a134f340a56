"""What a selection found at one level."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qam._selection.snqr import KernelFit


class Choice(NamedTuple):
    """Arrays run over the components; `path` has their norms, a row for each of `budgets`."""

    selected: np.ndarray
    importance: np.ndarray
    evidence: np.ndarray
    budgets: np.ndarray
    path: np.ndarray
    tuning: pd.DataFrame
    parameters: dict[str, float]
    fit: KernelFit | None  # None: refit the selected terms


@dataclass(frozen=True)
class Outcome:
    """A saved record: changing a field needs a new format and a migration."""

    method: str
    formula: str  # of the terms that stay
    variables: tuple[str, ...]
    table: pd.DataFrame
    path: pd.DataFrame
    tuning: pd.DataFrame
    parameters: dict[str, float]
    notes: tuple[str, ...]
    stand_ins: dict[
        str, str
    ]  # a term that stays, and a candidate that the data barely tell from it
