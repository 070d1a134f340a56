"""The 0.9 quantile for a row of a new group, by `new_levels="marginal"`.

    python examples/benchmarks/new_groups.py

It prints the share of such rows that lie below it, and how often its 95% band holds the truth.
"""

import numpy as np
import pandas as pd

import qam

REPEATS, GRID = 25, np.array([0.1, 0.5, 0.9])
CASES = {  # from x, the group's two effects, and the noise
    "normal effects": lambda x, u, v, e: 2 * u + e,
    "skewed effects": lambda x, u, v, e: 2 * np.exp(0.8 * u) + e,
    "widening noise": lambda x, u, v, e: u + (0.3 + 2 * x) * e,
    "random slopes": lambda x, u, v, e: 0.5 * u + 3 * v * x + 0.5 * e,
}


def sample(law, seed, groups, visits):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), visits)
    x, noise = rng.uniform(size=len(g)), rng.normal(size=len(g))
    y = np.sin(6 * x) + law(x, *rng.normal(size=(2, groups))[:, g], noise)
    return pd.DataFrame({"x": x, "g": [f"{seed}-{j}" for j in g], "y": y})


def measure(name, groups, visits):
    law, draws = CASES[name], np.random.default_rng(0).normal(size=(3, 10**6))
    truth = np.sin(6 * GRID) + [np.quantile(law(x, *draws), 0.9) for x in GRID]
    formula = "y ~ s(x) + s(g, bs='re')" + " + s(x, g, bs='re')" * (name == "random slopes")
    new, runs = sample(law, REPEATS, 20_000, 1), []
    for seed in range(REPEATS):
        fit = qam.fit(formula, sample(law, seed, groups, visits), 0.9)
        band = fit.interval({"x": GRID, "g": "new"}, new_levels="marginal")
        below = new.y < fit.predict(new, new_levels="marginal")
        runs.append([below.mean(), np.mean((band.lower < truth) & (truth < band.upper))])
    return " / ".join(f"{value:.3f}" for value in np.mean(runs, axis=0))


if __name__ == "__main__":
    sizes = [(12, 30), (80, 6), (400, 3)]
    table = {size: {name: measure(name, *size) for name in CASES} for size in sizes}
    print(pd.DataFrame(table).to_string())
