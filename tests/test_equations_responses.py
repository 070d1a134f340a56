"""Sections 12 and 13 of docs/method.md, against closed forms and sums written from the equations."""

from math import ceil

import numpy as np
import pandas as pd
import pytest
from conftest import check_loss, draw
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.stats import norm
from statsmodels.duration.survfunc import SurvfuncRight
from test_equations_bands import assert_same_covariance, fit_and_workings, scaled_design, sparsity
from test_equations_pilot import dense, psi_of

import qam
from qam._engine.solver.censoring import CensoredLoss
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import SmoothedCheck


def followed(rows, seed=0):
    """About half of the rows end early."""
    d, rng = draw(rows, seed), np.random.default_rng([seed, 1])
    life, end = d.x + (1 + d.z) * rng.normal(size=rows), 0.4 + rng.normal(size=rows)
    return d.assign(time=np.minimum(life, end), died=life <= end)


def missing_shares(loss, noise, residuals):
    """Var[ψ(ε) | ε > r] / Var ψ, where ε has the law of `noise`, moved so that ψ averages zero."""
    errors = noise.quantiles((np.arange(5000) + 0.5) / 5000)
    errors -= brentq(lambda offset: psi_of(loss, errors - offset).mean(), -9, 9)
    psi = psi_of(loss, errors)
    return np.array([psi[errors >= min(r, errors[-1])].var() for r in residuals]) / psi.var()


def test_the_centres_hessian_loses_what_censoring_hides():
    """(12.3). The shares are interpolated between 25 knots, at the residuals before the last step."""
    d = followed(1500)
    _, found = fit_and_workings("Surv(time, died) ~ x + z", d)
    pilot, centre = found.objective.pilot, found.objective.pilot.centre
    (X, y, sigma), Z, loss = dense(pilot.scaled), scaled_design(pilot), centre.psi.loss
    shares = missing_shares(loss.base, loss.noise, (y - X @ centre.coefficients) / sigma) * ~d.died
    assert shares.mean() > 0.15
    wanted = centre.psi.curvature * Z.T * (1 - shares.to_numpy()) @ Z
    assert_same_covariance(centre.solution.expansion.hessian, wanted, 0.01)


@pytest.mark.parametrize("criterion", ["qgacv", "gacv"])
def test_a_censored_quantiles_variance_counts_only_the_information_that_is_left(criterion):
    """(12.3), in the bands. With no covariates they are those of a sample quantile on fewer rows."""
    d = followed(1500)
    fit, found = fit_and_workings("Surv(time, died) ~ 1", d, 0.6, criterion=criterion)
    loss, lost = found.objective.loss(), d.time[~d.died] - fit.params.item()
    rows = 1500 - missing_shares(loss.base, loss.noise, lost).sum()
    assert rows < 1200
    wanted = 0.6 * 0.4 * sparsity(found.objective.pilot, 0.6) ** 2 / rows
    assert fit.bse.item() ** 2 == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize("side", [1, -1])
def test_held_out_losses_are_weighted_by_the_chance_of_being_followed(side):
    """(12.4), and its mirror image for a detection limit."""
    d, new = draw(200).assign(died=1), followed(200, 1)
    formula = f"Surv(time, died, type='{'right' if side > 0 else 'left'}') ~ x"
    fits = qam.fit(formula, d.assign(time=side * (d.x + norm.ppf(d.w))), [0.4, 0.6])
    new.loc[:19, "x"] = 4.0  # so that some quantiles lie beyond L
    G = SurvfuncRight(new.time, ~new.died)
    L = G.surv_times[G.surv_prob < 0.1][0]
    y = np.minimum(new.time, L)
    chance = np.r_[1, G.surv_prob][np.searchsorted(G.surv_times, y)]
    weights = (new.died | (new.time >= L)) / chance
    score = (
        fits.score(new.assign(time=side * new.time, died=1 * new.died))
        .set_index(["measure", "level"])
        .value
    )
    for tau, q in fits.predict(new).items():
        assert (side * q > L).any()
        losses = check_loss(side * (y - np.minimum(side * q, L)), tau)
        assert score["pinball", tau] == pytest.approx(np.mean(weights * losses))


