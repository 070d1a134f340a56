"""The one pipeline, which `fit`, `compare`, `select` and every refit run.

read             a table         to  TableRows, and OrderedRows in the order of their blocks
with_response    OrderedRows     to  Training
search_terms     Training        to  ModelWithPilot
fit_quantiles    Training        to  FittedModel, through the last; its `model` is only data
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qam._bases.empirical import EmpiricalDistribution
from qam._data.folds import Splitter
from qam._data.grouping import OrderedRows
from qam._data.knots_and_neighbours import with_neighbours
from qam._data.partitions import Request, is_dask_frame, survey
from qam._data.rows import TableRows, read_rows, without_identifiers
from qam._data.table import Table
from qam._dates import check_units
from qam._dependence.noise import noises_of
from qam._dependence.undeclared import DependenceColumns, Finding, advice_on, columns_to_test
from qam._engine.estimators import Estimator, QuantileFit, outwards
from qam._engine.inference.across_quantiles import correlations_of_scores
from qam._engine.inference.covariance import sign_score
from qam._engine.inference.pilot_errors import PilotErrors
from qam._errors import TooLarge, warn
from qam._formula.syntax import Chain
from qam._options import refuse
from qam._pipeline.ends import fitted_tails, with_rims
from qam._pipeline.estimate import (
    estimate_of,
    params_of,
    pilot_estimate,
    with_hidden_ranges,
)
from qam._pipeline.incomplete_rows import calibrated_by_gap, with_covariate_law
from qam._pipeline.new_groups import new_groups_of
from qam._pipeline.next_rows import widened
from qam._pipeline.options import GivenRows, Options, all_taus, read_taus
from qam._pipeline.past_forecasts import outlook_of
from qam._pipeline.responses import with_response
from qam._pipeline.warnings import (
    declared_rows,
    is_worth_keeping,
    likely_mistakes,
    rows_lost,
    suggestion_to_count,
    too_few_blocks,
    what_was_borrowed,
)
from qam._progress import doing, progress_bar, step
from qam._response.training import Training
from qam._results.checks import undeclared_dependence
from qam._results.conformal import fingerprint_of
from qam._results.model import Estimate, Model, ScoreCorrelations
from qam._search.missing import with_missing_terms
from qam._search.terms import ModelWithPilot, TermSearch
from qam._terms.coordinates import Extended, Params
from qam._terms.model_matrix import RowSource
from qam._terms.partitioned import partitioned_rows
from qam._threads import single_threaded_blas

_SHARED_STEPS = 1  # the design and the pilot
_ROWS_FOR_TIES = 20_000


class Reading(NamedTuple):
    """A table, read for one formula. Of a Dask frame, the rows are a sample and `source` has all."""

    in_table: TableRows
    ordered: OrderedRows
    given: GivenRows
    source: RowSource | None = None

    def splitter(self) -> Splitter:
        return Splitter.of(self.given.folds, self.given.seed, self.in_table)

    def columns_to_test(self, training: Training) -> DependenceColumns | None:
        """None if dependence is declared, or if the rows that are fitted are no longer the table's."""
        rows, weights = self.in_table, self.given.weights
        if training.grouping.has_blocks or len(training.ids) != len(rows.ids):
            return None
        skipped = rows.schema.columns_of(training.response.names)
        skipped += [weights] if isinstance(weights, str) else []
        return columns_to_test(Table(self.given.data), rows.ids, rows.schema.column_kinds, skipped)


class SearchEnd(NamedTuple):
    """Where the search for λ ended. It depends on the other τ, so a refit might not find it again."""

    tau: float
    estimator: type[Estimator]
    winsorising_bound: float
    rho: np.ndarray
    coefficients: Extended
    start: dict[str, float]  # for a search on other rows; see `Settings.starts`

    @classmethod
    def of(cls, found: QuantileFit) -> "SearchEnd":
        objective, tuned, kind = found.objective, found.tuned, type(found.estimator)
        start = dict(
            zip(objective.names, tuned.last_stage.rho - np.log(objective.curvature), strict=True)
        )
        ended = objective.winsorising_bound, tuned.rho, tuned.trial.coefficients, start
        return cls(objective.tau, kind, *ended)


