"""Whether new rows lie higher or lower than the model says, or are more or less spread out (17.10)."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from qam._results.joint import null_scores
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor
from qam._results.observed import Observed

COLUMNS = ["change", "pvalue", "moved"]
_MOST_ROWS, _FEWEST_ROWS = 5_000, 10
_CLEAR, _FULL = 1e-3, 0.02  # a p-value; and a share of rows that is as good as none
_LEAST_SHIFT, _LEAST_RATIO = 0.1, 1.12  # in spreads, and as a factor: less is not worth a refit
_OUTER = 0.3  # a fitted level must lie so far out, to show the spread
_FURTHEST, _HALVINGS = 12.0, 24  # in the asinh of a shift, or the log of a ratio


def drift_of(predictor: Predictor, seen: Observed | None) -> pd.DataFrame:
    """The `change` is a shift on the model's scale for the level, and a factor for the spread."""
    model = predictor.model
    if predictor.new_levels == "typical":  # a new group is not expected to be typical
        predictor = replace(predictor, new_levels="marginal")
    is_known = model.median is not None or not model.grouping.has_blocks
    some = seen.with_new_levels_as_one().sample(_MOST_ROWS) if seen and is_known else None
    found = dict(_changes(predictor, some)) if some and some.rows.rows >= _FEWEST_ROWS else {}
    table = pd.DataFrame.from_dict(found, orient="index", columns=COLUMNS)
    return table.astype({"moved": bool}).rename_axis("of")


def _changes(predictor: Predictor, seen: Observed) -> Iterator[tuple[str, tuple[float, ...]]]:
    """Each is tested on the normal scores that the shares of rows imply, so the noise may have any law.

    Where nearly all rows miss, the shares say no more, and the change's own size is used.
    """
    model, levels = predictor.model, _levels(predictor)
    middle, *outer = replace(predictor, estimates=levels).linear_predictors(seen.rows).T
    taus, everything = np.array([e.tau for e in levels]), np.zeros(len(middle), int)

    def below(values: np.ndarray, tau: float) -> float:
        """Rows that lie on their values count to whichever side brings the share nearer to τ."""
        found = seen.outcomes.shares(model.design.response.decode(values), everything)
        return float(np.clip(tau, found.below, found.through + found.unknown)[0])

    at_middle = seen.outcomes.shares(model.design.response.decode(middle), everything)
    null = _Null(predictor, seen, at_middle.inflation[0])
    unit = model.noise if model.noise > 0 else np.std(middle) + 1e-9
    unit = np.mean(np.abs(outer[1] - outer[0])) / np.ptp(ndtri(taus)) + 1e-100 if outer else unit
    shift = unit * np.sinh(_root(lambda t: below(middle + unit * np.sinh(t), taus[0]) - taus[0]))
    share, centres = below(middle, taus[0]), null.quantiles(taus[0])
    score = ndtri(share) - ndtri(taus[0]) if _FULL < share < 1 - _FULL else shift / unit
    chance = null.pvalue(score, centres - ndtri(taus[0]))
    yield "level", (shift, chance, chance < _CLEAR and abs(shift) > _LEAST_SHIFT * unit)
    if outer:

        def inside(log_ratio: float) -> float:
            """The share between the outer levels, once the level is put right."""
            low, high = (middle + shift + np.exp(log_ratio) * (end - middle) for end in outer)
            return below(high, taus[2]) - below(low, taus[1])

        change, wanted = _root(lambda t: inside(t) - np.ptp(taus)), np.ptp(taus)
        score = change
        if _FULL < (share := inside(0)) < 1 - _FULL:
            score = np.log(ndtri((1 + wanted) / 2) / ndtri((1 + share) / 2))
        widths = (null.quantiles(taus[2]) - null.quantiles(taus[1])) / np.ptp(ndtri(taus))
        chance = null.pvalue(score, np.log(widths + 1e-9))
        yield (
            "spread",
            (np.exp(change), chance, chance < _CLEAR and abs(change) > np.log(_LEAST_RATIO)),
        )


class _Null:
    """Draws of the rows' normal scores, if the model is right."""

    def __init__(self, predictor: Predictor, seen: Observed, inflation: float) -> None:
        model, scores = predictor.model, null_scores(predictor, seen)
        weights, order = model.grouping.counted(seen.weights), scores.argsort(axis=0)
        self._sorted = np.take_along_axis(scores, order, 0)
        self._ranks = weights[order].cumsum(axis=0)
        self._df = min(estimate.residual_df for estimate in predictor.estimates)
        if (ahead := predictor.ahead(seen.rows)) is not None:
            self._df = min(
                self._df, np.mean(ahead.outlook.errors.degrees_of_freedom(ahead.horizons))
            )
        # The copies of a row were drawn as one, and the fit's own rows showed its spread only so well.
        copies = np.average(model.grouping.copies(weights), weights=weights)
        self._copies, self._fit_variance = 1 if model.noises else max(copies, 1), 1 / model.nobs
        self._inflation = inflation  # of both variances, by censoring

    def quantiles(self, tau: float) -> np.ndarray:
        places = (self._ranks >= tau * self._ranks[-1]).argmax(axis=0)
        return np.take_along_axis(self._sorted, places[None], 0)[0]

    def pvalue(self, score: float, draws: np.ndarray) -> float:
        variance = self._inflation * (draws.var() / self._copies + self._fit_variance)
        return float(2 * stdtr(self._df, -abs(score - draws.mean()) / np.sqrt(variance)))


def _levels(predictor: Predictor) -> list[Estimate]:
    """A middle one, and then a low and a high one if they can be had. The pilot's stand in for any."""
    model, found = predictor.model, []
    common = model.noise * model.adaptation.common if model.adaptation else 0.0
    for side, tau in enumerate(ndtr([-1.0, 0.0, 1.0]), -1):
        own = min(predictor.estimates, key=lambda estimate: abs(ndtri(estimate.tau) - side))
        if side * (own.tau - 0.5) >= 0.5 - _OUTER if side else abs(own.tau - 0.5) < 0.1:
            found.append(own)
        elif model.median is not None and (model.spread is not None or not side):
            spread = 0.0 if model.spread is None else model.spread
            params = model.median + abs(side) * model.noise_range[side > 0] * spread
            found.append(replace(own, tau=tau, params=np.r_[params[0] + common, params[1:]]))
        elif not side:
            found.append(own)
    if len({estimate.tau for estimate in found}) < 3:
        return [min(found, key=lambda estimate: abs(estimate.tau - 0.5))]
    return [found[1], found[0], found[2]]


def _root(rising: Callable[[float], float]) -> float:
    """The one nearest to zero, of a function that may be flat."""
    if not (side := -np.sign(rising(0.0))):
        return 0.0
    near, far = 0.0, side * _FURTHEST
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = (middle, far) if side * rising(middle) < 0 else (near, middle)
    return float(far)


def advice_on_drift(model: Model, table: pd.DataFrame) -> list[str]:
    said, response = [], model.design.response
    for what, change in table.loc[table["moved"], "change"].items():
        if what == "spread":
            said.append(f"The spread has moved: it is {change:.2g} times what the model expects.")
            continue
        size = f"{abs(change):.3g}" + f" in {response.label}" * bool(response.transform.name)
        size = f"{abs(np.expm1(change)):.1%}" if response.transform.name == "log" else size
        side = "higher" if change > 0 else "lower"
        said.append(
            f"The level has moved: these rows lie about {size} {side} than the model expects."
        )
    remedy = " Refit with recent rows, or follow the change with recalibrate()."
    return [" ".join(said) + remedy] if said else []
