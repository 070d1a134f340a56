"""Which components a formula offers for selection, and which columns cannot be candidates."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qam import _constants as constants
from qam import _limits
from qam._errors import QAMError
from qam._formula.formula import as_term, is_expansion
from qam._formula.smooths import SmoothSpec
from qam._formula.syntax import Call, Literal, Node, display, vector
from qam._response.training import Training


@dataclass(frozen=True)
class Candidate:
    """A main effect or a two-way interaction. `source` is the term as `qam.fit` should read it."""

    label: str
    source: Node
    variables: tuple[Node, ...]
    sizes: tuple[int | None, ...]


def candidates(training: Training, all_pairs: bool) -> tuple[list[Candidate], dict[str, str]]:
    """The candidates, and a remark on each covariate that is set aside or suspicious."""

    found: dict[frozenset[Node], Candidate] = {}
    for candidate in _in_formula(training):
        found.setdefault(frozenset(candidate.variables), candidate)
    remarks, aside = _screen(training, [n for c in found.values() for n in c.variables])
    kept = {key: candidate for key, candidate in found.items() if not key & aside}
    if all_pairs:
        mains = [c.variables[0] for c in kept.values() if len(c.variables) == 1]
        if len(mains) * (len(mains) + 1) // 2 > _limits.FORMULA_TERMS:
            raise QAMError(
                f"All pairs of {len(mains)} covariates exceed the limit of "
                f"{_limits.FORMULA_TERMS:,} terms. Select main effects first."
            )
        for pair in itertools.combinations(mains, 2):
            kept.setdefault(frozenset(pair), candidate_for(training, pair))
    return list(kept.values()), remarks


def refuse_smooth_options(training: Training) -> None:
    """For a fit on the components themselves. Only a refit could honour these."""
    for spec in training.formula.smooths:
        is_cyclic = any(margin.basis.is_cyclic for margin in spec.margins)
        if spec.sp or any(spec.fx) or _has_extras(spec) or is_cyclic:
            raise QAMError(
                f"{spec.source} cannot be fitted by kqr or the published selection procedure: a "
                "Sobolev component, their kind of smooth, has no period, knots, id, pc, sp or fx. "
                "Use select's default criterion, which refits the terms as written."
            )


def _has_extras(spec: SmoothSpec) -> bool:
    return bool(spec.id or spec.pc or spec.orders or any(margin.knots for margin in spec.margins))


def near_copies(
    training: Training, offered: Sequence[Candidate], selected: np.ndarray
) -> dict[str, str]:
    """For each curve that stays, the candidate that it follows most closely, if very closely."""
    mains = {
        j: training.variable(*c.variables) for j, c in enumerate(offered) if not c.variables[1:]
    }
    curves = {j: variable.name for j, variable in mains.items() if not variable.is_factor}
    ranks = pd.DataFrame({j: training.values[name] for j, name in curves.items()}).rank()
    scores = (ranks - ranks.mean()) / ranks.std(ddof=0)
    scores = scores.fillna(0)
    found = {}
    for j in (j for j in curves if selected[j] and len(curves) > 1):
        closeness = (scores[j] @ scores).drop(j).abs() / len(scores)
        if closeness.max() > constants.NEAR_COPY:
            found[offered[j].label] = offered[closeness.idxmax()].label
    return found


def _in_formula(training: Training) -> Iterator[Candidate]:
    """Smooths come first, so that in `. + s(x, k=30)` the explicit term wins."""
    for spec in training.formula.smooths:
        grouped = spec.is_by_level and len(spec.variables) > 1
        is_split = len(spec.variables) == 2 and spec.kind != "ti"
        kinds = (margin.basis for margin in spec.margins)
        is_spatial = any(b.needs_neighbours or (b.is_closed and b.is_radial) for b in kinds)
        if is_spatial or (is_split and _has_extras(spec)):
            raise _not_a_component(spec.source)
        if spec.by or len(spec.variables) > 2 or grouped:
            raise _not_a_component(spec.source)
        if is_split:  # into its ANOVA parts
            yield from (candidate_for(training, (node,)) for node in spec.variables)
            yield candidate_for(training, spec.variables)
        else:
            yield candidate_for(training, spec.variables, spec)
    for product in training.formula.parametric:
        if len(product) > 2 or any(map(is_expansion, product)):
            raise _not_a_component(as_term(product))
        yield candidate_for(training, product)


def _not_a_component(term: object) -> QAMError:
    return QAMError(
        f"{term} cannot be selected. Candidates are main effects, as x or s(x), and two-way "
        "interactions, as ti(x, z)."
    )


def candidate_for(
    training: Training, nodes: tuple[Node, ...], spec: SmoothSpec | None = None
) -> Candidate:
    factors = [training.variable(node).is_factor for node in nodes]
    label = f"{'s' if len(nodes) == 1 else 'ti'}({', '.join(map(display, nodes))})"
    source: Node
    if factors == [True]:
        label, source = display(nodes[0]), as_term(nodes)
    elif all(factors):
        source = Call("s", nodes, (("bs", Literal("re")),))
    else:
        bases = vector("re" if factor else "bs" for factor in factors)
        source = Call("s" if len(nodes) == 1 else "ti", nodes, (("bs", bases),) * any(factors))
    if spec and (not any(factors) or (len(nodes) == 1 and spec.margins[0].bs in ("re", "rk"))):
        source = spec.source
    sized = spec is not None and len(spec.margins) == len(nodes)
    sizes = tuple(m.k for m in spec.margins) if spec and sized else (None,) * len(nodes)
    return Candidate(label, source, nodes, sizes)


def _screen(training: Training, nodes: list[Node]) -> tuple[dict[str, str], set[Node]]:
    remarks, aside, rows = {}, set(), training.weights.sum()
    seen: dict[bytes, str] = {}
    for node in dict.fromkeys(nodes):
        variable = training.variable(node)
        x, name = training.values[variable.name], variable.name
        codes, distinct = pd.factorize(x)
        if len(distinct) <= 1:
            reason = "is constant"
        elif variable.is_identifier(rows):
            reason = f"looks like an identifier ({len(distinct)} levels in {rows:g} rows)"
        else:
            shape = codes if variable.is_factor or len(distinct) == 2 else _unit_free(x, distinct)
            twin = seen.setdefault(hashlib.sha256(shape.tobytes()).digest(), name)
            reason = f"duplicates {twin}" if twin != name else ""
        if reason:
            remarks[name] = f"{name} {reason}, and was set aside."
            aside.add(node)
        elif variable.kind == "number" and _counts_rows(x, distinct):
            remarks[name] = f"{name} looks like an identifier or row number; it stayed a candidate."
    return remarks, aside


def _unit_free(x: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """The same for any linear function of x."""
    unit = (x - distinct[0]) / np.ptp(distinct) * np.sign(distinct[1] - distinct[0])
    unit = np.nan_to_num(unit, nan=2.0)
    return np.round(unit * 1e7 + 0.123).astype(np.int64)  # the offset keeps ties off the boundary


def _counts_rows(x: np.ndarray, distinct: np.ndarray) -> bool:
    is_whole = bool(np.all(x == np.round(x)))
    return len(distinct) == len(x) > 20 and is_whole and np.ptp(x) < 2 * len(x)
