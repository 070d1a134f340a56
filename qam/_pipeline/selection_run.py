"""Run a selection, and express what it found in the user's terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._data.folds import Fold, Splitter
from qam._dependence.undeclared import DependenceColumns
from qam._engine.preparation import location_and_spread
from qam._errors import unknown, warn
from qam._formula.formula import Formula
from qam._pipeline.across_quantiles import with_tests_across_quantiles
from qam._pipeline.estimate import fitted_values
from qam._pipeline.incomplete_rows import with_covariate_law
from qam._pipeline.options import Options
from qam._pipeline.responses import with_response
from qam._pipeline.stages import Reading, fit_quantiles
from qam._pipeline.warnings import beyond_the_data, unconverged
from qam._progress import progress_bar, step
from qam._response.training import Training
from qam._results.model import Estimate, Model, Outcome, Selected
from qam._search.exposure import exposures
from qam._selection.candidates import (
    Candidate,
    candidate_for,
    candidates,
    near_copies,
    refuse_smooth_options,
)
from qam._selection.components import centred_sample, component_terms
from qam._selection.selector import SelectionOptions, Selector
from qam._selection.snqr import Choice
from qam._terms.design import Design
from qam._terms.model_matrix import design_of
from qam._terms.parametric import intercept
from qam._terms.term import Term


def select_terms(
    reading: Reading, taus: Sequence[float], selection: SelectionOptions, options: Options
) -> tuple[Training, list[Selected]]:
    """An automatic transform is chosen for the terms that stay at the median, not for all candidates."""
    rows, splitter = reading.ordered, reading.splitter()
    if options.transform == "auto":
        plain = with_response(rows, replace(options, transform=None))
        first = SelectionRun(plain, SelectionOptions("evidence"), options, splitter)
        chosen = with_response(
            rows.narrowed(first.formula_of(first.selector.choose(0.5).selected)), options
        )
        training = replace(Training.of(rows, chosen.response), flat_beyond_range=True)
    else:
        training = with_response(rows, options)
    run = SelectionRun(training, selection, options, splitter)
    columns = reading.columns_to_test(training)  # one quantile's warning is enough
    found = [run.at(tau, columns if tau == taus[0] else None) for tau in taus]
    if len(taus) > 1 and selection.criterion == "evidence":
        found = with_tests_across_quantiles(found, training, run.candidates[run.offered], options)
    return training, found


class SelectionRun:
    def __init__(
        self, training: Training, selection: SelectionOptions, options: Options, splitter: Splitter
    ) -> None:
        self.training, self.selection, self.options = training, selection, options
        if selection.criterion != "evidence":
            refuse_smooth_options(training)
        self.candidates, self.remarks = candidates(training, selection.all_pairs)
        # An exposure's own curve always stays, unseen, or a covariate that follows it would stand in.
        self.offered = slice(len(self.candidates))
        self.candidates += [candidate_for(training, (node,)) for node in exposures(training)]
        self.terms = component_terms(training, self.candidates)
        design_of(training, [])  # which checks the offsets
        y = training.modelled
        self.shift, spread = location_and_spread(
            EmpiricalDistribution.of(y, training.weights), training.weights.sum()
        )
        bound = constants.PRECISION_BOUND * spread
        y = np.clip(y - self.shift, -bound, bound)
        sample, self.means = centred_sample(training, self.terms, y)

        def folds(rows: np.ndarray) -> list[Fold]:
            return splitter.by_position(training.take(rows))

        forced = self._forced(selection.keep)
        self.selector = Selector(sample, spread, forced, selection, options.settings, folds)

    def at(self, tau: float, suspects: DependenceColumns | None = None) -> Selected:
        with step(f"tau = {tau:g}"):
            choice = self.selector.choose(tau)
            if choice.fit is None:
                choice, model, estimate = self._refit(tau, choice, suspects)
            else:
                model, estimate = self._as_found(self.formula_of(choice.selected), tau, choice)
        formula = model.formula
        choice = choice.of(self.offered)
        names = [name for j in np.flatnonzero(choice.selected) for name in self.terms[j].variables]
        outcome = Outcome(
            method=self.selection.method,
            formula=formula,
            variables=tuple(self.training.schema.narrowed(names).column_kinds),
            table=self._table(tau, choice),
            path=self._path(choice),
            tuning=choice.tuning,
            parameters=choice.parameters,
            notes=tuple(self.remarks.values()),
            near_copies=near_copies(self.training, self.candidates[self.offered], choice.selected),
        )
        return outcome, model, estimate

    def _table(self, tau: float, choice: Choice) -> pd.DataFrame:
        table = pd.DataFrame(
            {"term": [term.label for term in self.terms[self.offered]], "selected": choice.selected}
        )
        table["importance"], table["entry"] = choice.importance, _entry_order(choice.path)
        if self.selection.criterion == "evidence":
            table["evidence"] = choice.evidence
        if self.selection.subsamples:
            table["frequency"] = self.selector.frequencies(tau)[self.offered]
        return table.sort_values(
            ["importance", "entry"], ascending=[False, True], ignore_index=True
        )

    def _path(self, choice: Choice) -> pd.DataFrame:
        budgets = np.repeat(choice.budgets, len(choice.selected))
        labels = [term.label for term in self.terms[self.offered]] * len(choice.budgets)
        return pd.DataFrame({"M": budgets, "term": labels, "norm": choice.path.ravel()})

    def _forced(self, keep: Sequence[str]) -> np.ndarray:
        def spellings(candidate: Candidate, term: Term) -> set[str]:
            names = {candidate.label, str(candidate.source), ":".join(term.variables)}
            return {"".join(name.split()) for name in names}

        known = [spellings(*pair) for pair in zip(self.candidates, self.terms, strict=True)]
        forced = np.arange(len(known)) >= self.offered.stop
        for name in keep:
            matches = np.array(["".join(str(name).split()) in names for names in known], dtype=bool)
            if not matches.any():
                where = f"keep ({self.remarks[name]})" if name in self.remarks else "keep"
                raise unknown("candidate", name, [term.label for term in self.terms], where)
            forced |= matches
        return forced

    def formula_of(self, selected: np.ndarray) -> Formula:
        terms = [self.candidates[j].source for j in np.flatnonzero(selected[self.offered])]
        return self.training.formula.with_terms(terms)

    def _refit(
        self, tau: float, choice: Choice, suspects: DependenceColumns | None
    ) -> tuple[Choice, Model, Estimate]:
        """Importance is the refit's, and a term that the refit shrinks away does not stay.

        It uses the same rows, though fewer columns might leave more of them complete.
        """
        training = self.training.narrowed(self.formula_of(choice.selected))
        with progress_bar(False, 0):
            model, (estimate,), *_ = fit_quantiles(training, [tau], self.options, None, suspects)
        importance, edf = np.zeros((2, len(self.terms)))
        for j in np.flatnonzero(choice.selected):
            importance[j], edf[j] = _size(training, model.design, estimate, self.terms[j].variables)
        idle = edf < constants.NO_EFFECT
        if (gone := choice.selected & idle & ~self.selector.forced).any():
            return self._refit(tau, choice._replace(selected=choice.selected & ~gone), suspects)
        if not choice.converged:
            warn(message := f"The search for terms at tau = {tau:g} did not converge.")
            estimate = replace(estimate, converged=False, warnings=(*estimate.warnings, message))
        return choice._replace(importance=importance), model, estimate

    def _as_found(self, formula: Formula, tau: float, choice: Choice) -> tuple[Model, Estimate]:
        """The COSSO fit itself. It has no covariance, so it has no bands."""
        assert choice.fit is not None
        training = self.training.narrowed(formula)
        chosen = [self.terms[j] for j in np.flatnonzero(choice.selected)]
        design = design_of(training, [intercept(), *chosen])
        design = design.within(design.ranges) if training.flat_beyond_range else design
        columns, coefficients = choice.selected[self.selector.sample.owner], choice.fit.coefficients
        constant = self.shift + choice.fit.intercept - self.means[columns] @ coefficients[columns]
        rows, grouping = self.selector.sample.count, self.training.grouping
        messages = beyond_the_data(tau, rows) + (() if choice.converged else unconverged(tau))
        for message in messages:
            warn(message)
        estimate = Estimate.without_inference(tau, np.r_[constant, coefficients[columns]], messages)
        counts = grouping.nobs(rows), training.dropped
        model = Model(formula.text, design, *counts, self.selection.criterion, (), grouping)
        fitted = fitted_values(design, [estimate], training)[:, 0]
        noise = partial(np.quantile, training.response.transform.forward(training.y) - fitted)
        upwards = np.eye(1, len(estimate.params))[0]
        model = with_covariate_law(
            model, training, lambda p: estimate.params + noise(p) * upwards, noise
        )
        return model, replace(estimate, exact=True, converged=choice.converged)


def _size(
    training: Training, design: Design, estimate: Estimate, variables: list[str]
) -> tuple[float, float]:
    """Of the term in just these variables: its standard deviation over the rows, and its edf."""
    effect, edf = np.zeros(len(training.weights)), 0.0
    for term, at in zip(design.terms, design.slices, strict=True):
        if set(term.variables) == set(variables) and not term.is_far_off:
            effect += term.matrix(training.values, len(effect)) @ estimate.params[at]
            edf += estimate.edf[at].sum()
    effect -= np.average(effect, weights=training.weights)
    return float(np.sqrt(np.average(effect**2, weights=training.weights))), edf


def _entry_order(path: np.ndarray) -> np.ndarray:
    """By the first budget at which a component is in, then by its size there. NaN: never."""
    order = np.full(path.shape[1], np.nan)
    if len(path):
        entered, first = np.flatnonzero(path.any(axis=0)), (path > 0).argmax(axis=0)
        ranked = entered[np.lexsort((-path[first[entered], entered], first[entered]))]
        order[ranked] = np.arange(1, len(ranked) + 1)
    return order
