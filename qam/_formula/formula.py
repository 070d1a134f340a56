"""A formula's text to its terms."""

from collections.abc import Sequence
from dataclasses import dataclass

from qam._errors import QAMError
from qam._formula.algebra import Algebra, Product
from qam._formula.smooths import ARGUMENTS, SmoothSpec, read_smooth
from qam._formula.syntax import Call, Chain, Dot, Name, Node, parse, walk
from qam._response.kinds import read_response

EXPANSIONS = ("poly", "ns", "bs")  # parametric factors with several columns


@dataclass(frozen=True)
class Formula:
    text: str
    response: Node
    intercept: bool
    parametric: tuple[Product, ...]
    smooths: tuple[SmoothSpec, ...]
    offsets: tuple[Node, ...]
    # s(.), and the columns that it stands for. They count as lines until their values are known.
    smooth_dot: tuple[Call, tuple[Name, ...]] | None = None
    dotted: tuple[Name, ...] = ()  # the columns that only a dot brought in
    event: Node | None = None  # of Surv(response, event)
    side: int = 1  # on which a censored row's response lies

    @property
    def outcomes(self) -> list[Node]:
        return [self.response] if self.event is None else [self.response, self.event]

    @property
    def left(self) -> str:
        """What stands before the ~."""
        kind = ", type='left'" * (self.side < 0)
        return (
            str(self.response)
            if self.event is None
            else f"Surv({self.response}, {self.event}{kind})"
        )

    def rewritten(self, more: Sequence[str] = (), without: Sequence[Node] = ()) -> "Formula":
        """With every term spelled out, further terms added, and some lone covariates taken away."""
        products = (p for p in self.parametric if len(p) > 1 or p[0] not in without)
        terms = [
            *(str(spec.source) for spec in self.smooths),
            *more,
            *(":".join(map(str, product)) for product in sorted(products, key=len)),
            *(f"offset({node})" for node in self.offsets),
        ]
        right = " + ".join(terms or ["1"]) + ("" if self.intercept else " - 1")
        return read_formula(f"{self.left} ~ {right}", [])

    @property
    def covariates(self) -> list[Node]:
        nodes = [covariate_of(node) for product in self.parametric for node in product]
        nodes += [node for smooth in self.smooths for node in smooth.inputs]
        return list(dict.fromkeys([*nodes, *self.offsets]))


def is_expansion(node: Node) -> bool:
    return isinstance(node, Call) and node.function in EXPANSIONS and bool(node.arguments)


def covariate_of(node: Node) -> Node:
    return node.arguments[0] if isinstance(node, Call) and is_expansion(node) else node


def read_formula(text: str, columns: Sequence[str]) -> Formula:
    """`columns` are what a dot stands for."""
    if not isinstance(text, str):
        raise QAMError(f"The formula must be text such as 'y ~ s(x)', not {type(text).__name__}.")
    tree = parse(text) if text.count("~") else None
    if not isinstance(tree, Chain) or tree.operators != ("~",):
        raise QAMError(f"A formula has one '~' after its response, as in 'y ~ s(x)': {text!r:.80}")
    left, right = tree.operands
    response, event, side = read_response(left)
    in_response = {part.name for part in walk(left) if isinstance(part, Name)}
    algebra = Algebra([Name(column) for column in columns if column not in in_response])
    intercept, products = algebra.expand(right)
    parametric, smooths, offsets = [], [], []
    for product in products:
        if product in ((response,), (event,)):
            raise QAMError(f"The response {product[0]} also stands among the terms.")
        special = [
            n for n in product if isinstance(n, Call) and n.function in (*ARGUMENTS, "offset")
        ]
        if not special:
            parametric.append(product)
        elif len(product) > 1:
            raise QAMError(f"{special[0]} cannot enter an interaction; use by=, te() or ti().")
        elif special[0].function != "offset":
            smooths.append(read_smooth(special[0]))
        elif len(special[0].arguments) == 1 and not special[0].keywords:
            offsets.append(special[0].arguments[0])
        else:
            raise QAMError(f"offset() takes one argument, but the formula has {special[0]}.")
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
    return Formula(
        text,
        response,
        intercept,
        tuple(parametric),
        tuple(smooths),
        tuple(offsets),
        smooth_dot,
        dotted,
        event,
        side,
    )


def _with_own_term(
    parametric: Sequence[Product], smooths: Sequence[SmoothSpec], offsets: Sequence[Node]
) -> set[Node]:
    """The columns whose main effect the formula gives elsewhere. An interaction gives none."""
    nodes = [*offsets, *(product[0] for product in parametric if len(product) == 1)]
    for spec in smooths:
        interacts = len(spec.variables) > 1 and (spec.is_by_level or spec.kind == "ti")
        nodes += spec.variables if not interacts else ()
    return {part for node in nodes for part in walk(node)}
