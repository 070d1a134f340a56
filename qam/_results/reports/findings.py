"""What selections at several levels say, side by side and in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qam._results.labels import named
from qam._results.model import Selected
from qam._text import listed


def by_tau(found: Sequence[Selected], column: str) -> pd.DataFrame:
    """A row per term, most important first, and a column per τ."""

    def wide(name: str) -> pd.DataFrame:
        return pd.DataFrame({e.tau: o.table.set_index("term")[name] for o, _, e in found})

    order = np.lexsort((wide("entry").min(axis=1), -wide("importance").max(axis=1)))
    return wide(column).iloc[order]


def findings(found: Sequence[Selected]) -> list[str]:
    """In words: the terms that act at some levels and not at others."""
    stays, said, alike = by_tau(found, "selected"), [], _near_copies(found)
    groups = {term: group for group in found[0][0].stand_ins for term in group}
    for group in dict.fromkeys(groups.get(term, (term,)) for term in stays.index):
        term, row, names = (
            named(group[0]),
            stays.loc[list(group)].any(),
            listed([*map(named, group)]),
        )
        if len(group) > 1 and not stays.loc[list(group)].all(axis=None):
            term = f"The group of {names}"
            said.append(
                f"{names} are strongly correlated, so which of them stays at a quantile may be "
                f"chance.{' At least one stays at each.' * bool(row.all())}"
            )
        if row.all() or not row.any():
            continue
        inside, outside = np.array(row.index[row]), np.array(row.index[~row])
        between = (outside > inside.min()) & (outside < inside.max())
        if inside.min() > max(outside.max(), 0.5):
            where = "only on the upper tail"
        elif inside.max() < min(outside.min(), 0.5):
            where = "only on the lower tail"
        elif between.all() and inside.min() < 0.5 < inside.max() and 0.5 not in inside:
            where = "on both tails but not between them, as a change in spread does"
        else:
            where = "at some quantiles only"
        taus = [", ".join(f"{tau:g}" for tau in levels) for levels in (inside, outside)]
        levels = f"stays at tau = {taus[0]}, and not at {taus[1]}"
        if term == named(group[0]) and group[0] in alike:
            said.append(
                f"{term} {levels}, but {named(alike[group[0]])} is so similar to it that this may "
                "be chance."
            )
        elif group[0] in found[0][0].confined:
            said.append(f"{term} acts {where}: it {levels}.")
        else:
            said.append(f"{term} was detected {where}: it {levels}. The difference may be chance.")
    return said


def remarks(found: Sequence[Selected]) -> list[str]:
    """On columns that were set aside, and on terms that stay but have a near copy."""
    pairs = dict.fromkeys(tuple(sorted(pair)) for pair in _near_copies(found).items())
    alike = [f"{a} and {b} are nearly copies, so either may stand for the other." for a, b in pairs]
    return [*found[0][0].notes, *alike]


def _near_copies(found: Sequence[Selected]) -> dict[str, str]:
    return {term: other for outcome, _, _ in found for term, other in outcome.near_copies.items()}
