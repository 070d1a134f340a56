"""From what a formula asks for to a basis. A new basis is added here."""

from collections.abc import Sequence

import numpy as np

from qam import _limits
from qam._bases import cyclic, splines, thin_plate, total_variation
from qam._bases.basis import Basis
from qam._bases.elementary import constant
from qam._bases.empirical import EmpiricalDistribution
from qam._errors import QAMError
from qam._formula.smooth_spec import MarginSpec

CURVE_SIZE = 20
_ADAPTIVE_SIZE, _ADAPTIVE_PIECES = 40, 5
_HIGHEST_ORDER = 5
_SHRINKING = {"cs": "cr", "ts": "tp"}
_SHAPEABLE = (None, "bs", "ps", "cr", "ad", "rk")


def learn_basis(
    spec: MarginSpec, columns: Sequence[np.ndarray], weights: np.ndarray, default_k: int | None
) -> tuple[Basis, str]:
    """The basis, and a note if it is smaller than was asked. Errors do not name the term."""
    name = _SHRINKING.get(spec.bs or "", spec.bs)
    if spec.period and name not in ("cc", "cp"):
        raise QAMError("period needs a cyclic basis, bs='cc' or bs='cp'")
    if spec.constraint and (name not in _SHAPEABLE or len(columns) > 1):
        raise QAMError("a constraint needs one covariate and the basis bs, ps, cr, cs, ad or rk")
    if name != "ad" and (len(spec.m) > 2 or not all(0 <= m <= _HIGHEST_ORDER for m in spec.m)):
        raise QAMError(f"m must be one or two numbers from 0 to {_HIGHEST_ORDER}")
    if name == "tp" or (name is None and len(columns) > 1):
        basis, note = _surface(spec, columns, weights, default_k)
    elif len(columns) > 1:
        raise QAMError(f"bs={spec.bs!r} takes one covariate; use te() or bs='tp' for more")
    else:
        empirical = EmpiricalDistribution.of(columns[0], weights)
        wanted = spec.size(default_k or (_ADAPTIVE_SIZE if name == "ad" else CURVE_SIZE))
        k = min(wanted, len(empirical))
        basis = _curve(name, spec, empirical, k) if k > 1 else constant()
        note = "" if spec.growth else _lowered(k, wanted, len(empirical))
        if spec.constraint and k > 1:
            basis = splines.with_shape(basis, spec.constraint)
    return basis.shrunk() if spec.bs in _SHRINKING else basis, note


def learn_variation(
    spec: MarginSpec, columns: Sequence[np.ndarray], weights: np.ndarray
) -> tuple[Basis, str]:
    if len(columns) == 1:
        empirical = EmpiricalDistribution.of(columns[0], weights)
        if len(empirical) == 1:
            return constant(), _lowered(1, 2, 1)
        basis = total_variation.broken_line(empirical)
        return splines.with_shape(basis, spec.constraint) if spec.constraint else basis, ""
    if spec.constraint not in ("", "V", "C"):
        raise QAMError("a surface can be convex (V) or concave (C), but not monotone")
    from scipy.spatial import QhullError

    try:
        return total_variation.triogram(columns, weights, spec.constraint), ""
    except (QhullError, ValueError):
        raise QAMError("the points lie on one line, so they cannot be triangulated") from None


def _curve(name: str | None, spec: MarginSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    match name:
        case "cr":
            return splines.natural_spline(empirical, k, spec.steep)
        case "rk":
            return splines.sobolev_spline(empirical, k)
        case "ad":
            return splines.adaptive_spline(empirical, k, (*spec.m, _ADAPTIVE_PIECES)[0])
        case "cc":
            return cyclic.cyclic_spline(empirical, k + 1 if k == len(empirical) else k, spec.period)
        case "ps" | "cp":  # as in mgcv, m is c(degree - 1, order of the differences)
            degree, order = (spec.m[0] + 1, max(spec.m[-1], 1)) if spec.m else (3, 2)
            if name == "cp":
                return cyclic.cyclic_p_spline(empirical, k, spec.period, degree, order)
            return splines.p_spline(empirical, k, degree, order)
        case "bs" | None:  # m is c(degree, order), or the order alone when no basis is named
            degree, order = (*spec.m, spec.m[0] - 1)[:2] if spec.m else (3, 2)
            if name is None and len(spec.m) == 1:
                degree, order = max(3, spec.m[0] + 1), spec.m[0]
            if not 1 <= order <= degree:
                raise QAMError("m must give a derivative of order from 1 up to the degree")
            return splines.derivative_spline(empirical, k, degree, order, spec.steep)
    raise QAMError(f"bs={name!r} cannot be used here")


def _surface(
    spec: MarginSpec, columns: Sequence[np.ndarray], weights: np.ndarray, default_k: int | None
) -> tuple[Basis, str]:
    dimension = len(columns)
    order = max((*spec.m, 2)[0], dimension // 2 + 1)
    flat = thin_plate.null_dimension(dimension, order)
    if flat >= _limits.BASIS_SIZE:
        raise QAMError(f"{dimension} covariates pass the limit of {_limits.BASIS_SIZE} functions")
    usual = {1: CURVE_SIZE, 2: 40}.get(dimension, 80 + flat)
    wanted = max(spec.size(default_k or usual), flat + 1)
    basis = thin_plate.thin_plate(columns, weights, wanted, order, spec.scale)
    return basis, _lowered(basis.size, wanted, basis.size)


def _lowered(k: int, wanted: int, distinct: int) -> str:
    if k == 1:
        return "its covariate is constant, so it has no effect"
    if k >= wanted:
        return ""
    result = "it is a straight line" if k == 2 else f"k was lowered from {wanted} to {k}"
    return f"with only {distinct} distinct values, {result}"
