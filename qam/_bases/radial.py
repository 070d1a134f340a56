"""Low-rank kernel splines (Wood 2003): what thin plate, Duchon, Gaussian process and sphere share."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eigh, null_space

from qam import _limits
from qam._bases.basis import Basis, Block, natural_form
from qam._bases.empirical import occupied_cells, spread_out
from qam._bases.registry import BASES, CURVE_SIZE, BasisKind, BasisSpec, Learned, note_on_size
from qam._errors import QAMError

_FEWEST_KNOTS = 150
_KNOTS_PER_FUNCTION = 3
_CACHED_ENTRIES = 50_000


@dataclass(frozen=True)
class Radial(ABC):
    """Monomials of degree below `order`, then mixtures of a kernel about the knots.

    With K the kernel among the knots, Σ δⱼ K(·, knotⱼ) has the penalty δ'Kδ.
    """

    knots: np.ndarray
    mixtures: np.ndarray
    order: int
    origin: np.ndarray
    width: np.ndarray

    @abstractmethod
    def kernel(self, squares: np.ndarray) -> np.ndarray:
        """Of squared distances, which it may overwrite."""

    @property
    def size(self) -> int:
        return null_dimension(self.knots.shape[1], self.order) + int(self.mixtures.shape[1])

    def points(self, covariates: np.ndarray) -> np.ndarray:
        return (covariates - self.origin) / self.width

    def about_knots(self, points: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        return self.kernel(cdist(points, self.knots, "sqeuclidean"))

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        return self.at(self.points(np.column_stack(columns)))

    def at(self, points: np.ndarray) -> Block:
        value = np.empty((len(points), self.size))
        flat = self.size - self.mixtures.shape[1]
        value[:, :flat] = _monomials(points, self.order)
        stride = max(1, _CACHED_ENTRIES // len(self.knots))
        for start in range(0, len(points), stride):
            rows = slice(start, start + stride)
            value[rows, flat:] = self.about_knots(points[rows]) @ self.mixtures
        return Block(None, value, self.size)


NOT_YET = np.zeros((0, 0))  # knots and mixtures, before `_low_rank`


KernelOf = Callable[[BasisSpec, Sequence[np.ndarray], np.ndarray], Radial]  # of columns and weights


def radial(name: str, size: int | None = None, **traits: Any) -> Callable[[KernelOf], KernelOf]:
    """Register a radial basis, from a function that gives its kernel with no knots yet."""

    def register(kernel_of: KernelOf) -> KernelOf:
        BASES[name] = BasisKind(
            on_numbers=partial(_learn, kernel_of, size), is_radial=True, **traits
        )
        return kernel_of

    return register


def _learn(
    kernel_of: KernelOf,
    size: int | None,
    spec: BasisSpec,
    columns: Sequence[np.ndarray],
    weights: np.ndarray,
    default_k: int | None,
) -> Learned:
    raw, dimension = kernel_of(spec, columns, weights), len(columns)
    if (flat := null_dimension(dimension, raw.order)) >= _limits.BASIS_SIZE:
        raise QAMError(
            f"{dimension} covariates need too many basis functions; the limit is "
            f"{_limits.BASIS_SIZE}"
        )
    usual = size or {1: CURVE_SIZE, 2: 40}.get(dimension, 80 + flat)
    wanted = max(spec.size(default_k or usual), flat + 1)
    if not spec.knots:
        knots = _spread_knots(raw, columns, weights, wanted, spec.most_knots)
    elif len(spec.knots) != dimension or len(set(map(len, spec.knots))) > 1:
        raise QAMError("knots must give each covariate, with one value for each knot")
    else:
        knots = raw.points(np.unique(np.transpose(spec.knots), axis=0))
    if (spec.knots or spec.most_knots is not None) and min(
        len(knots), spec.most_knots or np.inf
    ) <= flat:
        raise QAMError(f"this basis needs more than {flat} knots")
    basis = _low_rank(raw, knots, wanted)
    if basis.size < wanted and (spec.knots or len(knots) == spec.most_knots):
        return basis, f"with {len(knots)} knots, k is {basis.size}"
    return basis, note_on_size(basis.size, wanted, basis.size)


def null_dimension(dimension: int, order: int) -> int:
    return math.comb(order + dimension - 1, dimension)


def standard_units(
    columns: Sequence[np.ndarray], weights: np.ndarray, each: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The covariates' means, and their standard deviations: one for `each`, or one for all."""
    origin = np.array([np.average(column, weights=weights) for column in columns])
    centred = [column - mean for column, mean in zip(columns, origin, strict=True)]
    variance = np.array([np.average(c**2, weights=weights) * (np.ptp(c) > 0) for c in centred])
    width = np.sqrt(variance if each else np.full_like(variance, variance.mean()))
    return origin, np.where(width == 0, 1.0, width)


def _spread_knots(
    raw: Radial, columns: Sequence[np.ndarray], weights: np.ndarray, k: int, most: int | None
) -> np.ndarray:
    """Evenly over where the rows lie."""
    centred = [column - mean for column, mean in zip(columns, raw.origin, strict=True)]
    cells = replace(raw, origin=0 * raw.origin).points(occupied_cells(centred, weights))
    count = max(_FEWEST_KNOTS, _KNOTS_PER_FUNCTION * k)
    return cells[spread_out(cells, min(count, most or count))]


def _low_rank(raw: Radial, knots: np.ndarray, k: int) -> Basis:
    """The leading eigenvectors of K, among the δ that are orthogonal to the monomials."""
    raw, monomials = replace(raw, knots=knots), _monomials(knots, raw.order)
    side_conditions = null_space(monomials.T, rcond=1e-9)
    mixtures = side_conditions[:, :0]
    if (rank := min(k - monomials.shape[1], side_conditions.shape[1])) > 0:
        among_knots = side_conditions.T @ raw.about_knots(knots) @ side_conditions
        energy, vectors = eigh(among_knots, driver="evd")
        leading = np.flatnonzero(energy > 1e-13 * energy[-1])[-rank:]
        mixtures = side_conditions @ vectors[:, leading] / np.sqrt(energy[leading])
    raw = replace(raw, mixtures=mixtures)
    null, curved = np.hsplit(np.eye(raw.size), [monomials.shape[1]])
    transform, penalty = natural_form(raw.at(knots).value / np.sqrt(len(knots)), null, curved)
    return Basis(raw, transform, penalty[None])


def _monomials(points: np.ndarray, order: int) -> np.ndarray:
    products = (
        list(product)
        for degree in range(order)
        for product in itertools.combinations_with_replacement(range(points.shape[1]), degree)
    )
    return np.column_stack([points[:, product].prod(axis=1) for product in products])
