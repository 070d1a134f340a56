"""Steps and spikes in one covariate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import qam
from qam._search.sharp import _Binned, _Dictionary

SHAPES = {
    "step": lambda x: np.sin(3 * x) + 4 * (x > 0.47),
    "spike": lambda x: np.sin(3 * x) + 3 * np.exp(-(((x - 0.47) / 0.008) ** 2)),
}
GRID = pd.DataFrame({"x": np.linspace(0.01, 0.99, 981)})


def draw(shape, rows=2000, seed=0, noise=lambda rng, rows: rng.normal(size=rows)):
    x = (rng := np.random.default_rng(seed)).uniform(size=rows)
    return pd.DataFrame({"x": x, "y": shape(x) + 0.3 * noise(rng, rows)})


@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='cr')"])
@pytest.mark.parametrize("name", SHAPES)
def test_a_sharp_place_is_followed_without_ripples_elsewhere(name, term):
    curve = qam.fit(f"y ~ {term}", draw(SHAPES[name])).predict(GRID)
    error, distance = curve - SHAPES[name](GRID.x), np.abs(GRID.x - 0.47)
    assert np.abs(error[distance > 0.003]).max() < 0.4
    assert np.sqrt(np.mean(error[distance > 0.04] ** 2)) < 0.03
    assert np.count_nonzero(np.diff(np.sign(np.diff(curve[GRID.x > 0.52])))) <= 1


@pytest.mark.parametrize(
    "shape",
    [lambda x: x > 0.5, lambda x: np.abs(x - 0.5) < 0.015, lambda x: norm.cdf(x, 0.5, 0.002)],
    ids=["jump", "box", "steep"],
)
def test_a_curve_does_not_swing_in_a_gap_beside_a_step(shape):
    fine = {"x": np.linspace(0.4, 0.6, 4001)}
    for seed in range(12):
        curve = qam.fit("y ~ s(x)", draw(lambda x: 4.0 * shape(x), 400, seed)).predict(fine)
        assert curve.between(-1.5, 5.5).all()


def test_a_rising_curve_may_step():
    def shape(x):
        return x + 3 * (x > 0.47)

    curve = qam.fit("y ~ s(x, constraint='I')", draw(shape), 0.5).predict(GRID)
    assert np.diff(curve).min() > -1e-8
    assert np.abs(curve - shape(GRID.x))[np.abs(GRID.x - 0.47) > 0.005].max() < 0.15


def test_outliers_make_no_spikes():
    tables = (
        draw(np.sin, 800, seed, lambda rng, rows: rng.standard_t(2, rows)) for seed in range(15)
    )
    assert sum(len(qam.fit("y ~ s(x)", d).params) > 20 for d in tables) <= 1


def test_the_evidence_for_a_smooth_is_a_normal_density():
    rng = np.random.default_rng(0)
    smooth, penalty = np.c_[np.ones(30), rng.normal(size=(30, 5))], np.arange(6.0)
    y, precisions = rng.normal(size=30), rng.uniform(1, 3, 30)
    model, contrasts = _Binned(None, None, smooth, penalty, y, precisions), np.diff(np.eye(30))

    def density(smoothing):
        C = smooth[:, 1:] / (smoothing * penalty[1:]) @ smooth[:, 1:].T + np.diag(1 / precisions)
        return multivariate_normal.logpdf(y @ contrasts, cov=contrasts.T @ C @ contrasts)

    ours = [model.fit(np.zeros((0, 30)), smoothing).evidence for smoothing in (0.1, 1, 50)]
    assert_allclose(np.diff(ours), np.diff([density(0.1), density(1), density(50)]))


def test_each_feature_is_a_normal_step_or_bump_where_it_says():
    features, values, _ = _Dictionary.of(70)
    centre, width, is_step = features.T[..., None]
    z = (np.arange(70) - centre) / width
    assert_allclose(values, np.where(is_step, norm.cdf(z), norm.pdf(z) / norm.pdf(0)), atol=1e-12)


def test_the_heights_of_features_are_those_of_penalised_least_squares():
    rng = np.random.default_rng(0)
    smooth, penalty = np.c_[np.ones(30), rng.normal(size=(30, 5))], np.arange(6.0)
    y, precisions, features = rng.normal(size=30), rng.uniform(1, 3, 30), rng.normal(size=(2, 30))
    fit = _Binned(None, None, smooth, penalty, y, precisions).fit(features, 3.0)
    X = np.c_[smooth, features.T]
    beta = np.linalg.solve(
        X.T * precisions @ X + np.diag([*3 * penalty, 0, 0]), X.T * precisions @ y
    )
    assert_allclose(fit.heights, beta[6:])
    assert_allclose(fit.fitted, X @ beta)
