"""How the published procedure scores a grid of fits: by k-fold CV, or by SIC."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qam._data.folds import Fold, over_folds
from qam._engine.solver.loss import check_loss
from qam._engine.tuning import closed_forms
from qam._engine.tuning.validation import validation_loss
from qam._progress import tick
from qam._selection.components import Sample
from qam._selection.snqr import KernelFit

BOOTSTRAPS = 5

Grid = Callable[[Sample], list[KernelFit]]
Scorer = Callable[[Grid], tuple[np.ndarray, np.ndarray]]  # scores, and whether their fits converged


@dataclass(frozen=True)
class CrossValidation:
    sample: Sample
    tau: float
    folds: Sequence[Fold]
    sigma: float | None = None  # for the modified check loss

    def __call__(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        def on_fold(fold: Fold) -> list[tuple[float, bool]]:
            test, fits = self.sample.take(fold.test), grid(self.sample.take(fold.train))
            loss = partial(validation_loss, weights=test.weights, tau=self.tau, sigma=self.sigma)
            return [(loss(test.y - fit.predict(test)), fit.converged) for fit in fits]

        tick()
        held_out = sum(self.sample.weights[fold.test].sum() for fold in self.folds)
        losses, converged = np.transpose(over_folds(on_fold, self.folds))
        return losses.sum(axis=1) / held_out, converged.all(axis=1)


@dataclass(frozen=True)
class Schwarz:
    """Lin et al. (2013), eq. 19, with degrees of freedom as a covariance penalty.

    Draw y* = y + σz with z standard normal. By Stein's lemma Σ cov(fit_i(y*), z_i) / σ is the mean
    of the divergence Σ ∂fit_i/∂y_i around y: the count of interpolated points, without its jumps.
    Every fit of a grid gets the same draws.
    """

    sample: Sample
    tau: float
    sigma: float
    seed: int

    def __call__(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        sample = self.sample

        def refitted(noise: np.ndarray) -> list[KernelFit]:
            return grid(replace(sample, y=sample.y + self.sigma * noise))

        tick()
        draws = np.random.default_rng(self.seed).normal(size=(BOOTSTRAPS, len(sample.y)))
        grids = over_folds(refitted, [0 * draws[0], *draws])
        own, *others = (np.array([fit.predict(sample) for fit in fits]) for fits in grids)
        covariances = [
            (other - own) @ z / self.sigma for other, z in zip(others, draws, strict=True)
        ]
        losses = np.maximum(
            check_loss(sample.y - own, self.tau) @ sample.weights, 1e-9 * self.sigma
        )
        pairs = zip(losses, np.mean(covariances, axis=0), strict=True)
        scores = [closed_forms.log_value(closed_forms.sic(sample.count), *pair) for pair in pairs]
        return np.array(scores), np.all([[fit.converged for fit in fits] for fits in grids], axis=0)
