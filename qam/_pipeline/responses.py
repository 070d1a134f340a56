"""What a fit makes of a response that is censored, piles up on a bound, or is a count."""

from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._data.rows import Training
from qam._engine.settings import Settings
from qam._engine.tuning.criteria import Graduated
from qam._errors import QAMError
from qam._formula.syntax import display
from qam._response.kinds import censored_sides, check_whole, jittered
from qam._response.transform import ResponseScale, check_response

_ROWS_FOR_TIES = 20_000


def with_censoring(training: Training, settings: Settings, scale: ResponseScale) -> ResponseScale:
    """Marked as censored if some events were not seen, or if rows pile up on a bound.

    Estimators that need the check loss itself take rows on a bound as they are.
    """
    seen, obstacles = training.seen, _needing_every_response(training, settings)
    if seen is not None and not seen.all():
        if obstacles:
            raise QAMError(f"{obstacles[0]} cannot fit the censored {training.formula.left}.")
        if not seen.any():
            raise QAMError(
                f"Every row of {training.formula.left} is censored, so nothing is known."
            )
        return replace(scale, censored=True)
    on_bound = censored_sides(training.response, None, 1, scale) != 0
    piled = training.weights @ on_bound >= constants.PILE_ROWS
    varied = piled and len(np.unique(training.response[~on_bound])) >= constants.FEWEST_TO_SMOOTH
    return replace(scale, censored=bool(varied and not obstacles))


def _needing_every_response(training: Training, settings: Settings) -> list[str]:
    formula = training.formula
    options = {
        "exact=True": settings.exact,
        "loss='nychka'": settings.loss == "nychka",
        f"criterion={settings.criterion!r}": not isinstance(settings.rule, Graduated),
        "A formula with no intercept": not formula.intercept,
    }
    named = [name for name, is_given in options.items() if is_given]
    return named + [str(spec.source) for spec in formula.smooths if spec.kind == "qss"]


def with_jitter(training: Training, settings: Settings) -> Training:
    """If the response is discrete, with y + U in its place."""
    if not settings.discrete:
        return training
    formula, name = training.formula, display(training.formula.response)
    if training.variable(formula.response).kind != "number":
        raise QAMError(f"discrete=True needs whole numbers, and {name} does not hold numbers.")
    if any(np.isfinite(end) and end % 1 for end in settings.bounds):
        raise QAMError(f"With discrete=True, bounds must be whole numbers, not {settings.bounds}.")
    index = training.index[training.kept]
    check_whole(training.response, name, index)
    check_response(ResponseScale(bounds=settings.bounds), training.response, name, index)
    rows, y, weights = jittered(
        training.values, name, training.seen, training.weights, not settings.grouping.sampling
    )
    training = training.reordered(rows)
    return replace(training, values={**training.values, name: y}, weights=weights)


def is_lumpy(training: Training, settings: Settings) -> bool:
    """Whether the response has steps in its distribution, which only close levels can place."""
    some = training.take(training.sample(_ROWS_FOR_TIES))
    marginal = EmpiricalDistribution.of(some.response, some.weights)
    return settings.discrete or marginal.is_heavily_tied(len(some.weights))


def suggestion_to_bound(training: Training, settings: Settings) -> list[str]:
    """For a response of many values, of which the least or the greatest holds a pile of rows."""
    is_declared = np.isfinite(training.response_scale.bounds).any() or training.seen is not None
    if is_declared or settings.discrete:
        return []
    marginal = EmpiricalDistribution.of(training.response, training.weights)
    least = max(constants.HEAVY_TIES, constants.PILE_ROWS / training.weights.sum())
    is_piled = marginal.mass[[0, -1]] >= least
    if len(marginal) <= constants.FEWEST_TO_SMOOTH or not is_piled.any():
        return []
    low, high = (
        f"{x:.12g}" if piled else None
        for x, piled in zip(marginal.points[[0, -1]], is_piled, strict=True)
    )
    share = marginal.mass[[0, -1]] @ is_piled
    return [
        f"{share:.0%} of the rows have {training.formula.response} at an end of "
        f"its range. If it cannot go further, pass bounds=({low}, {high}), or predictions may."
    ]


def suggestion_to_count(training: Training) -> list[str]:
    """For a response that is a few whole numbers. Rows on a bound are provided for."""
    y, sides, rows = training.response, training.sides, len(training.weights)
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
