"""The rows of a table that a formula can use, with their weights, clusters and times."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._data.seasons import with_time_terms
from qam._data.table import Column, Table, as_pandas, read_column, shape_of
from qam._data.variables import (
    Schema,
    Values,
    Variable,
    are_known,
    columns_in,
    complete_rows,
    example,
    learn_schema,
    restrict,
    rows_with,
    sliced,
)
from qam._dates import from_iso
from qam._errors import QAMError, unknown, warn
from qam._formula.clock import CLOCK_FUNCTIONS
from qam._formula.formula import Formula, effect_of_missing, is_na, read_formula
from qam._formula.functions import Functions
from qam._formula.smooths import SmoothSpec
from qam._formula.syntax import Call, Chain, Literal, Name, Node, display, walk
from qam._text import twin_labels

SAMPLE_ROWS = 100_000  # that lead the search, if there are very many

_ROWS_PER_LEVEL = 10
MISSING = ("drop", "raise", "model")
SECOND = "second cluster"  # the role of the other grouping, if `cluster` has two
CLUSTERS = ("cluster", SECOND)

_PROBE = 1000  # rows that usually show enough values, with no need to look at the rest

AnyRows = TypeVar("AnyRows", bound="TableRows")
Sources = Mapping[str, Any]  # by role: a column's name, a value per row, or None


@dataclass(frozen=True, kw_only=True)
class TableRows:
    """The usable rows of positive weight.

    `ids` are their positions in the table. A row keeps its id when it is sorted, sampled or split
    into copies, so that folds and messages always find it.
    """

    formula: Formula
    schema: Schema
    values: Values
    weights: np.ndarray
    ids: np.ndarray
    index: pd.Index  # of the whole table
    dropped: int  # rows with a missing value
    carried: Values  # further columns by role
    notes: tuple[str, ...] = ()
    lost: Counter[str] = field(default_factory=Counter)  # see `usable_rows`
    borders: Mapping[str, tuple[tuple[str, str], ...]] = field(default_factory=dict)  # by factor
    dotted_labels: tuple[Name, ...] = ()  # those that s(.) made random effects
    time_kind: str = ""  # of the carried time, as in `Column`
    # The whole table's columns that covariates read within expressions, as log(x) does.
    inner: Mapping[str, pd.Series] = field(default_factory=dict)

    @property
    def kept(self) -> np.ndarray:
        """Whether each row of the table is among these."""
        return np.bincount(self.ids, minlength=len(self.index)) > 0

    @property
    def labels(self) -> pd.Index:
        return self.index[self.ids]

    def narrowed(self, formula: Formula) -> Self:
        """The same rows, for a formula in some of the same variables."""
        names = [display(node) for node in (*formula.outcomes, *formula.covariates)]
        values = {name: self.values[name] for name in names}
        return replace(self, formula=formula, schema=self.schema.narrowed(names), values=values)

    def with_smooths(self, smooths: tuple[SmoothSpec, ...]) -> Self:
        return replace(self, formula=replace(self.formula, smooths=smooths))

    def without_remainder(self) -> Self:
        """The model whose residuals the remainder is learned from. It is never left with no term."""
        if not self.formula.has_remainder:
            return self
        smooths = tuple(spec for spec in self.formula.smooths if not spec.is_remainder)
        intercept = self.formula.intercept or not (smooths or self.formula.parametric)
        return replace(self, formula=replace(self.formula, smooths=smooths, intercept=intercept))

    def take(self, rows: np.ndarray | slice) -> Self:
        """The rows at these positions. Every level stays in the schema."""
        values, carried = sliced(self.values, rows), sliced(self.carried, rows)
        return replace(
            self, values=values, weights=self.weights[rows], ids=self.ids[rows], carried=carried
        )

    def where_known(self, names: Iterable[str]) -> Self:
        """The rows that have all these variables. If none has, as a fold may not, one row of zeros."""
        names = list(names)
        if (known := are_known(self.values, names)).all():
            return self
        if known.any():
            return self.take(np.flatnonzero(known))
        first = self.take(slice(1))
        return replace(first, values={n: np.nan_to_num(x) for n, x in first.values.items()})

    def with_indicators(self) -> Self:
        """With the variable is.na(x) for each numeric covariate x that has gaps."""
        variables, values = dict(self.schema.variables), dict(self.values)
        for node in self.formula.covariates:
            if (variable := self.variable(node)).has_gaps:
                name = display(is_na(node))
                own = Variable(name, is_na(variable.node), "boolean", (False, True), missing=0.0)
                variables[name] = own
                values[name] = np.isnan(values[variable.name]).astype(np.int32)
        return replace(self, schema=replace(self.schema, variables=variables), values=values)

    def subsample(self, most: int) -> Self:
        """About so many rows, to refit on. A factor with many levels keeps a few of them whole."""
        largest = max(self.schema.variables.values(), key=lambda variable: len(variable.levels))
        if len(self.weights) <= most or len(largest.levels) <= most / _ROWS_PER_LEVEL:
            return self.take(self.sample(most))
        codes, count = self.values[largest.name], len(largest.levels)
        wanted = max(count * most // len(codes), most // _ROWS_PER_LEVEL // 4)
        chosen = np.union1d(0, np.random.default_rng(0).choice(count, wanted, replace=False))
        some = self.take(np.flatnonzero(np.isin(codes, chosen)))
        fewer = {largest.name: replace(largest, levels=tuple(largest.levels[j] for j in chosen))}
        recoded = {
            largest.name: np.searchsorted(chosen, some.values[largest.name]).astype(np.int32)
        }
        schema = replace(self.schema, variables=self.schema.variables | fewer)
        some = replace(some, schema=schema, values={**some.values, **recoded})
        return some.take(some.sample(most))

    def sample(self, most: int) -> np.ndarray | slice:
        """The positions of at most so many rows: the same ones each time."""
        rows = len(self.weights)
        if rows <= most:
            return slice(None)
        return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))

    def landmarks(self) -> np.ndarray:
        """The positions of a row of each level, and of each number's extremes and first gap."""
        found = [np.zeros(0, int)]
        for name, x in self.values.items():
            if self.schema.variables[name].is_factor:
                found.append(np.flatnonzero(~pd.Index(x).duplicated()))
            else:
                gaps = np.isnan(x)
                ends = (np.where(gaps, np.inf, side * x).argmin() for side in (1, -1))
                found += [np.array([*ends]), np.flatnonzero(gaps)[:1]]
        return np.unique(np.hstack(found))

    def variable(self, node: Node) -> Variable:
        return self.schema.variables[display(node)]

    def numbers(self, node: Node, where: object) -> np.ndarray:
        variable = self.variable(node)
        if variable.kind == "factor":
            raise _not_numeric(variable, where)
        return variable.as_numbers(self.values[variable.name])


