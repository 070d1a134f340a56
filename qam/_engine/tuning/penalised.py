"""The penalised minimum of a quadratic expansion, as a function of ρ. No pass over the rows."""

from functools import cached_property

import numpy as np

from qam._engine.solver.problem import Expansion
from qam._engine.tuning.penalties import Penalties
from qam._engine.tuning.pooling import pooled
from qam._linalg.arrowhead import Symmetric, outer
from qam._linalg.elimination import Factor, factored

GradientAndHessian = tuple[np.ndarray, np.ndarray]  # gradient and Hessian in ρ


class PenalisedSolution:
    """With H the Hessian and S the penalty, P = (H + S)⁻¹ and δ = θ - origin.

    Where levels are eliminated, second derivatives leave out P's entries between two levels. They
    only guide the steps of a search.
    """

    def __init__(
        self,
        expansion: Expansion,
        penalties: Penalties,
        rho: np.ndarray,
        factor: Factor | None = None,
    ) -> None:
        self.expansion, self.penalties, self.rho = expansion, penalties, rho
        self.penalty = penalties.at(rho)
        self.factor = factor or factored(expansion.hessian, self.penalty.diagonal)
        self.departure = self.factor.solve(expansion.pull_from(penalties.origin))
        self.coefficients = penalties.origin + self.departure

    def at(self, rho: np.ndarray) -> "PenalisedSolution":
        same = (rho == self.rho).all()
        return self if same else PenalisedSolution(self.expansion, self.penalties, rho)

    def to_search(
        self, direction: np.ndarray | None = None
    ) -> tuple["PenalisedSolution", np.ndarray]:
        """Itself, or its like with very many levels pooled; and a linear function of θ to match."""
        given = np.zeros(len(self.coefficients)) if direction is None else direction
        expansion, penalties, direction = pooled(self.expansion, self.penalties, given)
        same = expansion is self.expansion
        return self if same else PenalisedSolution(expansion, penalties, self.rho), direction

    @cached_property
    def loss(self) -> float:
        return self.expansion.value_at(self.coefficients)

    @cached_property
    def parts(self) -> np.ndarray:
        """∂S/∂ρ, a row per ρ."""
        return np.exp(self.rho)[:, None] * self.penalties.weights

    @property
    def inverse(self) -> Symmetric:
        return self.factor.inverse

    @property
    def shrinkage(self) -> np.ndarray:
        """The diagonal of PS: the share of each column that the penalty takes away."""
        return self.factor.inverse_diagonal * self.penalty.diagonal

    @cached_property
    def edf(self) -> float:
        """With each column's at its price K."""
        return float((self.penalties.prices * (1 - self.shrinkage)).sum())

    @cached_property
    def sandwich(self) -> Symmetric:
        """PKSP, which is also the derivative of edf in H."""
        return self.factor.around(self.penalties.prices * self.penalty.diagonal)

    @cached_property
    def coefficient_derivatives(self) -> np.ndarray:
        """∂θ/∂ρⱼ = -P λⱼSⱼδ (4.2), a row per ρ."""
        return self.factor.solve((self.parts * -self.departure).T).T

    def linear_derivatives(self, direction: np.ndarray) -> GradientAndHessian:
        """Of direction'θ."""
        gradient = self.coefficient_derivatives @ direction
        mixed = -(self.parts * self.factor.solve(direction)) @ self.coefficient_derivatives.T
        return gradient, mixed + mixed.T + np.diag(gradient)

    def loss_derivatives(self) -> GradientAndHessian:
        gradient, hessian = self.linear_derivatives(-self.penalty.diagonal * self.departure)
        moves = self.coefficient_derivatives
        return gradient, hessian + moves @ self.expansion.hessian @ moves.T

    def edf_derivatives(self) -> GradientAndHessian:
        """With H held fixed."""
        P = self.inverse
        prices: Symmetric | float = self.penalties.prices
        if isinstance(prices, np.ndarray):  # the mean of two columns' prices
            halves = np.column_stack([prices, np.ones(len(P))])
            prices = outer(halves / 2, halves[:, ::-1], P)
        excess = P * prices - self.sandwich
        gradient = -self.parts @ excess.diagonal()
        return gradient, np.diag(gradient) + 2 * self.parts @ (P * excess) @ self.parts.T
