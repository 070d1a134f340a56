"""The quantile for a row of a new group, found from the fit within groups with no further fit (11.11).

It lies t · w(x) beyond the quantile within a typical group. The shape w is right if effects and noise
are normal. The step t is a quantile of the rows' own residuals, so it holds for skewed effects too.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from qam._data.variables import Encoded
from qam._engine.estimators import smoothed_quantile
from qam._engine.solver.distribution import BinnedDistribution, residual_histogram
from qam._linalg.cholesky import Cholesky
from qam._pipeline.estimate import params_of
from qam._response.training import Training
from qam._results.contributions import values_on
from qam._results.model import Estimate, Widening
from qam._results.new_rows import Submodel
from qam._search.terms import ModelWithPilot
from qam._terms.chunks import Chunk
from qam._terms.design import Design
from qam._terms.many_levels import factors_of, level_codes
from qam._terms.model_matrix import encode_chunk
from qam._terms.term import Term

_MOST_ROWS = 20_000
_ALL_SUBSETS_UP_TO = 5  # grouping factors; of more, each alone and all together
_MOST_SHUFFLES = 32
_WIDEST_TERM = 300  # in columns, of those that carry w
_RIDGES = {"smooth": 1e-3}  # over a column's sum of squares: w is itself smooth
_LEAST_WIDTH = 0.1  # of w, over its mean


def new_groups_of(
    fitted: ModelWithPilot, estimates: Sequence[Estimate]
) -> dict[tuple[str, ...], Widening]:
    """By the factors whose level is new."""
    design, estimator = fitted.model_matrix.design, fitted.estimator
    if not (factors := design.groupings):
        return {}
    some = fitted.training.take(fitted.training.sample(_MOST_ROWS))
    median = params_of(estimator, (pilot := estimator.pilot).quantile(0.5))
    theirs = design.terms_of(factors)
    variances = {
        term.label: _variance_between_groups(term, median[at], some, factors)
        for term, at in zip(design.terms, design.slices, strict=True)
        if term.label in theirs
    }
    spread = estimator.coordinates.to_params @ pilot.projected_sigma * pilot.centre.spread
    sigma = np.abs(design.rows(some.values, len(some.ids)) @ design.to_raw(spread))
    whole = Submodel(design, list(estimates)).with_intercept()
    is_shaped = (
        fitted.model_matrix.coordinates.inequalities.shape[0] > 0
    )  # only a constant keeps a shape
    wide = (t.label for t in design.terms if len(t.columns) > _WIDEST_TERM or t.is_far_off)
    carrier = whole.design.without(
        design.terms_of(design.covariates) if is_shaped else {*variances, *wide}
    )[0]
    sizes = range(1, len(factors) + 1) if len(factors) <= _ALL_SUBSETS_UP_TO else (1, len(factors))
    found = {}
    codes = {
        **some.values,
        **{t.label: level_codes(t, some.values) for t in design.terms if t.label in factors},
    }
    clusters = [some.carried[way.role] for way in some.grouping.ways if way.clusters > 1]
    chunk = encode_chunk(whole.design, some.values, some.weights, {}, slice(None))
    project = _projection(carrier, some)
    for new in (new for size in sizes for new in combinations(factors, size)):
        v = sum(map(variances.__getitem__, sorted(design.terms_of(new))), 1e-9 * sigma**2 + 1e-200)
        direction, width = project(v / (np.sqrt(sigma**2 + v) + sigma))
        stays = whole.design.without(design.terms_of(new))[1]
        steps = _steps(whole, stays, chunk, width, [*(codes[n] for n in new), *clusters])
        found[new] = Widening(direction, dict(steps))
    return found


def _variance_between_groups(
    term: Term, params: np.ndarray, training: Training, factors: Sequence[str]
) -> np.ndarray | float:
    """The mean square of a term at each row's covariates, over the groups of other rows."""
    count = len(training.ids)
    if term.label in factors:
        factors = [margin.variables[0] for margin in factors_of(term)]
    if set(term.variables) <= set(factors):
        effects = values_on(term, params, Encoded.complete(training.values, count))
        return float(np.average(effects**2, weights=training.weights))
    shuffles = int(np.clip(2 * _MOST_ROWS // count, 1, _MOST_SHUFFLES))
    # Rows are paired in the order of their values, so that their order in the table does not matter.
    order = np.lexsort([training.values[name] for name in term.variables])
    own = np.tile(order, shuffles)
    others = order[np.random.default_rng(0).permutation(len(own)) % count]
    values = {n: training.values[n][others if n in factors else own] for n in term.variables}
    effects = values_on(term, params, Encoded.complete(values, len(own)))
    return np.bincount(own, effects**2) / shuffles


def _projection(
    design: Design, training: Training
) -> Callable[[np.ndarray], tuple[dict[str, np.ndarray], np.ndarray]]:
    """Least squares for w on these terms: the params by term, and the positive values on the rows."""
    weights, to_raw = training.weights, design.unshifted_transform
    matrix = design.rows(training.values, len(weights))
    gram = to_raw.T @ matrix.gram(weights) @ to_raw
    ridge = np.repeat([_RIDGES.get(term.kind, 1e-10) for term in design.terms], design.widths)
    factor = Cholesky(gram, ridge * gram.diagonal() + 1e-200)

    def project(width: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        excess = width / np.average(width, weights=weights) - 1
        d = factor.solve(matrix.transposed_product(weights * excess) @ to_raw)
        values = matrix @ (to_raw @ d)
        constant = max(1.0, _LEAST_WIDTH - values.min())
        d[0] += constant - design.shifts @ d
        by_term = {t.label: d[at] for t, at in zip(design.terms, design.slices, strict=True)}
        return by_term, values + constant

    return project


def _steps(
    whole: Submodel, stays: np.ndarray, chunk: Chunk, width: np.ndarray, labels: list[np.ndarray]
) -> Iterator[tuple[float, tuple[float, ...]]]:
    """For each τ: the step t, the error that it has beyond the fit's own, and their degrees of freedom.

    `stays` marks the columns that a typical group keeps.
    """
    design, weights, total = whole.design, chunk.weight, chunk.weight.sum()
    mean_row = stays * (chunk.matrix.transposed_product(weights / total) @ design.transform)
    clusters, chunk = [pd.factorize(codes)[0] for codes in labels], replace(chunk, sigma=width)
    fewest = min((codes.max() for codes in clusters if codes.any()), default=np.inf)

    def design_effect(below: np.ndarray) -> float:
        """Of a share of the rows, by the groups on which it varies most."""
        signs = weights * (below - (share := weights @ below / total))
        squares = (np.sum(np.bincount(c, signs) ** 2) * (1 + 1 / max(c.max(), 1)) for c in clusters)
        return max(float(max(squares) / (total * share * (1 - share) + 1e-300)), 1.0)

    for estimate in whole.estimates:
        tau, ratios = estimate.tau, chunk.residuals(design.to_raw(stays * estimate.params))
        unit = float(
            np.average(np.abs(ratios).clip(max=np.quantile(np.abs(ratios), 0.9)), weights=weights)
        )
        law = BinnedDistribution.from_histogram(residual_histogram(ratios, chunk, unit + 1e-200))
        quantile, median = smoothed_quantile(law, tau), law.quantile(0.5)
        # Residuals are smaller than errors, and a new row lies as much further out again.
        used = np.nansum(estimate.edf[stays]) + design_effect(ratios < median) - 1
        step = median + (quantile - median) / (1 - law.share_used(used))
        variance = tau * (1 - tau) * design_effect(ratios < quantile) / total
        variance *= law.sparsity(tau, 0) ** 2
        own = estimate.root.mapped(mean_row[None]).errors()[0] / np.average(width, weights=weights)
        yield (
            tau,
            (step, np.sqrt(max(variance - own**2, 0)), float(min(estimate.residual_df, fewest))),
        )
