"""From what a formula asks for to a basis. A new basis is added here."""

from collections.abc import Sequence

import numpy as np

from qam import _limits
from qam._bases import cyclic, splines, total_variation
from qam._bases.basis import Basis
from qam._bases.duchon import duchon
from qam._bases.elementary import constant
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.gaussian_process import gaussian_process, has_range
from qam._bases.given_knots import knot_vector
from qam._bases.radial import (
    NOT_YET,
    Radial,
    low_rank,
    null_dimension,
    spread_knots,
    standard_units,
)
from qam._bases.sphere import sphere
from qam._bases.thin_plate import ThinPlate
from qam._errors import QAMError
from qam._formula.smooths import RADIAL, MarginSpec

CURVE_SIZE, _SPHERE_SIZE = 20, 50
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
    if spec.constraint and (name not in _SHAPEABLE or len(columns) > 1 or spec.most_knots):
        raise QAMError("a constraint needs one covariate and the basis bs, ps, cr, cs, ad or rk")
    if name in RADIAL or (name is None and (len(columns) > 1 or spec.most_knots)):
        basis, note = _radial(name, spec, columns, weights, default_k)
    elif len(columns) > 1:
        raise QAMError(f"bs={spec.bs!r} takes one covariate; use te() or bs='tp' for more")
    else:
        empirical = EmpiricalDistribution.of(columns[0], weights)
        wanted = spec.size(default_k or (_ADAPTIVE_SIZE if name == "ad" else CURVE_SIZE))
        k = min(wanted, len(empirical))
        basis = _curve(name, spec, empirical, k) if k > 1 else constant()
        note = "" if spec.growth or spec.knots else _lowered(k, wanted, len(empirical))
        if spec.constraint and k > 1:
            basis = splines.with_shape(basis, spec.constraint)
    if name in (None, "tp") and spec.m[1:] == (0,):
        basis = basis.without_null_space()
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


def _whole_orders(m: tuple[float, ...]) -> tuple[int, ...]:
    if len(m) > 2 or not all(order in range(_HIGHEST_ORDER + 1) for order in m):
        raise QAMError(f"m must be one or two whole numbers from 0 to {_HIGHEST_ORDER}")
    return tuple(map(int, m))


def _degree_and_order(name: str | None, given: tuple[float, ...]) -> tuple[int, int]:
    """Of the splines and of their penalty. mgcv reads m differently for each basis."""
    if name == "ad" or not (m := _whole_orders(given)) or name in ("cr", "cc", "rk"):
        return 3, 2
    if name in ("ps", "cp"):
        return m[0] + 1, m[-1] if len(m) > 1 else max(m[0], 1)
    degree, order = (*m, m[0] - 1)[:2]
    if name is None and m[1:] in ((), (0,)):
        degree, order = max(3, m[0] + 1), m[0]
    if not (name is None) <= order <= degree or not degree:
        raise QAMError("m must give a derivative of order from 1 up to the degree")
    return degree, order


def _curve(name: str | None, spec: MarginSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    degree, order = _degree_and_order(name, spec.m)
    knots = knot_vector(spec, empirical, k, degree)
    match name:
        case "cr":
            return splines.natural_spline(empirical, k, spec.steep, knots)
        case "rk" if knots is None:
            return splines.sobolev_spline(empirical, k)
        case "ad":
            return splines.adaptive_spline(empirical, k, int((*spec.m, _ADAPTIVE_PIECES)[0]), knots)
        case "cc":
            return cyclic.cyclic_spline(empirical, k + (k == len(empirical)), spec.period, knots)
        case "cp":
            return cyclic.cyclic_p_spline(empirical, k, spec.period, degree, order, knots)
        case "ps":
            return splines.p_spline(empirical, k, degree, order, knots)
        case "bs" | None:
            return splines.derivative_spline(empirical, k, degree, order, spec.steep, knots)
    raise QAMError(f"bs={name!r} cannot be used {'here' if knots is None else 'with knots'}")


def _kernel(
    name: str | None, spec: MarginSpec, columns: Sequence[np.ndarray], weights: np.ndarray
) -> Radial:
    if name == "sos":
        return sphere(spec.m, len(columns))
    units = standard_units(
        columns, weights, spec.scale and not (name == "gp" and has_range(spec.m))
    )
    if name == "ds":
        return duchon(spec.m, *units)
    if name == "gp":
        return gaussian_process(spec.m, *units, np.array(list(map(np.ptp, columns))))
    order = max((*_whole_orders(spec.m), 2)[0], len(columns) // 2 + 1)
    return ThinPlate(NOT_YET, NOT_YET, order, *units)


def _radial(
    name: str | None,
    spec: MarginSpec,
    columns: Sequence[np.ndarray],
    weights: np.ndarray,
    default_k: int | None,
) -> tuple[Basis, str]:
    raw, dimension = _kernel(name, spec, columns, weights), len(columns)
    if (flat := null_dimension(dimension, raw.order)) >= _limits.BASIS_SIZE:
        raise QAMError(f"{dimension} covariates pass the limit of {_limits.BASIS_SIZE} functions")
    usual = _SPHERE_SIZE if name == "sos" else {1: CURVE_SIZE, 2: 40}.get(dimension, 80 + flat)
    wanted = max(spec.size(default_k or usual), flat + 1)
    if not spec.knots:
        knots = spread_knots(raw, columns, weights, wanted, spec.most_knots)
    elif len(spec.knots) != dimension or len(set(map(len, spec.knots))) > 1:
        raise QAMError("knots must give each covariate, with one value for each knot")
    else:
        knots = raw.points(np.unique(np.transpose(spec.knots), axis=0))
    if (spec.knots or spec.most_knots is not None) and min(
        len(knots), spec.most_knots or np.inf
    ) <= flat:
        raise QAMError(f"this basis needs more than {flat} knots")
    basis = low_rank(raw, knots, wanted)
    if basis.size < wanted and (spec.knots or len(knots) == spec.most_knots):
        return basis, f"with {len(knots)} knots, k is {basis.size}"
    return basis, _lowered(basis.size, wanted, basis.size)


def _lowered(k: int, wanted: int, distinct: int) -> str:
    if k == 1:
        return "its covariate is constant, so it has no effect"
    if k >= wanted:
        return ""
    result = "it is a straight line" if k == 2 else f"k was lowered from {wanted} to {k}"
    return f"with only {distinct} distinct values, {result}"
