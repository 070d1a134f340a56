"""Fit one model at every τ."""

from collections.abc import Sequence

import numpy as np

from qam._design.build import RowSource, build
from qam._errors import warn
from qam._estimation.estimators import QuantileFit, outwards
from qam._estimation.preparation import estimator_for
from qam._estimation.settings import Settings
from qam._formula.training import Training
from qam._inference.pilot_errors import PilotErrors
from qam._procedures.estimate import estimate_of, pilot_estimate
from qam._procedures.warnings import likely_mistakes
from qam._progress import step
from qam._results.model import Estimate, Model

SHARED_STEPS = 3  # the design, and the pilot's centre and scale


def fit_model(
    training: Training, taus: Sequence[float], settings: Settings, source: RowSource | None = None
) -> tuple[Model, list[Estimate]]:
    with step("design"):
        built = build(training, source)
    estimator = estimator_for(training, built, settings)
    errors = PilotErrors(estimator.pilot, settings.score_covariance)
    mistakes = likely_mistakes(training, built)
    for message in mistakes:
        warn(message)
    found: dict[float | None, QuantileFit] = {}
    estimates = {}
    for tau, neighbour in outwards(taus):
        with step(f"tau = {tau:g}"):
            try:
                found[tau] = estimator.fit(tau, found.get(neighbour))
                estimates[tau] = estimate_of(built.design, errors, found[tau])
            except (np.linalg.LinAlgError, ArithmeticError, RuntimeError) as error:
                estimates[tau] = pilot_estimate(estimator, tau, error)
        if neighbour != next(iter(found), None):  # let go of rows that no τ will start from
            found.pop(neighbour, None)
        for message in estimates[tau].warnings:
            warn(message)
    model = Model(
        formula=training.formula.text,
        design=built.design,
        nobs=estimator.pilot.plain.count,
        dropped=training.dropped,
        criterion=settings.criterion,
        notes=(*built.notes, *mistakes),
    )
    return model, [estimates[tau] for tau in taus]
