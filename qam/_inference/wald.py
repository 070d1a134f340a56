"""Tests and simultaneous bands from a covariance's root: a matrix R with covariance R R'."""

import numpy as np
from scipy.special import chdtrc

_DRAWS = 10_000


def wald_test(values: np.ndarray, root: np.ndarray, rank: int) -> tuple[float, int, float]:
    """Whether `values` are zero, in the `rank` directions of most variance (after Wood 2013).

    Directions that the penalty has all but removed carry no evidence, and would only add degrees
    of freedom. Returns the statistic, the rank used, and the p-value.
    """
    variances, directions = np.linalg.eigh(root @ root.T)
    if not len(values) or variances[-1] <= 0:
        return np.nan, 0, np.nan
    used = np.flatnonzero(variances > 1e-13 * variances[-1])[-rank:]
    statistic = float(np.sum((values @ directions[:, used]) ** 2 / variances[used]))
    return statistic, len(used), float(chdtrc(len(used), statistic))


def simultaneous_multiplier(root: np.ndarray, confidence: float) -> float:
    """That quantile of the largest standardised error over the rows of `root`, by simulation."""
    errors = np.linalg.norm(root, axis=1)
    if not errors.any():
        return 0.0
    left, singular, _ = np.linalg.svd(
        root[errors > 0] / errors[errors > 0, None], full_matrices=False
    )
    factor = (left * singular)[:, singular > 1e-3 * singular[0]]
    rng = np.random.default_rng(0)
    batches = (rng.normal(size=(_DRAWS // 10, factor.shape[1])) @ factor.T for _ in range(10))
    return float(
        np.quantile(np.hstack([np.abs(batch).max(axis=1) for batch in batches]), confidence)
    )
