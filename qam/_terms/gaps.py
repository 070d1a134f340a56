"""What a term does where its covariate is missing (16.1), or holds a code for that, such as -1000.

A centred curve is zero there, which is its average, and so is a pure interaction. Any other term takes a
typical value of the covariate. The effect of being missing is a term of its own.
"""

from collections.abc import Mapping
from dataclasses import replace

from qam._bases.elementary import Line
from qam._bases.empirical import EmpiricalDistribution
from qam._response.bounds import UNBOUNDED
from qam._response.training import Training
from qam._terms.far_off import Bulk, codes_among, without_far_off
from qam._terms.term import Draft, Gap, Margin


def gaps_of(training: Training, bulks: Mapping[str, Bulk]) -> dict[str, Gap]:
    """For each numeric covariate that has missing or far-off values. The fill is the others' median."""
    codes, inside = codes_among(training, bulks), without_far_off(training, bulks)
    gaps = {}
    for name in inside.values:
        if name in codes or training.schema.variables[name].has_gaps:
            known = inside.where_known([name])
            median = EmpiricalDistribution.of(known.values[name], known.weights).quantile(0.5)
            gaps[name] = Gap(*codes.get(name, UNBOUNDED), median)
    return gaps


def with_gaps(draft: Draft, gaps: Mapping[str, Gap], training: Training) -> Draft:
    """In a main effect, a far-off value stays as it is, since it has a constant of its own."""
    term = draft.term
    if term.is_far_off or not gaps.keys() & set(term.variables):
        return draft
    if len(term.variables) == 1:
        if not training.schema.variables[name := term.variables[0]].has_gaps:
            return draft
        gaps = {name: Gap(fill=gaps[name].fill)}
    numeric = [n for n in term.variables if not training.schema.variables[n].is_factor]
    is_centred = term.function == "ti" or (draft.constant is not None and len(numeric) == 1)

    def adapted(margin: Margin) -> Margin:
        if not gaps.keys() & set(margin.variables):
            return margin
        own = tuple(gaps.get(name, Gap()) for name in margin.variables)
        if isinstance(margin.raw, Line):  # at its mean, a line has its average effect
            x = training.values[margin.variables[0]]
            weights = training.weights * ~own[0].where(x)
            mean = weights @ own[0].filled(x) / max(weights.sum(), 1e-300)
            return replace(margin, gaps=(own[0]._replace(fill=float(mean)),))
        return replace(margin, gaps=own, vanishes=is_centred and len(own) == 1)

    return replace(draft, term=replace(term, margins=tuple(map(adapted, term.margins))))
