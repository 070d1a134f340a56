import numpy as np
import pandas as pd
import pytest
from conftest import draw, rmse, true_quantile
from oracles import sobolev_kernel
from scipy.integrate import simpson
from scipy.interpolate import BSpline, RBFInterpolator

import qam
from qam._bases.bspline import clamped


def term_parts(term, data):
    """The term's basis as a function of a table, and its penalty at λ = 1."""
    fit = qam.fit(f"y ~ {term}", data, exact=True)
    return lambda **at: fit.design_matrix(at)[:, 1:], fit.penalty_matrix()[1:, 1:]


def on_unit_interval(data):
    return data.assign(**{c: (data[c] - data[c].min()) / np.ptp(data[c]) for c in "xz"})


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_b_splines_match_scipy_and_continue_straight(degree):
    splines = clamped(np.array([0, 0.1, 0.15, 0.6, 1]), degree, 0.0, 1.0)
    reference = BSpline(splines.knots, np.eye(splines.size), degree)
    x = np.linspace(0, 1, 101)
    np.testing.assert_allclose(splines([x]).dense(), reference(x), atol=1e-13)
    beyond = [reference(0) - 2 * reference(0, 1), reference(1) + 3 * reference(1, 1)]
    np.testing.assert_allclose(splines([np.array([-2.0, 4.0])]).dense(), beyond, atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "order"),
    [("", 2), (", bs='cr'", 2), (", bs='cc'", 2), (", m=1", 1), (", m=3", 3)],
)
def test_penalty_is_the_integrated_squared_derivative(arguments, order, data):
    basis, penalty = term_parts(
        f"s(x, k=9, sp=1{arguments})", on_unit_interval(data.assign(x=data.x**2))
    )
    u = np.linspace(0, 1, 4001)
    derivative = np.diff(basis(x=u), order, axis=0) * 4000.0**order
    scale = np.sqrt(np.outer(*[np.diag(penalty).clip(1)] * 2))
    np.testing.assert_allclose(derivative.T @ derivative / 4000 / scale, penalty / scale, atol=0.03)


def test_p_spline_penalty_sums_squared_differences(data):
    basis, penalty = term_parts("s(x, bs='ps', k=10, sp=1)", on_unit_interval(data))
    u = np.linspace(0, 1, 200)
    raw = BSpline(np.arange(-3, 11) / 7, np.eye(10), 3)(u)
    differences = np.diff(np.linalg.lstsq(raw, basis(x=u))[0], 2, axis=0)
    np.testing.assert_allclose(differences.T @ differences, penalty, atol=1e-7)


def test_tensor_has_one_penalty_per_margin():
    u = np.linspace(0, 1, 41)
    grid = pd.DataFrame({"x": np.repeat(u, 41), "z": np.tile(u, 41), "y": draw(41**2).y})
    basis, penalty = term_parts("te(x, z, k=c(5, 4), sp=c(2, 0))", grid)
    fine = np.linspace(0, 1, 2001)
    values = basis(x=np.repeat(fine, 41), z=np.tile(u, 2001)).reshape(2001, 41, -1)
    bends = (np.diff(values, 2, axis=0) * 2000.0**2).reshape(-1, values.shape[-1])
    np.testing.assert_allclose(
        2 * bends.T @ bends / (2000 * 41), penalty, atol=0.005 * penalty.max()
    )


def test_thin_plate_penalty_is_the_bending_energy(data):
    basis, penalty = term_parts("s(x, z, k=8, sp=1)", data)
    coefficients = np.random.default_rng(0).normal(size=7)
    t = np.sinh(np.linspace(-5, 5, 451))  # in standard deviations, far out into the plane
    x, z = (data[c].mean() + data[c].std(ddof=0) * t for c in "xz")
    f = (basis(x=np.repeat(x, len(t)), z=np.tile(z, len(t))) @ coefficients).reshape(len(t), -1)
    fu, fv = np.gradient(f, t, t)
    (fuu, fuv), fvv = np.gradient(fu, t, t), np.gradient(fv, t, axis=1)
    energy = simpson(simpson(fuu**2 + 2 * fuv**2 + fvv**2, x=t), x=t)
    assert energy == pytest.approx(coefficients @ penalty @ coefficients, rel=0.02)


def test_full_rank_thin_plate_is_scipys(data):
    few = data[:25]
    basis, _ = term_parts("s(x, z, k=25, scale=FALSE, sp=1)", few)
    values = basis(x=few.x, z=few.z)
    reference = RBFInterpolator(few[["x", "z"]], values)(data[["x", "z"]])
    np.testing.assert_allclose(basis(x=data.x, z=data.z), reference, atol=1e-7)


def test_rk_basis_expands_the_sobolev_kernel():
    u = np.linspace(0, 1, 1001)
    basis, penalty = term_parts("s(x, bs='rk', k=40, sp=1)", {"x": u, "y": draw(1001).y})
    features = basis(x=u) / np.sqrt(np.diag(penalty))
    features -= simpson(features, x=u, axis=0)
    np.testing.assert_allclose(features @ features.T, sobolev_kernel(u, u), atol=1e-6)


@pytest.mark.parametrize("bs", ["bs", "ps", "cr", "cs", "cc", "cp", "ad", "tp", "ts", "rk"])
@pytest.mark.parametrize("exact", [False, True])
def test_every_basis_recovers_a_curve(bs, exact):
    train, test = draw(1500), draw(500, 1)
    fit = qam.fit(f"y ~ s(x, bs='{bs}') + s(z) + g", train, exact=exact)
    assert fit.converged
    assert rmse(fit.predict(test), true_quantile(test, 0.5)) < 0.08
    assert abs(fit.effect("s(x)", train).estimate.mean()) < 1e-10


