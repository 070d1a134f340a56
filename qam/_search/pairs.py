"""Two-way interactions that a fitted model lacks: screen all pairs, then select among the best few."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from qam import _constants as constants
from qam._bases.empirical import rank_bins
from qam._data.rows import TableRows
from qam._engine.m_estimation import MEstimator, RobustFit, efficient_psi
from qam._engine.pilot import Pilot, sigma_estimator
from qam._engine.solver.loss import LossFamily
from qam._formula.formula import covariate_of
from qam._formula.smooths import MarginSpec
from qam._formula.syntax import Call, Literal, Node, display, vector
from qam._response.training import Training
from qam._search.growth import Residuals, excess_evidence
from qam._selection.candidates import Candidate, candidate_for
from qam._selection.components import Sample, centred_sample, component_terms
from qam._selection.stepwise import Stepwise, threshold_among
from qam._terms.design import consecutive
from qam._terms.model_matrix import ModelMatrix

_MOST_ROWS = 12_000
_DEGREE = 4  # of the polynomials that screen a covariate
_RANKS = 256


class Pair(NamedTuple):
    source: Call  # as a formula writes it
    gain: float  # its log Bayes factor per row: roughly the share by which it lowers the loss


def supported_pairs(
    training: Training, model_matrix: ModelMatrix, pilot: Pilot, family: LossFamily
) -> list[Pair]:
    """The strongest first. docs/method.md, section 10, gives the steps."""
    pairs = list(_open_pairs(training))
    if not pairs or pilot.centre.spread < constants.CLOSE_ENOUGH * pilot.spread:
        return []
    residuals = Residuals.of(training, pilot, _MOST_ROWS)
    estimator = MEstimator(partial(efficient_psi, family), pilot.floor)
    found = _supported(training, model_matrix, pairs, pilot.centre, estimator, residuals, 1.0)
    # A pair that the centre lacks also shows in the spread, so the centre goes first.
    if found or pilot.log_sigma_fit is None:
        return found
    residuals, fit = Residuals.of_spread(training, pilot, _MOST_ROWS), pilot.log_sigma_fit
    worth = constants.SPREAD_PAIR_WORTH
    return _supported(training, model_matrix, pairs, fit, sigma_estimator(family), residuals, worth)


def _supported(
    training: Training,
    model_matrix: ModelMatrix,
    pairs: list[tuple[Node, Node]],
    fit: RobustFit,
    estimator: MEstimator,
    residuals: Residuals,
    worth: float,
) -> list[Pair]:
    """Those that one of the pilot's fits lacks. A unit of evidence lowers the check loss by `worth`."""
    rows = residuals.weights.sum()
    threshold = max(threshold_among(len(pairs)), constants.LEAST_PAIR_GAIN * rows / worth)
    screened = _screen(training, pairs, residuals)
    leading = np.argsort(-screened)[: constants.SCREENED_PAIRS]
    best = [j for j in leading if screened[j] > constants.SCREEN_SHARE * threshold]
    if not best:
        return []
    offered = [candidate_for(training, pairs[j]) for j in best]
    sample = _given_the_model(
        training.take(training.sample(_MOST_ROWS)), offered, model_matrix, fit, residuals
    )
    search = Stepwise(sample, fit.spread, estimator.psi_rule, estimator.floor)
    first = screened[best] > threshold
    found = search.search(first, np.zeros(len(best), dtype=bool), threshold)
    order = [j for j in np.argsort(-found.evidence) if found.members[j]]
    gains = defaultdict[Call, float](float)  # a latitude's pair and its longitude's are one term
    for j in order:
        gains[pair_term(training, offered[j].variables)] += worth * found.evidence[j] / rows
    return [Pair(source, float(gain)) for source, gain in gains.items()]


def _term_variables(training: Training) -> list[set[Node | None]]:
    formula = training.formula
    terms = [{*spec.variables, spec.by} for spec in formula.smooths]
    return terms + [set(map(covariate_of, product)) for product in formula.parametric]


def free_covariates(training: Training) -> list[Node]:
    """Those that may enter an interaction: they vary, and have no shape that it could undo.

    Nor does the time of a trend(), whose path beyond the data an interaction could not follow.
    """
    margins = (margin for spec in training.formula.smooths for margin in spec.margins)
    shaped = {node for margin in margins if margin.constraint for node in margin.variables}
    shaped |= {spec.variables[0] for spec in training.formula.trends}
    in_terms = set[Node | None]().union(*_term_variables(training))
    return [
        node
        for node in training.formula.covariates
        if node in in_terms
        and node not in shaped
        and training.schema.columns_of([display(node)])
        and np.ptp(training.values[display(node)])
    ]


def _open_pairs(training: Training) -> Iterator[tuple[Node, Node]]:
    """Not those that a term already joins, nor very large ones."""
    terms, nodes = _term_variables(training), free_covariates(training)
    most = min(constants.LARGEST_PAIR, training.weights.sum() / constants.ROWS_PER_FUNCTION)
    joined = {frozenset(pair) for term in terms for pair in combinations(term, 2)}
    sizes = {node: len(training.variable(node).levels) or _DEGREE for node in nodes}
    columns = {node: set(training.schema.columns_of([display(node)])) for node in nodes}
    for first, second in combinations(nodes, 2):
        is_open = frozenset((first, second)) not in joined and not columns[first] & columns[second]
        if is_open and sizes[first] * sizes[second] <= most:
            yield first, second


