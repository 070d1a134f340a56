"""The skewness of held-out z-scores of Dutch boys' BMI, in ten bands of age.

    python examples/benchmarks/skewness.py FILE

FILE is a CSV of `age` and `bmi`: the Fourth Dutch Growth Study, from the R package gamlss.data.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import qam

FOLDS, BANDS = 5, 10

if __name__ == "__main__":
    boys = pd.read_csv(sys.argv[1])
    fold = np.random.default_rng(0).permutation(len(boys)) % FOLDS
    z = pd.concat(
        qam.fit("bmi ~ s(age)", boys[fold != k], "all").zscore(boys[fold == k])
        for k in range(FOLDS)
    )
    bands = z.sort_index().groupby(pd.qcut(boys.age, BANDS), observed=True)
    table = bands.agg(skewness=stats.skew, chance=lambda z: 1.96 * np.sqrt(6 / len(z)))
    print(table.round(2).to_string())
