"""Does a larger model add anything to a smaller one that it contains? A Wald test (18.5)."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth

from qam import _constants as constants
from qam import _limits
from qam._data.variables import sliced
from qam._engine.inference.wald import directions_to_test
from qam._errors import QAMError
from qam._results.equality import Test, best_of, joint_test, over_quantiles
from qam._results.joint_errors import JointErrors
from qam._results.model import Estimate, Model
from qam._results.observed import Observed
from qam._terms.term import Term

_MOST_ROWS, _ROWS_PER_CELL = 5000, 5
_EXACTLY, _NEARLY = 1e-12, 0.05  # the share of its squares that a span may miss of what it holds


class Side(NamedTuple):
    """One of the two models, with its rows."""

    model: Model
    estimates: Sequence[Estimate]
    observed: Observed

    @property
    def terms(self) -> dict[str, Term]:
        return {term.label: term for term in self.model.design.terms if term.columns}

    def columns_of(self, terms: Sequence[Term]) -> set[str]:
        schema = self.model.design.schema
        return set(
            schema.columns_of(n for t in terms for n in t.variables if n in schema.variables)
        )

    def at(self, terms: Sequence[Term]) -> np.ndarray:
        places = self.model.design.places
        return np.r_[(np.zeros(0, int), *(places[term.label] for term in terms))]

    def matrix(self, terms: Sequence[Term], rows: np.ndarray) -> np.ndarray:
        count = int(rows.sum())
        values = self.model.design.with_derived(sliced(self.observed.rows.values, rows), count)
        blocks = (term.matrix(values, count) for term in terms)
        roots = np.sqrt(self.observed.weights[rows])
        return roots[:, None] * np.hstack([np.zeros((count, 0)), *blocks])

    def telling_rows(self) -> np.ndarray:
        """A sample, and some rows from each cell of each term, so that no rare level or flag is missed."""
        values, variables = self.observed.rows.values, self.model.design.schema.variables
        at = np.random.default_rng(0).permutation(np.flatnonzero(self.observed.weights > 0))
        is_chosen = np.zeros(self.observed.rows.rows, bool)
        is_chosen[at[:_MOST_ROWS]] = True
        for term in (t for t in self.terms.values() if len(at) > _MOST_ROWS and not _is_wide([t])):
            cells = pd.DataFrame({"": 0}, at)
            for name in (name for name in term.variables if name in variables):
                x = values[name][at]
                cells[name] = x if variables[name].is_factor else np.sign(x - np.nanmedian(x))
            is_chosen[cells.groupby(list(cells), dropna=False).head(_ROWS_PER_CELL).index] = True
        return is_chosen

    def edf(self, terms: Sequence[Term]) -> float:
        return float(np.mean([np.nansum(e.edf[self.at(terms)]) for e in self.estimates]))

    def lacking_in(self, other: "Side") -> list[Term]:
        """A label is not enough: s(x) may have another basis, and a factor other contrasts."""
        theirs = [(t.label, t.source, t.columns) for t in other.terms.values()]
        return [t for t in self.terms.values() if (t.label, t.source, t.columns) not in theirs]

    def able_to_repeat(self, columns: set[str]) -> list[Term]:
        """The terms that could hold part of one in these columns.

        Random curves or effects by another column could too, but their penalty leaves that part free.
        """

        def is_able(term: Term) -> bool:
            own = self.columns_of([term])
            return _is_line(term) or bool(
                own <= columns if term.kind == "random" else own & columns
            )

        return [term for term in self.terms.values() if is_able(term) and not _is_wide([term])]


class NotNested(QAMError):
    pass


def nested_test(small: Side, big: Side) -> Test:
    """Whether the part of the larger fit that the smaller model cannot hold is zero, at every τ."""
    added, dropped = big.lacking_in(small), small.lacking_in(big)
    rows = small.telling_rows() | big.telling_rows()
    for term in dropped:
        _require_held(small, big, term, rows)
    narrow = sorted(added, key=lambda term: len(term.columns))
    while _is_wide(narrow):
        narrow.pop()
    labels = {term.label for term in narrow}
    tests = [_of_levels(big, term) for term in added if term.label not in labels]
    hypothesis, at = _hypothesis(small, big, narrow, dropped, rows)
    if len(hypothesis):
        errors = JointErrors.of(big.model, big.estimates, *(term.label for term in narrow))
        values, root = over_quantiles(errors.of_terms(), at, hypothesis, lowest=0)
        # Most terms shift every quantile alike, so that is tested first on its own.
        tests += [joint_test(values[:n], root[:n], errors.df) for n in sorted({1, len(values)})]
    if not tests:
        raise NotNested(f"{big.model.formula!r} adds nothing to {small.model.formula!r}.")
    return best_of(tests)


def _hypothesis(
    small: Side, big: Side, added: Sequence[Term], dropped: Sequence[Term], rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that must take the added coefficients to zero, and the places of those."""
    null = _span(small.matrix(small.able_to_repeat(big.columns_of(added)), rows))
    lines, curves = ([t for t in added if _is_line(t) == wanted] for wanted in (True, False))
    X, at = big.matrix([*lines, *curves], rows), big.at([*lines, *curves])
    scales = np.where((norms := np.linalg.norm(X, axis=0)) > 0, norms, 1)
    beyond = X - null @ (null.T @ X)
    beyond[:, np.sum((beyond / scales) ** 2, axis=0) < _EXACTLY] = 0
    of_lines = _span(beyond[:, : len(big.at(lines))])
    hypothesis = of_lines.T @ beyond
    rest = np.asarray(np.linalg.qr(beyond - of_lines @ hypothesis, mode="r"))
    if curves and np.sum((rest / scales) ** 2) > _EXACTLY:
        # As for one smooth (7.4), in as many directions as it has further edf.
        further = big.edf(added) - small.edf(dropped) - len(hypothesis)
        rank = max(ceil(further - constants.RANK_SLACK), 1)
        variances = np.sum(
            [e.term_root[at].mapped(rest).covariance() for e in big.estimates], axis=0
        )
        is_fitted = np.min([e.edf[at] for e in big.estimates], axis=0) > constants.WELL_FITTED
        directions = directions_to_test(variances, (rest / scales)[:, is_fitted], rank)
        hypothesis = np.vstack([hypothesis, directions @ rest])
    return hypothesis, at


