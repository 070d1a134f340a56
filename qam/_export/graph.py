"""A graph of plain operations on the rows of a table, which NumPy's own calls build.

A value has one or more lanes in each row, such as one for each τ, and a single lane broadcasts. It is a
`Node`, or else a NumPy constant, so whatever does not depend on the row is worked out at once. Engines
disagree about NaN, NULL and errors. So only a column and a result may be missing, and no operation is
ever given an argument outside its domain.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

Value: TypeAlias = Any  # a Node, a number, a NumPy boolean, or a vector with an entry for each lane

LARGEST = 1e100  # a number beyond this counts as infinite, so that no product of a few overflows
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGICAL = ("bitwise_and", "bitwise_or", "invert")
ARITHMETIC = ("add", "subtract", "multiply", "divide", "power", "minimum", "maximum")
UNARY = ("negative", "absolute", "floor", "exp", "log", "sqrt", "sin")
_FLAGS = (*COMPARISONS, *LOGICAL, "is_missing", "is_number", "same_text")
_NEUTRAL: dict[str, float] = {
    "add": 0,
    "subtract": 0,
    "multiply": 1,
    "divide": 1,
    "power": 1,
    "bitwise_or": 0,
}
_NEUTRAL |= {"bitwise_and": 1, "minimum": np.inf, "maximum": -np.inf}
_ABSORBING = {"multiply": 0, "bitwise_and": 0, "bitwise_or": 1}
_COMMUTATIVE = ("add", "multiply", "minimum", "maximum", "bitwise_and", "bitwise_or")

COMPOSITES: dict[Any, Callable[..., Value]] = {}  # NumPy's other functions, in terms of these


class Column(NamedTuple):
    name: str
    kind: str  # text, number, boolean, date, zoned date, duration or time


@dataclass(frozen=True, eq=False)
class Step:
    """Some nodes that belong together, such as those of one term."""

    name: str


@dataclass(frozen=True, eq=False)
class Table:
    """A row of numbers for each key. With no keys, those are the positions."""

    rows: np.ndarray
    keys: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Node(NDArrayOperatorsMixin):
    graph: "Graph"
    number: int  # its arguments have lower ones
    operation: str
    arguments: tuple[Value, ...]
    data: Any
    width: int
    step: Step
    copy: int | None  # the number of the "copy" node, if this has a value for each copy of a row

    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        raise TypeError("A node's truth depends on the row.")

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Value, out: Any = None
    ) -> Value:
        if ufunc in COMPOSITES:
            return COMPOSITES[ufunc](*inputs)
        return elementwise(ufunc.__name__, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Value:
        return COMPOSITES[function](*args, **kwargs)

    def clip(self: Value, low: Value = -np.inf, high: Value = np.inf) -> Value:
        return np.minimum(np.maximum(self, low), high)


@dataclass
class Graph:
    """The same operation on the same arguments is the same node."""

    step: Step = Step("columns")
    _nodes: dict[Hashable, Node] = field(default_factory=dict)
    _tables: dict[Hashable, Table] = field(default_factory=dict)

    def begin(self, name: str) -> None:
        """The nodes that follow belong to a step of this name."""
        self.step = Step(name)

    def node(
        self, operation: str, arguments: Sequence[Value], data: Hashable = None, width: int = 1
    ) -> Node:
        key = operation, data, *map(_identity, arguments)
        if (found := self._nodes.get(key)) is None:
            number, copies = len(self._nodes), (a.copy for a in nodes_among(arguments))
            copy = number if operation == "copy" else next((c for c in copies if c), None)
            own = tuple(arguments), data, width, self.step, None if operation == "merge" else copy
            found = self._nodes[key] = Node(self, number, operation, *own)
        return found

    def table(self, rows: np.ndarray, keys: tuple[Any, ...] = ()) -> Table:
        rows = np.nan_to_num(np.asarray(rows, float)).clip(-LARGEST, LARGEST)
        return self._tables.setdefault((_identity(rows), keys), Table(rows, keys))

    def column(self, column: Column) -> Node:
        return self.node("column", (), column)


def _identity(value: Value) -> Hashable:
    if isinstance(value, Node):
        return value.number
    return np.shape(value), np.asarray(value, float).tobytes()


def nodes_among(values: Iterable[Value]) -> list[Node]:
    return [value for value in values if isinstance(value, Node)]


def needed_for(values: Iterable[Value]) -> list[Node]:
    """Those nodes and all that they depend on, with each after its arguments."""
    found, waiting = dict[int, Node](), nodes_among(values)
    while waiting:
        if (node := waiting.pop()).number not in found:
            found[node.number] = node
            waiting += nodes_among(node.arguments)
    return [found[number] for number in sorted(found)]


def width_of(value: Value) -> int:
    return value.width if isinstance(value, Node) else np.size(value)


def is_flag(value: Value) -> bool:
    if isinstance(value, Node):
        return value.operation in _FLAGS or (
            value.operation == "name" and is_flag(*value.arguments)
        )
    return np.asarray(value).dtype == bool


def is_always(value: Value, constant: float) -> bool:
    return not isinstance(value, Node) and bool(np.all(value == constant))


def as_number(value: Value) -> Value:
    """A flag counts as 1 or 0."""
    return where(value, 1.0, 0.0) if is_flag(value) else value


def elementwise(operation: str, *arguments: Value) -> Value:
    """The NumPy function of that name. An argument that changes nothing is left out."""
    if not (nodes := nodes_among(arguments)):
        return getattr(np, operation)(*arguments)
    if operation not in LOGICAL:
        arguments = tuple(map(as_number, arguments))
    if operation in _COMMUTATIVE and not isinstance(arguments[0], Node):
        arguments = arguments[::-1]
    first, last, width = arguments[0], arguments[-1], max(map(width_of, arguments))
    if operation in _NEUTRAL and is_always(last, _NEUTRAL[operation]):
        return widened(first, width)
    if operation in _ABSORBING and is_always(last, _ABSORBING[operation]):
        return widened(last, width)
    if operation == "invert" and first.operation == "invert":
        return first.arguments[0]
    assert operation in (*ARITHMETIC, *UNARY, *COMPARISONS, *LOGICAL), operation
    return nodes[0].graph.node(operation, arguments, None, width)


def where(flag: Value, yes: Value, no: Value) -> Value:
    if not (nodes := nodes_among((flag, yes, no))):
        return np.asarray(np.where(flag, yes, no))[()]
    if is_flag(yes) and is_flag(no):
        return (flag & yes) | (~flag & no)
    yes, no, width = as_number(yes), as_number(no), max(map(width_of, (flag, yes, no)))
    if is_always(flag, True) or _identity(yes) == _identity(no):
        return widened(yes, width)
    if is_always(flag, False):
        return widened(no, width)
    return nodes[0].graph.node("where", (flag, yes, no), None, width)


def _select(flags: Sequence[Value], choices: Sequence[Value], default: Value) -> Value:
    for flag, choice in zip(flags[::-1], choices[::-1], strict=True):
        default = where(flag, choice, default)
    return default


COMPOSITES |= {np.where: where, np.select: _select}


def any_of(flags: Iterable[Value]) -> Value:
    return reduce(np.bitwise_or, flags, np.False_)


def all_of(flags: Iterable[Value]) -> Value:
    return reduce(np.bitwise_and, flags, np.True_)


def lanes(value: Value, positions: Any) -> Value:
    """Some of a value's lanes, in any order."""
    at = np.atleast_1d(np.arange(width_of(value))[positions])
    if not isinstance(value, Node):
        return np.atleast_1d(value)[at] if len(at) > 1 else np.atleast_1d(value)[at[0]]
    if np.array_equal(at, np.arange(value.width)):
        return value
    if is_flag(value):
        return lanes(as_number(value), at) > 0
    return value.graph.node("lanes", (value,), tuple(at.tolist()), len(at))


