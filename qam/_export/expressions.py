"""The expressions of a formula, as `_formula.expressions` evaluates them, in the graph."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qam._data.variables import Schema
from qam._errors import QAMError
from qam._export.clocks import Clock, zone_named
from qam._export.columns import READ_DATES, SAME_LABELS, arguments_of, bare
from qam._export.graph import (
    LARGEST,
    Column,
    Graph,
    Value,
    any_of,
    as_number,
    code_of,
    is_flag,
    look_up,
    where,
)
from qam._export.numbers import COMPARISONS, Number, applied, extreme, operated, rounded
from qam._formula.clock import CLOCK_FUNCTIONS, MONTHS, WEEKDAYS
from qam._formula.expressions import evaluate, tests_for_gaps
from qam._formula.functions import UNARY
from qam._formula.syntax import (
    LONG,
    Call,
    Chain,
    Literal,
    Name,
    Node,
    Prefix,
    children,
    walk,
)


def cannot_export(node: Node, reason: str) -> QAMError:
    return QAMError(
        f"{node} cannot be exported, because {reason}. Make it a column of the table, and fit again."
    )


def _binary(chain: Chain) -> tuple[Node, str, Node]:
    *first, last = chain.operands
    left = first[0] if len(first) == 1 else Chain(tuple(first), chain.operators[:-1])
    return left, chain.operators[-1], last


@dataclass(frozen=True)
class Expressions:
    graph: Graph
    schema: Schema
    kinds: Mapping[str, str]

    def column(self, name: str) -> Value:
        return self.graph.column(Column(name, self.kinds[name]))

    def is_missing(self, name: str) -> Value:
        return self.graph.node("is_missing", (self.column(name),))

    def is_number(self, name: str) -> Value:
        """Neither missing nor infinite."""
        return self.graph.node("is_number", (self.column(name),))

    def check(self, node: Node) -> None:
        for part in walk(node):
            if isinstance(part, Call) and part.function in self.schema.functions:
                raise cannot_export(node, f"{part.function}() is your own function")

    def is_constant(self, node: Node) -> bool:
        return not any(isinstance(part, Name) and part.name in self.kinds for part in walk(node))

    def constant(self, node: Node | None, default: Any = None) -> Any:
        if node is not None and not self.is_constant(node):
            raise cannot_export(node, "this argument must be the same on every row")
        return default if node is None else evaluate(node, {}, {})

    def gaps(self, node: Node) -> Value:
        """As `missing_in`."""
        match node:
            case Name(name) if name in self.kinds:
                return self.is_missing(name)
            case Call("is.na"):
                return np.False_
            case Call("ifelse", (test, yes, no), ()) if tests_for_gaps(test):
                chosen = where(self.number(test).truth, self.gaps(yes), self.gaps(no))
                return self.gaps(test) | chosen
            case Chain(parts, ("&" | "|" as operator, *_)) if tests_for_gaps(node):
                gaps, truths = map(self.gaps, parts), (self.number(part).truth for part in parts)
                deciding = truths if operator == "|" else map(np.invert, truths)
                decided = any_of(~gap & does for gap, does in zip(gaps, deciding, strict=True))
                return any_of(map(self.gaps, parts)) & ~decided
        return any_of(map(self.gaps, children(node)))

    def number(self, node: Node) -> Number:
        """A missing value has a stand-in too."""
        if self.is_constant(node):
            if isinstance(value := self.constant(node), int) and abs(value) >= LONG:
                raise cannot_export(
                    node, "a whole number this long cannot be stored exactly as a float"
                )
            return Number.constant(value)
        match node:
            case Name(name) if self.kinds[name] != "text":
                value = where(self.is_number(name), self.column(name), 1.0)
                return Number(value, ~self.is_number(name) & ~self.is_missing(name))
            case Prefix("!", operand):
                return Number(~(found := self.number(operand)).truth, found.undefined)
            case Prefix(sign, operand):
                value, undefined, infinity = found = self.number(operand)
                return found if sign == "+" else Number(-as_number(value), undefined, -infinity)
            case Chain():
                return self._operation(node, *_binary(node))
            case Call(function) if function in (*SAME_LABELS, "as.numeric"):
                return self.number(arguments_of(node)["x"])
            case Call():
                return self._call(node, node.function.removeprefix("np."), arguments_of(node))
        raise cannot_export(node, "it is used both as a label and as a number")

    def _operation(self, node: Node, left: Node, operator: str, right: Node) -> Number:
        if operator == "%in%":
            among = self.constant(right)
            code = self.code(
                left, among if isinstance(among, tuple) else np.atleast_1d(among).tolist()
            )
            return Number(code.value >= 0, code.undefined)
        if operator in COMPARISONS and (self._is_label(left) or self._is_label(right)):
            return self._compared_labels(node, left, operator, right)
        a, b = self.number(left), self.number(right)
        if operator in ("&", "|"):
            undefined = (a.undefined & ~self.gaps(left)) | (b.undefined & ~self.gaps(right))
            return Number(a.truth & b.truth if operator == "&" else a.truth | b.truth, undefined)
        return operated(a, operator, b)

    def _call(self, node: Call, function: str, given: dict[str, Node]) -> Number:
        if function == "is.na":
            return Number(self.gaps(given["x"]))
        if function == "ifelse":
            return self._chosen(given, self.number)
        if function in (*READ_DATES, "local.time"):
            return self._from_time(node, given)
        if function in ("pmin", "pmax"):
            choose = np.minimum if function == "pmin" else np.maximum
            return extreme(choose, *map(self.number, node.arguments))
        if function == "round":
            return rounded(self.number(given["x"]), int(self.constant(given.get("digits"), 0)))
        if function == "log" and "base" in given:
            top, bottom = (Call("log", (given[name],)) for name in ("x", "base"))
            return self._operation(node, top, "/", bottom)
        if function not in (*UNARY, "log"):
            raise cannot_export(node, f"{function}() does not give a number for each row")
        return applied(function, self.number(given["x"]))

    def _chosen(self, given: dict[str, Node], branch: Callable[[Node], Number]) -> Number:
        test, yes, no = self.number(given["test"]), branch(given["yes"]), branch(given["no"])
        value, undefined, infinity = map(partial(where, test.truth), yes, no)
        return Number(value, test.undefined | undefined, infinity)

    def _from_time(self, node: Call, given: dict[str, Node]) -> Number:
        time, tz = given["x"], given.get("tz")
        is_zoned = isinstance(time, Name) and self.kinds[time.name] == "zoned date"
        if isinstance(tz, Name) or (tz is None and is_zoned and node.function != "as.Date.1"):
            raise cannot_export(
                node, "its times had offsets from UTC, and no named zone such as 'Europe/Berlin'"
            )
        days, undefined, _ = self.number(time)
        if tz is not None:
            zone = zone_named(self.constant(tz))
            undefined = undefined | zone.is_unknown_at(days)
            days = zone.from_clock(days) if node.function == "local.time" else zone.to_clock(days)
        if node.function not in CLOCK_FUNCTIONS:
            return Number(np.floor(days) if node.function == "as.Date" else days, undefined)
        clock = Clock(days)
        readings = {
            "hour": np.floor(clock.hours),
            "wday": clock.weekday(self.constant(given.get("week_start"), 7)) + 1,
            "yday": clock.yday,
            "month": clock.month + 1,
            "year": clock.year,
            "time.of.day": clock.hours,
            "day.of.week": clock.weekday(1) + 1,
            "day.of.year": clock.leap_yday,
        }
        return Number(readings[node.function], undefined)

    def _clock_labels(self, node: Node) -> Sequence[str]:
        """Those of its readings 1, 2 and so on; or none."""
        if not isinstance(node, Call) or node.function not in ("wday", "month", "day.of.week"):
            return ()
        if node.function == "day.of.week":
            return WEEKDAYS
        if not self.constant((given := arguments_of(node)).get("label")):
            return ()
        first = int(self.constant(given.get("week_start"), 7)) - 1
        return MONTHS if node.function == "month" else (*WEEKDAYS[first:], *WEEKDAYS[:first])

    def _order(self, node: Node) -> Sequence[Any]:
        """The levels of an ordered factor; or none."""
        if isinstance(node, Name):
            return self.schema.orders.get(node.name, ())
        if isinstance(node, Call) and node.function in SAME_LABELS:
            given = arguments_of(node)
            is_ordered = node.function == "ordered" or self.constant(given.get("ordered"))
            return (
                self.constant(given["levels"])
                if is_ordered and "levels" in given
                else self._order(given["x"])
            )
        return self._clock_labels(node)

    def _is_label(self, node: Node) -> bool:
        match inner := bare(node):
            case Name(name) if self.kinds.get(name) == "text":
                return True
            case Literal(str()) | Call("interaction") | Chain(_, (":", *_)):
                return True
            case Call("ifelse"):
                return self._is_label(arguments_of(inner)["yes"])
        return bool(self._order(node))

    def _compared_labels(self, node: Node, left: Node, operator: str, right: Node) -> Number:
        if operator not in ("==", "!="):
            if not (order := self._order(left) or self._order(right)):
                raise cannot_export(node, "each database puts text in an order of its own")
            a, b = self.code(left, order), self.code(right, order)
            undefined = a.undefined | b.undefined | (a.value < 0) | (b.value < 0)
            return Number(COMPARISONS[operator](a.value, b.value), undefined)
        match bare(left), bare(right):
            case label, other if self.is_constant(label):
                same = self._operation(node, other, "%in%", label)
            case other, label if self.is_constant(label):
                same = self._operation(node, other, "%in%", label)
            case Name(first), Name(second) if self.kinds[first] == self.kinds[second] == "text":
                same = Number(
                    self.graph.node("same_text", (self.column(first), self.column(second)))
                )
            case _:
                raise cannot_export(node, "it compares two labels that are both computed")
        return same if operator == "==" else same._replace(value=~same.value)

    def code(self, node: Node, levels: Sequence[Any]) -> Number:
        """The position of its value among the levels, or -1."""
        if isinstance(node, Call) and node.function in SAME_LABELS:
            found = self.code((given := arguments_of(node))["x"], levels)
            if (allowed := self.constant(given.get("levels"))) is None:
                return found
            return Number(found.value, found.undefined | (self.code(given["x"], allowed).value < 0))
        if self.is_constant(node) and isinstance(value := self.constant(node), str):
            return Number(code_of(value, _by_text(levels)))
        match node:
            case Name(name) if self.kinds.get(name) == "text":
                return Number(code_of(self.column(name), _by_text(levels)))
            case Call("ifelse") if self._is_label(node):
                return self._chosen(arguments_of(node), partial(self.code, levels=levels))
            case Call("interaction", (only,)):
                return self.code(only, levels)
            case Call("interaction", (*first, last), keywords):
                separator = self.constant(dict(keywords).get("sep"), ".")
                return self._pair(
                    Call("interaction", tuple(first), keywords), separator, last, levels
                )
            case Chain(_, (":", *_)):
                return self._pair(*_binary(node), levels)
        found = self.number(node)
        if labels := self._clock_labels(node):
            codes = _by_text(levels)
            return Number(
                look_up(found.value - 1, np.array([codes.get(n, -1) for n in labels])),
                found.undefined,
            )
        if is_flag(found.value):
            yes, no = (_by_number(levels).get(truth, -1.0) for truth in (1, 0))
            return Number(where(found.value, yes, no), found.undefined)
        return Number(code_of(found.value, _by_number(levels)), found.undefined)

    def _pair(self, left: Node, separator: str, right: Node, levels: Sequence[Any]) -> Number:
        """Each level is cut in two wherever it can be."""
        cuts = [
            (*halves, code)
            for code, level in enumerate(levels)
            for halves in _halves(str(level), separator)
        ]
        first, second = (
            {text: j for j, text in enumerate(dict.fromkeys(cut[side] for cut in cuts))}
            for side in (0, 1)
        )
        a, b = self.code(left, list(first)), self.code(right, list(second))
        size = len(second) + 1  # a code of -1 then matches nothing
        codes = {float(first[one] * size + second[other]): code for one, other, code in cuts}
        return Number(code_of(a.value * size + b.value, codes), a.undefined | b.undefined)


def _halves(text: str, separator: str) -> Iterator[tuple[str, str]]:
    for at in range(len(text) + 1):
        if text.startswith(separator, at):
            yield text[:at], text[at + len(separator) :]


def _by_text(levels: Sequence[Any]) -> dict[str, float]:
    """The positions of the levels. A whole number may be written with or without its point."""
    whole = ((j, x) for j, x in enumerate(levels) if isinstance(x, float) and x.is_integer())
    return {str(int(x)): float(j) for j, x in whole} | {
        str(x): float(j) for j, x in enumerate(levels)
    }


def _by_number(levels: Sequence[Any]) -> dict[float, float]:
    found: dict[float, float] = {}
    for code, level in enumerate(levels):
        with suppress(ValueError):
            if abs(number := float({"True": 1, "False": 0}.get(level, level))) <= LARGEST:
                found.setdefault(number, float(code))
    return found
