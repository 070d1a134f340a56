"""Penalised splines in one covariate: the default, bs, cr, cs, ps and ad."""

from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import null_space

from qam import _constants as constants
from qam._bases.basis import Basis, natural_form
from qam._bases.bspline import BSplines, clamped, integrate
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.registry import BasisSpec, curve, whole_orders
from qam._errors import QAMError
from qam._linalg.cholesky import Cholesky

Ends = tuple[bool, bool]  # the low one, and the high
_ADAPTIVE_SIZE, _ADAPTIVE_PIECES = 40, 5


@curve(None, takes_constraint=True, can_steepen=True, is_radial=True)
@curve("bs", takes_constraint=True, can_steepen=True)
def derivative_spline(spec: BasisSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    """B-splines with knots at quantiles; the penalty is ∫ g⁽ᵒʳᵈᵉʳ⁾(u)² du, for u from 0 to 1."""
    m = whole_orders(spec.m) or (3, 2)
    degree, order = (*m, m[0] - 1)[:2]
    if spec.bs is None and m[1:] in ((), (0,)):  # as mgcv reads m for its default basis
        degree, order = max(3, m[0] + 1), m[0]
    if not (spec.bs is None) <= order <= degree or not degree:
        raise QAMError("m must give a derivative of order from 1 up to the degree")
    splines = _on_given_knots(spec, empirical, k, degree) or on_quantiles(
        empirical, k, min(degree, k - 1), spec.steep
    )
    return _with_local_penalty(spec, splines, empirical, order)


@curve("cr", takes_constraint=True, can_steepen=True)
@curve("cs", takes_constraint=True, shrinks=True)
def natural_spline(spec: BasisSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    """A cubic spline with k knots, and no curvature at the outer two."""
    whole_orders(spec.m)
    splines = _on_given_knots(spec, empirical, k, 3) or on_quantiles(
        empirical, k + 2, 3, spec.steep
    )
    return _with_local_penalty(spec, splines, empirical, 2, natural=True)


@curve("ps", takes_constraint=True)
def p_spline(spec: BasisSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    """B-splines on even knots, with squared differences as the penalty (Eilers and Marx 1996)."""
    degree, order = p_spline_orders(spec.m)
    splines = _on_given_knots(spec, empirical, k, degree) or _on_even_knots(
        empirical, k, min(degree, k - 1)
    )
    return _natural(splines, empirical, *_difference_root(splines.size, order))


def p_spline_orders(given: tuple[float, ...]) -> tuple[int, int]:
    """The degree of a P-spline and the order of its differences, as mgcv reads them from m."""
    m = whole_orders(given) or (2, 2)
    return m[0] + 1, m[-1] if len(m) > 1 else max(m[0], 1)


@curve("ad", _ADAPTIVE_SIZE, takes_constraint=True)
def adaptive_spline(spec: BasisSpec, empirical: EmpiricalDistribution, k: int) -> Basis:
    """A P-spline whose penalty weight is itself a spline, with one λ per coefficient of that."""
    splines = _on_given_knots(spec, empirical, k, 3) or _on_even_knots(empirical, k, min(3, k - 1))
    k = splines.size
    pieces = min(int((*spec.m, _ADAPTIVE_PIECES)[0]), k - 2)
    basis = _natural(splines, empirical, *_difference_root(k, 2), rotate=pieces < 2)
    if pieces < 2:
        return basis
    degree = min(2, pieces - 1)
    weight = clamped(np.linspace(0, 1, pieces - degree + 1), degree, 0.0, 1.0)
    local = weight([(np.arange(k - 2) + 0.5) / (k - 2)]).dense().T
    return replace(basis, penalties=np.pad(local, ((0, 0), (2, 0))))


def _on_given_knots(
    spec: BasisSpec, empirical: EmpiricalDistribution, k: int, degree: int
) -> BSplines | None:
    if not spec.knots:
        return None
    knots = (_knot_vector(spec, empirical, k, degree) - empirical.centre) / empirical.width
    return BSplines(knots, degree, empirical.centre, empirical.width)


def _knot_vector(
    spec: BasisSpec, empirical: EmpiricalDistribution, k: int, degree: int
) -> np.ndarray:
    """All the knots of the B-splines, from those that the user gave, read as mgcv reads them.

    Two knots are a range for even ones. For bs, four are a range with the even ones between the
    middle two. For bs, ps and ad, a vector whose inner knots cover the rows is taken whole. Any other
    lists where the pieces meet.
    """
    given, (low, high) = np.sort(spec.knots[0]), empirical.points[[0, -1]]
    is_natural, inner = spec.bs in ("cr", "cs"), given[degree : len(given) - degree]
    covers = len(inner) > 1 and inner[0] <= low and high <= inner[-1] and np.diff(inner).all()
    is_whole = (
        spec.bs in ("bs", "ps", "ad") and covers and spec.k in (None, len(given) - degree - 1)
    )
    if is_whole and not np.diff(given).all():  # its ends are clamped
        return given
    given = given_knots(spec)
    if len(given) == 2:
        if low < given[0] or given[1] < high:
            raise QAMError(f"two knots are a range, which must hold the data, {low:g} to {high:g}")
        pieces = max(k - 1 if is_natural else k - degree, 1)
        beyond = np.arange(-degree, pieces + degree + 1)
        return (
            given[0] + np.ptp(given) * (beyond.clip(0, pieces) if is_natural else beyond) / pieces
        )
    if spec.bs == "bs" and len(given) == 4 and given[0] <= low and high <= given[3]:
        even = np.linspace(given[1], given[2], max(k - degree - 1, 2))
        return np.pad(np.r_[given[0], even, given[3]], degree, "edge")
    if is_whole:
        return given
    check_knot_count(spec, len(given))
    breaks = given if is_natural else np.union1d(given, [min(low, given[0]), max(high, given[-1])])
    knots = np.pad(breaks, degree, "edge")
    if spec.bs in ("ps", "ad"):  # differences of coefficients need knots that go on
        steps = np.arange(1, degree + 1)
        knots[:degree] -= steps[::-1] * (breaks[1] - breaks[0])
        knots[-degree:] += steps * (breaks[-1] - breaks[-2])
    return knots


def given_knots(spec: BasisSpec) -> np.ndarray:
    if not np.diff(given := np.sort(spec.knots[0])).all() or len(given) < 2:
        raise QAMError(
            "the knots must be at least two, and distinct. Only a whole knot vector, for bs='bs', 'ps' or "
            "'ad', may repeat its ends; it holds the data, and has k + degree + 1 knots"
        )
    return given


def check_knot_count(spec: BasisSpec, size: int) -> None:
    if spec.k not in (None, size):
        raise QAMError(f"k={spec.k} does not agree with {len(spec.knots[0])} knots; leave k out")


def on_quantiles(
    empirical: EmpiricalDistribution, k: int, degree: int, steep: Ends = (False, False)
) -> BSplines:
    """A steep end's interval is halved again and again, while it holds a few values."""
    shares = np.linspace(0, 1, k - degree + 1)
    if any(steep):
        halves = shares[1] / 2.0 ** np.arange(1, constants.STEEP_KNOTS + 1)
        halves = halves[halves * len(empirical) >= 2]
        shares = np.sort(np.concatenate([shares, *compress((halves, 1 - halves), steep)]))
    return clamped(empirical.at(shares), degree, empirical.centre, empirical.width)


def _with_local_penalty(
    spec: BasisSpec,
    splines: BSplines,
    empirical: EmpiricalDistribution,
    order: int,
    natural: bool = False,
) -> Basis:
    """With any steep ends (9.2) and sharp places (9.3).

    Each place gets more knots. Read as a prior, the curve is then the sum of a smooth part, a step across
    each place, and a multiple of each B-spline inside it.
    """
    places = [(np.array(place.knots) - splines.origin) / splines.width for place in spec.sharp]
    if places:
        gaps = [np.abs(splines.breaks - own[[0, -1]].mean()) / np.ptp(own) for own in places]
        outside = np.min(gaps, axis=0) > 0.6
        outside[[0, -1]] = True
        breaks = np.unique(np.hstack([splines.breaks[outside], *places]))
        gap = min(map(np.ptp, places)) / constants.SHARP_KNOTS / 4
        breaks = np.r_[breaks[:-1][np.diff(breaks) > gap], breaks[-1]]
        breaks[0] = splines.breaks[0]
        splines = replace(splines, knots=np.pad(breaks, splines.degree, "edge"))
    null, curved = derivative_root(splines, order, _fading(splines, empirical, spec.steep), natural)
    if places:
        centres = sliding_window_view(splines.knots[1:-1], splines.degree).mean(axis=1)
        columns = [curved]
        for (low, *_, high), place in zip(places, spec.sharp, strict=True):
            step = np.clip(2 * (centres - (low + high) / 2) / (high - low), -0.5, 0.5)
            inside = np.eye(len(centres))[:, (low < centres) & (centres < high)]
            columns.append(place.height * np.column_stack([step, inside / 2]))
        free = null_space(null.T)
        curved = free @ np.transpose(np.linalg.qr(np.hstack(columns).T @ free, mode="r"))
    return _natural(splines, empirical, null, curved)


def _fading(splines: BSplines, empirical: EmpiricalDistribution, steep: Ends) -> np.ndarray | float:
    """The penalty's weight in each interval (9.2): towards a steep end it falls to nothing."""
    if not any(steep):
        return 1.0
    middles = splines.origin + splines.width * (splines.breaks[1:] + splines.breaks[:-1]) / 2
    weights, share = np.ones(len(middles)), constants.STEEP_SHARE
    for end, inner in compress(empirical.at(np.array([[0, share], [1, 1 - share]])), steep):
        weights *= np.clip((middles - end) / (inner - end), 1e-3, 1) ** constants.STEEP_POWER
    return weights


def _on_even_knots(empirical: EmpiricalDistribution, k: int, degree: int) -> BSplines:
    knots = np.arange(-degree, k + 1) / (k - degree)
    return BSplines(knots, degree, float(empirical.points[0]), empirical.width)


def _natural(
    splines: BSplines,
    empirical: EmpiricalDistribution,
    null: np.ndarray,
    curved: np.ndarray,
    rotate: bool = True,
) -> Basis:
    points = empirical.reference(splines.size)
    reference = np.sqrt(points.mass)[:, None] * splines([points.points]).dense()
    transform, penalty = natural_form(reference, null, curved, rotate)
    return Basis(splines, transform, penalty[None])


def derivative_root(
    splines: BSplines, order: int, weights: np.ndarray | float = 1.0, natural: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Whiten the derivative's own coefficients, then integrate them back up."""
    if order > splines.degree:
        return _difference_root(splines.size, splines.size)
    if not order:
        return _without_constant(splines.quadrature(weights))
    ladder = [splines]
    for _ in range(order):
        ladder.append(ladder[-1].differentiated())
    free = np.eye(ladder[-1].size)[:, 1:-1] if natural else np.eye(ladder[-1].size)
    rows = ladder[-1].quadrature(weights) @ free
    curved = free @ Cholesky(rows.T @ rows).inverse_root.T
    return _integrated(curved, [rung.spacings() for rung in ladder[-2::-1]])


def _difference_root(k: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    if not order:
        return _without_constant(np.eye(k))
    order = min(order, k)
    return _integrated(np.eye(k - order), [np.ones(size) for size in range(k - order, k)])


def _without_constant(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a penalty ‖root β‖² on the function itself, taken about the constant that makes it least."""
    constant = np.ones((root.shape[1], 1))
    free = null_space(constant.T @ root.T @ root)
    return constant, free @ Cholesky(free.T @ root.T @ root @ free).inverse_root.T


def _integrated(curved: np.ndarray, spacings: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each integration adds a constant, so the polynomials collect in front."""
    columns = curved
    for spacing in spacings:
        columns = integrate(columns * spacing[:, None])
        columns = np.column_stack([np.ones(len(columns)), columns])
    return columns[:, : len(spacings)], columns[:, len(spacings) :]
