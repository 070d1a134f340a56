"""What a selection found at one τ."""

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
    converged: bool
