"""How often 95% bands cover the true quantile, and how often a pure noise term is called real.

python examples/benchmarks/bands.py [--repeats 40] [--more] [--exact]
"""

import argparse

import numpy as np
import pandas as pd
from cases import CASES, Simulated
from more_cases import MORE_CASES

import qam

TAUS = (0.05, 0.1, 0.5, 0.9, 0.99)
FIRST_SEED = 1000  # apart from those of the accuracy benchmark


def one_repeat(name, case, seed, exact):
    """The model also gets a covariate that has no effect, for the test's size."""
    train, test = case.draw(case.rows, 2 * seed), case.draw(500, 2 * seed + 1)
    taus = [tau for tau in TAUS if tau in case.taus or 0.1 <= tau <= 0.9]
    fits = qam.fit(case.formula, train, tau=taus, exact=exact)
    idle = train.assign(idle=np.random.default_rng(seed).uniform(size=len(train)))
    larger = qam.fit(case.formula + " + s(idle)", idle, tau=taus, exact=exact)
    for tau, fit in fits.items():
        band, truth = fit.interval(test), np.asarray(case.quantile(test, tau))
        covered = ((band.lower <= truth) & (truth <= band.upper)).mean()
        yield name, tau, covered, larger[tau].term_tests.pvalue["s(idle)"] < 0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--more", action="store_true")
    parser.add_argument("--exact", action="store_true")
    arguments = parser.parse_args()
    rows = [
        row
        for name, case in (MORE_CASES if arguments.more else CASES).items()
        if isinstance(case, Simulated)
        for seed in range(FIRST_SEED, FIRST_SEED + arguments.repeats)
        for row in one_repeat(name, case, seed, arguments.exact)
    ]
    table = pd.DataFrame(rows, columns=["case", "tau", "covered", "noise rejected"])
    for column in ("covered", "noise rejected"):
        wide = table.pivot_table(column, "case", "tau", margins=True, sort=False)
        print(f"{column}\n{wide.astype(float).round(3).to_string(na_rep='')}\n")
