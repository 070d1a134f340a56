"""Series, panels and surveys whose quantiles are known. Each formula has a term with no effect."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal, stats


@dataclass(frozen=True)
class Case:
    """`draw` gives covariates, their `centre`, and a standard normal `z` that `shape` makes noise."""

    terms: str
    idle: str
    options: dict
    draw: Callable[[np.random.Generator], pd.DataFrame]
    shape: Callable[[pd.DataFrame, np.ndarray], np.ndarray] = lambda rows, z: z

    def sample(self, seed):
        rng = np.random.default_rng(seed)
        rows = self.draw(rng)
        return rows.assign(y=rows.centre + self.shape(rows, rows.z)).sample(
            frac=1, random_state=rng
        )

    def truth(self, rows, tau):
        return rows.centre + self.shape(rows, np.full(len(rows), stats.norm.ppf(tau)))


def wave(x):
    return np.sin(2 * np.pi * x)


def skewed(rows, z):
    return np.exp(0.7 * z)


def widening(rows, z):
    return (0.4 + rows.x) * z


def filtered(numerator, denominator):
    """A stationary normal process of unit variance."""
    size = np.linalg.norm(signal.lfilter(numerator, denominator, np.eye(1, 4000)[0]))
    return lambda rng, n: (
        signal.lfilter(numerator, denominator, rng.normal(size=n + 4000))[4000:] / size
    )


def ar(rho):
    return filtered([1], [1, -rho])


def mixed(first, second):
    return lambda rng, n: (first(rng, n) + second(rng, n)) / np.sqrt(2)


def series(noise, rows=1000, trend=1.0, kept=1.0, ties=1, **more):
    """x changes from row to row, and w drifts. A share `kept` of the times have `ties` rows each."""

    def draw(rng):
        span = int(rows / kept / ties)
        t = np.repeat(np.sort(rng.choice(span, rows // ties, replace=False)), ties)
        x = rng.uniform(size=len(t))
        w = stats.norm.cdf(ar(0.95)(rng, span))[t]
        z = noise(rng, span)[t]
        z = z if ties == 1 else (z + rng.normal(size=len(t))) / np.sqrt(2)
        return pd.DataFrame(
            {"t": t / span, "x": x, "w": w, "z": z, "centre": trend * wave(t / span) + wave(x)}
        )

    return Case("s(t) + s(x) + s(w)", "s(w)" if trend else "s(t)", {"time": "t"}, draw, **more)


def panel(sizes, share, serial=0.0, **more):
    """`share` of the variance is between subjects. b and `treated` are constant within one."""

    def draw(rng):
        visits = sizes(rng)
        who = np.repeat(np.arange(len(visits)), visits)
        d = pd.DataFrame({"id": who, "x": rng.uniform(size=len(who)), "treated": who % 2})
        d["b"], d["t"] = rng.uniform(size=len(visits))[who], d.groupby("id").cumcount()
        within = (
            np.hstack([ar(serial)(rng, m) for m in visits]) if serial else rng.normal(size=len(d))
        )
        z = np.sqrt(share) * rng.normal(size=len(visits))[who] + np.sqrt(1 - share) * within
        return d.assign(z=z, centre=wave(d.x) + d.b**2)

    options = {"cluster": "id"} | ({"time": "t"} if serial else {})
    terms = "s(x) + s(b) + treated" + " + s(t)" * bool(serial)
    return Case(terms, "s(t)" if serial else "treated", options, draw, **more)


def shocked(count, length, memory, share=0.4, effects=False):
    """Series with noise of their own and a `share` in common. w is the same in all, and has no effect."""

    def draw(rng):
        who, t = np.divmod(np.arange(count * length), length)
        d = pd.DataFrame(
            {"id": pd.Categorical(who), "t": t / length, "x": rng.uniform(size=len(t))}
        )
        own = np.hstack([ar(0.5)(rng, length) for _ in range(count)])
        z = np.sqrt(share) * ar(memory)(rng, length)[t] + np.sqrt(1 - share) * own
        level = effects * np.sin(2.4 * who)
        w = stats.norm.cdf(ar(0.8)(rng, length))[t]
        return d.assign(w=w, z=z, centre=wave(d.x) + wave(d.t) + level)

    terms = "s(x) + s(t) + s(w)" + " + s(id, bs='re')" * effects
    return Case(terms, "s(w)", {"cluster": "id", "time": "t"}, draw)


def even(subjects, visits):
    return lambda rng: np.full(subjects, visits)


def own_slopes(rng):
    """Each subject has a slope in w of its own, and they average zero."""
    who = np.repeat(np.arange(60), 15)
    d = pd.DataFrame(
        {"id": who, "x": rng.uniform(size=len(who)), "w": rng.choice([-1, 1], len(who))}
    )
    z = (rng.normal(size=60)[who] * d.w + rng.normal(size=len(who))) / np.sqrt(2)
    return d.assign(z=z, centre=wave(d.x))


def survey(informative):
    def draw(rng):
        """Rows with a high response are the likelier to be sampled, if the design is informative."""
        d = pd.DataFrame(
            {"x": rng.uniform(size=9000), "w": rng.uniform(size=9000), "z": rng.normal(size=9000)}
        )
        chance = 0.02 + 0.2 * stats.norm.cdf(1.5 * (d.z if informative else rng.normal(size=9000)))
        return d.assign(weight=1 / chance, centre=wave(d.x))[rng.uniform(size=9000) < chance]

    return Case(
        "s(x) + s(w)", "s(w)", {"weights": "weight", "weight_type": "sampling"}, draw, widening
    )


CASES = {
    "AR(1), 0.8": series(ar(0.8)),
    "AR(1), 0.8, no trend": series(ar(0.8), trend=0),
    "AR(1), 0.95, no trend": series(ar(0.95), trend=0),
    "slow plus fast, no trend": series(mixed(ar(0.97), ar(0.0)), 2000, trend=0),
    "moving average of 20": series(filtered(np.ones(20), [1])),
    "cycles of 12": series(filtered([1], [1, -1.56, 0.81])),
    "AR(1), -0.5": series(ar(-0.5)),
    "150 rows, no trend": series(ar(0.7), 150, trend=0),
    "300 rows, AR(1), 0.5": series(ar(0.5), 300),
    "300 rows, AR(1), 0.8": series(ar(0.8), 300),
    "300 rows, AR(1), 0.9": series(ar(0.9), 300),
    "gaps, skewed": series(ar(0.95), kept=0.25, shape=skewed),
    "ties, widening": series(ar(0.7), ties=5, shape=widening),
    "independent series": series(ar(0.0)),
    "40 subjects of 12": panel(even(40, 12), 0.7),
    "400 pairs, skewed": panel(even(400, 2), 0.7, shape=skewed),
    "10 subjects of 50": panel(even(10, 50), 0.5),
    "uneven subjects, widening": panel(lambda rng: rng.geometric(1 / 12, 60), 0.5, shape=widening),
    "30 series of 40": panel(even(30, 40), 0.3, serial=0.8),
    "30 series of 100, brief shocks": shocked(30, 100, 0.0),
    "30 series of 100, lasting shocks": shocked(30, 100, 0.7),
    "30 series of 100, no shocks": shocked(30, 100, 0.0, share=0),
    "200 series of 40, shocks and effects": shocked(200, 40, 0.3, effects=True),
    "own slopes": Case("s(x) + w", "w", {"cluster": "id"}, own_slopes),
    "independent subjects": panel(even(40, 12), 0.0),
    "survey": survey(informative=False),
    "informative survey": survey(informative=True),
}
