"""A table's rows as a model sees them: what `Predictor.encode` gives, in the graph."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from qam._data.variables import MISSING_LEVEL, Variable
from qam._export.expressions import Expressions
from qam._export.graph import LARGEST, Value, any_of, as_number, code_of, named, where
from qam._formula.syntax import Name
from qam._results.nests import Nest
from qam._results.new_rows import Predictor
from qam._results.outside import is_beyond


@dataclass(frozen=True)
class Rows:
    """By variable. Where a flag is set, the value is a stand-in: some number, or the first level."""

    values: Mapping[str, Value]
    gaps: Mapping[str, Value] = field(
        default_factory=dict
    )  # but for a label that has a level for that
    unseen: Mapping[str, Value] = field(default_factory=dict)
    refused: Value = np.False_  # whether `predict` would raise an error, or give NaN

    def has_gap(self, name: str) -> Value:
        return self.gaps.get(name, np.False_)

    def is_new(self, name: str) -> Value:
        """For a factor: whether it has none of the levels of training."""
        return self.has_gap(name) | self.unseen.get(name, np.False_)


def encoded(expressions: Expressions, predictor: Predictor) -> Rows:
    design, schema = predictor.model.design, expressions.schema
    expressions.graph.begin("variables")
    values, gaps, unseen, refused = {}, {}, {}, []
    for name in predictor.variables:
        variable = schema.variables[name]
        expressions.check(variable.node)
        gap = expressions.gaps(variable.node)
        if variable.is_factor:
            value, is_unseen, is_bad = _label(expressions, variable, gap)
            unseen[name] = is_unseen & np.bool_(name in predictor.may_be_new)
            refused.append(is_unseen & np.bool_(name not in predictor.may_be_new))
        else:
            value, is_bad = _number(expressions, variable, gap)
        has_no_level = variable.missing is not None and not (
            variable.is_factor and variable.missing
        )
        values[name], gaps[name] = named(value, [name]), gap & np.bool_(has_no_level)
        refused.append(is_bad)
        if predictor.outside == "nan":
            refused.append(is_beyond(design, name, values[name], 0.0) & ~gap)
    labels = design.schema.columns_of(predictor.may_be_new)
    for column in schema.columns_of(predictor.variables):
        if column in schema.orders and column not in labels:
            code = expressions.code(Name(column), schema.orders[column]).value
            refused.append((code < 0) & ~expressions.is_missing(column))
    rows = Rows(values, gaps, unseen, any_of(refused))
    law = predictor.model.covariate_law
    for nest in law.nests_in(values) if law and predictor.may_be_new else ():
        is_known = ~rows.is_new(nest.outer) & ~rows.is_new(nest.inner)
        is_new = is_known & ~were_together(nest, values[nest.outer], values[nest.inner])
        rows = replace(rows, unseen={**rows.unseen, nest.inner: rows.unseen[nest.inner] | is_new})
    return rows


def _number(expressions: Expressions, variable: Variable, gap: Value) -> tuple[Value, Value]:
    """Its value, and where it is refused."""
    value, undefined, _ = expressions.number(node := variable.node)
    if not isinstance(node, Name):
        undefined = undefined | (np.abs(as_number(value)) > LARGEST)
        value = where(undefined, 1.0, as_number(value))
    elif variable.missing is None:
        return value, ~expressions.is_number(node.name)
    return value, undefined | gap if variable.missing is None else undefined & ~gap


def _label(expressions: Expressions, variable: Variable, gap: Value) -> tuple[Value, Value, Value]:
    """Its code, where it is unseen, and where it is refused for another reason."""
    code, undefined, _ = expressions.code(variable.node, variable.levels)
    if variable.missing is None:
        return np.maximum(code, 0), code < 0, undefined | gap
    own = variable.levels.index(MISSING_LEVEL) if variable.missing else 0
    return where(gap, float(own), np.maximum(code, 0)), (code < 0) & ~gap, undefined & ~gap


def were_together(nest: Nest, outer: Value, inner: Value) -> Value:
    size = float(nest.pairs[:, 0].max() + 1)
    seen = dict.fromkeys((nest.pairs @ [1, size]).tolist(), 1.0)
    return (code_of(inner * size + outer, seen) > 0) & (outer < size)
