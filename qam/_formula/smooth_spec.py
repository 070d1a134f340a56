"""The arguments of s(), te(), ti() and qss(), checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qam import _limits
from qam._errors import QAMError, unknown
from qam._formula.expressions import evaluate
from qam._formula.syntax import Call, Literal, Name, Node, display

_SHARED = ("k", "bs", "m", "by", "sp", "fx", "period")
ARGUMENTS = {
    "s": (*_SHARED, "constraint", "scale", "xt"),
    "te": (*_SHARED, "d"),
    "ti": (*_SHARED, "d"),
    "qss": ("lambda", "constraint"),
}
BASES = ("bs", "ps", "cr", "cs", "cc", "cp", "ad", "tp", "ts", "rk", "re", "fs")
CONSTRAINTS = ("N", "I", "D", "V", "C", "VI", "VD", "CI", "CD")


@dataclass(frozen=True)
class MarginSpec:
    """What one basis is asked to be. None leaves the choice to the basis."""

    variables: tuple[Node, ...]
    bs: str | None = None
    k: int | None = None
    m: tuple[int, ...] = ()
    period: tuple[float, ...] = ()
    constraint: str = ""
    scale: bool = True
    growth: float = 0  # how often the default k has doubled
    steep: tuple[bool, bool] = (False, False)  # at the low end, and at the high

    def size(self, default: int) -> int:
        return self.k or round(default * 2**self.growth)


@dataclass(frozen=True)
class SmoothSpec:
    source: Call
    margins: tuple[MarginSpec, ...]
    by: Node | None
    sp: tuple[float, ...]  # negative: to be chosen
    fx: tuple[bool, ...]
    inner_bs: str | None  # the spline inside a factor smooth

    @property
    def kind(self) -> str:
        return self.source.function

    @property
    def variables(self) -> tuple[Node, ...]:
        return tuple(node for margin in self.margins for node in margin.variables)

    @property
    def label(self) -> str:
        by = "" if self.by is None else f":{display(self.by)}"
        return f"{self.kind}({', '.join(map(display, self.variables))}){by}"


def read_smooth(call: Call) -> SmoothSpec:
    given = {key: node for key, node in call.keywords if node not in (Literal(None), Name("NA"))}
    for key in given.keys() - ARGUMENTS[call.function]:
        raise unknown("argument", key, ARGUMENTS[call.function], str(call))
    arguments = _Arguments(call, given)
    variables = call.arguments
    match variables:
        case (Call("cbind", inner, ()),) if call.function == "qss":
            variables = inner
    if not variables or any(isinstance(node, Literal) for node in variables):
        raise QAMError(f"{call} needs covariates; other arguments go by name, as in k=10.")
    if len(set(variables)) < len(variables):
        raise QAMError(f"{call} names a covariate twice.")
    tensor = call.function in ("te", "ti")
    sp = arguments.numbers("lambda" if call.function == "qss" else "sp")
    if call.function == "qss" and (len(variables) > 2 or any(value < 0 for value in sp)):
        raise QAMError(f"{call} takes one or two covariates, and a lambda that is not negative.")
    if any(value > 1e100 for value in sp):
        raise QAMError(f"In {call}, λ passes the limit of 1e100.")
    return SmoothSpec(
        call,
        _tensor_margins(variables, arguments) if tensor else (_margin(variables, arguments),),
        given.get("by"),
        sp,
        tuple(map(bool, arguments.numbers("fx"))),
        _inner_basis(call, given.get("xt")),
    )


@dataclass(frozen=True)
class _Arguments:
    call: Call
    given: dict[str, Node]

    def values(self, key: str) -> tuple[Any, ...]:
        if key not in self.given:
            return ()
        value = evaluate(self.given[key], {}, {"list": lambda *items: _Nested(items)})
        return value if isinstance(value, tuple) else (np.asarray(value).item(),)

    def numbers(self, key: str, values: tuple[Any, ...] | None = None) -> tuple[float, ...]:
        values = self.values(key) if values is None else values
        if not all(isinstance(v, int | float) and np.isfinite(v) for v in values):
            raise self.invalid(key, "must be finite numbers")
        return tuple(map(float, values))

    def counts(self, key: str, values: tuple[Any, ...] | None = None) -> tuple[int, ...]:
        numbers = self.numbers(key, values)
        if not all(value.is_integer() for value in numbers):
            raise self.invalid(key, "must be whole numbers")
        return tuple(map(int, numbers))

    def sizes(self) -> tuple[int | None, ...]:
        sizes = tuple(None if value in (None, -1) else value for value in self.values("k"))
        for k in self.counts("k", tuple(size for size in sizes if size is not None)):
            if not 2 <= k <= _limits.BASIS_SIZE:
                raise self.invalid("k", f"must lie between 2 and the limit of {_limits.BASIS_SIZE}")
        return tuple(None if size is None else int(size) for size in sizes)

    def choices(self, key: str, what: str, known: tuple[str, ...]) -> tuple[str, ...]:
        for value in self.values(key):
            if value not in known:
                raise unknown(what, value, known, str(self.call))
        return self.values(key)

    def period(self, values: tuple[Any, ...]) -> tuple[float, ...]:
        ends = self.numbers("period", values)
        if len(ends) > 2 or (ends and ends[-1] <= (0, *ends)[-2]):
            raise self.invalid("period", "must be a positive length, or c(start, end)")
        return ends

    def each(self, key: str, values: tuple[Any, ...], margins: int, default: Any) -> list[Any]:
        if len(values) not in (0, 1, margins):
            raise self.invalid(key, f"must have one value, or one per margin ({margins})")
        return list(values) if len(values) == margins else [(*values, default)[0]] * margins

    def invalid(self, key: str, rule: str) -> QAMError:
        return QAMError(f"In {self.call}, {key} {rule}.")


class _Nested(tuple[Any, ...]):
    """R's list(): unlike c(), it keeps its items apart."""