def _require_held(small: Side, big: Side, term: Term, rows: np.ndarray) -> None:
    """Lines must hold a term exactly. Curves may have other knots, and need only hold it nearly."""
    columns = small.columns_of([term])
    terms = big.able_to_repeat(columns)
    if not _is_wide([term]) and columns <= big.columns_of(terms):
        X, span = small.matrix([term], rows), _span(big.matrix(terms, rows))
        if not _is_line(term):
            X = X @ np.transpose([e.params[small.at([term])] for e in small.estimates])
        constant = _span(big.matrix([t for t in terms if t.kind == "intercept"], rows))
        missed, whole = (np.sum((X - S @ (S.T @ X)) ** 2, axis=0) for S in (span, constant))
        slack = _EXACTLY if all(map(_is_line, terms)) else _NEARLY
        if (missed <= slack * whole + _EXACTLY * np.sum(X**2, axis=0)).all():
            return
    raise NotNested(
        f"The models are not nested: {big.model.formula!r} cannot reproduce the term {term.label} of "
        f"{small.model.formula!r}. To rank models that are not nested, use qam.compare."
    )


def _of_levels(big: Side, term: Term) -> Test:
    """A factor too large to decompose has its own test at each τ. Bonferroni's rule joins those."""
    labels = set(term.parts)
    tests = [row[3:] for e in big.estimates for row in e.tests if row[0] in labels]
    if not tests:
        raise QAMError(f"The larger model holds no test of {term.label}.")
    return best_of(tests)


def _span(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    return orth(matrix[:, norms > 0] / norms[norms > 0], 1e-8) if norms.any() else matrix[:, :0]


def _is_line(term: Term) -> bool:
    return term.kind in ("intercept", "parametric")


def _is_wide(terms: Sequence[Term]) -> bool:
    return sum(len(term.columns) for term in terms) > _limits.BASIS_SIZE
