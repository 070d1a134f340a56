"""Thin plate splines (Duchon 1977): tp."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qam._bases.basis import saved_as
from qam._bases.radial import NOT_YET, Radial, radial, standard_units
from qam._bases.registry import BasisSpec, whole_orders


@saved_as("thin plate")
@dataclass(frozen=True)
class ThinPlate(Radial):
    """In two covariates at order 2 the penalty is ∫∫ f_uu² + 2 f_uv² + f_vv²."""

    def kernel(self, squares: np.ndarray) -> np.ndarray:
        return polyharmonic(squares, self.knots.shape[1], self.order)


@radial("tp")
@radial("ts", shrinks=True)
def thin_plate(spec: BasisSpec, columns: Sequence[np.ndarray], weights: np.ndarray) -> ThinPlate:
    order = max((*whole_orders(spec.m), 2)[0], len(columns) // 2 + 1)
    return ThinPlate(NOT_YET, NOT_YET, order, *standard_units(columns, weights, spec.scale))


def polyharmonic(squares: np.ndarray, dimension: int, order: float) -> np.ndarray:
    """The function whose Fourier transform is |ω|^(-2 order): c r^(2 order - d).

    Where that power is even, it has the further factor log r².
    """
    power = order - dimension / 2
    shared = math.pi ** (dimension / 2) * math.gamma(order) * 4**order
    if power % 1:
        return math.gamma(-power) / shared * squares**power
    squares += 1e-300
    value = np.log(squares)
    value *= squares if power == 1 else squares**power
    value *= (-1) ** int(power + 1) / (shared * math.gamma(power + 1))
    return value
