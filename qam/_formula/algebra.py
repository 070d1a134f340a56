"""The algebra of terms (Wilkinson and Rogers 1973), and the coding of their factors, as in R."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import chain

import pandas as pd

from qam import _limits
from qam._errors import QAMError
from qam._formula.syntax import GROUP, Call, Chain, Dot, Literal, Name, Node, Prefix, children, walk

Product = tuple[Node, ...]

_OPERATORS = ("+", "-", "*", "/", ":", "^", "%in%")


class Algebra:
    """The intercept is no term. Each 0 or 1 switches it, wherever it stands, and the last one wins."""

    def __init__(self, others: list[Name]) -> None:
        self.others = others  # what a dot stands for
        self.removed: set[Node] = set()
        self._intercept = True

    def expand(self, right: Node) -> tuple[bool, list[Product]]:
        products = sorted(self._terms(right, adds=True), key=len)
        return self._intercept, products

    def _terms(self, node: Node, adds: bool) -> list[Product]:
        match node:
            case Literal(float(value)) if value in (0, 1):
                self._intercept = adds == bool(value)
                return []
            case Literal():
                raise QAMError(f"{node} is not a term. Put arithmetic in I(), as in I(2 * x).")
            case Dot():
                return _distinct((name,) for name in self.others)
            case Call() if node.function == GROUP:
                return self._terms(node.arguments[0], adds)
            case Prefix("+" | "-"):
                return self._applied([], node.operator, node.operand, adds)
            case Chain() if node.operators[0] == "|":
                raise QAMError(f"Write the random effect {node} as s(group, bs='re').")
            case Chain() if node.operators[0] == "^":
                return self._power(node, adds)
            case Chain() if not set(node.operators).isdisjoint(_OPERATORS):
                multiplies = node.operators[0] not in "+-"
                has_number = any(isinstance(operand, Literal) for operand in node.operands)
                if (multiplies and has_number) or not set(node.operators).issubset(_OPERATORS):
                    raise QAMError(f"Put arithmetic in I(), as in I({node}).")
                terms = self._terms(node.operands[0], adds)
                for operator, operand in zip(node.operators, node.operands[1:], strict=True):
                    terms = self._applied(terms, operator, operand, adds)
                return terms
        return [(node,)]

    def _applied(self, left: list[Product], operator: str, node: Node, adds: bool) -> list[Product]:
        right = self._terms(node, adds != (operator == "-"))
        if operator == "-":
            self.removed.update(part for term in right if len(term) == 1 for part in walk(term[0]))
            gone = set(map(frozenset, right))
            return [term for term in left if frozenset(term) not in gone]
        if operator == "+":
            return _distinct(chain(left, right))
        match operator:
            case ":":
                return _crossed(left, right)
            case "*":
                return _distinct(chain(left, right, _crossed(left, right)))
            case "/":
                return _distinct(chain(left, _crossed([sum(left, ())], right)))
        return _crossed([sum(right, ())], left)  # %in%

    def _power(self, node: Chain, adds: bool) -> list[Product]:
        base, power = node.operands
        if power not in [Literal(float(order)) for order in range(1, 10)]:
            raise QAMError(f"{node} is not a product of terms. For a power write I({node}).")
        terms = result = self._terms(base, adds)
        if len(terms) == 1 and Dot() not in walk(base) and not _is_sum(base):
            raise QAMError(
                f"In a formula {node} means interactions, not a power. For a power, write "
                f"I({node})."
            )
        for _ in range(int(str(power)) - 1):
            result = _crossed(result, terms)
        return result


def _is_sum(node: Node) -> bool:
    return any(isinstance(part, Chain) and part.operators[0] in "+-" for part in children(node))


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    return _distinct(tuple(dict.fromkeys((*a, *b))) for a in left for b in right)


def _distinct(products: Iterable[Product]) -> list[Product]:
    found: dict[frozenset[Node], Product] = {}
    for product in products:
        found.setdefault(frozenset(product), product)
        if len(found) > _limits.FORMULA_TERMS:
            raise QAMError(
                f"The formula expands past the limit of {_limits.FORMULA_TERMS:,} terms."
            )
    return list(found.values())


Coding = tuple[tuple[tuple[int, bool], ...], ...]


@lru_cache(maxsize=64)
def codings(
    products: tuple[tuple[int, ...], ...], factors: frozenset[int], intercept: bool
) -> tuple[Coding, ...]:
    """How formulaic codes each product of numbered covariates so that the design has full rank.

    Each product becomes one or more groups of columns. A group lists (covariate, reduced), where a
    reduced factor drops its first level. formulaic sees only placeholder names, so it can run nothing.
    """
    if not factors or (intercept and all(len(product) == 1 for product in products)):
        return tuple((tuple((j, j in factors) for j in product),) for product in products)
    import formulaic

    terms = [":".join(f"v{j}" for j in product) for product in products]
    tiny = {
        f"v{j}": pd.Categorical(["a", "b"]) if j in factors else [0.0, 1.0]
        for product in products
        for j in product
    }
    formula = formulaic.Formula(" + ".join([str(int(intercept)), *terms]))
    structure = formula.get_model_matrix(pd.DataFrame(tiny), output="numpy").model_spec.structure
    return tuple(
        tuple(
            tuple((int(part.factor.expr[1:]), part.reduced) for part in group.factors)
            for group in term.scoped_terms
        )
        for term in structure[int(intercept) :]
    )
