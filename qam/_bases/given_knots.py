"""The user's knots for a spline in one covariate, read as mgcv reads them."""

import numpy as np

from qam._bases.empirical import EmpiricalDistribution
from qam._errors import QAMError
from qam._formula.smooths import MarginSpec


def knot_vector(
    spec: MarginSpec, empirical: EmpiricalDistribution, k: int, degree: int
) -> np.ndarray | None:
    """All the knots of its B-splines, with those beyond each end; for a cycle, those of one period.

    Two knots are a range for even ones. For bs, four are a range with the even ones between the
    middle two. For bs, ps and ad, a vector whose inner knots cover the rows is taken whole. Any other
    lists where the pieces meet.
    """
    if not spec.knots:
        return None
    given, (low, high) = np.sort(spec.knots[0]), empirical.points[[0, -1]]
    if not np.diff(given).all() or len(given) < 2:
        raise QAMError("the knots must be at least two, and distinct")
    is_natural, inner = spec.bs in ("cr", "cs"), given[degree : len(given) - degree]
    covers = len(inner) > 1 and inner[0] <= low and high <= inner[-1]
    if spec.bs in ("cc", "cp"):
        if len(given) <= degree:
            raise QAMError(f"a cycle needs two knots for its period, or more than {degree}")
        knots, size = given, len(given) - (spec.bs == "cp")
    elif len(given) == 2:
        if low < given[0] or given[1] < high:
            raise QAMError(f"two knots are a range, which must hold the data, {low:g} to {high:g}")
        pieces = max(k - 1 if is_natural else k - degree, 1)
        beyond = np.arange(-degree, pieces + degree + 1)
        return (
            given[0] + np.ptp(given) * (beyond.clip(0, pieces) if is_natural else beyond) / pieces
        )
    elif spec.bs == "bs" and len(given) == 4 and given[0] <= low and high <= given[3]:
        even = np.linspace(given[1], given[2], max(k - degree - 1, 2))
        return np.pad(np.r_[given[0], even, given[3]], degree, "edge")
    elif spec.bs in ("bs", "ps", "ad") and covers and spec.k in (None, len(given) - degree - 1):
        return given
    else:
        breaks = (
            given if is_natural else np.union1d(given, [min(low, given[0]), max(high, given[-1])])
        )
        knots, size = np.pad(breaks, degree, "edge"), len(given)
        if spec.bs in ("ps", "ad"):  # differences of coefficients need knots that go on
            steps = np.arange(1, degree + 1)
            knots[:degree] -= steps[::-1] * (breaks[1] - breaks[0])
            knots[-degree:] += steps * (breaks[-1] - breaks[-2])
    if spec.k not in (None, size):
        raise QAMError(f"k={spec.k} does not agree with {len(given)} knots; leave k out")
    return knots
