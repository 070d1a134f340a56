"""From a design and values to the chunks that a fit sums over."""

from functools import partial

import numpy as np

from qam import _constants as constants
from qam._data.rows import Training
from qam._data.variables import Values
from qam._response.kinds import censored_sides
from qam._terms.chunks import SAMPLE_ROWS, Chunk, LocalRows, Rows, chunk_slices
from qam._terms.design import Design, sliced
from qam._terms.many_levels import level_codes
from qam._threads import in_parallel

_WORTH_A_SAMPLE = 8  # times its rows, in memory


def encode_rows(design: Design, training: Training) -> LocalRows:
    """Eliminated levels go one after another, as a cluster's rows already do, for the cache's sake."""
    slices, order = chunk_slices(len(training.weights)), None
    if design.eliminated and "cluster" not in training.carried:
        order = np.argsort(
            level_codes(design.terms[design.eliminated[0]], training.values), kind="stable"
        )
    encode = partial(encode_chunk, design, training.values, training.weights, training.carried)
    parts = slices if order is None else [order[rows] for rows in slices]
    return LocalRows(tuple(in_parallel(encode, parts)), order)


def encode_chunk(
    design: Design, values: Values, weights: np.ndarray, carried: Values, rows: slice | np.ndarray
) -> Chunk:
    values, carried = sliced(values, rows), sliced(carried, rows)
    response, scale = response_of(design, values), design.response_scale
    if scale.censored:
        carried = {
            **carried,
            "side": censored_sides(response, design.seen(values), design.side, scale),
        }
    y = scale.forward(response) - design.offset(values)
    return Chunk(design.rows_to_fit(values, len(y)), y, weights[rows], np.ones(len(y)), carried)


def response_of(design: Design, values: Values) -> np.ndarray:
    return design.schema.variables[design.response].as_numbers(values[design.response])


def encoded_sample(
    design: Design, training: Training, rows: Rows, count: float
) -> LocalRows | None:
    """Of rows on partitions, `training` is the sample."""

    if sum(design.widths) * constants.SAMPLE_ROWS_PER_COLUMN > 2 * SAMPLE_ROWS:  # it could not lead
        return None
    if not isinstance(rows, LocalRows):
        return encode_rows(design, training) if count > 2 * training.weights.sum() else None
    if len(training.weights) < _WORTH_A_SAMPLE * SAMPLE_ROWS:
        return None
    drawn = np.zeros(len(training.weights), dtype=bool)
    drawn[training.sample(SAMPLE_ROWS)] = drawn[training.landmarks()] = True
    return encode_rows(design, training.take(np.flatnonzero(drawn)))
