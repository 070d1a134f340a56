"""What a fit has to tell its user: likely mistakes, too few rows, a search that did not settle."""

import numpy as np

from qam._design.build import Built
from qam._estimation.estimators import QuantileFit
from qam._formula.training import Training

_USUAL_WEIGHT = 0.25


def likely_mistakes(training: Training, built: Built) -> list[str]:
    """Each is a warning, and a note in the summary."""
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
    return said


def fit_warnings(found: QuantileFit) -> tuple[str, ...]:
    objective, last = found.objective, found.tuned.last_stage
    searched = len(last.rho) > 0 and found.estimator.tuner(objective).has_closed_form
    infeasible = searched and not np.isfinite(last.value)
    return support_warnings(objective.tau, objective.count, infeasible, found.tuned.converged)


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
