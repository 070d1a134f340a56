"""What Surv() says of each row: whether its response was seen, and if not, where it lies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qam._data.variables import Values, Variable
from qam._errors import QAMError
from qam._formula.survival import OPEN_ABOVE, OPEN_BELOW, REVERSED, UNKNOWN_EVENT, WITHIN


@dataclass(frozen=True)
class Censoring:
    """The event of Surv(y, event), and the side on which a censored row's response lies."""

    event: Variable
    side: int
    entry: Variable | None = None  # a row would not be in the table, had it ended before this

    @staticmethod
    def of(event: Variable, side: int, entry: Variable | None = None) -> "Censoring":
        return (Intervals if side == WITHIN else Censoring)(event, side, entry)

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in (self.event, self.entry) if variable]

    def title(self, name: str) -> str:
        return name

    def seen(self, values: Values) -> np.ndarray:
        """Whether each row's response was seen."""
        event = self.event
        numbers = event.as_numbers(values[event.name])
        if event.kind == "factor" or (wrong := (numbers != 0) & (numbers != 1)).any():
            # In R a factor's first level is the censored one, and so is 1 beside 2.
            shown = event.levels[-1] if event.kind == "factor" else float(numbers[wrong].max())
            hint = " For intervals, add type='interval2'." * (
                len(np.unique(values[event.name])) > 4
            )
            raise QAMError(
                f"The event {event.name} must be binary: 1 or true if the response was seen, and 0 or "
                f"false if it was censored. It holds {shown!r}. If that marks a response that was "
                f"seen, write {event.name} == {shown!r}.{hint}"
            )
        return numbers == 1

    def sides(self, values: Values) -> np.ndarray:
        """Of the rows that were not seen."""
        return np.full(len(values[self.event.name]), self.side, np.int8)

    def earlier(self, y: np.ndarray, values: Values) -> dict[str, np.ndarray]:
        """Any second value that is recorded below y, by the role of its distance from y."""
        return {"lead": values[self.entry.name]} if self.entry else {}

    def check(self, y: np.ndarray, values: Values, labels: pd.Index) -> None:
        if self.entry and self.entry.is_factor:
            raise QAMError(f"The time of entry, {self.entry.name}, must hold numbers.")
        if self.entry and (late := (entries := values[self.entry.name]) > y).any():
            raise QAMError(
                f"Row {labels[row := late.argmax()]} enters at {entries[row]:g}, after it ends at "
                f"{y[row]:g}. The order is Surv(entry, time, event)."
            )

    def notes(self, name: str) -> Iterator[str]:
        kind = "right" if self.side > 0 else "left"
        yield f"{name} is {kind}-censored where {self.event.name} is false or 0."
        if self.entry:
            yield (
                f"Each row was followed only from {self.entry.name}. The quantiles allow for "
                "those who ended before they could enter, from the time of the first entries on."
            )


class Intervals(Censoring):
    """`event` holds the width of the interval below each y, or says on which side that is open."""

    def title(self, name: str) -> str:
        return "time"

    def seen(self, values: Values) -> np.ndarray:
        return np.equal(values[self.event.name], 0)

    def sides(self, values: Values) -> np.ndarray:
        widths = values[self.event.name]
        return np.select([widths == OPEN_BELOW, widths == OPEN_ABOVE], [-1, 1], WITHIN).astype(
            np.int8
        )

    def earlier(self, y: np.ndarray, values: Values) -> dict[str, np.ndarray]:
        return {"width": y - values[self.event.name].clip(0)}

    def ends(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        widths = values[self.event.name]
        lower = np.where(widths == OPEN_BELOW, -np.inf, y - widths.clip(0))
        return lower, np.where(widths == OPEN_ABOVE, np.inf, y)

    def check(self, y: np.ndarray, values: Values, labels: pd.Index) -> None:
        faults = {
            REVERSED: "the lower end of the interval is above its upper end",
            UNKNOWN_EVENT: "the event is not 0 (later), 1 (seen), 2 (earlier) or 3 (an interval)",
        }
        for code, fault in faults.items():
            if (wrong := values[self.event.name] == code).any():
                raise QAMError(f"In row {labels[wrong.argmax()]} of Surv(), {fault}.")

    def notes(self, name: str) -> Iterator[str]:
        yield "The response is only known to lie within each row's interval."
