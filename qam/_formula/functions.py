"""Every function and operator that a formula may use. Each acts on a row alone."""

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qam._dates import clock_readings, days_from_zone, days_in_zone, days_of, from_iso
from qam._errors import QAMError, unknown
from qam._formula.clock import CLOCK_FUNCTIONS

Functions = Mapping[str, Callable[..., Any]]


def number(value: Any) -> Any:
    if isinstance(value, pd.Categorical | str):
        raise QAMError("text cannot be used as a number")
    return np.asarray(value, dtype=float)


def is_long(value: Any) -> bool:
    """Whether these are whole numbers that are kept as such, because a float would round some."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "iuO" and value.size > 0 and isinstance(value.flat[0], Integral)
    return type(value) is int


def _numeric(function: Callable[..., Any], arity: int = 1) -> Callable[..., Any]:
    def call(*values: Any) -> Any:
        if len(values) != arity:  # a ufunc would take one more as the array to overwrite
            raise QAMError(f"expected {arity} argument(s), found {len(values)}")
        return function(*map(number, values))

    return call


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, pd.Categorical) else value


def _is_text(value: Any) -> bool:
    return pd.api.types.infer_dtype(np.atleast_1d(_plain(value))) == "string"


def _check_comparable(left: Any, right: Any) -> None:
    if np.size(left) and np.size(right) and _is_text(left) != _is_text(right):
        raise QAMError(
            "text cannot be compared with a number; for a date write as.Date('2020-01-31')"
        )


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def call(left: Any, right: Any) -> Any:
        _check_comparable(left, right)
        ordered = [x for x in (left, right) if isinstance(x, pd.Categorical) and x.ordered]
        if not ordered or compare in (operator.eq, operator.ne):
            return compare(_plain(left), _plain(right))
        levels = ordered[0].categories
        if not ordered[-1].categories.equals(levels):
            raise QAMError("ordered factors can be compared only if they have the same levels")
        return compare(*(_ranks(x, levels) for x in (left, right)))

    return call


def _ranks(x: Any, levels: pd.Index) -> np.ndarray:
    ranks = levels.get_indexer(values := np.atleast_1d(_plain(x)))
    if (ranks < 0).any():
        raise unknown("level", values.tolist()[ranks.argmin()], levels)
    return ranks


def _log(x: Any, base: Any = np.e) -> Any:
    return np.log(number(x)) / np.log(number(base))


def _relevel(x: Any, ref: Any) -> pd.Categorical:
    """New rows need not hold the reference level."""
    values = _factor(x)
    # R's levels are text, as in ref='7'.
    spelled = {str(level): level for level in values.categories}
    first = spelled.get(ref, ref) if isinstance(ref, str) else _whole(ref)
    return values.set_categories([first, *(level for level in values.categories if level != first)])


def _whole(level: Any) -> Any:
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _factor(x: Any, levels: Any = None, ordered: bool = False) -> pd.Categorical:
    values = pd.Categorical(x)
    if values.categories.dtype.kind == "f" and np.all(np.abs(values.categories) < 2**53):
        whole = values.categories.astype(np.int64)
        if np.array_equal(whole, values.categories):
            values = values.rename_categories(whole)
    if levels is not None:
        listed = list(map(_whole, levels))
        for level in values.remove_unused_categories().categories.difference(listed):
            raise unknown("level", level, listed)
        values = values.set_categories(listed)
    return values.as_ordered() if ordered else values


def _contrasts(x: Any, reference: Any = None, levels: Any = None) -> pd.Categorical:
    values = _factor(x, levels)
    return values if reference is None else _relevel(values, reference)


def _as_number(x: Any) -> Any:
    return x if is_long(x) else np.asarray(_plain(x), dtype=float)


def _clock_days(x: Any, tz: str | None) -> Any:
    """Days since 1970: of a time, in the zone `tz`; or of text, as it is written."""
    if _is_text(x):
        return _days_of_text(x, as_written=True)
    return number(x) if tz is None else days_in_zone(number(x), tz)


def _on_the_clock(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(x: Any, *arguments: Any, tz: str | None = None, **keywords: Any) -> Any:
        return function(_clock_days(x, tz), *arguments, **keywords)

    return call


def _days_of_text(x: Any, as_written: bool) -> Any:
    texts = pd.Categorical(np.atleast_1d(_plain(x)))
    dates = from_iso(pd.Series(texts.categories))
    clocks, offsets = clock_readings(dates, np.zeros(len(dates), bool))
    days = days_of(clocks if as_written else np.where(np.isnat(offsets), clocks, clocks - offsets))
    return days[texts.codes] if np.ndim(x) else days[0]


def _exactly(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Keeps every digit of a long whole number, if the other operand is whole too."""

    def call(left: Any, right: Any) -> Any:
        if (is_long(left) or is_long(right)) and all(_is_whole(x) for x in (left, right)):
            with suppress(ZeroDivisionError):
                return np.asarray(function(*map(np.frompyfunc(int, 1, 1), (left, right))), object)[
                    ()
                ]
        return function(number(left), number(right))

    return call


