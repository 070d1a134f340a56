"""Sections 1 to 5, 9 and 10 of docs/method.md, against dense algebra written from the equations."""

from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest
from conftest import check_loss, draw, estimator_of
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad, quad_vec
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.stats import norm

import qam
from qam._bases.empirical import EmpiricalDistribution
from qam._bases.registry import BasisSpec
from qam._bases.splines import derivative_spline, natural_spline
from qam._engine.estimators import smoothed_quantile
from qam._engine.m_estimation import efficient_psi, fisher_scoring
from qam._engine.pilot import Pilot, log_sizes
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import SmoothedCheck
from qam._engine.tuning.marginal_likelihood import MarginalLikelihood
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._linalg.maps import Expansion
from qam._search import pairs
from qam._search.response import Risk

FORMULA = "y ~ s(x, k=8) + s(z, k=6) + g"


def dense(problem):
    """The design matrix, the response and σ."""
    (chunk,) = problem.rows.chunks
    columns = [chunk.matrix @ (problem.to_raw @ unit) for unit in np.eye(len(problem.gram))]
    return np.column_stack(columns), chunk.y, chunk.sigma


def biweight(alpha, kink=0.0):
    """Its density is ψ', and its distribution function is ψ + 1 - τ."""
    return stats.beta(3, 3, kink - alpha, 2 * alpha)


def psi_of(loss, residuals):
    return biweight(loss.alpha, loss.kink).cdf(residuals) - 1 + loss.tau


def unbinned(values):
    return BinnedDistribution(np.sort(values), np.ones(len(values)), np.zeros(len(values)))


def hazen(values, levels):
    return np.quantile(values, levels, method="hazen")


def probit_error(tau, rows):
    return min(np.sqrt(tau * (1 - tau) / rows) / norm.pdf(norm.ppf(tau)), 0.5)


def likelihood_left(pull, hessian, dispersion, weights, rho, upper=np.inf):
    """How far (2.5) can still fall from these log λ, for the loss ½ β'Hβ - pull'β."""

    def value(at):
        S = np.exp(at) @ weights
        total = hessian + np.diag(S)
        volume = np.linalg.slogdet(total)[1] - np.log(S[S > 0]).sum()
        return (volume - pull @ np.linalg.solve(total, pull) / dispersion) / 2

    bounds = np.column_stack([rho - 5, np.minimum(rho + 5, upper)])
    return value(rho) - minimize(value, rho, bounds=bounds).fun


def calls_to(owner, name):
    """A patch that leaves a function as it is, and the list of its arguments and results."""
    real, calls = getattr(owner, name), []

    def recorded(*arguments, **options):
        calls.append((arguments, real(*arguments, **options)))
        return calls[-1][1]

    return patch.object(owner, name, recorded), calls


@pytest.fixture(scope="module")
def estimator():
    return estimator_of(FORMULA, draw(400))


@pytest.mark.parametrize(("rows", "tau"), [(5000, 0.5), (5000, 0.9), (60, 0.3), (60, 0.99)])
def test_spreads_are_slopes_of_the_quantile_function_in_probits(rows, tau):
    """(1.3), with and without the caps on η and h."""
    values = np.random.default_rng(0).gamma(2, size=rows)
    eta, found = probit_error(tau, rows), unbinned(values)
    h = min(4 * eta * rows**0.1, 0.8)
    local = np.ptp(hazen(values, norm.cdf(norm.ppf(tau) + np.array([-h, h])))) / (2 * h)
    assert found.spread == pytest.approx(np.ptp(hazen(values, [0.2, 0.8])) / (2 * norm.ppf(0.8)))
    assert found.probit_error(tau) == pytest.approx(eta)
    assert found.local_spread(tau) == pytest.approx(local)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_outliers_are_pulled_in_to_thirty_spreads_beyond_the_start_and_the_median(tau):
    """(1.4)."""
    d = draw(400)
    d.loc[:1, "y"] = [200.0, -300.0]
    objective = estimator_of("y ~ x + z", d).objective(tau)
    (X, y, sigma), noise = dense(objective.unwinsorised), objective.pilot.centre.residuals
    start = X @ objective.start
    median = start + (noise.quantile(0.5) - noise.quantile(tau)) * sigma
    reach = 30 * noise.spread * sigma
    wanted = y.clip(np.minimum(start, median) - reach, np.maximum(start, median) + reach)
    assert np.flatnonzero(wanted != y).tolist() == [0, 1]
    assert_allclose(dense(objective.problem)[1], wanted)


