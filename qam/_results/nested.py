"""Does a larger model add anything to a smaller one that it contains? A Wald test (18.5)."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from qam import _constants as constants
from qam import _limits
from qam._engine.inference.wald import directions_to_test
from qam._errors import QAMError
from qam._results.equality import Test, best_of, joint_test, over_quantiles
from qam._results.joint_errors import JointErrors
from qam._results.model import Estimate, Model
from qam._results.observed import Observed
from qam._terms.term import Term
from qam._text import listed

_MOST_ROWS = 5000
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

    def matrix(self, terms: Sequence[Term]) -> np.ndarray:
        some = self.observed.sample(_MOST_ROWS)
        count = some.rows.rows
        values = self.model.design.with_derived(some.rows.values, count)
        blocks = (term.matrix(values, count) for term in terms)
        return np.sqrt(some.weights)[:, None] * np.hstack([np.zeros((count, 0)), *blocks])

    def edf(self, terms: Sequence[Term]) -> float:
        return float(np.mean([np.nansum(e.edf[self.at(terms)]) for e in self.estimates]))

    def beside(self, terms: Sequence[Term], columns: set[str]) -> list[Term]:
        """Those of the terms that read none but these columns, and so could repeat a term in them."""
        return [t for t in terms if self.columns_of([t]) <= columns and not _is_wide([t])]


class NotNested(QAMError):
    pass


def nested_test(small: Side, big: Side) -> Test:
    """Whether the part of the larger fit that the smaller model cannot hold is zero, at every τ."""
    added = [term for label, term in big.terms.items() if label not in small.terms]
    dropped = [term for label, term in small.terms.items() if label not in big.terms]
    for term in dropped:
        _require_held(small, big, term)
    if _is_wide(added):
        return _of_levels(big, added)
    null = _span(small.matrix(small.beside([*small.terms.values()], big.columns_of(added))))
    lines, curves = ([t for t in added if _is_line(t) == wanted] for wanted in (True, False))
    X, at = big.matrix([*lines, *curves]), big.at([*lines, *curves])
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
    if not len(hypothesis):
        raise NotNested(f"{big.model.formula!r} adds nothing to {small.model.formula!r}.")
    errors = JointErrors.of(big.model, big.estimates, *(term.label for term in added))
    values, root = over_quantiles(errors.of_terms(), at, hypothesis, lowest=0)
    # Most terms shift every quantile alike, so that is tested first on its own.
    return best_of([joint_test(values[:n], root[:n], errors.df) for n in sorted({1, len(values)})])


def _require_held(small: Side, big: Side, term: Term) -> None:
    """Lines must hold a term exactly. Curves may have other knots, and need only hold it nearly."""
    columns = small.columns_of([term])
    terms = [t for t in big.terms.values() if big.columns_of([t]) & columns or not t.variables]
    terms = [t for t in terms if not _is_wide([t])]
    if not _is_wide([term]) and columns <= big.columns_of(terms):
        X, span = small.matrix([term]), _span(big.matrix(terms))
        if not _is_line(term):
            X = X @ np.transpose([e.params[small.at([term])] for e in small.estimates])
        constant = _span(big.matrix([t for t in terms if t.kind == "intercept"]))
        missed, whole = (np.sum((X - S @ (S.T @ X)) ** 2, axis=0) for S in (span, constant))
        slack = _EXACTLY if all(map(_is_line, terms)) else _NEARLY
        if (missed <= slack * whole + _EXACTLY * np.sum(X**2, axis=0)).all():
            return
    raise NotNested(
        f"The models are not nested: {big.model.formula!r} cannot reproduce the term {term.label} of "
        f"{small.model.formula!r}. To rank models that are not nested, use qam.compare."
    )


def _of_levels(big: Side, added: Sequence[Term]) -> Test:
    """A factor too large to decompose has its own test at each τ. Bonferroni's rule joins those."""
    labels = {part for term in added for part in term.parts}
    tests = [row[3:] for e in big.estimates for row in e.tests if row[0] in labels]
    if not tests:
        raise QAMError(f"The larger model holds no test of {listed([t.label for t in added])}.")
    return best_of(tests)


def _span(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    return orth(matrix[:, norms > 0] / norms[norms > 0], 1e-8) if norms.any() else matrix[:, :0]


def _is_line(term: Term) -> bool:
    return term.kind in ("intercept", "parametric")


def _is_wide(terms: Sequence[Term]) -> bool:
    return sum(len(term.columns) for term in terms) > _limits.BASIS_SIZE
