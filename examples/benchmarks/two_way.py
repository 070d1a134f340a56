"""Bands where rows belong to both subjects and items: as two clusterings, and as crossed random effects.

python examples/benchmarks/two_way.py
"""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import qam

RUNS, TAU = 30, 0.8
BOTH, EFFECTS = ["subject", "item"], " + s(subject, bs='re') + s(item, bs='re')"
DESIGNS = {"40 by 30, all pairs": (40, 30, None), "300 by 200, 3,000 rows": (300, 200, 3000)}


def draw(subjects, items, rows, seed):
    """`a` belongs to the subject and `b` to the item. The truths are over all groups, and within one."""
    rng = np.random.default_rng(seed)
    s, i = np.divmod(rng.permutation(subjects * items)[:rows], items)
    a, b, x = rng.uniform(size=subjects)[s], rng.uniform(size=items)[i], rng.uniform(size=len(s))
    centre = a + np.sin(4 * b) + 2 * x**2
    effects = 0.6 * rng.normal(size=subjects)[s] + 0.8 * rng.normal(size=items)[i]
    d = pd.DataFrame({"subject": s, "item": i}, dtype="category").assign(a=a, b=b, x=x)
    truths = {
        "overall": centre + np.sqrt(2) * norm.ppf(TAU),
        "within": centre + effects + norm.ppf(TAU),
    }
    return d.assign(y=centre + effects + rng.normal(size=len(s)), **truths)


def coverage(d, truth, more="", **options):
    with warnings.catch_warnings(action="ignore"):
        band = qam.fit("y ~ s(a) + s(b) + s(x)" + more, d, TAU, **options).interval()
    return d[truth].between(band.lower, band.upper).mean()


def measure(d):
    return {
        "nothing declared": coverage(d, "overall"),
        "subjects alone": coverage(d, "overall", cluster="subject"),
        "both": coverage(d, "overall", cluster=BOTH),
        "random effects": coverage(d, "within", EFFECTS),
        "and both": coverage(d, "within", EFFECTS, cluster=BOTH),
    }


if __name__ == "__main__":
    table = {
        name: pd.DataFrame([measure(draw(*sizes, seed)) for seed in range(RUNS)]).mean()
        for name, sizes in DESIGNS.items()
    }
    print(pd.DataFrame(table).T.round(3).to_string())
