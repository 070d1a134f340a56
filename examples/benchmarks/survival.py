"""Late entry and interval censoring: against independent estimates, and against a known truth."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import qam

TAUS = [0.25, 0.5, 0.75]
LATE, INTERVALS = "Surv(entry, time, event)", "Surv(lower, upper, type='interval2')"
NOISE = stats.gumbel_l(scale=0.6)  # of the log of a Weibull time


def late_entry(times, rng, latest):
    entry = rng.uniform(0, latest, len(times)) * (rng.uniform(size=len(times)) < 0.85)
    leaves = entry + rng.exponential(6, len(times))
    found = {"entry": entry, "time": np.minimum(times, leaves), "event": times <= leaves}
    return pd.DataFrame(found)[times > entry]


def visits(times, rng, count, gap):
    at = np.cumsum(rng.uniform(0.1 * gap, 1.9 * gap, (len(times), count)), axis=1)
    lower = np.where(at < times[:, None], at, 0).max(axis=1)
    return pd.DataFrame(
        {"lower": lower, "upper": np.where(at >= times[:, None], at, np.inf).min(1)}
    )


CASES = {
    "late entry": (LATE, lambda times, rng: late_entry(times, rng, 1.5)),
    "very late entry": (LATE, lambda times, rng: late_entry(times, rng, 4)),
    "eight visits": (INTERVALS, lambda times, rng: visits(times, rng, 8, 0.6)),
    "two visits": (INTERVALS, lambda times, rng: visits(times, rng, 2, 1.5)),
    "one visit": (INTERVALS, lambda times, rng: visits(times, rng, 1, 2)),
}


def independent(data):
    """statsmodels' product-limit estimate, or Turnbull's by plain iteration."""
    if "entry" in data:
        found = SurvfuncRight(data.time, data.event, entry=data.entry)
        return np.array([found.quantile(tau) for tau in TAUS])
    ends = np.unique(data.upper)
    holds = 1.0 * ((data[["lower"]].to_numpy() < ends) & (ends <= data[["upper"]].to_numpy()))
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(300):
        mass *= (1 / (holds @ mass)) @ holds / len(holds)
    return ends[np.searchsorted(np.cumsum(mass), TAUS)]


def without_covariates(left, observe, rng):
    data = observe(np.exp(0.6 + NOISE.rvs(1000, random_state=rng)), rng)
    band = qam.fit(f"{left} ~ 1", data, TAUS).interval({"any": [0]})
    truth, other = np.exp(0.6 + NOISE.ppf(TAUS)), independent(data)
    return {
        "gap": np.mean(np.abs(band.estimate / other - 1)),
        "error": np.mean(np.abs(band.estimate / truth - 1)),
        "other's error": np.mean(np.abs(other / truth - 1)),
        "coverage": np.mean((band.lower <= truth) & (truth <= band.upper)),
    }


def with_covariates(left, observe, rng):
    rows = pd.DataFrame({"x": rng.uniform(size=1500), "g": rng.integers(2, size=1500)})
    centre, spread = 0.4 + 0.4 * np.sin(6 * rows.x) + 0.4 * rows.g, 0.7 + 0.6 * rows.x
    data = observe(np.exp(centre + spread * NOISE.rvs(1500, random_state=rng)).to_numpy(), rng)
    fits = qam.fit(f"{left} ~ s(x) + g", data.join(rows), TAUS, transform="log")
    truth = np.exp(np.hstack([centre + spread * NOISE.ppf(tau) for tau in TAUS]))
    band, ends = fits.interval(rows), np.array([fit.conf_int().loc["g"] for fit in fits.values()])
    return {
        "curve's error": np.mean(np.abs(np.log(band.estimate / truth))),
        "curve's coverage": np.mean((band.lower <= truth) & (truth <= band.upper)),
        "coefficient": fits.params.loc["g"].mean(),
        "its coverage": np.mean((ends[:, 0] <= 0.4) & (ends[:, 1] >= 0.4)),
        "converged": fits.converged,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", qam.QAMWarning)
    for name, case in CASES.items():
        rngs = map(np.random.default_rng, range(int(sys.argv[1]) if len(sys.argv) > 1 else 100))
        runs = [without_covariates(*case, rng) | with_covariates(*case, rng) for rng in rngs]
        print(name, pd.DataFrame(runs).mean().round(3).to_dict(), flush=True)