def _not_numeric(variable: Variable, where: object) -> QAMError:
    return QAMError(
        f"{where} needs numbers, but {variable.name} holds text or levels, such as "
        f"{example(variable.levels)!r}. Labels that spell numbers can go in as.numeric(), and "
        "dates in as.Date()."
    )


def formula_for(
    text: str | Chain, table: Table, functions: Functions | None, *reserved: Any
) -> tuple[Formula, list[str]]:
    """The formula, and the columns that it reads. A dot skips any column named in `reserved`."""
    skipped = {name for name in reserved if isinstance(name, str)}
    formula = read_formula(text, [name for name in table.names if name not in skipped], functions)
    order = {name: position for position, name in enumerate(table.names)}
    names = columns_in([*formula.outcomes, *formula.covariates], table.names)
    return formula, sorted(names, key=lambda name: order.get(name, -1))


def read_rows(
    text: str | Chain,
    data: Any,
    weights: Any,
    missing: str,
    functions: Functions | None,
    carried: Sources | None = None,
    keep: np.ndarray | bool = True,
    sampling: bool = False,
) -> TableRows:
    """Read a formula's variables from a table. Rows outside `keep` count as having no weight.

    Sampling weights get a mean of 1, since the rules for labels and gaps count rows.
    """
    table = Table(data)
    formula, names = formula_for(text, table, functions, weights, *(carried or {}).values())
    series, index = table.columns(names)
    times = _read_as_times(formula)
    columns = {n: (_with_dates if n in times else read_column)(n, series[n]) for n in names}
    frequency = read_weights(weights, table, index) * keep
    further = read_carried(carried or {}, table, index)
    labels = by_name(further, carried or {})
    complete, lost = usable_rows(formula, columns, labels, frequency, index, missing, functions)
    kept = complete & (frequency > 0)
    if not kept.any():
        empty = [name for name, column in (columns | labels).items() if column.missing.all()]
        reason = "every row has a missing value or a weight of zero"
        reason = f"{empty[0]!r} is missing in every row" if empty else reason
        hint = " To keep rows that lack a covariate, pass missing='model'." * bool(lost)
        raise QAMError(f"No usable rows: {reason if len(index) else 'the table is empty'}.{hint}")
    used = frequency if kept.all() else frequency[kept]
    used = used / used.mean() if sampling else used
    learn = partial(
        learn_schema,
        columns=columns,
        kept=kept,
        weights=used,
        index=index,
        functions=functions or {},
    )

    def learn_one(node: Node) -> tuple[Variable, np.ndarray]:
        own, values = learn([node], may_lack=[node])
        return own.variables[display(node)], values[display(node)]

    formula, notes = with_time_terms(formula, learn_one)
    nodes = [*formula.outcomes, *formula.covariates]
    may_lack = set(nodes) - set(_required(formula, missing))
    schema, values = learn(nodes, outcomes=formula.outcomes, may_lack=may_lack)
    expressions = (node for node in formula.covariates if not isinstance(node, Name))
    dropped = int((~complete & (frequency != 0)).sum())
    rows = TableRows(
        formula=formula,
        schema=schema,
        values=values,
        weights=used,
        ids=np.flatnonzero(kept),
        index=index,
        dropped=dropped,
        lost=lost,
        notes=tuple(notes),
        carried=restrict(further, kept),
        inner={name: series[name].copy() for name in columns_in(expressions, names)},
        time_kind=further["time"].kind if "time" in further else "",
    )
    return rows if formula.smooth_dot is None else _with_smooth_dot(rows)


