"""One pass that finds what a design is learned from: a random sample, every level, every extreme."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qam import _limits
from qam._errors import QAMError
from qam._formula.functions import Functions
from qam._formula.table import Table, read_column
from qam._formula.training import Sources, Training, formula_for, prepare, read_weights, usable_rows
from qam._partitions.tasks import each, merged

SAMPLE_ROWS = 100_000


@dataclass(frozen=True)
class Request:
    formula: str
    columns: list[str]  # those that the formula reads
    weights: str | None
    missing: str
    functions: Functions | None
    seed: int
    carried: Sources

    def prepare(self, frame: pd.DataFrame) -> Training:
        return prepare(
            self.formula, frame, self.weights, self.missing, self.functions, self.carried
        )


@dataclass(frozen=True)
class Survey:
    """The rows with the smallest random `keys` are a uniform sample, however partitions differ."""

    frame: pd.DataFrame
    keys: np.ndarray
    rows: int
    dropped: int


@dataclass(frozen=True)
class Surveyed:
    request: Request
    sample: Training
    partitions: list[Any]  # with only the columns in use
    rows: int  # that are usable


def survey(
    formula: str,
    data: Any,
    weights: Any,
    missing: str,
    functions: Functions | None,
    seed: int,
    carried: Sources,
) -> Surveyed:
    named = {role: s for role, s in {"weights": weights, **carried}.items() if s is not None}
    for role in (role for role, source in named.items() if not isinstance(source, str)):
        raise QAMError(f"With a Dask frame, {role} must be the name of a column.")
    table = Table(data._meta)
    _, columns = formula_for(formula, table, *named.values())
    wanted = table.select([*columns, *named.values()]).columns
    partitions = data[[label for label in data.columns if str(label) in wanted]].to_delayed()
    request = Request(formula, columns, weights, missing, functions, seed, carried)
    parts = each(partial(_of_partition, request), partitions, range(len(partitions)))
    found = merged(partial(_merge, request), parts)
    if not found.rows:
        raise QAMError("No usable rows: every row has a missing value or a weight of zero.")
    sample = replace(request.prepare(found.frame), dropped=found.dropped)
    return Surveyed(request, sample, partitions, found.rows)


def _of_partition(request: Request, frame: pd.DataFrame, number: int) -> Survey:
    table = Table(frame)
    selected = table.select(request.columns)
    columns = {name: read_column(name, selected[name]) for name in request.columns}
    weights = read_weights(request.weights, table, frame.index)
    complete = usable_rows(columns, weights, frame.index, request.missing)
    frame = frame[complete & (weights > 0)]
    keys = np.random.default_rng([request.seed, number]).random(len(frame))
    return _thinned(
        request, Survey(frame, keys, len(frame), int((~complete & (weights > 0)).sum()))
    )


def _merge(request: Request, parts: list[Survey]) -> Survey:
    frames = [part.frame for part in parts if part.rows] or [parts[0].frame]
    keys = np.hstack([part.keys for part in parts])
    rows, dropped = sum(part.rows for part in parts), sum(part.dropped for part in parts)
    return _thinned(request, Survey(pd.concat(frames), keys, rows, dropped))


def _thinned(request: Request, found: Survey) -> Survey:
    if len(found.keys) <= SAMPLE_ROWS:
        return found
    training = request.prepare(found.frame)
    kept = [np.argpartition(found.keys, SAMPLE_ROWS)[:SAMPLE_ROWS]]
    for name, values in training.values.items():
        if training.schema.variables[name].is_factor:  # one level past the limit still trips it
            kept.append(np.unique(values, return_index=True)[1][: _limits.COEFFICIENTS + 1])
        else:
            kept.append(np.array([values.argmin(), values.argmax()]))
    rows = np.unique(np.hstack(kept))
    return replace(found, frame=found.frame.iloc[rows], keys=found.keys[rows])
