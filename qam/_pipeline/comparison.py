"""Candidate formulas, scored on the same folds (Jung and MacEachern)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qam._data.folds import Fold, over_folds
from qam._data.grouping import OrderedRows
from qam._data.table import Table
from qam._data.variables import Encoded, sliced
from qam._engine.estimators import Plain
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
from qam._terms.coordinates import Params
from qam._terms.design import Design
from qam._terms.model_matrix import build_model_matrix

_FoldFit = tuple[Design, Params, bool]  # the last: whether it converged


def compare_formulas(
    formulas: Sequence[str | Chain], given: GivenRows, tau: float, modified: bool, options: Options
) -> pd.DataFrame:
    """`options` are those of the fit on each fold. `modified` scores by the modified check loss."""
    readings = _on_shared_rows(formulas, given, options)
    if len({reading.ordered.formula.left for reading in readings}) > 1:
        raise QAMError("Formulas can be compared only if they have the same response.")
    folds = readings[0].splitter().by_id(ordered := readings[0].ordered)
    candidates = [_Candidate(reading.ordered, tau, options) for reading in readings]
    # One window for all, from the candidate that fits best, or their losses would not be comparable.
    sigma = min(candidate.sigma() for candidate in candidates) if modified else None
    tests = [fold.among(ordered.ids).test for fold in folds]
    weights = candidates[0].known.weights
    counts = np.array([ordered.weights[test].sum() for test in tests])
    rows: list[dict[str, Any]] = []
    for candidate in candidates:
        residuals, converged = zip(*over_folds(candidate.held_out, folds), strict=True)
        text = candidate.rows.formula.text
        if not all(converged):
            warn(
                f"{text} did not converge in {converged.count(False)} of {len(folds)} folds, so its "
                "loss may be inaccurate."
            )
        pairs = zip(residuals, tests, strict=True)
        losses = [validation_loss(own, weights[test], tau, sigma) for own, test in pairs]
        error = np.std(losses / counts, ddof=1) / np.sqrt(len(folds)) if len(folds) > 1 else np.nan
        rows.append({"formula": text, "loss": sum(losses) / counts.sum(), "se": error})
    return pd.DataFrame(rows).sort_values("loss", kind="stable")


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

    def __init__(self, rows: OrderedRows, tau: float, options: Options) -> None:
        self.rows, self.tau, self.options = rows, tau, options
        named = replace(options, transform=None) if options.transform == "auto" else options
        self.training = with_response(rows, named)  # which checks every row
        self.known = Outcomes.of(self.training.response, rows.values, rows.weights).uncensored()
        self.training = self.training.without_remainder()  # each fold learns its own
        self.model_matrix = build_model_matrix(self.training)
        self.problem = whole_problem(self.model_matrix)

    def sigma(self) -> float:
        """In the response's units."""
        response = replace(self.training.response, transform=Transform())
        estimator = ModelWithPilot.of(
            replace(self.training, response=response), self.options.settings
        ).estimator
        return estimator.recast(Plain).objective(self.tau).spread

    def held_out(self, fold: Fold) -> tuple[np.ndarray, bool]:
        """For a fold of ids: the residuals of its test rows, and whether its fit converged."""
        train, test = fold.among(self.rows.ids)
        is_shared = not (self.options.is_automatic or exposures(self.training))
        is_shared &= not any(spec.widen for spec in self.training.formula.smooths)
        is_shared &= not self.rows.formula.has_remainder
        found = self._on_shared_bases(fold) if is_shared else None
        design, params, converged = found or self._on_its_own(self.rows.take(train))
        rows = Encoded.complete(sliced(self.rows.values, test), len(test))
        predicted = quantiles(design, [params], rows)[:, 0]
        return self.known.y[test] - self.known.stopped(predicted), converged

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
            exact = minimise_exactly(problem, self.tau, Penalty(coordinates.pins, 0 * start), start)
            beta, converged = exact.coefficients, exact.converged
        else:
            estimator = estimator_on(problem, coordinates, self.options.settings, own)
            if grown(own, self.model_matrix, estimator.pilot) != own.formula.smooths:
                return None
            found = estimator.fit(self.tau)
            beta, converged = estimator.unshifted(found.beta), found.converged
        identified = problem.gram.diagonal() > 0
        return design, coordinates.to_params @ (beta * identified), converged

    def _on_its_own(self, own: OrderedRows) -> _FoldFit:
        with_pilot = search_terms(with_response(own, self.options), self.options)
        estimator = with_pilot.estimator
        found = estimator.fit(self.tau)
        params = estimator.coordinates.to_params @ estimator.unshifted(found.beta)
        (moved,) = widened(with_pilot, [Estimate.without_inference(self.tau, params, ())])
        return with_pilot.model_matrix.design, moved.params, found.converged