def _read_as_times(formula: Formula) -> set[str]:
    """The columns that a time term or a function such as hour() is given."""
    calls = (p for node in formula.covariates for p in walk(node) if isinstance(p, Call))
    clocks = CLOCK_FUNCTIONS.keys() - formula.functions
    times = [call.arguments[0] for call in calls if call.function in clocks and call.arguments]
    return {n.name for n in (*times, *(s.time for s in formula.smooths)) if isinstance(n, Name)}


def _with_dates(name: str, series: pd.Series) -> Column:
    """Text that spells dates as year-month-day is read as dates."""
    if (column := read_column(name, series)).kind == "factor":
        column = read_column(name, series := series.astype(object))
    if column.kind == "factor":
        with suppress(ValueError, TypeError):
            return read_column(name, from_iso(series))
    return column


def without_identifiers(rows: AnyRows) -> AnyRows:
    """A dot does not mean a factor with nearly a level for each row, which would take minutes to fit."""
    formula, count = rows.formula, rows.weights.sum()
    if not (aside := [n for n in formula.dotted if rows.variable(n).is_identifier(count)]):
        return rows
    notes = [f"{name} looks like an identifier, and was set aside." for name in aside]
    for note in notes:
        warn(note)
    formula = formula.spelled_out(without=[p for p in formula.parametric if set(p) & set(aside)])
    return replace(rows.narrowed(formula), notes=(*rows.notes, *notes))


def by_name(carried: Mapping[str, Column], sources: Sources) -> dict[str, Column]:
    """As an error should name them."""
    return {
        sources[role] if isinstance(sources[role], str) else f"{role.split()[-1]}=": column
        for role, column in carried.items()
        if column.missing.any()
    }


def _required(formula: Formula, missing: str) -> list[Node]:
    """The variables that a row must have. No offset can be guessed."""
    return [*formula.outcomes, *(formula.offsets if missing == "model" else formula.covariates)]


def usable_rows(
    formula: Formula,
    columns: dict[str, Column],
    labels: dict[str, Column],
    weights: np.ndarray,
    index: pd.Index,
    missing: str,
    functions: Functions | None,
) -> tuple[np.ndarray, Counter[str]]:
    """Which rows can be fitted; and how many only a covariate costs, by column and under "" in all."""
    if missing not in MISSING:
        raise unknown("choice for missing", missing, MISSING)

    def having(choice: str) -> np.ndarray:
        found = rows_with(_required(formula, choice), columns, len(index), functions or {})
        return found & complete_rows(labels, len(index))

    if not (dropped := ~(usable := having(missing)) & (weights != 0)).any():
        return usable, Counter()
    for name, column in (columns | labels).items():
        if missing == "raise" and (gaps := column.missing & dropped).any():
            raise QAMError(f"Column {name!r} has a missing value in row {index[gaps.argmax()]}.")
    lost = dropped & having("model")
    counts = {name: int(np.sum(column.missing & lost)) for name, column in columns.items()}
    return usable, +Counter({"": int(lost.sum()), **counts})


