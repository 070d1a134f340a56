"""The reproducing kernel spaces of Lin et al. (2013), for a number and for a factor: rk."""

import numpy as np
from scipy.linalg import helmert

from qam._bases.basis import Basis, natural_form
from qam._bases.elementary import Indicators
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.registry import BasisSpec, curve, whole_orders
from qam._bases.splines import derivative_root, on_quantiles
from qam._errors import QAMError


def sobolev_spline(empirical: EmpiricalDistribution, k: int) -> Basis:
    """The Sobolev space of Lin et al. (2013), eqs. 6 and 7: ∫g = 0, ‖g‖² = (∫g')² + ∫g''².

    The minimiser over the whole space is a cubic spline with knots at the data, so splines with
    fewer knots are a low-rank basis for it, and banded. The columns are its Mercer eigenfunctions.
    """
    splines = on_quantiles(empirical, k, min(3, k - 1))
    null, curved = derivative_root(splines, 2)
    line = null[:, 1:]  # u itself, which rises by one
    curved = curved - line * (curved[-1] - curved[0])
    transform, penalty = natural_form(splines.quadrature(), null[:, :1], np.hstack([line, curved]))
    return Basis(splines, transform, penalty[None])


def factor_kernel(levels: int) -> Basis:
    """The space with kernel L·1(s = t) - 1 (Lin et al. 2013, eq. 8), after the constant."""
    transform = np.sqrt(levels) * helmert(levels, full=True).T
    return Basis(Indicators(levels), transform, np.r_[0.0, np.ones(levels - 1)][None])


@curve(
    "rk", takes_constraint=True, on_levels=lambda spec, levels, *_: (factor_kernel(len(levels)), "")
)
def _sobolev(spec: BasisSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    whole_orders(spec.m)
    if spec.knots:
        raise QAMError("bs='rk' cannot be used with knots")
    return sobolev_spline(empirical, k)
