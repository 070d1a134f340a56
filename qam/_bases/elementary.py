"""The functions behind parametric terms and random effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qam._bases.basis import Basis, Block, saved_as
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.registry import BASES, BasisKind, BasisSpec, Learned


@saved_as("indicators")
@dataclass(frozen=True)
class Indicators:
    """One function per level of a factor."""

    size: int

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        codes = columns[0].astype(np.uint32)[:, None]
        return Block(codes, np.ones(codes.shape), self.size)


@saved_as("line")
@dataclass(frozen=True)
class Line:
    """The covariate, less `origin`."""

    origin: float = 0.0

    @property
    def size(self) -> int:
        return 1

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        value = (columns[0] - self.origin)[:, None]
        return Block(np.zeros(value.shape, dtype=np.uint32), value, 1)


@saved_as("beyond")
@dataclass(frozen=True)
class Beyond:
    """Whether the covariate is below `low`, and whether it is above `high`."""

    low: float
    high: float
    seen: tuple[tuple[float, float], ...] = ()  # the range of such values in training, on each side

    @property
    def size(self) -> int:
        return 2

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        x = columns[0][:, None]
        return Block((x > self.high).astype(np.uint32), ((x < self.low) | (x > self.high)) * 1.0, 2)


@saved_as("polynomials")
@dataclass(frozen=True)
class Polynomials:
    """From degree 1 up, by p[j+1] = ((x - shifts[j]) p[j] - couplings[j] p[j-1]) / norms[j]."""

    shifts: np.ndarray
    couplings: np.ndarray
    norms: np.ndarray

    @property
    def size(self) -> int:
        return len(self.shifts)

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        x = columns[0]
        values = [np.zeros(len(x)), np.ones(len(x))]
        for shift, coupling, norm in zip(self.shifts, self.couplings, self.norms, strict=True):
            values.append(((x - shift) * values[-1] - coupling * values[-2]) / norm)
        return Block(None, np.column_stack(values[2:]), self.size)


def powers(degree: int) -> Polynomials:
    return Polynomials(np.zeros(degree), np.zeros(degree), np.ones(degree))


def orthogonal_polynomials(empirical: EmpiricalDistribution, degree: int) -> Polynomials:
    """Orthonormal over the rows' shares, by the Stieltjes procedure."""
    x, mass = empirical.points, empirical.mass
    previous, current = np.zeros(len(x)), np.ones(len(x))
    shifts, norms = [], [0.0]
    for _ in range(degree):
        shifts.append(mass @ (x * current**2))
        following = (x - shifts[-1]) * current - norms[-1] * previous
        norms.append(np.sqrt(mass @ following**2))
        previous, current = current, following / norms[-1]
    return Polynomials(np.array(shifts), np.array(norms[:-1]), np.array(norms[1:]))


def _random_levels(spec: BasisSpec, levels: Sequence[str], *_: Any) -> Learned:
    size = len(levels)
    return Basis(Indicators(size), np.eye(size), np.ones((1, size)), has_constant=False), ""


BASES["re"] = BasisKind(on_levels=_random_levels, is_by_level=True, is_closed=True)
BASES["fs"] = BASES["sz"] = BasisKind(is_by_level=True, has_inner_basis=True)
