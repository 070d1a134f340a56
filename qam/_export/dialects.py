"""How one database spells names, text, functions and tables. SQLGlot knows most of that."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import sqlglot
from sqlglot import exp

from qam._errors import QAMError, unknown
from qam._export.graph import Column

_UNREADABLE = "1e300"  # beyond the largest number that a graph accepts, so its row is refused
_ROW_START = "\0"  # no name or label holds one
_FIRST, _SECOND = exp.Var(this="{0}"), exp.Var(this="{1}")
_FUNCTIONS = {
    "absolute": exp.Abs(this=_FIRST),
    "floor": exp.Floor(this=_FIRST),
    "exp": exp.Exp(this=_FIRST),
    "log": exp.Ln(this=_FIRST),
    "sqrt": exp.Sqrt(this=_FIRST),
    "sin": exp.Sin(this=_FIRST),
    "power": exp.Pow(this=_FIRST, expression=_SECOND),
    "double": exp.cast(_FIRST, "double"),
    "text": exp.cast(_FIRST, "text"),
}


class Engine(NamedTuple):
    """What SQLGlot does not know. In each template, {0} is a column."""

    date: str  # its seconds since 1970, if it has no zone
    zoned: str  # and if it has one
    nan: str = ""  # a float that is not a number, if there is one
    text: str = ""  # the text, to be compared exactly, where a plain cast is not
    duration: str = ""  # its seconds
    time: str = ""  # the seconds since midnight
    keeps_order: bool = False  # whether a table's rows come in an order that users rely on
    step: str = "AS"  # it must keep the engine from pasting each step into the next
    has_zone: str = ""  # whether a time has one
    is_date: str = ""  # whether it is a whole date, where the engine would read more than that
    is_float: str = ""  # whether its type has a fraction


_EPOCH = "EXTRACT(EPOCH FROM CAST({{0}} AS {}))".format
_OFFSET = "':[0-9.]+ ?[-+Zz]'"
_POSTGRES = Engine(
    _EPOCH("TIMESTAMP"),
    _EPOCH("TIMESTAMPTZ"),
    "'NaN'",
    "",
    _EPOCH("INTERVAL"),
    _EPOCH("TIME"),
    True,
    "AS MATERIALIZED",
    "CAST(PG_TYPEOF({0}) AS TEXT) = 'timestamp with time zone' OR CAST({0} AS TEXT) ~ " + _OFFSET,
    "",
    "CAST(PG_TYPEOF({0}) AS TEXT) IN ('numeric', 'real', 'double precision')",
)
_UNIX = "UNIX_MICROS(CAST({0} AS TIMESTAMP)) / 1e6"
_DATEDIFF = "DATEDIFF_BIG(MICROSECOND, '1970-01-01', {0}) / 1e6"
_JULIAN = "ROUND((JULIANDAY({0}) - 2440587.5) * 86400000) / 1000"
_SPARK = Engine(
    "UNIX_MICROS(TO_UTC_TIMESTAMP(CAST({0} AS TIMESTAMP_NTZ), 'UTC')) / 1e6",
    "UNIX_MICROS({0}) / 1e6",
    "'NaN'",
)
_TRINO = Engine(
    "TO_UNIXTIME(WITH_TIMEZONE(CAST({0} AS TIMESTAMP(6)), 'UTC'))", "TO_UNIXTIME({0})", "'NaN'"
)
ENGINES = {
    "duckdb": _POSTGRES._replace(
        text='CAST({0} AS TEXT) COLLATE "binary"',
        step="AS",
        has_zone="TYPEOF({0}) = 'TIMESTAMP WITH TIME ZONE' OR TYPEOF({0}) = 'VARCHAR' AND "
        f"REGEXP_MATCHES(CAST({{0}} AS TEXT), {_OFFSET})",
        is_float="REGEXP_MATCHES(TYPEOF({0}), '^(FLOAT|DOUBLE|DECIMAL)')",
    ),
    "postgres": _POSTGRES,
    "sqlite": Engine(
        _JULIAN,
        _JULIAN,
        text="CAST({0} AS TEXT) COLLATE BINARY",
        time="ROUND((JULIANDAY({0}) - 2451544.5) * 86400000) / 1000",
        keeps_order=True,
        step="AS MATERIALIZED",
        has_zone="SUBSTR({0}, 11) GLOB '*[-+Zz]*'",
        is_date="DATE(SUBSTR({0}, 1, 10), '+0 days') = SUBSTR({0}, 1, 10)",
        is_float="TYPEOF({0}) = 'real'",
    ),
    "athena": _TRINO,
    "bigquery": Engine(_UNIX, _UNIX, "'NaN'"),
    "clickhouse": Engine(
        "toFloat64(toDateTime64(toString({0}), 6, 'UTC'))",
        "toFloat64(toDateTime64({0}, 6))",
        "'NaN'",
    ),
    "databricks": _SPARK,
    "mysql": Engine(
        "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', {0}) / 1e6",
        "UNIX_TIMESTAMP({0})",
        text="CONVERT({0} USING utf8mb4) COLLATE utf8mb4_0900_bin",
    ),
    "presto": _TRINO,
    "redshift": Engine(_EPOCH("TIMESTAMP"), _EPOCH("TIMESTAMPTZ"), "'NaN'"),
    "snowflake": Engine(
        "DATE_PART(EPOCH_MICROSECOND, CAST({0} AS TIMESTAMP_NTZ)) / 1e6",
        "DATE_PART(EPOCH_MICROSECOND, {0}) / 1e6",
        "'NaN'",
    ),
    "spark": _SPARK,
    "trino": _TRINO,
    "tsql": Engine(
        _DATEDIFF,
        _DATEDIFF,
        text="CAST({0} AS NVARCHAR(MAX)) COLLATE Latin1_General_BIN2",
    ),
}
_OTHER_NAMES = {"postgresql": "postgres"}
# Other SQL dialects get what SQLGlot writes. These languages are no SQL.
_NOT_SQL = {"dax", "prql", "solr", "tableau"}


@dataclass(frozen=True)
class Dialect:
    name: str

    @classmethod
    def named(cls, name: Any) -> "Dialect":
        known = {known.lower() for known in sqlglot.dialects.DIALECTS} - _NOT_SQL
        if (found := _OTHER_NAMES.get(str(name).lower(), str(name).lower())) not in known:
            raise unknown("dialect", name, sorted(known))
        return cls(found)

    @cached_property
    def engine(self) -> Engine:
        return ENGINES.get(self.name, Engine("", ""))

    def _written(self, expression: exp.Expression) -> str:
        return expression.sql(self.name, copy=False, unsupported_level=sqlglot.ErrorLevel.RAISE)

    def call(self, function: str, *arguments: str) -> str:
        return _template(self, function).format(*arguments)

    def identifier(self, name: str) -> str:
        return _identifier(self, name)

    def text(self, text: str) -> str:
        if text.isascii() and text.isalnum():
            return self._quotes.format(text)
        is_national = self.name in ("tsql", "fabric")  # or it would lose what its code page lacks
        return self.checked(
            exp.National(this=text) if is_national else exp.Literal.string(text), text
        )

    @cached_property
    def _quotes(self) -> str:
        return self._written(exp.Literal.string("{0}"))

    def checked(self, expression: exp.Expression, text: str) -> str:
        """It must read back as that same text and nothing else."""
        written = self._written(expression)
        try:
            is_sound = [token.text for token in sqlglot.tokenize(written, self.name)] == [text]
        except sqlglot.errors.TokenError:
            is_sound = False
        if not is_sound or _ROW_START in text:
            raise QAMError(
                f"{text!r} cannot be written in the dialect {self.name}. Rename it, and fit again."
            )
        return written

    def read(self, column: Column, source: str, has_digits: bool = False) -> str:
        """As text, or as a float in the units of `_data.table.Column`. A NaN becomes NULL.

        Where labels are spelled in digits, the float 10.0 has the label "10", as it has for `predict`.
        """
        engine, double = self.engine, partial(self.call, "double")
        if column.kind == "text":
            text = self.call("text", source)
            if has_digits and engine.is_float:
                has_fraction = f"{engine.is_float.format(source)} AND {text} LIKE '%.%0'"
                source = (
                    f"CASE WHEN {has_fraction} THEN RTRIM(RTRIM({text}, '0'), '.') ELSE {text} END"
                )
            return (engine.text or _template(self, "text")).format(source)
        if column.kind in ("number", "boolean"):
            return self._number(source, column.kind == "boolean")
        if not (seconds := getattr(engine, column.kind.removesuffix(" date"))):
            raise QAMError(
                f"The column {column.name!r} holds a {column.kind}, which cannot be read in the dialect "
                f"{self.name}. Make it a column of numbers, and fit again."
            )
        value = f"{double(seconds.format(source))} / {3600 if column.kind == 'time' else 86400}"
        tests = [f"{seconds} IS NOT NULL"] * (self.name == "sqlite")
        if "date" in column.kind and engine.has_zone:
            tests += filter(
                None, [f"{'NOT ' * (column.kind == 'date')}({engine.has_zone})", engine.is_date]
            )
        return self._only_if(" AND ".join(tests).format(source), source, value) if tests else value

    def _number(self, source: str, is_flag: bool) -> str:
        double = partial(self.call, "double")
        if self.name == "sqlite":  # it would cast any text to 0
            return self._only_if(f"{source} = CAST({source} AS NUMERIC)", source, double(source))
        if is_flag and self.name != "duckdb":  # not every engine casts a boolean to a float
            text = self.call("text", source)
            return (
                f"CASE LOWER({text}) WHEN 'true' THEN 1 WHEN 'false' THEN 0 ELSE {double(text)} END"
            )
        nan = self.engine.nan
        return f"NULLIF({double(source)}, {double(nan)})" if nan else double(source)

    def _only_if(self, test: str, source: str, value: str) -> str:
        """A value that cannot be read is not a missing one. In SQLite, empty text is."""
        is_there = f"LENGTH({source}) > 0" if self.name == "sqlite" else f"{source} IS NOT NULL"
        return f"CASE WHEN {test} THEN {value} WHEN {is_there} THEN {_UNREADABLE} END"

    @property
    def ignores_case(self) -> bool:
        """Even in a quoted name."""
        strategy = sqlglot.Dialect.get_or_raise(self.name).normalization_strategy
        return "INSENSITIVE" in strategy.name or self.name == "mysql"

    def result_name(self, name: str) -> str:
        """BigQuery's have only letters, digits and underscores."""
        return re.sub(r"\W", "_", name) if self.name == "bigquery" else name

    def step_of_rows(self, name: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
        """A step of a query that gives these rows, with a line for each."""
        if self.name != "sqlite":
            return f"{self.identifier(name)} {self.engine.step} (\n  {self._rows(columns, rows)}\n)"
        # SQLite can name the columns of a step, but not those of VALUES.
        header = f"{self.identifier(name)}({', '.join(map(self.identifier, columns))})"
        lines = ",\n".join(f"    ({', '.join(row)})" for row in rows)
        return f"{header} {self.engine.step} (\n  VALUES\n{lines}\n)"

    def _rows(self, names: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
        tuples = [
            exp.Tuple(expressions=[exp.Var(this=cell) for cell in (_ROW_START + row[0], *row[1:])])
            for row in rows
        ]
        alias = exp.TableAlias(
            this=exp.to_identifier("t"), columns=[exp.to_identifier(n, True) for n in names]
        )
        text = self._written(
            exp.Select(expressions=[exp.Star()]).from_(
                exp.Values(expressions=tuples, alias=alias), copy=False
            )
        )
        return text.replace(f" ({_ROW_START}", "\n    (").replace(_ROW_START, "\n    ")


@cache
def _template(dialect: Dialect, function: str) -> str:
    if function in (
        "minimum",
        "maximum",
    ):  # SQLGlot would guard them against NULL, which they never meet
        names = ("MIN", "MAX") if dialect.name == "sqlite" else ("LEAST", "GREATEST")
        return names[function == "maximum"] + "({0}, {1})"
    return _FUNCTIONS[function].sql(dialect.name)


@cache
def _identifier(dialect: Dialect, name: str) -> str:
    return dialect.checked(exp.to_identifier(name, quoted=True), name)


def number(value: float, is_float: bool = False) -> str:
    """With an exponent, which marks it as a float, unless it is small and whole."""
    if np.isnan(value):
        return "NULL"
    if abs(value) < 1000 and value == int(value) and not is_float:
        return str(int(value))
    return text if "e" in (text := repr(float(np.clip(value, -1e308, 1e308)))) else f"{text}e0"