def test_log_sigma_is_the_scales_fit_without_its_constant(estimator):
    """(2.1)."""
    X, _, sigma = dense(estimator.pilot.scaled)
    assert_allclose(np.log(sigma), X[:, 1:] @ estimator.pilot.log_sigma_fit.coefficients[1:])
    assert np.ptp(np.log(sigma)) > 0.5


def test_the_centres_steps_settle_where_its_scores_balance_its_penalty(estimator):
    """(2.2), whose S has a ridge on each smooth's null space."""
    pilot, centre = estimator.pilot, estimator.pilot.centre
    X, y, sigma = dense(pilot.scaled)
    step = centre
    for _ in range(30):
        step = fisher_scoring(
            pilot.scaled, centre.penalties, centre.psi, 1.0, step.coefficients, step.rho
        )
    beta, S = step.coefficients, step.solution.penalty.diagonal
    scores = psi_of(centre.psi.loss, (y - X @ beta) / sigma) / sigma
    assert_allclose(X.T @ scores, S * beta, atol=1e-6)
    assert np.abs(X @ (beta - centre.coefficients) / sigma).max() < 0.05 * centre.spread
    assert np.flatnonzero(S == 0).tolist() == [0, 1, 2]  # the constant and the factor


def candidate(values, alpha, kink, edf):
    """v, and the influence function of log v. Var ψ has the floor that a perfect fit needs."""
    psi, slope = biweight(alpha, kink).cdf(values), biweight(alpha, kink).pdf(values)
    squares, c, u = (psi - psi.mean()) ** 2 + 1e-4, slope.mean(), edf / len(values)
    F = 1 + u * slope.var() / c**2
    return F**2 * squares.mean() / (c**2 * (1 - u)), squares / squares.mean() - 2 * slope / c


def test_the_variance_of_psi_has_hubers_correction():
    """(2.3)."""
    values = np.random.default_rng(0).standard_t(3, 100)
    psi = efficient_psi(SmoothedCheck, unbinned(values), 1.2, 25)
    assert psi.variance == pytest.approx(candidate(values, psi.loss.alpha, psi.kink, 25)[0])
    assert psi.curvature == pytest.approx(biweight(psi.loss.alpha, psi.kink).pdf(values).mean())
    assert psi_of(psi.loss, values).mean() == pytest.approx(0, abs=1e-12)


def test_psi_is_chosen_by_its_variance_its_standard_error_and_a_hurdle():
    """(2.4), on samples among which each of the last two terms changes a choice."""
    rng, changed = np.random.default_rng(0), np.zeros(2)
    for shape in np.geomspace(3, 100, 30):
        values = rng.gamma(shape, size=150) / np.sqrt(shape)
        kinks = hazen(values, [0.5, 0.05, 0.2, 0.8, 0.95])
        offered = [(alpha, kink) for kink in kinks for alpha in (2, 1, 4)]
        v, influence = map(np.array, zip(*(candidate(values, *c, 5) for c in offered), strict=True))
        error = (influence - influence[0]).std(axis=1) / np.sqrt(150)
        hurdle = 0.1 * (np.arange(15) >= 3)
        best = np.argmin(np.log(v) + error + hurdle)
        psi = efficient_psi(SmoothedCheck, unbinned(values), 1.0, 5)
        assert (psi.loss.alpha, psi.kink) == pytest.approx(offered[best])
        changed += np.argmin(np.log(v) + np.array([error, hurdle]), axis=1) != best
    assert changed.all()


