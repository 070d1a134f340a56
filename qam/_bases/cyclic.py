"""Periodic splines: cc and cp."""

import numpy as np

from qam._bases.basis import Basis, natural_form
from qam._bases.bspline import BSplines
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.registry import BasisSpec, curve, whole_orders
from qam._bases.splines import check_knot_count, given_knots, p_spline_orders
from qam._errors import QAMError


@curve("cc", is_cyclic=True, in_pairs="cc")
def cyclic_spline(spec: BasisSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    """Cubic on k knots at quantiles, the last being the first again; the penalty is ∫g''² du."""
    whole_orders(spec.m)
    (start, length, phases), knots = _phases(empirical, spec.period), _given_breaks(spec, 3, 0)
    k += k == len(empirical)
    ends = EmpiricalDistribution(np.union1d(phases.points, [0.0, 1.0]), np.empty(0))
    breaks = (
        ends.quantiles(max(min(k, len(ends)), 4)) if knots is None else (knots - start) / length
    )
    splines = _periodic(breaks, 3, start, length)
    slope = splines.differentiated()
    second = _differences(_differences(np.eye(splines.size), splines), slope)
    return _natural(splines, phases, slope.differentiated().quadrature() @ second)


@curve("cp", is_cyclic=True, in_pairs="cc")
def cyclic_p_spline(spec: BasisSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    """Even knots; the penalty sums squared differences of coefficients around the circle."""
    degree, order = p_spline_orders(spec.m)
    (start, length, phases), knots = _phases(empirical, spec.period), _given_breaks(spec, degree, 1)
    breaks = np.linspace(0, 1, max(k, degree, 3) + 1) if knots is None else (knots - start) / length
    splines = _periodic(breaks, degree, start, length)
    identity = np.eye(splines.size)
    step = np.roll(identity, -1, axis=0) - identity
    root = np.linalg.matrix_power(step, order) if order else identity - 1 / splines.size
    return _natural(splines, phases, root)


def _given_breaks(spec: BasisSpec, degree: int, uncounted: int) -> np.ndarray | None:
    """The user's knots over one period. For cp, k does not count the last, which is the first again."""
    if not spec.knots:
        return None
    if len(given := given_knots(spec)) <= degree:
        raise QAMError(f"a cycle needs two knots for its period, or more than {degree}")
    check_knot_count(spec, len(given) - uncounted)
    return given


def _phases(
    empirical: EmpiricalDistribution, period: tuple[float, ...]
) -> tuple[float, float, EmpiricalDistribution]:
    """With no period given, the smallest and largest values are the same point of the cycle."""
    start = period[0] if len(period) == 2 else float(empirical.points[0])
    length = period[1] - period[0] if len(period) == 2 else (*period, empirical.width)[0]
    # Rounding merges values that lie whole periods apart.
    phase = np.round((empirical.points - start) / length, 9)
    return start, length, EmpiricalDistribution.of(np.round(phase % 1, 9), empirical.mass)


def _periodic(breaks: np.ndarray, degree: int, start: float, length: float) -> BSplines:
    knots = np.r_[breaks[-degree - 1 : -1] - 1, breaks, breaks[1 : degree + 1] + 1]
    return BSplines(knots, degree, start, length, cyclic=True)


def _differences(coefficients: np.ndarray, splines: BSplines) -> np.ndarray:
    rise = np.roll(coefficients, -1, axis=0) - coefficients
    return rise / splines.spacings()[: splines.size, None]


def _natural(splines: BSplines, phases: EmpiricalDistribution, root: np.ndarray) -> Basis:
    _, singular, right = np.linalg.svd(root, full_matrices=False)
    points = phases.reference(splines.size)
    reference = np.sqrt(points.mass)[:, None] * splines.at(points.points).dense()
    constant = np.ones((splines.size, 1))
    transform, penalty = natural_form(reference, constant, right[:-1].T / singular[:-1])
    return Basis(splines, transform, penalty[None])
