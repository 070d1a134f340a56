"""Whether residual signs are correlated in a way that the caller has not declared."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from qam import _constants as constants
from qam._data.table import Column, Table, read_column

MOST_ROWS = 20_000
ROW_ORDER = "(row order)"

_MOST_COLUMNS, _MOST_NEIGHBOURS = 40, 10
_FEWEST_ROWS, _WIDEST_WINDOW = 40, 30

DependenceColumns = Mapping[str, Column]  # the columns along or within which rows might be alike


class Finding(NamedTuple):
    test: str  # serial, or within levels
    variable: str
    correlation: float
    pvalue: float
    is_doubtful: bool  # a fault of the formula could explain it as well

    @property
    def is_clear(self) -> bool:
        least_correlation, most_pvalue = constants.CLEAR_DEPENDENCE
        return self.correlation > least_correlation and self.pvalue < most_pvalue

    @property
    def is_overwhelming(self) -> bool:
        least_correlation, most_pvalue = constants.OVERWHELMING_DEPENDENCE
        is_strong = self.correlation > least_correlation and self.pvalue < most_pvalue
        return is_strong and not self.is_doubtful


def columns_to_test(
    table: Table, ids: np.ndarray, used: Collection[str], skipped: Collection[str]
) -> DependenceColumns:
    """Dates, labels and whole numbers, on the first rows in use; those that the formula `used` first."""
    rows, found = ids[:MOST_ROWS], {}
    names = sorted((n for n in table.names if n not in skipped), key=lambda name: name not in used)
    for name in names[:_MOST_COLUMNS]:
        with suppress(ValueError, TypeError, LookupError):  # the model does not need this column
            first = table.head(name, rows[-1] + 1)
            column = read_column(name, first if len(first) == len(rows) else first.iloc[rows])
            if not column.missing.any() and (column.kind != "number" or _is_whole(column.values)):
                found[name] = Column(column.kind, column.values.copy(), column.missing)
    return found


def _is_whole(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return True
    return bool(np.isfinite(values).all() and np.array_equal(values, np.round(values)))


def findings(
    signs_of: Callable[[np.ndarray | None], np.ndarray],
    response: np.ndarray,
    suspects: DependenceColumns,
    smoothed: Collection[str],
    numbers: Sequence[np.ndarray],
) -> list[Finding]:
    """The model itself follows the numeric columns in `smoothed`; `numbers` are its covariates,
    but for dates.

    Given a factor's codes, `signs_of` must not let the fit follow its levels one by one.
    """
    if len(response) < _FEWEST_ROWS or not signs_of(None).std():
        return []
    within: dict[Finding, np.ndarray] = {}
    signs, orders = _standardised(signs_of(None)), {ROW_ORDER: np.arange(len(response))}
    for name, column in sorted(suspects.items(), key=lambda item: "date" not in item[1].kind):
        codes, distinct = pd.factorize(column.values, sort=True)
        is_label = column.kind == "factor" or (column.kind == "number" and name not in smoothed)
        if "date" in column.kind or (column.kind == "number" and len(distinct) == len(codes)):
            orders[name] = np.argsort(codes, kind="stable")
        elif is_label and np.sum(np.bincount(codes) > 1) >= constants.FEWEST_LEVELS_TO_TEST:
            within[_within_levels(name, _standardised(signs_of(codes)), codes)] = codes
    if clustered := clear(list(within)):
        # A cluster's rows are often adjacent, and must not also pass for a series.
        codes = within[min(clustered, key=lambda finding: (finding.pvalue, -finding.correlation))]
        signs = signs - (np.bincount(codes, signs) / np.bincount(codes))[codes]
    serial = (
        _serial(name, signs[order], response[order], [x[order] for x in numbers])
        for name, order in orders.items()
    )
    return [*(finding for some in serial for finding in some), *within]


def _standardised(signs: np.ndarray) -> np.ndarray:
    return (signs - signs.mean()) / (signs.std() or 1.0)


def _serial(
    name: str, signs: np.ndarray, response: np.ndarray, numbers: Sequence[np.ndarray]
) -> Iterator[Finding]:
    """The mean of (sᵢ - the mean before it)(sᵢ₊₁ - the mean after it) (11.8).

    Sorted rows show a model's misfit as a slow drift in their signs, which those means remove.
    """
    if _sortedness(response) > constants.SORTED_RESPONSE:
        return
    window = min(len(signs) // 10, _WIDEST_WINDOW)
    means = np.convolve(signs, np.full(window, 1 / window), "valid")
    before, after = signs[window:] - means[:-1], signs[:-window] - means[1:]
    products = before[: -window - 1] * after[window + 1 :]
    if squares := products @ products:
        pvalue = float(ndtr(-products.sum() / np.sqrt(squares)))
        yield Finding(
            "serial", name, float(products.mean()), pvalue, any(map(_is_sorted_sample, numbers))
        )


def _sortedness(x: np.ndarray) -> float:
    """Rises less falls, over both."""
    steps = np.sign(np.diff(x))
    return float(abs(steps.sum()) / max(np.abs(steps).sum(), 1))


def _is_sorted_sample(x: np.ndarray) -> bool:
    """Sorted, but not in a clock's even steps, so that misfit along it looks like a series."""
    if _sortedness(x) < constants.SORTED_COVARIATE:
        return False
    gaps = np.abs(gaps := np.diff(x))[gaps != 0]
    return bool(np.median(gaps) > 1.5 * np.quantile(gaps, 0.25))


