"""A spread of models keeps its numbers, so that a change to the code's structure can show itself harmless.

These are the library's own results, and so no evidence that they are right. After a deliberate change
to the statistics, rewrite them with `python tests/test_frozen_numbers.py [CASE ...]`.
"""

import json
import sys
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import draw

import qam

FROZEN = Path(__file__).parent / "answers/frozen.json"
TERMS = "s(x) + s(z) + g"


def table(rows=500, seed=0):
    d, rng = draw(rows, seed), np.random.default_rng([seed, 1])
    who = np.arange(rows) // 2
    d = d.assign(t=np.arange(rows), person=who.astype(str), school=(who // 8).astype(str))
    d["y"] += 0.3 * np.random.default_rng(7).normal(size=rows)[who // 8]
    end = np.exp(1.5 + rng.normal(size=rows))
    return d.assign(
        copies=rng.integers(1, 4, rows),
        survey=rng.lognormal(0, 0.5, rows),
        price=np.exp(d.y),
        share=1 / (1 + np.exp(-d.y)),
        rain=d.y.clip(0) ** 1.5,
        visits=rng.poisson(np.exp(1 + np.sin(2 * np.pi * d.x))),
        days=np.minimum(np.exp(d.y), end),
        died=np.exp(d.y) < end,
        dose=d.y.clip(-0.7),
        twisted=d.y + 8 * (d.x - 0.5) * (d.w - 0.5),
    )


def bands(formula, tau=(0.2, 0.8), rows=500, frame=lambda d: d, **options):
    def run():
        fits = qam.fit(formula, frame(table(rows)), tau, **options)
        band = fits.interval(table(6, 1))
        return [*band.estimate, *band.se, *fits.edf.sum(), *fits.prsquared]

    return run


def distribution(formula, **options):
    def run():
        fits, new = qam.fit(formula, table(), "all", **options), table(300, 1)
        check = fits.check(new)
        shares = check.table.query("bin == 'all'")
        drawn = fits.sample(new[:2], 2).to_numpy().ravel()
        scores = *fits.score(new).value, *check.centiles.share, *shares.below, *shares.upper
        return [*fits.zscore(new[:6]), *fits.quantile(new[:3], 0.999), *drawn, *scores]

    return run


def selection(formula, select=qam.select, **options):
    def run():
        chosen = select(formula, table(300), 0.7, **options)
        return [*chosen.table.importance.sort_index(), *chosen.predict(table(6, 1))]

    return run


def comparison(response, **options):
    formulas = [f"{response} ~ x + g", f"{response} ~ {TERMS}"]
    return lambda: [*qam.compare(formulas, table(300), 0.7, folds=3, **options).sort_index().loss]


def conformal():
    fits = qam.fit(f"price ~ {TERMS}", table(), [0.1, 0.9], transform="log")
    return [*fits.conformalize(table(200, 2)).predict(table(6, 1)).to_numpy().ravel()]


def differences():
    fits, at = qam.fit("y ~ g + s(x, by=g) + z", table(), [0.2, 0.8]), {"x": [0.2, 0.7]}
    by_level = fits[0.8].difference("s(x):g", "a", "b", at, group_means=True)
    both = pd.concat([by_level, fits.difference("z", 0.8, 0.2, {"z": [0.5]})])
    return [*both.estimate, *both.se, *fits[0.8].term_tests.chi2]


CASES = {
    "plain": bands(f"y ~ {TERMS}"),
    "tensors": bands("y ~ te(x, z) + s(w, bs='cs') + ti(x, w) + g"),
    "bases": bands("y ~ s(x, bs='cc', period=1) + s(z, w, k=12) + s(t, bs='ps') + g"),
    "more bases": bands("y ~ s(x, bs='ad') + s(z, bs='gp') + s(w, bs='ds') + s(t, bs='cr')"),
    "curves by level": bands("y ~ s(x, g, bs='sz') + s(x) + s(z, school, bs='fs', k=4)"),
    "knots": bands(f"y ~ {TERMS}", knots={"x": [0, 0.3, 0.5, 0.7, 1]}),
    "constraint": bands("y ~ s(x) + s(z, constraint='I') + g"),
    "total variation": bands("y ~ qss(x) + g", [0.5], rows=120),
    "no intercept": bands("y ~ s(x) + z - 1"),
    "offset": bands("y ~ s(x) + g + offset(z^2)"),
    "exact": bands(f"y ~ {TERMS}", exact=True),
    "nychka": bands("y ~ s(x) + g", [0.5], rows=120, loss="nychka"),
    "gacv": bands(f"y ~ {TERMS}", criterion="gacv"),
    "acv": bands("y ~ s(x) + g", criterion="acv"),
    "cv": bands("y ~ s(x) + g", criterion="cv", folds=3),
    "cv in clusters": bands("y ~ s(x) + g", criterion="cv", folds=3, cluster="school"),
    "frequency weights": bands(f"y ~ {TERMS}", weights="copies"),
    "survey": bands(f"y ~ {TERMS}", weights="survey", weight_type="sampling", cluster="school"),
    "series": bands(f"y ~ {TERMS}", time="t"),
    "random effect": bands(f"y ~ {TERMS} + s(school, bs='re')"),
    "large factor": bands(f"y ~ {TERMS} + s(person, bs='re')"),
    "log": bands(f"price ~ {TERMS}", transform="log"),
    "logit": bands(f"share ~ {TERMS}", transform="logit"),
    "automatic transform": bands(f"price ~ {TERMS}", transform="auto"),
    "automatic pairs": bands(f"twisted ~ {TERMS} + s(w)", interactions="auto"),
    "stated floor": bands(f"rain ~ {TERMS}", bounds=(0, None)),
    "guessed floor": bands(f"rain ~ {TERMS}", transform="auto"),
    "counts": bands("visits ~ s(x) + s(z)", discrete=True, transform="log"),
    "weighted counts": bands("visits ~ s(x)", discrete=True, weights="copies", transform="auto"),
    "right-censored": bands(f"Surv(days, died) ~ {TERMS}", transform="log"),
    "left-censored": bands(f"Surv(dose, dose > -0.7, type='left') ~ {TERMS}", [0.5, 0.8]),
    "partitions": bands(f"y ~ {TERMS}", frame=lambda d: dd.from_pandas(d, npartitions=2)),
    "distribution": distribution(f"y ~ {TERMS}"),
    "distribution of counts": distribution("visits ~ s(x)", discrete=True),
    "censored distribution": distribution(f"Surv(days, died) ~ {TERMS}", transform="log"),
    "conformal": conformal,
    "differences": differences,
    "selection": selection("y ~ x + z + w + g"),
    "selection in clusters": selection("y ~ x + z + w + g", cluster="school"),
    "selection with a transform": selection("price ~ x + z + w + g", transform="auto"),
    "censored selection": selection("Surv(days, died) ~ x + z + w + g", transform="log"),
    "published selection": selection("y ~ x + z + w", criterion="cv", folds=3, budget=2),
    "kernel regression": selection("y ~ x + z", qam.kqr, lambda0=1e-4),
    "comparison": comparison("y", criterion="cvm"),
    "automatic comparison": comparison("price", transform="auto"),
    "censored comparison": comparison("Surv(days, died)", transform="log"),
}


def numbers(name):
    with warnings.catch_warnings(action="ignore", category=qam.QAMWarning):
        return np.array(CASES[name](), dtype=float)


@pytest.mark.parametrize("name", CASES)
def test_a_model_keeps_its_numbers(name):
    frozen = np.array(json.loads(FROZEN.read_text())[name].split(), dtype=float)
    np.testing.assert_allclose(numbers(name), frozen, rtol=1e-4, atol=1e-5)


if __name__ == "__main__":
    kept = json.loads(FROZEN.read_text()) if sys.argv[1:] else {}
    fresh = {name: " ".join(map("{:.8g}".format, numbers(name))) for name in sys.argv[1:] or CASES}
    FROZEN.write_text(json.dumps(kept | fresh, indent=1) + "\n")
