"""Low-rank Gaussian processes (Kammann and Wand 2003): gp."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qam._bases.basis import saved_as
from qam._bases.radial import NOT_YET, Radial, radial, standard_units
from qam._bases.registry import BasisSpec
from qam._errors import QAMError

_SPHERICAL, _POWER_EXPONENTIAL = 1, 2
# Matérn correlations of smoothness 1.5, 2.5 and 3.5 are e⁻ʳ times these polynomials in r.
_MATERN = {3: (1, 1), 4: (1, 1, 1 / 3), 5: (1, 1, 2 / 5, 1 / 15)}


@saved_as("gaussian process")
@dataclass(frozen=True)
class GaussianProcess(Radial):
    """The kernel is the process's correlation, at r = distance / `reach`."""

    family: int
    reach: float
    power: float

    def kernel(self, squares: np.ndarray) -> np.ndarray:
        r = np.sqrt(squares) / self.reach
        if self.family == _SPHERICAL:
            return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0)
        if self.family == _POWER_EXPONENTIAL:
            return np.exp(-(r**self.power))
        return np.exp(-r) * np.polynomial.polynomial.polyval(r, _MATERN[self.family])


@radial("gp")
def gaussian_process(
    spec: BasisSpec, columns: Sequence[np.ndarray], weights: np.ndarray
) -> GaussianProcess:
    """`m` is c(family, range, power). Only family 2 uses the power. A negative one has no trend.

    By default the range is the diagonal of the box that holds the rows.
    """
    m, spans = spec.m, np.array(list(map(np.ptp, columns)))
    has_range = len(m) > 1 and m[1] > 0
    origin, width = standard_units(columns, weights, spec.scale and not has_range)
    family, power = (*m, 3)[0], m[2] if len(m) > 2 else 1.0
    if abs(family) not in range(1, 6) or not 0 < power <= 2 or len(m) > 3:
        raise QAMError(
            "m must be c(family, range, power), with a family from 1 to 5 and a power up to 2"
        )
    if abs(family) == _SPHERICAL and len(origin) > 3:
        raise QAMError("the spherical correlation holds in at most three covariates")
    reach = m[1] / width[0] if has_range else float(np.linalg.norm(spans / width)) or 1.0
    order = 2 if family > 0 else 1
    return GaussianProcess(NOT_YET, NOT_YET, order, origin, width, int(abs(family)), reach, power)
