"""Which parts of an expression are times, so that a date beside a zoned one starts at local midnight."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from qam._formula.syntax import GROUP, Call, Chain, Literal, Name, Node, walk

KEEP_A_TIME = (GROUP, "I", "c", "ifelse", "pmin", "pmax", "min", "max", "mean")


@dataclass(frozen=True)
class Calendar:
    plain: Collection[str]  # the columns of dates with no zone
    zones: Mapping[str, str | None]  # of the zoned columns; None if they have only offsets from UTC

    def aligned(self, operands: Sequence[Node]) -> tuple[Node, ...]:
        """With each plain date read on the clocks of the zoned time beside it, if there is one."""
        clocks = list(map(self._clock, operands))
        if (name := next(filter(None, clocks), None)) is None:
            return tuple(operands)
        zone = Name(name) if self.zones[name] is None else Literal(self.zones[name])
        return tuple(
            Call("local.time", (node, _stated_zone(node) or zone)) if clock == "" else node
            for node, clock in zip(operands, clocks, strict=True)
        )

    def is_time(self, node: Node) -> bool:
        return self._clock(node) is not None

    def is_date(self, node: Node) -> bool:
        """Whether it is a time with no zone."""
        return self._clock(node) == ""

    def zone_in(self, node: Node) -> str | None:
        """The first named zone among the columns that an expression reads."""
        zones = (self.zones.get(part.name) for part in walk(node) if isinstance(part, Name))
        return next(filter(None, zones), None)

    def _clock(self, node: Node) -> str | None:
        """The zoned column whose time this is; "" for a plain date; None for any other value."""
        match node:
            case Name(name):
                return name if name in self.zones else "" if name in self.plain else None
            case Call("as.Date"):
                return ""
            case Call(function, arguments) if function in KEEP_A_TIME:
                return max((c for c in map(self._clock, arguments) if c is not None), default=None)
            case Chain(operands, operators) if set(operators) <= {"+", "-"}:
                signed = zip(("+", *operators), map(self._clock, operands), strict=True)
                times = [(1 if sign == "+" else -1, c) for sign, c in signed if c is not None]
                # A difference of two times is a duration.
                return max(c for _, c in times) if sum(sign for sign, _ in times) == 1 else None
        return None


def _stated_zone(node: Node) -> Node | None:
    return dict(node.keywords).get("tz") if isinstance(node, Call) else None
