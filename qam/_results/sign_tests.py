"""A fit's residual signs, put to the tests for dependence that was not declared."""

from dataclasses import replace
from functools import cache

import numpy as np

from qam import _constants as constants
from qam._data.variables import Values, sliced
from qam._dependence.undeclared import MOST_ROWS, DependenceColumns, Finding, findings
from qam._response.outcomes import Outcomes
from qam._terms.coordinates import Params
from qam._terms.design import Design


def undeclared_dependence(
    design: Design, params: Params, values: Values, suspects: DependenceColumns
) -> list[Finding]:
    """On the first rows of `values`, to which `suspects` belong."""
    values = sliced(values, slice(MOST_ROWS))
    tested = ~_is_copy(values, design.response.recorded(values))
    values = sliced(values, tested)
    suspects = {name: replace(c, values=c.values[tested]) for name, c in suspects.items()}
    outcomes = Outcomes.of(response := design.response.continuous, values, np.ones(tested.sum()))
    y, matrix = outcomes.y, design.rows(values, len(outcomes.y))

    @cache
    def signs_without(columns: tuple[int, ...]) -> np.ndarray:
        kept = np.where(np.isin(np.arange(len(params)), columns), 0, params)
        return outcomes.signs(response.decode(matrix @ design.to_raw(kept) + design.offset(values)))

    def signs_of(codes: np.ndarray | None) -> np.ndarray:
        return signs_without(() if codes is None else _too_fine(design, values, codes))

    numbers = [values[n] for n in design.covariates if design.schema.variables[n].kind == "number"]
    return findings(signs_of, y, suspects, design.schema.columns_of(design.covariates), numbers)


def _is_copy(values: Values, y: np.ndarray) -> np.ndarray:
    """A row that repeats the one before is a frequency, written out; unless repeats are common chance."""
    is_copy = np.r_[False, np.all([x[1:] == x[:-1] for x in values.values()], axis=0)]
    return is_copy & (is_copy.any() and len(np.unique(y)) > np.sum(~is_copy) / 2)


def _too_fine(design: Design, values: Values, codes: np.ndarray) -> tuple[int, ...]:
    """The rougher columns of each curve whose covariate is constant within these levels."""
    member = np.zeros(codes.max() + 1, dtype=int)
    member[codes] = np.arange(len(codes))
    most, columns = max(int(len(member) * constants.FUNCTIONS_PER_LEVEL), 3), list[int]()
    for term, at in zip(design.terms, design.slices, strict=True):
        is_curve = term.kind == "smooth" and len(term.margins) == 1 and term.variables[0] in values
        if is_curve and all(
            np.array_equal(values[n][member][codes], values[n]) for n in term.variables
        ):
            columns += range(at.start + most, at.stop)
    return tuple(columns)
