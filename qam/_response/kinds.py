"""Responses that are not plain numbers: censored ones, and whole numbers."""

from typing import Any

import numpy as np

from qam._data.variables import Values, Variable, example
from qam._errors import QAMError
from qam._response.transform import ResponseScale

_GOLDEN = (np.sqrt(5) - 1) / 2
_MOST_COPIES = 16


def events_in(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Whether each row's response was seen."""
    numbers = variable.as_numbers(values)
    if variable.kind == "factor" or (wrong := (numbers != 0) & (numbers != 1)).any():
        shown = example(variable.levels) if variable.kind == "factor" else float(numbers[wrong][0])
        raise QAMError(
            f"The event {variable.name} must be binary: 1 or true if the response was seen, and 0 or "
            f"false if it was censored. It holds {shown!r}; write a comparison, such as "
            f"{variable.name} == {shown!r}."
        )
    return numbers == 1


def censored_sides(
    y: np.ndarray, seen: np.ndarray | None, side: int, scale: ResponseScale
) -> np.ndarray:
    """1 where the latent response lies above y, and -1 where below. A row on a bound lies beyond it."""
    sides = np.zeros(len(y), dtype=np.int8)
    if not scale.discrete:
        sides[y <= scale.bounds[0]], sides[y >= scale.bounds[1]] = -1, 1
    if seen is not None:
        sides[~seen] = side
    return sides


def spread_evenly(count: int) -> np.ndarray:
    """Numbers in (0, 1) of which every run is nearly uniform."""
    return (0.5 + _GOLDEN * np.arange(count)) % 1


def check_whole(y: np.ndarray, name: str, index: Any) -> None:
    if (broken := (y != np.floor(y)) | (np.abs(y) > 2.0**40)).any():
        raise QAMError(
            f"discrete=True needs whole numbers below 2^40, but {name} is {y[broken.argmax()]:g} in "
            f"row {index[broken.argmax()]}."
        )


def jittered(
    values: Values, response: str, seen: np.ndarray | None, weights: np.ndarray, are_counts: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows to fit, by position, with their y + U and their weights (12.5).

    U runs evenly through the rows of each y, in the order of a covariate. If weights `are_counts`, a
    heavy row is split, so that its copies do not all share one U. A censored y is above, or at most,
    its limit c, so y + U is censored at c + 1.
    """
    copies = np.ceil(weights).clip(1, _MOST_COPIES if are_counts else 1).astype(int)
    rows = np.repeat(np.arange(len(weights)), copies)
    covariate = next((x for name, x in values.items() if name != response), values[response])
    y = values[response][rows].astype(float)
    y[np.lexsort((covariate[rows], y))] += spread_evenly(len(y)).clip(1e-3, 1 - 1e-3)
    if seen is not None:
        y = np.where(seen[rows], y, np.floor(y) + 1 - 5e-4)
    return rows, y, (weights / copies)[rows]
