"""trend() and season(), as the smooths that they stand for."""

from collections.abc import Iterator
from dataclasses import replace

from qam._errors import QAMError, unknown
from qam._formula.clock import CYCLES
from qam._formula.smooths import MarginSpec, SmoothSpec, read_smooth
from qam._formula.syntax import Call, Dot, Literal, Node, display, vector

TIME_TERMS = {"trend": ("by", "k", "sp"), "season": ("by", "k", "sp", "tz")}
DRIFT = "drift"

_DRIFT_KNOTS = 8
_SIZES = {"daily": 24, "yearly": 24}  # of a cycle's basis at the start,
_SIZES_IN_PAIRS = {"daily": 12, "yearly": 12}  # and in an interaction or for each series


def read_time_term(call: Call) -> SmoothSpec:
    """A season() that names no cycle is only a placeholder, until the data's span and step are known."""
    given = dict(call.keywords)
    for key in given.keys() - TIME_TERMS[call.function]:
        raise unknown("argument", key, TIME_TERMS[call.function], str(call))
    time, *named = call.arguments or (Dot(),)
    if isinstance(time, Dot | Literal) or (named and call.function == "trend"):
        raise QAMError(f"{call} needs one column of times, as in {call.function}(when).")
    parts, by = parts_of(call), given.get("by")
    if call.function == "season" and not parts and given.keys() & {"k", "sp"}:
        raise QAMError(f"In {call}, k and sp need one cycle, as in season({time}, 'yearly', k=40).")
    if by is not None and len(parts) > 1:
        raise QAMError(f"In {call}, by= takes one cycle, and no interaction or drift.")
    own = tuple((key, given[key]) for key in ("k", "sp") if key in given)
    if parts:
        spec = _cycles(time, parts, by, own, given.get("tz"))
    elif by is None:
        spec = read_smooth(Call("s", (time,), own))
    else:
        spec = read_smooth(Call("s", (time, by), (("bs", Literal("fs")), *own)))
    shown = ", ".join([display(time), *map(repr, parts)])
    label = f"{call.function}({shown})" + ("" if by is None else f":{display(by)}")
    return replace(spec, source=call, name=label, time=time)


def parts_of(call: Call) -> tuple[str, ...]:
    """The cycles that a season() names, and whether they drift."""
    known = (*CYCLES, DRIFT)
    parts = tuple(str(n.value) if isinstance(n, Literal) else str(n) for n in call.arguments[1:])
    for part in set(parts) - set(known):
        raise unknown("cycle", part, known, str(call))
    if len(set(parts)) < len(parts) or len(parts) > 2 or parts[:1] == (DRIFT,):
        raise QAMError(
            f"{call} must name one cycle, two that interact, or a cycle and then 'drift', as in "
            f"season({call.arguments[0]}, 'yearly', 'drift')."
        )
    return parts


def _cycles(
    time: Node,
    parts: tuple[str, ...],
    by: Node | None,
    own: tuple[tuple[str, Node], ...],
    zone: Node | None,
) -> SmoothSpec:
    """A cyclic curve or shrunk levels for each cycle. A drift is a random walk along the time."""
    zoned = () if zone is None else (("tz", zone),)
    nodes = tuple(time if p == DRIFT else Call(CYCLES[p].function, (time,), zoned) for p in parts)
    margins = list(
        _margins(nodes, parts, _SIZES if len(parts) == 1 and not by else _SIZES_IN_PAIRS)
    )
    if by is None:
        spec = read_smooth(Call("s" if len(parts) == 1 else "ti", nodes, own))
        pairs = zip(margins, spec.margins, strict=True)
        return replace(spec, margins=tuple(replace(ours, k=asked.k) for ours, asked in pairs))
    (cycle,) = margins
    curves = ("bs", Literal("fs")), ("xt", Literal("cc")), ("period", vector(cycle.period))
    keywords = curves if cycle.period else (("bs", Literal("re")),)
    spec = read_smooth(Call("s", (*nodes, by), (*keywords, *own)))
    return replace(spec, margins=(replace(spec.margins[0], usual_k=cycle.usual_k),))


def _margins(
    nodes: tuple[Node, ...], parts: tuple[str, ...], sizes: dict[str, int]
) -> Iterator[MarginSpec]:
    for node, part in zip(nodes, parts, strict=True):
        if part == DRIFT:
            yield MarginSpec((node,), bs="bs", m=(1, 1), usual_k=_DRIFT_KNOTS)
        elif period := CYCLES[part].period:
            yield MarginSpec((node,), bs="cc", period=period, usual_k=sizes[part])
        else:
            yield MarginSpec((node,), bs="rk")
