"""Why one row's quantile differs from another's: each column's share, in the response's units (18.9)."""

from dataclasses import replace
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from qam._data.table import Table
from qam._data.variables import UNSEEN, Encoded
from qam._errors import QAMError
from qam._results.new_rows import Predictor
from qam._results.predictions import rearranged
from qam._terms.design import Design

START, END = "(start)", "(prediction)"
AVERAGE = "(average)"  # the group of a typical row

_ALL_ORDERS_UP_TO = 10  # columns that differ
_ORDERS = 64  # of more, at random; each is also run backwards


def one_row(row: Any, what: str) -> Any:
    """A Series, or a dict of single values, is a row too."""
    table = [row.to_dict()] if isinstance(row, pd.Series) else row
    if isinstance(row, dict) and not any(np.ndim(value) for value in row.values()):
        table = [row]
    if (count := len(Table(table).columns([])[1])) != 1:
        raise QAMError(f"{what} must be one row, not {count}. Take one with table.iloc[0].")
    return table


def explained(predictor: Predictor, row: Any, other: Any, is_typical: bool) -> pd.DataFrame:
    """For each τ: the other row's quantile, each column's Shapley value, and this row's quantile."""
    design = predictor.model.design
    ends = [_encoded(predictor, one, what) for one, what in ((other, "versus"), (row, "row"))]
    if is_typical:  # it belongs to no particular group
        average = dict.fromkeys(design.grouping_factors, np.full(1, UNSEEN, np.int32))
        ends[0] = replace(ends[0], values={**ends[0].values, **average})
        predictor = replace(predictor, new_levels=predictor.new_levels.replace("error", "typical"))
    groups = _linked(design, predictor.variables)
    first, last = (rows.values for rows in ends)
    moving = [g for g in groups if not all(np.array_equal(first[n], last[n], True) for n in g)]
    swapped, mixtures = _coalitions(len(moving))
    values = {name: np.repeat(x, len(swapped)) for name, x in first.items()}
    for group, is_swapped in zip(moving, swapped.T, strict=True):
        values |= {name: np.where(is_swapped, last[name], first[name]) for name in group}
    quantiles = rearranged(predictor.quantiles(Encoded.complete(values, len(swapped))))
    shares = dict(zip(moving, mixtures @ quantiles, strict=True))
    names = [design.schema.columns_of(group) for group in groups]
    shown = {
        "value": [_shown(row, own) for own in names],
        "versus": [_shown(other, own) for own in names],
    }
    if is_typical:
        pairs = zip(groups, shown["versus"], strict=True)
        shown["versus"] = [AVERAGE if set(g) <= average.keys() else x for g, x in pairs]
    tables = []
    for j, tau in enumerate(predictor.taus):
        changes = [shares[group][j] if group in shares else 0.0 for group in groups]
        table = pd.DataFrame(
            {**shown, "change": changes}, [", ".join(own) for own in names], dtype=object
        )
        table = table.astype({"change": float}).sort_values(
            "change", key=abs, ascending=False, kind="stable"
        )
        table["total"] = quantiles[0, j] + table["change"].cumsum()
        start, end = (
            pd.DataFrame({"total": quantiles[at, j]}, [n]) for at, n in ((0, START), (-1, END))
        )
        tables.append(pd.concat([start, table, end]).assign(tau=tau)[["tau", *table]])
    return pd.concat(tables).rename_axis("variable")


def _encoded(predictor: Predictor, table: Any, what: str) -> Encoded:
    if not (rows := predictor.encode(table)).rows:
        columns = Table(table).columns(
            predictor.model.design.schema.columns_of(predictor.variables)
        )[0]
        lacks = next((name for name, x in columns.items() if x.isna().any()), "a covariate")
        raise QAMError(f"{what} has no prediction to explain, since {lacks} is missing in it.")
    return rows


def _linked(design: Design, names: list[str]) -> list[tuple[str, ...]]:
    """Variables that read a column in common, such as x and I(x^2), can only change together."""
    reads = [set(design.schema.columns_of([name])) for name in names]
    links = np.array([[bool(a & b) for b in reads] for a in reads]).reshape(len(names), len(names))
    count, labels = connected_components(links) if names else (0, [])
    return [
        tuple(n for n, own in zip(names, labels, strict=True) if own == j) for j in range(count)
    ]


def _coalitions(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which columns are swapped in each row, from none to all; and each column's weights on those rows."""
    if count <= _ALL_ORDERS_UP_TO:
        swapped = np.arange(2**count)[:, None] >> np.arange(count) & 1 > 0
        others = swapped.sum(axis=1, keepdims=True) - swapped
        weights = np.array([1 / (count * comb(count - 1, size)) for size in range(count)])
        return swapped, (np.where(swapped, 1, -1) * weights[others]).T
    places = np.random.default_rng(0).permuted(np.tile(np.arange(count), (_ORDERS, 1)), axis=1)
    places, steps = np.r_[places, count - 1 - places][:, None], np.arange(count + 1)[:, None]
    weights = (steps == places + 1) * 1.0 - (steps == places)
    return (steps > places).reshape(-1, count), weights.reshape(-1, count).T / len(places)


def _shown(table: Any, columns: list[str]) -> Any:
    known = Table(table)
    values = [known.head(name).iloc[0] if name in known.names else None for name in columns]
    return values[0] if len(values) == 1 else tuple(values)
