"""What a smooth term asks for: the arguments of s(), te(), ti(), t2() and qss(), checked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qam import _limits
from qam._bases.registry import BASES, BasisKind, BasisSpec
from qam._errors import QAMError, unknown
from qam._formula.expressions import evaluate
from qam._formula.syntax import Call, Dot, Literal, Name, Node, display

TENSORS = ("te", "ti", "t2")
_SHARED = ("k", "bs", "m", "by", "sp", "fx", "period", "id", "xt", "knots")
ARGUMENTS = {
    "s": (*_SHARED, "constraint", "scale", "pc", "widen"),
    "te": (*_SHARED, "d", "pc"),
    "ti": (*_SHARED, "d", "mc"),
    "t2": (*_SHARED, "d", "pc", "full", "ord"),
    "qss": ("lambda", "constraint"),
}
_CONSTRAINTS = ("N", "I", "D", "V", "C", "VI", "VD", "CI", "CD")
_SOAP_FILMS = ("so", "sf", "sw")
_EXTRAS = ("bs", "max.knots", "nb", "seed")


@dataclass(frozen=True)
class MarginSpec(BasisSpec):
    """One basis of a smooth, with the covariates that it is of."""

    variables: tuple[Node, ...]
    neighbours: Node | None = None  # their list, or its name


@dataclass(frozen=True)
class SmoothSpec:
    source: Call
    kind: str  # the function that writes it, or that a time term stands for
    margins: tuple[MarginSpec, ...]
    by: Node | None
    sp: tuple[float, ...]  # negative: to be chosen
    fx: tuple[bool, ...]
    inner_bs: str | None  # the spline inside a factor smooth
    id: str | None = None  # smooths with the same one share their λ
    pc: tuple[float, ...] = ()  # the point at which it is zero
    centred: tuple[bool, ...] = ()  # ti's `mc`: the margins that lose their constant
    full: bool = False  # t2: a λ for each unpenalised function of a margin
    orders: tuple[int, ...] = ()  # t2's `ord`: how many margins may be curved at once
    widen: bool = False  # a random effect: for the next row of a level, and not the level itself
    name: str = ""  # the label of a time term,
    time: Node | None = None  # and its time

    @property
    def is_by_level(self) -> bool:
        """Whether it is a random effect, or a curve for each level of its own factor."""
        return self.kind == "s" and self.margins[0].basis.is_by_level

    @property
    def is_remainder(self) -> bool:
        return any(margin.basis.is_remainder for margin in self.margins)

    @property
    def is_drift(self) -> bool:
        """Whether it is the change of a cycle over time."""
        return self.kind == "ti" and self.time in self.variables

    @property
    def is_trend(self) -> bool:
        return self.source.function == "trend"

    @property
    def variables(self) -> tuple[Node, ...]:
        return tuple(node for margin in self.margins for node in margin.variables)

    @property
    def inputs(self) -> tuple[Node, ...]:
        """Its covariates, and any `by`."""
        return (*self.variables, *([self.by] if self.by else []))

    def basis_of(self, margin: MarginSpec) -> BasisKind:
        """The basis of a margin's curves, which for a factor smooth is the inner one."""
        return BASES[self.inner_bs] if margin.basis.has_inner_basis else margin.basis

    @property
    def label(self) -> str:
        by = "" if self.by is None else f":{display(self.by)}"
        name = "remainder" if self.is_remainder else self.kind
        return self.name or f"{name}({', '.join(map(display, self.variables))}){by}"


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
    tensor = call.function in TENSORS
    sp = arguments.numbers("lambda" if call.function == "qss" else "sp")
    if call.function == "qss" and (len(variables) > 2 or any(value < 0 for value in sp)):
        raise QAMError(f"{call} takes one or two covariates, and a lambda that is not negative.")
    if any(value > 1e100 for value in sp):
        raise QAMError(f"In {call}, λ passes the limit of 1e100.")
    margins = _tensor_margins(variables, arguments) if tensor else (_margin(variables, arguments),)
    if any(margin.basis.is_remainder for margin in margins):
        _check_remainder(call, given)
    margins, inner_bs = _with_extras(margins, arguments)
    margins = _with_knots(margins, inner_bs, arguments)
    (shared,) = arguments.each("id", arguments.values("id"), 1, None)
    (full,) = arguments.each("full", arguments.numbers("full"), 1, False)
    (widen,) = arguments.each("widen", arguments.numbers("widen"), 1, False)
    if widen and (margins[0].bs != "re" or len(variables) > 1 or "by" in given):
        raise arguments.invalid("widen", "is for the random effect of one factor, s(g, bs='re')")
    point = arguments.by_covariate("pc")
    if point and [len(point.get(node, ())) for node in variables] != [1] * len(variables):
        raise arguments.invalid("pc", "must have one value for each covariate")
    return SmoothSpec(
        call,
        call.function,
        margins,
        given.get("by"),
        sp,
        tuple(map(bool, arguments.numbers("fx"))),
        inner_bs,
        None if shared is None else str(shared).removesuffix(".0"),
        tuple(point[node][0] for node in variables if point),
        tuple(map(bool, arguments.each("mc", arguments.numbers("mc"), len(margins), True))),
        bool(full),
        arguments.counts("ord"),
        bool(widen),
    )


