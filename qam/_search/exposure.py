"""Counts with an exposure, whose quantiles are not proportional to it (12.6).

A count's spread grows more slowly than its mean, so the log of a quantile is not the offset plus an
additive function. It is nearly a curve in the log of the expected count. So a first, log-linear model
finds that, and the quantile model gets one more smooth, of it.
"""

from dataclasses import replace
from operator import methodcaller

import numpy as np
from scipy import sparse

from qam import _constants as constants
from qam._data.variables import Variable
from qam._dependence.columns import correlation_of
from qam._engine.pilot import pilot_penalties
from qam._engine.preparation import whole_problem
from qam._engine.tuning.marginal_likelihood import fit_squares
from qam._engine.tuning.penalised import PenalisedSolution
from qam._formula.smooths import read_smooth
from qam._formula.syntax import Call, Literal, Name, Node, display, vector
from qam._linalg.maps import Expansion
from qam._linalg.root import Root
from qam._response.bounds import UNBOUNDED
from qam._response.training import Training
from qam._response.transform import Transform
from qam._terms.chunks import Chunk, Sums, in_memory
from qam._terms.coordinates import Params
from qam._terms.design import EXPECTED, Design, ExpectedCount
from qam._terms.model_matrix import ModelMatrix, build_model_matrix

_CURVE: dict[str, Node] = {"bs": Literal("cs"), "k": Literal(10.0)}
_CURVES: dict[bool, tuple[dict[str, Node], str]] = {  # by whether the exposure varies enough
    True: (_CURVE, "The other terms' effects are log rate ratios."),
    False: (
        _CURVE | {"bs": Literal("tp"), "m": vector([2.0, 0.0])},
        "The exposure barely varies, so the other terms' effects describe the quantile itself, "
        "and are not rate ratios.",
    ),
}
_MOST_STEPS, _SETTLED = 12, 1e-4  # the mean square of a change in the log of the mean
_LOG_RANGE, _PROJECTED_ROWS = 30.0, 3000
_NOTE = (
    f"A count's quantiles are not proportional to its exposure. The term s({EXPECTED}) allows for that; "
    "its covariate is the offset plus a log-linear fit of the other terms."
)


def exposures(training: Training) -> list[Node]:
    """The offsets that vary in a model of log counts, if no term of the formula can bend them."""
    response = training.response
    formula = training.without_remainder().formula
    schema = training.schema
    if not response.step or response.transform != Transform("log") or EXPECTED in training.values:
        return []
    curved = schema.columns_of(display(n) for spec in formula.smooths for n in spec.variables)
    varying = [node for node in formula.offsets if np.ptp(training.values[display(node)])]
    is_bent = all(set(schema.columns_of([display(node)])) & set(curved) for node in varying)
    return [] if is_bent or training.y.max() < 1 else varying


def with_expected_count(training: Training) -> tuple[Training, ExpectedCount, Root]:
    """The rows with that covariate and its smooth; the model that derives it, and its covariance."""
    additive = training.without_remainder()
    first = build_model_matrix(replace(additive, formula=replace(additive.formula, intercept=True)))
    design, to_params = first.design, first.coordinates.to_params
    solution, dispersion = _log_linear(first, training)
    expected = ExpectedCount(design, to_params @ solution.coefficients, UNBOUNDED)
    # A curve in the expected count could undo the shape that a covariate was given.
    shaped = [display(s.variables[0]) for s in training.formula.smooths if s.margins[0].constraint]
    expected = expected.without(design.terms_of(shaped))
    stay = design.without(design.terms_of(shaped))[1]
    root = Root.of(dispersion * solution.inverse).recoded(to_params)[stay]
    eta = expected(training.values, len(training.ids))
    offset, weights = np.asarray(design.offset(training.values)), training.weights
    own = offset - _least_squares(first, offset, weights)[1]
    own_variance, variance = (np.cov(x, aweights=weights, ddof=0) for x in (own, eta))
    curve, meaning = _CURVES[bool(own_variance > constants.TELLING_EXPOSURE * variance)]
    smooth = read_smooth(Call("s", (Name(EXPECTED),), tuple(curve.items())))
    variables = training.schema.variables | {EXPECTED: Variable(EXPECTED, Name(EXPECTED), "number")}
    training = replace(
        training.with_smooths((*training.formula.smooths, smooth)),
        schema=replace(training.schema, variables=variables),
        values={**training.values, EXPECTED: eta},
        notes=(*training.notes, f"{_NOTE} {meaning}"),
    )
    return training, replace(expected, limits=(float(eta.min()), float(eta.max()))), root


