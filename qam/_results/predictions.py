"""Predictions, and bands around them."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from qam._data.variables import Encoded
from qam._errors import QAMError
from qam._linalg.root import Root
from qam._results.model import Estimate
from qam._terms.cost import check_array
from qam._terms.design import Design
from qam._terms.matrix import SplitMatrix
from qam._terms.remainder import folded
from qam._threads import single_threaded_blas

BAND = ("estimate", "se", "lower", "upper")
_FEW_ROWS = 100  # BLAS starts no threads for these
_ENTRIES_AT_ONCE = 200_000


def encode(design: Design, data: Any) -> Encoded:
    return design.schema.encode(data, design.covariates)


def quantiles(design: Design, params: Sequence[np.ndarray], rows: Encoded) -> np.ndarray:
    """In the response's units: a column for each set of `params`; NaN where a covariate is missing."""
    return design.response.decode(linear_predictors(design, params, rows))


def linear_predictors(design: Design, params: Sequence[np.ndarray], rows: Encoded) -> np.ndarray:
    """The same, on the model's scale."""
    return raw_predictors(design, design.to_raw(np.column_stack(params)), rows)


def raw_predictors(design: Design, raws: np.ndarray, rows: Encoded) -> np.ndarray:
    """From a column of raw coefficients for each."""
    with single_threaded_blas() if rows.rows > _FEW_ROWS else nullcontext():
        if rows.rows > raws.shape[1]:
            design, raws = folded(design, raws)
        values = design.per_row(rows.values, rows.rows, lambda matrix: matrix @ raws)
    if design.offsets:
        values += np.reshape(design.offset(rows.values), (-1, 1))
    return rows.spread(values)


def rearranged(values: np.ndarray) -> np.ndarray:
    """Sorting each row uncrosses the levels, and never moves them further from the true quantiles
    (Chernozhukov, Fernández-Val and Galichon 2010)."""
    values.sort(axis=1)
    return values


def rearranged_bands(bands: np.ndarray) -> np.ndarray:
    """By row, level and `BAND`. Where the estimates cross, they and each limit are sorted.

    If the limits held the true quantiles, which are in order, then so do the sorted limits.
    """
    crosses = (np.diff(bands[..., 0]) < 0).any(axis=1)
    some = bands[crosses]
    bands[crosses] = np.sort(some, axis=1)
    bands[crosses, :, 1] = np.take_along_axis(some[..., 1], some[..., 0].argsort(axis=1), axis=1)
    return bands


def standard_errors(design: Design, estimate: Estimate, rows: Encoded) -> np.ndarray:
    """On the model's scale."""
    root = estimate.root.mapped(design.transform)

    def of_chunk(matrix: SplitMatrix) -> np.ndarray:
        parts = _in_parts(matrix, root.shared.shape[1])
        return np.concatenate([_on_rows(root, part).errors() for part in parts])

    with single_threaded_blas():
        return rows.spread(design.per_row(rows.values, rows.rows, of_chunk))


def products_on_rows(design: Design, roots: Sequence[np.ndarray], rows: Encoded) -> np.ndarray:
    """For each row, the matrix of x'RₛRₜ'x over some roots that have the same columns."""
    raws = [design.to_raw(root) for root in roots]

    def of_part(matrix: SplitMatrix) -> np.ndarray:
        values = np.stack([matrix @ raw for raw in raws], axis=1)
        return values @ values.mT

    def of_chunk(matrix: SplitMatrix) -> np.ndarray:
        return np.concatenate(list(map(of_part, _in_parts(matrix, raws[0].shape[1]))))

    with single_threaded_blas():
        return rows.spread(design.per_row(rows.values, rows.rows, of_chunk))


def _in_parts(matrix: SplitMatrix, width: int) -> Iterator[SplitMatrix]:
    step = _ENTRIES_AT_ONCE // (width + 1)
    return (matrix.take(slice(at, at + step)) for at in range(0, max(len(matrix), 1), step))


def _on_rows(root: Root, matrix: SplitMatrix) -> Root:
    return Root(matrix @ root.shared, None if root.own is None else matrix.to_sparse() @ root.own)


def band(centre: np.ndarray, errors: np.ndarray, multiplier: Any) -> dict[str, np.ndarray]:
    limits = centre - multiplier * errors, centre + multiplier * errors
    return dict(zip(BAND, (centre, errors, *limits), strict=True))


def band_multiplier(confidence: float, df: float) -> float:
    """Student's t."""
    check_probability(confidence)
    upper = (1 + confidence) / 2
    return float(ndtri(upper) if df == np.inf else stdtrit(df, upper))


def check_probability(value: float, name: str = "level") -> None:
    if not isinstance(value, Real) or not 0 < value < 1:
        raise QAMError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def design_matrix(design: Design, rows: Encoded) -> np.ndarray:
    check_array("design_matrix()", len(rows.kept), sum(design.widths), "pass fewer rows")
    values = design.with_derived(rows.values, rows.rows)
    return rows.spread(np.hstack([term.matrix(values, rows.rows) for term in design.terms]))
