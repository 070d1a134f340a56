"""Normal scores for several rows that are correlated as their errors are: a copula for paths (17.7)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._data.rows import read_carried
from qam._data.table import Table
from qam._data.variables import UNSEEN, Encoded, Values, restrict
from qam._dependence.noise import Noise
from qam._errors import QAMError
from qam._forecast.processes import Processes
from qam._results.new_rows import Part, Predictor
from qam._results.observed import NEW, Observed, labels_of_new
from qam._results.predictions import raw_predictors, standard_errors

Draws = tuple[np.ndarray, np.ndarray | float]  # by row, and their variance


def labels_for(predictor: Predictor, data: Any, rows: Encoded) -> Values:
    """On the kept rows: the clusters and times by role, and the labels of any new levels."""
    model, table = predictor.model, Table(data)
    named = model.grouping.columns
    for role, name in named.items():
        if name not in table.names:
            what = (
                f"its column {name!r}" if name else f"{role.split()[-1]}= as the name of a column"
            )
            raise QAMError(f"To draw correlated rows with joint=True, the table needs {what}.")
    found = read_carried(named, table, rows.index)
    for role, column in found.items():
        if (gaps := column.missing & rows.kept).any():
            raise QAMError(f"{named[role]} is missing in row {rows.index[gaps.argmax()]}.")
    return {**restrict(found, rows.kept), **labels_of_new(model.design, table, rows)}


def joint_scores(
    predictor: Predictor, rows: Encoded, labels: Values, size: int, rng: np.random.Generator
) -> np.ndarray:
    """For each kept row, `size` standard normal draws."""
    model = predictor.model
    if model.median is None and model.grouping.has_blocks:
        raise QAMError(
            "This model was saved before fits kept their dependence (the correlation between "
            "rows), which joint=True needs. Fit it again."
        )
    rows = Encoded.complete(rows.values, rows.rows)
    sigma = model.noise * (1.0 if model.spread is None else predictor.along(model.spread, rows))
    sigma = np.maximum(sigma, constants.LEAST_SIGMA * model.noise) + np.zeros(rows.rows)
    scores = _mixed(
        [
            *_noises(model.noises, labels, rows.rows, size, rng),
            _of_fit(predictor, rows, sigma, size, rng),
        ]
    )
    if (ahead := predictor.ahead(rows)) is not None:
        series, at = ahead.series, ahead.rows.kept
        if (by := ahead.outlook.by) and NEW + by in labels:
            series = np.where(series < 0, -1 - pd.factorize(labels[NEW + by][at])[0], series)
        scores[at] = ahead.outlook.scores(ahead.times, series, size, rng)
    return _mixed([(scores, 1.0), *_of_new_levels(predictor, rows, labels, sigma, size, rng)])


def _mixed(parts: list[Draws]) -> np.ndarray:
    return sum(draws for draws, _ in parts) / np.sqrt(np.reshape(sum(v for _, v in parts), (-1, 1)))


def _noises(
    noises: tuple[Noise, ...], labels: Values, rows: int, size: int, rng: np.random.Generator
) -> Iterator[Draws]:
    left = max(1 - sum(noise.share for noise in noises), 1e-9)
    yield np.sqrt(left) * rng.standard_normal((rows, size)), left
    for role, memory, share in noises:
        series = np.zeros(rows) if role == "time" else labels.get(role, np.zeros(rows))
        times = labels["time"] if memory < np.inf else np.zeros(rows)
        paths = Processes(pd.factorize(series)[0], times, size, rng)
        yield np.sqrt(share) * paths.stationary(memory), share


def _of_fit(
    predictor: Predictor, rows: Encoded, sigma: np.ndarray, size: int, rng: np.random.Generator
) -> Draws:
    """The median's own error, over σ. It is small, but a total does not average it away."""
    middle = min(predictor.estimates, key=lambda estimate: abs(estimate.tau - 0.5))
    if np.isnan(sigma).any() or np.isnan(middle.root.shared).any():
        return np.zeros((rows.rows, size)), 0.0
    roots = middle.root.shared, middle.root.own
    shared, own = (None if r is None else rng.standard_normal((r.shape[1], size)) for r in roots)

    def of_part(part: Part) -> np.ndarray:
        root = (estimate := part.estimates[0]).root
        params = root.shared @ shared + (0 if root.own is None else root.own @ own)
        draws = raw_predictors(
            replace(part.design, offsets=()), part.design.to_raw(params), part.rows
        )
        return np.c_[draws, standard_errors(part.design, estimate, part.rows)]

    found = replace(predictor, estimates=[middle], new_levels="typical").evaluate(rows, of_part)
    return found[:, :-1] / sigma[:, None], (found[:, -1] / sigma) ** 2


def _of_new_levels(
    predictor: Predictor,
    rows: Encoded,
    labels: Values,
    sigma: np.ndarray,
    size: int,
    rng: np.random.Generator,
) -> Iterator[Draws]:
    """The rows of a new level share its effect, whose variance is what widened their range."""
    names = [name for name in rows.values if NEW + name in labels]
    if predictor.new_levels != "marginal" or not names:
        return
    typical = Predictor.of(
        predictor.model, predictor.estimates, "typical", tuple(predictor.excluded)
    )
    wide, narrow = (np.ptp(one.linear_predictors(rows), axis=1) for one in (predictor, typical))
    excess = ((wide / (narrow + 1e-300)) ** 2 - 1).clip(0, 1e6)
    new = np.array([rows.values[name] == UNSEEN for name in names])
    for name, variance in zip(names, excess * new / new.sum(axis=0).clip(1), strict=True):
        codes = pd.factorize(labels[NEW + name])[0]
        effects = rng.standard_normal((codes.max() + 1, size))
        yield np.sqrt(variance)[:, None] * effects[codes], variance


def null_scores(predictor: Predictor, seen: Observed) -> np.ndarray:
    """Draws that show how a mean over these rows varies. With no clusters given each row is its own, and
    with no times the rows follow one another."""
    grouping, places = predictor.model.grouping, np.arange(seen.rows.rows)
    labels = {role: places * (grouping.step if role == "time" else 1) for role in grouping.columns}
    labels |= {**seen.carried, **seen.new_labels}
    rng = np.random.default_rng(0)
    return joint_scores(predictor, seen.rows, labels, constants.DRAWS_FOR_A_MEAN, rng)
