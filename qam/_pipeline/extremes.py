"""What the training rows say at the ends: the tails beyond the levels, and where censoring hides one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._bases.empirical import rank_bins
from qam._data.variables import Encoded
from qam._response.outcomes import CensoredOutcomes
from qam._response.training import Training
from qam._results.effects import decode
from qam._results.model import Estimate
from qam._results.predictions import linear_predictors
from qam._results.tails import Tail, fitted_tail, has_tail, normal_factor, outward, threshold_of
from qam._terms.design import Design

_MOST_ROWS, _MOST_BINS = 20_000, 20


def fitted_tails(
    design: Design, estimates: Sequence[Estimate], training: Training
) -> dict[int, Tail]:
    taus, tails = [estimate.tau for estimate in estimates], {}
    for side in (side for side in (-1, 1) if has_tail(taus, side)):
        some = training.take(training.sample(_MOST_ROWS))
        beyond, middle = outward(taus, side)
        at = threshold_of(beyond, some.weights.sum())
        levels = [estimates[::side][j] for j in (middle, at, -1)]
        centre, threshold, outer = np.sort(side * _fitted(design, levels, some), axis=1).T
        excess, span = side * some.response.transform.forward(some.y) - threshold, outer - centre
        sides = np.zeros(len(span)) if some.sides is None else side * some.sides
        used = (excess > 0) & (span > 1e-3 * span.mean()) & (sides >= 0)
        found = excess[used] / span[used], sides[used] == 0, some.weights[used]
        tails[side] = fitted_tail(
            *found, normal_factor(beyond, middle, at), np.log(beyond[at] / beyond[-1])
        )
    return tails


def with_hidden_ranges(design: Design, estimate: Estimate, training: Training) -> Estimate:
    """With the ranges of each covariate in which hardly any row was followed as far as the quantile."""
    some = training.take(training.sample(_MOST_ROWS)) if training.response.censoring else None
    if some is None or not isinstance(outcomes := some.outcomes, CensoredOutcomes):
        return estimate
    fitted, weights = _fitted(design, [estimate], some)[:, 0], some.weights
    residuals = outcomes.side * (some.response.transform.forward(some.y) - fitted)
    beyond = 1 - estimate.tau if outcomes.side > 0 else estimate.tau
    count = int(np.clip(weights.sum() * beyond // constants.ROWS_TO_PASS, 1, _MOST_BINS))

    def hidden(x: np.ndarray, is_factor: bool = False) -> list[tuple[float, float]]:
        bins = x if is_factor else rank_bins(x, weights, count)
        rows, reached = (np.bincount(bins, weights * r) for r in (1, residuals >= 0))
        # Few may also get so far by chance, but then their events were seen.
        surviving = 1 - replace(outcomes, side=1).share_negative(residuals, bins)[0]
        is_hidden = (reached < constants.LEAST_FOLLOWED * beyond * rows) & (surviving > beyond / 2)
        is_hidden &= beyond * rows >= min(constants.ROWS_TO_PASS, beyond * weights.sum()) / 2
        # Neighbouring bins of a number join into one range.
        runs = np.arange(len(rows)) if is_factor else np.cumsum(~is_hidden & (rows > 0))
        inside = pd.Series(x[is_hidden[bins]]).groupby(runs[bins][is_hidden[bins]])
        return list(zip(map(float, inside.min()), map(float, inside.max()), strict=True))

    ranges = {
        n: hidden(some.values[n], design.schema.variables[n].is_factor) for n in design.covariates
    }
    ranges = {name: found for name, found in ranges.items() if found}
    if not ranges and not hidden(fitted):
        return estimate
    places = [_in_words(design, name, found) for name, found in list(ranges.items())[:3]]
    where = f" where {', and where '.join(places)}" if places else " on some or all of the rows"
    message = (
        f"Censoring hides the quantile at tau = {estimate.tau:g}{where}. There the fit only "
        "extrapolates, and its band may not hold."
    )
    return replace(estimate, hidden=ranges, warnings=(*estimate.warnings, message))


def _in_words(design: Design, name: str, ranges: list[tuple[float, float]]) -> str:
    if (variable := design.schema.variables[name]).is_factor:
        return f"{name} is {' or '.join(str(variable.levels[int(low)]) for low, _ in ranges[:5])}"
    decoded = (decode(design, name, np.array(ends)) for ends in ranges[:3])
    shown = ([f"{end:.3g}" if isinstance(end, float) else end for end in ends] for ends in decoded)
    return f"{name} is {' or '.join(f'{low} to {high}' for low, high in shown)}"


def _fitted(design: Design, estimates: Sequence[Estimate], training: Training) -> np.ndarray:
    count = len(training.weights)
    rows = Encoded.complete(training.values, count)
    return linear_predictors(design, [estimate.params for estimate in estimates], rows)
