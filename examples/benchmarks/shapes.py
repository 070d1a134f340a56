"""The coverage of 95% bands where no model of a centre and a spread holds.

python examples/benchmarks/shapes.py
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import qam

TAUS = (0.03, 0.25, 0.5, 0.75, 0.97)


@dataclass(frozen=True)
class Shape:
    """`response(rows, e)` rises with the standard normal e, so it is also the quantile function."""

    terms: str
    response: Callable[[pd.DataFrame, np.ndarray], np.ndarray]
    rows: int
    options: tuple = ()

    def draw(self, seed: int, rows: int) -> pd.DataFrame:
        rng = np.random.RandomState(seed)
        d = pd.DataFrame(
            {
                "x": rng.uniform(size=rows),
                "z": rng.uniform(size=rows),
                "w": rng.randint(2, size=rows) * 1.0,
            }
        )
        return d.assign(y=self.response(d, rng.normal(size=rows)))

    def measure(self, repeats: int = 60, **options) -> pd.DataFrame:
        test, runs = self.draw(10_000, 500), []
        for seed in range(repeats):
            with warnings.catch_warnings(action="ignore"):
                fits = qam.fit(
                    f"y ~ {self.terms}",
                    self.draw(seed, self.rows),
                    tau=TAUS,
                    **dict(self.options) | options,
                )
            for tau, fit in fits.items():
                band, e = fit.interval(test), np.full(len(test), special.ndtri(tau))
                truth = self.response(test, e)
                effect = np.mean(
                    self.response(test.assign(w=1.0), e) - self.response(test.assign(w=0.0), e)
                )
                covered = (
                    ((band.lower <= truth) & (truth <= band.upper)).groupby(test.x // 0.2).mean()
                )
                low, high = fit.conf_int().loc["w"] if "w" in self.terms else (np.nan, np.nan)
                runs.append(
                    (
                        tau,
                        np.sqrt(np.mean((band.estimate - truth) ** 2)),
                        np.nan if np.isnan(low) else 1.0 * (low <= effect <= high),
                        *covered,
                    )
                )
        found = (
            pd.DataFrame(runs, columns=["tau", "error", "coefficient", *range(5)])
            .groupby("tau")
            .mean()
        )
        fifths = found[list(range(5))]
        return found[["error", "coefficient"]].assign(
            coverage=fifths.mean(axis=1), local=fifths.min(axis=1)
        )


def skewed(e, skew):
    return np.expm1(skew * e) / skew


def ceiling(d, e):
    return 0.3 * d.x + 0.5 * e - d.w * (0.1 + 0.25 * np.maximum(e - 0.84, 0))


SHAPES = {
    "glass-ceiling": Shape("x + w", ceiling, 2000),
    "glass-ceiling-large": Shape("x + w", ceiling, 20_000),
    "skew-hump": Shape(
        "s(x)",
        lambda d, e: (
            3 * d.x + (0.5 + d.x) * skewed(e, 0.1 + 0.6 * np.exp(-(((d.x - 0.3) / 0.12) ** 2)))
        ),
        6000,
    ),
    "skew-flips": Shape(
        "s(x) + s(z)", lambda d, e: np.sin(4 * d.z) + skewed(e, 1.2 * (d.x - 0.5001)), 2000
    ),
    "latency-tail": Shape(
        "s(x) + s(z)", lambda d, e: d.z + 0.3 * e + 3 * d.x**3 * np.maximum(e - 1, 0), 4000
    ),
    "tails-thicken": Shape(
        "s(x) + w", lambda d, e: np.cos(3 * d.x) + e * np.exp(0.15 * d.w * e**2), 3000
    ),
    "spread-pair": Shape(
        "s(x) + s(z)",
        lambda d, e: d.x + (1 + 3 * (d.x - 0.5) * (d.z - 0.5)) * e,
        4000,
        (("interactions", "auto"),),
    ),
}


if __name__ == "__main__":
    for name, shape in SHAPES.items():
        least = shape.measure().min()
        print(f"| {name} | {least.coverage:.2f} | {least.local:.2f} | {least.coefficient:.2f} |")
