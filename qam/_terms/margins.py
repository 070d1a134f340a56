"""From a margin's specification and the rows to its basis; and from bases to a draft."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from qam._bases import elementary
from qam._bases.basis import Basis
from qam._bases.catalogue import learn_basis, learn_variation
from qam._bases.markov_field import markov_field
from qam._data.rows import Training
from qam._errors import QAMError
from qam._formula.smooths import MarginSpec, SmoothSpec
from qam._terms.term import Draft, Margin, Term, check_size, compressed

_MOST_REGION_FUNCTIONS = 500  # by default


def learn_margin(
    training: Training, spec: SmoothSpec, margin: MarginSpec, default_k: int | None = None
) -> tuple[Basis, str]:
    if margin.bs in ("re", "mrf") and (margin.knots or margin.period or margin.constraint):
        raise QAMError(f"In {spec.source}, bs={margin.bs!r} takes no knots, constraint or period.")
    if margin.bs == "mrf":
        return _regions(training, spec, margin, default_k)
    if margin.bs == "re":
        variable = training.variable(margin.variables[0])
        if len(margin.variables) > 1 or not variable.is_factor:
            raise QAMError(f"In {spec.source}, a margin with bs='re' must be one factor.")
        check_size(spec.label, [len(variable.levels)])
        return elementary.random_levels(len(variable.levels)), ""
    first = training.variable(margin.variables[0])
    if margin.bs == "rk" and spec.kind == "ti" and len(margin.variables) == 1 and first.is_factor:
        check_size(spec.label, [len(first.levels)])
        return elementary.factor_kernel(len(first.levels)), ""
    columns = [training.numbers(node, spec.source) for node in margin.variables]
    try:
        if spec.kind == "qss":
            return learn_variation(margin, columns, training.weights)
        return learn_basis(margin, columns, training.weights, default_k)
    except QAMError as error:
        raise QAMError(f"In {spec.source}, {error}.") from None


def _regions(
    training: Training, spec: SmoothSpec, margin: MarginSpec, default_k: int | None
) -> tuple[Basis, str]:
    variable = training.variable(margin.variables[0])
    if (borders := training.borders.get(variable.name)) is None:
        raise QAMError(f"{spec.source} needs neighbours=, which qam.fit and qam.compare take.")
    check_size(spec.label, [regions := len({region for pair in borders for region in pair})])
    k = margin.k or default_k or _MOST_REGION_FUNCTIONS
    note = f"its {regions} regions share {k} functions; set k for more" * (k < regions)
    return markov_field(
        list(map(str, variable.levels)), borders, k
    ), "" if margin.k or default_k else note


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
    term = Term(label, str(spec.source), kind, tuple(margins), transform, columns, (label,) * size)
    names = [f"{label}[{j + 1}]" for j in range(len(penalties))] if len(penalties) > 1 else [label]
    return Draft(term, penalties, tuple(names), notes=tuple(f"{label}: {n}." for n in notes if n))
