"""A table, a call and a known truth for any set of the options in qam's table of options."""

import dataclasses
from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.model_selection import LeaveOneGroupOut

import qam
from qam._options import NEEDS, OPTIONS, refusals

TAUS = [0.25, 0.5, 0.75]
CRITERIA = {"gacv", "aic", "acv", "rcv", "cv"}
METHODS = {"conformalize", "recalibrate", "rows in memory"}  # every case goes through these
SLOW = {"all interactions", "remainder"}
HEAVY = SLOW | {"rcv", "cv", "acv", "qss", "nychka", "exact", "auto transform", "published"}
HEAVY |= {"convex", "compare", "pairs"}
# Each of these sets is covered on its own, and leaves the others as they are.
LAST = ({"missing"}, {"two clusters"}, {"trend", "season", "half life"})
SURVIVAL = {"late entry", "intervals"}  # they are covered after all those
EITHER_OR = [
    CRITERIA,
    {"transform", "auto transform"},
    {"compare", "select"},
    {"pairs", "all interactions"},
    SURVIVAL,
]
NOT_AN_ARGUMENT = {
    "compare": CRITERIA | {"nychka", "k"},
    "select": CRITERIA | {"nychka", "k", "exact", "pairs", "all interactions"},
}
IMPLIES = {need.option: need.needs for need in NEEDS} | {
    "no constant": "no intercept",
    "two clusters": "cluster",
    **dict.fromkeys(SURVIVAL, "censored"),
    "select by sic": "published",
    "published": "select",
}


def completed(options):
    """With the options that these need. Folds are native to compare, and to selection by cv."""
    options = set(options)
    for _ in range(2):
        options |= {IMPLIES[option] for option in options & IMPLIES.keys()}
    if "folds" in options and options & {"compare", "select"}:
        options = options - {"cv"} | ({"published"} if "select" in options else set())
    return frozenset(options)


def can_be_written(options):
    clashes = any(len(options & group) > 1 for group in EITHER_OR)
    clashes |= options >= {"folds", "select by sic"} or options >= {"qss", "monotone", "convex"}
    return not clashes and not any(options & NOT_AN_ARGUMENT.get(name, set()) for name in options)


def is_refused(options):
    own_folds = {"folds"} if options & {"compare", "select"} else set()
    return any(refusals(dict.fromkeys(options - own_folds, "")))


def covering_cases():
    """Seeded sets of options, which between them hold every pair that combines.

    The slow options come last and in smaller sets, and cover only the pairs that they are in.
    """
    names = [name for name in OPTIONS if name not in METHODS.union(SLOW, SURVIVAL, *LAST)]
    yield from _covering(names, set(names), 5)
    yield from _covering([*names, *sorted(SLOW)], SLOW, 4)
    for count, last in enumerate(LAST, 1):
        later = [name for own in LAST[:count] for name in sorted(own)]
        yield from _covering([*names, *sorted(SLOW), *later], last, 2 + count + len(last))
    yield from _covering([name for name in OPTIONS if name not in METHODS], SURVIVAL, 8)


def _covering(names, wanted, most):
    def is_allowed(options):
        is_extra = options & SLOW or wanted in LAST
        too_slow = is_extra and len(options & {"rcv", "cv", "acv", "qss", "dask"}) > 1
        if wanted == LAST[-1]:
            too_slow |= len(options & HEAVY) > 1 or ("rcv" in options and len(options) > 2)
        too_slow |= wanted == SURVIVAL and len(options & HEAVY) > 1
        return can_be_written(options) and not is_refused(options) and not too_slow

    rng, pairs = np.random.default_rng(0), combinations(sorted(names), 2)
    left = {pair for pair in pairs if wanted & set(pair) and is_allowed(completed(pair))}
    while left:
        chosen = set(min(left))
        while len(chosen) < most:
            wider = [
                n for n in rng.permutation(names).tolist() if is_allowed(completed(chosen | {n}))
            ]
            gains = [len(left & set(combinations(sorted(chosen | {n}), 2))) for n in wider]
            if (best := wider[np.argmax(gains)]) in chosen:
                break
            chosen.add(best)
        left -= set(combinations(sorted(chosen | completed(chosen)), 2))
        yield Case(completed(chosen))