def _screen(training: Training, pairs: list[tuple[Node, Node]], residuals: Residuals) -> np.ndarray:
    """Each pair's evidence (9.1) from products of a few contrasts, all in two matrix products.

    With F the contrasts of every covariate side by side, the scores are F' diag(wψ/σ) F.
    """
    nodes = list(dict.fromkeys(node for pair in pairs for node in pair))
    blocks = [_contrasts(training, node, residuals) for node in nodes]
    at = dict(zip(nodes, consecutive([block.shape[1] for block in blocks]), strict=True))
    contrasts, weights = np.hstack(blocks), residuals.weights / residuals.sigma
    scores = (contrasts.T * (weights * residuals.psi)) @ contrasts
    squares = contrasts**2 * np.sqrt(weights / residuals.sigma)[:, None]
    variances = np.average(residuals.psi**2, weights=residuals.weights) * squares.T @ squares
    effects = residuals.design_effects(contrasts)  # a product changes as fast as its faster factor
    chi2 = scores**2 / (variances * np.minimum.outer(effects, effects) + 1e-300)

    def evidence(block: np.ndarray) -> float:
        """Most interactions lie in the products of low degree."""
        corners = (block[:size, :size] for size in (1, 2, max(block.shape)))
        return max(excess_evidence(corner.sum(), corner.size) for corner in corners)

    return np.array([evidence(chi2[at[first], at[second]]) for first, second in pairs])


def _contrasts(training: Training, node: Node, residuals: Residuals) -> np.ndarray:
    """Orthonormal over the rows: polynomials in a number's rank, or contrasts of a factor's levels."""
    x, variable = residuals.values[display(node)], training.variable(node)
    if variable.has_gaps and not (known := ~np.isnan(x)).all():  # they are zero where it is missing
        own = residuals.where_known([variable.name])
        found = _contrasts(training, node, own) if known.any() else np.zeros((0, 1))
        contrasts = np.zeros((len(x), found.shape[1]))
        contrasts[known] = found
        return contrasts / np.sqrt(known.mean() or 1)
    codes = x if variable.is_factor else rank_bins(x, residuals.weights, _RANKS)
    mass = np.bincount(codes, residuals.weights / residuals.sigma**2)
    used = np.flatnonzero(mass)
    if variable.is_factor:
        raw = np.column_stack(
            [np.ones(len(used)), np.eye(len(used))[:, np.argsort(-mass[used])[:-1]]]
        )
    else:
        raw = legvander(2 * (used + 0.5) / _RANKS - 1, min(_DEGREE, len(used) - 1))
    root = np.sqrt(mass[used] / mass.sum())[:, None]
    table = np.zeros((len(mass), raw.shape[1] - 1))
    table[used] = np.linalg.qr(root * raw)[0][:, 1:] / root
    return table[codes]


def _given_the_model(
    training: Training,
    offered: list[Candidate],
    model_matrix: ModelMatrix,
    fit: RobustFit,
    residuals: Residuals,
) -> Sample:
    """The components less what the model would fit of them, over σ, against its residuals."""
    bound = constants.WINSORISING_BOUND * fit.spread
    y = residuals.standardised.clip(-bound, bound)
    sample, _ = centred_sample(training, component_terms(training, offered), y)
    if not fit.residuals.is_censored:  # the sizes of censored residuals have been filled in
        sample = replace(sample, carried=residuals.carried)
    design, to_params = model_matrix.design, model_matrix.coordinates.to_params
    matrix, features = design.rows(training.values, len(y)), sample.features
    weights = training.weights * fit.residuals.total / sample.count * fit.psi.curvature
    pulls = matrix.transposed_times(weights / residuals.sigma**2, features).T @ design.transform
    followed = to_params @ fit.solution.factor.solve((pulls @ to_params).T)
    features = (features - matrix @ design.to_raw(followed)) / residuals.sigma[:, None]
    return replace(sample, features=features - training.weights @ features / sample.count)


def pair_term(training: TableRows, nodes: tuple[Node, ...]) -> Call:
    """A pure interaction, in which a covariate on a cycle or a sphere keeps that geometry."""
    margins = []
    for node in sorted(nodes, key=lambda node: training.variable(node).is_factor):
        plain = MarginSpec((node,), bs="rk" if training.variable(node).is_factor else "bs")
        margins.append(_closed_margins(training).get(node, plain))
    keywords: dict[str, Node] = {}
    if any(len(margin.variables) > 1 for margin in margins):
        keywords["d"] = vector(float(len(margin.variables)) for margin in margins)
    if any(margin.bs != "bs" for margin in margins):
        keywords["bs"] = vector(str(margin.bs) for margin in margins)
    if any(margin.period for margin in margins):
        periods = (vector(m.period) if m.period else Literal(None) for m in margins)
        keywords["period"] = Call("list", tuple(periods))
    return Call("ti", sum((margin.variables for margin in margins), ()), tuple(keywords.items()))


def _closed_margins(training: TableRows) -> dict[Node, MarginSpec]:
    """For each covariate on a cycle or a sphere: the margin that stands for it in a pair."""
    found: dict[Node, MarginSpec] = {}
    for spec in training.formula.smooths:
        for margin in spec.margins:
            if bs := spec.basis_of(margin).in_pairs:
                nodes = tuple(n for n in margin.variables if not training.variable(n).is_factor)
                found |= dict.fromkeys(nodes, MarginSpec(nodes, bs=bs, period=margin.period))
    return found
