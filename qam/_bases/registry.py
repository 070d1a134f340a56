"""The bases that a formula can name. Each module of this package registers its own as it is imported."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qam._bases.basis import Basis, constant
from qam._bases.bspline import with_shape
from qam._bases.empirical import EmpiricalDistribution
from qam._errors import QAMError
from qam._text import listed

CURVE_SIZE = 20
_HIGHEST_ORDER = 5

Learned = tuple[Basis, str]  # with a note, if the basis is smaller than was asked
Borders = tuple[tuple[str, str], ...]  # pairs of neighbouring regions


class SharpPlace(NamedTuple):
    """A stretch of a covariate in which a curve may step or spike (9.3)."""

    knots: tuple[float, ...]  # from one end of it to the other
    height: float  # its prior standard deviation, where the smooth part's penalty has a λ of 1


@dataclass(frozen=True, kw_only=True)
class BasisSpec:
    """What a formula asks of one basis. None leaves the choice to the basis."""

    bs: str | None = None
    k: int | None = None
    m: tuple[float, ...] = ()
    period: tuple[float, ...] = ()
    constraint: str = ""
    scale: bool = True
    knots: tuple[tuple[float, ...], ...] = ()  # for each covariate
    most_knots: int | None = None
    usual_k: int | None = None  # the default k, if the term has one of its own
    growth: float = 0  # how often the default k has doubled
    steep: tuple[bool, bool] = (False, False)  # at the low end, and at the high
    sharp: tuple[SharpPlace, ...] = ()
    learned: Basis | None = field(default=None, compare=False)  # a remainder's, by the search

    @property
    def basis(self) -> "BasisKind":
        return BASES[self.bs]

    def size(self, default: int) -> int:
        return self.k or round((self.usual_k or default) * 2**self.growth)


# Each takes the default k, or None for the basis's own. Their errors do not name the term.
OnNumbers = Callable[[BasisSpec, Sequence[np.ndarray], np.ndarray, int | None], Learned]
OnLevels = Callable[[BasisSpec, Sequence[str], Borders, int | None], Learned]
Curve = Callable[[BasisSpec, EmpiricalDistribution, int], Basis]


@dataclass(frozen=True, kw_only=True)
class BasisKind:
    """How a basis is learned, and all that the rest of qam needs to know about it."""

    on_numbers: OnNumbers | None = None  # from covariates and the rows' weights
    on_levels: OnLevels | None = None  # from a factor
    is_radial: bool = False  # it takes several covariates, and max.knots
    is_cyclic: bool = False  # it takes a period
    is_closed: bool = False  # its covariates lie on a closed surface, so that none is far off
    is_by_level: bool = False  # s() makes it a term for each level of its factor
    has_inner_basis: bool = False  # xt names the basis of each level's curve
    is_remainder: bool = False  # it is learned from the residuals of the other terms
    needs_neighbours: bool = False
    takes_constraint: bool = False
    can_steepen: bool = (
        False  # its penalty can fade towards an end (9.2), and yield at a sharp place (9.3)
    )
    shrinks: bool = False  # its null space is penalised too
    in_pairs: str | None = None  # the basis that keeps its geometry in an interaction, if not any


BASES: dict[str | None, BasisKind] = {}  # None is that of a smooth which names no basis


def curve(name: str | None, size: int = CURVE_SIZE, **traits: Any) -> Callable[[Curve], Curve]:
    """Register a basis of one covariate, made from the covariate's distribution and a size k."""

    def register(make: Curve) -> Curve:
        BASES[name] = BasisKind(on_numbers=partial(_learn_curve, make, size), **traits)
        return make

    return register


def _learn_curve(
    make: Curve,
    size: int,
    spec: BasisSpec,
    columns: Sequence[np.ndarray],
    weights: np.ndarray,
    default_k: int | None,
) -> Learned:
    if len(columns) > 1:
        raise QAMError(f"bs={spec.bs!r} takes one covariate; use te() or bs='tp' for more")
    empirical, wanted = EmpiricalDistribution.of(columns[0], weights), spec.size(default_k or size)
    k = min(wanted, len(empirical))
    is_asked = not (spec.growth or spec.knots or (spec.usual_k and not spec.k))
    note = note_on_size(k, wanted, len(empirical)) if is_asked else ""
    if k == 1:
        return constant(), note
    basis = make(spec, empirical, k)
    return with_shape(basis, spec.constraint) if spec.constraint else basis, note


def learn_basis(
    spec: BasisSpec, columns: Sequence[np.ndarray], weights: np.ndarray, default_k: int | None
) -> Learned:
    """Learn a basis of numeric covariates. With no name, several covariates get a thin plate."""
    kind = BASES["tp"] if spec.bs is None and (len(columns) > 1 or spec.most_knots) else spec.basis
    if spec.period and not kind.is_cyclic:
        raise QAMError(f"period needs a cyclic basis: {names_of(lambda other: other.is_cyclic)}")
    if spec.constraint and (not kind.takes_constraint or len(columns) > 1):
        names = names_of(lambda other: other.takes_constraint)
        raise QAMError(f"a constraint needs one covariate, and {names}")
    if kind.on_numbers is None:
        raise QAMError(f"bs={spec.bs!r} cannot be used here")
    basis, note = kind.on_numbers(spec, columns, weights, default_k)
    if kind in (BASES[None], BASES["tp"], BASES["ts"]) and spec.m[1:] == (0,):  # as in mgcv
        basis = basis.without_null_space()
    return basis.shrunk() if kind.shrinks else basis, note


def names_of(has_trait: Callable[[BasisKind], bool]) -> str:
    """The bases that have a trait, for a message: "bs='cc' or 'cp'"."""
    names = sorted(repr(name) for name, kind in BASES.items() if name and has_trait(kind))
    return f"bs={listed(names, 'or')}"


def whole_orders(m: tuple[float, ...]) -> tuple[int, ...]:
    if len(m) > 2 or not all(order in range(_HIGHEST_ORDER + 1) for order in m):
        raise QAMError(f"m must be one or two whole numbers from 0 to {_HIGHEST_ORDER}")
    return tuple(map(int, m))


def note_on_size(k: int, wanted: int, distinct: int) -> str:
    if k == 1:
        return "its covariate is constant, so it has no effect"
    if k >= wanted:
        return ""
    result = "it is a straight line" if k == 2 else f"k was lowered from {wanted} to {k}"
    return f"with only {distinct} distinct values, {result}"
