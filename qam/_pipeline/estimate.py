"""What a fit found, in the user's terms: each τ's estimate, the tails beyond, and what censoring hides."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._bases.empirical import rank_bins
from qam._data.variables import Encoded
from qam._engine.estimators import Estimator, PilotCentred, QuantileFit
from qam._engine.inference.covariance import Unshrunk, covariance, from_pilot
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.inference.smoothness import reproducing_rho, total_edf
from qam._engine.inference.wald import (
    directions_to_test,
    residual_df,
    wald_test,
    wald_test_of_levels,
)
from qam._linalg.arrowhead import Symmetric, as_arrowhead, first_row, head_of
from qam._linalg.cholesky import Cholesky
from qam._linalg.root import Root
from qam._pipeline.variances import level_variances
from qam._pipeline.warnings import fit_warnings
from qam._response.training import Training
from qam._results.effects import decode
from qam._results.model import Estimate
from qam._results.predictions import linear_predictors
from qam._search.terms import ModelWithPilot
from qam._terms.coordinates import Beta, Params, parts_of
from qam._terms.design import Design
from qam._terms.model_matrix import ModelMatrix
from qam._terms.remainder import functions_of

_MOST_SHARED = 1500**2  # entries of a root
_MOST_TESTED, _ROWS_PER_TESTED = 120, 10
_MOST_ROWS, _MOST_BINS = 20_000, 20
_TESTED_FUNCTIONS = 100  # of a remainder: its smoothest


def estimate_of(
    model: ModelWithPilot, errors: PilotErrors, found: QuantileFit, is_alone: bool = True
) -> Estimate:
    """One of several τ also keeps what is needed to compare it with the others."""
    coordinates, tuned = found.estimator.coordinates, found.tuned
    params = params_of(found.estimator, found.beta)
    of_beta, unshrunk = covariance(errors, found, None if is_alone else _tested_columns(model))
    design, root = model.model_matrix.design, of_beta.recoded(coordinates.to_params)
    root = root.plus(model.further_error(params)) if model.further_error else root
    if not (np.isfinite(params).all() and np.isfinite(root.errors()).all()):
        raise FloatingPointError("the coefficients are not finite")
    edfs = [total_edf(errors, found, step)[: len(params)] for step in tuned.record]
    edf = edfs[-1]
    df = residual_df(found.objective.count, edf.sum(), errors.pilot.centre.correlation.df)
    lambdas, chosen = coordinates.fixed.copy(), coordinates.chosen
    lambdas[chosen] = np.exp(reproducing_rho(found)) / found.objective.lambda_units[: chosen.sum()]
    quadratic = lambdas.copy()
    quadratic[[variation.surrogate for variation in coordinates.variations]] = 0
    share, factors = _beside_remainder(model.model_matrix, found.beta, of_beta)
    return Estimate(
        tau=found.objective.tau,
        params=params,
        root=root,
        edf=edf,
        penalty=(quadratic @ coordinates.penalties)[: len(params)],
        smoothing={name: float(lambdas[place]) for name, place in coordinates.places.items()},
        tests=_tests(design, errors.pilot.plain.gram, params, root.scaled(factors), edf, df),
        trace=_trace(found, edfs),
        exact=found.estimator.is_exact and not found.is_constant,
        converged=found.converged,
        warnings=fit_warnings(found),
        residual_df=df,
        remainder_share=share,
        split_factors=factors,
        pilot_root=None if is_alone else _pilot_root(errors, found, root),
        unshrunk=unshrunk and _as_params(unshrunk, found),
        variances=level_variances(design, found.estimator, found.objective.tau, errors),
    )


def _beside_remainder(
    model_matrix: ModelMatrix, beta: Beta, root: Root
) -> tuple[float, np.ndarray | None]:
    """Its share of the fitted variation (10.5), and the factors (10.6) on the other terms' errors.

    Those terms take whatever they can fit of the remainder on these rows, so to them it is more noise.
    """
    design = model_matrix.design
    if not (found := next(filter(None, map(functions_of, design.terms)), None)):
        return np.nan, None
    gram, coordinates = model_matrix.raw_gram, model_matrix.coordinates
    is_own = np.repeat([term.is_remainder for term in design.terms], design.widths)
    own, to_raw = beta * np.pad(is_own, (0, coordinates.spare)), coordinates.to_raw
    sums, raws = first_row(gram), (to_raw @ own, to_raw @ (beta - own))
    ours, theirs = (max(raw @ gram @ raw - (sums @ raw) ** 2 / sums[0], 0) for raw in raws)
    noise = root.mapped((sums @ to_raw)[None]).errors()[0] ** 2
    labels = {term.label for term in found.beside}
    is_beside = np.repeat([term.label in labels for term in design.terms], design.widths)
    factors = np.where(is_beside, np.sqrt(1 + ours / (noise + 1e-12 * ours + 1e-300)), 1.0)
    return float(ours / (ours + theirs)) if ours else 0.0, factors


def _pilot_root(errors: PilotErrors, found: QuantileFit, root: Root) -> np.ndarray | None:
    """A very wide model goes without, to spare memory."""
    if not isinstance(found.estimator, PilotCentred) or root.shared.size > _MOST_SHARED:
        return None
    return found.estimator.coordinates.to_params @ from_pilot(errors, found)


def _tested_columns(model: ModelWithPilot) -> np.ndarray | None:
    """The lines and factors, and the smoothest functions of each curve, as far as the rows allow."""
    design, pilot = model.model_matrix.design, model.estimator.pilot
    kinds = np.repeat([term.kind for term in design.terms], design.widths)
    head = np.isin(np.arange(len(kinds)), head_of(pilot.plain.gram)[0])
    lines = np.flatnonzero(head & np.isin(kinds, ("intercept", "parametric")))
    curves = [
        own for own in parts_of(design).values() if head[own].all() and kinds[own[0]] == "smooth"
    ]
    room = min(_MOST_TESTED, pilot.plain.count / _ROWS_PER_TESTED) - len(lines)
    if len(lines) + len(curves) > min(2 * _MOST_TESTED, pilot.plain.count / 4):
        return None
    most = int(np.clip(room // max(len(curves), 1), 1, constants.TESTED_FUNCTIONS))
    roughness = model.model_matrix.coordinates.penalties.sum(axis=0)
    smoothest = (own[np.argsort(roughness[own], kind="stable")[:most]] for own in curves)
    return np.hstack([lines, *smoothest])


def _as_params(unshrunk: Unshrunk, found: QuantileFit) -> Unshrunk:
    (columns, values, root), estimator = unshrunk, found.estimator
    beta, whole = found.beta.copy(), np.zeros((len(found.beta), root.shape[1]))
    beta[columns], whole[columns] = values, root
    root = estimator.coordinates.to_params @ whole
    return Unshrunk(columns, params_of(estimator, beta)[columns], root[columns])


def pilot_estimate(estimator: Estimator, tau: float, error: Exception) -> Estimate:
    """A numerical failure at one τ must not take the others with it."""
    message = (
        f"The fit at tau = {tau:g} failed ({error}). Its curve comes only from the pilot, a "
        "preliminary model of the centre and the spread, and has no bands."
    )
    return Estimate.without_inference(
        tau, params_of(estimator, estimator.pilot.quantile(tau)), (message,)
    )


def params_of(estimator: Estimator, beta: Beta) -> Params:
    return estimator.coordinates.to_params @ estimator.unshifted(beta)


def _trace(found: QuantileFit, edfs: list[np.ndarray]) -> dict[str, list[Any]]:
    record = found.tuned.record
    fields = ("stage", "alpha", "criterion", "edf", "steps", "iterations", "converged")
    table = {name: [getattr(step, name) for step in record] for name in fields}
    table["edf"] = [edf.sum() for edf in edfs]
    table["criterion edf"] = [step.edf.sum() for step in record]
    lambdas = np.exp([step.rho for step in record]) / found.objective.lambda_units
    names = found.objective.names
    return table | {f"lambda {name}": lambdas[:, j].tolist() for j, name in enumerate(names)}


def _tests(
    design: Design, gram: Symmetric, params: Params, root: Root, edf: np.ndarray, df: float
) -> list[tuple[Any, ...]]:
    """(7.4), for each part of each term. It tests a curve's values on the rows, not its coefficients."""
    rows, (head, dense) = [], head_of(gram)
    ends = np.cumsum(design.widths)
    for part, columns in parts_of(design).items():
        term = design.terms[np.searchsorted(ends, columns[0], "right")]
        if (kind := term.kind) == "intercept":
            continue
        count, used = len(columns), float(edf[columns].sum())
        columns = columns[:_TESTED_FUNCTIONS] if term.is_remainder else columns
        own = root[columns[0] : columns[-1] + 1]
        rank = len(columns) if kind == "parametric" else max(ceil(used - constants.RANK_SLACK), 1)
        if columns[-1] not in head:
            own = own.unlinked() if as_arrowhead(gram).layout.links else own
            test = wald_test_of_levels(params[columns], own, gram.diagonal()[columns], rank, df)
        else:
            if kind == "parametric":
                metric = np.diag(1 / np.where((errors := own.errors()) > 0, errors, 1))
            else:
                at = np.searchsorted(head, columns)
                metric = Cholesky(dense[np.ix_(at, at)]).lower.T
                fitted = metric[:, edf[columns] > constants.WELL_FITTED][:, :rank]
                fitted = fitted / (np.linalg.norm(fitted, axis=0) + 1e-300)
                metric = (
                    directions_to_test((moved := metric @ own.dense()) @ moved.T, fitted, rank)
                    @ metric
                )
            test = wald_test(metric @ params[columns], metric @ own.dense(), rank, df)
        rows.append((part, count, used, *test))
    return rows


