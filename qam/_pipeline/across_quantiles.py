"""Whether a term that stays at some τ and not at others really acts differently at them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from qam import _constants as constants
from qam._engine.inference.wald import wald_test
from qam._errors import QAMWarning
from qam._formula.syntax import display
from qam._linalg.root import Root
from qam._pipeline.options import Options
from qam._pipeline.stages import fit_quantiles
from qam._progress import progress_bar
from qam._response.training import Training
from qam._results.effects import find_term
from qam._results.joint_errors import JointErrors
from qam._results.model import Estimate, Model, Selected
from qam._selection.candidates import Candidate

_MOST_ROWS, _MOST_DIRECTIONS = 2000, 3


def with_tests_across_quantiles(
    found: Sequence[Selected], training: Training, offered: Sequence[Candidate], options: Options
) -> list[Selected]:
    """All the terms that stay anywhere are fitted at every τ, so that none stands in for another."""
    stays = pd.DataFrame({e.tau: o.table.set_index("term")["selected"] for o, _, e in found})
    kept = [candidate for candidate in offered if stays.loc[candidate.label].any()]
    groups = _stand_ins(training, offered, kept)
    patterns = {group: stays.loc[[c.label for c in group]].any().to_numpy() for group in groups}
    confined: list[str] = []
    if uneven := [group for group in groups if not patterns[group].all()]:
        joint = training.narrowed(training.formula.with_terms([c.source for c in kept]))
        with progress_bar(False, 0), warnings.catch_warnings(action="ignore", category=QAMWarning):
            model, estimates, *_ = fit_quantiles(joint, list(stays.columns), options)
        # Selection chose the terms and the τ to compare, so every such choice counts as a test.
        size = constants.CONFINED_SIZE / len(groups) / (len(found) - 1)
        for group in uneven:
            fitted = [candidate for candidate in group if candidate in kept]
            if _is_confined(model, estimates, fitted, patterns[group], joint, size):
                confined += [candidate.label for candidate in group]
    labels = tuple(tuple(c.label for c in group) for group in groups if len(group) > 1)
    return [(replace(o, stand_ins=labels, confined=tuple(confined)), m, e) for o, m, e in found]


def _stand_ins(
    training: Training, offered: Sequence[Candidate], kept: Sequence[Candidate]
) -> list[tuple[Candidate, ...]]:
    """The terms that stay, in groups. Each takes in the curves that are strongly correlated with it."""
    some, linked = training.take(training.sample(_MOST_ROWS)), np.eye(len(offered), dtype=bool)
    curves = {
        j: some.values[display(c.variables[0])]
        for j, c in enumerate(offered)
        if len(c.variables) == 1 and not some.variable(c.variables[0]).is_factor
    }
    closeness = pd.DataFrame(curves).rank().corr().abs()
    linked[np.ix_(list(curves), list(curves))] |= closeness.to_numpy() > constants.STAND_IN
    stays = np.array([candidate in kept for candidate in offered], dtype=bool)
    group = connected_components(linked & stays, directed=False)[1]
    return [tuple(compress(offered, group == j)) for j in np.unique(group[stays])]


def _is_confined(
    model: Model,
    estimates: Sequence[Estimate],
    group: Sequence[Candidate],
    stays: np.ndarray,
    training: Training,
    size: float,
) -> bool:
    """Whether each τ that lacks the group shows no effect, and differs from a τ that has it (7.4)."""
    design = model.design
    own = [find_term(design, str(candidate.source)) for candidate in group]
    at = np.r_[tuple(design.slices[j] for j in own)]
    some = training.take(training.sample(_MOST_ROWS))
    X = np.hstack([design.terms[j].matrix(some.values, len(some.ids)) for j in own])
    metric = np.linalg.qr(X - X.mean(axis=0), mode="r")

    def pvalue(params: np.ndarray, root: Root, like: Estimate) -> float:
        rank = int(np.clip(np.round(np.nan_to_num(like.edf[at].sum())), 1, _MOST_DIRECTIONS))
        dense = np.nan_to_num(root.dense())
        return wald_test(metric @ params[at], metric @ dense, rank, like.residual_df)[2]

    def of_difference(first: Estimate, second: Estimate) -> float:
        errors = JointErrors.of(model, [first, second], *(design.terms[j].label for j in own))
        return pvalue(first.params - second.params, errors.of_difference(at), first)

    inside, outside = (list(compress(estimates, which)) for which in (stays, ~stays))
    return all(
        not pvalue(other.params, other.root[at], other) < size
        and any(of_difference(e, other) < size / len(inside) for e in inside)
        for other in outside
    )
