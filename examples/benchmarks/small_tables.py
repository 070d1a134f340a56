"""How many new rows the 5 to 95% range holds, when a table has few rows for its columns.

python examples/benchmarks/small_tables.py
"""

import warnings

import numpy as np
import pandas as pd

import qam

SIZES = [(20, 2), (20, 5), (20, 20), (20, 60), (60, 5), (60, 20), (120, 20)]
RUNS, NEW_ROWS = 20, 500


def share_held(terms: str, rows: int, columns: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(size=(rows + NEW_ROWS, columns))).add_prefix("x")
    d["y"] = 3 * d.x0 + np.sin(6 * d.x1) + rng.normal(size=len(d))
    ends = qam.fit(f"y ~ {terms}", d[:rows], [0.05, 0.95]).predict(d[rows:])
    return float(d.y[rows:].between(ends[0.05], ends[0.95]).mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", qam.QAMWarning)
    for terms in ("s(.)", "."):
        shares = (np.mean([share_held(terms, *size, s) for s in range(RUNS)]) for size in SIZES)
        print(f"| `y ~ {terms}` |", *(f"{share:.2f} |" for share in shares))
