"""Tests and simultaneous bands from a covariance's root: a matrix R with covariance R R'."""

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from qam import _constants as constants
from qam._linalg.cholesky import Cholesky
from qam._linalg.root import Root

_DRAWS = 10_000
_LEAST_LEFT = 0.1


def residual_df(rows: float, edf: float, of_correlation: float = np.inf) -> float:
    """ν (7.5), for the t and F references: standard errors rest on a spread that is itself estimated.

    On dependent rows they rest on the correlation too, whose df may be far fewer.
    """
    df = constants.SPREAD_EFFICIENCY * max(rows - edf, 0) ** 2 / rows
    df = max(min(df, of_correlation), 1.0)
    return df if df < constants.NORMAL_FROM else np.inf


def wald_test(
    values: np.ndarray, root: np.ndarray, rank: int, df: float
) -> tuple[float, int, float]:
    """Whether `values` are zero, in the `rank` directions of most variance (after Wood 2013).

    Directions that the penalty has all but removed carry no evidence, and would only add degrees
    of freedom. Returns the statistic, the rank used, and the p-value.
    """
    variances, directions = np.linalg.eigh(root @ root.T)
    if not len(values) or variances[-1] <= 0:
        return np.nan, 0, np.nan
    used = np.flatnonzero(variances > 1e-13 * variances[-1])[-rank:]
    statistic = float(np.sum((values @ directions[:, used]) ** 2 / variances[used]))
    return _referred(statistic, len(used), df)


def directions_to_test(covariance: np.ndarray, fitted: np.ndarray, rank: int) -> np.ndarray:
    """Orthonormal rows: those that span the columns `fitted`, and then those of most variance (7.4).

    A line is often known better than any bend, so variance alone could leave out the clearest effect.
    The columns have a length of 1, unless another term has taken part of them.
    """
    vectors, sizes, _ = np.linalg.svd(fitted, full_matrices=False)
    sure = vectors[:, sizes > _LEAST_LEFT]
    rest = np.eye(len(covariance)) - sure @ sure.T
    others = np.linalg.eigh(rest @ np.nan_to_num(covariance) @ rest)[1][:, ::-1]
    return np.hstack([sure, others[:, : max(rank - sure.shape[1], 0)]]).T


def wald_test_of_levels(
    values: np.ndarray, root: Root, squares: np.ndarray, rank: int, df: float
) -> tuple[float, int, float]:
    """The same for eliminated levels, whose columns stand in for the directions.

    `squares` are the columns' sums of squares. With the covariance Ω + FF', Woodbury's identity gives
    v'Ω⁻¹v - w'(I + F'Ω⁻¹F)⁻¹w, where w = F'Ω⁻¹v.
    """
    from scipy.sparse.linalg import splu

    variances = root.errors() ** 2
    if rank < len(values):
        used = np.sort(np.argpartition(variances * squares, -rank)[-rank:])
        values, root, variances = values[used], root[used], variances[used]
    assert root.own is not None
    own, shared = root.own @ root.own.T, root.shared
    own = sparse.csc_array(own + sparse.diags_array(1e-10 * variances + 1e-300))
    is_diagonal = own.nnz == len(values)
    solved = own.power(-1.0).__matmul__ if is_diagonal else splu(own, "NATURAL").solve
    weighted = solved(shared)
    w = values @ weighted
    statistic = values @ solved(values) - w @ Cholesky(shared.T @ weighted, 1.0).solve(w)
    return _referred(max(float(statistic), 0.0), len(values), df)


def _referred(statistic: float, rank: int, df: float) -> tuple[float, int, float]:
    pvalue = chdtrc(rank, statistic) if df == np.inf else fdtrc(rank, df, statistic / rank)
    return statistic, rank, float(pvalue)


def simultaneous_multiplier(root: np.ndarray, confidence: float, df: float = np.inf) -> float:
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
    largest = np.hstack([np.abs(batch).max(axis=1) for batch in batches])
    if df < np.inf:
        largest /= np.sqrt(rng.chisquare(df, len(largest)) / df)
    return float(np.quantile(largest, confidence))
