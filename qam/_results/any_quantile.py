"""Bands for a quantile between the fitted ones, or beyond them (18.7)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qam import _constants as constants
from qam._data.variables import Encoded
from qam._errors import QAMError
from qam._results import predictions
from qam._results.distribution import Distributions
from qam._results.joint_errors import JointErrors
from qam._results.new_rows import Part, Predictor, band_table, errors_and_multipliers
from qam._results.tails import outward


def bands_at(
    taus: Sequence[float], confidence: float, predictor: Predictor, rows: Encoded
) -> pd.DataFrame:
    """Each τ's rows in turn."""
    laws, tables = Distributions.of(predictor, rows), []
    laws.require("that quantile", taus[0], taus[-1])
    fitted = (
        band_table(predictor, rows, confidence) if set(taus) & set(laws.taus) else pd.DataFrame()
    )
    for tau in taus:
        if tau in laws.taus:
            start = laws.taus.index(tau) * len(rows.index)
            tables.append(fitted.iloc[start : start + len(rows.index)].copy())
        else:
            tables.append(pd.DataFrame(_band(tau, confidence, predictor, rows, laws), rows.index))
        tables[-1].insert(0, "tau", tau)
    return pd.concat(tables)


def _band(
    tau: float, confidence: float, predictor: Predictor, rows: Encoded, laws: Distributions
) -> dict[str, np.ndarray]:
    """It is a mixture of two fitted quantiles. Its limits allow for their errors, and for the rule's."""
    centre = laws.modelled(ndtri([[tau]]))[:, 0]
    rule = _between if laws.taus[0] < tau < laws.taus[-1] else _beyond
    places, share, reaches = rule(laws, tau, confidence)
    pair = replace(predictor, estimates=[predictor.estimates[j] for j in places])
    _, errors, multipliers = errors_and_multipliers(pair, rows, confidence)
    mixture = np.tile([1 - share, share], (len(centre), 1))
    shared = pair.evaluate(rows, _shared_products)
    errors = JointErrors.of(pair.model, pair.estimates).by_row(mixture, errors, shared)
    below, above = np.hypot(multipliers.max(axis=1) * errors, reaches)
    spread = (below + above) / (2 * multipliers.max(axis=1))
    decode, transform = laws.response.decode, laws.response.transform
    found = (
        decode(centre),
        transform.standard_error(centre, spread),
        decode(centre - below),
        decode(centre + above),
    )
    return dict(zip(predictions.BAND, found, strict=True))


def _between(
    laws: Distributions, tau: float, confidence: float
) -> tuple[list[int], float, np.ndarray]:
    """A line errs by ½ q''(z - z₀)(z₁ - z). Neighbours show some of q'', and a prior gives the rest."""
    z, probits = ndtri(tau), ndtri(laws.taus)
    j = int(np.searchsorted(probits, z)) - 1
    slopes = np.diff(laws.knots) / np.diff(probits)
    bends = np.abs(np.diff(slopes)) / ((probits[2:] - probits[:-2]) / 2)
    seen = bends[:, max(j - 1, 0) : j + 1].max(axis=1, initial=0)
    bend = np.hypot(seen, constants.UNSEEN_BEND * slopes[:, j])
    reach = ndtri((1 + confidence) / 2) * bend * (z - probits[j]) * (probits[j + 1] - z) / 2
    return (
        [j, j + 1],
        float((z - probits[j]) / (probits[j + 1] - probits[j])),
        np.array([reach, reach]),
    )


def _beyond(
    laws: Distributions, tau: float, confidence: float
) -> tuple[list[int], float, np.ndarray]:
    """It lies m spans beyond the outer quantile. The limits of m come from the tail's posterior."""
    side = 1 if tau > laws.taus[-1] else -1
    (tail, span), (beyond, middle) = laws.tail(side), outward(laws.taus, side)
    if tail.posterior is None:
        raise QAMError("This model was saved before its tails had bands. Fit it again.")
    log_odds = np.log(beyond[-1] / (1 - tau if side > 0 else tau))
    excess = float(tail.excess(log_odds))
    low, high = tail.posterior.limits(log_odds, confidence)
    places = np.arange(len(laws.taus))[::side][[-1, middle]].tolist()
    return places, -excess, np.outer([max(excess - low, 0), max(high - excess, 0)][::side], span)


def _shared_products(part: Part) -> np.ndarray:
    """x'GₛGₜ'x, by row."""
    roots = [e.pilot_root for e in part.estimates if e.pilot_root is not None]
    if len(roots) < len(part.estimates):
        return part.rows.spread(
            np.zeros((part.rows.rows, len(part.estimates), len(part.estimates)))
        )
    return predictions.products_on_rows(part.design, roots, part.rows)
