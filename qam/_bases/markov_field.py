"""Markov random fields over regions (Besag 1974): mrf."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components, laplacian

from qam._bases.basis import Basis, natural_form
from qam._bases.elementary import Indicators
from qam._bases.registry import BASES, BasisKind, BasisSpec, Borders, Learned

_MOST_FUNCTIONS = 500  # by default


def markov_field(levels: Sequence[str], borders: Sequence[tuple[str, str]], k: int) -> Basis:
    """The penalty is Σ (fᵢ - fⱼ)² over pairs of neighbours, on its k smoothest eigenvectors.

    Each group of connected regions has a free constant. A region that is no level still links others.
    """
    regions = dict.fromkeys([*levels, *(region for pair in borders for region in pair)])
    place = {region: j for j, region in enumerate(regions)}
    adjacent = np.zeros((len(place), len(place)))
    for a, b in borders:
        adjacent[place[a], place[b]] = adjacent[place[b], place[a]] = a != b
    groups, group = connected_components(adjacent)
    energy, vectors = eigh(
        laplacian(adjacent), subset_by_index=(0, min(max(k, groups), len(place)) - 1)
    )
    null = np.c_[np.ones(len(place)), np.eye(groups)[group, 1:]][: len(levels)]
    curved = (vectors[:, groups:] / np.sqrt(energy[groups:]))[: len(levels)]
    transform, penalty = natural_form(np.eye(len(levels)) / np.sqrt(len(levels)), null, curved)
    return Basis(Indicators(len(levels)), transform[:, : len(levels)], penalty[None, : len(levels)])


def _learn(
    spec: BasisSpec, levels: Sequence[str], borders: Borders, default_k: int | None
) -> Learned:
    regions, k = len({region for pair in borders for region in pair}), spec.k or default_k
    note = f"its {regions} regions share {_MOST_FUNCTIONS} basis functions; set k for more"
    is_cut = k is None and regions > _MOST_FUNCTIONS
    return markov_field(levels, borders, k or _MOST_FUNCTIONS), note * is_cut


BASES["mrf"] = BasisKind(on_levels=_learn, needs_neighbours=True)
