"""How often `interactions="all"` adds a remainder, and what that does to the error and the bands.

    python examples/benchmarks/remainders.py [RUNS]

The first cases are additive or have only a pair, so a remainder should stay out of them.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import qam

TAUS = [0.1, 0.5, 0.9]


@dataclass(frozen=True)
class Case:
    """y = centre + spread × noise. Covariates are uniform, with a normal copula."""

    rows: int
    centre: Callable
    spread: Callable = lambda d: 0.5
    noise: stats.rv_continuous = stats.norm
    columns: int = 6
    correlation: float = 0.0

    def quantile(self, d, tau):
        return self.centre(d) + self.spread(d) * self.noise.ppf(tau)

    def draw(self, rows, rng):
        own, shared = rng.normal(size=(rows, self.columns)), rng.normal(size=(rows, 1))
        z = np.sqrt(1 - self.correlation) * own + np.sqrt(self.correlation) * shared
        d = pd.DataFrame(stats.norm.cdf(z)).add_prefix("x")
        return d.assign(y=self.quantile(d, rng.uniform(size=rows)))


def additive(d):
    return np.sin(6 * d.x0) + 4 * (d.x1 - 0.5) ** 2 + d.x2


def triple(d):
    return 8 * (d.x0 - 0.5) * (d.x1 - 0.5) * (d.x2 - 0.5)


CASES = {
    "additive, 200 rows": Case(200, additive),
    "additive": Case(1500, additive),
    "additive, 10,000 rows": Case(10_000, additive),
    "additive, 20 columns": Case(1500, additive, columns=20),
    "additive, correlated": Case(1500, additive, correlation=0.7),
    "additive, t2 noise": Case(1500, additive, noise=stats.t(2)),
    "additive, skewed and widening": Case(
        1500, additive, lambda d: 0.2 + d.x0 + d.x3 / 2, stats.expon
    ),
    "additive, with a step": Case(1500, lambda d: additive(d) + 3 * (d.x3 > 0.4)),
    "a pair": Case(1500, lambda d: additive(d) + 4 * d.x0 * d.x3),
    "a triple": Case(1500, lambda d: additive(d) + 2 * triple(d)),
    "a ridge in four": Case(1500, lambda d: 2 * np.sin(3 * (d.x0 + d.x1 - d.x2 + d.x3))),
    "a triple in the spread": Case(4000, additive, lambda d: 0.5 * np.exp(2 * triple(d))),
}


def one_run(case, seed):
    rng = np.random.default_rng(seed)
    train, new = case.draw(case.rows, rng), case.draw(1000, rng)
    truth = np.concatenate([case.quantile(new, tau) for tau in TAUS])

    def bands(fits):
        return pd.concat(fit.interval(new) for fit in fits.values())

    fits = qam.fit("y ~ s(.)", train, TAUS, interactions="all")
    entered, ours = "remainder" in fits.formula, bands(fits)
    pairs = bands(qam.fit("y ~ s(.)", train, TAUS, interactions="auto")) if entered else ours
    return {
        "entered": entered,
        "error over pairs'": np.linalg.norm(ours.estimate - truth)
        / np.linalg.norm(pairs.estimate - truth),
        "coverage": np.mean((ours.lower <= truth) & (truth <= ours.upper)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", qam.QAMWarning)
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 20)
    rows = {
        name: pd.DataFrame(one_run(case, seed) for seed in seeds).mean()
        for name, case in CASES.items()
    }
    print(pd.DataFrame(rows).T.round(2).to_string())
