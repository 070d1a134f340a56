"""Tensor products, `by=` and overlaps: written once, for every basis."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from math import prod

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from qam import _limits
from qam._bases import elementary
from qam._bases.basis import Basis
from qam._errors import QAMError, TooLarge
from qam._formula.smooths import SmoothSpec
from qam._formula.syntax import display
from qam._response.training import Training
from qam._terms.many_levels import factors_of
from qam._terms.margins import by_level, learn_margin, new_draft
from qam._terms.term import Draft, Margin, check_size
from qam._threads import in_parallel

_MARGIN_SIZE = 5
_ROWS_WORTH_THREADS = 50_000

Covariates = frozenset[str]


def smooth_drafts(training: Training) -> Iterator[Draft]:
    specs = training.formula.smooths
    labels = [spec.label for spec in specs]
    labels = [str(s.source) if labels.count(s.label) > 1 else s.label for s in specs]

    def draft(j: int) -> Draft:
        return _draft(training, specs[j], labels[j], _taken_by_others(specs, j))

    mapper = in_parallel if len(training.weights) >= _ROWS_WORTH_THREADS else map
    yield from mapper(draft, range(len(specs)))


def _draft(training: Training, spec: SmoothSpec, label: str, taken: set[Covariates]) -> Draft:
    make = by_level if spec.is_by_level else partial(_tensor, taken=taken)
    make = _remainder if spec.is_remainder else make
    draft = make(training, spec, label)
    if spec.time in spec.variables:  # beyond the data, only a forecast moves it
        times = training.where_known([name := display(spec.time)]).values[name]
        draft = replace(draft, term=draft.term.within({name: (times.min(), times.max())}, True))
    if spec.id is not None:
        draft = replace(draft, shared=tuple((spec.id, j) for j in range(len(draft.penalties))))
    draft = _with_by(training, spec, draft) if spec.by else draft
    return _with_fixed_lambdas(spec, draft)


def _remainder(training: Training, spec: SmoothSpec, label: str) -> Draft:
    basis = spec.margins[0].learned
    assert basis is not None, "the search for terms learns it"
    margin = Margin(basis.raw, tuple(map(display, spec.variables)))
    return new_draft(spec, label, "smooth", [margin], basis.transform, basis.penalties)


def _tensor(training: Training, spec: SmoothSpec, label: str, taken: set[Covariates]) -> Draft:
    """Any smooth is the product of its margins; s() has one.

    Margins are orthonormal with the constant first, so the product splits into ANOVA components,
    and margin j's penalty, integrated over the others, stays diagonal.
    """
    several = len(spec.margins) > 1
    sizes = [_MARGIN_SIZE ** len(m.variables) if several else None for m in spec.margins]
    check_size(label, [m.k or size or 1 for m, size in zip(spec.margins, sizes, strict=True)])
    learned = [learn_margin(training, spec, m, k) for m, k in zip(spec.margins, sizes, strict=True)]
    bases = [basis for basis, _ in learned]
    check_size(label, [basis.size for basis in bases])
    if (
        size := prod(b.size for b in bases if not isinstance(b.raw, elementary.Indicators))
    ) > _limits.TENSOR_COEFFICIENTS:
        raise TooLarge(
            f"{label} needs {size:,} coefficients, and minutes to fit; the limit for one smooth is "
            f"{_limits.TENSOR_COEFFICIENTS:,}. Lower k, or add up smooths of fewer covariates."
        )
    names = [tuple(map(display, margin.variables)) for margin in spec.margins]
    position = np.array(list(itertools.product(*(range(basis.size) for basis in bases))))
    varies = (position > 0) | [not basis.has_constant for basis in bases]
    scaled = spec.by is not None and not training.variable(spec.by).is_factor and not spec.pc
    if spec.kind == "ti" and (several or scaled):
        kept = np.asarray(varies[:, list(spec.centred)].all(axis=1) & (varies.any(axis=1) | scaled))
    else:
        components = (frozenset(itertools.chain(*itertools.compress(names, v))) for v in varies)
        kept = np.array([c not in taken and (scaled or bool(c)) for c in components])
    transform = reduce(np.kron, (basis.transform for basis in bases))
    if spec.kind == "t2":
        kept, penalties = separate_penalties(spec, bases, position, kept)
    else:
        penalties = np.vstack([b.penalties[:, position[kept, j]] for j, b in enumerate(bases)])
    margins = [Margin(basis.raw, variables) for basis, variables in zip(bases, names, strict=True)]
    notes = [note for _, note in learned]
    draft = new_draft(spec, label, "smooth", margins, transform[:, kept], penalties, notes)
    centre = not scaled and all(basis.has_constant for basis in bases)
    if spec.pc:
        draft = _through_point(spec, draft, transform[:, 0], centre)
        centre = False
    elif scaled and spec.kind == "ti" and spec.centred == (True,) and bases[0].has_constant:
        known = training.where_known(draft.term.variables)
        block = draft.term.block(known.values, len(known.weights))  # before `by` multiplies it
        means = known.weights @ block.to_sparse() / known.weights.sum()
        draft = replace(draft, constant=transform[:, 0]).centred(means)
    only = bases[0]  # shapes and total variation belong to smooths of one margin
    return replace(
        draft,
        constant=transform[:, 0] if centre else None,
        inequalities=None if only.inequalities is None else only.inequalities[:, kept],
        variation=None if only.variation is None else only.variation[:, kept],
    )


def _through_point(spec: SmoothSpec, draft: Draft, constant: np.ndarray, can_move: bool) -> Draft:
    """Each function less its value at `pc`, in place of its mean."""
    if not can_move or factors_of(draft.term):
        raise QAMError(f"In {spec.source}, pc applies only to numeric covariates.")
    point = {display(node): np.array([x]) for node, x in zip(spec.variables, spec.pc, strict=True)}
    moved = replace(draft, constant=constant).centred(draft.term.block(point, 1).dense()[0])
    return replace(moved, constant=None)


def _taken_by_others(specs: Sequence[SmoothSpec], j: int) -> set[Covariates]:
    """The lower-order components of smooth j that another term fits, as f(x) in s(x) + te(x, z)."""
    own = frozenset(map(display, specs[j].variables))
    taken: set[Covariates] = set()
    for i, other in enumerate(specs if len(specs[j].margins) > 1 else ()):
        if i == j or other.by != specs[j].by or other.is_by_level or other.is_remainder:
            continue
        whole = frozenset(map(display, other.variables))
        taken.add(whole)
        if other.kind != "ti" and (len(whole), other.kind in ("te", "t2"), i) < (len(own), True, j):
            shared = sorted(whole & own)
            for size in range(1, len(shared) + 1):
                taken.update(map(frozenset, itertools.combinations(shared, size)))
    return taken - {own}


def _with_by(training: Training, spec: SmoothSpec, draft: Draft) -> Draft:
    assert spec.by is not None
    by, term = training.variable(spec.by), draft.term
    if not by.is_factor:
        margins = (Margin(elementary.Line(), (by.name,)), *term.margins)
        return replace(draft, term=replace(term, margins=margins, multiplier=by.name))
    check_size(term.label, [len(by.levels), term.transform.shape[0]])
    # As in mgcv, an ordered factor's first level is the baseline, if the formula has a smooth for it.
    baseline = by.ordered and any(
        other.by is None and other.variables == spec.variables for other in training.formula.smooths
    )
    parts = [f"{term.label}[{level}]" for level in by.levels[baseline:]]
    levels = sparse.eye_array(len(by.levels), len(parts), k=-int(baseline))

    def renamed(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(part + name.removeprefix(term.label) for part in parts for name in names)

    def repeated(matrix: np.ndarray) -> np.ndarray:
        return block_diag(np.zeros((0, 0)), *[matrix] * len(parts))

    term = replace(
        term,
        margins=(Margin(elementary.Indicators(len(by.levels)), (by.name,)), *term.margins),
        transform=sparse.csr_array(sparse.kron(levels, term.transform)),
        columns=renamed(term.columns),
        parts=renamed(term.parts),
    )
    return replace(
        draft,
        term=term,
        penalties=repeated(draft.penalties),
        penalty_names=renamed(draft.penalty_names),
        shared=draft.shared * len(parts),
        inequalities=None if draft.inequalities is None else repeated(draft.inequalities),
    )


def _with_fixed_lambdas(spec: SmoothSpec, draft: Draft) -> Draft:
    count = len(draft.penalties)
    for key, values in (("sp", spec.sp), ("fx", spec.fx)):
        if values and count % len(values):
            key = "lambda" if spec.kind == "qss" else key
            raise QAMError(f"In {spec.source}, {key} must have one value, or one per λ ({count}).")
    if spec.kind == "qss":  # its quadratic penalty only stands in, and is always chosen
        return replace(draft, fixed=(np.nan,), variation_lambda=(*spec.sp, np.nan)[0])
    given = np.resize(spec.sp or -1.0, count)
    fixed = np.where(np.resize(spec.fx or False, count), 0.0, np.where(given < 0, np.nan, given))
    return replace(draft, fixed=tuple(fixed))


def separate_penalties(
    spec: SmoothSpec, bases: Sequence[Basis], position: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of a t2() that stay, with a penalty for each block (Wood, Scheipl and Faraway 2013).

    `position` has each column's place in each margin.
    A block takes the curved or the flat functions of each margin. Its penalty is the Kronecker product
    of the curved margins' penalties, with the identity for the flat ones. The flat block is free.
    """
    if any(len(basis.penalties) > 1 for basis in bases):
        raise QAMError(f"In {spec.source}, a margin must have one penalty; bs='ad' has several.")
    if not set(spec.orders) <= set(range(len(bases) + 1)):
        raise QAMError(f"In {spec.source}, ord must be from 0 to the number of margins.")
    own = np.column_stack([basis.penalties[0, position[:, j]] for j, basis in enumerate(bases)])
    curved = own > 0
    kept = kept & (np.isin(curved.sum(axis=1), spec.orders) | (not spec.orders))
    keys = np.where(curved, -1, position if spec.full else 0)[kept]
    blocks, block = np.unique(keys, axis=0, return_inverse=True)
    members = block.ravel() == np.flatnonzero((blocks < 0).any(axis=1))[:, None]
    return kept, members * np.where(curved, own, 1).prod(axis=1)[kept]
