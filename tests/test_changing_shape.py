"""Where a centre and a spread are not enough, and where the rows are few."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import draw, estimator_of, rmse
from scipy import stats
from scipy.special import ndtri

import qam
from qam._engine.objective import _prices
from qam._engine.pilot import crowding
from qam._engine.shape import BendScores, bends, near
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.tuning.marginal_likelihood import EdfPrior
from qam._engine.tuning.penalised import PenalisedSolution
from qam._engine.tuning.penalties import Penalties
from qam._linalg.maps import Expansion


def sample(response, rows, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(size=rows), "z": rng.uniform(size=rows)})
    d["w"] = rng.integers(2, size=rows)
    return d.assign(y=response(d, rng.normal(size=rows)))


def skewing(d, e):
    skew = 0.05 + 0.4 * d.x
    return d.z + np.expm1(skew * e) / skew


def ceiling(d, e):
    return 0.3 * d.x + 0.5 * e - d.w * (0.1 + 0.25 * np.maximum(e - 0.84, 0))


@pytest.mark.parametrize("bend", range(6))
def test_a_bends_score_measures_it_whatever_the_shift_and_the_stretch(bend):
    """(2.8) and (2.9), on exact normal quantiles, where Q' is 1."""
    z, edges = ndtri((np.arange(40_000) + 0.5) / 40_000), np.linspace(-2.8, 2.8, 15)
    noise = BinnedDistribution(z, np.ones(len(z)), 0 * z)
    scores = BendScores.of(noise, edges)
    g = [(z**2 - 1) / 2, (z**3 - 3 * z) / 6, z.clip(0) ** 2 / 2, z.clip(max=0) ** 2 / 2]
    g += [(z - 1).clip(0), (-z - 1).clip(0)]
    np.testing.assert_allclose(bends(z)[bend], g[bend])
    found, back = (
        np.array([np.interp(z + h * (1 + z + g[bend]), scores.knots, s) for s in scores.values])
        for h in (0.01, -0.01)
    )
    np.testing.assert_allclose((found - back).mean(axis=1) / 0.02, scores.leaks[:, bend], atol=0.08)
    assert scores.leaks[bend, bend] == pytest.approx(1)
    assert (found + back)[bend].var() / 4 == pytest.approx(scores.variances[bend], rel=0.08)


def test_the_pilots_guess_and_its_sigma_follow_a_changing_skewness():
    """(2.10), (2.11) and (3.1), against the true quantile and its true slope."""
    d = sample(skewing, 60_000)
    estimator, z = estimator_of("y ~ x + z", d), ndtri(0.97)
    guess, local = near(estimator.pilot, estimator.changes, 0.97)

    def error(beta):
        fitted = d.y - local.plain.rows.gather(lambda c: c.residuals(local.plain.to_raw @ beta))
        return np.std(fitted - skewing(d, z))

    assert error(guess) < 0.3 * error(estimator.pilot.quantile(0.97))
    sigma = local.scaled.rows.gather(lambda chunk: chunk.sigma)
    assert np.polyfit(d.x, np.log(sigma), 1)[0] == pytest.approx(0.4 * z, rel=0.25)


def test_a_constant_shape_is_seldom_taken_to_change():
    laws = [lambda d, e: d.x + (1 + d.z) * e, lambda d, e: d.x + (1 + d.z) * np.exp(0.5 * e)]
    tables = (sample(laws[seed % 2], 1500, seed) for seed in range(30))
    assert sum(bool(estimator_of("y ~ s(x) + s(z)", d).changes) for d in tables) <= 4


def test_the_summary_names_the_term_that_changes_the_shape():
    notes = qam.fit("y ~ s(x) + s(z)", sample(skewing, 6000)).summary().notes
    assert "The skewness or the tails of the distribution change with s(x)." in notes


@pytest.mark.parametrize("score", [0.0, 2.0, 5.0])
def test_the_penalty_for_bands_leaves_a_column_its_posterior_mean_edf(score):
    """(6.7), against an integral over the edf k of one column."""
    expansion = Expansion(np.zeros(1), 0.0, np.array([score]), np.eye(1))
    solution = PenalisedSolution(expansion, Penalties.about_zero(np.ones((1, 1))), np.zeros(1))
    prior = EdfPrior.around(solution, np.ones(1), np.zeros(1, int), 0.7)
    k = stats.gamma.ppf(
        np.linspace(0, 1, 20_001)[1:-1] * stats.gamma.cdf(1, 0.7, scale=4), 0.7, scale=4
    )
    likelihood = np.sqrt(1 - k) * np.exp(score**2 * k / 2)
    assert 1 / (1 + prior.averaged_penalty(1.0)[0]) == pytest.approx(
        np.average(k, weights=likelihood), abs=0.005
    )
    ((evidence,),) = prior.evidence(expansion.gradient[None], np.ones(1))
    assert evidence == pytest.approx(np.log(likelihood.mean()), abs=0.02)


