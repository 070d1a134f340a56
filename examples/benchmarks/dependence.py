"""Fits that declare how their rows depend, beside fits that do not.

    python examples/benchmarks/dependence.py [--repeats N] [WORD ...]

Error is the RMSE over the undeclared fit's, width a 95% band's half-width over the RMSE, and rejected
the share of tests at 5% that find the term with no effect.
"""

import pandas as pd
from dependence_cases import CASES
from known_truth import compared, scored

import qam

TAUS = (0.25, 0.5, 0.9)


def measure(case, options, repeats):
    runs = []
    for seed in range(repeats):
        train, test = case.sample([seed, 0]), case.sample([seed, 1])
        for tau, fit in qam.fit(f"y ~ {case.terms}", train, tau=TAUS, **options).items():
            runs.append(scored(fit, test, case.truth(test, tau), case.idle))
    return pd.DataFrame(runs).mean()


def measure_both(case, repeats):
    plain = {"weights": case.options.get("weights")}
    return measure(case, case.options, repeats), measure(case, plain, repeats)


if __name__ == "__main__":
    rows = {
        name: scores
        | {"undeclared coverage": plain.coverage, "undeclared rejected": plain.rejected}
        for name, scores, plain in compared(CASES, measure_both)
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
