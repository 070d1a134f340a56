"""What selections at several levels say, side by side and in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qam._results.model import Selected

_CLEAR_CONTRAST = 2 * np.sqrt(2)  # two standard errors of a difference


def by_tau(found: Sequence[Selected], column: str) -> pd.DataFrame:
    """A row per term, most important first, and a column per τ."""

    def wide(name: str) -> pd.DataFrame:
        return pd.DataFrame({e.tau: o.table.set_index("term")[name] for o, _, e in found})

    order = np.lexsort((wide("entry").min(axis=1), -wide("importance").max(axis=1)))
    return wide(column).iloc[order]


def findings(found: Sequence[Selected]) -> list[str]:
    """In words: the terms that act at some levels and not at others."""
    stays, said, alike = by_tau(found, "selected"), [], _near_copies(found)
    for term, row in stays[stays.any(axis=1) & ~stays.all(axis=1)].iterrows():
        inside, outside = np.array(row.index[row]), np.array(row.index[~row])
        between = (outside > inside.min()) & (outside < inside.max())
        if inside.min() > max(outside.max(), 0.5):
            where = "only on the upper tail"
        elif inside.max() < min(outside.min(), 0.5):
            where = "only on the lower tail"
        elif between.all() and inside.min() < 0.5 < inside.max() and 0.5 not in inside:
            where = "on both tails but not between them, as a change in spread does"
        else:
            where = "at some levels only"
        listed = [", ".join(f"{tau:g}" for tau in levels) for levels in (inside, outside)]
        levels = f"stays at tau = {listed[0]}, and not at {listed[1]}"
        if term in alike:
            said.append(
                f"{term} {levels}, but {alike[term]} is so like it that this may be chance."
            )
        elif _clear_contrast(found, term, row):
            said.append(f"{term} acts {where}: it {levels}.")
        else:
            said.append(f"{term} was detected {where}: it {levels}. The difference may be chance.")
    return said


def _clear_contrast(found: Sequence[Selected], term: str, stays: pd.Series) -> bool:
    """Evidence on either side of a threshold need not differ. √(2 × evidence) is roughly a z score."""
    if "evidence" not in found[0][0].table:
        return False
    scores = np.sqrt(2 * by_tau(found, "evidence").loc[term])
    return bool(scores[stays].max() - scores[~stays].max() > _CLEAR_CONTRAST)


def remarks(found: Sequence[Selected]) -> list[str]:
    """On columns that were set aside, and on terms that stay but have a near copy."""
    pairs = dict.fromkeys(tuple(sorted(pair)) for pair in _near_copies(found).items())
    alike = [f"{a} and {b} are nearly copies, so either may stand for the other." for a, b in pairs]
    return [*found[0][0].notes, *alike]


def _near_copies(found: Sequence[Selected]) -> dict[str, str]:
    return {term: other for outcome, _, _ in found for term, other in outcome.near_copies.items()}
