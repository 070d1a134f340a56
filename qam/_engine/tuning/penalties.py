"""A family of diagonal penalties, indexed by ρ = log λ."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qam._engine.solver.problem import Penalty
from qam._terms.coordinates import Coordinates

_FULLY_SHRUNK, _HARDLY_SHRUNK = 1e6, 1e-11


@dataclass(frozen=True)
class Penalties:
    """The diagonal is `fixed + exp(ρ) @ weights`. Here λ multiplies the summed loss's penalty."""

    weights: np.ndarray
    fixed: np.ndarray
    origin: np.ndarray
    prices: np.ndarray | float = 1.0  # what a criterion charges for each column's edf
    copies: Any = 1.0  # how many levels each column stands for, once they are pooled

    @classmethod
    def about_zero(cls, weights: np.ndarray) -> "Penalties":
        return cls(weights, np.zeros(weights.shape[1]), np.zeros(weights.shape[1]))

    @classmethod
    def of(cls, coordinates: Coordinates, rows: float) -> "Penalties":
        """The formula's own, about zero."""
        chosen = coordinates.penalties[coordinates.chosen]
        fixed = coordinates.fixed_penalty(rows) + coordinates.pins
        return cls(chosen, fixed, np.zeros(coordinates.size))

    def __len__(self) -> int:
        return len(self.weights)

    def at(self, rho: np.ndarray) -> Penalty:
        return Penalty(self.fixed + np.exp(rho) @ self.weights, self.origin)

    def scaled(self, design_effects: np.ndarray | float) -> "Penalties":
        """A prior weighs κ times as much against rows that tell 1 / κ as much (11.4)."""
        if not np.ndim(design_effects):
            return self
        return replace(self, weights=self.weights * design_effects)

    def priced(self, design_effects: np.ndarray | float) -> "Penalties":
        """A column that no λ acts on costs the same at every λ, and must not exhaust the budget."""
        if not np.ndim(design_effects):
            return self
        return replace(self, prices=np.where(self.weights.any(axis=0), design_effects, 1.0))

    def bounds(self, curvature: np.ndarray, most: int | None = None) -> "LogLambdaBounds":
        """Where each λ matters, given the diagonal of the loss's Hessian.

        The middle λ leaves half of its columns at least half free, but no more than `most`.
        """
        bounds = np.ones((3, len(self)))
        for j, acts in enumerate((self.weights > 0) & (curvature > 0)):
            halving = np.sort(curvature[acts] / self.weights[j, acts])  # the λ that halves a column
            if count := len(halving):
                middle = max(count // 2, count - (most or count))
                bounds[:, j] = halving[0], halving[middle], halving.sum()
        lowest, middle, highest = np.log(np.maximum(bounds, 1e-30 * bounds[2]))
        return LogLambdaBounds(
            lowest + np.log(_HARDLY_SHRUNK), middle, highest + np.log(_FULLY_SHRUNK)
        )


@dataclass(frozen=True)
class LogLambdaBounds:
    lower: np.ndarray
    middle: np.ndarray  # about half of the columns are shrunk away
    upper: np.ndarray

    @property
    def shrunk(self) -> np.ndarray:
        """Where about one degree of freedom is left."""
        return self.upper - np.log(_FULLY_SHRUNK)

    @property
    def unshrunk(self) -> np.ndarray:
        """Where only the roughest column is halved."""
        return self.lower - np.log(_HARDLY_SHRUNK)

    def clip(self, rho: np.ndarray) -> np.ndarray:
        return np.clip(rho, self.lower, self.upper)

    def around(self, rho: np.ndarray, radius: float) -> "LogLambdaBounds":
        return LogLambdaBounds(
            np.maximum(self.lower, rho - radius), rho, np.minimum(self.upper, rho + radius)
        )
