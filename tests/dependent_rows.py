"""A series and a panel, both with the quantile wave(x) + Φ⁻¹(τ)."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import norm


def wave(x):
    return np.sin(2 * np.pi * x)


def autoregressive(rng, rows, rho):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=rows + 300))[300:]


def series(seed, rows=600, rho=0.8):
    """w drifts, and has no effect."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"t": np.arange(rows), "x": rng.uniform(size=rows)})
    d["w"] = norm.cdf(autoregressive(rng, rows, 0.95))
    return d.assign(y=wave(d.x) + autoregressive(rng, rows, rho))


def panel(seed, subjects=40, visits=10, share=0.7):
    """b is a trait of the subject, and has no effect."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(subjects), visits)
    d = pd.DataFrame({"id": [f"{seed}-{j}" for j in who], "x": rng.uniform(size=len(who))})
    d["b"], d["t"] = rng.uniform(size=subjects)[who], np.tile(np.arange(visits), subjects)
    noise = np.sqrt(share) * rng.normal(size=subjects)[who] + np.sqrt(1 - share) * rng.normal(
        size=len(d)
    )
    return d.assign(y=wave(d.x) + noise)
