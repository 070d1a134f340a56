"""The ends of a fitted distribution: the tails beyond the outer quantiles, and the piles on its bounds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from qam._dependence.columns import correlation_of
from qam._engine.solver.censored_rows import Censored
from qam._engine.solver.irls import project
from qam._linalg.cholesky import Cholesky
from qam._pipeline.estimate import fitted_values
from qam._response.bounds import UNBOUNDED
from qam._response.intervals import log_chance_between
from qam._response.kinds import spread_evenly
from qam._response.training import Training
from qam._results.distribution import Distributions
from qam._results.model import Estimate, Model
from qam._results.tails import (
    Excesses,
    Tail,
    fitted_tail,
    has_tail,
    normal_factor,
    outward,
    threshold_of,
)
from qam._terms.design import Design
from qam._terms.model_matrix import ModelMatrix

_MOST_ROWS = 20_000
_WIDEST_GAP = 0.101  # in τ: coarser levels do not say where a pile ends
_EARLY = 2.0  # spans before the threshold, by which a row must have entered to show the lower tail
_LEAST_SHORTFALL = 0.01
_MOST_ABSORBED = 0.1  # of the other responses, which a rim may pass


def fitted_tails(
    model_matrix: ModelMatrix, estimates: Sequence[Estimate], training: Training
) -> dict[int, Tail]:
    design, taus, tails = model_matrix.design, [estimate.tau for estimate in estimates], {}
    for side in (side for side in (-1, 1) if has_tail(taus, side)):
        some = training.take(training.sample(_MOST_ROWS))
        beyond, middle = outward(taus, side)
        at = threshold_of(beyond, some.weights.sum())
        levels = [estimates[::side][j] for j in (middle, at, -1)]
        centre, threshold, outer = np.sort(side * fitted_values(design, levels, some), axis=1).T
        span = outer - centre
        found, rows = _excesses(design, estimates, some, side, threshold, span)
        guess, chances = normal_factor(beyond, middle, at), (float(beyond[at]), float(beyond[-1]))
        tails[side] = fitted_tail(found, guess, chances, _design_effect(found, rows, some))
        if (inequalities := model_matrix.coordinates.inequalities).shape[0]:
            direction, shaped = levels[2].params - levels[0].params, np.unique(inequalities.indices)
            metric = Cholesky(np.eye(len(shaped)))
            direction[shaped] = project(direction[shaped], metric, inequalities[:, shaped])
            tails[side] = replace(
                tails[side], direction=direction, least_span=float(span.mean() / 100)
            )
    return tails


def _excesses(
    design: Design,
    estimates: Sequence[Estimate],
    rows: Training,
    side: int,
    threshold: np.ndarray,
    span: np.ndarray,
) -> tuple[Excesses, np.ndarray]:
    """With their rows' positions. A censored row counts by its chance of passing the threshold."""
    y, weights = rows.response.transform.forward(_unrounded(rows)), rows.weights
    censored = Censored.of(rows.censored) or Censored(np.zeros(len(y), np.int8))
    lower, upper = side * np.array(censored.ends(y))[::side] - threshold
    is_beyond, entry = lower > 0, np.zeros(len(y))
    if censored.sides.any():
        knots = np.sort(fitted_values(design, estimates, rows), axis=1)
        laws = Distributions([e.tau for e in estimates], knots, {}, rows.response, {})
        start, middle, end = (
            side * laws.probit(side * (threshold + x), np.less) for x in (lower, 0, upper)
        )
        with np.errstate(invalid="ignore"):
            share = np.exp(log_chance_between(middle, end) - log_chance_between(start, end))
        weights = weights * np.where(is_beyond, 1, np.where(upper > 0, np.nan_to_num(share), 0))
        is_beyond = (weights > 0) & (is_beyond | np.isfinite(upper))
    if censored.leads is not None:  # then only the early entries show the lower tail
        entry = (y - censored.leads - threshold).clip(0) if side > 0 else entry
        is_beyond &= (side > 0) | (censored.leads - y - threshold > _EARLY * span)
    at = np.flatnonzero(is_beyond & (span > 1e-3 * span.mean()))
    return Excesses(
        lower[at].clip(0) / span[at], upper[at] / span[at], entry[at] / span[at], weights[at]
    ), at


def _design_effect(excesses: Excesses, at: np.ndarray, rows: Training) -> float:
    """Of the scores for the tail's scale."""
    if not (rows.grouping.arguments and excesses.lower.any()):
        return 1.0
    scores = np.zeros(len(rows.weights))
    scores[at] = np.minimum(excesses.lower / excesses.lower.mean(), 4) - 1
    return max(correlation_of(scores, rows.weights, rows.carried, rows.grouping).design_effect(), 1)


def _unrounded(training: Training) -> np.ndarray:
    """A response on a grid, spread evenly over its cells, so that ties do not look like a wild tail."""
    points, position = np.unique(training.y, return_inverse=True)
    if len(points) < 3 or len(points) > len(position) / 2 or "width" in training.censored:
        return training.y
    cell, shares = np.median(np.diff(points)), np.empty(len(position))
    shares[np.lexsort((*training.values.values(), position))] = spread_evenly(len(position))
    is_inside = (
        np.abs(training.y - np.array(training.response.bounds.limits)[:, None]).min(axis=0) > cell
    )
    spread = training.y + cell * (shares - 0.5) * is_inside
    return np.where(np.isfinite(training.response.transform.forward(spread)), spread, training.y)


def with_rims(model: Model, estimates: Sequence[Estimate], training: Training) -> Model:
    """With rims that give each pile of responses on a bound its share of the training rows (13.4).

    A quantile jumps where it leaves such a pile. A smooth curve rounds the jump off, and so leaves early.
    """
    response, taus = model.design.response, [estimate.tau for estimate in estimates]
    is_fine = np.diff([0, *taus, 1]).max() < _WIDEST_GAP
    if not is_fine or response.censoring or response.bounds.limits == UNBOUNDED:
        return model
    some, rims = training.take(training.sample(_MOST_ROWS)), list(UNBOUNDED)
    knots = np.sort(fitted_values(model.design, estimates, some), axis=1)
    laws = Distributions(taus, knots, model.tails, response, {})
    for j, side in enumerate((-1, 1)):
        limit = np.array([response.bounds.limits[j]])
        is_piled = (np.floor(some.y) if response.step else some.y) == limit
        if is_piled.any() and not is_piled.all():
            rim = _rim(laws, some, is_piled, side, response.interval_of(limit)[1 - j][0])
            rims[j] = float(response.transform.inverse(np.array(rim))) if np.isfinite(rim) else rim
    response = replace(response, bounds=replace(response.bounds, rims=(rims[0], rims[1])))
    return replace(model, design=replace(model.design, response=response))


def _rim(
    laws: Distributions, rows: Training, is_piled: np.ndarray, side: int, edge: float
) -> float:
    """On the model's scale, or infinite if the pile has its share already."""

    def shortfall(rim: float) -> float:
        beyond = ndtr(-side * laws.probit(np.full(len(is_piled), rim), np.less_equal))
        return float(np.average(is_piled - beyond, weights=rows.weights))

    if not (np.isfinite(edge) and shortfall(edge) > _LEAST_SHORTFALL):
        return side * np.inf
    from scipy.optimize import brentq

    others = -side * rows.response.transform.forward(rows.y[~is_piled])
    furthest = -side * float(np.quantile(others, _MOST_ABSORBED))
    return furthest if shortfall(furthest) >= 0 else float(brentq(shortfall, edge, furthest))