def test_the_marginal_likelihood_is_a_normal_density():
    """(2.5) is exact for least squares under a normal prior."""
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(12, 5)), rng.normal(size=12), rng.uniform(size=(2, 5))
    expansion, rho = Expansion(np.zeros(5), y @ y / 2, -y @ X, X.T @ X), np.array([0.5, 2.0])
    solution = PenalisedSolution(expansion, Penalties.about_zero(weights), rho)
    law = stats.multivariate_normal(cov=0.3 * (np.eye(12) + X / (np.exp(rho) @ weights) @ X.T))
    wanted = -law.logpdf(y) - 6 * np.log(2 * np.pi * 0.3)
    assert MarginalLikelihood(solution, 0.3).value == pytest.approx(wanted)


@pytest.mark.parametrize(("part", "gamma"), [("centre", 1.0), ("log_sigma_fit", 1.5)])
def test_the_pilots_lambdas_are_the_likeliest_at_its_dispersion(part, gamma):
    """(2.5), with H = c Σ xx'/σ² and φ = γvc. The search stops within 0.01 for each λ."""
    d = draw(2000)
    d["y"] = np.sin(9 * d.x) + np.exp(np.sin(12 * d.x)) * np.random.default_rng(1).normal(size=2000)
    pilot = estimator_of("y ~ s(x, k=15)", d).pilot
    fit, (X, _, sigma) = getattr(pilot, part), dense(pilot.scaled)
    X = X / sigma[:, None] if part == "centre" else X
    c, about, rho = fit.psi.curvature, fit.solution.expansion, fit.solution.rho
    H = c * X.T @ X
    assert_allclose(about.hessian, H, atol=1e-8)
    pull, dispersion = H @ about.coefficients - about.gradient, gamma * fit.psi.variance * c
    assert likelihood_left(pull, H, dispersion, fit.penalties.weights, rho) < 0.01 * len(rho)


def test_the_scale_is_fitted_to_the_log_sizes_of_studentised_residuals(estimator):
    """(2.6)."""
    pilot, centre = estimator.pilot, estimator.pilot.centre
    X, y, sigma = dense(pilot.scaled)
    r, Z = (y - X @ centre.coefficients) / sigma, X / sigma[:, None]
    S = np.diag(centre.solution.penalty.diagonal / centre.psi.curvature)
    h = np.diag(Z @ np.linalg.solve(Z.T @ Z + S, Z.T))
    sizes = np.abs(r - centre.residuals.quantile(0.5)) / np.sqrt(1 - h)
    wanted = np.log(sizes + (0.02 + 2 * h.sum() / 400) * centre.residuals.spread) + np.log(sigma)
    (chunk,) = log_sizes(pilot.scaled, centre, centre.hat()).chunks
    assert_allclose(chunk.y, wanted)


def test_b_is_a_penalised_projection_of_sigma_in_relative_error(estimator):
    """(2.7): the normal equations hold for some positive λ, which are far fewer than the columns."""
    pilot, weights = estimator.pilot, estimator.pilot.log_sigma_fit.penalties.weights
    X, _, sigma = dense(pilot.scaled)
    Z = X / sigma[:, None]
    pulls, shapes = Z.T @ (1 - Z @ pilot.projected_sigma), weights * pilot.projected_sigma
    lambdas = shapes @ pulls / (shapes**2).sum(axis=1)
    assert (lambdas > 0).all()
    wanted = np.linalg.solve(Z.T @ Z + np.diag(lambdas @ weights), Z.sum(axis=0))
    assert_allclose(pilot.projected_sigma, wanted, atol=1e-8)


@pytest.mark.parametrize("tau", [0.2, 0.5, 0.9])
def test_the_pilots_guess_adds_a_quantile_of_the_noise_times_b(estimator, tau):
    """(3.1). A bin of the histogram is about 4% of its value wide."""
    pilot, centre = estimator.pilot, estimator.pilot.centre.coefficients
    X, y, sigma = dense(pilot.scaled)
    Q = hazen((y - X @ centre) / sigma, tau)
    assert_allclose(pilot.quantile(tau) - centre, Q * pilot.projected_sigma, rtol=0.02, atol=1e-12)


