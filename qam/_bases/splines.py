"""Penalised splines in one covariate: bs, cr, ps, ad and rk."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.linalg import null_space

from qam import _constants as constants
from qam._bases.basis import Basis, natural_form
from qam._bases.bspline import BSplines, clamped, integrate
from qam._bases.empirical import EmpiricalDistribution
from qam._linalg.cholesky import Cholesky

Ends = tuple[bool, bool]  # the low one, and the high
Knots = np.ndarray | None  # all of them, if the user gave any


def derivative_spline(
    empirical: EmpiricalDistribution, k: int, degree: int, order: int, steep: Ends, knots: Knots
) -> Basis:
    """Knots at quantiles; the penalty is ∫ g⁽ᵒʳᵈᵉʳ⁾(u)² du, with the covariate's range as unit."""
    splines = _on_knots(empirical, knots, degree) or _on_quantiles(
        empirical, k, min(degree, k - 1), steep
    )
    weights = _fading(splines, empirical, steep)
    return _natural(splines, empirical, *_derivative_root(splines, order, weights))


def natural_spline(empirical: EmpiricalDistribution, k: int, steep: Ends, knots: Knots) -> Basis:
    """Cubic, with k knots and no curvature at the outer two."""
    splines = _on_knots(empirical, knots, 3) or _on_quantiles(empirical, k + 2, 3, steep)
    weights = _fading(splines, empirical, steep)
    return _natural(splines, empirical, *_derivative_root(splines, 2, weights, natural=True))


def p_spline(
    empirical: EmpiricalDistribution, k: int, degree: int = 3, order: int = 2, knots: Knots = None
) -> Basis:
    """Even knots; the penalty sums squared differences of coefficients (Eilers and Marx 1996)."""
    splines = _on_knots(empirical, knots, degree) or _on_even_knots(
        empirical, k, min(degree, k - 1)
    )
    return _natural(splines, empirical, *_difference_root(splines.size, order))


def adaptive_spline(empirical: EmpiricalDistribution, k: int, pieces: int, knots: Knots) -> Basis:
    """A P-spline whose penalty weight is itself a spline, with one λ per coefficient of that."""
    splines = _on_knots(empirical, knots, 3) or _on_even_knots(empirical, k, min(3, k - 1))
    k = splines.size
    pieces = min(pieces, k - 2)
    if pieces < 2:
        return p_spline(empirical, k, knots=knots)
    basis = _natural(splines, empirical, *_difference_root(k, 2), rotate=False)
    degree = min(2, pieces - 1)
    weight = clamped(np.linspace(0, 1, pieces - degree + 1), degree, 0.0, 1.0)
    local = weight([(np.arange(k - 2) + 0.5) / (k - 2)]).dense().T
    return replace(basis, penalties=np.pad(local, ((0, 0), (2, 0))))


def sobolev_spline(empirical: EmpiricalDistribution, k: int) -> Basis:
    """The Sobolev space of Lin et al. (2013), eqs. 6 and 7: ∫g = 0, ‖g‖² = (∫g')² + ∫g''².

    The minimiser over the whole space is a cubic spline with knots at the data, so splines with
    fewer knots are a low-rank basis for it, and banded. The columns are its Mercer eigenfunctions.
    """
    splines = _on_quantiles(empirical, k, min(3, k - 1))
    null, curved = _derivative_root(splines, 2)
    line = null[:, 1:]  # u itself, which rises by one
    curved = curved - line * (curved[-1] - curved[0])
    transform, penalty = natural_form(splines.quadrature(), null[:, :1], np.hstack([line, curved]))
    return Basis(splines, transform, penalty[None])


def with_shape(basis: Basis, code: str) -> Basis:
    """Signs on the B-spline coefficients of g' or g'', which make the shape hold at every x."""
    splines = basis.raw
    assert isinstance(splines, BSplines)
    slopes = np.diff(basis.transform, axis=0) / splines.spacings()[:, None]
    bend = ("V" in code) - ("C" in code)
    rise = ("I" in code) - ("D" in code)
    rows = [bend * np.diff(slopes, axis=0)] if bend else []
    if rise:  # a convex or concave curve is monotone if its flattest end is
        rows.append(rise * (slopes[[0 if bend == rise else -1]] if bend else slopes))
    return replace(basis, inequalities=np.vstack(rows))


def _on_knots(empirical: EmpiricalDistribution, knots: Knots, degree: int) -> BSplines | None:
    if knots is None:
        return None
    return BSplines(
        (knots - empirical.centre) / empirical.width, degree, empirical.centre, empirical.width
    )


def _on_quantiles(
    empirical: EmpiricalDistribution, k: int, degree: int, steep: Ends = (False, False)
) -> BSplines:
    """A steep end's interval is halved again and again, while it holds a few values."""
    shares = np.linspace(0, 1, k - degree + 1)
    if any(steep):
        halves = shares[1] / 2.0 ** np.arange(1, constants.STEEP_KNOTS + 1)
        halves = halves[halves * len(empirical) >= 2]
        shares = np.sort(np.concatenate([shares, *compress((halves, 1 - halves), steep)]))
    return clamped(empirical.at(shares), degree, empirical.centre, empirical.width)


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


def _derivative_root(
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
