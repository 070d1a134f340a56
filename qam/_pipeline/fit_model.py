"""Fit one model at every τ."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qam._data.rows import Training
from qam._dependence.undeclared import Finding, Witnesses, advice_on
from qam._engine.estimators import Estimator, QuantileFit, outwards
from qam._engine.inference.pilot_errors import PilotErrors
from qam._engine.settings import Settings
from qam._errors import warn
from qam._pipeline.estimate import estimate_of, params_of, pilot_estimate, with_pilot_root
from qam._pipeline.extremes import fitted_tails, with_hidden_ranges
from qam._pipeline.new_groups import Marginals
from qam._pipeline.responses import suggestion_to_count
from qam._pipeline.warnings import declared_rows, likely_mistakes, too_few_blocks
from qam._progress import step
from qam._results.model import Estimate, Model
from qam._results.sign_tests import undeclared_dependence
from qam._search.automatic import specified
from qam._terms.coordinates import Extended
from qam._terms.model_matrix import RowSource

SHARED_STEPS = 1  # the design and the pilot


class SearchEnd(NamedTuple):
    """Where the search for λ ended. It depends on the other τ, so a refit might not find it again."""

    tau: float
    estimator: type[Estimator]
    winsorising_bound: float
    rho: np.ndarray
    coefficients: Extended

    @classmethod
    def of(cls, found: QuantileFit) -> "SearchEnd":
        objective, tuned, kind = found.objective, found.tuned, type(found.estimator)
        return cls(
            objective.tau, kind, objective.winsorising_bound, tuned.rho, tuned.trial.coefficients
        )


class FittedModel(NamedTuple):
    model: Model
    estimates: list[Estimate]
    training: Training  # with the terms and bases that were chosen
    ends: dict[float, SearchEnd]  # for each τ that did not fail
    findings: list[Finding]  # on dependence that was not declared


def fit_model(
    training: Training,
    taus: Sequence[float],
    settings: Settings,
    source: RowSource | None = None,
    witnesses: Witnesses | None = None,
    tell: Callable[[str], None] = warn,
) -> FittedModel:
    """`training` already has its response's scale. With `witnesses`, it looks for dependence."""
    with step("pilot"):
        piloted = specified(training, settings, source)
    training, built, estimator = piloted.training, piloted.built, piloted.estimator
    errors = PilotErrors(estimator.pilot, settings.score_covariance)
    findings: list[Finding] = []
    if witnesses is not None:
        median = params_of(estimator, estimator.pilot.quantile(0.5))
        findings = undeclared_dependence(built.design, median, training.values, witnesses)
    mistakes = likely_mistakes(training, built, settings.grouping)
    mistakes += advice_on([finding for finding in findings if finding.is_overwhelming])
    if not (settings.exact or training.response_scale.discrete):
        mistakes += suggestion_to_count(training)
    mistakes += too_few_blocks(estimator.pilot)
    for message in mistakes:
        tell(message)
    found: dict[float | None, QuantileFit] = {}
    estimates, ends = {}, {}
    for tau, neighbour in outwards(taus):
        with step(f"tau = {tau:g}"):
            try:
                found[tau] = estimator.fit(tau, found.get(neighbour))
                estimates[tau] = estimate_of(built.design, errors, found[tau])
                estimates[tau] = with_hidden_ranges(built.design, estimates[tau], training)
                if len(taus) > 1 and not settings.predictive:
                    estimates[tau] = with_pilot_root(estimates[tau], errors, found[tau])
                ends[tau] = SearchEnd.of(found[tau])
            except (np.linalg.LinAlgError, ArithmeticError, RuntimeError) as error:
                estimates[tau] = pilot_estimate(estimator, tau, error)
        if neighbour != next(iter(found), None):  # let go of rows that no τ will start from
            found.pop(neighbour, None)
        for message in estimates[tau].warnings:
            tell(message)
    groups, coordinates = built.design.grouping_factors, built.coordinates
    may_move = coordinates.has_constant and not coordinates.inequalities.shape[0]
    model = Model(
        formula=training.formula.text,
        design=built.design,
        nobs=settings.grouping.nobs(estimator.pilot.plain.count),
        dropped=training.dropped,
        criterion=settings.criterion,
        notes=(*declared_rows(estimator.pilot), *built.notes, *mistakes),
        grouping=settings.grouping,
        marginals=Marginals(groups, training, taus, settings, _quiet_refit) if groups else {},
        tails=fitted_tails(built.design, [estimates[tau] for tau in taus], training),
        spread=coordinates.to_params @ estimator.pilot.scale if may_move else None,
    )
    return FittedModel(model, [estimates[tau] for tau in taus], training, ends, findings)


def _quiet_refit(
    training: Training, taus: Sequence[float], settings: Settings
) -> tuple[Model, list[Estimate]]:
    """Its estimates keep their warnings, for when they are used."""
    return fit_model(training, taus, settings, tell=lambda message: None)[:2]
