"""Criteria that refit without some rows: k-fold CV, its modified form, and leave-one-out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qam._design.rows import in_memory
from qam._solver.loss import check_loss, modified_check_loss
from qam._solver.problem import Problem
from qam._tuning.fitters import Fitter
from qam._tuning.folds import Fold, over_folds


def validation_loss(
    residuals: np.ndarray, weights: np.ndarray, tau: float, sigma: float | None
) -> float:
    """One fold's summed check loss, or with `sigma` its modified check loss."""
    if sigma is None:
        return float(weights @ check_loss(residuals, tau))
    return float(weights @ modified_check_loss(residuals, tau, weights.sum(), sigma))


@dataclass(frozen=True)
class Validation:
    """Folds share the whole table's bases, so held-out rows beyond a fold's range are predicted."""

    problem: Problem
    fitter: Fitter
    tau: float
    unpenalised: np.ndarray
    beside_mean: np.ndarray  # per λ; false for a qss term's, which stands beside the summed loss

    def k_fold(
        self, folds: Sequence[Fold], sigma: float | None, rhos: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        """The mean held-out loss at each row of `rhos`."""
        parts = over_folds(partial(self._fold, sigma=sigma, rhos=rhos, start=start), folds)
        return np.sum([loss for loss, _ in parts], axis=0) / sum(count for _, count in parts)

    def _fold(
        self, fold: Fold, sigma: float | None, rhos: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, float]:
        weights = self._weights()
        training, losses = self.problem.on_fold(fold.train, self.unpenalised), []
        for rho in rhos:
            start = self._fit(training, rho, start)
            residuals = self._residuals(training.to_raw @ start)[fold.test]
            losses.append(validation_loss(residuals, weights[fold.test], self.tau, sigma))
        return np.array(losses), float(weights[fold.test].sum())

    def _fit(self, fewer: Problem, rho: np.ndarray, start: np.ndarray) -> np.ndarray:
        """A λ beside the mean loss is a summed penalty that shrinks with the rows."""
        shrunk = rho + self.beside_mean * np.log(fewer.count / self.problem.count)
        return self.fitter(fewer, shrunk, start).coefficients

    def leave_one_out(self, rhos: np.ndarray, start: np.ndarray) -> np.ndarray:
        """RCV (Yuan 2006, eq. 2.6). Each refit starts from the fit to all rows."""
        return np.array(over_folds(partial(self._leave_one_out, start=start), rhos))

    def _leave_one_out(self, rho: np.ndarray, start: np.ndarray) -> float:
        rows, weights = in_memory(self.problem.rows), self._weights()
        whole = self.fitter(self.problem, rho, start).coefficients
        residuals = np.empty(len(weights))
        for row in range(len(weights)):
            fewer = weights.copy()
            fewer[row] = max(fewer[row] - 1, 0)
            without = replace(self.problem, rows=rows.weighted(fewer), count=fewer.sum())
            coefficients = self._fit(without, rho, whole) if fewer.any() else whole
            residuals[row] = self._residuals(without.to_raw @ coefficients)[row]
        return validation_loss(residuals, weights, self.tau, None) / self.problem.count

    def _weights(self) -> np.ndarray:
        return in_memory(self.problem.rows).gather(lambda chunk: chunk.weight)

    def _residuals(self, raw: np.ndarray) -> np.ndarray:
        return in_memory(self.problem.rows).gather(lambda chunk: chunk.residuals(raw))