def _is_whole(x: Any) -> bool:
    return is_long(x) or bool(np.all(number(x) % 1 == 0))


def _is_among(values: Any, among: Any) -> np.ndarray:
    among = list(among) if isinstance(among, tuple) else np.atleast_1d(_plain(among)).tolist()
    _check_comparable(values, np.array(among, dtype=object))
    return pd.Index(_plain(values), dtype=object if is_long(values) else None).isin(among)


def _concatenate(*values: Any) -> tuple[Any, ...]:
    return tuple(item for value in values for item in np.atleast_1d(value).tolist())


def _sequence(first: Any, last: Any) -> tuple[float, ...]:
    if not 0 <= last - first <= 10_000:
        raise QAMError("a range a:b must rise by at most 10,000")
    return tuple(np.arange(first, last + 1).tolist())


def _colon(left: Any, right: Any) -> Any:
    """R's a:b is a range of two numbers, or a factor with a level for each pair of two factors."""
    if not (np.ndim(left) or np.ndim(right)):
        return _sequence(left, right)
    if not all(
        isinstance(x, pd.Categorical) or np.asarray(x).dtype.kind in "bU" for x in (left, right)
    ):
        raise QAMError("here a:b joins two factors; write factor(a):b, or a * b for a product")
    return _pairs(left, right, "{0}:{1}".format)


def _interaction(*factors: Any, sep: str = ".", drop: bool = True) -> pd.Categorical:
    """The first varies fastest, as in R. A level with no rows is always dropped."""
    return reduce(
        lambda fast, slow: _pairs(slow, fast, lambda b, a: f"{a}{sep}{b}"), map(_factor, factors)
    )


def _pairs(left: Any, right: Any, label: Callable[[Any, Any], str]) -> pd.Categorical:
    slow, fast = _factor(left), _factor(right)
    count = len(fast.categories)
    pairs, codes = np.unique(slow.codes.astype(np.int64) * count + fast.codes, return_inverse=True)
    labels = map(label, slow.categories[pairs // count], fast.categories[pairs % count])
    return pd.Categorical.from_codes(codes, list(labels))


UNARY = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "expm1", "log2", "log10")},
    **{name: getattr(np, name) for name in ("log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("sign", "floor", "ceil", "trunc")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh")},
    "ceiling": np.ceil,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _numeric(function) for name, function in UNARY.items()},
    "log": _log,
    "round": lambda x, digits=0: np.round(number(x), int(digits)),
    "pmin": _numeric(np.minimum, 2),
    "pmax": _numeric(np.maximum, 2),
    "ifelse": lambda test, yes, no: np.where(number(test) != 0, _plain(yes), _plain(no)),
    "I": lambda x: x,
    "c": _concatenate,
    "factor": _factor,
    "as.factor": _factor,
    "ordered": lambda x, levels=None: _factor(x, levels, ordered=True),
    "C": _contrasts,
    "Treatment": lambda reference=None: reference,
    "relevel": _relevel,
    "interaction": _interaction,
    "as.numeric": _as_number,
    "as.Date": lambda x, tz=None: np.floor(_clock_days(x, tz)),
    **{name: _on_the_clock(function) for name, function in CLOCK_FUNCTIONS.items()},
}

# qam writes these into an expression itself. as.Date.1 is what as.Date meant in format 1.
INTERNAL: dict[str, Callable[..., Any]] = {
    "local.time": lambda days, tz: days_from_zone(number(days), tz),
    "as.Date.1": lambda x: _days_of_text(x, as_written=False) if _is_text(x) else number(x),
}

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": _exactly(np.add),
    "-": _exactly(np.subtract),
    "*": _numeric(np.multiply, 2),
    "/": _numeric(np.divide, 2),
    "^": _numeric(np.power, 2),
    "%%": _exactly(np.mod),
    "%/%": _exactly(np.floor_divide),
    "&": _numeric(np.logical_and, 2),
    "|": _numeric(np.logical_or, 2),
    ":": _colon,
    "%in%": _is_among,
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
}

PREFIXES = {"-": _numeric(np.negative), "+": number, "!": _numeric(np.logical_not)}