def test_a_line_pays_akaikes_price_once_its_tail_has_rows_enough(data):
    """(4.4). QGACV charges (2m + 1) / 2m times the mean loss, and the optimism is τ(1 - τ) / f."""
    coordinates = estimator_of("y ~ s(x, k=5) + z", data).coordinates
    density = stats.norm.pdf(ndtri(0.95))  # which is also the mean loss
    fair = 0.95 * 0.05 / density / (density * 1.1 / 0.1)
    np.testing.assert_allclose(_prices(coordinates, 0.95, 1e12, 6), [fair] * 2 + [1] * 4, rtol=1e-6)
    assert _prices(coordinates, 0.95, 1200, 6)[1] == pytest.approx((1 + fair) / 2)


def test_intervals_and_differences_hold_under_an_effect_on_one_tail():
    covered, rejected = [], []
    for seed in range(60):
        fits = qam.fit("y ~ x + w", sample(ceiling, 2000, seed), [0.1, 0.5, 0.75])
        low, high = fits[0.75].conf_int().loc["w"]
        gap = fits.difference("w", 0.5, 0.1, {"w": [1]}).iloc[0]
        covered.append(low < -0.1 < high)
        rejected.append(gap.lower > 0 or gap.upper < 0)
    assert np.mean(covered) > 0.88 and np.mean(rejected) < 0.12


def test_a_standard_error_moves_little_between_neighbouring_quantiles():
    for seed in range(4):
        d = sample(ceiling, 3000, seed)
        errors = [qam.fit("y ~ x + w", d, tau).bse["w"] for tau in np.arange(0.8, 0.955, 0.01)]
        assert np.abs(np.diff(np.log(errors))).max() < 0.25


def test_a_band_with_fixed_smoothness_is_as_wide_as_the_error():
    grid, fits = {"x": np.linspace(0.05, 0.95, 19)}, []
    for seed in range(40):
        d = sample(lambda d, e: d.x + e, 800, seed)
        fits.append(qam.fit("y ~ s(x, k=8, fx=TRUE)", d, 0.75).interval(grid))
    ratio = (
        np.mean([band.se for band in fits])
        / np.std([band.estimate for band in fits], axis=0).mean()
    )
    assert 0.9 < ratio < 1.25


def test_a_pair_that_acts_only_on_the_spread_is_found():
    def spreading(d, e):
        return d.x + (1 + 3 * (d.x - 0.5) * (d.z - 0.5)) * e

    d = sample(spreading, 3000)
    fit = qam.fit("y ~ s(x) + s(z) + w", d, 0.9, interactions="auto")
    assert fit.terms[-1] == "ti(x, z)" and len(fit.terms) == 5
    assert rmse(fit.predict(d), spreading(d, ndtri(0.9))) < 0.15


@pytest.mark.parametrize(
    ("count", "rows", "gamma"), [(2, 20, 1), (12, 80, 2), (100, 20, 1 + 2 * np.log(100))]
)
def test_crowding_rises_with_the_lambdas_for_each_row(count, rows, gamma):
    """(2.12)."""
    assert crowding(Penalties.about_zero(np.eye(count)), rows) == pytest.approx(gamma)


@pytest.mark.parametrize(
    ("terms", "rows", "columns"),
    [("s(.)", 20, 5), ("s(.)", 20, 12), ("s(.)", 60, 20), (".", 20, 8), (".", 20, 40)],
)
def test_a_small_tables_range_holds_most_new_rows(terms, rows, columns):
    shares = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        d = pd.DataFrame(rng.uniform(size=(rows + 300, columns))).add_prefix("x")
        d["y"] = 3 * d.x0 + 2 * d.x1 + rng.normal(size=len(d))
        with warnings.catch_warnings(action="ignore", category=qam.QAMWarning):
            fits = qam.fit(f"y ~ {terms}", d[:rows], [0.05, 0.5, 0.95])
        ends = fits.predict(d[rows:])
        shares.append(d.y[rows:].between(ends[0.05], ends[0.95]).mean())
        assert fits.edf.sum().between(1 - 1e-6, rows).all()
    assert np.mean(shares) > 0.75


