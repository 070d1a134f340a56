"""Covariates' values that lie far from the rest, such as a mistyped 9999 among values below 1.

A basis stretched over the gap would have nothing left for the bulk. So smooths are learned on the
bulk. A curve holds such a value at its edge, and an interaction counts it as missing. A constant of its own
then takes up what the row says.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qam import _constants as constants
from qam._bases.elementary import Beyond
from qam._data.table import as_text
from qam._formula.syntax import Name, display
from qam._response.bounds import Limits
from qam._response.training import Training
from qam._terms.term import Draft, Margin, Term

_PROBE = 2000  # rows; if these leave no wide gap, neither do all


@dataclass(frozen=True)
class Bulk:
    """`limits` is infinite on a side with no far-off value. Such values lie beyond `cuts`."""

    limits: Limits
    cuts: Limits


def bulk_of(x: np.ndarray) -> Bulk | None:
    """A few distinct values are far off if the gap before them dwarfs the range of all the rest."""
    if len(x := x[~np.isnan(x)] if np.isnan(x.min()) else x) < 2:
        return None
    probe = np.sort(np.r_[x[:: len(x) // _PROBE + 1], x.min(), x.max()])
    if np.diff(probe).max() <= (probe[-1] - probe[0]) / 4:
        return None
    values = np.unique(x)
    most = min(max(constants.FEW_FAR_OFF, len(values) // 100), len(values) // 8)
    low, high = -_last_of_bulk(-values[::-1], most), _last_of_bulk(values, most)
    if (low, high) == (-np.inf, np.inf):
        return None
    reach = constants.FAR_OFF_GAP * (values[-most - 1] - values[most])
    return Bulk((low, high), (low - reach, high + reach))


def _last_of_bulk(values: np.ndarray, most: int) -> float:
    """Of sorted distinct values: the one before the first wide gap among the top `most`."""
    top = values[len(values) - most - 1 :]
    wide = np.diff(top) > constants.FAR_OFF_GAP * (top[:-1] - values[most])
    return float(top[wide.argmax()]) if wide.any() else np.inf


def smoothed_bulks(training: Training) -> dict[str, Bulk]:
    """For each smooth's covariate that has far-off values. A given period leaves none."""
    margins = (margin for spec in training.formula.smooths for margin in spec.margins)
    nodes = (n for m in margins if not (m.basis.is_closed or m.period) for n in m.variables)
    names = (display(node) for node in nodes if not training.variable(node).is_factor)
    bulks = {name: bulk_of(training.values[name]) for name in dict.fromkeys(names)}
    return {name: bulk for name, bulk in bulks.items() if bulk}


def without_far_off(training: Training, bulks: Mapping[str, Bulk]) -> Training:
    """With such values missing, to learn bases on."""
    values = {name: training.values[name] for name in bulks}
    inside = {n: np.where(x == x.clip(*bulks[n].limits), x, np.nan) for n, x in values.items()}
    return replace(training, values={**training.values, **inside})


def codes_among(training: Training, bulks: Mapping[str, Bulk]) -> dict[str, Limits]:
    """The cuts beyond which a value has a constant. A shape constraint allows none."""
    margins = (margin for spec in training.formula.smooths for margin in spec.margins)
    shaped = {display(node) for m in margins if m.constraint for node in m.variables}
    return {name: bulk.cuts for name, bulk in bulks.items() if name not in shaped}


def far_off_drafts(training: Training, bulks: dict[str, Bulk]) -> Iterator[Draft]:
    """A constant for each side."""
    codes = codes_among(training, bulks)
    for name, bulk in bulks.items():
        label, sides = f"far-off {name}", np.flatnonzero(np.isfinite(bulk.cuts))
        sides = sides if name in codes else sides[:0]
        columns = tuple(f"{label}[{('low', 'high')[side]}]" for side in sides)
        x = training.values[name]
        far = (own for own in (x[x < bulk.cuts[0]], x[x > bulk.cuts[1]]) if len(own))
        seen = tuple((float(own.min()), float(own.max())) for own in far)
        margin = Margin(Beyond(*bulk.cuts, seen), (name,))
        transform = sparse.csr_array(np.eye(2)[:, sides])
        term = Term(
            label, Name(label), "parametric", (margin,), transform, columns, (label,) * len(sides)
        )
        yield Draft(
            term, np.zeros((0, len(sides))), notes=(_note(training, name, bulk, len(sides)),)
        )


def _note(training: Training, name: str, bulk: Bulk, constants_added: int) -> str:
    training = training.where_known([name])
    x, kind = training.values[name], training.schema.variables[name].kind
    inside = x.clip(*bulk.limits)
    far = np.flatnonzero(x != inside)
    value, low, high = as_text(kind, np.array([x[far[0]], inside.min(), inside.max()]))
    others = f" (and {len(far) - 1} more)" if len(far) > 1 else ""
    own = ", and such rows get an intercept of their own" if constants_added else ""
    return (
        f"{name} is {value} in row {training.labels[far[0]]}{others}, far from its other values "
        f"({low} to {high}). Its smooths are fitted over that range and stay flat beyond it{own}. "
        "Check for a typing error or a code for a missing value."
    )
