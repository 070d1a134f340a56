"""`knots=`, written into the formula, which then holds all that a refit needs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qam._data.columns import read_column
from qam._data.table import Table, as_pandas
from qam._errors import QAMError, unknown
from qam._formula.formula import parse_formula, read_formula
from qam._formula.smooths import TENSORS
from qam._formula.syntax import GROUP, Call, Chain, Node, display, vector


def with_knots(formulas: Sequence[str], knots: Any) -> list[str | Chain]:
    """Each smooth gets those of its covariates, unless it has knots of its own."""
    if knots is None:
        return list(formulas)
    if hasattr(knots, "columns"):
        table = Table(knots)
        knots = {name: table.head(name) for name in table.names}
    if not isinstance(knots, Mapping):
        raise QAMError("knots must map a covariate to its knots, as in knots={'x': [0, 5, 10]}.")
    trees = list(map(parse_formula, formulas))
    specs = (spec for tree in trees for spec in read_formula(tree).smooths)
    smoothed = {display(node) for spec in specs for node in spec.variables}
    listed, used = {name: _as_call(name, values) for name, values in knots.items()}, set[str]()

    def visit(node: Node) -> Node:
        if isinstance(node, Chain):
            return replace(node, operands=tuple(map(visit, node.operands)))
        if isinstance(node, Call) and node.function == GROUP:
            return replace(node, arguments=tuple(map(visit, node.arguments)))
        if isinstance(node, Call) and node.function in ("s", *TENSORS):
            own = tuple((n, listed[n]) for n in map(display, node.arguments) if n in listed)
            if own and "knots" not in dict(node.keywords):
                used.update(name for name, _ in own)
                return replace(node, keywords=(*node.keywords, ("knots", Call("list", (), own))))
        return node

    found: list[str | Chain] = [replace(t, operands=tuple(map(visit, t.operands))) for t in trees]
    for name in listed.keys() - used:
        if name in smoothed:
            raise QAMError(f"No smooth of {name} can take knots=; each has its own, or is a qss.")
        raise unknown("smoothed covariate", name, sorted(smoothed), "knots (s(.) takes none)")
    return found


def _as_call(name: str, values: Any) -> Call:
    column = read_column(f"knots[{name!r}]", as_pandas(values))
    if column.kind == "factor" or not np.isfinite(numbers := np.array(column.values, float)).all():
        raise QAMError(f"The knots of {name} must be finite numbers or dates.")
    return vector(numbers.tolist())