def widened(value: Value, width: int) -> Value:
    return value if width_of(value) == width else lanes(value, np.zeros(width, int))


def side_by_side(values: Sequence[Value]) -> Value:
    """One lane from each."""
    return sum(value * unit for value, unit in zip(values, np.eye(len(values)), strict=True))


def across_lanes(function: np.ufunc, value: Value) -> Value:
    """The least or the greatest."""
    while (width := width_of(value)) > 1:
        half = -(-width // 2)
        value = function(lanes(value, slice(half)), lanes(value, slice(width - half, width)))
    return value


def mixed(weights: Value, rows: Value) -> Value:
    """Σ weightⱼ rowⱼ, where the lanes of `rows` hold one row after another."""
    weights, rows = as_number(weights), rows if isinstance(rows, Node) else np.ravel(rows)
    if (count := width_of(weights)) == 1:
        return weights * rows
    if not (nodes := nodes_among((weights, rows))):
        return weights @ rows.reshape(count, -1)
    return nodes[0].graph.node("mixed", (weights, rows), None, width_of(rows) // count)


def polynomial(t: Value, coefficients: Value, degree: int) -> Value:
    """As `mixed`, with the powers of one lane t for weights."""
    if not isinstance(t, Node) or not degree:
        return mixed(t ** np.arange(degree + 1.0) if degree else 1.0, coefficients)
    width = width_of(coefficients) // (degree + 1)
    return t.graph.node("polynomial", (t, coefficients), None, width)


def bucket(x: Value, breaks: np.ndarray) -> Value:
    """How many of these rising breaks are at most x."""
    if not isinstance(x, Node) or not len(breaks):
        return float(np.searchsorted(breaks, x, "right")) if len(breaks) else 0.0
    return x.graph.node("bucket", (x,), tuple(np.asarray(breaks, float).tolist()))


def look_up(position: Value, rows: np.ndarray) -> Value:
    """The row at that position."""
    rows = np.reshape(rows, (len(rows), -1)).astype(float)
    if not isinstance(position, Node) or (rows == rows[0]).all():
        return lanes(rows[0 if isinstance(position, Node) else int(position)], slice(None))
    return position.graph.node("look_up", (position,), position.graph.table(rows), rows.shape[1])


def code_of(key: Value, codes: Mapping[Any, float]) -> Value:
    """For a number or a column of text. It is -1 for any other key."""
    if not isinstance(key, Node) or not codes:
        return float(codes.get(key, -1) if codes else -1)
    table = key.graph.table(np.c_[list(codes.values())], tuple(codes))
    return key.graph.node("code", (as_number(key),), table)


def in_order(value: Value) -> Value:
    """With its lanes sorted."""
    if not isinstance(value, Node):
        return np.sort(np.atleast_1d(value))
    return value.graph.node("sort", (value,), None, value.width) if value.width > 1 else value


def named(value: Value, names: Sequence[str]) -> Value:
    """The same value. A reader of the SQL finds each lane under its name."""
    if not isinstance(value, Node):
        return value
    return value.graph.node("name", (widened(value, len(names)),), tuple(names), len(names))


@dataclass(frozen=True)
class Copies:
    """Several copies of each of some rows. Whatever is computed from `number` is computed on each."""

    number: Node

    @classmethod
    def of(cls, some: Node, count: int) -> "Copies":
        return cls(some.graph.node("copy", (some,), (count, some.graph.step)))

    def only_here(self, value: Value) -> Value:
        """What is computed from this is not computed on the other rows."""
        return self.number.graph.node(
            "copied", (as_number(value), self.number), None, width_of(value)
        )

    def over(self, summary: str, value: Value) -> Value:
        """The mean, min or max over a row's copies."""
        if not isinstance(value, Node) or value.copy is None:
            return value
        return value.graph.node("over", (value, self.number), summary, value.width)

    def merged(self, pairs: Mapping[Any, tuple[Value, Value]]) -> dict[Any, Value]:
        """Back to one of each row: the first value of a pair if it was copied, and else the second."""
        graph, found = self.number.graph, {}
        for key, (own, other) in pairs.items():
            found[key], arguments = other, (own, other, self.number)
            if isinstance(own, Node) and own.copy is not None:
                found[key] = graph.node("merge", arguments, None, max(own.width, width_of(other)))
        return found
