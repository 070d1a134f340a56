"""Censored, piled-up and counted responses whose quantiles are known.

    python examples/benchmarks/responses.py [--repeats N] [WORD ...]

Error is the RMSE over that of a plain fit to the response, before any censoring. Width is a 95% band's
half-width over the RMSE.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from known_truth import compared, scored
from scipy import special, stats

import qam


@dataclass(frozen=True)
class Case:
    """`quantile(x, u)` is the response's. `limit(x, rng)` censors it on `side`."""

    quantile: Callable
    options: dict = field(default_factory=dict)
    limit: Callable | None = None
    side: str = "right"
    taus: tuple[float, ...] = (0.25, 0.5, 0.9)

    def sample(self, seed, rows=1000):
        rng = np.random.default_rng(seed)
        x, z, u = rng.uniform(size=(3, rows))
        d = pd.DataFrame({"x": x, "z": z, "y": self.quantile(x, u)})
        if self.limit:
            d["seen"] = (np.minimum if self.side == "right" else np.maximum)(
                d.y, self.limit(x, rng)
            )
        return d

    @property
    def response(self):
        return f"Surv(seen, seen == y, type='{self.side}')" if self.limit else "y"


def wave(x):
    return np.sin(2 * np.pi * x)


def weibull(x, u):
    return np.exp(0.7 * wave(x)) * (-np.log1p(-u)) ** (0.5 + 0.4 * x)


def claims(x, u):
    none = special.expit(1 - 3 * x)
    return np.where(
        u > none, np.exp(1 + x + 0.6 * stats.norm.ppf(((u - none) / (1 - none)).clip(1e-9))), 0
    )


def rain(x, u):
    return np.maximum(3 * x - 1 + stats.norm.ppf(u), 0) ** 1.5


ZERO, AUTO, SURVIVAL = {"bounds": (0, None)}, {"transform": "auto"}, (0.1, 0.25, 0.5)
CASES = {
    "Weibull, 35% censored": Case(
        weibull, {"transform": "log"}, lambda x, r: r.exponential(2.2, len(x)), taus=SURVIVAL
    ),
    "Weibull, automatic": Case(weibull, AUTO, lambda x, r: r.uniform(0, 5, len(x)), taus=SURVIVAL),
    "t3, censored by x": Case(
        lambda x, u: wave(x) + stats.t.ppf(u, 3),
        {},
        lambda x, r: 2 * x + 2 * r.normal(size=len(x)),
        taus=(0.25, 0.5, 0.75),
    ),
    "65% censored": Case(
        lambda x, u: x + (0.5 + x) * stats.norm.ppf(u),
        {},
        lambda x, r: r.uniform(-2, 2, len(x)),
        taus=SURVIVAL,
    ),
    "detection limits": Case(
        lambda x, u: np.exp(wave(x) + stats.norm.ppf(u)),
        AUTO,
        lambda x, r: r.choice([0.2, 0.7], len(x)),
        "left",
        (0.5, 0.9),
    ),
    "floor": Case(lambda x, u: np.maximum(wave(x) + stats.norm.ppf(u), 0), ZERO),
    "floor and ceiling": Case(
        lambda x, u: np.clip(130 * x - 10 + 20 * stats.norm.ppf(u), 0, 100), {"bounds": (0, 100)}
    ),
    "rain": Case(rain, ZERO),
    "rain, automatic": Case(rain, AUTO),
    "claims": Case(claims, ZERO),
    "claims, automatic": Case(claims, AUTO),
    "Poisson": Case(lambda x, u: stats.poisson.ppf(u, np.exp(1 + wave(x))), {"discrete": True}),
    "rare counts": Case(lambda x, u: stats.poisson.ppf(u, np.exp(2 * x - 1.5)), {"discrete": True}),
    "negative binomial": Case(
        lambda x, u: stats.nbinom.ppf(u, 2, special.expit(-3 * x)), {"discrete": True} | AUTO
    ),
}


def measure(case, response, options, repeats):
    runs = []
    for seed in range(repeats):
        train, test = case.sample([seed, 0]), case.sample([seed, 1])
        for tau, fit in qam.fit(f"{response} ~ s(x) + s(z)", train, case.taus, **options).items():
            runs.append(scored(fit, test, case.quantile(test.x, tau), "s(z)"))
    return pd.DataFrame(runs).mean()


def measure_both(case, repeats):
    return measure(case, case.response, case.options, repeats), measure(case, "y", {}, repeats)


if __name__ == "__main__":
    rows = {
        name: scores | {"plain coverage": plain.coverage}
        for name, scores, plain in compared(CASES, measure_both)
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
