"""How a fit, its bands and a test fare against a known quantile."""

import argparse
import warnings

import numpy as np

import qam


def scored(fit, rows, truth, idle):
    """`idle` is a term with no effect."""
    band = fit.interval(rows)
    return {
        "error": np.sqrt(np.mean((band.estimate - truth) ** 2)),
        "coverage": np.mean((band.lower - 1e-9 <= truth) & (truth <= band.upper + 1e-9)),
        "width": (band.upper - band.lower).mean() / 2,
        "rejected": fit.term_tests.pvalue[idle] < 0.05,
    }


def compared(cases, measure_both):
    """(name, scores, a plain fit's scores) for each case that the command line asks for."""
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*")
    parser.add_argument("--repeats", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qam.QAMWarning)
    for name, case in cases.items():
        if any(word in name for word in arguments.words or [""]):
            found, plain = measure_both(case, arguments.repeats)
            ratios = {"error": found.error / plain.error, "width": found.width / found.error}
            yield name, dict(found) | ratios, plain