@dataclasses.dataclass(frozen=True)
class Case:
    """y is a rising function of an additive model with normal noise, so its quantiles are known."""

    options: frozenset

    def __str__(self):
        return " + ".join(sorted(self.options))

    def has(self, *options):
        return not self.options.isdisjoint(options)

    @property
    def rows(self):
        """Fewer for the options that refit many times."""
        return 36 if self.has("rcv") else 160 if self.has("published", "cv") else 600

    @property
    def has_triple(self):
        return self.has("all interactions", "remainder") and not self.has("rcv")

    def response(self, d, noise):
        latent = (
            d.v * (2 + 0.4 * noise) + 2 * (d.x.fillna(0.9) ** 2 - 1 / 3) + d.o * self.has("offset")
        )
        latent += 0.5 * (d.g == "b") * (not self.has("no constant"))
        latent += 6 * (d.v - 1) * (d.z - 0.5) * self.has("pairs", "all interactions")
        latent += 20 * (d.v - 1) * (d.z - 0.5) * (d.u - 0.5) * self.has_triple
        latent += 0.5 * np.sin(d.id.cat.codes * 2.4) * self.has("random effect")
        latent += (d.day / self.rows - 0.5) * self.has("trend")
        latent += 0.4 * ((d.day % 7 == 0) - 1 / 7) * self.has("season")
        y = np.exp(latent) if self.has("transform", "auto transform") else latent
        y = (
            np.floor(y if self.has("transform", "auto transform", "offset") else 4 * y)
            if self.has("count")
            else y
        )
        return np.maximum(y, self.floor) if self.has("bounds") else y

    @property
    def is_logged(self):
        return self.has("transform", "auto transform")

    @property
    def floor(self):
        return (
            4
            if self.has("transform", "auto transform") or self.has("count") > self.has("offset")
            else 1
        )

    def truth(self, d):
        return np.column_stack([self.response(d, norm.ppf(tau)) for tau in TAUS])

    def table(self, seed, rows=None):
        rng, rows = np.random.default_rng(seed), rows or self.rows
        d = pd.DataFrame(rng.uniform(size=(rows, 4)), columns=["x", "z", "v", "o"])
        d = d.assign(v=d.v + 0.5, g=rng.choice(["a", "b"], rows), w=rng.integers(1, 3, rows))
        d = d.assign(t=np.arange(rows), site=np.arange(rows) // 4, row=np.arange(rows))
        d["fold"], d["day"] = d.site % 3, d.t % int(1.03 * self.rows)  # a few new rows lie ahead
        d["when"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(d.day, "D")
        d["id"] = pd.Categorical(rng.permutation(rows) % 6)
        d["x"] = d.x.round(2) if self.has("qss") else d.x  # it has a knot at each value
        d["u"] = np.random.default_rng([seed, 1]).uniform(size=rows)
        noise = rng.normal(size=rows)
        if self.has("time"):
            noise = lfilter([np.sqrt(0.75)], [1, -0.5], noise)
        if self.has("cluster"):
            noise = np.sqrt(0.7) * noise + np.sqrt(0.3) * rng.normal(size=rows)[d.site]
        if self.has("two clusters"):
            d["item"] = (other := np.random.default_rng([seed, 3])).permutation(rows) // 5
            noise = np.sqrt(0.85) * noise + np.sqrt(0.15) * other.normal(size=rows)[d.item]
        if self.has("missing"):  # such rows have x = 0.9, so their quantiles are known too
            d.loc[np.random.default_rng([seed, 2]).random(rows) < 0.2, "x"] = np.nan
        d["y"] = self.response(d, noise)
        shuffled = d.sample(frac=1, random_state=seed).set_axis(d.index)
        if self.has("late entry"):
            d["entry"] = self.response(shuffled, -4.0) - 1e-9
            d = d.assign(seen=True)[d.entry < d.y]
        elif self.has("intervals"):  # each row's own grid is unrelated to its response
            step = 0.15 * d.y.std()
            start = step * np.random.default_rng([seed, 4]).uniform(size=rows)
            lower = (start + step * np.floor((d.y - start) / step)).clip(
                0 if self.is_logged else None
            )
            upper = start + step * np.floor((d.y - start) / step + 1)
            is_seen = (d.row % 3 == 0) | (lower <= self.floor) & self.has("bounds")
            d = d.assign(lower=d.y.where(is_seen, lower), upper=d.y.where(is_seen, upper))
        elif self.has("censored"):
            limit = self.response(shuffled, 3.0)
            d = d.assign(y=np.minimum(d.y, limit), seen=d.y <= limit)
        return d

    @property
    def formula(self):
        shape = "V" * self.has("convex") + "I" * self.has("monotone")
        curve = "qss(x" if self.has("qss") else "s(x, k=6"
        terms = [curve + f", constraint='{shape}'" * bool(shape) + ")", "v"]
        terms += ["g"] * (not self.has("no constant")) + ["z"] * self.has(
            "pairs", "all interactions"
        )
        terms += ["u"] * self.has("all interactions")
        terms += ["s(v, z, u, bs='remainder', k=25)"] * self.has("remainder")
        terms += ["offset(o)"] * self.has("offset") + ["s(id, bs='re')"] * self.has("random effect")
        is_small = self.has(*CRITERIA, "exact", "nychka", "qss")  # their searches are slow
        terms += ["trend(when, k=5)" if is_small else "trend(when)"] * self.has("trend")
        terms += ["season(when, 'weekly')" if is_small else "season(when)"] * self.has("season")
        left = "Surv(y, seen)" if self.has("censored") else "y"
        left = "Surv(entry, y, seen)" if self.has("late entry") else left
        left = "Surv(lower, upper, type='interval2')" if self.has("intervals") else left
        return f"{left} ~ {' + '.join(terms)}" + " - 1" * self.has("no intercept")

    @property
    def arguments(self):
        each = {name: {"criterion": name} for name in CRITERIA} | {
            "count": {"discrete": True},
            "transform": {"transform": "log"},
            "auto transform": {"transform": "auto"},
            "bounds": {"bounds": (self.floor, None)},
            "pairs": {"interactions": "auto"},
            "all interactions": {"interactions": "all"},
            "exact": {"exact": True},
            "missing": {"missing": "model"},
            "nychka": {"loss": "nychka"},
            "k": {"k": 3},
            "weights": {"weights": "w"},
            "sampling": {"weight_type": "sampling"},
            "cluster": {"cluster": "site"},
            "two clusters": {"cluster": ["site", "item"]},
            "time": {"time": "t"},
            "half life": {"half_life": 2 * self.rows},
            "published": {"criterion": "cv"},
            "select by sic": {"criterion": "sic"},
        }
        found = {k: v for name, own in each.items() if self.has(name) for k, v in own.items()}
        if found.get("criterion") == "cv" or self.has("compare"):  # folds that follow the rows
            found |= (
                {"folds": 3}
                if self.has("time")
                else {"folds": LeaveOneGroupOut(), "groups": "fold"}
            )
        return found

    def run(self, d, tau=TAUS, **changes):
        """A fit, a selection, or the table that ranks the formula against one without x."""
        d = dd.from_pandas(d, npartitions=2) if self.has("dask") else d
        arguments = self.arguments | changes
        if self.has("compare"):
            rival = f"{self.formula.partition('~')[0]} ~ v"
            return qam.compare([self.formula, rival], d, 0.75, **arguments)
        return (qam.select if self.has("select") else qam.fit)(self.formula, d, tau, **arguments)
