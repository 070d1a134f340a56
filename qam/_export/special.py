"""The functions that SQL or ONNX lacks, from those that both have. Each is good to about 1e-13."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyval
from scipy import special

from qam._export.graph import (
    COMPOSITES,
    Value,
    bucket,
    lanes,
    look_up,
    polynomial,
    where,
)

_NORMAL_REACH = 24.0  # the tail beyond is under 1e-126
_VELTKAMP = 2.0**27 + 1


def fitted(function: Callable, low: float, high: float, degree: int, x: Value) -> Value:
    """A smooth function on that range, by the polynomial through its Chebyshev points.

    The function may give several lanes, along a last axis.
    """
    middle, half, t = (low + high) / 2, (high - low) / 2, chebyshev.chebpts1(degree + 1)
    series = chebyshev.chebfit(t, function(middle + half * t), degree)
    powers = np.apply_along_axis(
        lambda c: np.pad(p := chebyshev.cheb2poly(c), (0, len(c) - len(p))), 0, series
    )
    return polyval((x - middle) / half, powers, tensor=False)


def piecewise(
    x: Value, breaks: np.ndarray, starts: np.ndarray, coefficients: np.ndarray, cell: Value = 0.0
) -> Value:
    """Polynomials in x less the start of its piece. Coefficients go by cell, piece, power and lane."""
    cells, pieces, powers, _ = coefficients.shape
    rows = np.c_[np.tile(starts, cells), coefficients.reshape(cells * pieces, -1)]
    row = look_up(cell * pieces + bucket(x, breaks), rows)
    return polynomial(x - lanes(row, 0), lanes(row, slice(1, None)), powers - 1)


def interpolated(x: Value, knots: np.ndarray, values: np.ndarray, cell: Value = 0.0) -> Value:
    """As `np.interp`. The values go by cell, knot and lane."""
    if len(knots) == 1:
        return look_up(cell, values[:, 0])
    slopes = np.diff(values, axis=1) / np.diff(knots)[:, None]
    held = np.minimum(np.maximum(x, knots[0]), knots[-1])
    return piecewise(held, knots[1:-1], knots[:-1], np.stack([values[:, :-1], slopes], 2), cell)


def _divided(a: Value, b: Value) -> tuple[Value, Value]:
    """The quotient and the remainder. b is split into two halves of its digits, whose products with a
    whole number are exact, so that 1 %% 0.1 is just under 0.1 here too."""
    high = (scaled := b * _VELTKAMP) - (scaled - b)
    left = a - (quotient := np.floor(a / b)) * high - quotient * (b - high)
    is_over = left * b < 0
    return quotient - is_over, left + b * is_over


def _rint(x: Value) -> Value:
    """Halves go to the even number."""
    up = np.floor(x + 0.5)
    return up - ((up - x == 0.5) & (up != 2 * np.floor(up / 2)))


def _in_base(base: float) -> Callable[[Value], Value]:
    """Exact at the powers of the base, where floor() would show any error."""

    def logarithm(x: Value) -> Value:
        whole = np.floor((found := np.log(x) / np.log(base)) + 0.5)
        return where(np.abs(found - whole) < 1e-15 * np.abs(whole), whole, found)

    return logarithm


def _twice_atan(t: Value) -> Value:
    """For |t| ≤ 1."""
    return 2 * t * fitted(lambda s: np.arctan(np.sqrt(s)) / np.sqrt(s), 0, 1, 17, t * t)


def _ndtr(x: Value) -> Value:
    """The tail beyond a is exp(-a²/2) times a smooth function of 4 / (4 + a)."""
    a = np.minimum(np.abs(x), _NORMAL_REACH)
    least = 4 / (4 + _NORMAL_REACH)
    smooth = fitted(
        lambda t: special.erfcx((4 / t - 4) / np.sqrt(2)) / 2, least, 1, 18, 4 / (4 + a)
    )
    tail = np.exp(a * a / -2) * smooth
    return where(x < 0, tail, 1 - tail)


def _ndtri(p: Value) -> Value:
    """With s² = -2 log of the nearer tail, the quantile's size less s is smooth in log s."""

    def excess(log_s: np.ndarray) -> np.ndarray:
        return -special.ndtri_exp(np.exp(2 * log_s) / -2) - np.exp(log_s)

    s = np.sqrt(-2 * np.log(np.minimum(p, 1 - p)))
    return np.sign(p - 0.5) * (s + fitted(excess, 0.16, 3.66, 24, np.log(s)))


def _spence(u: Value) -> Value:
    """Li₂(1 - u) for u from 0 to 1, by Euler's reflection formula where u is small."""
    v = np.maximum(np.minimum(u, 1 - u), 1e-40)
    near = fitted(lambda v: special.spence(1 - v), 0, 0.5, 16, v)
    return where(u > 0.5, near, np.pi**2 / 6 - np.log(v) * np.log(1 - v) - near)


COMPOSITES |= {
    np.positive: lambda x: x,
    np.sign: lambda x: where(x > 0, 1.0, where(x < 0, -1.0, 0.0)),
    np.ceil: lambda x: -np.floor(-x),
    np.trunc: lambda x: np.sign(x) * np.floor(np.abs(x)),
    np.rint: _rint,
    np.floor_divide: lambda a, b: _divided(a, b)[0],
    np.remainder: lambda a, b: _divided(a, b)[1],
    np.expm1: lambda x: np.exp(x) - 1,
    np.log1p: lambda x: np.log(1 + x),
    np.log2: _in_base(2),
    np.log10: _in_base(10),
    np.cos: lambda x: np.sin(x + np.pi / 2),
    np.tan: lambda x: np.sin(x) / np.cos(x),
    np.radians: lambda x: x * (np.pi / 180),
    np.sinh: lambda x: (np.exp(x) - np.exp(-x)) / 2,
    np.cosh: lambda x: (np.exp(x) + np.exp(-x)) / 2,
    np.tanh: lambda x: 2 * special.expit(2 * x) - 1,
    np.arcsinh: lambda x: np.sign(x) * np.log(np.abs(x) + np.sqrt(x * x + 1)),
    np.arctan: lambda x: _twice_atan(x / (1 + np.sqrt(1 + x * x))),
    np.arcsin: lambda x: _twice_atan(x / (1 + np.sqrt((1 - x) * (1 + x)))),
    np.arccos: lambda x: np.pi / 2 - np.arcsin(x),
    special.expit: lambda x: 1 / (1 + np.exp(np.minimum(-x, 300.0))),
    special.logit: lambda p: np.log(p / (1 - p)),
    special.ndtr: _ndtr,
    special.ndtri: _ndtri,
    special.spence: _spence,
}
