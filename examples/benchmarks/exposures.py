"""Counts with an exposure, whose quantiles are known.

    python examples/benchmarks/exposures.py

Loss is the check loss of new rows at τ = 0.1, 0.5 and 0.9, over that of the true quantiles.
"""

import numpy as np
import pandas as pd
from scipy import stats

import qam

TAUS, REPEATS = np.array([0.1, 0.5, 0.9]), 10
CASES = {  # the range of exposures, and the negative binomial's size
    "Poisson, exposures 0.01 to 1": ((0.01, 1), 1e9),
    "Poisson, 0.1 to 10": ((0.1, 10), 1e9),
    "Poisson, 10 to 10,000": ((10, 1e4), 1e9),
    "negative binomial, 0.1 to 30": ((0.1, 30), 2),
}


def sample(seed, exposures, size, rows=2000):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(size=rows), "g": rng.choice(["a", "b"], rows)})
    d["n"] = np.exp(rng.uniform(*np.log(exposures), rows))
    mean = d.n * np.exp(0.7 * np.sin(5 * d.x) + (d.g == "b") - 1)
    law = stats.nbinom(size, size / (size + mean))
    return d.assign(y=law.rvs(random_state=rng)), law.ppf(TAUS[:, None]).T


def measure(case, seed):
    (train, _), (new, truth) = sample([seed, 0], *case), sample([seed, 1], *case)
    fits = qam.fit("y ~ s(x) + g + offset(log(n))", train, TAUS, discrete=True, transform="log")
    residuals = (new.y.to_numpy()[:, None] - q for q in (fits.predict(new).to_numpy(), truth))
    ours, best = (np.mean(r * (TAUS - (r < 0))) for r in residuals)
    bands, truths = fits.interval(new), truth.T.ravel()
    covered = (bands.lower <= truths) & (truths <= bands.upper)
    return {"loss": ours / best, "coverage": covered.mean(), "effect": fits.params[0.5]["g[T.b]"]}


if __name__ == "__main__":
    rows = {
        name: pd.DataFrame([measure(case, seed) for seed in range(REPEATS)]).mean()
        for name, case in CASES.items()
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
