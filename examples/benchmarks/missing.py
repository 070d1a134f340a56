"""How often a 90% range holds a new row that lacks a covariate, under `missing="model"`.

python examples/benchmarks/missing.py
"""

import numpy as np
import pandas as pd
from scipy import stats

import qam

RUNS, ROWS = 10, 2000
CHANCES = {  # that x0 is missing, in training and later
    "completely at random": (lambda d: 0.25,) * 2,
    "by another covariate": (lambda d: 0.5 * d.x1,) * 2,
    "by its own value": (lambda d: 0.6 * (d.x0 > 0.55),) * 2,
    "by the response": (lambda d: 0.5 * d.y.rank(pct=True),) * 2,
    "in 5% of rows": (lambda d: 0.05, lambda d: 0.25),
    "in 2% of rows": (lambda d: 0.02, lambda d: 0.25),
    "in 0.4% of rows": (lambda d: 0.004, lambda d: 0.25),
    "never in training": (lambda d: 0, lambda d: 0.25),
}
TRUTHS = {
    "additive": lambda d, e: 1.5 * np.sin(5 * d.x0) + d.x1 + 0.4 * stats.norm.ppf(e),
    "skewed, widening": lambda d, e: 3 * d.x0 + d.x1 + (0.3 + d.x2) * stats.expon.ppf(e),
    "a pair": lambda d, e: d.x0 + 8 * (d.x0 - 0.5) * (d.x1 - 0.5) + 0.4 * stats.norm.ppf(e),
}


def draw(rows, truth, chance, rng):
    """The covariates have a correlation of about 0.3."""
    z = np.sqrt(0.7) * rng.normal(size=(rows, 3)) + np.sqrt(0.3) * rng.normal(size=(rows, 1))
    d = pd.DataFrame(stats.norm.cdf(z)).add_prefix("x")
    d["y"] = truth(d, rng.uniform(size=rows))
    return d.assign(x0=d.x0.mask(rng.uniform(size=rows) < chance(d)))


def coverage(truth, chances, seed):
    rng = np.random.default_rng(seed)
    train, new = draw(ROWS, truth, chances[0], rng), draw(8000, truth, chances[1], rng)
    fits = qam.fit("y ~ s(.)", train, [0.05, 0.95], interactions="auto", missing="model")
    limits = fits.predict(new := new[new.x0.isna()])
    return new.y.between(limits[0.05], limits[0.95]).mean()


if __name__ == "__main__":
    table = {
        name: {
            how: np.mean([coverage(truth, chances, seed) for seed in range(RUNS)])
            for how, chances in CHANCES.items()
        }
        for name, truth in TRUTHS.items()
    }
    print(pd.DataFrame(table).round(3).to_string())
