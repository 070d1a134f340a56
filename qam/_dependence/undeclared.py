"""Whether residual signs are correlated in a way that the caller has not declared."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from qam import _constants as constants
from qam._formula.table import Column, Table, read_column

MOST_ROWS = 20_000
ROW_ORDER = "(row order)"

_MOST_COLUMNS = 40
_FEWEST_ROWS, _WIDEST_WINDOW = 40, 30

Witnesses = Mapping[str, Column]  # the columns along or within which rows might be alike


class Finding(NamedTuple):
    test: str  # serial, or within levels
    variable: str
    correlation: float
    pvalue: float
    units: int  # rows, or levels

    @property
    def is_clear(self) -> bool:
        least_correlation, most_pvalue = constants.CLEAR_DEPENDENCE
        return self.correlation > least_correlation and self.pvalue < most_pvalue

    @property
    def is_overwhelming(self) -> bool:
        least_correlation, most_pvalue, fewest = constants.OVERWHELMING_DEPENDENCE
        return (
            self.correlation > least_correlation
            and self.pvalue < most_pvalue
            and self.units >= fewest
        )


def witnesses_in(
    table: Table, kept: np.ndarray, used: Collection[str], skipped: Collection[str]
) -> Witnesses:
    """Dates, labels and whole numbers, on the first rows in use; those that the formula `used` first."""
    rows, found = np.flatnonzero(kept)[:MOST_ROWS], {}
    names = sorted((n for n in table.names if n not in skipped), key=lambda name: name not in used)
    for name in names[:_MOST_COLUMNS]:
        with suppress(ValueError, TypeError, LookupError):  # the model does not need this column
            column = read_column(name, table.head(name, rows[-1] + 1).iloc[rows])
            if not column.missing.any() and (column.kind != "number" or _is_whole(column.values)):
                found[name] = Column(column.kind, column.values.copy(), column.missing)
    return found


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and np.array_equal(values, np.round(values)))


def findings(
    signs: np.ndarray,
    response: np.ndarray,
    tested: np.ndarray,
    witnesses: Witnesses,
    smoothed: Collection[str],
) -> list[Finding]:
    """Of the `tested` among the first rows. The model itself follows the numeric columns in `smoothed`."""
    signs, response = signs[tested], response[tested]
    if len(signs) < _FEWEST_ROWS or not signs.std():
        return []
    signs = (signs - signs.mean()) / signs.std()
    within: dict[Finding, np.ndarray] = {}
    orders = {ROW_ORDER: np.arange(len(signs))}
    for name, column in witnesses.items():
        codes, distinct = pd.factorize(column.values[tested], sort=True)
        if "date" in column.kind or (column.kind == "number" and len(distinct) == len(codes)):
            orders[name] = np.argsort(codes, kind="stable")
        elif column.kind == "factor" or (column.kind == "number" and name not in smoothed):
            within |= dict.fromkeys(_within_levels(name, signs, codes), codes)
    if clustered := clear(list(within)):
        # A cluster's rows are often adjacent, and must not also pass for a series.
        codes = within[min(clustered, key=lambda finding: (finding.pvalue, -finding.correlation))]
        signs = signs - (np.bincount(codes, signs) / np.bincount(codes))[codes]
    serial = (_serial(name, signs[order], response[order]) for name, order in orders.items())
    return [*(finding for some in serial for finding in some), *within]


def _serial(name: str, signs: np.ndarray, response: np.ndarray) -> Iterator[Finding]:
    """The mean of (sᵢ - the mean before it)(sᵢ₊₁ - the mean after it) (11.8).

    Sorted rows show a model's misfit as a slow drift in their signs, which those means remove.
    """
    steps = np.sign(np.diff(response))
    if abs(steps.sum()) > constants.SORTED_RESPONSE * np.abs(steps).sum():
        return
    window = min(len(signs) // 10, _WIDEST_WINDOW)
    means = np.convolve(signs, np.full(window, 1 / window), "valid")
    before, after = signs[window:] - means[:-1], signs[:-window] - means[1:]
    products = before[: -window - 1] * after[window + 1 :]
    if squares := products @ products:
        pvalue = float(ndtr(-products.sum() / np.sqrt(squares)))
        yield Finding("serial", name, float(products.mean()), pvalue, len(signs))


def _within_levels(name: str, signs: np.ndarray, codes: np.ndarray) -> Iterator[Finding]:
    """From the differences of successive levels' mean signs (11.9), each capped.

    A number that the model omits has means that drift or step, and is no cluster.
    """
    sizes, sums = np.bincount(codes), np.bincount(codes, signs)
    sizes, means = sizes[sizes > 1], (sums / sizes)[sizes > 1]
    if len(sizes) < constants.FEWEST_LEVELS_TO_TEST:
        return
    chance = 1 / sizes[1:] + 1 / sizes[:-1]
    ratios = np.diff(means) ** 2 / chance
    capped, df = np.minimum(ratios, constants.LARGEST_LEVEL_STEP), 2 * len(ratios) / 3
    correlation = np.sum(ratios - 1) / np.sum(2 / chance - 1)
    pvalue = float(chdtrc(df, df * capped.mean()))
    yield Finding("within levels", name, float(min(correlation, 1)), pvalue, len(sizes))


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
        "Taken as independent, such rows give rough curves, narrow bands and false effects."
    )
    return [f"Residual signs are correlated {'; and '.join(said)}. {consequence}"] if said else []
