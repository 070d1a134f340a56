"""Candidate formulas, scored on the same folds (Jung and MacEachern)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qam._bases.empirical import EmpiricalDistribution
from qam._design.build import build
from qam._design.rows import in_memory
from qam._errors import QAMError, warn
from qam._estimation.estimators import Plain
from qam._estimation.preparation import estimator_for, estimator_on, whole_problem
from qam._estimation.settings import Settings
from qam._formula.training import Training
from qam._solver.interior_point import minimise_exactly
from qam._solver.problem import Penalty
from qam._tuning.folds import Fold, over_folds
from qam._tuning.validation import validation_loss


def compare_formulas(
    trainings: Sequence[Training],
    tau: float,
    folds: Sequence[Fold],
    modified: bool,
    settings: Settings,
) -> pd.DataFrame:
    """`settings` are those of the fit on each fold. `modified` scores by the modified check loss."""
    if len({str(training.formula.response) for training in trainings}) > 1:
        raise QAMError("Formulas can be compared only if they have the same response.")
    candidates = [_Candidate(training, tau, settings) for training in trainings]
    # One window for all, from the candidate that fits best, or their losses would not be comparable.
    sigma = min(candidate.sigma() for candidate in candidates) if modified else None
    weights = trainings[0].weights
    counts = np.array([weights[fold.test].sum() for fold in folds])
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
    """Bases come from all the covariates; coefficients and λ, from each fold's training rows."""

    def __init__(self, training: Training, tau: float, settings: Settings) -> None:
        self.training, self.tau, self.built = training, tau, build(training)
        self.settings, self.rows = settings, in_memory(self.built.rows)
        self.problem = whole_problem(self.built)

    def sigma(self) -> float:
        estimator = estimator_for(self.training, self.built, self.settings)
        return estimator.recast(Plain).objective(self.tau).spread

    def held_out(self, fold: Fold) -> tuple[np.ndarray, bool]:
        """The residuals of the fold's test rows, and whether its fit converged."""
        coordinates = self.built.coordinates
        problem = self.problem.on_fold(fold.train, coordinates.unpenalised)
        rows = in_memory(problem.rows)
        y, weights = rows.gather(lambda chunk: chunk.y), rows.gather(lambda chunk: chunk.weight)
        plain = not (len(coordinates.penalties) or coordinates.inequalities.shape[0])
        if plain and self.settings.exact:  # no λ to choose, so no pilot is needed
            start = np.r_[np.median(y) * coordinates.has_constant, np.zeros(coordinates.size - 1)]
            exact = minimise_exactly(problem, self.tau, Penalty(0 * start, start), start)
            beta, converged = exact.coefficients, exact.converged
        else:
            marginal = EmpiricalDistribution.of(y, weights)
            found = estimator_on(problem, coordinates, self.settings, marginal).fit(self.tau)
            beta, converged = found.estimator.unshifted(found.beta), found.converged
        raw = problem.to_raw @ beta
        return self.rows.gather(lambda chunk: chunk.residuals(raw))[fold.test], converged