@pytest.mark.parametrize("terms", ["0 + x + z + w + x:z + x:w + z:w + x:z:w", "s(x, k=9, fx=TRUE)"])
def test_columns_that_may_not_be_shrunk_are_warned_about(terms):
    with pytest.warns(qam.QAMWarning, match="unpenalised coefficients for 24 rows"):
        qam.fit(f"y ~ {terms}", draw(24))


def test_rounding_does_not_make_a_wild_tail():
    d = sample(lambda d, e: np.round(4.23 + 0.04 * d.x + 0.2 * e, 1), 3000)
    with warnings.catch_warnings(action="ignore", category=qam.QAMWarning):
        far = qam.fit("y ~ s(x)", d, "all").quantile({"x": [0.5]}, [1e-4, 1 - 1e-4])
    np.testing.assert_allclose((far.iloc[0] - 4.25) / 0.2, [-3.7, 3.7], atol=1.2)


@pytest.mark.parametrize(
    ("sign", "options"),
    [
        (1, {"discrete": True}),
        (1, {"discrete": True, "transform": "log"}),
        (1.1, {"bounds": (0, None)}),
        (-1.1, {"bounds": (None, 0)}),
    ],
)
def test_an_inflated_zero_has_its_chance(sign, options, tmp_path):
    """(13.4). Draws and the quantiles agree with it."""
    rng, d = np.random.default_rng(0), draw(3000)
    chance = 0.6 - 0.4 * d.x
    d["y"] = sign * (rng.uniform(size=3000) > chance) * rng.poisson(np.exp(2 + d.x))
    qam.fit("y ~ s(x)", d, "all", **options).save(tmp_path / "m.qam")
    fits = qam.load(tmp_path / "m.qam")
    found = fits.cdf(d, y=0) - fits.cdf(d, y=-1e-9)
    assert found.mean() == pytest.approx((d.y == 0).mean(), abs=0.01)
    assert (found - chance).groupby(d.x // (1 / 3)).mean().abs().max() < 0.05
    assert (fits.sample(d, 20) == 0).mean(axis=None) == pytest.approx(found.mean(), abs=0.01)
    assert ((fits[0.5].predict(d) == 0) == (found > 0.5)).mean() > 0.99


@pytest.mark.parametrize("constraint", ["I", "CI"])
def test_quantiles_beyond_the_outer_ones_keep_a_shape(constraint, tmp_path):
    d = sample(lambda d, e: 40 + 10 * np.minimum(21 * d.x, 8) + (2 + 30 * d.x) * e, 400)
    qam.fit(f"y ~ s(x, constraint='{constraint}')", d, "all").save(tmp_path / "m.qam")
    curves = qam.load(tmp_path / "m.qam").quantile(
        {"x": np.linspace(0.01, 0.99, 99)}, [1e-3, 0.999]
    )
    assert curves.diff().min().min() > -1e-6
    assert constraint == "I" or curves.diff().diff().max().max() < 1e-6


@pytest.mark.parametrize(("size", "digits"), [(10, 9), (10**6, 9), (1000, 1)])
def test_whole_weights_that_cannot_be_counts_are_warned_about(size, digits):
    d = draw(300).assign(n=lambda d: (size * (0.5 + d.w)).astype(int)).round({"y": digits})
    with pytest.warns(qam.QAMWarning, match="weight_type='sampling'"):
        assert qam.fit("y ~ s(x)", d, weights="n").converged
    tally = draw(20_000).round(1).groupby(["x", "y"]).size().rename("n").reset_index()
    assert qam.fit("y ~ x", tally, weights="n").converged


def test_stand_ins_are_one_group_and_a_real_tail_effect_is_named():
    rng = np.random.default_rng(0)
    shared, e = rng.normal(size=(2, 1500))
    d = pd.DataFrame({name: 0.92 * shared + 0.39 * rng.normal(size=1500) for name in "ab"})
    d["c"] = rng.uniform(size=1500)
    d["y"] = 0.2 * d.a + 0.2 * d.b + e + 4 * d.c * np.maximum(e - 0.5, 0)
    notes = qam.select("y ~ .", d, [0.1, 0.5, 0.9]).summary().notes
    assert [note[:35] for note in notes if " acts " in note] == [
        "s(c) acts only on the upper tail: i"
    ]
    assert any("are strongly correlated" in note for note in notes)
