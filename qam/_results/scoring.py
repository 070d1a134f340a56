"""How well the levels describe some rows: losses, intervals, and the histogram of centiles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from qam._bases.empirical import EmpiricalDistribution
from qam._engine.solver.loss import check_loss
from qam._results.distribution import Distributions
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.predictions import quantiles
from qam._results.tails import has_tail
from qam._terms.design import Design

_NODES = np.linspace(-4, 4, 161)  # in z, for the integral over τ
_ROWS_AT_ONCE = 20_000
_CENTILE_BINS = 10


def score_table(laws: Distributions, observed: Observed) -> pd.DataFrame:
    """A row for each measure at each level. An interval's level is the share that it should hold."""
    outcomes, weights, taus = observed.outcomes, observed.weights, np.array(laws.taus)
    known, fitted = outcomes.uncensored(), laws.response.decode(laws.knots)
    share, everything = known.weights / known.weights.sum(), np.zeros(len(weights), int)
    shares = [outcomes.shares(column, everything) for column in fitted.T]

    def losses(rows: slice, quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return share[rows] @ check_loss(known.y[rows, None] - known.stopped(quantiles), levels)

    rows = [
        ("pinball", *pair) for pair in zip(taus, losses(slice(None), fitted, taus), strict=True)
    ]
    rows += [("below", tau, shares[j].through[0]) for j, tau in enumerate(taus)]
    pairs = [(i, j) for i, j in np.argwhere(np.abs(taus[:, None] + taus - 1) < 1e-9)[::-1] if i < j]
    levels = [round(taus[j] - taus[i], 12) for i, j in pairs]
    rows += [
        ("coverage", level, shares[j].through[0] - shares[i].below[0])
        for level, (i, j) in zip(levels, pairs, strict=True)
    ]
    rows += [
        ("width", level, np.average(fitted[:, j] - fitted[:, i], weights=weights))
        for level, (i, j) in zip(levels, pairs, strict=True)
    ]
    if has_tail(laws.taus, -1) and has_tail(laws.taus, 1):
        # CRPS is twice the integral of the check loss over τ (Laio and Tamea 2007).
        parts = (
            slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(weights), _ROWS_AT_ONCE)
        )
        curve = sum(
            losses(part, laws.take(part).quantiles(_NODES[None]), ndtr(_NODES)) for part in parts
        )
        rows.append(("crps", np.nan, 2 * np.average(curve, weights=np.exp(-(_NODES**2) / 2))))
    return pd.DataFrame(rows, columns=["measure", "level", "value"])


def centiles_of(
    model: Model, estimates: Sequence[Estimate], observed: Observed
) -> pd.DataFrame | None:
    """The share of rows in each tenth of their own distribution, which should be a tenth.

    A row whose centile is only known to lie in a range, as a count's or a censored one's, is spread
    evenly over it (Czado, Gneiting and Held 2009).
    """
    taus = [estimate.tau for estimate in estimates]
    if not (has_tail(taus, -1) and has_tail(taus, 1)):
        return None
    laws = Distributions.of(Predictor.of(model, estimates, observed.new_levels, ()), observed.rows)
    low, high = observed.outcomes.centiles(*map(ndtr, laws.probits(observed.outcomes.y)))
    edges = np.linspace(0, 1, _CENTILE_BINS + 1)
    widths = np.maximum(high - low, 1e-12)
    inner = [
        np.average(((edge - low) / widths).clip(0, 1), weights=observed.weights)
        for edge in edges[1:-1]
    ]
    return pd.DataFrame({"from": edges[:-1], "to": edges[1:], "share": np.diff([0, *inner, 1])})


def with_prsquared(
    design: Design, estimates: Sequence[Estimate], observed: Observed
) -> list[Estimate]:
    """R¹ (7.6), in the response's units. It stays NaN if some responses are censored."""
    if not observed.outcomes.seen.all():
        return list(estimates)
    y, weights, found = observed.outcomes.y, observed.weights, []
    fitted = quantiles(design, [estimate.params for estimate in estimates], observed.rows)
    marginal = EmpiricalDistribution.of(y, weights)
    for estimate, column in zip(estimates, fitted.T, strict=True):
        tau = estimate.tau
        own, plain = (weights @ check_loss(y - q, tau) for q in (column, marginal.quantile(tau)))
        found.append(replace(estimate, prsquared=float(1 - own / plain) if plain else np.nan))
    return found