class FittedModel(NamedTuple):
    model: Model
    estimates: list[Estimate]
    training: Training  # with the terms and bases that were chosen
    options: Options
    ends: dict[float, SearchEnd]  # for each τ that did not fail
    findings: list[Finding]  # on dependence that was not declared


def read(formula: str | Chain, given: GivenRows, options: Options) -> Reading:
    """Find the rows that a formula can use, and refuse options that do not combine with it."""
    how = given.weights, given.missing, given.functions
    if is_dask_frame(given.data):
        request = Request(formula, *how, given.seed, given.carried, given.grouping)
        found = survey(request, given.data)
        sample = with_neighbours(without_identifiers(found.sample), options.neighbours)
        found = replace(found, sample=(sample := with_missing_terms(sample)))
        given = replace(given, data=found.frame)
        reading = Reading(sample, sample, given, partial(partitioned_rows, found))
    else:
        rows = read_rows(
            formula, given.data, *how, given.carried, given.keep, given.grouping.sampling
        )
        if "select" not in options.context:  # it screens its candidates itself
            rows = with_neighbours(without_identifiers(rows), options.neighbours)
        rows = with_missing_terms(rows)
        reading = Reading(rows, OrderedRows.arranged(rows, given.grouping), given)
    refuse(options.in_use(reading.in_table.formula))
    if given.half_life is not None:
        check_units("half_life", given.half_life, reading.in_table.time_kind)
    return reading


def search_terms(
    training: Training, options: Options, source: RowSource | None = None
) -> ModelWithPilot:
    """Grow the bases and add any interactions. Every choice is made on the rows in memory."""
    search, chosen = TermSearch(options.settings), with_missing_terms(training)
    if options.warm:
        chosen = chosen.with_smooths(options.warm.with_sizes(chosen.formula.smooths))
        return search.with_grown_bases(chosen, source)
    try:
        if options.interactions:
            chosen = with_missing_terms(search.with_pairs(chosen))
        if options.interactions == "all":
            chosen = search.with_remainder(chosen)
        doing("pilot")
        return search.with_grown_bases(chosen, source)
    except TooLarge as error:
        if not options.interactions:
            raise
        what, fewer = ("A remainder", "auto") if options.interactions == "all" else ("Pairs", None)
        note = f"{what} could not be added. {error}"
    noted = replace(training, notes=(*training.notes, note))
    found = search_terms(noted, replace(options, interactions=fewer), source)
    warn(note)
    return found


def fit_table(
    formula: str | Chain, given: GivenRows, tau: Any, options: Options, progress: bool | str
) -> tuple[Reading, FittedModel]:
    """Run every stage."""
    is_all = isinstance(tau, str) and tau == "all"
    taus = all_taus(np.inf) if is_all else read_taus(tau)
    with progress_bar(progress, _SHARED_STEPS + len(taus)), single_threaded_blas():
        reading = read(formula, given, options)
        training = with_response(reading.ordered, options)
        if is_all:
            taus = all_taus(training.weights.sum(), _is_lumpy(training))
        if options.settings.rule.option == "cv":
            folds = tuple(reading.splitter().by_position(training))
            options = replace(options, settings=replace(options.settings, folds=folds))
        columns = reading.columns_to_test(training)
        return reading, fit_quantiles(training, taus, options, reading.source, columns)


def _is_lumpy(training: Training) -> bool:
    """Whether the response has steps in its distribution, which only close quantiles can place."""
    some = training.take(training.sample(_ROWS_FOR_TIES))
    marginal = EmpiricalDistribution.of(some.y, some.weights)
    return bool(training.response.step) or marginal.is_heavily_tied(len(some.weights))


