"""Splines on the sphere (Wahba 1981; Wendelberger 1981): sos."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import spence

from qam._bases.basis import Block, saved_as
from qam._bases.radial import NOT_YET, Radial, radial
from qam._bases.registry import BasisSpec
from qam._bases.thin_plate import polyharmonic
from qam._errors import QAMError

LARGEST_LATITUDE = 90.01


@saved_as("sphere")
@dataclass(frozen=True)
class Sphere(Radial):
    """Of latitude and longitude in degrees. Its points are unit vectors, a chord c apart.

    At order 1 only the constant is free, and the penalty is ∫ (Δf)² over the unit sphere. The kernel
    is then Σ (2l + 1) Pₗ(cos θ) / 4π l²(l + 1)², which is Li₂(1 - c²/4) / 4π up to a constant.
    At order 2 it is a Duchon spline in space, c² log c, and lines in space are free too.
    """

    cyclic: ClassVar[bool] = True

    def points(self, covariates: np.ndarray) -> np.ndarray:
        north, east = np.radians(covariates).T
        return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        if (beyond := np.abs(columns[0]) > LARGEST_LATITUDE).any():
            raise QAMError(
                f"bs='sos' takes the latitude first, in degrees, but it is {columns[0][beyond][0]:g}."
            )
        return super().__call__(columns)

    def kernel(self, squares: np.ndarray) -> np.ndarray:
        return (
            spence(squares / 4) / (4 * np.pi) if self.order == 1 else polyharmonic(squares, 3, 2.5)
        )


@radial("sos", size=50, is_closed=True, in_pairs="sos")
def sphere(spec: BasisSpec, columns: Sequence[np.ndarray], weights: np.ndarray) -> Sphere:
    if len(columns) != 2:
        raise QAMError("bs='sos' takes a latitude and a longitude")
    if spec.m not in ((), (0,), (-1,)):
        raise QAMError("m must be 0 or -1 for bs='sos'; Wahba's pseudo-splines are not offered")
    return Sphere(NOT_YET, NOT_YET, 2 if spec.m == (-1,) else 1, np.zeros(2), np.ones(2))
