"""Surv(), in R's spelling: a response that is censored, enters late, or lies within an interval."""

from typing import NamedTuple

import numpy as np

from qam._errors import QAMError
from qam._formula.syntax import Call, Literal, Node

WITHIN = 2  # the side of a row that lies between two values; the others are -1 and 1
OPEN_BELOW, OPEN_ABOVE, REVERSED, UNKNOWN_EVENT = -1.0, -2.0, -3.0, -4.0  # in place of a width
TIME, WIDTH = "Surv.time", "Surv.width"

_ARGUMENTS = ("time", "time2", "event")


class Outcome(NamedTuple):
    """What stands before the ~. For intervals, `event` is each one's width."""

    response: Node
    event: Node | None = None
    side: int = 1  # on which a censored row's response lies
    entry: Node | None = None

    @property
    def nodes(self) -> list[Node]:
        return [node for node in (self.response, self.event, self.entry) if node is not None]

    @property
    def written(self) -> Node:
        if self.event is None:
            return self.response
        if self.side == WITHIN and isinstance(self.response, Call):
            ends = self.response.arguments
            return Call("Surv", ends, (("type", Literal("interval" + "2" * (len(ends) == 2))),))
        start = () if self.entry is None else (self.entry,)
        kind = (("type", Literal("left")),) * (self.side < 0)
        return Call("Surv", (*start, self.response, self.event), kind)


def read_outcome(node: Node) -> Outcome:
    if not (isinstance(node, Call) and node.function == "Surv"):
        return Outcome(node)
    named = dict(node.keywords)
    stated = named.pop("type", Literal(""))
    kind = stated.value if isinstance(stated, Literal) else None
    # As in R, names bind first. Of two arguments, the one that is not the time is the event.
    free = [key for key in _ARGUMENTS if key not in named]
    named |= dict(zip([*free, "another"], node.arguments, strict=False))
    given = tuple(named.pop(key) for key in _ARGUMENTS if key in named)
    is_sound = not named and len(node.arguments) + ("time" not in free) > 0
    match kind if is_sound else None, given:
        case "" | "right" | "left", (time,):
            return Outcome(time)
        case "" | "right" | "left", (time, event):
            return Outcome(time, event, -1 if kind == "left" else 1)
        case "" | "counting", (entry, time, event):
            return Outcome(time, event, 1, entry)
        case ("interval2", (_, _)) | ("interval", (_, _, _)):
            return Outcome(Call(TIME, given), Call(WIDTH, given), WITHIN)
    raise QAMError(
        f"{node} must be Surv(time, event), Surv(time, event, type='left'), "
        "Surv(entry, time, event) for late entry, or Surv(lower, upper, type='interval2')."
    )


def read_intervals(
    time: np.ndarray, time2: np.ndarray, event: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Each interval's upper end, or its lower if it has no other; and its width. NaN is missing.

    With an event, R's codes are 0 for above `time`, 1 for at it, 2 for below it, and 3 for up to `time2`.
    """
    lower, upper = time, time2
    if event is not None:
        lower = np.where(event == 2, -np.inf, time)
        upper = np.select([event == 0, event == 3], [np.inf, time2], time)
    has_lower, has_upper = lower > -np.inf, upper < np.inf
    width = np.select(
        [~has_upper, ~has_lower, upper < lower], [OPEN_ABOVE, OPEN_BELOW, REVERSED], upper - lower
    )
    is_known = has_lower | has_upper
    if event is not None:
        width = np.where(np.isin(event, range(4)), width, UNKNOWN_EVENT)
        is_known &= ~np.isnan(event + time) & ~np.isnan(upper)
    found = {TIME: np.where(has_upper, upper, lower), WIDTH: width}
    return {name: np.where(is_known, values, np.nan) for name, values in found.items()}
