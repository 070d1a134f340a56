"""At each horizon, the mixture of forecasting rules that erred least in the past (17.3)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qam import _constants as constants

_STEPS, _STEP = 150, 0.5


class Trials(NamedTuple):
    """Past forecasts, with a row for each origin in each series and a column for each target."""

    horizons: np.ndarray  # in ticks
    weights: np.ndarray  # zero where there was no such target
    errors: np.ndarray  # over the target's σ, with a last axis for the rules if there are several
    span: float  # of the origins, in ticks

    def independent(self, horizons: np.ndarray | float) -> np.ndarray:
        """ν: about how many independent errors there are at these horizons."""
        return np.minimum(self.span / horizons, constants.MOST_TRIALS)


def octaves_of(horizons: np.ndarray) -> np.ndarray:
    """Horizons of 1, 2, 3 to 4, 5 to 8 and so on."""
    return np.ceil(np.log2(horizons.clip(1))).astype(int)


@dataclass(frozen=True)
class Combination:
    horizons: np.ndarray
    shares: np.ndarray  # by horizon and rule

    @classmethod
    def of(cls, trials: Trials, prior: np.ndarray) -> "Combination":
        """Long horizons have few independent errors, so each starts from the mixture of the one before."""
        used = trials.weights > 0
        octaves, horizons, shares = octaves_of(trials.horizons), [], list[np.ndarray]()
        for octave in np.unique(octaves[used]):
            own = used & (octaves == octave)
            horizons.append(np.average(trials.horizons[own], weights=trials.weights[own]))
            products = _robust_products(trials.errors[own], trials.weights[own])
            evidence = constants.EVIDENCE_OF_A_TRIAL * float(trials.independent(horizons[-1]))
            start = prior + constants.CARRIED_MIXTURE * (shares[-1] - prior) if shares else prior
            shares.append(_best_mixture(products, evidence, start))
        return cls(np.array(horizons or [1.0]), np.array(shares or [prior]))

    def forecasts(self, by_rule: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """The shares change linearly in the horizon's logarithm."""
        last = len(self.horizons) - 1
        place = np.interp(np.log(horizons.clip(1)), np.log(self.horizons), np.arange(last + 1))
        below, beyond = place.astype(int), (place % 1)[..., None]
        shares = (1 - beyond) * self.shares[below] + beyond * self.shares[
            (below + 1).clip(max=last)
        ]
        return np.sum(by_rule * shares, axis=-1)


def _robust_products(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """C. A target that every rule missed by far counts by the size of the miss, and not by its square."""
    sizes = np.median(np.abs(errors), axis=1)
    weights = weights / np.maximum(sizes, np.median(sizes) + 1e-100)
    products = (errors.T * weights) @ errors
    return products / (products.trace() + 1e-300)


def _best_mixture(products: np.ndarray, evidence: float, prior: np.ndarray) -> np.ndarray:
    """The shares a that minimise ν/2 log a'Ca + Σ a log(a / prior), by mirror descent."""

    def cost(logs: np.ndarray) -> float:
        a = np.exp(logs)
        return evidence / 2 * np.log(a @ products @ a + 1e-30) + a @ (logs - np.log(prior))

    logs, step = np.log(prior), _STEP
    least = cost(logs)
    for _ in range(_STEPS):
        pulls = products @ (a := np.exp(logs))
        moved = logs - step * (evidence * pulls / (a @ pulls + 1e-30) + logs - np.log(prior))
        moved -= np.logaddexp.reduce(moved)
        if (found := cost(moved)) < least:
            logs, least, step = moved, found, min(1.2 * step, 1.0)
        else:
            step /= 2
    return np.exp(logs)