def fit_quantiles(
    training: Training,
    taus: Sequence[float],
    options: Options,
    source: RowSource | None = None,
    suspects: DependenceColumns | None = None,
) -> FittedModel:
    """Search for the terms, and fit each τ. With `suspects`, it also looks for dependence."""
    settings = options.settings
    with step("pilot"):
        with_pilot = search_terms(training, options, source)
    training, estimator = with_pilot.training, with_pilot.estimator
    model_matrix, design = with_pilot.model_matrix, with_pilot.model_matrix.design
    errors = PilotErrors(estimator.pilot, settings.score_covariance)

    def of_pilot(tau: float) -> Params:
        return params_of(estimator, estimator.pilot.quantile(tau))

    findings: list[Finding] = []
    if suspects is not None:
        findings = undeclared_dependence(design, of_pilot(0.5), training.values, suspects)
    mistakes = likely_mistakes(training, model_matrix)
    mistakes += advice_on([finding for finding in findings if finding.is_overwhelming])
    if not (settings.exact or training.response.step):
        mistakes += suggestion_to_count(training)
    mistakes += too_few_blocks(estimator.pilot)
    lost = [rows_lost(training)] * bool(training.lost)
    if lost and is_worth_keeping(training):
        mistakes, lost = [*mistakes, *lost], []
    for message in mistakes:
        warn(message)
    found: dict[float | None, QuantileFit] = {}
    estimates, ends, signs = {}, {}, {}
    for tau, neighbour in outwards(taus):
        with step(f"tau = {tau:g}"):
            try:
                found[tau] = estimator.fit(tau, found.get(neighbour))
                estimates[tau] = estimate_of(with_pilot, errors, found[tau], len(taus) == 1)
                estimates[tau] = with_hidden_ranges(design, estimates[tau], training)
                ends[tau], signs[tau] = (
                    SearchEnd.of(found[tau]),
                    sign_score(errors, found[tau], 0).psi,
                )
            except (np.linalg.LinAlgError, ArithmeticError, RuntimeError) as error:
                estimates[tau] = pilot_estimate(estimator, tau, error)
        if neighbour != next(iter(found), None):  # let go of rows that no τ will start from
            found.pop(neighbour, None)
        for message in estimates[tau].warnings:
            warn(message)
    coordinates = model_matrix.coordinates
    in_order = calibrated_by_gap(with_pilot, [estimates[tau] for tau in taus])
    tails, in_order = fitted_tails(model_matrix, in_order, training), widened(with_pilot, in_order)
    pilot = estimator.pilot
    spread = coordinates.to_params @ pilot.projected_sigma if coordinates.has_constant else None
    alike = correlations_of_scores(pilot, design.places, signs)
    model = Model(
        formula=training.formula.text,
        design=design,
        nobs=training.grouping.nobs(estimator.pilot.plain.count),
        dropped=training.dropped,
        criterion=settings.criterion,
        notes=(
            *lost,
            *declared_rows(estimator.pilot),
            *what_was_borrowed(estimator),
            *model_matrix.notes,
            *mistakes,
        ),
        grouping=training.grouping,
        new_groups=new_groups_of(with_pilot, in_order),
        tails=tails,
        spread=None if coordinates.inequalities.shape[0] else spread,
        fingerprint=fingerprint_of(design, training),
        median=of_pilot(0.5),
        noise_range=pilot.noise_range,
        noises=tuple(noises_of(pilot.scaled_strata, pilot.centre.correlation)),
        score_correlations=ScoreCorrelations(list(signs), alike) if alike else None,
    )
    model = replace(model, outlook=outlook_of(with_pilot, model))
    model = with_covariate_law(model, training, of_pilot, pilot.centre.residuals.quantiles, spread)
    return FittedModel(
        with_rims(model, in_order, training), in_order, training, options, ends, findings
    )
