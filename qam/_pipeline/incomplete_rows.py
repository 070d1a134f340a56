"""What the rows that lack a covariate show once the model is fitted: where their own quantiles lie."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from qam import _constants as constants
from qam._data.variables import Encoded
from qam._engine.estimators import smoothed_quantile
from qam._engine.solver.distribution import BinnedDistribution, residual_histogram
from qam._formula.formula import is_na
from qam._formula.syntax import display
from qam._response.training import Training
from qam._results.covariate_law import CovariateLaw
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor
from qam._search.terms import ModelWithPilot
from qam._terms.chunks import Chunk
from qam._terms.coordinates import Params
from qam._terms.model_matrix import encode_chunk

_MOST_ROWS = 100_000
_FEWEST_BEYOND = 2.5  # rows that a group must be expected to have past its quantile
_CLEAR = 2.0  # the squared standard errors by which a share must miss τ before it is mended
_MEDIAN_ERROR = 3.0  # variances of a mean: a median of a flat or two-humped mixture errs more


def calibrated_by_gap(fitted: ModelWithPilot, estimates: Sequence[Estimate]) -> list[Estimate]:
    """With a share τ below the fit among the rows that lack a covariate, and among the others (16.6).

    The two have noise of different shapes, so the smoothing of the loss biases them differently.
    """
    training, design, estimator = fitted.training, fitted.model_matrix.design, fitted.estimator
    gaps = ((v.node, v.missing or 0) for v in design.schema.variables.values() if v.has_gaps)
    names = {display(is_na(node)) for node, count in gaps if count >= constants.TELLING_GAPS}
    placed = zip(design.terms, design.slices, strict=True)
    alone = ((t, at) for t, at in placed if len(t.variables) == len(t.columns) == 1)
    terms = [(term, at) for term, at in alone if term.variables[0] in names]
    is_smoothed = not estimator.is_exact and estimator.atom is None
    if not (terms and is_smoothed and design.terms[0].kind == "intercept"):
        return list(estimates)
    some = training.take(training.sample(_MOST_ROWS))
    chunk = encode_chunk(design, some.values, some.weights, {}, slice(None))
    centre, found = estimator.pilot.centre, []
    used, effect = centre.residuals.share_used(centre.edf), centre.correlation.design_effect()
    for estimate in estimates:
        params = estimate.params.copy()
        for term, at in terms:
            residuals, name = chunk.residuals(design.to_raw(params)), term.variables[0]
            if not 0 < (lacks := some.values[name] == 1).sum() < len(lacks):
                continue
            others, own = (_law(residuals, chunk, rows) for rows in (~lacks, lacks))
            theirs = ~design.without(design.terms_of([name]))[1]
            edf = np.nansum(estimate.edf[theirs]) + 2  # with their spread, and this step
            shrinkages = np.sqrt(1 - used) * np.array([1, 1 - own.share_used(edf)])
            unlike = np.log((own.spread + 1e-200) / (others.spread + 1e-200)) ** 2 * own.total / 2
            pairs = zip((others, own), shrinkages, strict=True)
            steps = [_step(law, estimate.tau, c, unlike, effect) for law, c in pairs]
            columns = np.c_[[1, 1], term.matrix({name: np.arange(2, dtype=np.int32)}, 2)]
            params[[0, at.start]] += np.linalg.solve(columns, steps)
        found.append(replace(estimate, params=params))
    return found


def _law(residuals: np.ndarray, chunk: Chunk, rows: np.ndarray) -> BinnedDistribution:
    unit = float(np.quantile(np.abs(residuals[rows]), 0.7)) + 1e-200
    own = chunk.take(np.flatnonzero(rows))
    return BinnedDistribution.from_histogram(residual_histogram(residuals[rows], own, unit))


def _step(
    law: BinnedDistribution, tau: float, shrinkage: float, unlike: float, design_effect: float
) -> float:
    """That of (5.2), as far as the share below the fit clearly misses, or the spreads are `unlike`."""
    if law.total * min(tau, 1 - tau) < _FEWEST_BEYOND:
        return 0.0
    median = law.quantile(0.5)
    step = median + (smoothed_quantile(law, tau) - median) / shrinkage
    below = law.mean(law.points < median * (1 - shrinkage))
    chi2 = max((below - tau) ** 2 * law.total / (tau * (1 - tau)), unlike) / design_effect
    return float(step * (1 - _CLEAR / max(chi2, _CLEAR)))


def with_covariate_law(
    model: Model,
    training: Training,
    quantile: Callable[[float], Params],
    noise: Callable[[np.ndarray], np.ndarray],
    spread: Params | None = None,
) -> Model:
    """For rows whose covariate is unknown, with what a few such rows in training say of them (16.3).

    The last three arguments describe a location-scale model of the response, such as the pilot.
    """
    if not (law := CovariateLaw.of(design := model.design, training, quantile(0.5), spread, noise)):
        return model
    pilots = [Estimate.without_inference(tau, quantile(tau), ()) for tau in ndtr([-1.0, 0.0, 1.0])]
    for name, rows in sorted(law.few_gaps(design, training.values).items()):
        some = training.take(np.flatnonzero(rows))
        predictor = Predictor.of(replace(model, covariate_law=law), pilots, "error", ())
        low, median, high = predictor.linear_predictors(
            Encoded.complete(some.values, len(some.ids))
        ).T
        chunk = encode_chunk(design, some.values, some.weights, {}, slice(None))
        own = _law(chunk.y + design.offset(some.values) - median, chunk, rows[rows])
        shift, error = own.quantile(0.5), _MEDIAN_ERROR * np.mean((high - low) ** 2) / 4 / own.total
        shift *= 1 - error / max(shift**2, error + 1e-300)
        law = replace(law, shifts={**law.shifts, name: float(shift)})
    return replace(model, covariate_law=law)