def test_the_departure_balances_its_scores_against_penalties_about_the_pilot():
    """(3.2), where x widens only the upper tail, so that δ and a are both needed."""
    d, noise = draw(1500), np.random.default_rng(1).normal(size=1500)
    d["y"] = np.exp(d.z) * np.where(noise > 0, 0.3 + 3 * d.x**2, 1) * noise
    estimator = estimator_of("y ~ s(x, k=8) + s(z, k=6)", d)
    vars(estimator)["changes"] = []  # the pilot would follow that tail itself
    found, pilot = estimator.fit(0.9), estimator.pilot
    (X, y, sigma), p = dense(pilot.scaled), len(pilot.projected_sigma)
    B = np.zeros((p, 2))
    for j, columns in enumerate(estimator.coordinates.terms[1:]):
        B[columns, j] = pilot.projected_sigma[columns]
    theta, lambdas = found.tuned.trial.coefficients, np.exp(found.tuned.rho)
    delta, a = theta[:p] - pilot.quantile(0.9), theta[p:]
    own = estimator.coordinates.penalties
    ridges = (B.T != 0) & ~own.any(axis=0)
    S, kappa = lambdas[:-1] @ np.vstack([own, ridges]), lambdas[-1]
    residuals = (y - X @ (pilot.quantile(0.9) + delta + B @ a)) / sigma
    scores = X.T @ ((biweight(found.objective.alpha).cdf(residuals) - 0.1) / sigma)
    assert_allclose(np.r_[scores, B.T @ scores], np.r_[S * delta, kappa * a], atol=1e-3)
    assert min(np.abs(S * delta).max(), np.abs(kappa * a).max()) > 0.1


@pytest.mark.parametrize(("tau", "is_sparse"), [(0.5, False), (0.98, True)])
def test_the_bandwidth_follows_the_cube_root_of_the_share_used(tau, is_sparse):
    """(3.3)."""
    d = draw(1000).assign(y=lambda d: d.x + np.random.default_rng(1).standard_t(1.5, 1000))
    objective = estimator_of("y ~ s(x, k=6)", d).objective(tau)
    centre = objective.pilot.centre
    s, local = centre.residuals.spread, centre.residuals.local_spread(tau)
    assert (local / 3 > s) == is_sparse
    assert objective.alpha == pytest.approx(3 * max(s, local / 3) * (centre.edf / 1000) ** (1 / 3))


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.95])
def test_the_smoothed_quantile_is_an_integral_over_two_standard_errors(tau):
    """(5.1), as a distance from Q(τ). A sum over 21 nodes takes it to about 1%."""
    levels = (np.arange(200_000) + 0.5) / 200_000
    law = BinnedDistribution(np.exp(norm.ppf(levels)), np.full(200_000, 1e-3), np.zeros(200_000))
    z, eta = norm.ppf(tau), probit_error(tau, 200)
    wanted = quad(lambda t: np.exp(z + 2 * eta * t) * 0.75 * (1 - t * t), -1, 1)[0]
    assert smoothed_quantile(law, tau) - np.exp(z) == pytest.approx(wanted - np.exp(z), rel=0.02)


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_calibration_moves_along_b_to_an_inflated_quantile(tau):
    """(5.2), on so few rows that u counts. The tolerance allows for the histogram's bins."""
    estimator = estimator_of(FORMULA, draw(80))
    found, pilot = estimator.fit(tau), estimator.pilot
    X, y, _ = dense(pilot.scaled)
    beta = found.objective.to_model @ found.tuned.trial.coefficients
    ratios = (y - X @ beta) / (X @ pilot.projected_sigma)
    median, u = np.median(ratios), pilot.centre.edf / 80
    step = median + (smoothed_quantile(unbinned(ratios), tau) - median) / np.sqrt(1 - u)
    assert u > 0.08
    assert_allclose(
        X @ (found.beta - beta) / (X @ pilot.projected_sigma), step, atol=0.003 * abs(median)
    )


