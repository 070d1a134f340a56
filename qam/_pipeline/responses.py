"""Settle the response: its kind, its bounds, which rows are censored, and its transform."""

from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._data.grouping import OrderedRows
from qam._errors import QAMError
from qam._options import InUse, combines, refuse
from qam._pipeline.options import Options
from qam._response.bounds import UNBOUNDED, Bounds, closed
from qam._response.censoring import Censoring
from qam._response.kinds import Count, Response
from qam._response.training import Training
from qam._response.transform import Transform, TransformName
from qam._search.labels import idle_labels, without_labels
from qam._search.response import (
    best_transform,
    guessed_bounds,
    has_inflated_zeros,
    with_like_transform,
    with_reach,
)
from qam._terms.many_levels import FEWEST_COLUMNS


def with_response(rows: OrderedRows, options: Options) -> Training:
    """The rows as they are to be fitted. Whatever is "auto" about the response is chosen on them.

    A large label from s(.) is first set aside if it cannot help. A sample of a Dask frame could not
    show that, and `select` judges its own terms.
    """
    large = [n for n in rows.dotted_labels if len(rows.variable(n).levels) >= FEWEST_COLUMNS]
    if not large or options.context.keys() & {"dask", "select"} or not rows.formula.intercept:
        return _settled(rows, options)
    others = _settled(without_labels(rows, large), options)
    if not (idle := idle_labels(others, large, options.settings)):
        return _settled(rows, options)
    found = others if idle == large else _settled(without_labels(rows, idle), options)
    notes = (
        f"{label} tells nothing beyond the other columns, and was left out of the model."
        for label in idle
    )
    return replace(found.narrowed(found.formula), notes=(*found.notes, *notes), dotted_labels=())


def _settled(rows: OrderedRows, options: Options) -> Training:
    response = _declared(rows, options)
    y, transform = rows.numbers(rows.formula.response, "The response"), options.transform
    try:
        response.check(y, rows.labels)
    except QAMError as error:
        if transform != "logit" or np.isfinite(options.bounds).all():
            raise
        raise QAMError(
            f"{error} transform='logit' needs both bounds, and takes 0 and 1 unless told otherwise "
            "in bounds=."
        ) from None
    if response.censoring:
        response.censoring.check(y, rows.values, rows.labels)
    if response.step and y.min() >= 0:
        piles = (
            (0.0, np.inf)
            if transform != "log" and has_inflated_zeros(y, rows.weights)
            else UNBOUNDED
        )
        response = replace(
            response, bounds=replace(response.bounds, piles=piles, sign=(0.0, np.inf))
        )
    elif transform == "auto" and not response.step:
        response = replace(response, bounds=guessed_bounds(rows, response))
    training = Training.of(rows, with_censoring(rows, response, options.in_use(rows.formula)))
    if transform == "auto":
        kept = options.warm and with_like_transform(training, options.warm.transform)
        training = replace(training, response=kept or best_transform(training, options.settings)[0])
    elif transform is not None:
        training = _transformed(training, transform)
    if options.is_automatic and not (rows.formula.offsets or rows.formula.trends):
        training = with_reach(training)
    return replace(training, flat_beyond_range=options.is_automatic)


def _declared(rows: OrderedRows, options: Options) -> Response:
    formula, stated, transform = rows.formula, options.bounds, options.transform
    if transform == "logit":
        if isinstance(transform, TransformName) and stated == UNBOUNDED:
            stated = transform.limits
        stated = closed(stated)
    _, event, side, entry = formula.outcome
    late = rows.variable(entry) if entry else None
    censoring = Censoring.of(rows.variable(event), side, late) if event else None
    kind = Count if options.discrete else Response
    return kind(rows.variable(formula.response), censoring, bounds=Bounds(stated))


def with_censoring(rows: OrderedRows, response: Response, in_use: InUse) -> Response:
    """Rows are fitted as censored if Surv() hides anything, or if many lie on a bound.

    Estimators that need the check loss itself take the rows on a bound as they are.
    """
    censoring = response.censoring
    if censoring and (censoring.entry or not censoring.seen(rows.values).all()):
        refuse({**in_use, "censored": str(rows.formula.left)})
        sides = censoring.sides(rows.values) * ~censoring.seen(rows.values)
        if (sides == 1).all() or (sides == -1).all():
            raise QAMError(
                f"Every row of {rows.formula.left} is censored, so no quantile can be estimated."
            )
        return replace(response, fits_censored_rows=True)
    if response.bounds.limits == UNBOUNDED or not combines("censored", in_use):
        return response
    on_bound = response.bound_of(y := response.recorded(rows.values)) != 0
    fewest = 2 if response.step else constants.FEWEST_TO_SMOOTH  # jitter makes counts continuous
    is_piled = rows.weights @ on_bound >= constants.PILE_ROWS
    is_varied = is_piled and len(np.unique(y[~on_bound])) >= fewest
    return replace(response, fits_censored_rows=bool(is_varied))


def _transformed(training: Training, name: str) -> Training:
    response, y = training.response, training.y
    transform = Transform.named(name, response.continuous.bounds.limits, y, training.weights)
    if (undefined := ~np.isfinite(transform.forward(y))).any():
        raise QAMError(
            f"{response.name} is {y[(row := undefined.argmax())]:g} in row {training.labels[row]}, "
            f"which transform={str(name)!r} cannot take. 'sqrt' takes zeros, 'asinh' takes any "
            "number, and 'auto' chooses."
        )
    return replace(training, response=replace(response, transform=transform))
