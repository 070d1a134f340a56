"""Fits that declare how their rows depend, beside fits that do not.

    python examples/benchmarks/dependence.py [--repeats N] [WORD ...]

Error is the RMSE over the undeclared fit's, width a 95% band's half-width over the RMSE, and rejected
the share of tests at 5% that find the term with no effect.
"""

import argparse
import warnings

import pandas as pd
from dependence_cases import CASES
from known_truth import scored

import qam

TAUS = (0.25, 0.5, 0.9)


def measure(case, options, repeats):
    runs = []
    for seed in range(repeats):
        train, test = case.sample([seed, 0]), case.sample([seed, 1])
        for tau, fit in qam.fit(f"y ~ {case.terms}", train, tau=TAUS, **options).items():
            runs.append(scored(fit, test, case.truth(test, tau), case.idle))
    return pd.DataFrame(runs).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*")
    parser.add_argument("--repeats", type=int, default=30)
    arguments, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", qam.QAMWarning)
    for name, case in CASES.items():
        if any(word in name for word in arguments.words or [""]):
            found = measure(case, case.options, arguments.repeats)
            plain = measure(case, {"weights": case.options.get("weights")}, arguments.repeats)
            rows[name] = dict(
                found, error=found.error / plain.error, width=found.width / found.error
            )
            rows[name] |= {
                "undeclared coverage": plain.coverage,
                "undeclared rejected": plain.rejected,
            }
    print(pd.DataFrame(rows).T.round(3).to_string())