def _within_levels(name: str, signs: np.ndarray, codes: np.ndarray) -> Finding:
    """The same for each level's mean sign, between those of the levels on either side (11.9).

    A number that the model omits has means that drift or step, and is no cluster.
    """
    totals = np.array([np.bincount(codes), np.bincount(codes, signs)])
    totals = totals[:, totals[0] > 1]
    running, count = np.pad(totals.cumsum(axis=1), ((0, 0), (1, 0))), totals.shape[1]
    inner, window = np.arange(1, count - 1), np.clip(count // 8, 2, _MOST_NEIGHBOURS)
    before = running[:, inner] - running[:, (inner - window).clip(0)]
    after = running[:, (inner + 1 + window).clip(max=count)] - running[:, inner + 1]
    sizes, means = totals[0, inner], totals[1, inner] / totals[0, inner]
    excess = np.sum(sizes * (means - before[1] / before[0]) * (means - after[1] / after[0]) - 1)
    variance = np.sum(2 - 2 / sizes + 1.5 * sizes * (1 / before[0] + 1 / after[0]))
    df = 2 * len(inner) ** 2 / variance  # of the χ² with the same mean and variance
    pvalue = float(chdtrc(df, df * max(1 + excess / len(inner), 0)))
    correlation = float(min(excess / np.sum(sizes - 1), 1))
    return Finding("within levels", name, correlation, pvalue, count < constants.FEW_CLUSTERS)


def clear(found: Sequence[Finding]) -> list[Finding]:
    return [finding for finding in found if finding.is_clear]


def advice_on(found: list[Finding]) -> list[str]:
    """Names the argument to pass, for the strongest finding of each kind."""
    said = []
    if serial := [finding for finding in found if finding.test == "serial"]:
        best = max(serial, key=lambda finding: (finding.correlation, finding.variable != ROW_ORDER))
        along, argument = best.variable, f"time={best.variable!r}"
        if best.variable == ROW_ORDER:
            along, argument = "the row order", "time= with each row's date or number"
        said.append(f"along {along} ({best.correlation:.2f}): for a series, pass {argument}")
    if within := [finding for finding in found if finding.test != "serial"]:
        best = min(within, key=lambda finding: (finding.pvalue, -finding.correlation))
        said.append(
            f"within the levels of {best.variable} ({best.correlation:.2f}): for repeated measures, "
            f"pass cluster={best.variable!r}"
        )
    consequence = (
        "Treating correlated rows as independent gives curves that are too wiggly, bands that are "
        "too narrow, and spurious effects."
    )
    return [f"Residual signs are correlated {'; and '.join(said)}. {consequence}"] if said else []
