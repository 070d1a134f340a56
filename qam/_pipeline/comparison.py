"""Candidate formulas, scored on the same folds (Jung and MacEachern)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qam._data.folds import Fold, over_folds
from qam._data.grouping import OrderedRows
from qam._data.table import Table
from qam._data.variables import Encoded, sliced
from qam._engine.estimators import Estimator, Plain
from qam._engine.preparation import estimator_on, whole_problem
from qam._engine.solver.interior_point import minimise_exactly
from qam._engine.solver.problem import Penalty
from qam._engine.tuning.refits import validation_loss
from qam._errors import QAMError, warn
from qam._formula.formula import read_formula
from qam._formula.syntax import Chain
from qam._pipeline.next_rows import widened
from qam._pipeline.options import GivenRows, Options
from qam._pipeline.responses import with_response
from qam._pipeline.stages import Reading, read, search_terms
from qam._response.outcomes import Outcomes
from qam._response.transform import Transform
from qam._results.model import Estimate
from qam._results.predictions import quantiles
from qam._search.exposure import exposures
from qam._search.growth import grown
from qam._search.terms import ModelWithPilot
from qam._terms.coordinates import Beta, Params
from qam._terms.design import Design
from qam._terms.model_matrix import build_model_matrix

_FoldFit = tuple[Design, list[Params], bool]  # the last: whether it converged


def compare_formulas(
    formulas: Sequence[str | Chain],
    given: GivenRows,
    taus: Sequence[float],
    modified: bool,
    options: Options,
) -> list[pd.DataFrame]:
    """A table for each τ. `options` are those of each fold's fit, and `modified` is the check loss's."""
    readings = _on_shared_rows(formulas, given, options)
    if len({reading.ordered.formula.left for reading in readings}) > 1:
        raise QAMError("Formulas can be compared only if they have the same response.")
    folds = readings[0].splitter().by_id(ordered := readings[0].ordered)
    candidates = [_Candidate(reading.ordered, taus, options) for reading in readings]
    # One window for all, from the candidate that fits best, or their losses would not be comparable.
    sigmas = (
        np.min([one.sigmas() for one in candidates], axis=0) if modified else [None] * len(taus)
    )
    tests = [fold.among(ordered.ids).test for fold in folds]
    weights = candidates[0].known.weights
    counts = np.array([ordered.weights[test].sum() for test in tests])
    texts, losses = [candidate.rows.formula.text for candidate in candidates], []
    for candidate, text in zip(candidates, texts, strict=True):
        residuals, converged = zip(*over_folds(candidate.held_out, folds), strict=True)
        if not all(converged):
            warn(
                f"{text} did not converge in {converged.count(False)} of {len(folds)} folds, so its "
                "loss may be inaccurate."
            )
        for own, test in zip(residuals, tests, strict=True):
            losses += [
                validation_loss(r, weights[test], tau, sigma)
                for r, tau, sigma in zip(own.T, taus, sigmas, strict=True)
            ]
    by_tau = np.moveaxis(np.reshape(losses, (len(texts), len(folds), len(taus))), -1, 0)
    return [_ranked(texts, own / counts, counts) for own in by_tau]


def _ranked(texts: Sequence[str], losses: np.ndarray, counts: np.ndarray) -> pd.DataFrame:
    """From the mean loss by formula and fold. A hard fold is hard for all, so differences err far less."""

    def error(values: np.ndarray) -> np.ndarray | float:
        return values.std(axis=1, ddof=1) / np.sqrt(len(counts)) if len(counts) > 1 else np.nan

    means = losses @ counts / counts.sum()
    best = means.argmin()
    paired = {"difference": means - means[best], "difference_se": error(losses - losses[best])}
    table = pd.DataFrame({"formula": texts, "loss": means, "se": error(losses), **paired})
    return table.sort_values("loss", kind="stable")


def _on_shared_rows(
    formulas: Sequence[str | Chain], given: GivenRows, options: Options
) -> list[Reading]:
    """Each formula on the rows that are complete for all. Neighbours go to those that have regions."""
    parsed = (read_formula(f, Table(given.data).names, given.functions) for f in formulas)
    regional = [any(m.basis.needs_neighbours for s in f.smooths for m in s.margins) for f in parsed]

    def readings(keep: np.ndarray | bool) -> Iterator[Reading]:
        for formula, has_regions in zip(formulas, regional, strict=True):
            neighbours = options.neighbours if has_regions or not any(regional) else None
            yield read(formula, replace(given, keep=keep), replace(options, neighbours=neighbours))

    found = list(readings(True))
    kept = np.array([reading.in_table.kept for reading in found])
    return found if (kept == kept[0]).all() else list(readings(np.logical_and.reduce(kept)))


class _Candidate:
    """Bases come from all the covariates, unless a fold chooses its own. All else is the fold's."""

    def __init__(self, rows: OrderedRows, taus: Sequence[float], options: Options) -> None:
        self.rows, self.taus, self.options = rows, taus, options
        named = replace(options, transform=None) if options.transform == "auto" else options
        self.training = with_response(rows, named)  # which checks every row
        self.known = Outcomes.of(self.training.response, rows.values, rows.weights).uncensored()
        self.training = self.training.without_remainder()  # each fold learns its own
        self.model_matrix = build_model_matrix(self.training)
        self.problem = whole_problem(self.model_matrix)

    def sigmas(self) -> list[float]:
        """In the response's units."""
        response = replace(self.training.response, transform=Transform())
        estimator = ModelWithPilot.of(
            replace(self.training, response=response), self.options.settings
        ).estimator
        return [estimator.recast(Plain).objective(tau).spread for tau in self.taus]

    def held_out(self, fold: Fold) -> tuple[np.ndarray, bool]:
        """For a fold of ids: its test rows' residuals by τ, and whether its fit converged."""
        train, test = fold.among(self.rows.ids)
        is_shared = not (self.options.is_automatic or exposures(self.training))
        is_shared &= not any(spec.widen for spec in self.training.formula.smooths)
        is_shared &= not self.rows.formula.has_remainder
        found = self._on_shared_bases(fold) if is_shared else None
        design, params, converged = found or self._on_its_own(self.rows.take(train))
        rows = Encoded.complete(sliced(self.rows.values, test), len(test))
        predicted = quantiles(design, params, rows)
        return self.known.y[test, None] - self.known.stopped(predicted), converged

    def _on_shared_bases(self, fold: Fold) -> _FoldFit | None:
        """None if the fold's residuals ask for other bases."""
        coordinates, design = self.model_matrix.coordinates, self.model_matrix.design
        train = fold.among(self.training.ids).train
        copies = np.bincount(train, minlength=len(self.training.ids))  # a splitter may repeat a row
        own = replace(self.training, weights=self.training.weights * copies).take(np.unique(train))
        problem = self.problem.on_fold(train, coordinates.unpenalised)
        plain = not (len(coordinates.penalties) or coordinates.inequalities.shape[0])
        if plain and self.options.settings.exact:  # no λ to choose, so no pilot is needed
            start = np.zeros(coordinates.size)
            start[0] = np.median(own.modelled) * coordinates.has_constant
            penalty = Penalty(coordinates.pins, 0 * start)
            exact = [minimise_exactly(problem, tau, penalty, start) for tau in self.taus]
            betas, converged = (
                [one.coefficients for one in exact],
                all(one.converged for one in exact),
            )
        else:
            estimator = estimator_on(problem, coordinates, self.options.settings, own)
            if grown(own, self.model_matrix, estimator.pilot) != own.formula.smooths:
                return None
            betas, converged = self._fitted(estimator)
        identified = problem.gram.diagonal() > 0
        return design, [coordinates.to_params @ (beta * identified) for beta in betas], converged

    def _on_its_own(self, own: OrderedRows) -> _FoldFit:
        with_pilot = search_terms(with_response(own, self.options), self.options)
        betas, converged = self._fitted(estimator := with_pilot.estimator)
        params = (estimator.coordinates.to_params @ beta for beta in betas)
        estimates = [
            Estimate.without_inference(*own, ()) for own in zip(self.taus, params, strict=True)
        ]
        return (
            with_pilot.model_matrix.design,
            [e.params for e in widened(with_pilot, estimates)],
            converged,
        )

    def _fitted(self, estimator: Estimator) -> tuple[list[Beta], bool]:
        """Each τ on its own, so that its loss does not depend on which others were asked for."""
        found = (estimator.fit(tau) for tau in self.taus)
        betas, converged = zip(
            *((estimator.unshifted(f.beta), f.converged) for f in found), strict=True
        )
        return list(betas), all(converged)
