"""Duchon (1977) splines: ds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qam._bases.basis import saved_as
from qam._bases.radial import NOT_YET, Radial, radial, standard_units
from qam._bases.registry import BasisSpec
from qam._bases.thin_plate import polyharmonic
from qam._errors import QAMError


@saved_as("duchon")
@dataclass(frozen=True)
class Duchon(Radial):
    """The penalty is ∫ |ω|^(2m + 2s) |F(ω)|² dω / (2π)ᵈ, for F the Fourier transform.

    m is the order. With s = 0 that is a thin plate; a larger s allows a lower m, and so a smaller
    null space.
    """

    s: float

    def kernel(self, squares: np.ndarray) -> np.ndarray:
        return polyharmonic(squares, self.knots.shape[1], self.order + self.s)


@radial("ds")
def duchon(spec: BasisSpec, columns: Sequence[np.ndarray], weights: np.ndarray) -> Duchon:
    """`m` is c(m, s). By default s is 0, or the least half that makes the functions continuous."""
    m, (origin, width) = spec.m, standard_units(columns, weights, spec.scale)
    order, half = (*m, 2)[0], len(origin) / 2
    s = m[1] if len(m) > 1 else max(half - order + 0.5, 0)
    if len(m) > 2 or order not in range(1, 6) or not (abs(s) < half < order + s):
        raise QAMError(
            f"m must be c(m, s), with m a whole number from 1 to 5, and |s| < {half:g} < m + s"
        )
    return Duchon(NOT_YET, NOT_YET, int(order), origin, width, float(s))
