"""The remainder: when it enters, what it takes, and the mathematics of its metric."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal, norm

import qam
from qam import _constants, _limits
from qam._bases.remainder import distances, matern
from qam._cli.main import main
from qam._search.leftover import _best_variance
from qam._search.metric import Metric, Patch, _Likelihood

TAUS = [0.1, 0.5, 0.9]
LABEL = "remainder(x0, x1, x2)"


def triple(d):
    return 16 * (d.x0 - 0.5) * (d.x1 - 0.5) * (d.x2 - 0.5)


def additive(d):
    return np.sin(5 * d.x0) + d.x3


def draw(rows, seed=0, mean=triple, spread=lambda d: 0.3):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(size=(rows, 5))).add_prefix("x")
    return d.assign(y=additive(d) + mean(d) + spread(d) * rng.normal(size=rows))


@pytest.fixture(scope="module")
def data():
    return draw(1500)


@pytest.fixture(scope="module")
def fits(data):
    return qam.fit("y ~ s(.)", data, TAUS, interactions="all")


def test_it_finds_a_triple_in_just_its_covariates(fits):
    assert "s(x0, x1, x2, bs='remainder')" in fits.formula
    new = draw(2000, 1)
    truth = (additive(new) + triple(new)).to_numpy()[:, None] + 0.3 * norm.ppf(TAUS)
    assert np.abs(fits.predict(new) - truth).to_numpy().mean() < 0.08  # pairs alone err by 0.25
    band = fits[0.9].interval(new)
    assert np.mean((band.lower < truth[:, 2]) & (truth[:, 2] < band.upper)) > 0.9


def test_it_leaves_main_effects_to_their_own_terms(fits, data):
    parts = fits[0.5].contributions(data)
    assert_allclose(parts.sum(axis=1), fits[0.5].predict(data), atol=1e-9)
    assert np.std(parts["s(x0)"] - np.sin(5 * data.x0)) < 0.06
    powers = np.hstack([np.vander(data[f"x{j}"], 3) for j in range(3)])
    followed = powers @ np.linalg.lstsq(powers, parts[LABEL])[0]
    assert followed.var() < 0.005 * parts[LABEL].var()


def test_it_gives_a_factor_no_main_effect_where_the_spread_seems_uneven():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(-1, 1, 1500), "g": rng.choice(list("abc"), 1500)})
    d["b"] = rng.random(1500) < 0.5
    d["y"] = 2 * d.x * d.g.map({"a": 1, "b": -1, "c": 0}) * (2 * d.b - 1) + rng.normal(0, 0.3, 1500)
    parts = (fit := qam.fit("y ~ s(.)", d, interactions="all")).contributions()
    assert parts.filter(like="remainder").groupby(d.g).mean().abs().to_numpy().max() < 1e-6
    assert fit.term_tests.pvalue["g"] > 0.05


def test_the_bands_of_other_terms_allow_for_their_split_from_it(fits, data, tmp_path):
    def covered(seed):
        d = draw(600, seed, lambda d: 2 * triple(d))
        band = qam.fit("y ~ s(.)", d, interactions="all").effect("s(x0)")
        return (
            (np.sin(5 * band.x0) - np.sin(5 * d.x0).mean()).between(band.lower, band.upper).mean()
        )

    assert np.mean([covered(seed) for seed in range(5)]) > 0.93
    fits.save(tmp_path / "m.qam")
    assert_allclose(qam.load(tmp_path / "m.qam")[0.5].bse, fits[0.5].bse)


def test_the_summary_and_the_report_give_its_share_and_covariates(fits, data):
    parts = fits[0.5].contributions(data)
    own, others = parts[LABEL].var(), parts.drop(columns=LABEL).sum(axis=1).var()
    for text in (str(fits[0.5].summary()), fits[0.5].to_html()):
        assert "the joint effect of x0, x1 and x2" in text
        assert f"holds {own / (own + others):.0%} of the fitted variation" in text


def test_its_formula_refits_it_and_a_file_or_partitions_keep_it(fits, data, tmp_path):
    fits.save(tmp_path / "m.qam")
    partitioned = qam.fit("y ~ s(.)", dd.from_pandas(data, 2), TAUS, interactions="all")
    for other in (qam.fit(fits.formula, data, TAUS), qam.load(tmp_path / "m.qam"), partitioned):
        assert_allclose(other.predict(data), fits.predict(data), atol=1e-5)
        assert_allclose(other.predict(data[:1]), fits.predict(data)[:1], atol=1e-5)


def test_its_default_table_is_a_slice_at_typical_values(fits, data):
    table = fits[0.5].effect(LABEL)
    (held,) = (name for name in ("x0", "x1", "x2") if table[name].nunique() == 1)
    assert table[held][0] == pytest.approx(data[held].median(), abs=0.01)
    assert_allclose(table.estimate, fits[0.5].effect(LABEL, table).estimate)


def test_it_stays_out_of_additive_truths_even_with_copied_rows():
    tables = (draw(400, seed, lambda d: 0, lambda d: 0.2 + d.x1) for seed in range(10))
    found = [qam.fit("y ~ s(.)", pd.concat([d, d[:80]]), interactions="all") for d in tables]
    assert sum("remainder" in fit.formula for fit in found) <= 1


def test_it_moves_the_spread():
    def spread(d):
        return 0.3 * np.exp(triple(d))

    fits = qam.fit("y ~ s(.)", draw(4000, 0, lambda d: 0, spread), [0.1, 0.9], interactions="all")
    new = draw(500, 1)
    width = np.diff(fits.predict(new).to_numpy())[:, 0]
    assert np.corrcoef(width, spread(new))[0, 1] > 0.85


def test_it_keeps_a_cycle_closed(data):
    formula = "y ~ s(x0, bs='cc', period=1) + s(x1) + s(x2) + s(x0, x1, x2, bs='remainder', k=40)"
    fit = qam.fit(formula, data[:500])
    assert_allclose(fit.predict(data.assign(x0=0.1)), fit.predict(data.assign(x0=1.1)), atol=1e-9)


def test_check_advises_it_only_where_it_is_missing(fits, data):
    with pytest.warns(qam.QAMWarning, match="x0, x1 and x2 act together.*interactions='all'"):
        qam.fit("y ~ s(.)", data, interactions="auto").check()
    assert "interactions" not in str(fits[0.5].check())


def test_the_command_line_and_the_regressor_take_all(data, tmp_path, capsys):
    data[:600].to_csv(path := tmp_path / "rows.csv", index=False)
    main(["fit", "y ~ s(.)", str(path), "--interactions", "all"])
    assert LABEL in capsys.readouterr().out
    model = qam.QAMRegressor(interactions="all").fit(data[:600].drop(columns="y"), data.y[:600])
    rest = data[600:]
    assert np.std(model.predict(rest.drop(columns="y")) - additive(rest) - triple(rest)) < 0.2


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(x0, bs='remainder')", "two or more covariates"),
        ("te(x0, x1, bs='remainder')", "two or more covariates"),
        ("s(x0, x1, bs='remainder', by=x2)", "takes no by"),
        ("s(x0, x1, bs='remainder') + s(x2, x3, bs='remainder')", "only one remainder"),
        ("s(x0, factor(round(100 * x1)), bs='remainder')", "levels; the limit is 60"),
    ],
)
def test_a_remainder_that_cannot_be_made_says_why(data, term, words):
    with pytest.raises(qam.QAMError, match=words):
        qam.fit(f"y ~ {term}", data)


@pytest.mark.parametrize(("most", "left_out"), [(185, "A remainder"), (105, "Pairs")])
def test_interactions_that_would_pass_a_limit_are_left_out(most, left_out, monkeypatch):
    monkeypatch.setattr(_limits, "COEFFICIENTS", most)
    d = draw(1000, mean=lambda d: triple(d) + 4 * d.x3 * d.x4)
    with pytest.warns(qam.QAMWarning, match="could not be added") as caught:
        fit = qam.fit("y ~ s(.)", d, interactions="all")
    assert any(str(warning.message).startswith(left_out) for warning in caught)
    assert f"{left_out} could not be added" in str(fit.summary())
    assert "remainder" not in fit.formula
    assert ("ti(x3, x4)" in fit.formula) == (left_out != "Pairs")


def test_among_many_curves_it_is_found_on_smaller_bases_and_fitted_on_whole_ones(data, monkeypatch):
    usual = qam.fit("y ~ s(.)", data, interactions="all")
    monkeypatch.setattr(_constants, "COLUMNS_FOR_CHOICE", 40)
    fit = qam.fit("y ~ s(.)", data, interactions="all")
    assert fit.formula == usual.formula
    assert_allclose(fit.params, usual.params, atol=1e-9)


def test_the_kernel_mixes_two_of_materns():
    r = np.linspace(0.01, 6, 30)
    rough, smooth = (2 ** (1 - v) / gamma(v) * r**v * kv(v, r) for v in (0.5, 2.5))
    assert_allclose(matern(r, 0.3), 0.3 * rough + 0.7 * smooth)


def patch_and_metric(seed):
    rng = np.random.default_rng(seed)
    own = rng.normal(size=(40, 3)), rng.normal(size=40), rng.uniform(1, 2, 40), rng.normal(size=40)
    return Patch.of(np.ones((40, 1)), *own), Metric(rng.normal(size=(3, 3)), *rng.uniform(-1, 1, 3))


def test_the_likelihood_of_a_metric_is_that_of_normal_contrasts():
    patch, contrasts = patch_and_metric(0)[0], np.diff(np.eye(40))

    def deviance(metric):
        points, noise = patch.points @ metric.matrix, np.exp(patch.log_variances) ** metric.power
        C = matern(distances(points, points), metric.roughness)
        C = contrasts.T @ (C + np.diag(np.exp(metric.log_noise) * noise / patch.counts)) @ contrasts
        e = patch.residuals @ contrasts
        return -multivariate_normal.logpdf(e, cov=C * (e @ np.linalg.solve(C, e)) / len(e))

    metrics = [patch_and_metric(seed)[1] for seed in range(4)]
    ours = [_Likelihood([patch], metric).value for metric in metrics]
    assert_allclose(np.diff(ours), np.diff(list(map(deviance, metrics))), atol=0.02)


def test_its_gradient_agrees_with_finite_differences():
    (patch, metric), other = patch_and_metric(0), patch_and_metric(1)[0]
    start = np.r_[metric.matrix.ravel(), metric[1:4]]

    def value(x):
        return _Likelihood([patch, other], Metric(x[:9].reshape(3, 3), *x[9:])).value

    in_matrix, in_others = _Likelihood([patch, other], metric).gradient()
    slopes = [(value(start + step) - value(start - step)) / 2e-5 for step in 1e-5 * np.eye(12)]
    assert_allclose(np.r_[in_matrix.ravel(), in_others], slopes, atol=1e-4)


def test_the_evidence_is_a_ratio_of_normal_densities():
    z, information = np.array([6.0, -4, 2, 0.5]), np.array([8.0, 4, 2, 1])
    evidence, kept = _best_variance(z**2, information)
    assert evidence == pytest.approx(
        np.sum(norm.logpdf(z, scale=(1 - kept) ** -0.5) - norm.logpdf(z))
    )
    others = (np.sqrt(1 + v * information) for v in np.geomspace(0.01, 100, 50))
    assert max(np.sum(norm.logpdf(z, scale=s) - norm.logpdf(z)) for s in others) < evidence + 0.1