def error_from_expected_count(
    design: Design, training: Training, root: Root, params: Params
) -> Root:
    """An error e in γ moves the other terms by -h'e, where h' is the mean slope of h (12.6)."""
    assert design.expected is not None
    some, first = training.take(training.sample(_PROJECTED_ROWS)), design.expected.design
    columns = methodcaller("matrix", some.values, len(some.ids))
    curve = columns(design.terms[-1]) @ params[design.slices[-1]]
    slope, own = np.polyfit(some.values[EXPECTED], curve, 1)[0], {t.label: t for t in first.terms}
    blocks = []
    for term in design.terms:
        if (before := own.pop(term.label, None)) is None:
            blocks.append(np.zeros((len(term.columns), 0)))
        elif before.transform.shape == term.transform.shape:
            blocks.append(sparse.eye_array(len(term.columns)))
        else:  # its basis has grown since
            blocks.append(np.linalg.lstsq(columns(term), columns(before), rcond=1e-6)[0])
    return root[first.without(own)[1]].mapped(slope * sparse.block_diag(blocks, "csr"))


def _log_linear(first: ModelMatrix, training: Training) -> tuple[PenalisedSolution, float]:
    """Penalised quasi-likelihood for log μ = offset + x'β, with Var y = μ + κμ² and κ by moments.

    The second result is the dispersion, raised by the design effect of dependent rows.
    """
    counts, weights = np.floor(training.y), training.weights
    offset, kappa = first.design.offset(training.values), 0.0
    exposure = np.exp(offset - np.max(offset))
    log_mean = np.log((counts + exposure * (weights @ counts) / (weights @ exposure)) / 2 + 1e-300)

    for _ in range(_MOST_STEPS):
        mean = np.exp(log_mean.clip(-_LOG_RANGE, _LOG_RANGE))
        working = log_mean - offset + counts / mean - 1
        solution, fitted = _least_squares(first, working, weights * mean / (1 + kappa * mean))
        before, log_mean = log_mean, offset + fitted
        if np.average((log_mean - before) ** 2, weights=weights) < _SETTLED:
            break
        mean = np.exp(log_mean.clip(-_LOG_RANGE, _LOG_RANGE))
        precision = weights / (1 + kappa * mean) ** 2
        kappa = max(precision @ ((counts - mean) ** 2 - mean) / (precision @ mean**2), 0)
    scores = (counts - mean) / (1 + kappa * mean)
    return solution, correlation_of(
        scores, weights, training.carried, training.grouping
    ).design_effect()


def _squares(chunk: Chunk) -> Sums:
    pull = chunk.matrix.transposed_product(chunk.weight * chunk.y)
    return chunk.weight @ chunk.y**2 / 2, pull, chunk.matrix.gram(chunk.weight)


def _least_squares(
    first: ModelMatrix, y: np.ndarray, weights: np.ndarray
) -> tuple[PenalisedSolution, np.ndarray]:
    """With every term shrunk, so that a level with no events stays finite; and the fitted values."""
    problem = whole_problem(first)
    rows, to_raw = in_memory(problem.rows), problem.to_raw
    value, pull, gram = rows.with_response(y).weighted(weights).sum(_squares)
    expansion = Expansion(np.zeros(len(problem.gram)), value, -pull @ to_raw, problem.reduce(gram))
    penalties = pilot_penalties(first.coordinates, problem.count)[1]
    solution = fit_squares(expansion, penalties, problem.count, 1e-8)
    return solution, rows.gather(lambda chunk: chunk.matrix @ (to_raw @ solution.coefficients))
