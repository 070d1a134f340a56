"""The variables of a model: learned once from the training rows, replayed on any table."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from qam._data.table import Column, Table, read_column
from qam._dates import from_iso
from qam._errors import QAMError, unknown
from qam._formula.calendar import Calendar
from qam._formula.expressions import (
    CONSTANTS,
    GAPS,
    WALL_CLOCK,
    evaluate,
    freeze,
    missing_in,
    tests_for_gaps,
)
from qam._formula.functions import Functions
from qam._formula.syntax import LONG, Call, Name, Node, display, walk

Values = Mapping[str, np.ndarray]  # by variable: floats, NaN if missing; or the codes of levels
UNSEEN = -1  # the code of a new level, where one is allowed
ABSENT = -2  # and that of a missing label, if training had none
MISSING_LEVEL = "(missing)"  # if it had some


def sliced(values: Values, rows: slice | np.ndarray) -> Values:
    return {name: column[rows] for name, column in values.items()}


def are_known(values: Values, names: Iterable[str]) -> np.ndarray:
    """Whether each row has all these numbers; or one True for all rows."""
    numbers = (values[name] for name in names if name in values and values[name].dtype == float)
    return ~reduce(np.logical_or, map(np.isnan, numbers), np.zeros(1, dtype=bool))


class UnseenLevel(QAMError):
    variable: str


@dataclass(frozen=True)
class Variable:
    name: str
    node: Node  # its expression, with what was learned in training written in
    kind: str
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    missing: float | None = None  # the training rows that lacked it; None if no row may

    @property
    def is_factor(self) -> bool:
        return self.kind in ("factor", "boolean")

    @property
    def has_gaps(self) -> bool:
        """Whether it is a number that some training rows lacked."""
        return bool(self.missing) and not self.is_factor

    def encode_with_gaps(
        self, raw: Any, gaps: np.ndarray, index: pd.Index, may_be_new: bool = False
    ) -> np.ndarray:
        """`raw` is None if every row is missing."""
        if raw is not None and not gaps.any():
            return self.encode(raw, index, may_be_new)
        if self.is_factor:
            code = self._positions[MISSING_LEVEL] if self.missing else ABSENT
            values = np.full(len(index), code, np.int32)
        else:
            values = np.full(len(index), np.nan)
        if raw is not None:
            values[~gaps] = self.encode(raw[~gaps], index[~gaps], may_be_new)
        return values

    def encode(self, raw: Any, index: pd.Index, may_be_new: bool = False) -> np.ndarray:
        if self.is_factor:
            return self._codes(pd.Categorical(raw), may_be_new)
        values = np.array(raw, dtype=float)  # a copy, since the caller may change theirs later
        if not np.isfinite(values).all():
            row = np.isfinite(values).argmin()
            problem = "not a number" if np.isnan(values[row]) else "infinite"
            raise QAMError(f"{self.name} is {problem} ({values[row]}) in row {index[row]}.")
        return values

    def is_identifier(self, rows: float) -> bool:
        """Whether its levels have fewer than two rows each."""
        return len(self.levels) > max(rows / 2, 10)

    def as_numbers(self, encoded: np.ndarray) -> np.ndarray:
        return np.array(self.levels, dtype=float)[encoded] if self.kind == "boolean" else encoded

    @cached_property
    def _positions(self) -> dict[Any, int]:
        """A level read from a file arrives as text, so its spelling also counts as a match."""
        spelled = {
            text: code for code, level in enumerate(self.levels) for text in _spellings(level)
        }
        return spelled | {level: code for code, level in enumerate(self.levels)}

    @cached_property
    def dtype(self) -> pd.CategoricalDtype:
        return pd.CategoricalDtype(list(self.levels))

    @cached_property
    def reads(self) -> list[str]:
        """The names in its expression: columns, and constants such as pi."""
        return [part.name for part in walk(self.node) if isinstance(part, Name)]

    def _code(self, value: Any) -> int:
        position = self._positions
        if isinstance(value, float) and abs(value) >= LONG and isinstance(self.levels[0], int):
            raise QAMError(
                f"{self.name} holds the float {value!r}, which cannot tell long identifiers apart. "
                "Keep the column as integers or text."
            )
        if value in position:
            return position[value]
        spellings: list[Any] = [*_spellings(value)]
        if isinstance(value, int) and isinstance(self.levels[0], float):  # rounded in training
            spellings.append(float(value))
        if isinstance(value, str) and isinstance(self.levels[0], int) and value.isdecimal():
            spellings.append(int(value))  # as in month=01
        return next((position[s] for s in spellings if s in position), UNSEEN)

    def _codes(self, values: pd.Categorical, may_be_new: bool) -> np.ndarray:
        if len(values) < len(values.categories):
            values = values.remove_unused_categories()
        categories = _plain(values.categories)
        if categories == self.levels:
            return values.codes.astype(np.int32)
        if values.categories.inferred_type == "decimal":  # as text, they would have one spelling
            categories = tuple(values.categories)
        codes = np.array(list(map(self._code, categories)), dtype=np.int32)[values.codes]
        if not may_be_new and (codes == UNSEEN).any():
            unseen = _plain([values[codes.argmin()]])[0]
            error = UnseenLevel(
                unknown("level", unseen, self.levels, f"{self.name} (unseen in training)").args[0]
            )
            error.variable = self.name
            raise error
        return codes


@dataclass(frozen=True)
class Encoded:
    """The rows of a table that a model can use; `kept` marks them on `index`."""

    values: Values
    kept: np.ndarray
    index: pd.Index

    @classmethod
    def complete(cls, values: Values, index: pd.Index | int) -> "Encoded":
        """With no row missing. A number stands for so many rows."""
        index = pd.RangeIndex(index) if isinstance(index, int) else index
        return cls(values, np.ones(len(index), dtype=bool), index)

    @cached_property
    def rows(self) -> int:
        return int(np.count_nonzero(self.kept))

    def where(self, some: np.ndarray) -> "Encoded":
        """With only some of its rows kept."""
        kept = self.kept.copy()
        kept[kept] = some
        return Encoded(sliced(self.values, some), kept, self.index)

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        """One result per complete row to one per row, with NaN for the others."""
        if self.rows == len(self.kept):
            return numbers
        full = np.full((len(self.kept), *numbers.shape[1:]), np.nan)
        full[self.kept] = numbers
        return full


@dataclass(frozen=True)
class Schema:
    variables: dict[str, Variable]
    column_kinds: dict[str, str]
    orders: dict[str, tuple[Any, ...]]  # of the ordered columns, for comparisons such as size > "S"
    functions: Functions

    def columns_of(self, names: Iterable[str]) -> list[str]:
        read = (column for name in names for column in self.variables[name].reads)
        return [column for column in dict.fromkeys(read) if column in self.column_kinds]

    def narrowed(self, names: list[str]) -> "Schema":
        """Only these variables, with the columns and functions that they use."""
        variables = {name: self.variables[name] for name in names}
        parts = (part for variable in variables.values() for part in walk(variable.node))
        called = {part.function for part in parts if isinstance(part, Call)}
        used = set(self.columns_of(names))
        kinds = {name: kind for name, kind in self.column_kinds.items() if name in used}
        orders = {name: order for name, order in self.orders.items() if name in used}
        functions = {name: f for name, f in self.functions.items() if name in called}
        return Schema(variables, kinds, orders, functions)

    def encode(
        self,
        data: Any,
        names: Iterable[str],
        keep: np.ndarray | None = None,
        may_be_new: Collection[str] = (),
        with_new_gaps: bool = False,
    ) -> Encoded:
        """`with_new_gaps` keeps a row that lacks what no training row lacked, if the model allows it."""
        variables = [self.variables[name] for name in dict.fromkeys(names)]
        needed = self.columns_of(v.name for v in variables)
        may_lack = self.columns_of(v.name for v in variables if v.missing is not None)
        table = Table(data, needed, may_lack)
        columns, whole = self._read(table, needed, self.columns_of(may_be_new))
        required = [
            v.node for v in variables if v.missing is None or not (v.missing or with_new_gaps)
        ]
        kept = rows_with(required, columns, len(whole), self.functions)
        kept = kept if keep is None else kept & keep
        raw, index = operands(columns, kept), whole if kept.all() else whole[kept]
        values = {v.name: np.zeros(0, np.int32 if v.is_factor else float) for v in variables}
        for v in variables if len(index) else ():
            column, gaps = _column_and_gaps(v.node, raw, len(index), self.functions)
            values[v.name] = v.encode_with_gaps(column, gaps, index, v.name in may_be_new)
        return Encoded(values, kept, whole)

    def _read(
        self, table: Table, needed: list[str], labels: list[str]
    ) -> tuple[dict[str, Column], pd.Index]:
        """The order of `labels`, if they have one, does not matter."""
        if absent := set(needed).difference(table.names):
            first = min(absent, key=needed.index)
            raise QAMError(f"The model needs the column {first!r}, which this table lacks.")
        if all(self.column_kinds[name] == "number" for name in needed) and (
            read := table.numbers(needed)
        ):
            return read
        series, index = table.columns(needed)
        return {name: self.conformed(name, x, name in labels) for name, x in series.items()}, index

    def conformed(self, name: str, series: pd.Series, is_label: bool = False) -> Column:
        """As the kind of column that it was in training."""
        column, wanted = read_column(name, series), self.column_kinds[name]
        if name in self.orders and column.kind != "empty" and not is_label:
            levels, codes = self.orders[name], np.full(len(series), -1)
            known = pd.Categorical(column.values[~column.missing])
            ordinal = Variable(name, Name(name), "factor", levels)
            codes[~column.missing] = ordinal.encode(known, series.index)
            return replace(column, values=pd.Categorical.from_codes(codes, levels, ordered=True))
        if (column.kind, wanted) == ("empty", "factor"):
            return replace(column, values=pd.Categorical([""] * len(series)))
        if column.kind in (wanted, "empty"):
            return column
        if wanted == "factor" or {wanted, column.kind} == {"number", "boolean"}:
            return column
        if column.kind == "factor":
            plain = series.astype(object)
            if "date" in wanted:
                with suppress(ValueError, TypeError):
                    plain = from_iso(plain)
            if (column := read_column(name, plain)).kind == wanted:
                return column
        if "date" in wanted and "date" in column.kind:
            had, has = ("no", "one") if wanted == "date" else ("a", "none")
            raise QAMError(f"Column {name!r} had {had} time zone in training, but now has {has}.")
        raise QAMError(
            f"Column {name!r} was of kind '{wanted}' in training, but now holds values such as "
            f"{example(series.dropna())!r}."
        )


def example(values: Any) -> Any:
    """The value most worth showing: the first that does not read as a number."""
    distinct = pd.Series(pd.unique(np.asarray(values, dtype=object)))
    return _plain([distinct[pd.to_numeric(distinct, errors="coerce").isna().argmax()]])[0]


def columns_in(nodes: Iterable[Node], available: Iterable[str]) -> list[str]:
    names = (part.name for node in nodes for part in walk(node) if isinstance(part, Name))
    constants = CONSTANTS.keys() - set(available)
    return [name for name in dict.fromkeys(names) if name not in constants]


def complete_rows(columns: Mapping[str, Column], rows: int) -> np.ndarray:
    complete = np.ones(rows, dtype=bool)
    for column in columns.values():
        complete &= ~column.missing
    return complete


def rows_with(
    nodes: Collection[Node], columns: Mapping[str, Column], rows: int, functions: Functions
) -> np.ndarray:
    """Whether each row has a value for all these expressions."""
    if (complete := complete_rows(columns, rows)).all():
        return complete
    if not any(map(tests_for_gaps, nodes)):
        read = columns_in(nodes, columns)
        return complete_rows({name: columns[name] for name in read if name in columns}, rows)
    raw = operands(columns, found := np.ones(rows, dtype=bool))
    for node in nodes:
        found &= ~missing_in(node, raw, functions)
    return found


def restrict(columns: Mapping[str, Column], kept: np.ndarray) -> dict[str, Any]:
    everything = kept.all()
    return {name: c.values if everything else c.values[kept] for name, c in columns.items()}


def operands(columns: Mapping[str, Column], kept: np.ndarray) -> dict[str, Any]:
    """What expressions are evaluated on."""
    clocks = {
        WALL_CLOCK + n: c.wall_clock[kept] for n, c in columns.items() if c.wall_clock is not None
    }
    raw = restrict(columns, kept) | clocks
    for name, column in columns.items():
        if column.missing.any() and (gaps := column.missing[kept]).any():
            stand_ins, raw[GAPS + name] = np.where(gaps, gaps.argmin(), np.arange(len(gaps))), gaps
            raw |= {key: raw[key][stand_ins] for key in (name, WALL_CLOCK + name) if key in raw}
    return raw


def learn_schema(
    nodes: Iterable[Node],
    columns: Mapping[str, Column],
    kept: np.ndarray,
    weights: np.ndarray,
    index: pd.Index,
    functions: Functions,
    outcomes: Collection[Node] = (),
    may_lack: Collection[Node] = (),
) -> tuple[Schema, Values]:
    """Learn from the `kept` rows, whose `weights` are given, and encode them."""
    raw = operands(columns, kept)
    zones = {n: c.zone for n, c in columns.items() if c.kind == "zoned date"}
    calendar = Calendar([name for name, column in columns.items() if column.kind == "date"], zones)
    index = index if kept.all() else index[kept]
    variables, values = {}, {}
    for node in dict.fromkeys(nodes):
        frozen = freeze(node, raw, calendar, weights, functions)
        result, gaps = _column_and_gaps(frozen, raw, len(weights), functions)
        missing = float(weights[gaps].sum() if gaps.any() else 0) if node in may_lack else None
        variable = Variable(display(node), frozen, "number", missing=missing)
        if variable.name in variables:
            raise QAMError(f"{variable.name} names both a column and an expression; rename it.")
        if isinstance(result, pd.Categorical) or (result is not None and result.dtype == bool):
            factor = pd.Categorical(result[~gaps] if missing else result)
            used = np.bincount(factor.codes, minlength=len(factor.categories)) > 0
            kind = "boolean" if factor.categories.dtype == bool else "factor"
            # An event that always happened in training may still fail to in a later table.
            is_event = kind == "boolean" and node in outcomes
            levels = (False, True) if is_event else _plain(factor.categories[used])
            if missing:
                kind, levels = "factor", tuple(dict.fromkeys([*levels, MISSING_LEVEL]))
            variable = replace(variable, kind=kind, levels=levels, ordered=bool(factor.ordered))
        elif isinstance(node, Name) and result is not None:
            variable = replace(variable, kind=columns[node.name].kind)
        variables[variable.name] = variable
        values[variable.name] = variable.encode_with_gaps(result, gaps, index)
    kinds = {name: column.kind for name, column in columns.items()}
    schema = Schema(variables, kinds, _orders(raw), functions)
    return schema.narrowed(list(variables)), values


def _orders(raw: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    factors = {name: x for name, x in raw.items() if isinstance(x, pd.Categorical)}
    return {name: _plain(x.categories) for name, x in factors.items() if x.ordered}


def _column_and_gaps(
    node: Node, raw: Mapping[str, Any], rows: int, functions: Functions
) -> tuple[Any, np.ndarray]:
    """There is no column if every row is missing."""
    gaps = missing_in(node, raw, functions)
    return None if gaps.all() else _column_of(node, raw, rows, functions), gaps


def _column_of(node: Node, raw: Mapping[str, Any], rows: int, functions: Functions) -> Any:
    result = evaluate(node, raw, functions)
    if isinstance(result, tuple) or np.shape(result) != (rows,):
        raise QAMError(f"{node} must give one value for each row.")
    if isinstance(node, Name):
        return result
    column = read_column(str(node), pd.Series(result, copy=False))
    if column.missing.any() and column.kind == "factor":
        raise QAMError(f"{node} gives a missing value where its columns have none.")
    return column.values


def _spellings(level: Any) -> tuple[str, ...]:
    """A number may be written without the zeros that end its fraction. Text has one spelling."""
    text = str(level)
    if isinstance(level, float | Decimal) and text.partition(".")[2].isdigit():
        return text, text.rstrip("0").removesuffix(".")
    return (text,)


def _plain(levels: Iterable[Any]) -> tuple[Any, ...]:
    """Levels as values that JSON can hold."""
    if isinstance(levels, pd.Index) and (
        levels.dtype.kind in "iuf" or levels.inferred_type == "string"
    ):
        return tuple(levels.tolist())
    items = (level.item() if isinstance(level, np.generic) else level for level in levels)
    return tuple(item if isinstance(item, str | int | float) else str(item) for item in items)
