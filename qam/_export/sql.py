"""A model's graph as one SELECT, with a chain of named steps before it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from qam._errors import QAMError, TooLarge
from qam._export.dialects import Dialect
from qam._export.graph import Node, Table, Value, needed_for
from qam._export.lowering import Lowered
from qam._export.scalars import by_lane
from qam._export.sql_plan import Stage, stages_of
from qam._export.sql_text import ROWS, Expressions, LookUp, Names

_NUMERAL = re.compile(r"-?\d+(\.\d+)?")
_MOST_COLUMNS = 1600  # PostgreSQL's limit, which is the lowest of the engines that are tested
_SQLITE_DEPTH, _DEPTH_OF_A_STEP = 800, 8
_MOST_IDLE = 30  # columns that are passed on although nothing needs them, so that a step can say *


def to_sql(lowered: Lowered, table: Any, dialect_name: Any, keep: Any, contributions: Any) -> str:
    dialect = Dialect.named(dialect_name)
    keep = list(keep) if np.iterable(keep) and not isinstance(keep, str) else [keep]
    if not all(isinstance(name, str) for name in keep):
        raise QAMError(f"keep must name a column, or be a list of such names, not {keep!r}.")
    if contributions not in (True, False):
        raise QAMError(f"contributions must be True or False, not {contributions!r}.")
    names = [dialect.result_name(f"q{tau}") for tau in lowered.taus]
    shown = lowered.contributions if contributions else {}
    is_single = len(lowered.taus) == 1
    names += (
        dialect.result_name(label if is_single else f"{label} q{tau}") for label, tau in shown
    )
    if repeated := [
        name for name, count in Counter(n.lower() for n in (*keep, *names)).items() if count > 1
    ]:
        raise QAMError(f"The query would return two columns named {repeated[0]!r}.")
    read = [column.name for column in lowered.columns] if dialect.ignores_case else []
    if twins := [name for name in read if sum(name.lower() == n.lower() for n in read) > 1]:
        raise QAMError(
            f"The dialect {dialect.name} cannot tell the columns {twins[0]!r} and {twins[1]!r} apart. "
            "Rename one, and fit again."
        )
    results = [lane for own in by_lane([lowered.quantiles, *shown.values()]) for lane in own]
    return _Query(dialect, _parts(table), keep).text(dict(zip(names, results, strict=True)))


def _parts(table: Any) -> Sequence[str]:
    parts = table.split(".") if isinstance(table, str) else table
    if (
        not isinstance(parts, list | tuple)
        or not parts
        or not all(isinstance(p, str) and p for p in parts)
    ):
        raise QAMError(
            "table must be a name such as 'orders' or 'sales.orders', or a list of its parts, not "
            f"{table!r:.60}."
        )
    return parts


def _spelled_in_digits(nodes: Iterable[Node]) -> set[int]:
    """The columns of text with labels such as "10" or "2.5", and with none such as "10.0"."""
    labels = defaultdict[int, list[str]](list)
    for node in (node for node in nodes if node.operation == "code"):
        labels[node.arguments[0].number] += (key for key in node.data.keys if isinstance(key, str))
    numerals = {at: [*filter(_NUMERAL.fullmatch, own)] for at, own in labels.items()}
    return {
        at
        for at, own in numerals.items()
        if own and not any("." in n and n[-1] == "0" for n in own)
    }


def _wish(node: Node) -> str:
    """A name for its column."""
    if node.operation == "is_number":
        return f"has {node.arguments[0].data.name}"
    return node.data if node.operation == "name" else "code" if node.operation == "code" else "v"


class _Query:
    """Each step selects from the one before."""

    def __init__(self, dialect: Dialect, table: Sequence[str], keep: Sequence[str]) -> None:
        self.dialect, self.quoted, self.steps = dialect, dialect.identifier, list[str]()
        self.step_names, self.column_names = Names(table), Names()
        self.source = ".".join(map(self.quoted, table))
        self.keys = {key: self.column_names.new(f"key {key}") for key in keep}
        self.carried = list(self.keys.values())  # the columns that are no node's
        self.columns, self.look_ups = dict[int, str](), dict[Table, LookUp]()
        self.uncopied, self.partition = (self.source, self.columns), ""
        self.depth, self.milestones = 0, list[str]()

    def text(self, results: Mapping[str, Value]) -> str:
        first, *stages = stages_of(list(results.values()))
        nodes = needed_for(results.values())
        is_shuffled = any(node.operation in ("field", "code", "copy") for node in nodes)
        order = (
            self.column_names.new("row") if is_shuffled and self.dialect.engine.keeps_order else ""
        )
        self._read(first, order, _spelled_in_digits(nodes))
        for step, group in groupby(stages, lambda stage: stage.step):
            *parts, last = group
            for stage in parts:
                self._add(stage, f"{step.name} part")
            self._add(last, step.name)
        expressions = self._expressions()
        items = [(expressions.column(own), key) for key, own in self.keys.items()]
        items += (
            (self.dialect.call("double", expressions.of(v)), name) for name, v in results.items()
        )
        counts = (f"(SELECT COUNT(*) FROM {step}) CROSS JOIN " for step in self.milestones)
        self.source = "".join(counts) + self.source
        final = self._select([], items, expressions)
        final += f"\nORDER BY {expressions.column(order)}" if order else ""
        tables = [look_up.text(self.dialect) for look_up in self.look_ups.values()]
        return "WITH " + ",\n".join([*tables, *self.steps]) + f"\n{final}"

    def _expressions(self) -> Expressions:
        return Expressions(
            self.dialect, self.columns, self.look_ups, self.step_names, self.partition
        )

    def _read(self, stage: Stage, order: str, in_digits: set[int]) -> None:
        expressions, read = self._expressions(), self.dialect.read
        items = [(expressions.column(key), own) for key, own in self.keys.items()]
        if order:
            items.append(("ROW_NUMBER() OVER ()", order))
            self.carried.append(order)
        new = {node.number: self.column_names.new(f"{node.data.name} raw") for node in stage.nodes}
        items += (
            (read(n.data, expressions.column(n.data.name), n.number in in_digits), new[n.number])
            for n in stage.nodes
        )
        self._step("columns", self._select([], items or [("1", "one")], expressions, 1), new)

    def _add(self, stage: Stage, name: str) -> None:
        """SQLite adds up the depths of all the steps that it has open, and stops at 1,000. So the last
        SELECT first counts the rows of a few milestones, which closes the steps before each."""
        self.depth += stage.depth + _DEPTH_OF_A_STEP
        if self.depth > _SQLITE_DEPTH and self.dialect.name == "sqlite":
            self.depth, self.milestones = stage.depth, [*self.milestones, self.source]
        if stage.nodes[0].operation == "copy":
            return self._copy(stage.nodes[0])
        if stage.nodes[0].operation == "merge":
            return self._merge(stage)
        expressions, new = self._expressions(), self._named(stage.nodes)
        items = [(expressions.definition(node), new[node.number]) for node in stage.nodes]
        kept = self.columns
        if len(kept) - len(stage.kept) > _MOST_IDLE:
            kept = {number: name for number, name in kept.items() if number in stage.kept}
        passed = self._passed(kept) if kept is not self.columns else [f"{ROWS}.*"]
        return self._step(name, self._select(passed, items, expressions, 1), kept | new)

    def _named(self, nodes: Iterable[Node]) -> dict[int, str]:
        return {node.number: self.column_names.new(_wish(node)) for node in nodes}

    def _passed(self, columns: Mapping[int, str]) -> list[str]:
        return [f"{ROWS}.{self.quoted(name)}" for name in (*self.carried, *columns.values())]

    def _copy(self, node: Node) -> None:
        """The rows that are to be copied are numbered, and then joined to the numbers of the copies."""
        self.uncopied, expressions = (self.source, self.columns), self._expressions()
        (some,), (count, _) = node.arguments, node.data
        self.partition = self.column_names.new("original")
        numbered = f"ROW_NUMBER() OVER (ORDER BY {expressions.column(self.columns[some.number])})"
        select = self._select([f"{ROWS}.*"], [(numbered, self.partition)], expressions, 1)
        self._step("incomplete rows", f"{select}\n  WHERE {expressions.of(some)}", self.columns)
        self.carried.append(self.partition)
        numbers, name = self.step_names.new("copy numbers"), self.column_names.new("copy")
        self.steps.append(
            self.dialect.step_of_rows(numbers, ["id"], [[str(j)] for j in range(count)])
        )
        select = self._select([f"{ROWS}.*"], [(f"t.{self.quoted('id')}", name)], expressions, 1)
        self._step(
            "copies",
            f"{select}\n  CROSS JOIN {self.quoted(numbers)} t",
            self.columns | {node.number: name},
        )

    def _merge(self, stage: Stage) -> None:
        """The first copy of each row that was copied, and then the other rows."""
        self.carried.remove(self.partition)
        copy, new, selects = stage.nodes[0].arguments[2], self._named(stage.nodes), []
        kept = {number: name for number, name in self.columns.items() if number in stage.kept}
        for side in (0, 1):
            self.source, self.columns = self.uncopied if side else (self.source, self.columns)
            expressions = self._expressions()
            values = (
                self.dialect.call("double", expressions.of(n.arguments[side])) for n in stage.nodes
            )
            select = self._select(
                self._passed(kept), zip(values, new.values(), strict=True), expressions, 1
            )
            test = self.columns[(copy, *copy.arguments)[side].number]
            selects.append(f"{select}\n  WHERE {expressions.column(test)} = 0")
        self._step("all rows", "\n  UNION ALL\n".join(selects), kept | new)

    def _select(
        self,
        passed: Sequence[str],
        items: Iterable[tuple[str, str]],
        expressions: Expressions,
        depth: int = 0,
    ) -> str:
        """Lines are indented as they are made, since a label may hold a line break."""
        margin, lines = "  " * depth, [", ".join(passed)] * bool(passed)
        lines += (f"{text} AS {self.quoted(name)}" for text, name in items)
        clauses = [
            f"FROM {self.source} {ROWS}",
            *(clause for _, clause in expressions.joins.values()),
        ]
        return (
            f"{margin}SELECT\n{margin}  "
            + f",\n{margin}  ".join(lines)
            + "".join(f"\n{margin}{c}" for c in clauses)
        )

    def _step(self, name: str, select: str, columns: dict[int, str]) -> None:
        widest = max(
            [len(columns) + len(self.carried), *(len(t.used) for t in self.look_ups.values())]
        )
        if widest > _MOST_COLUMNS:
            raise TooLarge(
                f"At the step {name!r}, this query would need {widest:,} columns, and databases allow "
                f"about {_MOST_COLUMNS:,}. Fit fewer quantiles or smaller terms, or export to ONNX."
            )
        self.source, self.columns = self.quoted(self.step_names.new(name)), columns
        self.steps.append(f"{self.source} {self.dialect.engine.step} (\n{select}\n)")
