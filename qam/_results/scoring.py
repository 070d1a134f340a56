"""How well the levels describe some rows: losses, intervals, and the histogram of centiles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from qam._bases.empirical import EmpiricalDistribution
from qam._data.variables import sliced
from qam._engine.solver.loss import check_loss
from qam._response.outcomes import Outcomes, Uncensored
from qam._results.chance import Chance, limits_of
from qam._results.distribution import Distributions
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.predictions import check_probability, quantiles
from qam._results.tails import has_tail
from qam._terms.design import Design, consecutive

_NODES = np.linspace(-4, 4, 161)  # in z, for the integral over τ
_ROWS_AT_ONCE = 20_000
_CENTILE_BINS = 10
_COLUMNS = ["measure", "level", "value"]


def score_table(
    parts: Sequence[Distributions],
    observed: Observed,
    segments: pd.DataFrame | None = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """A row for each measure at each level. An interval's level is the share that it should hold.

    The `parts` follow one another through the rows. With `segments`, each has such rows, and the shares
    have their limits of chance.
    """
    if segments is None:
        found = _Scores(parts, observed, np.zeros(observed.rows.rows, int)).measures()
        return pd.DataFrame([(m.name, m.level, m.values[0]) for m in found], columns=_COLUMNS)
    check_probability(confidence)
    groups = segments.groupby(list(segments), observed=True)
    scores, tables = _Scores(parts, observed, groups.ngroup().to_numpy()), []
    labels = groups.size().index.to_frame(index=False)
    for measure in scores.measures():
        lower, upper = scores.limits(measure, confidence)
        own = dict(zip(_COLUMNS, measure, strict=False))
        tables.append(
            labels.assign(**own, lower=lower, upper=upper, rows=scores.rows)[scores.rows > 0]
        )
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


class _Measure(NamedTuple):
    name: str
    level: float
    values: np.ndarray  # by segment
    events: np.ndarray | None = None  # by row, if it is a share of them
    inflation: np.ndarray | float = 1.0  # of its variance, by censoring


@dataclass(frozen=True)
class _Scores:
    parts: Sequence[Distributions]
    observed: Observed
    bins: np.ndarray

    @cached_property
    def rows(self) -> np.ndarray:
        observed = self.observed
        return np.bincount(
            self.bins, observed.grouping.copies(observed.weights) * (observed.weights > 0)
        )

    def _means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = np.bincount(self.bins, weights)
        return np.bincount(self.bins, weights * values) / np.where(totals > 0, totals, np.nan)

    def measures(self) -> Iterator[_Measure]:
        outcomes, taus = self.observed.outcomes, np.array(self.parts[0].taus)
        fitted = np.vstack([laws.response.decode(laws.knots) for laws in self.parts]).T
        y, known = outcomes.y, outcomes.uncensored()
        shares = [outcomes.shares(column, self.bins) for column in fitted]
        for tau, column in zip(taus, fitted, strict=True):
            losses = check_loss(known.y - known.stopped(column), tau)
            yield _Measure("pinball", tau, self._means(losses, known.weights))
        for tau, column, own in zip(taus, fitted, shares, strict=True):
            yield _Measure("below", tau, own.through, y <= column, own.inflation)
        opposite = np.argwhere(np.abs(taus[:, None] + taus - 1) < 1e-9)[::-1]
        pairs = [(round(taus[j] - taus[i], 12), i, j) for i, j in opposite if i < j]
        for level, i, j in pairs:
            inside, held = (fitted[i] <= y) & (y <= fitted[j]), shares[j].through - shares[i].below
            yield _Measure("coverage", level, held, inside, shares[j].inflation)
        for level, i, j in pairs:
            yield _Measure("width", level, self._means(fitted[j] - fitted[i], outcomes.weights))
        if has_tail(list(taus), -1) and has_tail(list(taus), 1):
            yield _Measure(
                "crps", np.nan, self._means(np.hstack([*self._crps(known)]), known.weights)
            )
            yield _Measure("log score", np.nan, self._means(self._log_scores(), outcomes.weights))

    def _log_scores(self) -> np.ndarray:
        """Minus the log likelihood, so that less is better here too."""
        outcomes, values, logs = self.observed.outcomes, self.observed.rows.values, []
        for laws, at in zip(
            self.parts, consecutive([len(one.knots) for one in self.parts]), strict=True
        ):
            logs.append(
                laws.log_likelihoods(
                    Outcomes.of(outcomes.response, sliced(values, at), outcomes.weights[at])
                )
            )
        return np.where(outcomes.weights > 0, -np.hstack(logs), 0)

    def _crps(self, known: Uncensored) -> Iterator[np.ndarray]:
        """Twice the integral of the check loss over τ (Laio and Tamea 2007)."""
        done = 0
        for laws in self.parts:
            for start in range(0, len(laws.knots), _ROWS_AT_ONCE):
                found = laws.take(slice(start, start + _ROWS_AT_ONCE)).quantiles(_NODES[None])
                y = known.y[done : (done := done + len(found)), None]
                losses = check_loss(y - known.stopped(found), ndtr(_NODES))
                yield 2 * np.average(losses, 1, np.exp(-(_NODES**2) / 2))

    def limits(self, measure: _Measure, confidence: float) -> tuple[Any, Any]:
        """A segment's own miss must not pass for a correlation among its rows."""
        if measure.events is None:
            return np.nan, np.nan
        observed = self.observed
        weights = observed.grouping.counted(observed.weights)
        events = measure.events - np.nan_to_num(self._means(measure.events, weights))[self.bins]
        effects = Chance(events, weights, observed.carried, observed.grouping).design_effects(
            self.bins
        )
        rows = np.bincount(self.bins, weights) / effects / measure.inflation
        return limits_of(measure.level, rows, confidence)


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
    low, high, entered = map(ndtr, laws.probits_of(observed.outcomes))
    low, high = ((end - entered) / (1 - entered).clip(1e-12) for end in (low, high))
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
    if not observed.outcomes.are_whole:
        return list(estimates)
    y, weights, found = observed.outcomes.y, observed.weights, []
    fitted = quantiles(design, [estimate.params for estimate in estimates], observed.rows)
    marginal = EmpiricalDistribution.of(y, weights)
    for estimate, column in zip(estimates, fitted.T, strict=True):
        tau = estimate.tau
        own, plain = (weights @ check_loss(y - q, tau) for q in (column, marginal.quantile(tau)))
        found.append(replace(estimate, prsquared=float(1 - own / plain) if plain else np.nan))
    return found
