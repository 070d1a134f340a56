"""The kinds of response. Each turns recorded values into what is fitted, and a fit back into values.

A new kind is a subclass of `Response` with an entry in `KINDS`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from qam._data.grouping import Grouping
from qam._data.rows import CLUSTERS
from qam._data.variables import Values, Variable, sliced
from qam._errors import QAMError
from qam._response.bounds import Bounds
from qam._response.censoring import Censoring
from qam._response.transform import Transform

_GOLDEN = (np.sqrt(5) - 1) / 2
_MOST_COPIES = 16


@dataclass(frozen=True)
class Response:
    """A continuous response. The model is of `transform` of it, and predicts within `bounds`."""

    variable: Variable
    censoring: Censoring | None = None
    transform: Transform = field(default_factory=Transform)
    bounds: Bounds = field(default_factory=Bounds)
    fits_censored_rows: bool = False  # those with no event, and those that lie on a bound

    step: ClassVar[int] = 0  # between the values that it can take

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def title(self) -> str:
        """What a reader calls it. One that lies between two columns has the name of neither."""
        return self.censoring.title(self.name) if self.censoring else self.name

    @property
    def names(self) -> list[str]:
        """Of the variables that record it."""
        return [self.name, *(self.censoring.names if self.censoring else [])]

    @property
    def label(self) -> str:
        """What the terms add up to, such as log(price)."""
        return self.transform.label(self.title)

    @property
    def continuous(self) -> "Response":
        """The response that `to_fit` makes of this one."""
        return self

    def recorded(self, values: Values) -> np.ndarray:
        return self.variable.as_numbers(values[self.name])

    def seen(self, values: Values) -> np.ndarray:
        """Whether each row's value is the response itself, and not a limit that it lies beyond."""
        return (
            self.censoring.seen(values) if self.censoring else np.ones(len(values[self.name]), bool)
        )

    def bound_of(self, y: np.ndarray) -> np.ndarray:
        """1 for each y on the upper bound, -1 for each on the lower, and otherwise 0."""
        return (y >= self.bounds.limits[1]).astype(np.int8) - (y <= self.bounds.limits[0])

    def sides(self, values: Values) -> np.ndarray | None:
        """1 where the fit takes a response to lie above its value, -1 where below, or `WITHIN`."""
        if not self.fits_censored_rows:
            return None
        sides = self.bound_of(self.recorded(values))
        return (
            np.where(self.seen(values), sides, self.censoring.sides(values))
            if self.censoring
            else sides
        )

    def carried(self, values: Values) -> Values:
        """What a chunk must know of censored rows, on the model's scale. See `Censored`."""
        if (sides := self.sides(values)) is None:
            return {}
        y, forward = self.recorded(values), self.transform.forward
        earlier = self.censoring.earlier(y, values) if self.censoring else {}
        found = {role: forward(y) - forward(x) for role, x in earlier.items()}
        if "width" in found:  # from 0, on the log scale
            sides = np.where(is_open := np.isinf(found["width"]), np.int8(-1), sides)
            found["width"] = np.where(is_open, 0.0, found["width"])
        if "lead" in found:  # an entry at the lower bound leaves no row out
            found["lead"] = np.where(
                earlier["lead"] <= self.bounds.limits[0], np.inf, found["lead"]
            )
        return {"side": sides, **found}

    def to_fit(
        self, values: Values, weights: np.ndarray, carried: Values, grouping: Grouping
    ) -> tuple[np.ndarray | slice, Values, np.ndarray]:
        """The positions of the rows to fit, with their values and weights.

        The pilot fills in each censored response, so each copy of such a row needs a row of its own.
        """
        sides = self.sides(values)
        if sides is None:
            return slice(None), values, weights
        is_filled = (sides != 0) | bool(self.censoring and self.censoring.entry)
        return _split(values, weights, grouping.copies(weights, carried) * is_filled)

    def decode(self, modelled: np.ndarray) -> np.ndarray:
        """From the model's scale to a prediction."""
        return self.bounds.clip(self.transform.inverse(modelled))

    def interval_of(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the model's scale: the ends of the range that is recorded as y."""
        return (modelled := self.transform.forward(y)), modelled

    def gaps(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """How far each y lies above its prediction, on a scale on which rows are alike."""
        return self.transform.forward(y) - self.transform.forward(predicted)

    def check(self, y: np.ndarray, labels: pd.Index) -> None:
        """Name the first row that lies outside the stated bounds."""
        low, high = self.bounds.stated
        if (outside := (y < low) | (y > high)).any():
            found = f"{self.name} is {y[(row := int(outside.argmax()))]:g} in row {labels[row]}"
            raise QAMError(f"{found}, outside its bounds ({low:g}, {high:g}).")

    def notes(self) -> Iterator[str]:
        """What a summary says of the response."""
        if self.transform.name:
            ratio = ", so exp(effect) is a ratio" * (self.transform.name == "log")
            yield (
                f"Coefficients and effects are on the scale of {self.label}{ratio}. Predictions and "
                f"their bands are in the units of {self.name}."
            )
        if self.censoring:
            yield from self.censoring.notes(self.name)
        ends = zip(("at least", "at most"), self.bounds.limits, strict=True)
        if limits := [f"{side} {end:.12g}" for side, end in ends if np.isfinite(end)]:
            yield f"Predictions are {' and '.join(limits)}."
        if np.isfinite(self.bounds.reach).any():
            yield "Beyond a covariate's range in training, its effects stay flat."


class Count(Response):
    """Whole numbers. The model is of y + U, for a uniform U, and predictions are rounded down (12.5)."""

    step = 1

    @property
    def label(self) -> str:
        return self.transform.label(f"{self.title} + U")

    @property
    def continuous(self) -> Response:
        low, high = self.bounds.limits
        bounds = Bounds((low, high + 1), reach=self.bounds.reach)
        return Response(**{**vars(self), "bounds": bounds})

    def bound_of(self, y: np.ndarray) -> np.ndarray:
        """A count of zero stands for nothing smaller, unless zeros pile up."""
        return super().bound_of(np.floor(y)) * ((np.floor(y) != 0) | (self.bounds.piles[0] == 0))

    def to_fit(
        self, values: Values, weights: np.ndarray, carried: Values, grouping: Grouping
    ) -> tuple[np.ndarray | slice, Values, np.ndarray]:
        """U runs evenly through the copies of each y, in the order of all else that is known of them.

        A censored y is above, or at most, its limit c, so y + U is censored at c + 1.
        """
        rows, values, weights = _split(values, weights, grouping.copies(weights, carried))
        y = values[self.name].astype(float)
        keys = [x for name, x in values.items() if name != self.name]
        keys += [weights, *(carried[role][rows] for role in (*CLUSTERS, "time") if role in carried)]
        keys = keys[:1] if pd.Index(keys[0]).is_unique else keys
        y[np.lexsort((*keys[::-1], y))] += spread_evenly(len(y)).clip(1e-3, 1 - 1e-3)
        if (sides := self.sides(values)) is not None:
            is_top = self.seen(values) & (sides > 0)  # a count on its upper bound is at least that
            y = np.where(sides == 0, y, np.floor(y) + np.where(is_top, 5e-4, 1 - 5e-4))
        return rows, {**values, self.name: y}, weights

    def decode(self, modelled: np.ndarray) -> np.ndarray:
        return np.floor(super().decode(modelled))

    def interval_of(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.transform.forward(np.ceil(y)), self.transform.forward(np.floor(y) + 1)

    def gaps(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return y - predicted

    def check(self, y: np.ndarray, labels: pd.Index) -> None:
        if self.variable.kind != "number":
            raise QAMError(
                f"discrete=True needs whole numbers, and {self.name} does not hold numbers."
            )
        if any(np.isfinite(end) and end % 1 for end in self.bounds.stated):
            raise QAMError(
                f"With discrete=True, bounds must be whole numbers, not {self.bounds.stated}."
            )
        if (broken := (y != np.floor(y)) | (np.abs(y) > 2.0**40)).any():
            found = f"{self.name} is {y[(row := int(broken.argmax()))]:g} in row {labels[row]}"
            raise QAMError(f"discrete=True needs whole numbers below 2^40, but {found}.")
        super().check(y, labels)

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        yield "U is uniform between 0 and 1. Predictions and their bands are rounded down."


KINDS = {"continuous": Response, "count": Count}  # by their names in a saved file


def spread_evenly(count: int) -> np.ndarray:
    """Numbers in (0, 1) of which every run is nearly uniform."""
    return (0.5 + _GOLDEN * np.arange(count)) % 1


def _split(
    values: Values, weights: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray | slice, Values, np.ndarray]:
    """Split each row into so many copies, up to a limit."""
    if (copies := np.ceil(copies - 1e-9).clip(1, _MOST_COPIES).astype(int)).max(initial=1) == 1:
        return slice(None), values, weights
    rows = np.repeat(np.arange(len(weights)), copies)
    return rows, sliced(values, rows), (weights / copies)[rows]
