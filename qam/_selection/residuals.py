"""What the pilot's centre leaves unexplained, row by row."""

from dataclasses import dataclass

import numpy as np

from qam._design.design import sliced
from qam._design.rows import in_memory
from qam._estimation.pilot import Pilot
from qam._formula.training import Training
from qam._formula.variables import Values


@dataclass(frozen=True)
class Residuals:
    """`standardised` is (y - μ) / σ, and `psi` the centre's ψ of that."""

    values: Values
    weights: np.ndarray
    scale: np.ndarray
    standardised: np.ndarray
    psi: np.ndarray

    @classmethod
    def of(cls, training: Training, pilot: Pilot, most: int) -> "Residuals":
        """On a sample of the training rows, if there are more than `most`."""
        rows, raw = in_memory(pilot.scaled.rows), pilot.scaled.to_raw @ pilot.centre.coefficients
        some = training.sample(most)
        standardised = rows.gather(lambda chunk: chunk.residuals(raw))[some]
        scale = rows.gather(lambda chunk: chunk.scale)[some]
        psi = pilot.centre.psi.loss.psi(standardised)
        return cls(sliced(training.values, some), training.weights[some], scale, standardised, psi)


def rank_bins(x: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Bins with equal shares of the rows, but that ties stay together."""
    _, position = np.unique(x, return_inverse=True)
    mass = np.bincount(position, weights)
    middles = (np.cumsum(mass) - mass / 2) / mass.sum()
    return (middles * count * (1 - 1e-9)).astype(int)[position]
