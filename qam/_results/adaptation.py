"""Quantiles that follow a drift as outcomes arrive (17.8).

All levels take the median's step, so that the outer ones need not wait for their rare misses. Each then
takes a step of its own along the fitted spread.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._data.variables import Encoded
from qam._errors import QAMError, warn
from qam._options import refuse
from qam._response.kinds import spread_evenly
from qam._results.conformal import constant_of, has_training_rows, with_bounds_for
from qam._results.joint import null_scores
from qam._results.model import Adaptation, Estimate, Model
from qam._results.new_rows import Predictor
from qam._results.observed import Observed

_NOTE = "Recalibrated on later rows. The tests are those of the original fit."
_MOST_ROWS = 2_000  # on which their dependence is measured
_USUAL_SKIP = 30  # steps of time: a longer gap is doubted, if the past origins spanned less
_RAREST_MISS = 0.025  # further out, one miss would throw a level too far
_KEPT_GAP = 0.1  # of the gap between two levels: a step leaves so much of it


def recalibrated(predictor: Predictor, latest: Observed) -> tuple[Model, list[Estimate]]:
    model, rows, outcomes = predictor.model, latest.rows, latest.outcomes
    if model.median is None:
        raise QAMError("This model was saved before fits could be recalibrated. Fit it again.")
    if not outcomes.are_whole:
        refuse({"recalibrate": "", "censored": ""})
    predictor = replace(predictor, model=(model := with_bounds_for(model, latest)))
    response, state = model.design.response, model.adaptation or Adaptation()
    for message in _doubts_about(predictor, latest):
        warn(message)
    with np.errstate(all="ignore"):
        y = response.transform.forward(outcomes.y + response.step * spread_evenly(rows.rows))
    y, weights = np.where(np.isnan(y), -np.inf, y), _worth(predictor, latest)
    constant, spread = _directions(model, rows)

    median, count = model.median + state.common * constant, len(predictor.estimates)
    levels = [*predictor.estimates, replace(predictor.estimates[0], params=median, tau=0.5)]
    further = (
        replace(e, params=e.params + (constant if e is levels[-1] else spread)) for e in levels
    )
    now, reach = np.split(
        replace(predictor, estimates=[*levels, *further]).linear_predictors(rows).T, 2
    )
    reach = (reach - now).clip(constants.LEAST_SIGMA * np.median(np.abs(reach - now)) + 1e-300)
    # A row that lies on its bound and on its prediction gives no reason to move either way.
    weights = weights * ~(
        (outcomes.y == response.decode(now)) & (response.bound_of(outcomes.y) != 0)
    )
    common = implicit_step((y - now[-1]) / reach[-1], weights[-1], 0.5)
    after = now + common * reach[-1]
    errors = zip((y - now) / reach, (y - after) / reach, weights, predictor.taus, strict=False)
    own = _uncrossed(
        [own_step(*level) for level in errors], np.diff(after[:count], axis=0) / reach[1:count]
    )
    updated = model
    if (ahead := predictor.ahead(rows)) is not None:
        updated = replace(model, outlook=ahead.outlook_after(y, latest.weights))
        common = less_what_moved(common, _latest_move(predictor, updated, rows) / model.noise)
    return moved(updated, predictor.estimates, common, own, (constant, spread))


def _doubts_about(predictor: Predictor, latest: Observed) -> Iterator[str]:
    """Rows that do not look like the next to arrive."""
    outlook, ahead = predictor.model.outlook, predictor.ahead(latest.rows)
    if outlook is None:
        if has_training_rows(predictor.model, latest):
            yield "These rows include some that the model was trained on. Pass only later ones."
        return
    if ahead is None or ahead.horizons.max() < 0.5:
        yield (
            "The trend has already seen rows as late as these. Pass each outcome once, and in order."
        )
        return
    skipped = np.diff(np.unique(ahead.horizons.clip(0)), prepend=0).max()
    if skipped > max(outlook.errors.span, _USUAL_SKIP):
        yield (
            f"These rows skip {skipped:,.0f} steps of {outlook.time}, and the trend will go on from "
            "the last of them. Check that no time is mistyped."
        )
    if (ahead.series < 0).any():
        yield (
            f"Some of these rows belong to a {outlook.by} that the fit has not seen. It is "
            "forecast as a new series until the model is fitted again."
        )


def rate_at(tau: float) -> float:
    """η. An outer level learns only from its rare misses, so each must move it further."""
    tail = max(min(tau, 1 - tau), _RAREST_MISS)
    return float(constants.ADAPTATION_RATE / (2 * np.sqrt(tail * (1 - tail))))


def implicit_step(errors: np.ndarray, weights: np.ndarray, tau: float) -> float:
    """The t with t = η Σ w (τ - 1[e < t]).

    For one row that is the usual step of a quantile tracker. For many it tends to their quantile, so it
    never overshoots.
    """
    order = np.argsort(errors)
    pulls = rate_at(tau) * (tau * weights.sum() - np.r_[0, np.cumsum(weights[order])])
    return float(np.minimum(pulls, np.r_[errors[order], np.inf]).max())


def own_step(issued: np.ndarray, left: np.ndarray, weights: np.ndarray, tau: float) -> float:
    """η Σ w (τ - 1[e < 0]) on the errors of the forecasts as they were `issued`.

    The steps then add up to the excess of misses, which must therefore stay small (Gibbs and Candès
    2021). For many rows it is held near the implicit step on what the common one has `left`.
    """
    safe = implicit_step(left, weights, tau)
    slack = constants.EXPLICIT_SLACK / (weights.sum() + 1e-9)
    step = rate_at(tau) * weights @ (tau - (issued < 0))
    return float(np.clip(step, safe - slack, safe + slack))


def less_what_moved(step: float, move: float) -> float:
    """What is left of a step, once the model itself has moved so far."""
    return step - float(np.clip(move, min(step, 0), max(step, 0)))


def moved(
    model: Model,
    estimates: Sequence[Estimate],
    common: float,
    own: Iterable[float],
    directions: tuple[np.ndarray, np.ndarray],
) -> tuple[Model, list[Estimate]]:
    """By these steps, which are added to the model's record of them."""
    state = model.adaptation or Adaptation()
    constant, spread = directions
    pairs = list(zip(estimates, own, strict=True))
    state = Adaptation(
        state.common + common, {e.tau: state.own.get(e.tau, 0.0) + t for e, t in pairs}
    )
    found = [
        replace(e, params=e.params + common * constant + t * spread, exact=False, prsquared=np.nan)
        for e, t in pairs
    ]
    return replace(
        model, adaptation=state, notes=tuple(dict.fromkeys([*model.notes, _NOTE]))
    ), found


