"""What the pilot's centre leaves unexplained, row by row."""

from dataclasses import dataclass

import numpy as np

from qam._data.grouping import Grouping
from qam._data.variables import Values, sliced
from qam._dependence.columns import Columns
from qam._dependence.correlation import Correlation
from qam._engine.pilot import Pilot
from qam._engine.solver.censoring import psi_at
from qam._response.training import Training
from qam._terms.chunks import in_memory
from qam._terms.matrix import SplitMatrix


@dataclass(frozen=True)
class Residuals:
    """`standardised` is (y - μ) / σ, and `psi` the centre's ψ of that."""

    values: Values
    weights: np.ndarray
    sigma: np.ndarray
    standardised: np.ndarray
    psi: np.ndarray
    carried: Values
    grouping: Grouping
    correlation: Correlation
    share: float  # of all the rows

    @classmethod
    def of(cls, training: Training, pilot: Pilot, most: int) -> "Residuals":
        """On a sample of the training rows, if there are more than `most`."""
        rows, raw = in_memory(pilot.scaled.rows), pilot.scaled.to_raw @ pilot.centre.coefficients
        some = training.sample(most)
        standardised = rows.gather(lambda chunk: chunk.residuals(raw))[some]
        sigma = rows.gather(lambda chunk: chunk.sigma)[some]
        sides = None if training.sides is None else training.sides[some]
        psi = psi_at(pilot.centre.psi.loss, standardised, sides)
        own = sliced(training.values, some), training.weights[some], sigma, standardised, psi
        dependence = (sliced(training.carried, some), training.grouping, pilot.centre.correlation)
        return cls(*own, *dependence, len(psi) / len(training.weights))

    def design_effect(self, columns: slice) -> float:
        """Of a term. A sample holds fewer of each row's neighbours."""
        return 1 + self.share * (self.correlation.design_effect(columns) - 1)

    def design_effects(self, features: np.ndarray) -> np.ndarray:
        """Of further columns."""
        if not self.grouping.arguments:
            return np.ones(features.shape[1])
        matrix = SplitMatrix.of_array(features / self.sigma[:, None])
        columns = Columns(matrix, self.weights, self.carried, self.grouping)
        return columns.design_effects(self.correlation.shares)
