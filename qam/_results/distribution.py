"""Each row's whole distribution, from its quantiles at several levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from qam import _constants as constants
from qam._data.variables import Encoded
from qam._errors import QAMError
from qam._response.bounds import UNBOUNDED
from qam._response.intervals import log_chance_between
from qam._response.kinds import Response
from qam._response.outcomes import Outcomes
from qam._results.new_rows import Predictor
from qam._results.predictions import rearranged
from qam._results.tails import Tail, has_tail, normal_factor, outward

_FALLS = 16 * np.linspace(0, 1, 401) ** 2  # in the log of the chance of lying beyond
_ROWS_AT_ONCE, _VANISHED = 2000, 0.2
_ROUNDING = 1e-8  # over the distance between the outer levels


@dataclass(frozen=True)
class Distributions:
    """On the model's scale, a quantile is linear in z = Φ⁻¹(τ) between the levels (13.1).

    `knots` has a sorted row of quantiles for each row of a table, or NaN.
    """

    taus: Sequence[float]
    knots: np.ndarray
    tails: Mapping[int, Tail]  # by side, where they were fitted
    response: Response
    spans: Mapping[int, np.ndarray]  # by side, for a tail that has a direction of its own

    @classmethod
    def of(cls, predictor: Predictor, rows: Encoded) -> "Distributions":
        response = predictor.model.design.response
        values, bounds = predictor.linear_predictors(rows), response.bounds
        # The quantiles stop where predictions do, but the tails go on.
        reach, (low, high) = np.array(bounds.reach), bounds.limits
        ends = response.transform.forward(
            np.where((low < reach) & (reach < high), reach, UNBOUNDED)
        )
        taus, values = [e.tau for e in predictor.estimates], rearranged(values.clip(*ends))
        response = replace(response, bounds=replace(bounds, reach=UNBOUNDED))
        tails = predictor.model.tails
        spans = {
            s: s * predictor.along(t.direction, rows)
            for s, t in tails.items()
            if t.direction is not None
        }
        return cls(taus, values, tails, response, spans)

    def take(self, rows: slice | np.ndarray) -> "Distributions":
        return replace(
            self, knots=self.knots[rows], spans={s: x[rows] for s, x in self.spans.items()}
        )

    def require(self, what: str, lowest: float = 0.0, highest: float = 1.0) -> None:
        """That the levels can answer a question about this range of τ."""
        taus, inner = self.taus, constants.INNERMOST_TAIL
        for side, is_needed in ((-1, lowest < taus[0]), (1, highest > taus[-1])):
            if is_needed and not has_tail(taus, side):
                raise QAMError(
                    f"Too few quantiles were fitted for {what}. To go beyond {list(taus)} it needs at "
                    f"least three, with one at or below {inner} and one at or above {1 - inner}. Fit with "
                    "tau='all'."
                )

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """In the response's units, at the levels Φ(z). z has a column per level, and one row or all."""
        return self.response.decode(self.modelled(z))

    def modelled(self, z: np.ndarray) -> np.ndarray:
        """The same, on the model's scale."""
        probits, knots = ndtri(self.taus), self.knots
        z = np.broadcast_to(z, (len(knots), z.shape[1]))
        place = np.interp(np.nan_to_num(z), probits, np.arange(len(probits)))
        below = place.astype(int).clip(max=max(len(probits) - 2, 0))
        low, high = (
            np.take_along_axis(knots, j.clip(max=len(probits) - 1), 1) for j in (below, below + 1)
        )
        values = low + (place - below) * (high - low)
        for side, edge in ((-1, probits[0]), (1, probits[-1])):
            if (is_beyond := side * (z - edge) > 0).any():
                tail, span = self.tail(side)
                log_odds = np.where(is_beyond, log_ndtr(-side * edge) - log_ndtr(-side * z), 0)
                with np.errstate(invalid="ignore"):
                    excess = np.where(np.isinf(log_odds), np.inf, tail.excess(log_odds))
                values += side * span[:, None] * excess
        return np.where(np.isnan(z), np.nan, values)

    def probits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ⁻¹ of P(Y < y) and of P(Y ≤ y). They differ on a bound, and for a count."""
        limits = self.response.bounds.limits
        low, high = limits if self.response.step else self.response.bounds.support
        rims = self.response.transform.forward(np.array(self.response.bounds.rims))
        lower, upper = (end.clip(*rims) for end in self.response.interval_of(y))
        before, through = self.probit(lower, np.less), self.probit(upper, np.less_equal)
        before = np.where((y < low) | (y == limits[0]), -np.inf, np.where(y > high, np.inf, before))
        through = np.where(
            (y > high) | (y == limits[1]), np.inf, np.where(y < low, -np.inf, through)
        )
        is_missing = np.isnan(y) | np.isnan(self.knots[:, 0])
        return np.where(is_missing, np.nan, before), np.where(is_missing, np.nan, through)

    def probits_of(self, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Φ⁻¹ of the chances at the ends of the range in which each response lies, and at its entry."""
        lower, upper = outcomes.ends
        before, through = self.probits(np.where(np.isinf(upper), lower, upper))
        if not outcomes.are_whole:  # such a row lies strictly above its lower end
            start = self.probits(np.where(np.isinf(lower), upper, lower))[1]
            before = np.select([outcomes.seen, np.isinf(lower)], [before, -np.inf], start)
            through = np.where(np.isinf(upper), np.inf, through)
        if outcomes.entries is None:
            return before, through, np.full(len(before), -np.inf)
        return before, through, np.minimum(self.probits(outcomes.entries)[1], before)

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        """Per unit of the response. For a count, and for a response on a bound, it is the chance of y."""
        before, through = self.probits(y)
        v, probits = self.response.transform.forward(y), ndtri(self.taus)
        upper = (self.knots <= v[:, None]).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            cell = upper.clip(1, len(probits) - 1) - 1
            slopes = np.diff(self.knots)[np.arange(len(v)), cell] / np.diff(probits)[cell]
            logs = -(through**2) / 2 - np.log(np.sqrt(2 * np.pi) * slopes)
            for side, end, is_beyond in ((-1, 0, upper == 0), (1, -1, upper == len(probits))):
                tail, span = self.tail(side)
                scales = tail.factor * span + tail.shape * np.abs(v - self.knots[:, end])
                logs = np.where(is_beyond, log_ndtr(-side * through) - np.log(scales), logs)
            logs = np.where(np.isinf(through), -np.inf, logs + self.response.transform.log_slope(y))
        is_mass = (before < through) | bool(self.response.step)
        return np.where(is_mass, log_chance_between(before, np.maximum(before, through)), logs)

    def log_likelihoods(self, outcomes: Outcomes) -> np.ndarray:
        """A censored row gives the chance of its range. A late entry divides by that of reaching it."""
        if outcomes.are_whole:
            return self.log_densities(outcomes.y)
        before, through, entered = self.probits_of(outcomes)
        logs = np.where(
            outcomes.seen, self.log_densities(outcomes.y), log_chance_between(before, through)
        )
        return logs - log_ndtr(-entered)

    def shortfalls(self, tau: float) -> np.ndarray:
        """The mean response beyond the τ quantile, on the side away from the median (13.5)."""
        side = 1 if tau >= 0.5 else -1
        z = -side * ndtri_exp(np.log(min(tau, 1 - tau)) - _FALLS)
        found, is_open = np.empty(len(self.knots)), np.isinf(self.response.bounds.limits[side > 0])
        for start in range(0, len(found), _ROWS_AT_ONCE):
            values = self.take(some := slice(start, start + _ROWS_AT_ONCE)).quantiles(z[None])
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                excess = np.nan_to_num(side * (values - values[:, :1]), nan=np.inf) * np.exp(
                    -_FALLS
                )
                found[some] = values[:, 0] + side * _area_under(excess, is_open)
        return found

    def zscores(self, y: np.ndarray) -> np.ndarray:
        """Of the middle of y's own chance, if it has one."""
        before, through = self.probits(y)
        side = np.where(before > 0, -1, 1)  # the smaller tail keeps its digits
        middle = side * ndtri((ndtr(side * before) + ndtr(side * through)) / 2)
        return np.where(before == through, through, middle)

    def probit(self, v: np.ndarray, compare: np.ufunc) -> np.ndarray:
        """Φ⁻¹ of the chance that the modelled response compares so with v."""
        probits, knots = ndtri(self.taus), self.knots
        # A level that sits on an atom of the response is there only to within rounding.
        slack = _ROUNDING * np.ptp(knots, axis=1)[:, None]
        knots = np.where(np.abs(knots - v[:, None]) <= slack, v[:, None], knots)
        count = compare(knots, v[:, None]).sum(axis=1)
        upper, rows = count.clip(1, len(probits) - 1), np.arange(len(v))
        low, high = knots[rows, upper - 1], knots[rows, upper]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z = probits[upper - 1] + (v - low) / (high - low) * np.diff(probits)[upper - 1]
            for side, end, is_beyond in ((-1, 0, count == 0), (1, -1, count == len(probits))):
                tail, span = self.tail(side)
                log_odds = tail.log_odds(np.abs(v - knots[:, end]) / span)
                z = np.where(
                    is_beyond, -side * ndtri_exp(log_ndtr(-side * probits[end]) - log_odds), z
                )
        return z

    def tail(self, side: int) -> tuple[Tail, np.ndarray]:
        beyond, middle = outward(self.taus, side)
        knots = self.knots[:, ::side]
        # Where the levels of this side meet, those of the other still give a size.
        span = np.maximum(np.abs(knots[:, -1] - knots[:, middle]), np.ptp(knots, axis=1) / 100)
        span = self.spans[side].clip(self.tails[side].least_span) if side in self.spans else span
        return self.tails.get(side) or Tail(0.0, normal_factor(beyond, middle)), span + 1e-300


def _area_under(excess: np.ndarray, is_open: bool) -> np.ndarray:
    """Of each row, along `_FALLS` and on beyond them at the rate of its last stretch.

    On the log scale, any positive shape would make it rise again at last, far beyond what data could show.
    So it stops at its lowest point, if it has all but vanished there. Otherwise there is no mean,
    unless a bound closes that side, or the row has only just left a pile.
    """
    shares = np.nan_to_num(excess / np.maximum.accumulate(excess, axis=1), nan=1)
    lowest = np.where(_FALLS > 1, shares, 1).argmin(axis=1)
    area = np.trapezoid(np.where(np.arange(len(_FALLS)) <= lowest[:, None], excess, 0), _FALLS)
    rate = np.log(excess[:, -2] / excess[:, -1]) / (_FALLS[-1] - _FALLS[-2])
    is_endless = is_open & excess[:, _FALLS[-1] / 2 > _FALLS].any(axis=1)
    rest = np.where(is_endless & (shares.min(axis=1) >= _VANISHED), np.inf, 0)
    is_falling = (lowest == len(_FALLS) - 1) & (rate > 0) & is_endless
    return np.where(excess.any(axis=1), area + np.where(is_falling, excess[:, -1] / rate, rest), 0)
