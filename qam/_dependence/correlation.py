"""The correlation of a score between rows: from its sums of squares, to the information that it leaves."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qam import _constants as constants
from qam._data.grouping import WHOLE, Grouping
from qam._dependence.summed import RIDGE
from qam._linalg.arrowhead import Arrowhead, Symmetric, plus_diagonal
from qam._linalg.maps import (
    IDENTITY,
    Expansion,
    LinearMap,
    blockwise_form,
    blockwise_map,
    reduced,
    roots,
)

_RIDGE = 1e-9  # on a Gram matrix's diagonal, where there are more columns than rows
_REWEIGHTINGS = 5


class Correlation:
    """That of independent rows, which changes nothing."""

    shares = np.ones(1)
    df = np.inf
    doubts: np.ndarray | float = 1.0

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
    doubts: np.ndarray | float = 1.0  # factors on the shares, for bands (11.15)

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
        gram, correlated = self.gram, self.correlated
        if isinstance(gram, Arrowhead):  # what the levels leave of a column may be only rounding
            pair = [
                plus_diagonal(matrix, RIDGE * matrix.diagonal()) for matrix in (gram, correlated)
            ]
        else:
            pair = [gram, plus_diagonal(correlated, _RIDGE * correlated.diagonal())]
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


def memories_of(grouping: Grouping, blocks: np.ndarray, depths: int) -> np.ndarray:
    """In ticks, those of the kinds of noise that rows may share: 0 for one time, and ∞ for a cluster.

    `blocks` counts the blocks at each depth. Only the first `depths` are left to the noise.
    """
    shifts = np.array(grouping.shifts[: depths - 1])
    memories = [0.0] * (0 in shifts)
    memories += [np.inf] * bool(WHOLE in shifts and grouping.cluster is not None and blocks[-1] > 1)
    if ((widths := _widths(grouping, depths)) > 1).any():
        # Slower noise than this could not be told from a trend.
        repeated = blocks[1:depths] >= constants.FEWEST_STRETCHES
        slowest = np.max(widths[repeated], initial=1.0) * constants.SLOWEST_NOISE
        memories += list(slowest / 2.0 ** np.arange(np.log2(slowest) + 2))
    return np.array(memories)


def _widths(grouping: Grouping, depths: int) -> np.ndarray:
    return np.minimum(2.0 ** np.array(grouping.shifts[: depths - 1]), grouping.last_tick + 1)


def components(grouping: Grouping, blocks: np.ndarray, depths: int) -> np.ndarray:
    """Independent noise and then each of those kinds, a column each, as shares a at each depth (11.3)."""
    alone = np.eye(len(blocks))

    def shares(memory: float) -> np.ndarray:
        if memory in (0, np.inf):
            return alone[-1 if memory else 1]
        return np.pad(_exponential(memory, _widths(grouping, depths)), (0, len(blocks) - depths))

    return np.transpose([alone[0], *map(shares, memories_of(grouping, blocks, depths))])


def _exponential(memory: float, widths: np.ndarray) -> np.ndarray:
    """The shares that give blocks of these widths the variance that exp(-lag / memory) gives them.

    With φ = exp(-1 / memory), a sum over L ticks has the variance L g, where
    g = (1 + φ) / (1 - φ) - 2φ (1 - φ^L) / (L (1 - φ)²). Rows that first share a block at width L then
    have the mean correlation Δg / ΔL.
    """
    widths, rest = np.r_[1.0, widths], -np.expm1(-1 / memory)
    g = (2 - rest) / rest + 2 * (1 - rest) * np.expm1(-widths / memory) / (widths * rest**2)
    steps = np.diff(widths)
    means = np.divide(np.diff(g), steps, out=np.ones(len(steps)), where=steps > 0)
    return -np.diff(np.minimum.accumulate(np.r_[1.0, means.clip(0, 1), 0.0]))


def fitted_variances(
    squares: np.ndarray, free: np.ndarray, spectra: np.ndarray, kinds: np.ndarray
) -> np.ndarray:
    """The mixture a of `kinds` that fits `squares` / `free` ≈ `spectra` @ a (11.2).

    A mean square f on d degrees of freedom has the variance 2f² / d. So least squares with signs,
    reweighted by d / f², is restricted maximum likelihood.
    """
    from scipy.optimize import nnls

    seen = free > 0
    if not seen.any() or not squares[seen].sum() > 0:
        return np.eye(len(free))[0]
    free, design = free[seen], spectra[seen] @ kinds
    unit = squares[seen].sum() / free.sum()
    mean_squares = squares[seen] / free / unit
    fitted = np.ones(len(free))
    for _ in range(_REWEIGHTINGS):
        roots = np.sqrt(free / 2) / fitted
        weighted = design * roots[:, None]
        norms = np.linalg.norm(weighted, axis=0) + 1e-300
        amounts = nnls(weighted / norms, mean_squares * roots, maxiter=50 * len(norms))[0] / norms
        fitted = np.maximum(design @ amounts, constants.LEAST_STRATUM)
    return kinds @ amounts * unit