def test_a_counts_quantile_is_the_floor_of_that_of_its_jittered_value():
    """(12.5), where U steps by the golden ratio through each y, in the order of x."""
    d = draw(200).assign(y=lambda d: np.random.default_rng(1).poisson(3 + 5 * d.x))
    steps = (0.5 + np.arange(200) * (np.sqrt(5) - 1) / 2) % 1
    U = pd.Series(steps.clip(0.001, 0.999), d.sort_values(["y", "x"]).index)
    counted = qam.fit("y ~ x", d, 0.7, discrete=True)
    jittered = qam.fit("y ~ x", d.assign(y=d.y + U), 0.7)
    assert_allclose(counted.params, jittered.params)
    assert_array_equal(counted.predict(d), np.floor(jittered.predict(d)))


@pytest.fixture(scope="module")
def levels():
    """Each level has a line of its own, so that no two spans are in proportion."""
    d = draw(2000).assign(y=lambda d: (1 + d.x) * np.random.default_rng(1).standard_t(2, 2000))
    return qam.fit("y ~ x", d, [0.05, 0.25, 0.5, 0.7, 0.9], exact=True)


def test_between_levels_a_quantile_is_straight_in_probits(levels):
    """(13.1)."""
    new, taus = draw(5, 1), [0.1, 0.2, 0.4, 0.85]
    knots = levels.predict(new).to_numpy()
    wanted = [np.interp(norm.ppf(taus), norm.ppf(levels.taus), row) for row in knots]
    assert_allclose(levels.quantile(new, taus), wanted)


@pytest.mark.parametrize(("side", "outer"), [(-1, 0.05), (1, 0.9)])
def test_beyond_the_levels_a_quantile_is_a_pareto_tail_in_each_rows_span(levels, side, outer):
    """(13.2). Two quantiles of one row give ξ and c, which must then give all the others."""
    new, odds = draw(5, 1), np.array([2, 4, 1.1, 30, 1000])
    knots, chances = levels.predict(new), min(outer, 1 - outer) / odds
    found = np.column_stack([levels.quantile(new, p if side < 0 else 1 - p) for p in chances])
    edge, w = knots[[outer]].to_numpy(), np.abs(knots[outer] - knots[0.5]).to_numpy()[:, None]
    first, second = side * (found[0, :2] - edge[0]) / w[0]
    xi = np.log2(second / first - 1)
    c = first * xi / (2**xi - 1)
    assert xi > 0.1
    assert_allclose(found, edge + side * c * w * (odds**xi - 1) / xi)


@pytest.mark.parametrize("rows", [9, 19, 20, 50])
def test_a_conformal_level_moves_along_b_to_an_order_statistic(rows):
    """(13.3), whether or not (m + 1)τ is a whole number."""
    d, held_out = draw(300), draw(rows, 1)
    fits, found, *_ = fit_and_workings("y ~ x + z", d, [0.2, 0.5, 0.9])
    spread = found.estimator.coordinates.to_params @ found.objective.pilot.projected_sigma
    X, moved = fits.design_matrix(held_out), fits.conformalize(held_out)
    for tau, side, percent in [(0.2, -1, 80), (0.5, 1, 50), (0.9, 1, 90)]:
        beta = fits[tau].params.to_numpy()
        scores = np.sort(side * (held_out.y - X @ beta) / (X @ spread))
        t = side * scores[ceil((rows + 1) * percent / 100) - 1]
        assert_allclose(moved[tau].params, beta + t * spread)


def test_a_censored_loss_is_centred_wherever_its_kink_lies():
    errors = 1 + np.r_[np.full(100, -0.5), np.linspace(-1e-3, 1e-3, 900)]
    noise = BinnedDistribution(errors, np.ones(1000), np.zeros(1000), is_censored=True)
    loss = CensoredLoss(SmoothedCheck(0.5, 1e-4, kink=1.0), noise)
    assert loss.psi(loss._errors).mean() == pytest.approx(0, abs=1e-6)
