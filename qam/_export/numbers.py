"""A formula's arithmetic, with a flag where NumPy would give NaN or an infinity."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qam._export import special  # noqa: F401 (it gives nodes NumPy's further functions)
from qam._export.graph import LARGEST, Value, as_number, is_flag, where
from qam._formula.functions import UNARY
from qam._formula.syntax import LONG

_LARGEST_EXPONENT = 230.0  # of a result that is within `LARGEST`
_LOGARITHMS, _LINKS = ("log", "log2", "log10"), ("qlogis", "qnorm")
COMPARISONS = {"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal}
COMPARISONS |= {">": np.greater, ">=": np.greater_equal}
_PLAIN = {"+": np.add, "-": np.subtract, "*": np.multiply}
_DIVISIONS = {"/": np.divide, "%%": np.remainder, "%/%": np.floor_divide}
_OUTSIDE_DOMAIN: dict[str, Callable[[Value], Value]] = {
    "sqrt": lambda x: x < 0,
    "log1p": lambda x: x <= -1,
    **dict.fromkeys(_LOGARITHMS, lambda x: x <= 0),
    **dict.fromkeys(_LINKS, lambda x: (x <= 0) | (x >= 1)),
    **dict.fromkeys(("exp", "expm1"), lambda x: x > _LARGEST_EXPONENT),
    **dict.fromkeys(("sinh", "cosh"), lambda x: np.abs(x) > _LARGEST_EXPONENT),
    **dict.fromkeys(("asin", "acos"), lambda x: np.abs(x) > 1),
}
# Where a function is infinite, and with which sign.
_POLES = {"log1p": {-1: -1.0}} | {name: {0: -1.0} for name in _LOGARITHMS}
_POLES |= {name: {0: -1.0, 1: 1.0} for name in _LINKS}
_VANISHING = ("exp", "plogis", "pnorm")


class Number(NamedTuple):
    """Where it is `undefined`, its value is a harmless stand-in. `infinity` is the sign of one, or 0."""

    value: Value
    undefined: Value = np.False_
    infinity: Value = 0.0

    @classmethod
    def constant(cls, value: float | None) -> "Number":
        if isinstance(value, bool | np.bool_):
            return cls(np.bool_(value))
        number = np.float64(np.nan if value is None else value)
        if abs(number) <= LARGEST:
            return cls(number)
        return cls(1.0, np.True_, np.nan_to_num(np.sign(number)))

    @property
    def truth(self) -> Value:
        return self.value if is_flag(self.value) else np.not_equal(self.value, 0)

    def extended(self) -> "Number":
        """For a comparison, to which an infinity is as good as a very large number."""
        is_finite = np.equal(self.infinity, 0)
        value = where(is_finite, as_number(self.value), self.infinity * (2 * LARGEST))
        return Number(value, self.undefined & is_finite)


def operated(a: Number, operator: str, b: Number) -> Number:
    if operator in COMPARISONS:
        a, b = a.extended(), b.extended()
        return Number(COMPARISONS[operator](a.value, b.value), a.undefined | b.undefined)
    x, y, undefined = as_number(a.value), as_number(b.value), a.undefined | b.undefined
    if operator in _PLAIN:
        return Number(_PLAIN[operator](x, y), undefined)
    if operator == "^":
        return _power(x, y, undefined)
    is_zero = np.abs(y) < 1 / LARGEST
    value = _DIVISIONS[operator](x, where(is_zero, 1.0, y))
    if operator == "/":
        return Number(value, undefined | is_zero, where(is_zero & ~undefined, np.sign(x), 0.0))
    return Number(value, undefined | is_zero | (np.abs(x) >= LONG))  # its last digits are lost


def _power(x: Value, y: Value, undefined: Value) -> Number:
    """It is computed only where it is real, and neither overflows nor underflows."""
    is_zero = np.equal(x, 0)
    exponent = y * np.log(np.abs(where(is_zero, 1.0, x)))
    is_real = np.equal(y, np.floor(y)) | np.greater_equal(x, 0)
    outside = ~is_real | (is_zero & np.less(y, 0)) | (exponent > _LARGEST_EXPONENT)
    is_tiny = exponent < -_LARGEST_EXPONENT
    return Number(where(is_tiny, 0.0, where(outside | is_tiny, 1.0, x) ** y), undefined | outside)


def applied(function: str, argument: Number) -> Number:
    """One of `UNARY`, or log."""
    x, undefined = as_number(argument.value), argument.undefined
    outside = _OUTSIDE_DOMAIN[function](x) if function in _OUTSIDE_DOMAIN else np.False_
    value = UNARY.get(function, np.log)(where(outside, 0.5, x))
    if function in _VANISHING:  # so far out, only its being tiny is right
        value = where(value < 1 / LARGEST, 0.0, value)
    poles = _POLES.get(function, {}).items()
    infinity = sum(where(np.equal(x, pole) & ~undefined, sign, 0.0) for pole, sign in poles)
    return Number(value, undefined | outside, infinity)


def extreme(function: np.ufunc, a: Number, b: Number) -> Number:
    """The lesser or the greater."""
    a, b = a.extended(), b.extended()
    is_infinite = np.abs(value := function(a.value, b.value)) > LARGEST
    undefined = a.undefined | b.undefined
    sign = where(is_infinite & ~undefined, np.sign(value), 0.0)
    return Number(where(is_infinite, 1.0, value), undefined | is_infinite, sign)


def rounded(x: Number, digits: int) -> Number:
    """By the same steps as `np.round`, so that the same halves go up."""
    value, unit = as_number(x.value), 10.0 ** abs(digits)
    found = np.rint(value * unit) / unit if digits >= 0 else np.rint(value / unit) * unit
    return Number(found, x.undefined)
