"""Low-rank thin plate splines (Duchon 1977; Wood 2003)."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, null_space

from qam._bases.basis import Basis, Block, natural_form
from qam._bases.empirical import occupied_cells, spread_out

_FEWEST_KNOTS = 150
_KNOTS_PER_FUNCTION = 3
_CACHED_ENTRIES = 50_000


@dataclass(frozen=True)
class ThinPlate:
    """Monomials of degree below `order`, then mixtures of radial functions about the knots."""

    knots: np.ndarray
    mixtures: np.ndarray
    order: int
    origin: np.ndarray
    width: np.ndarray

    @property
    def size(self) -> int:
        return null_dimension(len(self.origin), self.order) + int(self.mixtures.shape[1])

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        return self.at((np.column_stack(columns) - self.origin) / self.width)

    def at(self, points: np.ndarray) -> Block:
        value = np.empty((len(points), self.size))
        flat = self.size - self.mixtures.shape[1]
        value[:, :flat] = _monomials(points, self.order)
        stride = max(1, _CACHED_ENTRIES // len(self.knots))
        mixtures = _radial_constant(points.shape[1], self.order) * self.mixtures
        for start in range(0, len(points), stride):
            rows = slice(start, start + stride)
            value[rows, flat:] = _radial(points[rows], self.knots, self.order) @ mixtures
        return Block(None, value, self.size)


def null_dimension(dimension: int, order: int) -> int:
    return math.comb(order + dimension - 1, dimension)


def thin_plate(
    columns: Sequence[np.ndarray], weights: np.ndarray, k: int, order: int, scale: bool
) -> Basis:
    """In two covariates at order 2 the penalty is ∫∫ f_uu² + 2 f_uv² + f_vv².

    Covariates are measured in their standard deviations, or in one common unit without `scale`.
    """
    origin = np.array([np.average(column, weights=weights) for column in columns])
    centred = [column - mean for column, mean in zip(columns, origin, strict=True)]
    variance = np.array([np.average(c**2, weights=weights) * (np.ptp(c) > 0) for c in centred])
    width = np.sqrt(variance if scale else np.full_like(variance, variance.mean()))
    width[width == 0] = 1.0
    cells = occupied_cells(centred, weights) / width
    knots = cells[spread_out(cells, max(_FEWEST_KNOTS, _KNOTS_PER_FUNCTION * k))]
    monomials = _monomials(knots, order)
    side_conditions = null_space(monomials.T, rcond=1e-9)
    mixtures = side_conditions[:, :0]
    if (rank := min(k - monomials.shape[1], side_conditions.shape[1])) > 0:
        radial = _radial_constant(len(columns), order) * _radial(knots, knots, order)
        energy, vectors = eigh(side_conditions.T @ radial @ side_conditions, driver="evd")
        leading = np.flatnonzero(energy > 1e-13 * energy[-1])[-rank:]
        mixtures = side_conditions @ vectors[:, leading] / np.sqrt(energy[leading])
    raw = ThinPlate(knots, mixtures, order, origin, width)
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


def _radial(points: np.ndarray, knots: np.ndarray, order: int) -> np.ndarray:
    """r^(2m-d), times log r² if d is even."""
    from scipy.spatial.distance import cdist

    squared = cdist(points, knots, "sqeuclidean")
    power = order - points.shape[1] / 2
    if points.shape[1] % 2:
        return squared**power
    squared += 1e-300
    value = np.log(squared)
    value *= squared if power == 1 else squared**power
    return value


def _radial_constant(dimension: int, order: int) -> float:
    """The factor that makes the penalty equal δ'Eδ (Wood 2003)."""
    shared = math.pi ** (dimension / 2) * math.factorial(order - 1) * 4**order
    if dimension % 2:
        return math.gamma(dimension / 2 - order) / shared
    half = dimension // 2
    return float((-1) ** (order + 1 + half) / (shared * math.factorial(order - half)))
