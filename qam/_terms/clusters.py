"""How a model's own group effects lie among the clusters of each grouping."""

from typing import NamedTuple

import numpy as np

from qam._data.rows import CLUSTERS, TableRows
from qam._terms.design import Design
from qam._terms.many_levels import absorbed_clusters, factors_of, is_nested, level_codes


class GroupEffects(NamedTuple):
    """`are_absorbed` if an eliminated factor varies within clusters, which then have their own constants.

    `inside` has the columns of the random terms whose levels divide the clusters.
    """

    are_absorbed: bool = False
    inside: np.ndarray = np.zeros(0, int)


NO_EFFECTS = GroupEffects()


def group_effects(design: Design, rows: TableRows) -> dict[str, GroupEffects]:
    """By the role of each grouping."""
    large = [design.terms[places[0]] for places in design.by_level]
    absorbed, found = absorbed_clusters(large, rows.values, rows.carried), {}
    for role in rows.carried.keys() & CLUSTERS:
        clusters, inside = rows.carried[role], [NO_EFFECTS.inside]
        for term, at in zip(design.terms, design.slices, strict=True):
            if term.kind == "random" and factors_of(term):
                codes = level_codes(term, rows.values)
                if is_nested(codes, clusters) and not is_nested(clusters, codes):
                    inside.append(np.arange(at.start, at.stop))
        found[role] = GroupEffects(role in absorbed, np.hstack(inside))
    return found
