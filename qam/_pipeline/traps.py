"""Formulas and columns that can be fitted, but seldom mean what their writer did."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qam._data.rows import Training
from qam._formula.formula import covariate_of
from qam._formula.smooth_spec import SmoothSpec
from qam._formula.syntax import Node, display

_FEW_LEVELS = 12
_LONGEST_CYCLE = 2000  # steps; in a longer one, the step that is lost does not show


def traps(training: Training) -> list[str]:
    return [*_closed_cycles(training), *_undone_shapes(training), *_numbers_as_text(training)]


def _closed_cycles(training: Training) -> Iterator[str]:
    """Months 1 to 12 have the period 12, but span 11."""
    for spec in training.formula.smooths:
        for margin in spec.margins:
            if {margin.bs, spec.inner_bs}.isdisjoint(("cc", "cp")) or margin.period:
                continue
            node = next(n for n in margin.variables if not training.variable(n).is_factor)
            x = training.values[display(node)]
            if not (x % 1).any() and 0 < np.ptp(x) < _LONGEST_CYCLE * np.diff(np.unique(x)).min(
                initial=np.inf
            ):
                step = np.diff(np.unique(x)).min()
                yield (
                    f"{spec.label} is cyclic with no period, so {display(node)} = {x.min():g} and "
                    f"{x.max():g} are forced to be equal. If they are neighbours, pass "
                    f"period={np.ptp(x) + step:g}; if they are one point, period={np.ptp(x):g}."
                )


def _undone_shapes(training: Training) -> Iterator[str]:
    """A shape holds for its own term, and another term of that covariate adds to it."""
    formula = training.formula

    def columns(nodes: tuple[Node, ...]) -> set[str]:
        return set(training.schema.columns_of(display(covariate_of(node)) for node in nodes))

    for spec in (spec for spec in formula.smooths if spec.margins[0].constraint):
        # A straight line cannot change a curvature.
        is_monotone = not set(spec.margins[0].constraint).isdisjoint("ID")
        others = {s.label: _inputs(s) for s in formula.smooths if not _keeps_shape(s, spec)}
        for product in formula.parametric:
            bending = tuple(n for n in product if is_monotone or n not in spec.variables)
            others[":".join(map(display, product))] = bending
        shared = [
            name for name, nodes in others.items() if columns(nodes) & columns(spec.variables)
        ]
        if shared:
            yield (
                f"The constraint of {spec.label} holds for that term alone, and "
                f"{' and '.join(shared)} can undo it. The fitted quantile need not have that shape."
            )


def _inputs(spec: SmoothSpec) -> tuple[Node, ...]:
    return (*spec.variables, *([spec.by] if spec.by else []))


def _keeps_shape(other: SmoothSpec, spec: SmoothSpec) -> bool:
    shapes = set(other.margins[0].constraint), set(spec.margins[0].constraint)
    return other.variables == spec.variables and shapes[0] >= shapes[1]


def _numbers_as_text(training: Training) -> Iterator[str]:
    for name, variable in training.schema.variables.items():
        first = pd.Series(variable.levels[:1000], dtype=object)
        if training.schema.column_kinds.get(name) != "factor" or len(first) <= _FEW_LEVELS:
            continue
        if (
            all(isinstance(level, str) for level in first)
            and first.str.fullmatch(r"-?\d+\.\d+").all()
        ):
            yield (
                f"{name} is text that spells numbers, such as {first[0]!r}, so it is a factor. For a "
                f"number, write as.numeric({name})."
            )
