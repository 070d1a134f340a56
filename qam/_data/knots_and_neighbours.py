"""What a call gives its smooths beside the formula: `knots`, and the `neighbours` of each region."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qam._bases.registry import Borders
from qam._data.rows import AnyRows
from qam._data.table import Table, as_pandas, read_column
from qam._errors import QAMError, unknown
from qam._formula.expressions import evaluate
from qam._formula.formula import parse_formula, read_formula
from qam._formula.smooths import TENSORS, MarginSpec, SmoothSpec, read_smooth
from qam._formula.syntax import GROUP, Call, Chain, Name, Node, display, vector

_HOW = "a table with a pair of neighbours in each row, or a dict from each region to its neighbours"


def with_neighbours(rows: AnyRows, given: Any) -> AnyRows:
    """A region with no rows becomes a level too, if no other kind of term has its factor."""
    formula, variables = rows.formula, dict(rows.schema.variables)
    borders: dict[str, Borders] = {}
    margins = [margin for spec in formula.smooths for margin in spec.margins]
    elsewhere = {n for m in margins if not m.basis.needs_neighbours for n in m.variables}
    elsewhere |= {*sum(formula.parametric, ()), *(spec.by for spec in formula.smooths if spec.by)}
    for margin in (margin for margin in margins if margin.basis.needs_neighbours):
        variable = rows.variable(node := margin.variables[0])
        if len(margin.variables) > 1 or not variable.is_factor:
            raise QAMError(
                f"bs='mrf' needs one factor. If {node} labels regions, write factor({node})."
            )
        names = [*rows.schema.columns_of([variable.name]), variable.name]
        source = _source(margin, names, given)
        pairs = [(_plain(a), _plain(b)) for a, b in _pairs(source)]
        regions = {str(region): region for pair in pairs for region in pair}
        for level in variable.levels:
            if regions.pop(str(level), None) is None:
                raise QAMError(
                    f"The region {level!r} of {variable.name} is not among the neighbours. If it "
                    "has none, list it as its own neighbour."
                )
        if isinstance(source, Mapping) and (strays := regions.keys() - {str(a) for a, _ in pairs}):
            raise QAMError(
                f"The neighbour {min(strays)!r} is not a region of {variable.name}. List "
                "neighbours by name, not by position, and give a region with no rows an entry of "
                "its own."
            )
        if node not in elsewhere:
            variables[variable.name] = replace(
                variable, levels=(*variable.levels, *regions.values())
            )
        spelled = tuple(sorted({(str(a), str(b)) for a, b in pairs}))
        if borders.setdefault(variable.name, spelled) != spelled:
            raise QAMError(f"Two terms give {variable.name} different neighbours.")
    if given is not None and not any(
        m.basis.needs_neighbours and not isinstance(m.neighbours, Call) for m in margins
    ):
        raise QAMError("neighbours applies to a term with bs='mrf' that does not list its own.")
    return replace(rows, schema=replace(rows.schema, variables=variables), borders=borders)


def _source(margin: MarginSpec, names: list[str], given: Any) -> Any:
    if isinstance(listed := margin.neighbours, Call):
        return {region: evaluate(node, {}, {}) for region, node in listed.keywords}
    if given is None:
        raise QAMError(f"bs='mrf' on {display(margin.variables[0])} needs neighbours=: {_HOW}.")
    keys = [listed.name] if isinstance(listed, Name) else []
    found = next(
        (given[k] for k in (*keys, *names) if isinstance(given, Mapping) and k in given), None
    )
    if isinstance(found, Mapping) and list(found) == ["nb"]:  # mgcv's xt
        return found["nb"]
    return found if isinstance(found, Mapping) or hasattr(found, "columns") else given


def _pairs(source: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(source, Mapping):
        for region, others in source.items():
            listed = (
                [] if others is None else others if pd.api.types.is_list_like(others) else [others]
            )
            yield from ((region, other) for other in (region, *listed))
        return
    if isinstance(source, list | tuple | np.ndarray):
        source = pd.DataFrame(list(source))
    if not hasattr(source, "columns") or len((table := Table(source)).names) != 2:
        raise QAMError(f"neighbours must be {_HOW}.")
    yield from zip(*(table.head(name).tolist() for name in table.names), strict=True)


def _plain(region: Any) -> Any:
    if not np.isscalar(region) or pd.isna(region):
        raise QAMError(f"neighbours holds {region!r:.40}, which names no region.")
    region = region.item() if isinstance(region, np.generic) else region
    return int(region) if isinstance(region, float) and region.is_integer() else region


def with_knots(
    formulas: Sequence[str], knots: Any, functions: Collection[str] | None
) -> list[str | Chain]:
    """Each smooth gets those of its covariates, unless it has knots of its own."""
    if knots is None:
        return list(formulas)
    if hasattr(knots, "columns"):
        table = Table(knots)
        knots = {name: table.head(name) for name in table.names}
    if not isinstance(knots, Mapping):
        raise QAMError("knots must map a covariate to its knots, as in knots={'x': [0, 5, 10]}.")
    trees = list(map(parse_formula, formulas))
    specs = (spec for tree in trees for spec in read_formula(tree, (), functions).smooths)
    smoothed = {display(node) for spec in specs for node in spec.variables}
    listed, used = {name: _as_call(name, values) for name, values in knots.items()}, set[str]()

    def visit(node: Node) -> Node:
        if isinstance(node, Chain):
            return replace(node, operands=tuple(map(visit, node.operands)))
        if isinstance(node, Call) and node.function == GROUP:
            return replace(node, arguments=tuple(map(visit, node.arguments)))
        if isinstance(node, Call) and node.function in ("s", *TENSORS):
            own = tuple((name, listed[name]) for name in _taking_knots(read_smooth(node), listed))
            if own and "knots" not in dict(node.keywords):
                used.update(name for name, _ in own)
                return replace(node, keywords=(*node.keywords, ("knots", Call("list", (), own))))
        return node

    found: list[str | Chain] = [replace(t, operands=tuple(map(visit, t.operands))) for t in trees]
    for name in listed.keys() - used:
        if name in smoothed:
            raise QAMError(
                f"No smooth of {name} can take knots=; each has its own, is a qss or a "
                "random effect, or needs knots for its other covariates too."
            )
        raise unknown("smoothed covariate", name, sorted(smoothed), "knots (s(.) takes none)")
    return found


def _taking_knots(spec: SmoothSpec, given: Collection[str]) -> Iterator[str]:
    """As in mgcv, a random effect ignores knots, and so does a surface that lacks some of its own."""
    for margin in (margin for margin in spec.margins if margin.bs != "re"):
        names = list(map(display, margin.variables))
        if spec.is_by_level or all(name in given for name in names):
            yield from (name for name in names if name in given)


def _as_call(name: str, values: Any) -> Call:
    column = read_column(f"knots[{name!r}]", as_pandas(values))
    if column.kind == "factor" or not np.isfinite(numbers := np.array(column.values, float)).all():
        raise QAMError(f"The knots of {name} must be finite numbers or dates.")
    return vector(numbers.tolist())
