"""A k that the user did not give follows the data."""

import dask.dataframe as dd
import numpy as np
import pytest
from conftest import draw, rmse
from dependent_rows import panel
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import qam
from qam._search.growth import excess_evidence


def noisy(d, truth, sd=0.3, seed=1):
    return d.assign(y=truth + sd * np.random.default_rng(seed).normal(size=len(d)))


@pytest.mark.parametrize("bs", ["bs", "cr", "ps", "cc", "tp"])
def test_k_grows_to_follow_a_fast_wave_and_only_there(bs):
    d = draw(3000)
    truth = np.sin(32 * np.pi * d.x) + d.z**2
    fit = qam.fit(f"y ~ s(x, bs='{bs}') + s(z)", noisy(d, truth))
    assert rmse(fit.fittedvalues, truth) < 0.07
    assert fit.term_tests["size"]["s(z)"] == 19


@pytest.mark.parametrize("term", ["te(x, z)", "s(x, z)", "s(x) + s(z) + ti(x, z)"])
def test_surfaces_grow(term):
    d = draw(4000)
    truth = np.sin(12 * d.x) * np.cos(12 * d.z)
    assert rmse(qam.fit(f"y ~ {term}", noisy(d, truth)).fittedvalues, truth) < 0.15


def test_a_curve_per_level_grows():
    d = draw(6000)
    truth = np.sin(28 * np.pi * d.x) * np.where(d.g == "a", 1, -0.5)
    assert rmse(qam.fit("y ~ g + s(x, by=g)", noisy(d, truth)).fittedvalues, truth) < 0.08


@pytest.mark.parametrize("term", ["s(x, k=20)", "s(x, fx=TRUE)"])
def test_a_given_k_and_an_unpenalised_basis_stay(term):
    d = draw(3000)
    assert len(qam.fit(f"y ~ {term}", noisy(d, np.sin(100 * d.x))).params) == 20


def test_smoothing_reproduces_a_grown_fit_in_memory_and_on_dask():
    d = draw(3000)
    d = noisy(d, np.sin(100 * d.x))
    fit = qam.fit("y ~ s(x)", d)
    for table in (d, dd.from_pandas(d, npartitions=2)):
        again = qam.fit(f"y ~ s(x, sp={fit.smoothing.item()})", table)
        assert rmse(again.predict(d), fit.fittedvalues) < 0.02


@pytest.mark.parametrize("noise", [norm.ppf, lambda u: np.exp(norm.ppf(u)), lambda u: u // 0.3])
def test_smooth_truths_leave_k_alone(noise):
    sizes = []
    for seed in range(20):
        d = draw(800, seed)
        d["y"] = np.sin(5 * d.x) + noise(d.w)
        sizes.append(len(qam.fit("y ~ s(x) + s(z)", d).params))
    assert np.mean(np.array(sizes) > 39) <= 0.1


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    "curve", [lambda age: 3.5 + 6 * age**0.5, lambda age: 12 + 2 * np.log(age + 0.01)]
)
def test_knots_follow_a_steep_end(curve, mirrored):
    errors = []
    for seed in range(6):
        age = 18 * draw(3000, seed).x
        y = curve(age) * np.exp(0.1 * np.random.default_rng([seed, 1]).normal(size=3000))
        fit = qam.fit("y ~ s(x)", {"x": -age if mirrored else age, "y": y})
        errors.append(fit.predict({"x": [-0.02 if mirrored else 0.02]}).item() / curve(0.02) - 1)
    assert abs(np.mean(errors)) < 0.05  # half of the noise's spread


def test_excess_evidence_is_a_ratio_of_normal_densities():
    z = np.random.default_rng(0).normal(0, 1.5, 30)
    best = minimize_scalar(lambda s: -norm.logpdf(z, 0, s).sum(), bounds=(1, 9)).fun
    assert excess_evidence(z @ z, 30) == pytest.approx(-best - norm.logpdf(z).sum())


@pytest.mark.filterwarnings("ignore:Residual signs are correlated")
def test_a_basis_does_not_grow_to_pass_through_a_few_scattered_values():
    assert len(qam.fit("y ~ s(b)", panel(0)).params) < 30
