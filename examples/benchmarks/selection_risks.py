"""Held-out check loss on two real tables, beside Table 4 of Lin, Bondell, Zhang and Zou (2013).

    python examples/benchmarks/selection_risks.py prostate.csv ozone.csv [--repeats 20]

prostate.csv is from the R package ElemStatLearn, and ozone.csv from the R package cosso.
"""

import argparse

import numpy as np
import pandas as pd

import qam

METHODS = {
    "KQR": qam.kqr,
    "SNQR": lambda *arguments: qam.select(*arguments, criterion="cv", adaptive=False),
    "adaptive SNQR": lambda *arguments: qam.select(*arguments, criterion="cv"),
    "default": qam.select,
}
PUBLISHED = {
    ("lpsa", 0.2): (0.246, 0.230, 0.226),
    ("lpsa", 0.5): (0.301, 0.318, 0.310),
    ("lpsa", 0.8): (0.240, 0.208, 0.193),
    ("ozone", 0.2): (1.130, 1.100, 1.117),
    ("ozone", 0.5): (1.656, 1.657, 1.669),
    ("ozone", 0.8): (1.175, 1.169, 1.188),
}


def risks(method, table, response, tau, repeats):
    """Each split holds out a tenth of the rows, and every ten splits hold out each row once."""
    for repeat in range(repeats):
        held = np.random.default_rng(repeat // 10).permutation(len(table)) % 10 == repeat % 10
        residuals = table[response][held] - method(f"{response} ~ .", table[~held], tau).predict(
            table[held]
        )
        yield np.mean(residuals * (tau - (residuals < 0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prostate")
    parser.add_argument("ozone")
    parser.add_argument("--repeats", type=int, default=20)
    arguments = parser.parse_args()
    tables = {"lpsa": pd.read_csv(arguments.prostate), "ozone": pd.read_csv(arguments.ozone)}
    for (response, tau), published in PUBLISHED.items():
        for (name, method), paper in zip(METHODS.items(), (*published, "none"), strict=True):
            found = pd.Series(risks(method, tables[response], response, tau, arguments.repeats))
            print(
                f"{response} {tau} {name:14} {found.mean():.3f} ({found.sem():.3f})  paper {paper}",
                flush=True,
            )