@pytest.mark.parametrize("bs", ["bs", "ps", "cr", "ad", "tp", "rk"])
def test_extrapolation_is_straight(bs, data):
    fit = qam.fit(f"y ~ s(x, bs='{bs}')", data)
    for x in (np.linspace(data.x.max(), 9, 5), np.linspace(-9, data.x.min(), 5)):
        np.testing.assert_allclose(np.diff(fit.predict({"x": x}), 2), 0, atol=1e-6)


@pytest.mark.parametrize("bs", ["cc", "cp"])
@pytest.mark.parametrize("period", ["24", "c(-3, 21)"])
def test_cyclic_smooths_repeat_with_their_period(bs, period):
    rng = np.random.default_rng(0)
    hour = rng.integers(0, 72, 900)
    y = np.cos(hour * np.pi / 12) + 0.2 * rng.normal(size=900)
    fit = qam.fit(f"y ~ s(hour, bs='{bs}', k=10, period={period})", {"hour": hour, "y": y})
    at = np.linspace(-30, 30, 241)
    np.testing.assert_allclose(fit.predict({"hour": at}), fit.predict({"hour": at + 24}), atol=1e-9)
    assert rmse(fit.predict({"hour": at}), np.cos(at * np.pi / 12)) < 0.04


def test_adaptive_smooth_beats_one_lambda_on_a_spike():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=1500)
    truth = 3 * np.exp(-2000 * (x - 0.3) ** 2)
    d = {"x": x, "y": truth + 0.3 * rng.normal(size=1500)}
    adaptive, plain = (qam.fit(f"y ~ s(x, k=80, bs={bs})", d) for bs in ("'ad', m=8", "'ps'"))
    assert len(adaptive.smoothing) == 8
    assert rmse(adaptive.predict(d), truth) < 0.8 * rmse(plain.predict(d), truth)


@pytest.mark.parametrize("bs", ["ts", "cs"])
def test_shrinkage_bases_can_vanish(bs, data):
    fit = qam.fit(f"y ~ s(z, bs='{bs}', sp=1e9)", data)
    assert fit.effect("s(z)").estimate.abs().max() < 1e-6


def test_sp_and_fx_mean_what_they_say(data):
    line = qam.fit("y ~ s(x, sp=1e9) + s(z)", data, tau=0.8)
    np.testing.assert_allclose(np.diff(line.effect("s(x)").estimate, 2), 0, atol=1e-8)
    assert line.smoothing["s(x)"] == 1e9
    assert qam.fit("y ~ s(x, k=7, fx=TRUE)", data).edf["s(x)"] == pytest.approx(6)
    chosen = qam.fit("y ~ s(x)", data, exact=True)
    again = qam.fit(f"y ~ s(x, sp={chosen.smoothing['s(x)']})", data, exact=True)
    np.testing.assert_allclose(again.predict(data), chosen.predict(data), atol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        "x + s(x)",
        "s(x) + te(x, z)",
        "s(x) + s(z) + te(x, z)",
        "te(x, z) + te(x, w)",
        "s(x) + s(x, z)",
        "x + z + te(x, z)",
        "g + s(x, by=g)",
        "z + s(x, by=z)",
        "s(x) + s(z) + ti(x, z)",
    ],
)
def test_overlapping_terms_are_identifiable(terms, data):
    fit = qam.fit(f"y ~ {terms}", data)
    X = fit.design_matrix(data)
    assert np.linalg.matrix_rank(X) == X.shape[1]
    np.testing.assert_allclose(X @ fit.params, fit.predict(data), atol=1e-9)
    effects = sum(fit.effect(term, data).estimate for term in fit.terms)
    np.testing.assert_allclose(effects, fit.predict(data), atol=1e-9)


@pytest.mark.parametrize("terms", ["g + s(x, by=g)", "s(x, g, bs='fs')", "o + s(x) + s(x, by=o)"])
def test_a_curve_per_level(terms):
    d = draw(1800)
    d["o"] = pd.Categorical(d.g, ordered=True)
    truth = np.select([d.g == "a", d.g == "b"], [np.sin(6 * d.x), 2 * d.x], 1 - 3 * d.x**2)
    d["y"] = truth + 0.3 * np.random.default_rng(1).normal(size=len(d))
    assert rmse(qam.fit(f"y ~ {terms}", d).predict(d), truth) < 0.05


def test_numeric_by_gives_a_varying_coefficient():
    d = draw(1500)
    d["y"] = (2 + np.cos(5 * d.x)) * d.z + 0.1 * np.random.default_rng(1).normal(size=len(d))
    effect = qam.fit("y ~ s(x, by=z)", d).effect("s(x, by=z)")
    assert rmse(effect.estimate, 2 + np.cos(5 * effect.x)) < 0.04


def test_random_effects_shrink_as_theory_says():
    rng = np.random.default_rng(0)
    group, effects = np.repeat(np.arange(200), 4), rng.normal(0, 0.5, 200)
    y = effects[group] + rng.normal(size=800)
    fit = qam.fit("y ~ s(factor(id), bs='re')", {"id": group, "y": y})
    slope = np.polyfit(y.reshape(200, 4).mean(axis=1), fit.params[1:], 1)[0]
    assert slope == pytest.approx(0.25 / (0.25 + 1 / 4), abs=0.12)


def test_default_basis_is_sound_on_a_skewed_covariate():
    rng = np.random.default_rng(0)
    x = np.exp(3 * rng.normal(size=2000))
    truth = np.minimum(x, 2) + np.tanh(x)
    d = {"x": x, "y": truth + 0.2 * rng.normal(size=2000)}
    assert rmse(qam.fit("y ~ s(x)", d).predict(d), truth) < 0.04
