"""The terms that missing="model" adds: for the rows that lack a number, an effect of their own (16.1)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np

from qam import _constants as constants
from qam._data.rows import AnyRows, TableRows
from qam._errors import QAMError
from qam._formula.formula import covariate_of, effect_of_missing, is_na
from qam._formula.syntax import Node
from qam._response.training import Training
from qam._search.pairs import pair_term


def with_missing_terms(rows: AnyRows) -> AnyRows:
    """A shrunk effect for each numeric covariate with gaps, and one with each of its partners in a term.

    A factor needs none, since its missing labels are a level. No term is added twice.
    """
    gappy = [node for node in rows.formula.covariates if rows.variable(node).has_gaps]
    for variable in map(rows.variable, gappy):
        if np.isnan(rows.values[variable.name]).all() and not isinstance(rows, Training):
            raise QAMError(f"{variable.name} is missing in every row; leave it out of the formula.")
    if not gappy:
        return rows
    rows, joined = rows.with_indicators(), list(_covariates_by_term(rows))
    terms = [effect_of_missing(node) for node in gappy if (is_na(node),) not in joined]
    present = set(map(frozenset, joined))
    for node, other in dict.fromkeys(pair for own in joined for pair in permutations(own, 2)):
        pair = frozenset((other, is_na(node)))
        if node in gappy and pair not in present and _may_join(rows, node, other):
            terms.append(pair_term(rows, (other, is_na(node))))
    return replace(rows, formula=rows.formula.spelled_out(terms)) if terms else rows


def _covariates_by_term(rows: TableRows) -> Iterator[tuple[Node, ...]]:
    """But for the remainder, which may take is.na(x) as it takes any covariate."""
    yield from (tuple(spec.inputs) for spec in rows.formula.smooths if not spec.is_remainder)
    yield from (tuple(map(covariate_of, product)) for product in rows.formula.parametric)


def _may_join(rows: TableRows, node: Node, other: Node) -> bool:
    """Whether the rows that lack `node` could show an effect of `other` that is their own."""
    variable, partner = rows.variable(node), rows.variable(other)
    smooths = rows.formula.smooths
    is_shaped = any(m.constraint and other in m.variables for s in smooths for m in s.margins)
    is_indicator = any(other == is_na(each) for each in rows.formula.covariates)
    is_small = len(partner.levels) <= constants.MANY_LABELS
    is_ample = (variable.missing or 0) >= constants.FEW_GAPS
    return is_ample and is_small and not (is_shaped or is_indicator or partner is variable)
