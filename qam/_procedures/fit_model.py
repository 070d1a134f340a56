"""Run the estimator, and express what it found in the user's terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qam._design.build import Built, RowSource, build
from qam._errors import warn
from qam._estimation.estimator import Estimator, LevelFit, outwards
from qam._estimation.settings import Settings
from qam._estimation.tuning import Tuner
from qam._formula.training import Training
from qam._inference.covariance import PilotErrors, Uncertainty, uncertainty
from qam._inference.wald import wald_test
from qam._progress import step
from qam._results.model import TEST_COLUMNS, Estimate, Model
from qam._solver.linalg import Cholesky

SHARED_STEPS = 3  # the design, and the pilot's centre and scale
_USUAL_WEIGHT = 0.25


def fit_model(
    training: Training, levels: Sequence[float], settings: Settings, source: RowSource | None = None
) -> tuple[Model, list[Estimate]]:
    with step("design"):
        built = build(training, source)
    estimator = Estimator.prepare(training, built, settings)
    errors, notes = PilotErrors.of(estimator.pilot), (*built.notes, *_remarks(training, built))
    found: dict[float | None, LevelFit] = {}
    estimates = {}
    for tau, neighbour in outwards(levels):
        with step(f"tau = {tau:g}"):
            try:
                found[tau] = estimator.fit(tau, found.get(neighbour))
                estimates[tau] = _estimate(
                    built, estimator, found[tau], uncertainty(errors, found[tau])
                )
            except (np.linalg.LinAlgError, ArithmeticError, RuntimeError) as error:
                estimates[tau] = _from_pilot(built, estimator, tau, error)
        if neighbour != next(iter(found), None):  # let go of rows that no level will start from
            found.pop(neighbour, None)
        for message in estimates[tau].warnings:
            warn(message)
    count = estimator.pilot.plain.count
    model = Model(
        training.formula.text, built.design, count, training.dropped, settings.criterion, notes
    )
    return model, [estimates[tau] for tau in levels]


def _remarks(training: Training, built: Built) -> list[str]:
    """Likely mistakes. Each is a warning, and a note in the summary."""
    said, weights = [], training.weights
    for term in (term for term in built.design.terms if term.kind == "parametric"):
        for variable in (training.schema.variables[name] for name in term.variables):
            if variable.is_identifier(weights.sum()):
                said.append(
                    f"{variable.name} is a factor with {len(variable.levels)} levels, nearly one for "
                    "each row. If it holds numbers or dates, convert it."
                )
    if built.aliased:
        said.append(
            f"Aliased with earlier terms, and left out: {', '.join(built.aliased)}. For powers or "
            "products of large numbers, use poly() or center()."
        )
    if (weights % 1).any() and not _USUAL_WEIGHT < weights.mean() < 1 / _USUAL_WEIGHT:
        said.append(
            f"Weights count rows, so each row here stands for {weights.mean():.3g} on average. If "
            "they are survey or precision weights, scale them to a mean of 1."
        )
    for message in said:
        warn(message)
    return said


def user_lambdas(tuner: Tuner, rho: np.ndarray) -> np.ndarray:
    """Beside the mean loss, as in the poster; but a qss term's is beside the sum, as in rqss."""
    return np.exp(rho) / lambda_units(tuner)


def lambda_units(tuner: Tuner) -> np.ndarray:
    return np.where(tuner.is_quadratic, tuner.level.unfenced.count, 1.0)


def _params(built: Built, estimator: Estimator, coefficients: np.ndarray) -> np.ndarray:
    return built.coordinates.to_params @ estimator.unshifted(coefficients)


