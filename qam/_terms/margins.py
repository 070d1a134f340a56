"""From a margin's specification and the rows to its basis; and from bases to a draft."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from scipy import sparse

from qam._bases.registry import Learned, learn_basis
from qam._bases.total_variation import learn_variation
from qam._errors import QAMError
from qam._formula.smooths import MarginSpec, SmoothSpec
from qam._response.training import Training
from qam._terms.term import Draft, Margin, Term, check_size, compressed


def learn_margin(
    training: Training, spec: SmoothSpec, margin: MarginSpec, default_k: int | None = None
) -> Learned:
    kind, first = margin.basis, training.variable(margin.variables[0])
    is_factor = len(margin.variables) == 1 and first.is_factor
    if kind.on_levels and (kind.on_numbers is None or (is_factor and spec.kind == "ti")):
        if kind.on_numbers is None and (margin.knots or margin.period or margin.constraint):
            raise QAMError(
                f"In {spec.source}, bs={margin.bs!r} takes no knots, constraint or period."
            )
        if not is_factor:
            raise QAMError(f"In {spec.source}, a margin with bs={margin.bs!r} must be one factor.")
        levels, borders = list(map(str, first.levels)), training.borders.get(first.name, ())
        check_size(spec.label, [len({*levels, *chain(*borders)})])
        return kind.on_levels(margin, levels, borders, default_k)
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
