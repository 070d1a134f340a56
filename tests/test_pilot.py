"""The pilot and the calibration, against known truths and closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from conftest import check_loss, draw, estimator_of, rmse, training_of
from scipy import stats
from scipy.integrate import quad

import qam
from qam._engine.estimators import calibrated, smoothed_quantile
from qam._engine.m_estimation import efficient_psi
from qam._engine.settings import Settings
from qam._engine.solver.distribution import BinnedDistribution, histogram
from qam._engine.solver.loss import Derivatives, SmoothedCheck
from qam._pipeline.comparison import compare_formulas
from qam._pipeline.options import GivenRows, Options
from qam._pipeline.selection_run import SelectionRun
from qam._pipeline.stages import fit_quantiles
from qam._selection.selector import SelectionOptions


def binned(values):
    return BinnedDistribution.from_histogram(histogram(values, np.ones(len(values)), 1.0))


def psi_for(law):
    residuals = binned(law.ppf((np.arange(50_000) + 0.5) / 50_000))
    return efficient_psi(SmoothedCheck, residuals, residuals.spread, 1)


@pytest.mark.parametrize(
    ("law", "bound", "slack"),
    [(stats.norm(), 1, 1.03), (stats.t(3), 1.5, 1.1), (stats.cauchy(), 2, 1.35)],
)
def test_psi_comes_near_the_cramer_rao_bound(law, bound, slack):
    psi = psi_for(law)
    ends = psi.loss.kink - psi.loss.alpha, psi.loss.kink + psi.loss.alpha
    curvature = quad(lambda e: psi.loss.curvature(e) * law.pdf(e), *ends)[0]
    squares = quad(lambda u: psi.loss.psi(law.ppf(u)) ** 2, 0, 1)[0]
    assert psi.variance == pytest.approx(squares / curvature**2, rel=0.02)
    assert bound < psi.variance < slack * bound


def test_psi_bends_off_the_median_under_skew():
    """The mean and the median of exponential noise both have a variance of 1."""
    psi = psi_for(stats.expon())
    assert psi.loss.kink < stats.expon.ppf(0.25)
    assert psi.variance < 0.45


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.gamma(2)])
def test_pilot_recovers_a_location_scale_model(law):
    d = draw(20_000)
    spread = 1 + d.x + np.sin(3 * d.z)
    d["y"] = np.sin(6 * d.x) + spread * law.rvs(len(d), random_state=1)
    estimator = estimator_of("y ~ s(x) + s(z) + s(w)", d)
    pilot = estimator.pilot

    def values(beta):
        return pilot.plain.rows.gather(lambda chunk: chunk.matrix @ (pilot.plain.to_raw @ beta))

    assert np.std(np.log(pilot.scaled.rows.gather(lambda chunk: chunk.sigma) / spread)) < 0.06
    assert np.std(np.log(values(pilot.projected_sigma) / spread)) < 0.06  # a constant errs by 0.2
    for tau in (0.1, 0.5, 0.9):
        truth = np.sin(6 * d.x) + spread * law.ppf(tau)
        error = rmse(values(estimator.unshifted(pilot.quantile(tau))) / spread, truth / spread)
        assert error < 0.05 * (1 + abs(law.ppf(tau)))
    assert (1 - pilot.centre.solution.shrinkage)[estimator.coordinates.terms[-1]].sum() < 2


def test_smoothed_quantile_is_unbiased_and_steadier_than_an_order_statistic():
    samples = np.random.default_rng(0).normal(size=(1500, 100))
    ours = np.array([smoothed_quantile(binned(sample), 0.9) for sample in samples])
    assert ours.mean() == pytest.approx(stats.norm.ppf(0.9), abs=0.015)
    assert ours.std() < 0.96 * np.quantile(samples, 0.9, axis=1, method="hazen").std()


def test_calibration_restores_the_share_below_at_every_spread():
    d = draw(20_000)
    d["y"] = (1 + 5 * d.x) * np.random.default_rng(1).normal(size=len(d))
    found = estimator_of("y ~ s(x)", d).fit(0.9)
    pilot = found.objective.pilot

    def shares(beta):
        residuals = pilot.plain.rows.gather(lambda c: c.residuals(pilot.plain.to_raw @ beta))
        return [np.mean(residuals[side] < 0) for side in (d.x < 0.5, d.x > 0.5)]

    too_high = np.pad(
        found.beta + 3 * pilot.projected_sigma, (0, len(found.objective.start) - len(found.beta))
    )
    assert min(shares(too_high[: len(found.beta)])) > 0.97
    moved = calibrated(found.objective, too_high, pilot.projected_sigma, edf=0)
    np.testing.assert_allclose(shares(found.objective.to_model @ moved), 0.9, atol=0.006)


def test_calibration_allows_for_a_fit_that_uses_a_third_of_the_rows():
    """Residuals are then a fifth smaller than errors."""
    g = np.arange(600) // 3
    heights = []
    for seed in range(5):
        y = 10 * (g % 7) + np.random.default_rng(seed).normal(size=len(g))
        fit = qam.fit("y ~ factor(g)", {"g": g, "y": y}, 0.9)
        heights.append(np.mean(fit.fittedvalues - 10 * (g % 7)))
    assert np.mean(heights) == pytest.approx(stats.norm.ppf(0.9), abs=0.1)


@dataclass(frozen=True)
class Epanechnikov:
    """Another loss, written apart from qam's."""

    tau: float
    alpha: float
    kink: float

    def scaled(self, residuals):
        return np.clip((residuals - self.kink) / self.alpha, -1, 1)

    def psi(self, residuals):
        t = self.scaled(residuals)
        return self.tau - 0.5 + 0.75 * t - 0.25 * t**3

    def curvature(self, residuals):
        return 0.75 * (1 - self.scaled(residuals) ** 2) / self.alpha

    def on(self, chunk, raw):
        r, w, s = chunk.residuals(raw), chunk.weight, chunk.sigma
        t = self.scaled(r)
        value = w @ ((r - self.kink) * self.psi(r) + self.alpha * 3 / 16 * (1 - t * t) ** 2)
        third = w * 1.5 * t * (np.abs(t) < 1) / self.alpha**2 / s**3
        return Derivatives(value, -w * self.psi(r) / s, w * self.curvature(r) / s**2, third)


def test_every_fit_uses_the_loss_that_is_passed_in(monkeypatch):
    d = draw(1000)
    training = training_of("y ~ s(x) + s(z) + g", d)
    usual = qam.fit(training.formula.text, d, 0.8).interval(d)
    monkeypatch.setattr(SmoothedCheck, "__init__", None)  # so that none can be built
    options = Options(Settings(loss_family=Epanechnikov))
    model, (estimate,), *_ = fit_quantiles(training, [0.8], options)
    band = qam.Fit(model, estimate).interval(d)
    assert 0 < rmse(band.estimate, usual.estimate) < 0.3 * usual.se.mean()
    assert band.se.mean() == pytest.approx(usual.se.mean(), rel=0.1)
    outcome, *_ = SelectionRun(training, SelectionOptions("evidence"), options, None).at(0.8)
    assert set(outcome.variables) == {"x", "z", "g"}
    (table,) = compare_formulas(
        [training.formula.text], GivenRows(d, folds=3), [0.8], False, options
    )
    assert table.loss.item() == pytest.approx(
        check_loss(d.y - usual.estimate, 0.8).mean(), rel=0.05
    )