def _check_remainder(call: Call, given: dict[str, Node]) -> None:
    if call.function != "s" or (len(call.arguments) < 2 and call.arguments != (Dot(),)):
        raise QAMError(
            f"{call} cannot be a remainder, which is one joint smooth of two or more covariates, "
            "as in s(x1, x2, x3, bs='remainder')."
        )
    for key in sorted(given.keys() - {"bs", "k", "sp", "fx"}):
        raise QAMError(f"In {call}, a remainder takes no {key}; it takes k, sp and fx.")


@dataclass(frozen=True)
class _Arguments:
    call: Call
    given: dict[str, Node]

    def values(self, key: str) -> tuple[Any, ...]:
        if key not in self.given:
            return ()
        value = evaluate(
            self.given[key], {}, {"list": lambda *items: _Nested(items), "rep": _repeated}
        )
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

    def orders(self, values: tuple[Any, ...]) -> tuple[float, ...]:
        """`m`, in which an NA at the end leaves that entry to the basis."""
        given = tuple(value for value in values if value is not None)
        if given != values[: len(given)]:
            raise self.invalid("m", "has NA before a number; give both")
        return self.numbers("m", given)

    def choices(self, key: str, what: str, known: tuple[str, ...]) -> tuple[str, ...]:
        for value in self.values(key):
            if value not in known:
                raise unknown(what, value, known, str(self.call))
        return self.values(key)

    def bases(self) -> tuple[str, ...]:
        for name in set(self.values("bs")) & set(_SOAP_FILMS):
            raise self.invalid("bs", f"is {name!r}, a soap film, which qam lacks. Use bs='tp'")
        return self.choices("bs", "basis", tuple(sorted(filter(None, BASES))))

    def period(self, values: tuple[Any, ...]) -> tuple[float, ...]:
        ends = self.numbers("period", values)
        if len(ends) > 2 or (ends and ends[-1] <= (0, *ends)[-2]):
            raise self.invalid("period", "must be a positive length, or c(start, end)")
        return ends

    def each(self, key: str, values: tuple[Any, ...], margins: int, default: Any) -> list[Any]:
        if len(values) not in (0, 1, margins):
            raise self.invalid(key, f"must have one value, or one per margin ({margins})")
        return list(values) if len(values) == margins else [(*values, default)[0]] * margins

    def by_covariate(self, key: str) -> dict[Node, tuple[float, ...]]:
        """From `list(x=..., z=...)`. Plain numbers are a lone covariate's, or one for each."""
        node, names = self.given.get(key), {display(node): node for node in self.call.arguments}
        if not (isinstance(node, Call) and node.function == "list"):
            values, nodes = self.numbers(key), self.call.arguments
            if values and len(nodes) > 1 and (key == "knots" or len(values) != len(nodes)):
                raise self.invalid(key, f"must name its covariates, as in list({nodes[0]}=...)")
            parts = [values] if len(nodes) == 1 else [(value,) for value in values]
            return dict(zip(nodes, parts, strict=True)) if values else {}
        given = dict(zip(names, node.arguments, strict=False)) | dict(node.keywords)
        for name in given.keys() - names.keys():
            raise unknown("covariate", name, names, f"{key} of {self.call}")
        return {names[n]: _Arguments(self.call, {key: v}).numbers(key) for n, v in given.items()}

    def invalid(self, key: str, rule: str) -> QAMError:
        return QAMError(f"In {self.call}, {key} {rule}.")


class _Nested(tuple[Any, ...]):
    """R's list(): unlike c(), it keeps its items apart."""


