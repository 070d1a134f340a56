"""Every function and operator that a formula may use. Each acts on a row alone."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qam._errors import QAMError, unknown

Functions = Mapping[str, Callable[..., Any]]


def number(value: Any) -> Any:
    if isinstance(value, pd.Categorical | str):
        raise QAMError("text cannot be used as a number")
    return np.asarray(value, dtype=float)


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


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def call(left: Any, right: Any) -> Any:
        if np.size(left) and np.size(right) and _is_text(left) != _is_text(right):
            raise QAMError(
                "text cannot be compared with a number; for a date write as.Date('2020-01-31')"
            )
        if isinstance(left, pd.Categorical) and left.ordered and np.ndim(right) == 0:
            return compare(left, right)
        return compare(_plain(left), _plain(right))

    return call


def _log(x: Any, base: Any = np.e) -> Any:
    return np.log(number(x)) / np.log(number(base))


def _relevel(x: Any, ref: Any) -> pd.Categorical:
    """New rows need not hold the reference level."""
    values = _factor(x)
    first = _whole(ref)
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
    return np.asarray(_plain(x), dtype=float)


def _as_date(x: Any) -> Any:
    """Days since 1970, from text as year-month-day. A date column is already that."""
    if not _is_text(x):
        return number(x)
    texts = pd.Categorical(np.atleast_1d(_plain(x)))
    dates = pd.to_datetime(texts.categories, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any():
        raise QAMError(f"{texts.categories[dates.isna()][0]!r} is not a date as year-month-day")
    days = np.asarray((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1))[texts.codes]
    return days if np.ndim(x) else days[0]


def _concatenate(*values: Any) -> tuple[Any, ...]:
    return tuple(item for value in values for item in np.atleast_1d(value).tolist())


def _sequence(first: Any, last: Any) -> tuple[float, ...]:
    if not 0 <= last - first <= 10_000:
        raise QAMError("a range a:b must rise by at most 10,000")
    return tuple(np.arange(first, last + 1).tolist())


_UNARY = {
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
    **{name: _numeric(function) for name, function in _UNARY.items()},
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
    "as.numeric": _as_number,
    "as.Date": _as_date,
}

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": _numeric(np.add, 2),
    "-": _numeric(np.subtract, 2),
    "*": _numeric(np.multiply, 2),
    "/": _numeric(np.divide, 2),
    "^": _numeric(np.power, 2),
    "%%": _numeric(np.mod, 2),
    "%/%": _numeric(np.floor_divide, 2),
    "&": _numeric(np.logical_and, 2),
    "|": _numeric(np.logical_or, 2),
    ":": _sequence,
    "%in%": lambda values, among: pd.Index(_plain(values)).isin(np.atleast_1d(among)),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
}

PREFIXES = {"-": _numeric(np.negative), "+": number, "!": _numeric(np.logical_not)}
