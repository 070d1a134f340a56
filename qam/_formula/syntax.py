"""A parser for the R expressions found in formulas.

Python's own parser cannot read `Solar.R`, `lambda=` or `x^2` as R means them, and `eval` would run
anything. This one builds a tree of names, literals, calls and operators, and nothing else.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from qam import _limits
from qam._errors import QAMError


@dataclass(frozen=True)
class Name:
    name: str

    def __str__(self) -> str:
        plain = re.fullmatch(_NAME, self.name) and self.name not in (*_KEYWORDS, ".")
        return self.name if plain else _quote(self.name, "`")


@dataclass(frozen=True)
class Literal:
    value: float | bool | str | None

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return _quote(self.value, "'")
        if isinstance(self.value, bool) or self.value is None:
            return {True: "TRUE", False: "FALSE", None: "NULL"}[self.value]
        return repr(self.value).removesuffix(".0")


@dataclass(frozen=True)
class Dot:
    """All the other columns."""

    def __str__(self) -> str:
        return "."


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def __str__(self) -> str:
        named = (f"{Name(key)}={value}" for key, value in self.keywords)
        return f"{self.function}({', '.join((*map(str, self.arguments), *named))})"


@dataclass(frozen=True)
class Prefix:
    operator: str
    operand: "Node"

    def __str__(self) -> str:
        return f"{self.operator}{self.operand}"


@dataclass(frozen=True)
class Chain:
    """Operands joined by operators of one precedence; flat, so that a long sum is not deep."""

    operands: tuple["Node", ...]
    operators: tuple[str, ...]

    def __str__(self) -> str:
        spaced = (op if op in ("^", ":") else f" {op} " for op in self.operators)
        return "".join(f"{a}{op}" for a, op in zip(self.operands, (*spaced, ""), strict=True))


Node = Name | Literal | Dot | Call | Prefix | Chain
LONG = 2**53  # from here on, floats skip whole numbers

GROUP = ""  # parentheses are a call of the function with no name

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_KEYWORDS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "NULL": None}
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?:(?:base|stats|splines|survival|mgcv|quantreg)::)?(?P<name>{_NAME})
      | (?P<quoted>`(?:[^`\\]|\\.)+`)
      | (?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
      | (?P<operator>\*\*|%in%|%%|%/%|[<>=!]=|[-+*/^:~(),=<>&|!\[\]])
    )""",
    re.VERBOSE,
)
_LOOSEST_FIRST = ("~", "|", "&", "< > <= >= == !=", "+ -", "* /", "%in% %% %/%", ":", "^")
_PRECEDENCE = {op: rank for rank, ops in enumerate(_LOOSEST_FIRST) for op in ops.split()}
_PREFIX_BINDS = {"-": _PRECEDENCE["^"], "+": _PRECEDENCE["^"], "!": _PRECEDENCE["=="]}


def parse(text: str) -> Node:
    if len(text) > _limits.FORMULA_CHARACTERS:
        raise QAMError(
            f"The formula has {len(text):,} characters; the limit is "
            f"{_limits.FORMULA_CHARACTERS:,}."
        )
    parser = _Parser(text)
    tree = parser.expression(0)
    parser.expect("")
    return tree


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Call():
            return (*node.arguments, *(value for _, value in node.keywords))
        case Prefix():
            return (node.operand,)
        case Chain():
            return node.operands
    return ()


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def display(node: Node) -> str:
    """A column goes by its own name, without backticks."""
    return node.name if isinstance(node, Name) else str(node)


def vector(values: Iterable[float | str]) -> Call:
    """R's c() of these values."""
    return Call("c", tuple(map(Literal, values)))


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _unquote(token: str) -> str:
    return re.sub(r"""\\([\\`'"])""", r"\1", token[1:-1])


class _Parser:
    """Precedence climbing, with R's precedences."""

    def __init__(self, source: str) -> None:
        self.source = source.rstrip()
        self.tokens: list[tuple[str, str, int]] = []
        self.position = self.depth = 0
        offset = 0
        while offset < len(self.source):
            match = _TOKEN.match(self.source, offset)
            if match is None or match.lastgroup is None:
                raise self.error(offset, "a name, number or operator")
            token = match[match.lastgroup]
            self.tokens.append((match.lastgroup, "^" if token == "**" else token, offset))
            offset = match.end()
        self.tokens += [("end", "", offset)] * 2

    def error(self, offset: int, wanted: str) -> QAMError:
        rest = self.source[offset : offset + 30].strip()
        place = f"at {rest!r}" if rest else "at its end"
        return QAMError(
            f"Cannot read the formula {place}: expected {wanted}. "
            "Put a column name with spaces or symbols in backticks."
        )

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.position + ahead][1]

    def take(self) -> tuple[str, str, int]:
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, wanted: str) -> None:
        _, token, offset = self.take()
        if token != wanted:
            raise self.error(offset, repr(wanted) if wanted else "an operator")

    def expression(self, loosest: int) -> Node:
        self.depth += 1
        if self.depth > _limits.FORMULA_NESTING:
            raise QAMError(f"The formula passes the nesting limit of {_limits.FORMULA_NESTING}.")
        left = self.operand()
        while (rank := _PRECEDENCE.get(self.peek(), -1)) >= loosest:
            operands, operators = [left], []
            while _PRECEDENCE.get(self.peek()) == rank:
                operators.append(self.take()[1])
                right_associative = operators[-1] == "^"
                operands.append(self.expression(rank if right_associative else rank + 1))
            left = Chain(tuple(operands), tuple(operators))
        self.depth -= 1
        return left

    def operand(self) -> Node:
        kind, token, offset = self.take()
        if kind == "number":
            is_long = token.isdecimal() and LONG <= float(token) < 1e100
            return Literal(int(token) if is_long else float(token))
        if kind == "text":
            return Literal(_unquote(token))
        if kind == "quoted":
            return Name(_unquote(token))
        if kind == "name":
            if self.peek() == "(":
                self.take()
                return self.call(token, ")")
            if token in _KEYWORDS:
                return Literal(_KEYWORDS[token])
            return Dot() if token == "." else Name(token)
        if token in _PREFIX_BINDS:
            return Prefix(token, self.expression(_PREFIX_BINDS[token]))
        if token == "[":
            return self.call("c", "]")
        if token == "(":
            inner = self.call(GROUP, ")")
            if len(inner.arguments) == 1 and not inner.keywords:
                return inner
            return Call("c", inner.arguments, inner.keywords)  # a Python tuple
        raise self.error(offset, "a term")

    def call(self, function: str, closer: str) -> Call:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while self.peek() != closer:
            if self.tokens[self.position][0] in ("name", "quoted", "text") and self.peek(1) == "=":
                kind, key, _ = self.take()
                key = key if kind == "name" else _unquote(key)
                self.take()
                if key in keywords:
                    raise QAMError(f"The argument {key!r} is given twice in {function}().")
                keywords[key] = self.expression(1)
            else:
                arguments.append(self.expression(1))
            if self.peek() != ",":
                break
            self.take()
        self.expect(closer)
        return Call(function, tuple(arguments), tuple(keywords.items()))