def carried_over(
    before: Predictor, old_rows: Encoded, after: Predictor, rows: Encoded
) -> tuple[Model, list[Estimate]]:
    """A refitted model with the steps of the one before, less what it has itself taken up on these rows."""
    state, model = before.model.adaptation, after.model
    if state is None:
        return model, list(after.estimates)
    old = before.model.design.response.transform.inverse(_median(before, old_rows))
    with np.errstate(all="ignore"):
        moves = _median(after, rows) - model.design.response.transform.forward(old)
    move = float(np.median(moves[np.isfinite(moves)])) if np.isfinite(moves).any() else 0.0
    is_alike = before.model.design.response.transform.name == model.design.response.transform.name
    unit = (
        min(before.model.noise / model.noise, 1) if is_alike else 1
    )  # a step must not grow with the noise
    own = [unit * state.own.get(estimate.tau, 0.0) for estimate in after.estimates]
    common = less_what_moved(unit * state.common, move / model.noise)
    return moved(model, after.estimates, common, own, _directions(model, rows))


def _median(predictor: Predictor, rows: Encoded) -> np.ndarray:
    """Without any recalibration, on the model's scale."""
    assert predictor.model.median is not None
    median = replace(predictor.estimates[0], params=predictor.model.median, tau=0.5)
    return replace(predictor, estimates=[median]).linear_predictors(rows)[:, 0]


def _latest_move(predictor: Predictor, updated: Model, rows: Encoded) -> float:
    """How far the new outcomes have moved the trend's forecast for their last time."""
    assert updated.outlook is not None
    times = rows.values[updated.outlook.time]
    last = Encoded.complete(rows.values, rows.rows).where(times == np.nanmax(times))
    moves = _median(replace(predictor, model=updated), last) - _median(predictor, last)
    return float(np.nanmean(moves))


def _directions(model: Model, rows: Encoded) -> tuple[np.ndarray, np.ndarray]:
    """A constant and the spread, as params, each the size of the noise."""
    constant = constant_of(model, rows, "recalibrate")
    return model.noise * constant, model.noise * (
        constant if model.spread is None else model.spread
    )


def _worth(predictor: Predictor, latest: Observed) -> np.ndarray:
    """Weights that add up to the number of independent rows that these are worth."""
    model, latest = predictor.model, latest.with_new_levels_as_one()
    weights = model.grouping.counted(latest.weights)
    if not (model.noises or model.outlook) or len(weights) == 1:
        return weights
    some = latest.sample(_MOST_ROWS)
    variance = np.mean(np.average(null_scores(predictor, some), 0, some.weights) ** 2)
    return weights * min(1 / variance / weights.sum(), 1)


def _uncrossed(steps: Sequence[float], gaps: np.ndarray) -> np.ndarray:
    """The nearest steps that keep each two levels apart on a typical row. `gaps` are in units of a step."""
    from scipy.optimize import isotonic_regression

    allowed = np.r_[0, np.cumsum((1 - _KEPT_GAP) * np.median(gaps, axis=1).clip(0))]
    return isotonic_regression(steps + allowed).x - allowed
