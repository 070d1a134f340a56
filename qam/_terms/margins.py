"""A smooth's margins, and the terms that have a part for each level of a factor: re, fs and sz."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from qam import _limits
from qam._bases import elementary
from qam._bases.basis import Basis
from qam._bases.registry import Learned, learn_basis
from qam._bases.total_variation import learn_variation
from qam._errors import QAMError
from qam._formula.smooths import MarginSpec, SmoothSpec
from qam._formula.syntax import display
from qam._response.training import Training
from qam._terms.term import Draft, Margin, Term, check_size, compressed

_CURVE_SIZE = 10


def learn_margin(
    training: Training, spec: SmoothSpec, margin: MarginSpec, default_k: int | None = None
) -> Learned:
    kind, first = margin.basis, training.variable(margin.variables[0])
    is_factor = len(margin.variables) == 1 and first.is_factor
    may_contrast = spec.kind == "ti" or (spec.kind == "s" and not spec.is_by_level)
    if kind.on_levels and (kind.on_numbers is None or (is_factor and may_contrast)):
        if kind.on_numbers is None and (margin.knots or margin.period or margin.constraint):
            raise QAMError(
                f"In {spec.source}, bs={margin.bs!r} takes no knots, constraint or period."
            )
        if not is_factor:
            raise QAMError(f"In {spec.source}, a margin with bs={margin.bs!r} must be one factor.")
        levels, borders = list(map(str, first.levels)), training.borders.get(first.name, ())
        check_size(spec.label, [len({*levels, *chain(*borders)})])
        return kind.on_levels(margin, levels, borders, default_k)
    training = training.where_known(map(display, margin.variables))
    columns = [training.numbers(node, spec.source) for node in margin.variables]
    try:
        if spec.kind == "qss":
            return learn_variation(margin, columns, training.weights)
        return learn_basis(margin, columns, training.weights, default_k)
    except QAMError as error:
        raise QAMError(f"In {spec.source}, {error}.") from None


def new_draft(
    spec: SmoothSpec,
    label: str,
    kind: str,
    margins: Sequence[Margin],
    transform: np.ndarray | sparse.sparray,
    penalties: np.ndarray,
    notes: Sequence[str] = (),
    columns: tuple[str, ...] = (),
) -> Draft:
    size = transform.shape[1]
    columns = columns or tuple(f"{label}.{j + 1}" for j in range(size))
    transform = compressed(transform)
    term = Term(label, spec.source, kind, tuple(margins), transform, columns, (label,) * size)
    names = [f"{label}[{j + 1}]" for j in range(len(penalties))] if len(penalties) > 1 else [label]
    return Draft(term, penalties, tuple(names), notes=tuple(f"{label}: {n}." for n in notes if n))


def by_level(training: Training, spec: SmoothSpec, label: str) -> Draft:
    first = spec.margins[0]
    if first.constraint or spec.pc or (first.bs == "re" and (first.period or first.knots)):
        refused = "constraint, pc, knots or period" if first.bs == "re" else "constraint or pc"
        raise QAMError(f"In {spec.source}, bs={first.bs!r} takes no {refused}.")
    make = {"re": _random_effect, "fs": _factor_smooth, "sz": _deviations}[str(first.bs)]
    return make(training, spec, label)


def _random_effect(training: Training, spec: SmoothSpec, label: str) -> Draft:
    variables = [training.variable(node) for node in spec.variables]
    if not any(variable.is_factor for variable in variables):
        raise QAMError(
            f"{spec.source} has no factor. If {variables[-1].name} labels groups, write "
            f"factor({spec.variables[-1]})."
        )
    margins = [
        Margin(
            elementary.Indicators(len(v.levels)) if v.is_factor else elementary.Line(), (v.name,)
        )
        for v in variables
    ]
    check_size(label, [margin.raw.size for margin in margins], _limits.LEVELS)
    cells = itertools.product(*(map(str, v.levels) for v in variables if v.is_factor))
    columns = tuple([f"{label}[{cell}]" for cell in map(":".join, cells)])
    identity, ones = sparse.eye_array(len(columns), format="csr"), np.ones((1, len(columns)))
    return new_draft(spec, label, "random", margins, identity, ones, columns=columns)


def _factor_smooth(training: Training, spec: SmoothSpec, label: str) -> Draft:
    """A curve per level, all with one λ, and one more λ for each direction that it leaves free."""
    factors = [node for node in spec.variables if training.variable(node).is_factor]
    if len(factors) != 1:
        raise QAMError(f"{spec.source} needs one factor and at least one numeric covariate.")
    group, (basis, curve, note) = training.variable(factors[0]), _curve(training, spec)
    levels = len(group.levels)
    check_size(label, [levels], _limits.LEVELS)
    check_size(label, [levels, basis.size], _limits.LEVEL_COEFFICIENTS)
    free = np.eye(basis.size)[~basis.penalties.any(axis=0)]
    margins = [Margin(elementary.Indicators(levels), (group.name,)), curve]
    transform = sparse.kron(sparse.eye_array(levels), basis.transform)
    penalties = np.tile(np.vstack([basis.penalties, free]), levels)
    return new_draft(spec, label, "random", margins, transform, penalties, [note])


def _deviations(training: Training, spec: SmoothSpec, label: str) -> Draft:
    """Curves, with their constants, that sum to zero over the levels of each factor.

    Orthonormal contrasts leave the sum of the levels' penalties as it is, and diagonal.
    """
    factors = [training.variable(n) for n in spec.variables if training.variable(n).is_factor]
    if not factors:
        raise QAMError(f"{spec.source} needs at least one factor and one numeric covariate.")
    basis, curve, note = _curve(training, spec)
    check_size(label, [*(len(factor.levels) for factor in factors), basis.raw.size])
    contrasts = reduce(
        np.kron, (helmert(len(factor.levels), full=True)[1:].T for factor in factors)
    )
    margins = [*(Margin(elementary.Indicators(len(f.levels)), (f.name,)) for f in factors), curve]
    penalties = np.tile(basis.penalties, contrasts.shape[1])
    transform = np.kron(contrasts, basis.transform)
    return new_draft(spec, label, "smooth", margins, transform, penalties, [note])


def _curve(training: Training, spec: SmoothSpec) -> tuple[Basis, Margin, str]:
    if not (numeric := tuple(n for n in spec.variables if not training.variable(n).is_factor)):
        raise QAMError(f"{spec.source} needs a factor and at least one numeric covariate.")
    inner = replace(spec.margins[0], variables=numeric, bs=spec.inner_bs)
    basis, note = learn_margin(training, spec, inner, _CURVE_SIZE * len(numeric) ** 2)
    return basis, Margin(basis.raw, tuple(map(display, numeric))), note
