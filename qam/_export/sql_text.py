"""The text of one stage's expressions, and the tables that they look things up in."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qam._export.dialects import Dialect, number
from qam._export.graph import LARGEST, Node, Table, Value, is_flag

ROWS = "r"  # the alias of the stage before
_LONGEST_CASE = 32  # branches; more labels are a join, and more breaks a tree
_LONGEST_NAME = 40
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _ATOM = range(7)
_INFIX = {
    "bitwise_or": ("OR", _OR),
    "bitwise_and": ("AND", _AND),
    "less": ("<", _COMPARISON),
    "less_equal": ("<=", _COMPARISON),
    "greater": (">", _COMPARISON),
    "greater_equal": (">=", _COMPARISON),
    "equal": ("=", _COMPARISON),
    "not_equal": ("<>", _COMPARISON),
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    "multiply": ("*", _PRODUCT),
}
_SUMMARIES = {"mean": "AVG", "min": "MIN", "max": "MAX"}


class Names:
    """Makes short and plain names, since engines differ in the case, length and letters that they allow."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken, self._counts = {name.lower() for name in taken}, dict[str, int]()

    def new(self, wish: str) -> str:
        letters = unicodedata.normalize("NFKD", wish).encode("ascii", "ignore").decode().lower()
        stem = "_".join(re.findall(r"[a-z0-9]+", letters))
        stem = stem if stem[:1].isalpha() else f"v{stem}"
        name = stem = (
            stem if len(stem) <= _LONGEST_NAME else f"{stem[: _LONGEST_NAME - 8]}_{stem[-7:]}"
        )
        while name in self._taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}_{self._counts[stem]}"
        self._taken.add(name)
        return name


@dataclass
class LookUp:
    """A table of the query. Only the columns that are read are written."""

    name: str
    table: Table
    used: set[int] = field(default_factory=set)

    @property
    def is_sparse(self) -> bool:
        """Whether most rows are zero. They are then left out."""
        return not self.table.keys and bool(self.table.rows.any(axis=1).mean() < 0.5)

    def text(self, dialect: Dialect) -> str:
        used, (rows, keys) = sorted(self.used), (self.table.rows, self.table.keys)
        names = ["id", *(f"c{j}" for j in used)]
        kept = np.flatnonzero(rows.any(axis=1)) if self.is_sparse else np.arange(len(rows))
        cells = [
            [literal(dialect, keys[i]) if keys else str(i), *map(number, row)]
            for i, row in zip(kept.tolist(), rows[kept][:, used].tolist(), strict=True)
        ]
        first = 0 if keys and not isinstance(keys[0], str) else 1
        cells[0][first:] = (
            dialect.call("double", cell) for cell in cells[0][first:]
        )  # it sets their types
        return dialect.step_of_rows(self.name, names, cells)


def literal(dialect: Dialect, key: str | float) -> str:
    return dialect.text(key) if isinstance(key, str) else number(key)


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


