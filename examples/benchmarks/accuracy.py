"""qam's error over qgam's on each case: below 1, qam is the more accurate.

    python examples/benchmarks/accuracy.py [CASE ...]
    python examples/benchmarks/accuracy.py --more     # further cases, over exact=True

qgam.json holds the mean errors of R qgam 2.0.1 on the same splits.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from cases import CASES, Simulated
from more_cases import MORE_CASES

import qam


def mean_error(case, splits, tau, **options):
    fits = (qam.fit(case.formula, train, tau=tau, **options) for train, _ in splits)
    errors = []
    for fit, (_, test) in zip(fits, splits, strict=True):
        if not fit.converged:
            raise SystemExit(f"{case.formula} did not converge at tau = {tau}")
        errors.append(case.error(test, fit.predict(test).to_numpy(), tau))
    return np.mean(errors)


def ratios(cases):
    qgam = json.loads(Path(__file__).with_name("qgam.json").read_text())["qgam"]
    for name, case in cases.items():
        try:
            splits = list(case.splits())
        except FileNotFoundError as error:
            print(f"Skipping {name}: set QAM_DATA to the folder of {Path(error.filename).name}.")
            continue
        for tau in case.taus:
            peer = (
                qgam[name][str(tau)] if name in qgam else mean_error(case, splits, tau, exact=True)
            )
            kind = "simulated" if isinstance(case, Simulated) else "real"
            yield kind, name, tau, np.log(mean_error(case, splits, tau) / peer)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--more", action="store_true")
    arguments = parser.parse_args()
    cases = MORE_CASES if arguments.more else CASES
    cases = {name: cases[name] for name in arguments.cases or cases}
    table = pd.DataFrame(ratios(cases), columns=["kind", "case", "tau", "log"])
    wide = table.pivot(index=["kind", "case"], columns="tau", values="log")
    wide["all"] = wide.mean(axis=1)
    print(np.exp(wide).round(3).to_string(na_rep=""))
    for kind, part in table.groupby("kind"):
        median = part.log[part.tau == 0.5].mean()
        print(f"{kind}: {np.exp(part.log.mean()):.3f}; at tau = 0.5, {np.exp(median):.3f}")