def _with_smooth_dot(rows: TableRows) -> TableRows:
    """Spell out s(.): smooths of the numeric columns with enough values, and plain terms of the rest."""
    assert rows.formula.smooth_dot is not None
    template, names = rows.formula.smooth_dot
    smooths, replaced, notes, labels = [], [], [], []
    for name in names:
        variable, x = rows.variable(name), rows.values[name.name]
        x = x[~np.isnan(x)] if variable.has_gaps else x
        distinct = len(pd.unique(x[:_PROBE]))
        distinct = distinct if distinct >= constants.FEWEST_TO_SMOOTH else len(pd.unique(x))
        if distinct == 1 and variable.has_gaps:
            smooths.append(effect_of_missing(name))
        elif distinct <= 1:
            notes.append(f"{name} is {'constant' if distinct else 'empty'}, and was set aside.")
        elif _needs_shrinking(rows, name):
            are_rare = rows.weights.sum() < constants.RARE_LABEL * len(variable.levels)
            keywords = ("bs", Literal("re")), *[("widen", Literal(True))] * bool(are_rare)
            smooths.append(Call("s", (name,), keywords))
            labels.append(name)
        elif variable.is_identifier(rows.weights.sum()):
            notes.append(f"{name} looks like an identifier, and was set aside.")
        elif variable.is_factor or distinct < constants.FEWEST_TO_SMOOTH:
            continue
        else:
            smooths.append(replace(template, arguments=(name,)))
        replaced.append((name,))
    formula = rows.formula.spelled_out(smooths, replaced)
    rows = rows.with_indicators().narrowed(formula)
    return replace(rows, notes=(*rows.notes, *notes), dotted_labels=tuple(labels))


def _needs_shrinking(rows: TableRows, name: Name) -> bool:
    """Under missing="model": a label with many or rare levels, unless too few of them recur to help."""
    if (variable := rows.variable(name)).missing is None or len(variable.levels) < 3:
        return False
    counts = np.bincount(rows.values[variable.name], rows.weights)
    counts = counts[: -1 if variable.missing else None]
    if variable.is_identifier(rows.weights.sum()):
        return counts.sum() - len(counts) >= max(constants.FEW_REPEATS, len(counts) / 10)
    return len(counts) > constants.MANY_LABELS or counts.min() < constants.RARE_LABEL


def per_row(values: Any, table: Table, index: pd.Index, what: str) -> pd.Series:
    """A column's name, a Series matched by its labels, or an array matched by position."""
    if isinstance(values, str):
        return table.select([values])[values]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise QAMError(f"The index of {what} does not match the table's; pass an array.")
        return as_pandas(values.reindex(index))
    if shape_of(values) != (len(index),):
        is_list = what == "cluster" and isinstance(values, list | tuple)
        if is_list and all(isinstance(name, str) and name in table.names for name in values):
            raise QAMError(f"cluster takes one grouping or two, not {len(values)}.")
        raise QAMError(
            f"{what} must have one value for each of the {len(index)} rows, not shape "
            f"{shape_of(values)}."
        )
    return as_pandas(values)


def read_weights(weights: Any, table: Table, index: pd.Index) -> np.ndarray:
    if weights is None:
        return np.ones(len(index))
    weights = per_row(weights, table, index, "weights")
    column = read_column("weights", weights)
    if column.kind not in ("number", "boolean", "empty"):
        raise QAMError(f"weights must be numbers, not values such as {weights.iloc[0]!r}.")
    values = np.array(column.values, dtype=float)
    if (bad := column.missing | ~np.isfinite(values) | (values < 0)).any():
        raise QAMError(
            f"weights must be finite and not negative, but row {index[bad.argmax()]} has "
            f"{weights.iloc[bad.argmax()]}."
        )
    return values


def read_carried(sources: Sources, table: Table, index: pd.Index) -> dict[str, Column]:
    """By role. Only a missing cluster or time makes its row incomplete."""
    readers = {"cluster": _clusters, SECOND: _clusters, "time": _times}
    return {
        role: readers.get(role, _as_given)(per_row(source, table, index, role))
        for role, source in sources.items()
        if source is not None
    }


def _as_given(series: pd.Series) -> Column:
    return Column("label", series.to_numpy(), np.zeros(len(series), dtype=bool))


def _clusters(series: pd.Series) -> Column:
    """A label's hash is the same in every partition, and whatever the order of the rows."""
    try:
        hashes = pd.util.hash_pandas_object(series, index=False).to_numpy()
    except TypeError:
        raise QAMError(f"cluster must hold labels, not {series.iloc[0]!r:.40}.") from None
    for message in twin_labels("cluster", series.unique() if series.dtype.kind == "O" else ()):
        warn(message)
    return Column("label", hashes, series.isna().to_numpy())


def _times(series: pd.Series) -> Column:
    column = read_column("time", series)
    if isinstance(column.values, pd.Categorical):
        if column.values.ordered:
            return Column("number", column.values.codes.astype(float), column.missing)
        column = _with_dates("time", series)
    if column.kind == "factor":
        raise QAMError(
            f"time must hold numbers or dates, not text such as {example(series.dropna())!r}."
        )
    values = np.array(column.values, dtype=float)
    if np.isinf(values).any():
        raise QAMError(f"time is infinite in row {series.index[np.isinf(values).argmax()]}.")
    return replace(column, values=values)
