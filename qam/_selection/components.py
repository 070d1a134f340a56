"""SS-ANOVA components as features F_j whose product F_j F_j' is the kernel, to low rank.

A component's squared RKHS norm is then the sum of its squared coefficients, and cost is linear in n.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from itertools import repeat
from math import prod

import numpy as np
from scipy import sparse

from qam import _limits
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.sobolev import factor_kernel, sobolev_spline
from qam._data.grouping import INDEPENDENT_ROWS, Grouping
from qam._data.variables import Values, sliced
from qam._errors import QAMError
from qam._response.bounds import UNBOUNDED, Limits
from qam._response.training import Training
from qam._selection.candidates import Candidate
from qam._terms.design import consecutive
from qam._terms.far_off import bulk_of, without_far_off
from qam._terms.term import Gap, Margin, Term, check_size

_SIZES = {1: 15, 2: 6}  # per margin, by the number of margins


@dataclass(frozen=True)
class Sample:
    """Component j has the columns `slices[j]` of `features`."""

    features: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    slices: list[slice]
    carried: Values = field(default_factory=dict)
    grouping: Grouping = INDEPENDENT_ROWS

    @property
    def count(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def owner(self) -> np.ndarray:
        """The component of each column."""
        return np.repeat(np.arange(len(self.slices)), [at.stop - at.start for at in self.slices])

    def take(self, rows: np.ndarray) -> "Sample":
        some = replace(self, features=self.features[rows], carried=sliced(self.carried, rows))
        return replace(some, y=self.y[rows], weights=self.weights[rows])

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        """Each component's values on the rows."""
        values = np.zeros((len(self.y), len(self.slices)))
        for j, at in enumerate(self.slices):
            values[:, j] = self.features[:, at] @ coefficients[at]
        return values

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Each component's empirical L2 norm (Lin et al. 2013, eq. 13)."""
        return np.sqrt(self.weights @ self.effects(coefficients) ** 2 / self.count)


def component_terms(training: Training, candidates: Sequence[Candidate]) -> list[Term]:
    @cache
    def margin(name: str, k: int, in_pair: bool) -> tuple[Margin, np.ndarray]:
        variable = training.schema.variables[name]
        limits: tuple[Limits, ...] = ()
        gaps: tuple[Gap, ...] = ()
        if variable.is_factor:
            check_size(name, [len(variable.levels)])
            basis = factor_kernel(len(variable.levels))
        else:
            # One outlier would squeeze the rest into a sliver of the Sobolev space's interval.
            bulk = bulk_of(training.values[name])
            known = without_far_off(training, {name: bulk} if bulk else {}).where_known([name])
            limits = (bulk.limits,) if bulk else ()
            empirical = EmpiricalDistribution.of(known.values[name], known.weights)
            if variable.has_gaps or (bulk and in_pair):
                gaps = (Gap(*(bulk.cuts if bulk and in_pair else UNBOUNDED), empirical.centre),)
            # With a knot at every value, splines hold the full kernel's solution.
            size = min(k, len(empirical) + 2) if len(empirical) > 2 else 2
            basis = sobolev_spline(empirical, size)
        features = basis.transform[:, 1:] / np.sqrt(basis.penalties[0, 1:])
        return Margin(basis.raw, (name,), limits, gaps, bool(gaps)), features

    terms, width = [], 0
    for candidate in candidates:
        names = [training.variable(node).name for node in candidate.variables]
        sizes = [k or _SIZES[len(names)] for k in candidate.sizes]
        margins, transforms = zip(*map(margin, names, sizes, repeat(len(names) > 1)), strict=True)
        check_size(candidate.label, [len(transform) for transform in transforms])
        size, label = prod(transform.shape[1] for transform in transforms), candidate.label
        _check_cells(len(training.weights), width := width + size)
        columns = tuple(f"{label}.{j + 1}" for j in range(size))
        transform = sparse.csr_array(reduce(np.kron, transforms))
        parts = (label,) * size
        terms.append(Term(label, candidate.source, "smooth", margins, transform, columns, parts))
    return terms


def centred_sample(
    training: Training, terms: Sequence[Term], y: np.ndarray
) -> tuple[Sample, np.ndarray]:
    """The sample, and the means that were taken from its features."""
    slices = consecutive([len(term.columns) for term in terms])
    features = np.empty((len(y), slices[-1].stop if slices else 0))
    for term, at in zip(terms, slices, strict=True):
        features[:, at] = term.matrix(training.values, len(y))
    means = training.weights @ features / training.weights.sum()
    features -= means
    carried = {**training.carried, **training.censored}
    return Sample(features, y, training.weights, slices, carried, training.grouping), means


def _check_cells(rows: int, columns: int) -> None:
    if rows * columns > _limits.SELECTION_CELLS or min(rows, columns) > _limits.COEFFICIENTS:
        raise QAMError(
            f"{rows:,} rows by {columns:,} or more basis functions exceed the limit of selection "
            f"({_limits.SELECTION_CELLS:,} in all, and {_limits.COEFFICIENTS:,} on the shorter "
            "side). Use a sample of the rows, fewer candidates or a smaller k."
        )
