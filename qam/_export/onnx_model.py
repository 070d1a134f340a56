"""A model's graph as an ONNX model, in double precision.

A value is a tensor whose first axis is the rows and whose last is the lanes. The copies of some rows have
an axis between those, and are computed in the branch of an If, which runs only if there are any.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto, helper, numpy_helper

from qam._data.variables import MISSING_LEVEL
from qam._errors import QAMError
from qam._export.graph import LARGEST, Column, Node, Table, Value, is_flag, needed_for, width_of
from qam._export.lowering import Lowered
from qam._version import __version__

_OPERATOR_SETS, _IR_VERSION = {"": 19, "ai.onnx.ml": 3}, 9
_FEW_BREAKS = 48  # are all compared at once; more are searched by halves
_DOUBLE, _INTEGER = TensorProto.DOUBLE, TensorProto.INT64
_DIRECT = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "power": "Pow",
    "minimum": "Min",
    "maximum": "Max",
    "negative": "Neg",
    "absolute": "Abs",
    "floor": "Floor",
    "exp": "Exp",
    "log": "Log",
    "sqrt": "Sqrt",
    "sin": "Sin",
    "less": "Less",
    "less_equal": "LessOrEqual",
    "greater": "Greater",
    "greater_equal": "GreaterOrEqual",
    "equal": "Equal",
    "same_text": "Equal",
    "bitwise_and": "And",
    "bitwise_or": "Or",
    "invert": "Not",
    "where": "Where",
}
_MEANINGS = {
    "text": "Text, in which {!r} is missing.",
    "number": "A number. NaN is missing.",
    "boolean": "1 for true, and 0 for false. NaN is missing.",
    "date": "Days since 1970-01-01, with the time of day as their fraction. NaN is missing.",
    "zoned date": "Days since 1970-01-01 in UTC, with the time of day as their fraction. NaN is missing.",
    "duration": "Days. NaN is missing.",
    "time": "Hours since midnight. NaN is missing.",
}


def to_onnx(lowered: Lowered) -> bytes:
    names = [column.name for column in lowered.columns]
    if "" in names:
        raise QAMError(
            "A column with no name cannot be an input of an ONNX model. Name it, and fit again."
        )
    output = next(name for name in ("quantiles" + "_" * j for j in count()) if name not in names)
    writer = _Writer(_Shared(lowered))
    result = writer.of(lowered.quantiles)
    if not needed_for([lowered.quantiles]):
        result = writer.add("Unsqueeze", result, writer.integers([0]))
    writer.nodes.append(helper.make_node("Identity", [result], [output]))
    inputs = [
        helper.make_tensor_value_info(
            c.name,
            TensorProto.STRING if c.kind == "text" else _DOUBLE,
            ["rows"],
            _MEANINGS[c.kind].format(writer.shared.gap_in(c)),
        )
        for c in lowered.columns
    ]
    shape = ["rows" if inputs else 1, len(lowered.taus)]
    outputs = [
        helper.make_tensor_value_info(
            output, _DOUBLE, shape, "A column for each quantile. NaN if there is no prediction."
        )
    ]
    graph = helper.make_graph(
        writer.nodes, "qam", inputs, outputs, list(writer.shared.constants.values())
    )
    sets = [helper.make_opsetid(*pair) for pair in _OPERATOR_SETS.items()]
    model = helper.make_model(
        graph,
        opset_imports=sets,
        ir_version=_IR_VERSION,
        producer_name="qam",
        producer_version=__version__,
    )
    helper.set_model_props(model, {"taus": json.dumps(lowered.taus)})
    return model.SerializeToString()


class _Shared:
    """What a branch shares with the graph around it."""

    def __init__(self, lowered: Lowered) -> None:
        prefixes = ("_" * j for j in count(1))
        prefix = next(p for p in prefixes if not any(c.name.startswith(p) for c in lowered.columns))
        self.names = (f"{prefix}{j}" for j in count())
        self.merges = defaultdict[int, list[Node]](list)  # by the number of their "copy" node
        self._with_blank_label = set[Column]()
        for node in needed_for([lowered.quantiles]):
            if node.operation == "code" and "" in node.data.keys:
                self._with_blank_label.add(node.arguments[0].data)
            if node.operation == "merge":
                self.merges[node.arguments[2].number].append(node)
        self.constants = dict[tuple[Any, ...], TensorProto]()

    def gap_in(self, column: Column) -> str:
        """The text that stands for a missing one, since a tensor of strings has no null."""
        return MISSING_LEVEL if column in self._with_blank_label else ""


class _Writer:
    """Writes a node when it is first needed, so that a look-up can have the shape in which it is used."""

    def __init__(self, shared: _Shared, outer: "_Writer | None" = None) -> None:
        self.shared, self.outer, self.nodes = shared, outer, list[NodeProto]()
        self.values, self.made = dict[int, str](), dict[tuple[Any, ...], str]()
        self.some = ""  # in a branch: which rows are copied

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        key = operator, inputs, repr(attributes)
        if key not in self.made:
            self.made[key] = next(self.shared.names)
            spare = [next(self.shared.names)] * (operator == "TopK")
            domain = "ai.onnx.ml" * (operator == "LabelEncoder")
            self.nodes.append(
                helper.make_node(
                    operator, inputs, [self.made[key], *spare], domain=domain, **attributes
                )
            )
        return self.made[key]

    def constant(self, value: Any, dtype: type = float) -> str:
        array: np.ndarray = np.asarray(value, dtype)
        key = array.dtype.str, array.shape, array.tobytes() if dtype is not object else repr(value)
        if key not in self.shared.constants:
            self.shared.constants[key] = numpy_helper.from_array(array, next(self.shared.names))
        return self.shared.constants[key].name

    def integers(self, values: Any) -> str:
        return self.constant(values, np.int64)

    def of(self, value: Value) -> str:
        if not isinstance(value, Node):
            return self.constant(np.atleast_1d(value), bool if is_flag(value) else float)
        if value.number not in self.values:
            self._prepare(value)
        return self.values[value.number]

    def _prepare(self, value: Node) -> None:
        """With a stack of its own, since a graph can be deeper than Python's."""
        waiting = [value]
        while waiting:
            node = waiting[-1]
            if before := [n for n in self._operands(node) if n.number not in self.values]:
                waiting += before
            elif waiting.pop().number not in self.values:
                self.values[node.number] = self._written(node)

    def _operands(self, node: Node) -> list[Node]:
        if (self.outer and node.copy is None) or node.operation in ("copy", "merge"):
            return []
        found = (
            _position_of(a) if isinstance(a, Node) and _table_of(a) is not None else a
            for a in node.arguments
        )
        return [_below_bucket(a) for a in found if isinstance(a, Node)]

    def _written(self, node: Node) -> str:
        if self.outer and node.copy is None:
            own = self.add("Compress", self.outer.of(node), self.some, axis=0)
            return self.add("Unsqueeze", own, self.integers([1]))
        add, operation, (first, *others) = self.add, node.operation, node.arguments or (None,)
        if operation in _DIRECT:
            return add(_DIRECT[operation], *map(self.of, node.arguments))
        if (table := _table_of(node)) is not None:
            return self._rows(node, table)
        match operation:
            case "column":
                return add("Unsqueeze", node.data.name, self.integers([1]))
            case "is_missing" if first.data.kind == "text":
                return add(
                    "Equal", self.of(first), self.constant([self.shared.gap_in(first.data)], object)
                )
            case "is_missing":
                return add("IsNaN", self.of(first))
            case "is_number":
                return add("LessOrEqual", add("Abs", self.of(first)), self.of(LARGEST))
            case "not_equal":
                return add("Not", add("Equal", self.of(first), self.of(others[0])))
            case "name" | "copied":
                return self.of(first)
            case "lanes":
                return add("Gather", self.of(first), self.integers(node.data), axis=-1)
            case "bucket":
                return add(
                    "Cast", add("Unsqueeze", self._position(node), self.integers([-1])), to=_DOUBLE
                )
            case "code":
                return self._code(first, node.data)
            case "mixed":
                return self._mixed(self.of(first), others[0], node)
            case "polynomial":
                powers = np.arange(width_of(others[0]) // node.width)
                return self._mixed(
                    add("Pow", self.of(first), self.constant(powers)), others[0], node
                )
            case "sort":
                return add("TopK", self.of(first), self.integers([node.width]), axis=-1, largest=0)
            case "over":
                return add(f"Reduce{node.data.capitalize()}", self.of(first), self.integers([1]))
            case "copy":
                rows = add("Shape", self.of(first), end=1)
                numbers = self.constant(np.arange(node.data[0])[:, None])
                return add("Expand", numbers, add("Concat", rows, self.integers([1, 1]), axis=0))
        return self._merged(node)

    def _position(self, value: Node) -> str:
        """As whole numbers, with no axis for the lanes."""
        last = self.integers([-1])
        if value.operation != "bucket" or (self.outer and value.copy is None):
            return self.add("Cast", self.add("Squeeze", self.of(value), last), to=_INTEGER)
        if len(value.data) > _FEW_BREAKS:
            return self.add(
                "Squeeze", self._searched(self.of(value.arguments[0]), value.data), last
            )
        passed = self.add("GreaterOrEqual", self.of(value.arguments[0]), self.constant(value.data))
        return self.add("ReduceSum", self.add("Cast", passed, to=_INTEGER), last, keepdims=0)

    def _searched(self, x: str, breaks: Sequence[float]) -> str:
        """How many of these rising breaks are at most x, by a binary search."""
        bits = len(breaks).bit_length()
        padded = self.constant(np.r_[-np.inf, breaks, np.full(2**bits - 1 - len(breaks), np.inf)])
        found = self.integers([0])
        for bit in reversed(range(bits)):
            tried = self.add("Add", found, self.integers([2**bit]))
            found = self.add(
                "Where",
                self.add("GreaterOrEqual", x, self.add("Gather", padded, tried)),
                tried,
                found,
            )
        return found

    def _rows(self, node: Node, table: np.ndarray) -> str:
        return self.add("Gather", self.constant(table), self._position(_position_of(node)))

    def _code(self, key: Node, table: Table) -> str:
        codes = table.rows[:, 0]
        if isinstance(table.keys[0], str):
            known = {"keys_strings": list(table.keys), "values_int64s": codes.astype(int).tolist()}
            return self.add(
                "Cast",
                self.add("LabelEncoder", self.of(key), **known, default_int64=-1),
                to=_DOUBLE,
            )
        keys = np.array(table.keys)[order := np.argsort(table.keys)]
        at = (
            self._searched(self.of(key), keys[1:].tolist()) if len(keys) > 1 else self.integers([0])
        )
        is_known = self.add("Equal", self.add("Gather", self.constant(keys), at), self.of(key))
        return self.add(
            "Where", is_known, self.add("Gather", self.constant(codes[order]), at), self.of(-1.0)
        )

    def _mixed(self, weights: str, rows: Value, node: Node) -> str:
        if not isinstance(rows, Node):
            return self.add("MatMul", weights, self.constant(np.reshape(rows, (-1, node.width))))
        inner, shape = self.integers([-2]), (rows.width // node.width, node.width)
        if (table := _table_of(rows)) is not None and (rows.copy or not self.outer):
            matrices = self._rows(rows, table.reshape(-1, *shape))
        else:
            matrices = self.add(
                "Reshape", self.of(rows), self.integers([0, *[0] * bool(self.outer), *shape])
            )
        products = self.add("Mul", self.add("Unsqueeze", weights, self.integers([-1])), matrices)
        return self.add("ReduceSum", products, inner, keepdims=0)

    def _merged(self, node: Node) -> str:
        """One branch gives all that is merged from the same copies."""
        _, other, copy = node.arguments
        some, merges = self.of(copy.arguments[0]), self.shared.merges[copy.number]
        if (key := ("If", copy.number)) not in self.made:
            branch, nothing = _Writer(self.shared, self), _Writer(self.shared)
            branch.some = self.add("Squeeze", some, self.integers([1]))
            counts = self.add(
                "CumSum", self.add("Cast", branch.some, to=_INTEGER), self.integers(0)
            )
            firsts = (
                branch.add("Gather", branch.of(n.arguments[0]), self.integers(0), axis=1)
                for n in merges
            )
            places = branch.add("Sub", counts, self.integers(1))
            then = branch._graph([branch.add("Gather", first, places) for first in firsts])
            zeros = self.constant(np.zeros((1, 1)))
            otherwise = nothing._graph([zeros] * len(merges))
            has_any = self.add(
                "Greater", self.add("ReduceSum", counts, keepdims=0), self.integers(0)
            )
            self.made[key] = next(self.shared.names)
            outputs = [f"{self.made[key]}.{n.number}" for n in merges]
            self.nodes.append(
                helper.make_node("If", [has_any], outputs, then_branch=then, else_branch=otherwise)
            )
        found = self.add("Where", some, f"{self.made[key]}.{node.number}", self.of(other))
        return self.add("Add", found, self.of(np.zeros(node.width)))

    def _graph(self, results: Sequence[str]) -> GraphProto:
        names = [next(self.shared.names) for _ in results]
        copies = [
            helper.make_node("Identity", [result], [name])
            for result, name in zip(results, names, strict=True)
        ]
        outputs = [helper.make_tensor_value_info(name, _DOUBLE, [None, None]) for name in names]
        return helper.make_graph([*self.nodes, *copies], next(self.shared.names), [], outputs)


def _table_of(node: Node) -> np.ndarray | None:
    """If it is some lanes of a look-up."""
    if node.operation == "lanes" and (table := _table_of(node.arguments[0])) is not None:
        return table[:, node.data]
    return node.data.rows if node.operation == "look_up" else None


def _position_of(node: Node) -> Node:
    return node.arguments[0] if node.operation == "look_up" else _position_of(node.arguments[0])


def _below_bucket(node: Node) -> Node:
    return node.arguments[0] if node.operation == "bucket" else node
