"""qam.select on the eight designs of Lin, Bondell, Zhang and Zou (2013), beside Tables 2 and 3.

python examples/benchmarks/selection.py [--criterion cv] [--repeats 50]
"""

import argparse
import time

import numpy as np
import pandas as pd
from selection_cases import DESIGNS, FORMULA

import qam


def one_run(design, seed, criterion):
    train, test = design.draw(design.rows, 2 * seed), design.draw(10_000, 2 * seed + 1)
    start = time.perf_counter()
    chosen = qam.select(FORMULA, train, tau=design.tau, criterion=criterion)
    seconds, found = time.perf_counter() - start, set(chosen.variables)
    return {
        "correct": found == design.relevant,
        "extra": len(found - design.relevant),
        "missed": len(design.relevant - found),
        "iae": np.abs(chosen.predict(test) - design.quantile(test, design.tau)).mean(),
        "seconds": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--criterion", default="evidence")
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds, rows = range(arguments.seed, arguments.seed + arguments.repeats), {}
    for design in DESIGNS:
        runs = pd.DataFrame(one_run(design, seed, arguments.criterion) for seed in seeds)
        errors = runs[["correct", "iae"]].astype(float).sem().add_suffix(" se")
        paper = {"paper correct": design.correct, "paper iae": design.iae}
        rows[design.heteroscedastic, design.rho, design.tau] = {**runs.mean(), **errors, **paper}
    table = pd.DataFrame(rows).T.rename_axis(["heteroscedastic", "rho", "tau"])
    print(table.round(3).to_string())
    print(f"correct: {table['correct'].mean():.3f} (paper {table['paper correct'].mean():.3f})")
    print(f"IAE over the paper's: {np.exp(np.log(table['iae'] / table['paper iae']).mean()):.3f}")
