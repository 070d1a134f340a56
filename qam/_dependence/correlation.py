"""The correlation of a score between rows, and the information that it leaves."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qam._engine.solver.problem import Expansion
from qam._linalg.arrowhead import Symmetric, plus_diagonal
from qam._linalg.maps import IDENTITY, LinearMap, blockwise_form, blockwise_map, reduced, roots

_RIDGE = 1e-9  # on a Gram matrix's diagonal, where there are more columns than rows


class Correlation:
    """That of independent rows, which changes nothing."""

    shares = np.ones(1)
    df = np.inf

    @property
    def design_effects(self) -> np.ndarray | float:
        return 1.0

    def design_effect(self, columns: slice | np.ndarray = slice(1)) -> float:
        """The mean over some columns; by default, the constant's."""
        return 1.0

    def taken(self, shrinkage: np.ndarray) -> float:
        """Σ κ e: how many rows' variance a fit takes from its residuals."""
        return float(np.sum(self.design_effects * (1 - shrinkage)))

    def discounted(self, expansion: Expansion) -> Expansion:
        return expansion

    def through(self, to_model: LinearMap) -> "Correlation":
        return self


UNCORRELATED = Correlation()


@dataclass(frozen=True)
class Correlated(Correlation):
    """Γ = Σ aₖBₖ (11.1), where Bₖ is 1 for two rows in one block of depth k.

    `gram` is X'X and `correlated` is X'ΓX, both with the rows' weights and scales.
    """

    gram: Symmetric
    correlated: Symmetric
    shares: np.ndarray = field(default_factory=lambda: np.ones(1))  # a
    df: float = np.inf  # of the estimate of the constant's design effect

    @cached_property
    def design_effects(self) -> np.ndarray:
        """κ (11.4): per column, how many rows tell as much as one independent row."""
        plain, known = self.gram.diagonal(), self.correlated.diagonal() > 0
        return np.divide(
            self.correlated.diagonal(), plain, out=np.ones(len(plain)), where=known & (plain > 0)
        )

    def design_effect(self, columns: slice | np.ndarray = slice(1)) -> float:
        return float(self.design_effects[columns].mean())

    @cached_property
    def _discount(self) -> tuple[LinearMap, Symmetric]:
        """(X'ΓX)⁻¹X'X, and X'X times that."""
        correlated = plus_diagonal(self.correlated, _RIDGE * self.correlated.diagonal())
        pair = self.gram, correlated
        return blockwise_map(_solved, *pair), blockwise_form(_discounted_gram, *pair)

    def discounted(self, expansion: Expansion) -> Expansion:
        """Gradient and Hessian times X'X (X'ΓX)⁻¹ (11.5): they then behave as a likelihood's do.

        The Hessian must be the expected one, a multiple of X'X.
        """
        discount, gram = self._discount
        curvature = expansion.hessian.diagonal().sum() / self.gram.diagonal().sum()
        return expansion._replace(gradient=expansion.gradient @ discount, hessian=curvature * gram)

    def through(self, to_model: LinearMap) -> "Correlated":
        """In the coordinates that `to_model` maps to these."""
        if to_model is IDENTITY:
            return self
        gram, correlated = reduced(self.gram, to_model), reduced(self.correlated, to_model)
        return replace(self, gram=gram, correlated=correlated)


def _solved(gram: np.ndarray, correlated: np.ndarray) -> np.ndarray:
    inverse = roots(correlated)[1]
    return inverse.mT @ (inverse @ gram)


def _discounted_gram(gram: np.ndarray, correlated: np.ndarray) -> np.ndarray:
    half = roots(correlated)[1] @ gram
    return half.mT @ half
