"""Is a term's effect the same at several τ? Wald tests on the joint covariance (18.4)."""

from collections.abc import Sequence
from math import ceil

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qam import _constants as constants
from qam._engine.inference.wald import wald_test
from qam._results.joint_errors import JointErrors
from qam._results.model import Estimate, Model
from qam._terms.coordinates import parts_of

Test = tuple[float, int, float]  # the statistic, its degrees of freedom and its p-value

_ALL_CONTRASTS_UP_TO, _DEGREE = 5, 3
_MOST_COLUMNS = 256  # of a large factor: those of which most is known


def equality_tests(model: Model, estimates: Sequence[Estimate]) -> pd.DataFrame:
    """A row for each part of each term, as in `term_tests`."""
    design, rows = model.design, {}
    owners = np.repeat(np.arange(len(design.terms)), design.widths)
    for part, columns in parts_of(design).items():
        if (term := design.terms[owners[columns[0]]]).kind != "intercept":
            errors = JointErrors.of(model, estimates, term.label)
            rows[part] = _of_part(errors, columns, term.kind == "parametric")
    table = pd.DataFrame([*rows.values()], pd.Index(rows, name="term"), ["chi2", "df", "pvalue"])
    return table.astype({"chi2": float, "df": int, "pvalue": float})


def _of_part(errors: JointErrors, columns: np.ndarray, is_parametric: bool) -> Test:
    """A curve is compared in its smoothest 1, 2, 4 or more functions."""
    edf = np.nan_to_num([estimate.edf[columns] for estimate in errors.estimates])
    if (unshrunk := errors.unshrunk()) and len(at := np.flatnonzero(np.isin(unshrunk[1], columns))):
        errors, columns = unshrunk[0], at
    else:
        used = len(columns) if is_parametric else ceil(edf.sum(axis=1).max() - constants.RANK_SLACK)
        order = np.argsort(-edf.mean(axis=0), kind="stable")
        columns = columns[order[: int(np.clip(used, 1, _MOST_COLUMNS))]]
    values, root = over_quantiles(errors, columns, None, lowest=1)
    fewer = () if is_parametric else 2 ** np.arange(ceil(np.log2(len(columns))))
    return best_of(
        [joint_test(values[:, :n], root[:, :n], errors.df) for n in (*fewer, len(columns))]
    )


def best_of(tests: Sequence[Test]) -> Test:
    """The clearest, with Bonferroni's correction."""
    chi2, df, pvalue = min(tests, key=lambda test: np.nan_to_num(test[2], nan=2))
    return chi2, df, float(np.minimum(pvalue * len(tests), 1))


def over_quantiles(
    errors: JointErrors, at: np.ndarray, matrix: np.ndarray | None, lowest: int
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a polynomial in Φ⁻¹(τ) through `matrix @ params[at]`, from the power `lowest` up.

    They go by power and row, and so does their root. A few τ lose nothing by this. Many would spend the
    test's degrees of freedom on wiggles between neighbours, so they get a cubic, by generalised least
    squares.
    """
    estimates, count = errors.estimates, len(errors.estimates)
    values = np.array(
        [e.params[at] if matrix is None else matrix @ e.params[at] for e in estimates]
    )
    degree = count - 1 if count <= _ALL_CONTRASTS_UP_TO else _DEGREE
    powers = np.vander(ndtri([estimate.tau for estimate in estimates]), degree + 1, increasing=True)
    sizes = np.array([np.linalg.norm(estimate.root[at].errors()) for estimate in estimates])
    sizes = np.where(sizes > 0, sizes, 1.0)
    whitening = np.linalg.inv(np.linalg.cholesky(errors.correlation + 1e-6 * np.eye(count))) / sizes
    orthonormal = np.linalg.qr(whitening @ powers)[0]
    mixtures = (orthonormal.T @ whitening)[lowest:]
    return mixtures @ values, errors.root(mixtures, at, matrix).reshape(
        len(mixtures), values.shape[1], -1
    )


def joint_test(values: np.ndarray, root: np.ndarray, df: float) -> Test:
    """Whether all the values are zero."""
    values, root = values.ravel(), root.reshape(values.size, -1)
    if not np.isfinite(root).all():
        return np.nan, 0, np.nan
    units = np.where((errors := np.linalg.norm(root, axis=1)) > 0, errors, 1)
    return wald_test(values / units, root / units[:, None], len(values), df)