@pytest.mark.parametrize("spline", [derivative_spline, natural_spline])
@pytest.mark.parametrize("end", [0, 1])
def test_the_penalty_fades_as_a_cube_towards_a_steep_end(spline, end):
    """(9.2), whose weight is taken at the middle of each knot interval."""
    x = np.linspace(0, 1, 201) ** 1.5
    spec = BasisSpec(bs="bs", steep=(end == 0, end == 1))
    basis = spline(spec, EmpiricalDistribution.of(x, np.ones(201)), 9)
    knots = basis.raw.origin + basis.raw.width * basis.raw.knots
    bends = BSpline(knots, basis.transform, 3).derivative(2)
    penalty = 0.0
    for low, high in pairwise(np.unique(knots)):
        weight = min(abs((low + high) / 2 - end) / abs(np.median(x) - end), 1) ** 3
        penalty += weight * quad_vec(lambda at: np.outer(bends(at), bends(at)), low, high)[0]
    units = np.sqrt(np.outer(*[basis.penalties[0].clip(1)] * 2))
    assert_allclose(penalty / units, np.diag(basis.penalties[0]) / units, atol=1e-6)


def test_a_scales_score_is_the_log_ratio_of_losses_with_and_without_sigma():
    """(10.1), for the logarithm against the identity."""
    d, taus = draw(300), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    y = np.exp(d.y / 2).to_numpy()
    (of_risks, risks), (of_gains, gains) = calls_to(Risk, "of"), calls_to(Risk, "gain_over")
    with of_risks, of_gains:
        qam.fit(FORMULA, d.assign(y=y), transform="auto")

    def losses(call, forward, inverse):
        (pilot,) = (argument for argument in call[0] if isinstance(argument, Pilot))
        (X, shifted, _), centre = dense(pilot.plain), pilot.centre
        shift = forward(y) - shifted
        assert np.ptp(shift) < 1e-12
        even = pilot.plain.residuals(centre.coefficients, centre.spread).quantiles(taus)
        models = [X @ pilot.quantile(tau) for tau in taus], X @ centre.coefficients + even[:, None]
        quantiles = inverse(shift + np.array(models)).clip(y.min(), y.max())
        edf = centre.edf + np.array([[pilot.log_sigma_fit.edf], [1]])
        return check_loss(y - quantiles, taus[:, None]).mean(axis=2) * np.exp(edf / 300)

    ratios = losses(risks[0], np.positive, np.positive) / losses(risks[1], np.log, np.exp)
    assert gains[0][1].score == pytest.approx([1, 0.1] @ np.log(ratios).mean(axis=1))


def test_a_pair_is_offered_less_what_the_additive_model_would_fit_of_it():
    """Step 2 of section 10, on covariates so correlated that much of their product is additive."""
    d, formula = draw(600), "y ~ s(x, k=8) + s(z, k=8)"
    d["z"] = d.x + d.z
    d["y"] = np.sin(6 * d.x) * np.sin(4 * d.z) + 0.2 * np.exp(d.x) * norm.ppf(d.w)
    (of_raw, raw), (of_search, search) = (
        calls_to(pairs, n) for n in ("centred_sample", "Stepwise")
    )
    with of_raw, of_search:
        qam.fit(formula, d, interactions="auto")
    pilot = estimator_of(formula, d).pilot
    X, _, sigma = dense(pilot.scaled)
    Z, F = X / sigma[:, None], raw[0][1][0].features / sigma[:, None]
    S = np.diag(pilot.centre.solution.penalty.diagonal / pilot.centre.psi.curvature)
    left = F - Z @ np.linalg.solve(Z.T @ Z + S, Z.T @ F)
    assert np.sum(left**2) < 0.8 * np.sum(F**2)
    assert_allclose(search[0][0][0].features, left - left.mean(axis=0), atol=1e-10)
