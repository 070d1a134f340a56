"""Exact fits of lines: standard errors and test_equal against a bootstrap; and variance components."""

import sys
import warnings

import numpy as np
import pandas as pd
from inference_cases import PROCESSES
from scipy.optimize import linprog
from scipy.stats import chi2

import qam

TAUS, TERMS, RESAMPLES = [0.25, 0.5, 0.75], ["x", "w", "g"], 200
CASES = ["normal", "t3, widening", "changing skewness", "50 clusters", "clusters with own spreads"]


def by_linear_program(X, y, tau):
    """The dual problem, by another solver than qam's."""
    return -linprog(-y, A_eq=X.T, b_eq=(1 - tau) * X.sum(axis=0), bounds=(0, 1)).eqlin.marginals


def against_bootstrap(process, seed):
    """Whole clusters are resampled, if there are any."""
    data, options = process.draw(seed, 0.2)
    data["y"] -= np.sin(2 * np.pi * data.x) + data.z**2
    fits, rng = (
        qam.fit("y ~ x + w + g", data, TAUS, exact=True, **options),
        np.random.default_rng(seed),
    )
    X, y, members = (
        fits.design_matrix(),
        data.y.to_numpy(),
        np.array([*data.groupby("id").indices.values()]),
    )
    resamples = (
        members[rng.integers(len(members), size=len(members))].ravel() for _ in range(RESAMPLES)
    )
    draws = np.array([[by_linear_program(X[at], y[at], tau) for tau in TAUS] for at in resamples])
    for j, term in enumerate(TERMS, 1):
        gaps = np.diff(fits.params.loc[term])
        statistic = gaps @ np.linalg.solve(np.cov(np.diff(draws[..., j]).T), gaps)
        own = fits.test_equal().loc[term]
        yield {
            "se": np.mean([fit.bse[term] for fit in fits.values()] / draws[..., j].std(axis=0)),
            "root of chi2": np.sqrt(own.chi2 / statistic),
            "same verdict": (own.pvalue < 0.05) == (chi2.sf(statistic, 2) < 0.05),
        }


def components(subjects, items, seed):
    """Whether each interval holds its standard deviation, and the estimate over the truth."""
    rng, truth = np.random.default_rng(seed), np.array([1, 0.4] * 2)
    d = pd.DataFrame(np.ndindex(subjects, items), columns=["subject", "item"]).astype("category")
    effects = rng.normal(size=subjects)[d.subject] + 0.4 * rng.normal(size=items)[d.item]
    d["y"] = effects + rng.normal(size=len(d))
    fits = qam.fit("y ~ s(subject, bs='re') + s(item, bs='re')", d, [0.5, 0.9])
    found = fits.variance_components()
    return {
        "coverage": np.mean((found.lower <= truth) & (truth <= found.upper)),
        "ratio": np.mean(found.estimate / truth),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", qam.QAMWarning)
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 6
    for name in CASES:
        runs = pd.DataFrame(
            r for seed in range(repeats) for r in against_bootstrap(PROCESSES[name], seed)
        )
        print(
            name,
            runs.astype(float).agg(["min", "mean", "max"]).round(2).to_dict("list"),
            flush=True,
        )
    for sizes in ((8, 8), (40, 20), (200, 6)):
        runs = pd.DataFrame([components(*sizes, seed) for seed in range(15 * repeats)])
        print(sizes, runs.mean().round(3).to_dict(), flush=True)
