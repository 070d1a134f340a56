"""Evaluate an expression on columns, and freeze what it learns from the training rows."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from qam._errors import QAMError, unknown
from qam._formula.calendar import KEEP_A_TIME, Calendar
from qam._formula.clock import CLOCK_FUNCTIONS
from qam._formula.functions import (
    FUNCTIONS,
    INTERNAL,
    OPERATORS,
    PREFIXES,
    Functions,
    is_long,
    number,
)
from qam._formula.survival import TIME, WIDTH, read_intervals
from qam._formula.syntax import GROUP, Call, Chain, Literal, Name, Node, Prefix, walk

CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "T": True, "F": False, "NA": None, "None": None}
WALL_CLOCK = "\0"  # before a zoned column's name: its days, as each was written
GAPS = "\1"  # before a column's name: where it is missing. Another row's value stands in there.
_SUMMARIES = ("mean", "sd", "min", "max")
_OTHERS = ("is.na", "s", "te", "ti", "trend", "season")
_STANDARDISERS = ("scale", "center")


def evaluate(node: Node, columns: Mapping[str, Any], functions: Functions) -> Any:
    try:
        with np.errstate(all="ignore"):  # the caller names any value that is not finite
            return _evaluate(node, columns, functions)
    except (TypeError, ValueError, OverflowError) as error:
        reason = str(error) if str(error).endswith((".", "?")) else f"{error}."
        raise QAMError(f"Cannot evaluate {node}: {reason}") from error


def _evaluate(node: Node, columns: Mapping[str, Any], functions: Functions) -> Any:
    def value_of(child: Node) -> Any:
        return _evaluate(child, columns, functions)

    match node:
        case Literal():
            return node.value
        case Name() if node.name in columns:
            return columns[node.name]
        case Name() if node.name in CONSTANTS:
            return CONSTANTS[node.name]
        case Name():
            raise QAMError(f"{node} must be a number, or text in quotes")
        case Prefix():
            return PREFIXES[node.operator](value_of(node.operand))
        case Chain():
            result = value_of(node.operands[0])
            for operator, operand in zip(node.operators, node.operands[1:], strict=True):
                result = OPERATORS[operator](result, value_of(operand))
            return result
        case Call() if node.function == GROUP:
            return value_of(node.arguments[0])
        case Call(_, (Name(name), *_)) if WALL_CLOCK + name in columns and _needs_a_zone(
            node, functions
        ):
            return _evaluate(node, _on_own_clock(name, columns), functions)
        case Call("is.na", (argument,), ()) if "is.na" not in functions:
            return missing_in(argument, columns, functions) | _no_gaps(argument, columns)
        case Call("is.na") if "is.na" not in functions:
            raise QAMError("is.na() takes one argument")
        case Call() if node.function in (TIME, WIDTH):
            ends = (
                np.where(missing_in(end, columns, functions), np.nan, number(value_of(end)))
                for end in node.arguments
            )
            return read_intervals(*ends)[node.function]
        case Call("local.time", (days, Name(name)), ()):  # at each row's own offset from UTC
            return number(value_of(days)) + (columns[name] - columns.get(WALL_CLOCK + name, np.nan))
        case Call():
            function = functions.get(node.function) or (FUNCTIONS | INTERNAL).get(
                node.function.removeprefix("np.")
            )
            if function is None:
                raise unknown("function", node.function, [*FUNCTIONS, *functions, *_OTHERS])
            arguments = [value_of(argument) for argument in node.arguments]
            keywords = {key: value_of(value) for key, value in node.keywords}
            if node.function in functions:  # it may write to them, and they may be the caller's
                arguments = list(map(_own_copy, arguments))
            return function(*arguments, **keywords)
    raise QAMError("a dot (all other columns) cannot be used inside a function")


def _needs_a_zone(call: Call, functions: Functions) -> bool:
    """Whether it reads a clock, and does not say whose."""
    reads_clock = call.function in ("as.Date", *CLOCK_FUNCTIONS) and call.function not in functions
    return reads_clock and "tz" not in dict(call.keywords)


def _on_own_clock(name: str, columns: Mapping[str, Any]) -> dict[str, Any]:
    """With each row's time as it was written."""
    found = dict(columns)
    found[name] = found.pop(WALL_CLOCK + name)
    return found


def _no_gaps(node: Node, columns: Mapping[str, Any]) -> Any:
    """False for each row."""
    read = (columns[p.name] for p in walk(node) if isinstance(p, Name) and p.name in columns)
    return np.zeros(np.shape(next(read, 0)), dtype=bool)


def tests_for_gaps(node: Node) -> bool:
    calls = (part.function for part in walk(node) if isinstance(part, Call))
    return not {"is.na", TIME, WIDTH}.isdisjoint(calls)


