"""A formula as its response and its terms. It is read from text, or built from other terms."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from qam._errors import QAMError
from qam._formula.algebra import Algebra, Product
from qam._formula.smooths import ARGUMENTS, SmoothSpec, read_smooth
from qam._formula.survival import Outcome, read_outcome
from qam._formula.syntax import GROUP, Call, Chain, Dot, Literal, Name, Node, Prefix, parse, walk
from qam._formula.time_terms import TIME_TERMS, read_time_term

EXPANSIONS = ("poly", "ns", "bs")  # parametric factors with several columns

_ONE = Literal(1.0)


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Outcome
    intercept: bool
    parametric: tuple[Product, ...]
    smooths: tuple[SmoothSpec, ...]
    offsets: tuple[Node, ...]
    # s(.), and the columns that it stands for. They count as lines until their values are known.
    smooth_dot: tuple[Call, tuple[Name, ...]] | None = None
    dotted: tuple[Name, ...] = ()  # the columns that only a dot brought in
    functions: tuple[str, ...] = ()  # the user's own, which come before any of the same name

    @property
    def response(self) -> Node:
        return self.outcome.response

    @property
    def outcomes(self) -> list[Node]:
        return self.outcome.nodes

    @property
    def has_remainder(self) -> bool:
        return any(spec.is_remainder for spec in self.smooths)

    @property
    def trends(self) -> list[SmoothSpec]:
        return [spec for spec in self.smooths if spec.is_trend]

    @property
    def left(self) -> Node:
        """What stands before the ~."""
        return self.outcome.written

    def with_terms(self, terms: Sequence[Node]) -> "Formula":
        """The formula that has these terms, with this one's response, offsets and intercept."""
        nodes = [*terms, *(Call("offset", (node,)) for node in self.offsets)] or [_ONE]
        operators = ("+",) * (len(nodes) - 1) + ("-",) * (not self.intercept)
        right = (
            Chain((*nodes, *[_ONE] * (not self.intercept)), operators) if operators else nodes[0]
        )
        return read_formula(Chain((self.left, right), ("~",)), (), self.functions)

    def with_smooths(self, smooths: tuple[SmoothSpec, ...]) -> "Formula":
        """Any dot stays as it is, and the text spells out the other terms."""
        if self.smooth_dot:
            return replace(self, smooths=smooths)
        return replace(replace(self, smooths=smooths).spelled_out(), dotted=self.dotted)

    def spelled_out(
        self, more: Sequence[Node] = (), without: Collection[Product] = ()
    ) -> "Formula":
        """With no dot, with `more` terms, and without some parametric terms."""
        products = (p for p in sorted(self.parametric, key=len) if p not in without)
        return self.with_terms([*(s.source for s in self.smooths), *more, *map(as_term, products)])

    @property
    def covariates(self) -> list[Node]:
        nodes = [covariate_of(node) for product in self.parametric for node in product]
        nodes += [node for smooth in self.smooths for node in smooth.inputs]
        return list(dict.fromkeys([*nodes, *self.offsets]))


def as_term(product: Product) -> Node:
    """A product of covariates, as in a:b. One that holds an operator goes in parentheses."""
    nodes = tuple(Call(GROUP, (n,)) if isinstance(n, Chain | Prefix) else n for n in product)
    return Chain(nodes, (":",) * (len(nodes) - 1)) if len(nodes) > 1 else nodes[0]


def is_na(node: Node) -> Call:
    return Call("is.na", (node,))


def effect_of_missing(node: Node) -> Call:
    """A shrunk contrast between the rows that lack a covariate and those that have it."""
    return Call("s", (is_na(node),), (("bs", Literal("rk")),))


def is_expansion(node: Node) -> bool:
    return isinstance(node, Call) and node.function in EXPANSIONS and bool(node.arguments)


def covariate_of(node: Node) -> Node:
    return node.arguments[0] if isinstance(node, Call) and is_expansion(node) else node