def _margin(variables: tuple[Node, ...], arguments: _Arguments) -> MarginSpec:
    (bs,) = arguments.each("bs", arguments.choices("bs", "basis", BASES), 1, None)
    (k,) = arguments.each("k", arguments.sizes(), 1, None)
    codes = arguments.choices("constraint", "constraint", CONSTRAINTS)
    (constraint,) = arguments.each("constraint", codes, 1, "N")
    (scale,) = arguments.each("scale", arguments.numbers("scale"), 1, True)
    period = arguments.period(arguments.values("period"))
    orders = arguments.counts("m", tuple(v for v in arguments.values("m") if v is not None))
    return MarginSpec(variables, bs, k, orders, period, constraint.strip("N"), bool(scale))


def _tensor_margins(variables: tuple[Node, ...], arguments: _Arguments) -> tuple[MarginSpec, ...]:
    dimensions = arguments.counts("d") or (1,) * len(variables)
    if sum(dimensions) != len(variables) or min(dimensions) < 1:
        raise arguments.invalid("d", "must add up to the number of covariates")
    count, ends = len(dimensions), np.cumsum(dimensions)
    bases = arguments.each("bs", arguments.choices("bs", "basis", BASES), count, None)
    sizes = arguments.each("k", arguments.sizes(), count, None)
    orders = arguments.each("m", arguments.values("m"), count, None)
    periods = arguments.values("period")
    if isinstance(periods, _Nested):
        periods = tuple(arguments.each("period", periods, count, None))
    else:
        periods = tuple(periods if bs in ("cc", "cp") else None for bs in bases)
        if "period" in arguments.given and not any(periods):
            raise arguments.invalid("period", "needs a cyclic margin, bs='cc' or bs='cp'")
    return tuple(
        MarginSpec(
            variables[ends[j] - dimensions[j] : ends[j]],
            bases[j],
            sizes[j],
            arguments.counts("m", _as_tuple(orders[j])),
            arguments.period(_as_tuple(periods[j])),
        )
        for j in range(count)
    )


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return () if value is None else tuple(np.atleast_1d(value).tolist())


def _inner_basis(call: Call, xt: Node | None) -> str | None:
    match xt:
        case None:
            return None
        case Literal(str(name)) | Call("list", (), (("bs", Literal(str(name))),)):
            if name not in BASES:
                raise unknown("basis", name, BASES, str(call))
            return name
    raise QAMError(f"In {call}, xt can only name the basis of a factor smooth: xt=list(bs='cr').")
