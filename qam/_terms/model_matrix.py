"""From training rows to a model matrix: its terms, its rows in chunks, and the coordinates to fit in."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._data.rows import SAMPLE_ROWS
from qam._data.variables import Values, sliced
from qam._errors import QAMError
from qam._formula.syntax import display
from qam._linalg.arrowhead import Symmetric, head_of
from qam._response.bounds import Limits
from qam._response.training import Training
from qam._terms.chunks import Chunk, LocalRows, Rows, Sums, chunk_slices
from qam._terms.clusters import group_effects
from qam._terms.coordinates import (
    Coordinates,
    coordinates_for,
    independent_in,
    unpenalised,
    without_levels,
)
from qam._terms.cost import Cost, affordable, check_cost
from qam._terms.crossing import CrossedMatrix
from qam._terms.design import Design
from qam._terms.far_off import far_off_drafts, smoothed_bulks, without_far_off
from qam._terms.gaps import gaps_of, with_gaps
from qam._terms.level_coordinates import are_well_linked, with_levels
from qam._terms.many_levels import eliminated_terms, level_codes
from qam._terms.parametric import parametric_drafts
from qam._terms.smooths import smooth_drafts
from qam._terms.term import Draft, Term
from qam._text import counted
from qam._threads import in_parallel

_WORTH_A_SAMPLE = 8  # times its rows, in memory

RowSource = Callable[[Design], Rows]


@dataclass(frozen=True)
class ModelMatrix:
    design: Design
    rows: Rows
    coordinates: Coordinates
    raw_gram: Symmetric
    notes: tuple[str, ...]
    aliased: tuple[str, ...]  # parametric columns that were left out
    cost: Cost
    sample: LocalRows | None  # of the rows, if they are so many that a search should start there


def build_model_matrix(
    training: Training, source: RowSource | None = None, one_fixed: bool = False
) -> ModelMatrix:
    """Bases are learned from `training`. `source` supplies the rows, if they are not those.

    With `one_fixed`, no second parametric factor is eliminated.
    """
    bulks = smoothed_bulks(training)
    limits = {name: bulk.limits for name, bulk in bulks.items()}
    bulk, gaps = without_far_off(training, bulks), gaps_of(training, bulks)
    smooths = (replace(d, term=d.term.within(limits, lines=False)) for d in smooth_drafts(bulk))
    drafts = affordable(
        chain(parametric_drafts(training), far_off_drafts(training, bulks), smooths)
    )
    drafts = [with_gaps(draft, gaps, training) for draft in drafts]
    design = design_of(bulk, [draft.term for draft in drafts])
    most_fixed = 1 if one_fixed or not training.formula.intercept else len(drafts)
    design = design.eliminating(
        eliminated_terms(drafts, training.values, training.carried, most_fixed)
    )
    cost = check_cost(design, drafts, training, in_memory=source is None)
    design = _linked(design, training, source)
    rows = source(design) if source else encode_rows(design, training)
    (gram,) = rows.sum(_gram)
    sample = encoded_sample(design, training, rows, float(gram.diagonal()[0]))
    if not np.isfinite(gram.diagonal()).all():
        raise QAMError("A covariate is too large to square in floating point; rescale it.")
    drafts = _centred(design, drafts, head_of(gram)[1])
    design = replace(design, terms=tuple(draft.term for draft in drafts))
    if crowded := _too_few_rows(training, int(unpenalised(drafts).sum())):
        drafts = [draft.shrunk() for draft in drafts]
    kept = independent_in(design, unpenalised(drafts), gram)
    if not kept.any():
        raise QAMError("The formula has nothing to fit: each of its columns is zero or constant.")
    aliased, notes = _left_out(drafts, [kept[at] for at in design.slices])
    notes = (*training.notes, *notes)
    if crowded and any(draft.penalties.any() for draft in drafts):
        notes += (
            "There are so few rows that the linear parts of the terms alone would pass through "
            "every row, so they are penalised too.",
        )
    if not kept.all():
        drafts = [draft.keeping(kept[at]) for draft, at in zip(drafts, design.slices, strict=True)]
        design = replace(design, terms=tuple(draft.term for draft in drafts))
    systems = (with_levels if design.eliminated else without_levels)(design, gram)
    coordinates = replace(
        coordinates_for(design, drafts, systems), effects=group_effects(design, training)
    )
    design = design.eliminating(())
    if len(systems.spare) > 1 and not are_well_linked(gram, coordinates):
        return build_model_matrix(training, source, one_fixed=True)
    if training.flat_beyond_range:
        design = design.within(
            design.ranges | {name: _range(training.values[name]) for name in bulks}
        )
    return ModelMatrix(design, rows, coordinates, gram, notes, aliased, cost, sample)


def _linked(design: Design, training: Training, source: RowSource | None) -> Design:
    """With the links between its large factors, from all rows."""
    if design.crossing is None:
        return design
    if source is None:
        columns = design.crossing.columns(training.values)
    else:
        columns = np.vstack(source(design).sum(_level_columns)[0])
    return replace(design, crossing=design.crossing.linked_by(columns))


def _level_columns(chunk: Chunk) -> Sums:
    assert isinstance(chunk.matrix, CrossedMatrix)
    return ([pd.DataFrame(chunk.matrix.own.index).drop_duplicates().to_numpy()],)


def _centred(design: Design, drafts: Sequence[Draft], gram: np.ndarray) -> list[Draft]:
    means = (gram[0, at] / gram[0, 0] for at in design.shared.raw_slices)
    return [d if j in design.eliminated else d.centred(next(means)) for j, d in enumerate(drafts)]


def _too_few_rows(training: Training, unpenalised: int) -> bool:
    """Whether there are no more distinct rows than unpenalised columns."""
    if any(len(np.unique(x[: 10 * unpenalised])) > unpenalised for x in training.values.values()):
        return False
    return len(pd.DataFrame(training.values).drop_duplicates()) <= unpenalised


def _gram(chunk: Chunk) -> Sums:
    return (chunk.matrix.gram(chunk.weight),)


def design_of(training: Training, terms: Sequence[Term]) -> Design:
    formula = training.formula

    for node in formula.offsets:
        if training.variable(node).is_factor:
            raise QAMError(f"offset({node}) needs numbers, but holds levels.")
    offsets = tuple(map(display, formula.offsets))

    ranges = {name: _range(x) for name, x in training.values.items()}
    by_level = {
        (factor, name): _level_ranges(training, factor, name)
        for factor, name in _curves_by_level(training)
    }
    flags = tuple(n for n, x in training.values.items() if _is_two_valued(x, ranges[n]))
    own = tuple(terms), offsets, ranges, by_level
    return Design(training.schema, training.response, *own, two_valued=flags)


def _is_two_valued(x: np.ndarray, ends: Limits) -> bool:
    """The first few rows nearly always settle it."""
    inside = (((ends[0] < some) & (some < ends[1])).any() for some in (x[:20], x))
    return x.dtype == float and ends[0] < ends[1] and not any(inside)


def _curves_by_level(training: Training) -> Iterator[tuple[str, str]]:
    for spec in training.formula.smooths:
        nodes = [
            *([spec.by] if spec.by else []),
            *spec.variables * (spec.margins[0].bs not in ("re", "fs", "remainder")),
        ]
        factors = [display(node) for node in nodes if training.variable(node).is_factor]
        numeric = (
            display(node) for node in spec.variables if not training.variable(node).is_factor
        )
        yield from product(factors, numeric)


def _level_ranges(training: Training, factor: str, name: str) -> np.ndarray:
    """A level with no rows has the whole range."""
    x, levels = training.values[name], range(len(training.schema.variables[factor].levels))
    ends = pd.Series(x).groupby(training.values[factor]).agg(["min", "max"]).reindex(levels)
    return ends.fillna(dict(zip(("min", "max"), _range(x), strict=True))).to_numpy()


def _range(x: np.ndarray) -> Limits:
    low, high = np.nan_to_num([np.fmin.reduce(x), np.fmax.reduce(x)]).tolist()
    return float(low), float(high)


def _left_out(
    drafts: Sequence[Draft], kept: Sequence[np.ndarray]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    aliased, notes = [], [note for draft in drafts for note in draft.notes]
    for draft, mask in zip(drafts, kept, strict=True):
        if draft.term.is_far_off:  # its rows may already have a constant, for another covariate
            continue
        if draft.term.kind == "parametric":
            aliased += [draft.term.columns[j] for j in np.flatnonzero(~mask)]
        elif not mask.all():
            notes.append(
                f"{draft.term.label}: {counted(np.sum(~mask), 'unpenalised column')} repeated earlier "
                "terms, and had to be left out."
            )
    return tuple(aliased), tuple(notes)


def encode_rows(design: Design, training: Training) -> LocalRows:
    """Eliminated levels go one after another, as a cluster's rows already do, for the cache's sake."""
    slices, order = chunk_slices(len(training.weights), sum(design.shared.widths)), None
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
    carried = {**carried, **design.response.carried(values)}
    y = design.response.transform.forward(design.response.recorded(values)) - design.offset(values)
    return Chunk(design.rows_to_fit(values, len(y)), y, weights[rows], np.ones(len(y)), carried)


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
