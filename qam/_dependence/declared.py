"""The strata that go with what the caller declared."""

from collections.abc import Mapping

import numpy as np

from qam._data.grouping import Grouping
from qam._dependence.shared_shocks import SharedShocks
from qam._dependence.strata import BlockStrata, Strata
from qam._dependence.two_way import CrossedClusters, pairs_in_both
from qam._terms.chunks import RowsInCoordinates
from qam._terms.clusters import NO_EFFECTS, GroupEffects


def strata_of(
    problem: RowsInCoordinates,
    grouping: Grouping,
    free: np.ndarray | None = None,
    effects: Mapping[str, GroupEffects] = {},
) -> Strata:
    """`free` marks the columns that take up whatever they can: random effects and factors."""
    ways = [
        BlockStrata.of(problem, way, free, effects.get(way.role, NO_EFFECTS))
        for way in grouping.ways
    ]
    if len(ways) < 2:
        return ways[0] if ways else Strata(problem, grouping)
    if grouping.second is None:
        return SharedShocks(problem, grouping, first=ways[0], second=ways[1])
    (overlap,) = problem.rows.sum(pairs_in_both, grouping)
    return CrossedClusters(problem, grouping, first=ways[0], second=ways[1], overlap=overlap)
