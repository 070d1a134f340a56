"""How a fit, its bands and a test fare against a known quantile."""

import numpy as np


def scored(fit, rows, truth, idle):
    """`idle` is a term with no effect."""
    band = fit.interval(rows)
    return {
        "error": np.sqrt(np.mean((band.estimate - truth) ** 2)),
        "coverage": np.mean((band.lower - 1e-9 <= truth) & (truth <= band.upper + 1e-9)),
        "width": (band.upper - band.lower).mean() / 2,
        "rejected": fit.term_tests.pvalue[idle] < 0.05,
    }