def missing_in(node: Node, columns: Mapping[str, Any], functions: Functions) -> Any:
    """Where an expression has no value: wherever a part of it has none, unless is.na() guards that part."""

    def gaps(child: Node) -> Any:
        return missing_in(child, columns, functions)

    def truth(child: Node) -> Any:
        return number(evaluate(child, columns, functions)) != 0

    parts: tuple[Node, ...] = ()
    match node:
        case Name():
            return columns.get(GAPS + node.name, np.False_)
        case Call() if node.function in ("is.na", *_SUMMARIES) and node.function not in functions:
            return np.False_
        case Call() if node.function in (TIME, WIDTH):
            return np.isnan(evaluate(node, columns, functions))
        case Call("ifelse", (test, yes, no), ()) if tests_for_gaps(test):
            return gaps(test) | np.where(truth(test), gaps(yes), gaps(no))
        case Chain() if set(node.operators) in ({"&"}, {"|"}) and tests_for_gaps(node):
            deciding = node.operators[0] == "|"  # as in R, one true operand decides an "or"
            decided = (~gaps(part) & (truth(part) == deciding) for part in node.operands)
            return reduce(np.logical_or, map(gaps, node.operands)) & ~reduce(np.logical_or, decided)
        case Chain():
            parts = node.operands
        case Prefix():
            parts = (node.operand,)
        case Call():
            parts = (*node.arguments, *(value for _, value in node.keywords))
    return reduce(np.logical_or, map(gaps, parts), np.False_)


def _own_copy(value: Any) -> Any:
    """Long whole numbers go as floats, in which a user's arithmetic cannot overflow."""
    if is_long(value):
        return number(value)
    return value.copy() if isinstance(value, np.ndarray) else value


def freeze(
    node: Node,
    columns: Mapping[str, Any],
    calendar: Calendar,
    weights: np.ndarray,
    functions: Functions,
) -> Node:
    """Replace `mean(x)` and the like by the numbers that they take in training, and fix time zones."""

    def frozen(child: Node) -> Node:
        return freeze(child, columns, calendar, weights, functions)

    match node:
        case Prefix():
            return Prefix(node.operator, frozen(node.operand))
        case Chain():
            return Chain(tuple(map(frozen, calendar.aligned(node.operands))), node.operators)
        case Call() if learns(node, functions):
            if len(node.arguments) != 1 or node.keywords:
                raise QAMError(f"{node.function}() takes one argument, but the formula has {node}.")
            inner = _group(frozen(node.arguments[0]))
            values = number(evaluate(Call("as.numeric", (inner,)), columns, functions))
            known = ~np.broadcast_to(missing_in(inner, columns, functions), weights.shape)
            if not known.any():
                raise QAMError(f"{node} has no rows to learn from, since all are missing.")
            values = np.broadcast_to(values, weights.shape)
            return _learned(node, inner, values[known], weights[known])
        case Call(function, (time, *rest)) if _needs_a_zone(node, functions):
            if function in CLOCK_FUNCTIONS and not calendar.is_time(time):
                raise QAMError(f"{node} needs dates or times, and {time} does not hold them.")
            # A time less some hours is read in the zone of that time; a date has no zone.
            zone = None if calendar.is_date(time) else calendar.zone_in(time)
            stated = (("tz", Literal(zone)),) if zone else ()
            return Call(function, (frozen(time), *rest), (*node.keywords, *stated))
        case Call():
            keywords = tuple((key, frozen(value)) for key, value in node.keywords)
            arguments = node.arguments
            if node.function in KEEP_A_TIME and node.function not in functions:
                arguments = calendar.aligned(arguments)
            return Call(node.function, tuple(map(frozen, arguments)), keywords)
    return node


def learns(node: Node, functions: Functions) -> bool:
    stateful = (*_SUMMARIES, *_STANDARDISERS)
    return isinstance(node, Call) and node.function in stateful and node.function not in functions


def _group(node: Node) -> Node:
    return Call(GROUP, (node,))


def _learned(call: Call, inner: Node, values: np.ndarray, weights: np.ndarray) -> Node:
    if not np.isfinite(values).all():
        raise QAMError(f"{call} meets the value {values[~np.isfinite(values)][0]}.")
    mean = np.average(values, weights=weights)
    sd = np.sqrt(weights @ (values - mean) ** 2 / max(weights.sum() - 1, 1))
    summary = {"mean": mean, "sd": sd or 1.0, "min": values.min(), "max": values.max()}
    literal = {name: _group(Literal(float(value))) for name, value in summary.items()}
    if call.function in _SUMMARIES:
        return literal[call.function]
    centred = _group(Chain((inner, literal["mean"]), ("-",)))
    return centred if call.function == "center" else _group(Chain((centred, literal["sd"]), ("/",)))