def _estimate(built: Built, estimator: Estimator, found: LevelFit, doubt: Uncertainty) -> Estimate:
    coordinates, tuned = built.coordinates, found.tuned
    params = _params(built, estimator, found.coefficients)
    if not (np.isfinite(params).all() and np.isfinite(doubt.covariance).all()):
        raise FloatingPointError("the coefficients are not finite")
    root = coordinates.to_params @ Cholesky(doubt.covariance).lower
    lambdas, chosen = coordinates.fixed.copy(), np.isnan(coordinates.fixed)
    lambdas[chosen] = user_lambdas(found.tuner, tuned.rho)[: chosen.sum()]
    quadratic = lambdas.copy()
    quadratic[[variation.surrogate for variation in coordinates.variations]] = 0
    converged = bool(tuned.converged)
    return Estimate(
        found.level.tau,
        params,
        root,
        doubt.edf,
        quadratic @ coordinates.penalties,
        dict(zip(coordinates.penalty_names, lambdas.tolist(), strict=True)),
        _tests(built, estimator, params, root, doubt.edf),
        _trace(found),
        found.tuner.settings.exact,
        converged,
        _warnings(found, converged),
    )


def _from_pilot(built: Built, estimator: Estimator, tau: float, error: Exception) -> Estimate:
    """One level's numerical failure must not take the others with it."""
    params = _params(built, estimator, estimator.pilot.quantile(tau))
    message = (
        f"The fit at tau = {tau:g} failed ({error}). Its curve is only the pilot's location-scale "
        "guess, and has no bands."
    )
    return Estimate.without_inference(tau, params, (message,))


def _warnings(found: LevelFit, converged: bool) -> tuple[str, ...]:
    last = found.tuned.stages[-1]
    infeasible = not np.isfinite(last.value) and len(last.rho) > 0 and bool(found.tuner.closed_form)
    return support_warnings(found.level.tau, found.level.unfenced.count, infeasible, converged)


def support_warnings(tau: float, rows: float, infeasible: bool, converged: bool) -> tuple[str, ...]:
    beyond, messages = rows * min(tau, 1 - tau), []
    if beyond < 1 - 1e-9 or infeasible:
        remedy = " The criterion is infeasible, so every λ was set to give the smoothest model."
        messages.append(
            f"The data cannot support tau = {tau:g}: of {rows:g} rows, too few ({beyond:.3g}) are "
            f"expected beyond it.{remedy if infeasible else ''}"
        )
    if not converged:
        messages.append(
            f"The fit at tau = {tau:g} did not converge, so it may be inaccurate. Its trace shows "
            "where it stopped; a smaller k or fewer terms may help."
        )
    return tuple(messages)


def _trace(found: LevelFit) -> pd.DataFrame:
    record = found.tuned.record
    fields = ("stage", "alpha", "criterion", "edf", "steps", "iterations", "converged")
    table = {name: [getattr(line, name) for line in record] for name in fields}
    lambdas = user_lambdas(found.tuner, np.array([line.rho for line in record]))
    return pd.DataFrame(
        table | {f"lambda {n}": lambdas[:, j] for j, n in enumerate(found.level.names)}
    )


def _tests(
    built: Built, estimator: Estimator, params: np.ndarray, root: np.ndarray, edf: np.ndarray
) -> pd.DataFrame:
    rows = []
    for term, at in zip(built.design.terms, built.design.slices, strict=True):
        for part in dict.fromkeys(term.parts if term.kind != "intercept" else ()):
            columns = at.start + np.flatnonzero(np.array(term.parts) == part)
            if term.kind == "parametric":
                rank, errors = len(columns), np.linalg.norm(root[columns], axis=1)
                metric = np.diag(1 / np.where(errors > 0, errors, 1))
            else:  # test the function's values on the rows, not its coefficients
                rank = max(int(np.ceil(edf[columns].sum() - 0.05)), 1)
                metric = Cholesky(estimator.pilot.plain.gram[np.ix_(columns, columns)]).lower.T
            test = wald_test(metric @ params[columns], metric @ root[columns], rank)
            rows.append((part, len(columns), float(edf[columns].sum()), *test))
    return pd.DataFrame(rows, columns=TEST_COLUMNS)
