"""Which nodes of a graph with single lanes become columns of a query, and in which of its stages."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import NamedTuple

from qam._export.graph import Node, Step, Table, Value, needed_for, nodes_among

_DEEPEST = 48  # SQLite's parser has a stack of 100 entries, of which a call takes about 4
_ALWAYS_COLUMNS = ("column", "name", "over", "copy", "merge")
_CHAINED = ("add", "subtract", "multiply", "divide", "bitwise_and", "bitwise_or")
_REPEATING = ("bucket", "copy")  # their text holds their argument more than once


class Stage(NamedTuple):
    """New columns, which need only those of earlier stages."""

    step: Step
    nodes: list[Node]
    kept: set[int]  # the numbers of the earlier columns that are still needed after it
    depth: int  # of its deepest expression, or more


def stages_of(results: Sequence[Value]) -> list[Stage]:
    """The table's columns come first. Rows are copied in one stage, and their copies merged in another."""
    nodes = needed_for(results)
    columns = _columns(nodes, results)
    firsts = {n.arguments[2].number: n.number for n in reversed(nodes) if n.operation == "merge"}
    groups = defaultdict[tuple[int, bool, Step], list[Node]](list)
    for node in (node for node in nodes if node.number in columns and node.operation != "column"):
        # Between two merges, what every row needs is worked out before any rows are copied.
        period = sum(first <= node.number for first in firsts.values())
        groups[period, node.copy is not None, node.step].append(node)
    layers = [(Step("columns"), [node for node in nodes if node.operation == "column"])]
    for (*_, step), own in sorted(groups.items(), key=lambda group: group[0][:2]):
        layers += ((step, layer) for layer in _layers(own, columns))
    needed, stages = set(_read_by(results, columns)), []
    for step, layer in reversed(layers):
        needed -= {node.number for node in layer}
        stages.append(
            Stage(step, layer, set(needed), max((columns[n.number] for n in layer), default=0))
        )
        needed.update(*(_read_by(node.arguments, columns) for node in layer))
        needed.update(n.arguments[2].arguments[0].number for n in layer if n.operation == "merge")
    return stages[::-1]


def _columns(nodes: Sequence[Node], results: Sequence[Value]) -> dict[int, int]:
    """The numbers of those that are named, used more than once or nested too deeply, with their depths."""
    uses, found = Counter(node.number for node in nodes_among(results)), set[int]()
    joins = set[tuple[int, Table]]()
    for node in reversed(nodes):
        count = uses[node.number]
        if node.operation in _ALWAYS_COLUMNS or (count > 1 and not _is_short(node)):
            found.add(node.number)
            count = 1
        if node.operation == "field":  # all the fields of a row share one join
            count = (join := (node.arguments[0].number, node.data[0])) not in joins
            joins.add(join)
        for argument in nodes_among(node.arguments):
            uses[argument.number] += count * (1 + (node.operation in _REPEATING))
            if node.operation == "copy":
                found.add(argument.number)
    depths, columns = dict[int, int](), dict[int, int]()
    for node in nodes:
        steps = [1 if node.operation in _CHAINED else 4, 4, 4]
        own = (
            depths[a.number] + n
            for a, n in zip(node.arguments, steps, strict=False)
            if isinstance(a, Node)
        )
        if (depth := max(own, default=0)) > _DEEPEST or node.number in found:
            columns[node.number] = depth
        depths[node.number] = depth * (node.number not in columns)
    return columns


def _is_short(node: Node) -> bool:
    """Whether it is better written out again wherever it is used."""
    if node.operation == "subtract":  # a covariate less its origin, or less the start of its piece
        return getattr(node.arguments[1], "operation", "field") == "field"
    return node.operation in ("field", "copied", "is_missing", "invert")


def _read_by(values: Iterable[Value], columns: Container[int]) -> Iterator[int]:
    """The columns that the text of these values names."""
    waiting, seen = nodes_among(values), set[int]()
    while waiting:
        if (node := waiting.pop()).number not in seen:
            seen.add(node.number)
            if node.number in columns:
                yield node.number
            else:
                waiting += nodes_among(node.arguments)


def _layers(nodes: Sequence[Node], columns: Container[int]) -> list[list[Node]]:
    places, layers = dict[int, int](), defaultdict[int, list[Node]](list)
    for node in nodes:
        before = (places.get(number, -1) for number in _read_by(node.arguments, columns))
        places[node.number] = place = 1 + max(before, default=-1)
        layers[place].append(node)
    return [layers[place] for place in sorted(layers)]
