"""What a fit has to tell its user: likely mistakes, too few rows, a search that did not settle."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._data.rows import TableRows
from qam._dependence.strata import BlockStrata
from qam._engine.estimators import Estimator, PilotCentred, QuantileFit
from qam._engine.pilot import Pilot, are_too_many, has_too_many_lines
from qam._formula.formula import covariate_of
from qam._formula.smooths import SmoothSpec
from qam._formula.syntax import Call, Node, display
from qam._response.training import Training
from qam._terms.model_matrix import ModelMatrix
from qam._text import counted, listed, twin_labels

_USUAL_WEIGHT = 0.25
_ROWS_TO_TIE, _UNTIED = 30, 0.8  # rows, and the share of them that are distinct
_FEW_ROWS = 5  # beyond τ
_UNSETTLED = "did not converge, so it may be inaccurate; a smaller k or fewer terms may help."
_FEW_LEVELS = 12
_MOST_NAMED, _MOST_ALIASED = 5, 12  # columns
_LONGEST_CYCLE = 2000  # steps; in a longer one, the step that is lost does not show


def likely_mistakes(training: Training, model_matrix: ModelMatrix) -> list[str]:
    """Each is a warning, and a note in the summary."""
    said, weights = traps(training), training.weights
    if weights.min() != 1 or weights.max() != 1:
        # As they were given, before any row was split into copies.
        weights = np.bincount(training.ids, weights)
        weights = weights[weights > 0]
    for term in (term for term in model_matrix.design.terms if term.kind == "parametric"):
        for variable in (training.schema.variables[name] for name in term.variables):
            if variable.is_identifier(weights.sum()):
                said.append(
                    f"{variable.name} is a factor with {len(variable.levels)} levels, nearly one for "
                    "each row. If it holds numbers or dates, convert it."
                )
    if aliased := model_matrix.aliased:
        more = f", and {len(aliased) - _MOST_ALIASED:,} more" * (len(aliased) > _MOST_ALIASED)
        remedy = (
            "The data cannot separate those levels from other terms. If one factor is nested in "
            "another, make it a random effect, as in s(g, bs='re')."
            if all(name.endswith("]") for name in aliased)
            else "For powers or products of large numbers, use poly() or center()."
        )
        shown = ", ".join(aliased[:_MOST_ALIASED])
        said.append(f"Aliased with earlier terms, and left out: {shown}{more}. {remedy}")
    usual = _USUAL_WEIGHT < weights.mean() < 1 / _USUAL_WEIGHT
    is_settled = usual or training.grouping.is_uneven
    if not is_settled and ((weights.round(9) % 1).any() or not _is_tally(training)):
        said.append(
            f"Weights count rows, so each row here stands for {weights.mean():.3g} observations on "
            "average. If they are survey weights, or say how much each row matters, pass "
            "weight_type='sampling'."
        )
    return said


def _is_tally(training: Training) -> bool:
    """In a table of counts, rows share their covariates with some, and their response with others."""
    first = np.unique(training.ids, return_index=True)[1]
    if not training.formula.covariates or len(first) < _ROWS_TO_TIE:
        return True
    y = np.floor(training.y) if training.response.step else training.y
    covariates = pd.DataFrame(training.values).drop(columns=training.response.names)
    distinct = len(np.unique(y)), len(covariates.drop_duplicates())
    return max(distinct) < _UNTIED * len(first)


def is_worth_keeping(rows: TableRows) -> bool:
    """Whether missing covariates cost so many rows that the fit warns of it."""
    return rows.lost[""] > constants.WORTH_KEEPING * (rows.lost[""] + len(np.unique(rows.ids)))


def rows_lost(rows: TableRows) -> str:
    """A sentence on the rows that missing covariates cost, if there are any."""
    if not rows.lost:
        return ""
    worst = [f"{name} ({count:,})" for name, count in rows.lost.most_common() if name]
    others = [counted(len(worst) - _MOST_NAMED, "more column")] * (len(worst) > _MOST_NAMED)
    return (
        f"Missing values in {listed([*worst[:_MOST_NAMED], *others])} left {counted(rows.lost[''], 'row')} "
        "out of the fit. To keep such rows and to predict for them, pass missing='model'."
    )


def declared_rows(pilot: Pilot) -> list[str]:
    """A note on what was declared, and on what it costs."""
    if not (strata := pilot.plain_strata).ways:
        return []
    grouping, worth = strata.grouping, pilot.plain.count / pilot.centre.correlation.design_effect()
    counts = " and ".join(f"{way.clusters:,}" for way in grouping.ways if way.cluster is not None)
    clusters = f" in {counts} clusters" * (grouping.cluster is not None)
    return [
        f"Smoothing, bands and tests allow for {grouping.in_words}. For estimating the intercept, "
        f"the {grouping.rows:,.0f} rows{clusters} are worth {worth:,.0f} independent ones."
    ]


def what_was_borrowed(estimator: Estimator) -> Iterator[str]:
    """Notes on what the default estimator found or did beyond a centre and a spread."""
    if not isinstance(estimator, PilotCentred):
        return
    coordinates = estimator.coordinates
    if (
        has_too_many_lines(coordinates, estimator.pilot.plain.count)
        and coordinates.are_parametric[1:].any()
    ):
        yield (
            "There are few rows for so many coefficients, so linear terms and factors are "
            "penalised (shrunk), as well as smooths."
        )
    used = sum(np.bincount(coordinates.owners, 1 - c.solution.shrinkage) for c in estimator.changes)
    is_changing = np.broadcast_to(used, len(coordinates.parts)) > constants.NO_EFFECT
    if changing := list(compress(coordinates.parts, is_changing))[1:]:
        yield f"The skewness or the tails of the distribution change with {listed(changing)}."


def too_few_blocks(pilot: Pilot) -> list[str]:
    found = (
        _too_few_in(way, pilot) for way in pilot.plain_strata.ways if way.grouping.role != "time"
    )
    return list(dict.fromkeys(message for messages in found for message in messages))


def _too_few_in(strata: BlockStrata, pilot: Pilot) -> list[str]:
    grouping, even = strata.grouping, strata.blocks[-1]
    unsure = "so the bands and tests are uncertain, and may be too narrow."
    rows = pilot.plain.count
    if grouping.is_uneven and rows < min(constants.FEW_EFFECTIVE_ROWS, grouping.rows / 2):
        return [
            f"The weights are so uneven that the rows are worth {rows:.1f} equally weighted ones, "
            f"{unsure}"
        ]
    if strata.compares_clusters and even < constants.FEW_CLUSTERS - 0.5:
        is_uneven = bool(even < 0.8 * grouping.clusters)
        uneven = f", so unequal in size that they count as {even:.1f} equal ones" * is_uneven
        where = f" in {grouping.cluster}" * bool(
            grouping.cluster and pilot.plain_strata.grouping.second is not None
        )
        return [f"There are too few clusters{where} ({grouping.clusters}{uneven}), {unsure}"]
    worth = pilot.plain.count / pilot.centre.correlation.design_effect()
    if grouping.time is not None and min(worth, strata.blocks[1]) < constants.FEW_STRETCHES:
        return [
            f"The series is too short for its autocorrelation: it is worth about {worth:.0f} "
            f"independent rows, {unsure}"
        ]
    return []


def fit_warnings(found: QuantileFit) -> tuple[str, ...]:
    objective, tuned = found.objective, found.tuned
    said = _infeasible(found) or beyond_the_data(objective.tau, objective.count) or _crowded(found)
    if not objective.pilot.converged:
        said += (
            "The pilot (the preliminary model of the centre and the spread) of the fit at tau = "
            f"{objective.tau:g} {_UNSETTLED}",
        )
    return said + (() if tuned.converged else unconverged(objective.tau))


def beyond_the_data(tau: float, rows: float, fewest: float = 1 - 1e-9) -> tuple[str, ...]:
    if (beyond := rows * min(tau, 1 - tau)) >= fewest:
        return ()
    return (
        f"The data cannot support tau = {tau:g}: of {rows:g} rows, too few ({beyond:.3g}) are "
        "expected beyond that quantile. Choose a tau nearer 0.5, or use more rows.",
    )


def unconverged(tau: float) -> tuple[str, ...]:
    return (
        f"The fit at tau = {tau:g} {_UNSETTLED} Its trace attribute shows where the search stopped.",
    )


def _infeasible(found: QuantileFit) -> tuple[str, ...]:
    """Even the smoothest model has more edf than the criterion allows: blame τ, or else the model."""
    objective, last = found.objective, found.tuned.last_stage
    tuner = found.estimator.tuner(objective)
    if np.isfinite(last.value) or not len(last.rho) or not tuner.has_closed_form:
        return ()
    tau, rows, free = objective.tau, objective.count, round(last.solution.edf)
    remedy = "The criterion that chooses the smoothing is infeasible with so few rows, so " + (
        "the curve comes only from the pilot, a preliminary model of the centre and the spread."
        if isinstance(found.estimator, PilotCentred)
        else "every smoothing parameter λ was set to give the smoothest model."
    )
    if free < rows / 2 and (extreme := beyond_the_data(tau, rows, _FEW_ROWS)):
        return (f"{extreme[0]} {remedy}",)
    return (
        f"The data cannot support the model's {free} unpenalised coefficients, with {rows:g} rows. "
        f"{remedy} Drop terms, merge levels, or shrink a factor's levels with s(g, bs='re').",
    )


def _crowded(found: QuantileFit) -> tuple[str, ...]:
    """Only the default shrinks lines, and it leaves a term alone whose smoothness the user fixed."""
    objective, coordinates = found.objective, found.estimator.coordinates
    is_shrunk = objective.borrowed & isinstance(found.estimator, PilotCentred)
    if not are_too_many(free := coordinates.unpenalised & ~is_shrunk, coordinates, objective.count):
        return ()
    return (
        f"The model has {free.sum()} unpenalised coefficients for {objective.count:g} rows, so the "
        f"fit at tau = {objective.tau:g} overfits: it follows those rows too closely to hold for "
        "new ones. The default estimator would shrink them; it needs an intercept, and neither "
        "fx=TRUE nor exact=True.",
    )


def traps(training: Training) -> list[str]:
    finders = _misplaced_exposures, _closed_cycles, _undone_shapes, _numbers_as_text, _twin_labels
    return [message for find in finders for message in find(training)]


def _closed_cycles(training: Training) -> Iterator[str]:
    """Months 1 to 12 have the period 12, but span 11."""
    for spec in training.formula.smooths:
        for margin in spec.margins:
            if not spec.basis_of(margin).is_cyclic or margin.period:
                continue
            node = next(n for n in margin.variables if not training.variable(n).is_factor)
            x = training.where_known([display(node)]).values[display(node)]
            step = np.diff(np.unique(x)).min(initial=np.inf)
            if not (x % 1).any() and 0 < np.ptp(x) < _LONGEST_CYCLE * step:
                yield (
                    f"{spec.label} is cyclic with no period, so {display(node)} = {x.min():g} and "
                    f"{x.max():g} are forced to be equal. If they are neighbours in the cycle, as "
                    f"December and January are, pass period={np.ptp(x) + step:g}; if they are the "
                    f"same point, period={np.ptp(x):g}."
                )


def _undone_shapes(training: Training) -> Iterator[str]:
    """A shape holds for its own term, and another term of that covariate adds to it."""
    formula = training.formula

    def columns(nodes: tuple[Node, ...]) -> set[str]:
        return set(training.schema.columns_of(display(covariate_of(node)) for node in nodes))

    for spec in (spec for spec in formula.smooths if spec.margins[0].constraint):
        # A straight line cannot change a curvature.
        is_monotone = not set(spec.margins[0].constraint).isdisjoint("ID")
        others = {s.label: s.inputs for s in formula.smooths if not _keeps_shape(s, spec)}
        for product in formula.parametric:
            bending = tuple(n for n in product if is_monotone or n not in spec.variables)
            others[":".join(map(display, product))] = bending
        shared = [
            name for name, nodes in others.items() if columns(nodes) & columns(spec.variables)
        ]
        if shared:
            yield (
                f"The constraint of {spec.label} holds for that term alone, and "
                f"{' and '.join(shared)} can undo it. The fitted quantile need not have that shape."
            )


def _keeps_shape(other: SmoothSpec, spec: SmoothSpec) -> bool:
    shapes = set(other.margins[0].constraint), set(spec.margins[0].constraint)
    return other.variables == spec.variables and shapes[0] >= shapes[1]


def _numbers_as_text(training: Training) -> Iterator[str]:
    for name, variable in training.schema.variables.items():
        first = pd.Series(variable.levels[:1000], dtype=object)
        if training.schema.column_kinds.get(name) != "factor" or len(first) <= _FEW_LEVELS:
            continue
        is_text = all(isinstance(level, str) for level in first)
        if is_text and first.str.fullmatch(r"-?\d+\.\d+").all():
            yield (
                f"{name} is text that spells numbers, such as {first[0]!r}, so it is a factor. For a "
                f"number, write as.numeric({name})."
            )


def _twin_labels(training: Training) -> Iterator[str]:
    for name, variable in training.schema.variables.items():
        yield from twin_labels(name, variable.levels)


def suggestion_to_count(training: Training) -> list[str]:
    """For a response that is a few whole numbers. Rows on a bound are provided for."""
    y, sides, rows = training.y, training.sides, len(training.weights)
    if np.any(y[:100] % 1) or np.any(y % 1):
        return []
    counts = np.unique(y if sides is None else y[sides == 0], return_counts=True)[1]
    second = np.sort(counts)[-2] if len(counts) > 1 else 0
    if second < max(constants.FEW_WHOLE_NUMBERS * rows, constants.PILE_ROWS):
        return []
    return [
        f"{training.formula.response} takes only {len(np.unique(y))} whole values, so its quantiles "
        "move in steps, which these bands do not allow for. For counts, pass discrete=True."
    ]


def _misplaced_exposures(training: Training) -> Iterator[str]:
    if training.response.step and training.response.transform.name != "log":
        for node in training.formula.offsets:
            if isinstance(node, Call) and node.function.removeprefix("np.") == "log":
                yield (
                    f"offset({node}) is added to {training.response.label} itself. For an exposure, "
                    "which multiplies the count, pass transform='log'."
                )
