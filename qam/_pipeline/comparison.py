"""Candidate formulas, scored on the same folds (Jung and MacEachern)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qam._data.folds import Fold, over_folds
from qam._data.rows import Training
from qam._data.variables import Encoded, sliced
from qam._engine.estimators import Plain
from qam._engine.preparation import estimator_on, marginal_of, whole_problem
from qam._engine.settings import Settings
from qam._engine.solver.interior_point import minimise_exactly
from qam._engine.solver.problem import Penalty
from qam._engine.tuning.refits import validation_loss
from qam._errors import QAMError, warn
from qam._response.weighting import uncensored
from qam._results.predictions import quantiles
from qam._search.automatic import specified, with_scale
from qam._search.growth import grown
from qam._search.piloting import Piloted
from qam._terms.coordinates import Params
from qam._terms.design import Design
from qam._terms.model_matrix import build

_FoldFit = tuple[Design, Params, bool]  # the last: whether it converged


def compare_formulas(
    trainings: Sequence[Training],
    tau: float,
    folds: Sequence[Fold],
    modified: bool,
    settings: Settings,
) -> pd.DataFrame:
    """`settings` are those of the fit on each fold. `modified` scores by the modified check loss."""
    if len({training.formula.left for training in trainings}) > 1:
        raise QAMError("Formulas can be compared only if they have the same response.")
    candidates = [_Candidate(training, tau, settings) for training in trainings]
    # One window for all, from the candidate that fits best, or their losses would not be comparable.
    sigma = min(candidate.sigma() for candidate in candidates) if modified else None
    weights = candidates[0].known.weights
    counts = np.array([trainings[0].weights[fold.test].sum() for fold in folds])
    rows: list[dict[str, Any]] = []
    for training, candidate in zip(trainings, candidates, strict=True):
        residuals, converged = zip(*over_folds(candidate.held_out, folds), strict=True)
        if not all(converged):
            warn(
                f"{training.formula.text} did not converge in {converged.count(False)} of "
                f"{len(folds)} folds, so its loss may be inaccurate."
            )
        losses = [
            validation_loss(r, weights[f.test], tau, sigma)
            for r, f in zip(residuals, folds, strict=True)
        ]
        error = np.std(losses / counts, ddof=1) / np.sqrt(len(folds)) if len(folds) > 1 else np.nan
        rows.append(
            {"formula": training.formula.text, "loss": sum(losses) / counts.sum(), "se": error}
        )
    return pd.DataFrame(rows).sort_values("loss", kind="stable")


class _Candidate:
    """Bases come from all the covariates, unless a fold chooses its own. All else is the fold's."""

    def __init__(self, training: Training, tau: float, settings: Settings) -> None:
        self.given, self.tau, self.settings = training, tau, settings
        named = replace(settings, transform=None) if settings.transform == "auto" else settings
        self.training = with_scale(training, named)  # which checks every row
        y = np.floor(training.response) if settings.discrete else training.response
        self.known = uncensored(y, training.seen, training.formula.side, training.weights)
        self.built = build(self.training)
        self.problem = whole_problem(self.built)

    def sigma(self) -> float:
        """In the response's units."""
        estimator = Piloted.of(self.given, self.settings).estimator
        return estimator.recast(Plain).objective(self.tau).spread

    def held_out(self, fold: Fold) -> tuple[np.ndarray, bool]:
        """The residuals of the fold's test rows, and whether its fit converged."""
        own = self.training.take(fold.train)
        found = None if self.settings.is_automatic else self._on_shared_bases(own, fold)
        design, params, converged = found or self._on_its_own(own)
        index = pd.Index(fold.test)
        test = Encoded.complete(sliced(self.training.values, fold.test), index)
        predicted = quantiles(design, [params], test)[:, 0]
        return self.known.y[fold.test] - self.known.stopped(predicted), converged

    def _on_shared_bases(self, own: Training, fold: Fold) -> _FoldFit | None:
        """None if the fold's residuals ask for other bases."""
        coordinates, design = self.built.coordinates, self.built.design
        problem = self.problem.on_fold(fold.train, coordinates.unpenalised)
        plain = not (len(coordinates.penalties) or coordinates.inequalities.shape[0])
        if plain and self.settings.exact:  # no λ to choose, so no pilot is needed
            start = np.zeros(coordinates.size)
            start[0] = np.median(own.modelled) * coordinates.has_constant
            exact = minimise_exactly(problem, self.tau, Penalty(coordinates.pins, 0 * start), start)
            beta, converged = exact.coefficients, exact.converged
        else:
            estimator = estimator_on(problem, coordinates, self.settings, marginal_of(own))
            if grown(own, self.built, estimator.pilot) != own.formula.smooths:
                return None
            found = estimator.fit(self.tau)
            beta, converged = estimator.unshifted(found.beta), found.converged
        identified = problem.gram.diagonal() > 0
        return design, coordinates.to_params @ (beta * identified), converged

    def _on_its_own(self, own: Training) -> _FoldFit:
        piloted = specified(with_scale(own, self.settings), self.settings)
        estimator = piloted.estimator
        found = estimator.fit(self.tau)
        params = estimator.coordinates.to_params @ estimator.unshifted(found.beta)
        return piloted.built.design, params, found.converged
