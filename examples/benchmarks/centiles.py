"""Whether held-out centiles are uniform on the larger real tables, and what tau="all" costs.

    python examples/benchmarks/centiles.py

A table counts as continuous if no response is shared by 2% of its rows. "chance" is the Kolmogorov
distance that uniform values pass once in 20 times.
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.stats import kstest, kstwo
from table_cases import TABLES

import qam


def seconds(train, tau):
    start = time.perf_counter()
    qam.fit("y ~ s(.)", train, tau, transform="auto")
    return time.perf_counter() - start


if __name__ == "__main__":
    rows = {}
    warnings.simplefilter("ignore", qam.QAMWarning)
    for name, table in TABLES.items():
        splits, y = list(table.splits()), table.load().y
        if len(y) > 2000 and y.value_counts(normalize=True).max() < 0.02:
            fits = [qam.fit("y ~ s(.)", train, "all", transform="auto") for train, _ in splits]
            centiles = np.hstack([f.cdf(test) for f, (_, test) in zip(fits, splits, strict=True)])
            rows[name] = {
                "rows": len(y),
                "distance": kstest(centiles, "uniform").statistic,
                "chance": kstwo.ppf(0.95, len(y)),
                "levels": len(fits[0]),
                "over one level": seconds(splits[0][0], "all") / seconds(splits[0][0], 0.9),
            }
    print(pd.DataFrame(rows).T.round(3).to_string())
