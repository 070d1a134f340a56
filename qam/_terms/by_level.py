"""Terms with a part for each level of their own factors: re, fs and sz."""

import itertools
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from qam import _limits
from qam._bases import elementary
from qam._bases.basis import Basis
from qam._errors import QAMError
from qam._formula.smooths import SmoothSpec
from qam._formula.syntax import display
from qam._response.training import Training
from qam._terms.margins import learn_margin, new_draft
from qam._terms.term import Draft, Margin, check_size

_CURVE_SIZE = 10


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