@dataclass
class Expressions:
    """For one SELECT. It gathers the `joins` that its expressions need."""

    dialect: Dialect
    columns: Mapping[int, str]  # of the stage before, by the numbers of their nodes
    look_ups: dict[Table, LookUp]
    names: Names  # of the query's steps
    partition: str = ""  # the column that a row's copies share
    joins: dict[tuple[int, Table], tuple[str, str]] = field(
        default_factory=dict
    )  # the alias and the clause

    def column(self, name: str) -> str:
        return f"{ROWS}.{self.dialect.identifier(name)}"

    def of(self, value: Value) -> str:
        return self._text(value).text

    def definition(self, node: Node) -> str:
        """Of a new column. Not every engine has booleans, so a flag is stored as 1 or 0."""
        text = self._operation(node).text
        return f"CASE WHEN {text} THEN 1 ELSE 0 END" if is_flag(node) else text

    def _text(self, value: Value) -> _Text:
        if not isinstance(value, Node):
            if is_flag(value):
                return _Text(f"1 = {int(value)}", _COMPARISON)
            return _Text(text := number(float(value)), _PRODUCT if text.startswith("-") else _ATOM)
        if value.number not in self.columns:
            return self._operation(value)
        column = self.column(self.columns[value.number])
        return _Text(f"{column} = 1", _COMPARISON) if is_flag(value) else _Text(column)

    def _operation(self, node: Node) -> _Text:
        operation, call = node.operation, self.dialect.call
        if operation == "field":
            alias, look_up = self._joined(node, *node.data)
            text = f"{alias}.{self.dialect.identifier(f'c{node.data[1]}')}"
            return _Text(f"COALESCE({text}, 0)" if look_up.is_sparse else text)
        if operation == "code" and len(node.data.keys) > _LONGEST_CASE:
            return _Text(
                f"COALESCE({self._joined(node, node.data, 0)[0]}.{self.dialect.identifier('c0')}, -1)"
            )
        if operation in ("name", "copied"):
            return self._text(node.arguments[0])
        if (
            operation in ("add", "subtract")
            and not isinstance(last := node.arguments[1], Node)
            and last < 0
        ):
            sign = "-" if operation == "add" else "+"
            return _Text(
                f"{self._text(node.arguments[0]).within(_SUM)} {sign} {number(-last)}", _SUM
            )
        first, *others = texts = list(map(self._text, node.arguments))
        if operation in _INFIX:
            symbol, binding = _INFIX[operation]
            return _Text(
                f"{first.within(binding)} {symbol} {others[0].within(binding + 1)}", binding
            )
        match operation:
            case "divide":  # some engines divide two whole numbers with a remainder
                is_float = not isinstance(last := node.arguments[1], Node)
                divisor = (
                    number(last, is_float=True) if is_float else call("double", others[0].text)
                )
                return _Text(f"{first.within(_PRODUCT)} / {divisor}", _PRODUCT)
            case "negative":
                return _Text(f"0 - {first.within(_PRODUCT)}", _SUM)
            case "invert":
                return _Text(f"NOT {first.within(_ATOM)}", _NOT)
            case "where":
                return _Text(
                    f"CASE WHEN {first.text} THEN {others[0].text} ELSE {others[1].text} END"
                )
            case "same_text":
                return _Text(
                    f"CASE WHEN {first.text} = {others[0].text} THEN 1 ELSE 0 END = 1", _COMPARISON
                )
            case "is_missing":
                return _Text(f"{first.text} IS NULL", _COMPARISON)
            case "is_number":
                return _Text(
                    f"COALESCE({call('absolute', first.text)}, 1e101) <= {number(LARGEST)}",
                    _COMPARISON,
                )
            case "exp":  # PostgreSQL raises an error where a result, or its product, underflows
                return _Text(
                    call("exp", call("minimum", call("maximum", first.text, "-300"), "700"))
                )
            case "bucket":
                return _Text(_bucket(first.within(_SUM), node.data, 0))
            case "code":
                pairs = zip(node.data.keys, node.data.rows[:, 0], strict=True)
                cases = " ".join(
                    f"WHEN {literal(self.dialect, key)} THEN {number(code)}" for key, code in pairs
                )
                return _Text(f"CASE {first.within(_ATOM)} {cases} ELSE -1 END")
            case "over":
                summary = f"{_SUMMARIES[node.data]}({call('double', first.text)})"
                return _Text(f"{summary} OVER (PARTITION BY {self.column(self.partition)})")
        return _Text(call(operation, *(text.text for text in texts)))

    def _joined(self, node: Node, table: Table, column: int) -> tuple[str, LookUp]:
        if table not in self.look_ups:
            self.look_ups[table] = LookUp(self.names.new(f"{node.step.name} table"), table)
        look_up, (key,) = self.look_ups[table], node.arguments
        look_up.used.add(column)
        if (join := (key.number, table)) not in self.joins:
            on, quoted = (
                self._text(key).within(_SUM),
                self.dialect.identifier,
            )  # which may add joins first
            # SQLite indexes the table only if the key has no type affinity, which a plus removes.
            on = f"+({on})" if self.dialect.name == "sqlite" else on
            alias = f"t{len(self.joins) + 1}"
            self.joins[join] = (
                alias,
                f"LEFT JOIN {quoted(look_up.name)} {alias} ON {alias}.{quoted('id')} = {on}",
            )
        return self.joins[join][0], look_up


def _bucket(x: str, breaks: tuple[float, ...], first: int) -> str:
    """`first` counts the breaks before these."""
    if not breaks:
        return str(first)
    return f"CASE {' '.join(_branches(x, breaks, first))} END"


def _branches(x: str, breaks: tuple[float, ...], first: int) -> Iterator[str]:
    size = len(breaks) // _LONGEST_CASE and int(
        np.sqrt(len(breaks))
    )  # of those between two branches
    for start in range(0, len(breaks) + 1, size + 1):
        inner = _bucket(x, breaks[start : start + size], first + start)
        is_last = start + size >= len(breaks)
        yield (
            f"ELSE {inner}"
            if is_last
            else f"WHEN {x} < {number(breaks[start + size])} THEN {inner}"
        )