def _repeated(values: Any, times: Any) -> tuple[Any, ...]:
    if times not in range(most := _limits.BASIS_SIZE // max(np.size(values), 1)):
        raise QAMError(f"rep() repeats a whole number of times below {most}, not {times!r}.")
    return _as_tuple(values) * int(times)


def _margin(variables: tuple[Node, ...], arguments: _Arguments) -> MarginSpec:
    (bs,) = arguments.each("bs", arguments.bases(), 1, None)
    (k,) = arguments.each("k", arguments.sizes(), 1, None)
    codes = arguments.choices("constraint", "constraint", _CONSTRAINTS)
    (constraint,) = arguments.each("constraint", codes, 1, "N")
    (scale,) = arguments.each("scale", arguments.numbers("scale"), 1, True)
    period = arguments.period(arguments.values("period"))
    orders = arguments.orders(arguments.values("m"))
    shape = constraint.strip("N")
    return MarginSpec(
        variables, bs=bs, k=k, m=orders, period=period, constraint=shape, scale=bool(scale)
    )


def _tensor_margins(variables: tuple[Node, ...], arguments: _Arguments) -> tuple[MarginSpec, ...]:
    dimensions = arguments.counts("d") or (1,) * len(variables)
    if sum(dimensions) != len(variables) or min(dimensions) < 1:
        raise arguments.invalid("d", "must add up to the number of covariates")
    count, ends = len(dimensions), np.cumsum(dimensions)
    bases = arguments.each("bs", arguments.bases(), count, None)
    sizes = arguments.each("k", arguments.sizes(), count, None)
    orders = arguments.each("m", arguments.values("m"), count, None)
    periods = arguments.values("period")
    if isinstance(periods, _Nested):
        periods = tuple(arguments.each("period", periods, count, None))
    else:
        periods = tuple(periods if BASES[bs].is_cyclic else None for bs in bases)
        if "period" in arguments.given and not any(periods):
            raise arguments.invalid("period", "needs a cyclic margin, bs='cc' or bs='cp'")
    return tuple(
        MarginSpec(
            variables[ends[j] - dimensions[j] : ends[j]],
            bs=bases[j],
            k=sizes[j],
            m=arguments.orders(_as_tuple(orders[j])),
            period=arguments.period(_as_tuple(periods[j])),
        )
        for j in range(count)
    )


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return () if value is None else tuple(np.atleast_1d(value).tolist())


def _with_knots(
    margins: tuple[MarginSpec, ...], inner_bs: str | None, arguments: _Arguments
) -> tuple[MarginSpec, ...]:
    knots, found = arguments.by_covariate("knots"), []
    for margin in margins:
        own = tuple(knots[node] for node in margin.variables if node in knots)
        if own and BASES[inner_bs or margin.bs].is_cyclic:  # the outer two are one point
            if margin.period:
                raise arguments.invalid("knots", "set the period, so give only one of them")
            margin = replace(margin, period=arguments.period((min(own[0]), max(own[0]))))
            own = own if len(own[0]) > 2 else ()
        found.append(replace(margin, knots=own))
    return tuple(found)


def _with_extras(
    margins: tuple[MarginSpec, ...], arguments: _Arguments
) -> tuple[tuple[MarginSpec, ...], str | None]:
    """mgcv's `xt`: one list for all margins, or a list of lists. Also a factor smooth's basis."""
    xt, inner_bs, found, used = arguments.given.get("xt"), None, [], set[str]()
    listed = xt.arguments if isinstance(xt, Call) and xt.function == "list" else ()
    each = [_extras(node, arguments) for node in arguments.each("xt", listed, len(margins), xt)]
    for margin, extras in zip(margins, each, strict=True):
        values = _Arguments(arguments.call, extras)
        if "bs" in extras and margin.basis.has_inner_basis:
            (inner_bs,) = values.each("bs", values.bases(), 1, None)
            used.add("bs")
        if "nb" in extras and margin.basis.needs_neighbours:
            margin, used = replace(margin, neighbours=extras["nb"]), used | {"nb"}
        if BASES[inner_bs or margin.bs].is_radial:
            (most,) = values.each("max.knots", values.counts("max.knots"), 1, None)
            if most is not None and most < 1:
                raise arguments.invalid("max.knots", "must be positive")
            margin, used = replace(margin, most_knots=most), used | {"max.knots", "seed"}
        found.append(margin)
    for key in {key for extras in each for key in extras} - used:
        users = {"bs": "bs='fs' and 'sz'", "nb": "bs='mrf'"}.get(key, "the radial bases")
        raise arguments.invalid("xt", f"has {key}, which applies only to {users}")
    return tuple(found), inner_bs


def _extras(node: Node | None, arguments: _Arguments) -> dict[str, Node]:
    match node:
        case None | Literal(None):
            return {}
        case Literal(str()):
            return {"bs": node}
        case Name():
            return {"nb": node}
        case Call("list", ()):
            for key in dict(node.keywords).keys() - set(_EXTRAS):
                raise unknown("item", key, _EXTRAS, f"xt of {arguments.call}")
            return dict(node.keywords)
    raise arguments.invalid("xt", "must be a list with names, such as xt=list(bs='cr')")
