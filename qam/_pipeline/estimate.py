"""What an estimator found at one τ, in the user's terms."""

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from qam import _constants as constants
from qam._engine.estimators import Estimator, PilotCentred, QuantileFit
from qam._engine.inference.covariance import covariance, from_pilot
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.inference.smoothness import reproducing_rho, total_edf
from qam._engine.inference.wald import residual_df, wald_test, wald_test_of_levels
from qam._linalg.arrowhead import Symmetric, head_of
from qam._linalg.cholesky import Cholesky
from qam._linalg.root import Root
from qam._pipeline.warnings import fit_warnings
from qam._results.model import Estimate
from qam._terms.coordinates import Beta, Params, parts_of
from qam._terms.design import Design

_MOST_SHARED = 1500**2  # entries of a root


def estimate_of(design: Design, errors: PilotErrors, found: QuantileFit) -> Estimate:
    coordinates, tuned = found.estimator.coordinates, found.tuned
    params, of_beta = params_of(found.estimator, found.beta), covariance(errors, found)
    root = of_beta.recoded(coordinates.to_params)
    if not (np.isfinite(params).all() and np.isfinite(root.errors()).all()):
        raise FloatingPointError("the coefficients are not finite")
    edfs = [total_edf(errors, found, step)[: len(params)] for step in tuned.record]
    edf = edfs[-1]
    df = residual_df(found.objective.count, edf.sum(), errors.pilot.centre.correlation.df)
    lambdas, chosen = coordinates.fixed.copy(), coordinates.chosen
    lambdas[chosen] = np.exp(reproducing_rho(found)) / found.objective.lambda_units[: chosen.sum()]
    quadratic = lambdas.copy()
    quadratic[[variation.surrogate for variation in coordinates.variations]] = 0
    return Estimate(
        tau=found.objective.tau,
        params=params,
        root=root,
        edf=edf,
        penalty=(quadratic @ coordinates.penalties)[: len(params)],
        smoothing={name: float(lambdas[place]) for name, place in coordinates.places.items()},
        tests=_tests(design, errors.pilot.plain.gram, params, root, edf, df),
        trace=_trace(found, edfs),
        exact=found.estimator.is_exact and not found.is_constant,
        converged=found.converged,
        warnings=fit_warnings(found),
        residual_df=df,
    )


def with_pilot_root(estimate: Estimate, errors: PilotErrors, found: QuantileFit) -> Estimate:
    """For comparing it with another level. A very wide model goes without, to spare memory."""
    if not isinstance(found.estimator, PilotCentred) or estimate.root.shared.size > _MOST_SHARED:
        return estimate
    to_params = found.estimator.coordinates.to_params
    return replace(estimate, pilot_root=to_params @ from_pilot(errors, found))


def pilot_estimate(estimator: Estimator, tau: float, error: Exception) -> Estimate:
    """A numerical failure at one τ must not take the others with it."""
    message = (
        f"The fit at tau = {tau:g} failed ({error}). Its curve is only the pilot's location-scale "
        "guess, and has no bands."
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
        if (kind := design.terms[np.searchsorted(ends, columns[0], "right")].kind) == "intercept":
            continue
        own, used = root[columns[0] : columns[-1] + 1], float(edf[columns].sum())
        rank = len(columns) if kind == "parametric" else max(ceil(used - constants.RANK_SLACK), 1)
        if columns[-1] not in head:
            test = wald_test_of_levels(params[columns], own, gram.diagonal()[columns], rank, df)
        else:
            if kind == "parametric":
                metric = np.diag(1 / np.where((errors := own.errors()) > 0, errors, 1))
            else:
                at = np.searchsorted(head, columns)
                metric = Cholesky(dense[at][:, at]).lower.T
            test = wald_test(metric @ params[columns], metric @ own.dense(), rank, df)
        rows.append((part, len(columns), used, *test))
    return rows