def parse_formula(text: str) -> Chain:
    if not isinstance(text, str):
        raise QAMError(f"The formula must be text such as 'y ~ s(x)', not {type(text).__name__}.")
    tree = parse(text) if text.count("~") else None
    if not isinstance(tree, Chain) or tree.operators != ("~",):
        raise QAMError(f"A formula has one '~' after its response, as in 'y ~ s(x)': {text!r:.80}")
    return tree


def read_formula(
    source: str | Chain, columns: Sequence[str] = (), functions: Collection[str] | None = None
) -> Formula:
    """Read a formula's text, or its syntax tree. A dot stands for the `columns`."""
    text, tree = str(source), source if isinstance(source, Chain) else parse_formula(source)
    left, right = tree.operands
    outcome = read_outcome(left)
    in_response = {part.name for part in walk(left) if isinstance(part, Name)}
    algebra = Algebra([Name(column) for column in columns if column not in in_response])
    intercept, products = algebra.expand(right)
    parametric, smooths, offsets = [], [], []
    functions = tuple(functions or ())
    makers = {*ARGUMENTS, "offset", *(TIME_TERMS.keys() - functions)}
    for product in products:
        if product in ((outcome.response,), (outcome.event,)):
            raise QAMError(
                f"The response {product[0]} also stands among the terms. Remove it from the right "
                "of the '~'."
            )
        special = [n for n in product if isinstance(n, Call) and n.function in makers]
        if not special:
            parametric.append(product)
        elif len(product) > 1:
            raise QAMError(f"{special[0]} cannot enter an interaction; use by=, te() or ti().")
        elif special[0].function in TIME_TERMS:
            smooths.append(read_time_term(special[0]))
        elif special[0].function != "offset":
            smooths.append(read_smooth(special[0]))
        elif len(special[0].arguments) == 1 and not special[0].keywords:
            offsets.append(special[0].arguments[0])
        else:
            raise QAMError(f"offset() takes one argument, but the formula has {special[0]}.")
    for j, spec in enumerate(smooths):
        if spec.is_remainder and spec.variables == (Dot(),):
            in_offsets = {part for node in offsets for part in walk(node)}
            names = tuple(n for n in algebra.others if n not in algebra.removed | in_offsets)
            smooths[j] = read_smooth(replace(spec.source, arguments=names))
    if sum(spec.is_remainder for spec in smooths) > 1:
        raise QAMError(
            "A formula can have only one remainder (a term with bs='remainder'). Put all its "
            "covariates in one term."
        )
    trends = [spec for spec in smooths if spec.is_trend]
    if len({s.time for s in trends}) > 1 or len({s.is_by_level for s in trends}) < len(trends):
        raise QAMError(
            "A formula can have only one trend(). For several kinds of series, give it "
            "by=interaction(a, b)."
        )
    dots = [spec for spec in smooths if spec.kind == "s" and spec.variables == (Dot(),)]
    if len(dots) > 1:
        raise QAMError("A formula can have only one s(.).")
    smooth_dot = None
    if dots:
        smooths.remove(dots[0])
        taken = algebra.removed | _with_own_term(parametric, smooths, offsets)
        names = tuple(name for name in algebra.others if name not in taken)
        smooth_dot, parametric = (dots[0].source, names), [*parametric, *((n,) for n in names)]
    named = set(walk(right))
    dotted = tuple(name for name in algebra.others if name not in named and (name,) in parametric)
    if not (intercept or parametric or smooths or dots):
        raise QAMError(f"The formula {text!r} has nothing to fit.")
    terms = tuple(parametric), tuple(smooths), tuple(offsets)
    return Formula(text, outcome, intercept, *terms, smooth_dot, dotted, functions)


def _with_own_term(
    parametric: Sequence[Product], smooths: Sequence[SmoothSpec], offsets: Sequence[Node]
) -> set[Node]:
    """The columns whose main effect the formula gives elsewhere. An interaction gives none."""
    nodes = [*offsets, *(product[0] for product in parametric if len(product) == 1)]
    for spec in smooths:
        interacts = len(spec.variables) > 1 and (spec.is_by_level or spec.kind == "ti")
        interacts &= not spec.is_trend
        nodes += () if interacts or spec.is_remainder else spec.variables
    return {part for node in nodes for part in walk(node)}
