"""The size and power of test_equal and anova, and the coverage of average slopes and far quantiles."""

import argparse
import warnings

import numpy as np
import pandas as pd
from inference_cases import FORMULA, PROCESSES
from scipy.special import ndtri

import qam

TAUS = [0.1, 0.5, 0.9]
WIDENING = 0.4  # of the spread, from g = 0 to 1 and from z = 0 to 1; and 0.12 for each SD of w


def holds(band, truth):
    return np.mean((band.lower.to_numpy() <= truth) & (truth <= band.upper.to_numpy()))


def tests(process, seed, **options):
    """Rejections at the 5% level. The nulls of anova are that v is idle, and that w is straight."""
    data, own = process.draw(seed)
    rng, found = np.random.default_rng([seed, 1]), {}
    data["v"] = rng.uniform(size=len(data))[data.id if process.clusters else data.index]

    def fit(formula, table=data):
        return qam.fit(formula, table, TAUS, **own, **options)

    fits = fit(FORMULA)
    found["test_equal, size"] = np.mean(fits.test_equal().pvalue[["s(z)", "w", "g"]] < 0.05)
    wider = fit(FORMULA, process.draw(seed, WIDENING).data)
    found["power"] = np.mean(wider.test_equal().pvalue[["s(z)", "w", "g"]] < 0.05)
    larger = FORMULA.replace("+ w", "+ s(w)"), f"{FORMULA} + s(v)"
    pairs = [(fits, fit(formula)) for formula in larger]
    pairs += [(small[0.9], big[0.9]) for small, big in pairs]
    found["anova, size"] = np.mean([qam.anova(*pair).pvalue[1] < 0.05 for pair in pairs])
    found["power for g"] = qam.anova(fit(FORMULA.replace(" + g", "")), fits).pvalue[1] < 0.05
    curved = data.assign(y=data.y + 2 * data.z**2)
    pair = (fit(formula, curved) for formula in (FORMULA.replace("s(z)", "z"), FORMULA))
    found["power for a curve"] = qam.anova(*pair).pvalue[1] < 0.05
    if not process.own_spreads:
        for table, model, widening in ((data, fits, 0), (data, wider, WIDENING)):
            slopes = model.avg_slopes(["x", "z", "w", "g"])
            truth = [
                slope(process, table, name, tau, widening)
                for tau, name in zip(slopes.tau, slopes.variable, strict=True)
            ]
            found["slopes"] = found.get("slopes", 0) + holds(slopes, np.array(truth)) / 2
    return found


def slope(process, data, name, tau, widening):
    low, high = (0, 1) if name == "g" else (data[name] - 1e-6, data[name] + 1e-6)
    ends = [process.at(data.assign(**{name: end}), ndtri(tau), widening) for end in (low, high)]
    return np.mean((ends[1] - ends[0]) / (high - low))


def far(process, seed, **options):
    """Coverage on 100 of the rows, from all quantiles and from only three."""
    data, own = process.draw(seed)
    found, some = {}, data[:: len(data) // 100]
    for name, taus in (("all", "all"), ("three", TAUS)):
        fits = qam.fit(FORMULA, data, taus, **own, **options)
        for wanted in ([0.3, 0.8], [0.001, 0.999], [0.9999]):
            truth = np.hstack([process.at(some, ndtri(tau)) for tau in wanted])
            found[f"{name} {wanted[-1]}"] = holds(fits.interval(some, tau=wanted), truth)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("part", choices=["tests", "far"])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--exact", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qam.QAMWarning)
    for name, process in PROCESSES.items():
        is_known = arguments.part == "tests" or not process.own_spreads
        if is_known and any(word in name for word in arguments.words or [""]):
            run = {"tests": tests, "far": far}[arguments.part]
            runs = [run(process, seed, exact=arguments.exact) for seed in range(arguments.repeats)]
            print(name, pd.DataFrame(runs).mean().round(3).to_dict(), flush=True)
