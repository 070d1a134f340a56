"""Linear terms, factors, polynomials and their interactions."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from qam import _limits
from qam._bases import elementary
from qam._bases.bspline import clamped
from qam._bases.empirical import EmpiricalDistribution
from qam._errors import QAMError, unknown
from qam._formula.algebra import Coding, Product, codings
from qam._formula.expressions import evaluate
from qam._formula.formula import as_term, covariate_of, is_expansion
from qam._formula.syntax import Call, Literal, Node, display
from qam._response.training import Training
from qam._terms.term import Draft, Margin, Term, check_size, compressed

_HIGHEST_DEGREE = 25
_ARGUMENTS = {"poly": ("degree", "raw"), "ns": ("df", "knots"), "bs": ("df", "knots", "degree")}


@dataclass(frozen=True)
class _Factor:
    """One factor of a product, with a name for each column of its full coding."""

    margin: Margin
    name: str
    transform: sparse.csr_array
    suffixes: tuple[str, ...]

    def coded(self, reduced: bool | None) -> tuple[sparse.csr_array, list[str]]:
        """None sums over the levels, which takes the factor out of the product."""
        if reduced is None:
            return sparse.csr_array(np.ones((self.transform.shape[0], 1))), [""]
        if reduced:
            return self.transform[:, 1:], [f"{self.name}[T.{s[1:]}" for s in self.suffixes[1:]]
        return self.transform, [self.name + suffix for suffix in self.suffixes]


def intercept() -> Term:
    names = ("Intercept",)
    return Term(
        "Intercept", Literal(1.0), "intercept", (), compressed(np.ones((1, 1))), names, names
    )


def parametric_drafts(training: Training) -> Iterator[Draft]:
    formula = training.formula
    if formula.intercept:
        yield Draft(intercept(), np.zeros((0, 1)))
    number = {node: j for j, node in enumerate(dict.fromkeys(sum(formula.parametric, ())))}
    plain = (node for node in number if not is_expansion(node))
    factors = frozenset(number[node] for node in plain if training.variable(node).is_factor)
    products = tuple(tuple(number[node] for node in product) for product in formula.parametric)
    for product, coding in zip(
        formula.parametric, codings(products, factors, formula.intercept), strict=True
    ):
        yield _draft(training, product, [number[node] for node in product], coding)


def _draft(training: Training, product: Product, numbers: list[int], coding: Coding) -> Draft:
    label = ":".join(map(display, product))
    # Rows hold a lone covariate less its mean, so that a large origin costs no precision.
    centre = len(product) == 1 and training.formula.intercept
    factors = [_factor(training, node, centre) for node in product]
    limit = _limits.LEVELS if len(factors) == 1 else _limits.COEFFICIENTS
    check_size(label, [factor.margin.raw.size for factor in factors], limit)
    transforms, columns = [], []
    for group in map(dict, coding):
        coded = [factor.coded(group.get(j)) for factor, j in zip(factors, numbers, strict=True)]
        transforms.append(reduce(sparse.kron, (transform for transform, _ in coded)))
        columns += [":".join(filter(None, n)) for n in itertools.product(*(n for _, n in coded))]
    raw = factors[0].margin.raw
    term = Term(
        label,
        as_term(product),
        "parametric",
        tuple(factor.margin for factor in factors),
        sparse.csr_array(transforms[0] if len(transforms) == 1 else sparse.hstack(transforms)),
        tuple(columns),
        (label,) * len(columns),
        raw.origin if isinstance(raw, elementary.Line) else 0.0,
    )
    notes = () if columns else (f"{label}: a factor with one level has no effect.",)
    return Draft(term, np.zeros((0, len(columns))), notes=notes)


def _factor(training: Training, node: Node, centre: bool) -> _Factor:
    variable = training.variable(covariate_of(node))
    training = training.where_known([variable.name])
    raw: Any
    if isinstance(node, Call) and is_expansion(node):
        raw, columns = _expansion(node, training)
        transform = sparse.csr_array(columns)
        suffixes = tuple(f"[{j + 1}]" for j in range(columns.shape[1]))
    elif variable.is_factor:
        _check_reference(node, variable.levels)
        raw = elementary.Indicators(len(variable.levels))
        transform = sparse.eye_array(raw.size, format="csr")
        suffixes = tuple(f"[{level}]" for level in variable.levels)
    else:
        mean = np.average(training.values[variable.name], weights=training.weights)
        raw, suffixes = elementary.Line(float(mean) if centre else 0.0), ("",)
        transform = sparse.eye_array(1, format="csr")
    return _Factor(Margin(raw, (variable.name,)), display(node), transform, suffixes)


def _check_reference(node: Node, levels: tuple[Any, ...]) -> None:
    if isinstance(node, Call) and node.function in ("relevel", "C"):
        named = [value for key, value in node.keywords if key != "levels"]
        for argument in (*node.arguments[1:2], *named):
            if (reference := evaluate(argument, {}, {})) not in (None, *levels, *map(str, levels)):
                raise unknown("reference level", reference, levels, str(node))


def _expansion(call: Call, training: Training) -> tuple[Any, np.ndarray]:
    """poly(), ns() or bs(): raw functions, and their mixtures without the constant."""
    known = _ARGUMENTS[call.function]
    if len(call.arguments) > 2:
        raise QAMError(f"{call} takes one covariate, then {known[0]}; other arguments go by name.")
    nodes = dict(zip(known, call.arguments[1:], strict=False)) | dict(call.keywords)
    for key in nodes.keys() - set(known):
        raise unknown("argument", key, known, str(call))
    given = {key: evaluate(node, {}, {}) for key, node in nodes.items()}
    empirical = EmpiricalDistribution.of(
        training.numbers(call.arguments[0], call), training.weights
    )

    def count(key: str, default: int, low: int, high: int) -> int:
        high = min(high, len(empirical) - 1)
        if (value := given.get(key, default)) not in range(low, high + 1):
            raise QAMError(
                f"In {call}, {key} must be a whole number from {low} to {high}; the covariate has "
                f"{len(empirical)} distinct values."
            )
        return int(value)

    if call.function == "poly":
        degree = count("degree", 1, 1, _HIGHEST_DEGREE)
        if given.get("raw"):
            return elementary.powers(degree), np.eye(degree)
        return elementary.orthogonal_polynomials(empirical, degree), np.eye(degree)
    natural = call.function == "ns"
    degree = 3 if natural else count("degree", 3, 1, 5)
    fewest = 1 if natural else degree
    low, high = empirical.points[[0, -1]]
    if "knots" in given:
        inner = np.sort(np.atleast_1d(given["knots"]))
        if inner.dtype.kind != "f" or not np.all((low < inner) & (inner < high)):
            raise QAMError(f"In {call}, knots must lie between {low} and {high}.")
    else:
        shares = np.linspace(0, 1, count("df", fewest, fewest, _limits.BASIS_SIZE) - fewest + 2)
        weights = training.weights
        inner = empirical.of_rows(
            shares[1:-1], len(weights) if (weights % 1).any() else weights.sum()
        )
    # Ties can put knots on an end, or more on a value than a jump needs. In R they are aliased.
    distinct, repeats = np.unique(inner[(low < inner) & (inner < high)], return_counts=True)
    breaks = np.r_[low, np.repeat(distinct, np.minimum(repeats, degree + 1)), high]
    splines = clamped(breaks, degree, empirical.centre, empirical.width)
    columns = np.eye(splines.size)
    if natural:  # with no curvature at an end, the second coefficient follows from its neighbours
        outer = [0, 1, -2, -1]
        slopes = np.diff(columns, axis=0)[outer] / splines.spacings()[outer, None]
        ends = slopes[1::2] - slopes[::2]
        tied, free = [1, splines.size - 2], [0, *range(2, splines.size - 2), splines.size - 1]
        columns = columns[:, free]
        columns[tied] = -np.linalg.solve(ends[:, tied], ends[:, free])
    return splines, columns[:, 1:]
