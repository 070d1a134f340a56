"""Held-out check loss on real tables, over CatBoost's: below 1, the method is the more accurate.

    python examples/benchmarks/tables.py [TABLE ...]

tables.json holds the peers' losses on the same folds, at each of TAUS.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from table_cases import TABLES, TAUS

import qam

METHODS = {
    "all": {"transform": "auto", "interactions": "all"},
    "pairs": {"transform": "auto", "interactions": "auto"},
    "additive": {},
}


def measure(splits, **options):
    """The loss at each τ, and the seconds that a fit takes."""
    start = time.perf_counter()
    fits = [qam.fit("y ~ s(.)", train, tau=TAUS, **options) for train, _ in splits]
    seconds = (time.perf_counter() - start) / len(splits)
    residuals = np.vstack(
        [
            test[["y"]].to_numpy() - fit.predict(test)
            for fit, (_, test) in zip(fits, splits, strict=True)
        ]
    )
    return np.mean(residuals * (np.array(TAUS) - (residuals < 0)), axis=0), seconds


def geometric_mean(values):
    return np.exp(np.log(values).mean(axis=0))


if __name__ == "__main__":
    peers, rows = json.loads(Path(__file__).with_name("tables.json").read_text()), {}
    measure(list(TABLES["chicks"].splits()), **METHODS["all"])  # loads the compiled kernels
    for name in sys.argv[1:] or TABLES:
        splits = list(TABLES[name].splits())
        found = {method: measure(splits, **options) for method, options in METHODS.items()}
        losses = {method: loss for method, (loss, _) in found.items()}
        losses |= {peer: np.array(stored[name]) for peer, stored in peers.items()}
        catboost = losses.pop("catboost")
        rows[name] = {method: geometric_mean(loss / catboost) for method, loss in losses.items()}
        rows[name] |= {f"{method}, s": seconds for method, (_, seconds) in found.items()}
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = geometric_mean(table)
    print(table.round(3).to_string())
