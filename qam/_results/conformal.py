"""Split-conformal levels: each moves along the fitted spread to an order statistic of held-out rows."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np
import pandas as pd

from qam._data.rows import TableRows
from qam._data.variables import Encoded, Values
from qam._errors import QAMError, warn
from qam._options import refuse
from qam._results.model import Estimate, Model, Widening
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.predictions import design_matrix
from qam._terms.design import Design

_LEAST_SPREAD = 0.05  # over its median on the held-out rows

_FINGERPRINT_ROWS, _FEWEST_MATCHES = 128, 3
_RARE_MATCH = 1e-3  # the chance that a new row equals some training row


def conformalized(
    model: Model, estimates: Sequence[Estimate], held_out: Observed
) -> tuple[Model, list[Estimate]]:
    """β + t d (13.3). A new row then passes a quantile no more often than τ says, on its side of ½."""
    outcomes, rows, y = held_out.outcomes, held_out.rows, held_out.outcomes.y
    if not outcomes.are_whole:
        refuse({"conformalize": "", "censored": ""})
    weights = model.grouping.counted(held_out.weights)
    _require_rows(weights.sum(), [estimate.tau for estimate in estimates])
    _warn_if_not_exchangeable(model, held_out)
    model = with_bounds_for(model, held_out)
    response = model.design.response
    # The guarantee covers new groups only if the held-out rows were predicted so.
    kept = model.new_groups.items() if held_out.new_levels == "marginal" else ()
    widenings = {new: one for new, one in kept if isinstance(one, Widening)}
    model = replace(model, new_groups=widenings)
    direction, reach = _direction(model, estimates[0], rows)
    fitted = Predictor.of(model, estimates, held_out.new_levels, ()).linear_predictors(rows)
    # A count lies below ⌊q⌋ just when y + 1 ≤ q. The margins keep rounding from undoing a tie.
    ends = [response.transform.forward(y + response.step * u) for u in (1 - 9e-7, 1e-7)]
    moved = []
    for estimate, own in zip(estimates, fitted.T, strict=True):
        side = 1 if estimate.tau >= 0.5 else -1
        # A row on its prediction, as on a bound, gives no reason to move either way.
        scores = np.where(y == response.decode(own), 0, side * (ends[side > 0] - own) / reach)
        order = np.argsort(scores)
        needed = (weights.sum() + 1) * max(estimate.tau, 1 - estimate.tau)
        rank = min(int(np.searchsorted(np.cumsum(weights[order]), needed - 1e-9)), len(y) - 1)
        if not np.isfinite(step := side * scores[order[rank]]):
            raise QAMError(
                f"Too many held-out responses lie where {response.label} is undefined. Fit the model "
                "with a transform that can take them, such as 'asinh'."
            )
        params = estimate.params + step * direction
        moved.append(replace(estimate, params=params, exact=False, prsquared=np.nan))
    note = f"Conformalized on {len(y):,} held-out rows. The tests are those of the original fit."
    return replace(model, notes=(*model.notes, note)), moved


def with_bounds_for(model: Model, seen: Observed) -> Model:
    """A bound that was only guessed gives way to these responses. One that was declared must hold."""
    response, counts = model.design.response, seen.weights > 0
    response = replace(response, bounds=response.bounds.in_view_of(seen.outcomes.y[counts]))
    response.continuous.check(seen.outcomes.y[counts], seen.rows.index[counts])
    return replace(model, design=replace(model.design, response=response))


def fingerprint_of(design: Design, rows: TableRows) -> np.ndarray | None:
    """Hashes of a few rows; or None, if a new row could well equal one of the table's by chance."""
    some = rows.take(rows.sample(_FINGERPRINT_ROWS))
    some = some.take(np.flatnonzero(~pd.Index(some.ids).duplicated()))
    values = _as_recorded(design, some.values)
    pairs = max(len(some.ids) * (len(some.ids) - 1), 1)
    counts = (np.unique(x, return_counts=True)[1] for x in values)
    chance = np.prod([count @ (count - 1) / pairs for count in counts])
    return _hashes(values) if chance * len(rows.ids) < _RARE_MATCH else None


def _as_recorded(design: Design, values: Values) -> list[np.ndarray]:
    y = design.response.recorded(values)
    return [
        np.floor(y) if design.response.step else y,
        *(values[name] for name in design.covariates),
    ]


def _hashes(columns: list[np.ndarray]) -> np.ndarray:
    """In single precision, so that a trip through a text file changes nothing."""
    total = np.zeros(len(columns[0]), np.uint64)
    with np.errstate(over="ignore"):
        for x in columns:
            total = pd.util.hash_array(total ^ (x + 0.0).astype(np.float32).view(np.uint32))
    return total


def _warn_if_not_exchangeable(model: Model, held_out: Observed) -> None:
    if model.grouping.arguments:
        warn(
            "The guarantee of coverage needs held-out and new rows to be exchangeable, and with "
            f"{model.grouping.in_words} they may not be. It holds only roughly."
        )
    if has_training_rows(model, held_out):
        warn(
            "These rows include some that the model was trained on. A model fits such rows better "
            "than new ones, so the coverage guarantee does not hold. Pass rows that were held out "
            "of the fit."
        )


def has_training_rows(model: Model, seen: Observed) -> bool:
    if model.fingerprint is None:
        return False
    hashes = _hashes(_as_recorded(model.design, seen.rows.values))
    return bool(np.isin(model.fingerprint, hashes).sum() >= _FEWEST_MATCHES)


def _require_rows(rows: float, taus: Sequence[float]) -> None:
    tau = max(taus, key=lambda level: abs(level - 0.5))
    if rows < (needed := ceil(1 / min(tau, 1 - tau) - 1 - 1e-6)):
        raise QAMError(
            f"To conformalize tau = {tau:g} takes at least {needed:,} held-out rows, but there "
            f"are {rows:,.0f}."
        )


def constant_of(model: Model, rows: Encoded, what: str) -> np.ndarray:
    """The params of the constant 1, for a method that is `what` moves the quantiles."""
    design = replace(model.design, offsets=())
    constant = np.eye(1, len(design.columns))[0]
    if design.terms[0].kind != "intercept":
        fixed, stay = design.without(design.terms_of(design.grouping_factors))
        X = design_matrix(fixed, rows) if fixed.terms else np.zeros((rows.rows, 0))
        constant[0], constant[stay] = 0, np.linalg.lstsq(X, np.ones(len(X)))[0]
        if not np.allclose(X @ constant[stay], 1):
            raise QAMError(f"{what} cannot move a model that has no constant; add an intercept.")
    return constant


def _direction(model: Model, like: Estimate, rows: Encoded) -> tuple[np.ndarray, np.ndarray]:
    """d, and how far it moves each row: the pilot's spread, raised until it is positive on these rows; or
    else the constant. A forecast that narrows the quantiles shortens the move."""
    constant = constant_of(model, rows, "conformalize")
    predictor = Predictor.of(model, [like], "typical", ())
    if model.spread is None:
        return constant, np.ones(rows.rows)
    spreads = predictor.along(model.spread, rows)
    lift = max(_LEAST_SPREAD * np.median(np.abs(spreads)) - spreads.min(), 0)
    direction, reach = model.spread + lift * constant, spreads + lift
    if model.outlook:
        further = replace(predictor, estimates=[replace(like, params=like.params + direction)])
        reach = (further.linear_predictors(rows) - predictor.linear_predictors(rows))[:, 0]
    return direction, reach
