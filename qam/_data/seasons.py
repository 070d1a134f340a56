"""Spell out trend() and season(), from the span and the step of the times."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from qam import _constants as constants
from qam._data.variables import Variable
from qam._errors import QAMError, warn
from qam._formula.clock import CYCLES
from qam._formula.formula import Formula
from qam._formula.smooths import SmoothSpec
from qam._formula.syntax import Call, Literal, Node
from qam._formula.time_terms import DRIFT, parts_of, read_time_term

Learn = Callable[[Node], tuple[Variable, np.ndarray]]  # a variable, and its values


def with_time_terms(formula: Formula, learn: Learn) -> tuple[Formula, list[str]]:
    """With the cycles that the data support, and a common term beside each that has `by`; and notes."""
    found: dict[str, SmoothSpec] = {}
    written = {spec.label: spec for spec in formula.smooths if spec.time}
    notes = []
    for spec in written.values():
        calls = list(_spelled(spec, learn))
        if not calls:
            notes.append(f"{spec.label} was left out: it found no cycle that the times span twice.")
            warn(notes[-1])
        # A part that is also written out keeps its arguments.
        for part in map(read_time_term, calls):
            is_own = part.label == spec.label or part.label not in written
            found |= {part.label: part} if is_own else {}
    if list(found.values()) == list(written.values()):
        return formula, notes
    smooths = (*found.values(), *(spec for spec in formula.smooths if not spec.time))
    return formula.with_smooths(smooths), notes


def _spelled(spec: SmoothSpec, learn: Learn) -> Iterator[Call]:
    assert spec.time is not None
    call, (variable, times) = spec.source, learn(spec.time)
    if variable.is_factor:
        raise QAMError(
            f"{call} needs dates or numbers, but {variable.name} holds labels. Text is read as dates "
            "only if it has the year, the month and the day in that order."
        )
    given, named = dict(call.keywords), parts_of(call)
    if (by := given.get("by")) is not None and not learn(by)[0].is_factor:
        given["by"] = Call("factor", (by,))
    common = tuple((key, given[key]) for key in (given if by is None else given.keys() & {"tz"}))
    if call.function == "season" and "date" not in variable.kind:
        raise QAMError(
            f"{call} needs a column of dates. For a cycle in numbers, write "
            f"s({spec.time}, bs='cc', period=...)."
        )
    chosen = [named] if named or call.function == "trend" else list(supported_parts(times))
    for parts in chosen:
        yield Call(call.function, (spec.time, *map(Literal, parts)), common)
    for parts in (parts for parts in chosen if by is not None and len(parts) < 2):
        yield replace(call, arguments=(spec.time, *map(Literal, parts)), keywords=(*given.items(),))


def supported_parts(times: np.ndarray) -> Iterator[tuple[str, ...]]:
    """A cycle needs two steps in each period, and two periods. Its drift needs more of them."""
    if len(times := np.unique(times[~np.isnan(times)])) < 2:
        return
    step = float(np.median(np.diff(times)))
    repeats = {name: (np.ptp(times) + step) / cycle.days for name, cycle in CYCLES.items()}
    cycles = [
        name
        for name, cycle in CYCLES.items()
        if step < constants.LONGEST_STEP * cycle.days and repeats[name] > constants.FEWEST_CYCLES
    ]
    yield from ((name,) for name in cycles)
    yield from combinations(cycles, 2)
    yield from ((name, DRIFT) for name in cycles if repeats[name] > constants.CYCLES_TO_DRIFT)