def with_hidden_ranges(design: Design, estimate: Estimate, training: Training) -> Estimate:
    """With the ranges of each covariate in which hardly any row was followed as far as the quantile."""
    some = training.take(training.sample(_MOST_ROWS)) if training.response.censoring else None
    if some is None or (outcomes := some.outcomes).are_whole:
        return estimate
    fitted, weights = fitted_values(design, [estimate], some)[:, 0], some.weights
    predicted, tau = some.response.transform.inverse(fitted), estimate.tau
    beyond = tau if some.formula.outcome.side < 0 else 1 - tau
    count = int(np.clip(weights.sum() * beyond // constants.ROWS_TO_PASS, 1, _MOST_BINS))

    def hidden(x: np.ndarray, is_factor: bool = False) -> list[tuple[float, float]]:
        x = np.where(np.isnan(x), np.inf, x) if x.dtype == float else x  # the missing go last
        bins = x if is_factor else rank_bins(x, weights, count)
        rows, is_hidden = np.bincount(bins, weights), outcomes.hide(predicted, tau, bins)
        is_hidden &= beyond * rows >= min(constants.ROWS_TO_PASS, beyond * weights.sum()) / 2
        # Neighbouring bins of a number join into one range.
        runs = np.arange(len(rows)) if is_factor else np.cumsum(~is_hidden & (rows > 0))
        inside = pd.Series(x[is_hidden[bins]]).groupby(runs[bins][is_hidden[bins]])
        ends = zip(map(float, inside.min()), map(float, inside.max()), strict=True)
        return [(low, min(high, float(x[x < np.inf].max()))) for low, high in ends if low < np.inf]

    ranges = {
        n: hidden(some.values[n], design.schema.variables[n].is_factor) for n in design.covariates
    }
    ranges = {name: found for name, found in ranges.items() if found}
    if not ranges and not hidden(fitted):
        return estimate
    places = [_in_words(design, name, found) for name, found in list(ranges.items())[:3]]
    where = f" where {', and where '.join(places)}" if places else " on some or all of the rows"
    message = (
        f"Censoring hides the quantile at tau = {estimate.tau:g}{where}. Too few responses are "
        "observed there, so the fit only extrapolates, and its band may not hold."
    )
    if design.response.censoring and design.response.censoring.entry:
        message += " Late entry can do the same, if few rows were followed from that early."
    return replace(estimate, hidden=ranges, warnings=(*estimate.warnings, message))


def _in_words(design: Design, name: str, ranges: list[tuple[float, float]]) -> str:
    if (variable := design.schema.variables[name]).is_factor:
        return f"{name} is {' or '.join(str(variable.levels[int(low)]) for low, _ in ranges[:5])}"
    decoded = (decode(design, name, np.array(ends)) for ends in ranges[:3])
    shown = ([f"{end:.3g}" if isinstance(end, float) else end for end in ends] for ends in decoded)
    spans = (f"{low}" if low == high else f"{low} to {high}" for low, high in shown)
    return f"{name} is {' or '.join(spans)}"


def fitted_values(design: Design, estimates: Sequence[Estimate], training: Training) -> np.ndarray:
    count = len(training.weights)
    rows = Encoded.complete(training.values, count)
    return linear_predictors(design, [estimate.params for estimate in estimates], rows)
