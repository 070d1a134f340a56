"""The same graph with one lane in each node, since a column of SQL holds one number."""

from collections.abc import Iterator, Sequence

import numpy as np

from qam._export.graph import Graph, Node, Value, elementwise, needed_for, where

_SUMMANDS = 16  # in one chain: engines limit the depth of an expression
_AS_THEY_ARE = ("column", "is_missing", "is_number", "same_text", "bucket", "code", "copy")


def by_lane(values: Sequence[Value]) -> list[list[Value]]:
    """The lanes of each value. A look-up becomes one "field" for each column of its table."""
    graph, known = Graph(), dict[int, list[Value]]()

    def lanes_of(value: Value) -> list[Value]:
        return known[value.number] if isinstance(value, Node) else list(np.atleast_1d(value))

    for node in needed_for(values):
        graph.step = node.step
        known[node.number] = _lanes(graph, node, *map(lanes_of, node.arguments))
    return list(map(lanes_of, values))


def _lanes(graph: Graph, node: Node, *arguments: list[Value]) -> list[Value]:
    operation, data, width = node.operation, node.data, node.width
    each = [[own[j % len(own)] for own in arguments] for j in range(width)]
    match operation, *arguments:
        case "lanes", value:
            return [value[j] for j in data]
        case "look_up", [position]:
            if not isinstance(position, Node):
                return list(data.rows[int(position)])
            varies = np.ptp(data.rows, axis=0) > 0
            return [
                graph.node("field", (position,), (data, j)) if varies[j] else data.rows[0, j]
                for j in range(width)
            ]
        case "mixed", weights, rows:
            return [
                _sum([w * c for w, c in zip(weights, rows[j::width], strict=True)])
                for j in range(width)
            ]
        case "polynomial", [t], coefficients:
            return [_horner(t, coefficients[j::width]) for j in range(width)]
        case "sort", value:
            return _sorted(list(value))
        case "name", value:
            pairs = zip(value, data, strict=True)
            return [
                graph.node("name", (x,), name) if isinstance(x, Node) else x for x, name in pairs
            ]
        case "where", *_:
            return [where(*own) for own in each]
        case "over" | "copied" | "merge", *_:
            return [graph.node(operation, own, data) for own in each]
    if operation in _AS_THEY_ARE:
        return [graph.node(operation, each[0], data)]
    return [elementwise(operation, *own) for own in each]


def _sum(terms: list[Value]) -> Value:
    while len(terms) > _SUMMANDS:
        terms = [sum(terms[j : j + _SUMMANDS]) for j in range(0, len(terms), _SUMMANDS)]
    return sum(terms)


def _horner(t: Value, coefficients: Sequence[Value]) -> Value:
    value: Value = 0.0
    for coefficient in reversed(coefficients):
        value = value * t + coefficient
    return value


def _sorted(values: list[Value]) -> list[Value]:
    for i, j in _merge_exchanges(len(values)):
        values[i], values[j] = np.minimum(values[i], values[j]), np.maximum(values[i], values[j])
    return values


def _merge_exchanges(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's sorting network (Knuth 1998, algorithm 5.2.2M): the pairs to put in order, in turn."""
    top = 1 << (count - 1).bit_length() >> 1
    for bit in (top >> shift for shift in range(top.bit_length())):
        half, rest, gap = top, 0, bit
        while gap:
            yield from ((i, i + gap) for i in range(count - gap) if i & bit == rest)
            half, rest, gap = half >> 1, bit, half - bit
