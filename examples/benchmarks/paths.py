"""On series with a known law: forecasts by horizon, intervals for totals, and the check for a drift.

python examples/benchmarks/paths.py
"""

import warnings

import numpy as np
import pandas as pd
from scipy import signal

import qam

RUNS, ROWS, AHEAD = 100, 400, 56
TAUS = [0.05, 0.1, 0.5, 0.9, 0.95]


def autoregressive(rho):
    return lambda e: signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], e[0])


LEVELS = {  # from two rows of standard normal shocks
    "independent noise": lambda e: e[0],
    "AR(1), 0.8": autoregressive(0.8),
    "a random walk": lambda e: np.cumsum(e[0]),
    "a walk, a line and noise": lambda e: np.cumsum(0.2 * e[0] + 0.05) + e[1],
}


def draw(level, seed):
    when = pd.date_range("2020-01-01", periods=ROWS + AHEAD)
    y = level(np.random.default_rng(seed).normal(size=(2, len(when)))) + 2 * (when.day_of_week > 4)
    d = pd.DataFrame({"when": when, "y": y})
    return d[:ROWS], d[ROWS:]


def measure(formula, level, seed):
    past, future = draw(level, seed)
    fits, fortnight = qam.fit(formula, past, TAUS, time="when"), future[:14]
    limits = fits.predict(future)
    held = future.y.between(limits[0.1], limits[0.9]).to_numpy()
    found = {
        "days 1 to 2": held[:2].mean(),
        "3 to 14": held[2:14].mean(),
        "15 to 56": held[14:].mean(),
    }
    for joint in (False, True):
        low, high = fits.sample(fortnight, 400, joint=joint).sum().quantile([0.05, 0.95])
        found["total, joint" if joint else "total"] = low <= fortnight.y.sum() <= high
    centre = limits[0.5]
    changed = {
        "alarm": future.y,
        "level found": future.y + 1.5 * np.mean(limits[0.9] - limits[0.1]),
        "spread found": centre + 3 * (future.y - centre),
    }
    for name, y in changed.items():
        moved = fits.check(future.assign(y=y)).drift.moved
        found[name] = moved.any() if name == "alarm" else moved[name.split()[0]]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", qam.QAMWarning)
    cases = {name: ("y ~ trend(when) + season(when)", level) for name, level in LEVELS.items()}
    cases["AR(1), 0.8, with no trend()"] = "y ~ factor(wday(when))", LEVELS["AR(1), 0.8"]
    table = {
        name: pd.DataFrame([measure(*case, seed) for seed in range(RUNS)]).mean()
        for name, case in cases.items()
    }
    print(pd.DataFrame(table).T.round(2).to_string())
