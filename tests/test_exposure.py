"""Counts with an exposure (12.6), against the quantiles of the law that made them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import check_loss
from scipy import stats

import qam

TAUS = np.array([0.1, 0.5, 0.9])
FORMULA = "y ~ s(x) + g + offset(log(n))"
COUNTS = {"discrete": True, "transform": "log"}


def counts(seed, rows=2000, exposures=(0.1, 10), size=1e9):
    """Negative binomial, which is Poisson at the default size. Level b has e times the rate."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(size=rows), "g": rng.choice(["a", "b"], rows)})
    d["n"] = np.exp(rng.uniform(*np.log(exposures), rows))
    mean = d.n * np.exp(0.7 * np.sin(5 * d.x) + (d.g == "b") - 1)
    law = stats.nbinom(size, size / (size + mean))
    return d.assign(y=law.rvs(random_state=rng), mean=mean), law.ppf(TAUS[:, None]).T


@pytest.mark.parametrize(
    "law", [{}, {"exposures": (10, 1e4)}, {"size": 2}, {"exposures": (0.95, 1.05)}]
)
def test_quantiles_are_nearly_as_good_as_the_true_ones(law):
    fits, (new, truth) = qam.fit(FORMULA, counts(0, **law)[0], TAUS, **COUNTS), counts(1, **law)
    ours, best = (
        check_loss(new.y.to_numpy()[:, None] - q, TAUS).mean() for q in (fits.predict(new), truth)
    )
    assert ours / best < 1.05
    bands = fits.interval(new)
    assert ((bands.lower <= truth.T.ravel()) & (truth.T.ravel() <= bands.upper)).mean() > 0.93


def test_the_derived_covariate_is_the_log_of_the_mean_and_effects_are_rate_ratios():
    d, _ = counts(0, 4000)
    fit = qam.fit(FORMULA, d, 0.9, **COUNTS)
    derived = fit.effect("s(log expected count)", d)["log expected count"]
    assert np.abs(derived - np.log(d["mean"])).mean() < 0.05
    assert fit.params["g[T.b]"] == pytest.approx(1, abs=0.15)


def test_an_exposure_that_barely_varies_leaves_the_effects_to_their_own_terms():
    fit = qam.fit(FORMULA, counts(0, exposures=(19, 21))[0], **COUNTS)
    assert fit.params["g[T.b]"] == pytest.approx(1, abs=0.1)


def test_it_works_wherever_a_term_is_read(tmp_path):
    d, _ = counts(0, 600)
    fit = qam.fit("y ~ s(x) + s(g, bs='re') + offset(log(n))", d, 0.9, **COUNTS)
    fit.save(tmp_path / "m.qam")
    assert qam.load(tmp_path / "m.qam").interval(d).equals(fit.interval(d))
    assert qam.fit(fit.formula, d, 0.9, **COUNTS).predict(d).equals(fit.predict(d))
    total = fit.contributions(d).sum(axis=1)
    np.testing.assert_allclose(total, fit.design_matrix(d) @ fit.params + np.log(d.n))
    np.testing.assert_array_equal(np.floor(np.exp(total)), fit.predict(d))
    typical = fit.predict(d.assign(g="new"), new_levels="typical")
    assert typical.equals(fit.predict(d[["x", "n"]], exclude="s(g)"))
    assert fit.check().table.ok.mean() > 0.8 and "log expected count" in fit.to_html()
    parted = qam.fit(fit.formula, dd.from_pandas(d, 2), 0.9, **COUNTS)
    assert (parted.predict(d) - fit.predict(d)).abs().mean() < 0.3


def test_a_shape_survives_it():
    d, _ = counts(0)
    fit = qam.fit("y ~ s(x, constraint='D') + g + offset(log(n))", d, 0.9, **COUNTS)
    assert fit.predict({"x": np.linspace(0, 1, 200), "g": "b", "n": 9}).is_monotonic_decreasing


def test_a_covariate_that_only_follows_the_exposure_is_not_selected():
    d, _ = counts(0)
    d["size"] = np.log(d.n) + 0.5 * np.random.default_rng(1).normal(size=len(d))
    found = qam.select("y ~ x + g + size + offset(log(n))", d, 0.9, **COUNTS)
    assert set(found.variables) == {"x", "g"} and len(found.table) == 3


def test_an_exposure_without_the_logarithm_is_warned_about():
    with pytest.warns(qam.QAMWarning, match="pass transform='log'"):
        qam.fit(FORMULA, counts(0, 300)[0], discrete=True)


@pytest.mark.parametrize("rate", [0.02, 1])
def test_a_rate_ratios_standard_error_holds_with_mostly_zeros(rate):
    found = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        d = pd.DataFrame({"x": rng.uniform(size=1500), "n": rng.uniform(0.2, 10, 1500)})
        d["y"] = rng.poisson(rate * d.n * np.exp(d.x))
        fit = qam.fit("y ~ x + offset(log(n))", d, 0.9, **COUNTS)
        found.append((fit.params["x"] - 1) / fit.bse["x"])
    assert 0.6 < np.sqrt(np.mean(np.square(found))) < 1.3
