"""The joint covariance across τ, and the tests that rest on it."""

import numpy as np
import pandas as pd
import pytest
from conftest import draw
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import qam
from qam._results.joint_errors import JointErrors

TAUS = [0.25, 0.5, 0.75]
pytestmark = pytest.mark.filterwarnings("ignore::qam.QAMWarning")


def clustered(seed, clusters=400, size=10, shared=0.6):
    """`between` is the same within a cluster, and `within` sums to zero there."""
    rng, id_ = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    y = np.sqrt(shared) * rng.normal(size=clusters)[id_] + np.sqrt(1 - shared) * rng.normal(
        size=len(id_)
    )
    return pd.DataFrame({"y": y, "id": id_, "between": id_ % 2, "within": np.arange(len(y)) % 2})


@pytest.mark.parametrize(("clusters", "slack"), [(2000, 0.04), (100, 0.12)])
def test_the_correlation_across_tau_is_that_of_each_terms_own_scores(clusters, slack):
    d = clustered(0, clusters)
    fits = qam.fit("y ~ between + within", d, [0.25, 0.5], cluster="id", exact=True)
    z, pair = stats.norm.ppf(fits.taus), stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]])
    own = np.minimum.outer(fits.taus, fits.taus) - np.outer(fits.taus, fits.taus)
    shared = np.array([[pair.cdf([a, b]) for a in z] for b in z]) - np.outer(fits.taus, fits.taus)
    for term, wanted in (("between", own + 9 * shared), ("within", own - shared)):
        found = JointErrors.of(fits._model, fits._estimates, term).correlation[0, 1]
        assert found == pytest.approx(wanted[0, 1] / np.sqrt(wanted.diagonal().prod()), abs=slack)


def test_for_lines_it_is_koenker_and_bassetts_wald_test():
    d = draw(800).assign(
        y=lambda d: d.w + (1 + 0.5 * d.z) * np.random.default_rng(1).normal(size=800)
    )
    fits = qam.fit("y ~ z + w", d, TAUS, exact=True)
    errors = np.array([fit.bse["z"] for fit in fits.values()])
    signs = np.minimum.outer(TAUS, TAUS) - np.outer(TAUS, TAUS)
    covariance = signs * np.outer(*[errors / np.sqrt(signs.diagonal())] * 2)
    steps = np.diff(np.eye(3), axis=0)
    gaps = steps @ fits.params.loc["z"]
    chi2 = gaps @ np.linalg.solve(steps @ covariance @ steps.T, gaps)
    assert fits.test_equal().loc["z"].tolist() == pytest.approx(
        [chi2, 2, stats.chi2.sf(chi2, 2)], rel=1e-5
    )
    band = fits.difference("z", 0.75, 0.25, {"z": [1.0]}).iloc[0]
    assert fits.test_equal([0.25, 0.75]).chi2["z"] == pytest.approx((band.estimate / band.se) ** 2)


def test_unshrunk_estimates_are_nearly_the_exact_ones():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(3000, 9))).add_prefix("x").rename(columns={"x0": "y"})
    fits, exact = qam.fit("y ~ .", d, [0.1, 0.9]), qam.fit("y ~ .", d, 0.9, exact=True)
    _, params, root = fits[0.9]._estimate.unshrunk
    assert np.linalg.norm(root, axis=1) == pytest.approx(exact.bse, rel=0.1)
    own, shrunk = (np.linalg.norm(x - exact.params) for x in (params, fits.params[0.9]))
    assert own < 0.5 * shrunk


def test_true_nulls_stay_and_false_ones_go():
    tables = [
        qam.fit("y ~ s(x) + s(z) + w + g", draw(600, seed), [0.1, 0.5, 0.9]).test_equal()
        for seed in range(20)
    ]
    pvalues = pd.concat(tables).pvalue
    assert (pvalues["s(x)"] < 0.01).all()
    assert (pvalues.drop("s(x)") < 0.05).mean() <= 0.1
    assert 0.35 < pvalues[["w", "g"]].mean() < 0.65
    chi2, df, pvalue = tables[0].loc["s(x)"]  # the clearest of four tests
    assert pvalue / stats.chi2.sf(chi2, df) == pytest.approx(4)


def test_many_quantiles_and_curves_by_level(data):
    fits = qam.fit("y ~ g + s(x, by=g, k=6)", data, "all")
    table = fits.test_equal()
    assert table.index.equals(fits[0.5].term_tests.index)
    assert table.df["g"] == 2 * 3
    assert table.pvalue[1:].max() < 0.1
    for taus, words in (([0.5], "at least two"), ([0.5, 0.123], "no level tau = 0.123")):
        with pytest.raises(qam.QAMError, match=words):
            fits.test_equal(taus)


def test_anova_of_lines_is_the_wald_test_of_what_was_added(data):
    small, big = (qam.fit(f"y ~ {terms}", data, 0.7) for terms in ("x", "poly(x, 3) + g"))
    plain = qam.fit("y ~ x + I(x^2) + I(x^3) + g", data, 0.7, exact=True)
    added = plain.params.index.drop(["Intercept", "x"])
    b, covariance = plain.params[added], plain.cov_params().loc[added, added]
    last = qam.anova(small, plain).iloc[-1]
    assert (last.chi2, last.df) == pytest.approx((b @ np.linalg.solve(covariance, b), 4))
    assert qam.anova(small, big).df[1] == 4
    assert qam.anova(big, small).equals(qam.anova(small, big))


def test_anova_finds_a_curve_an_interaction_and_nothing_else(tmp_path):
    d = draw(1500).assign(y=lambda d: d.y + (d.g == "a") * d.z)
    steps = [
        "x + s(z) + g",
        "s(x) + s(z) + g",
        "s(x) + s(z, by=g) + g",
        "s(x) + s(z, by=g) + g + s(w)",
    ]
    fits = [qam.fit(f"y ~ {terms}", d, [0.2, 0.8]) for terms in steps]
    table = qam.anova(*fits)
    assert (table.pvalue[1:] < 0.01).tolist() == [True, True, False]
    fits[1].save(tmp_path / "m.qam")
    loaded = qam.load(tmp_path / "m.qam")
    assert qam.anova(fits[0], loaded, data=d).pvalue[1] == pytest.approx(table.pvalue[1])
    with pytest.raises(qam.QAMError, match="pass a table as data"):
        qam.anova(fits[0], loaded)


@pytest.mark.parametrize(
    ("formula", "changes", "words"),
    [
        ("y ~ log(x) + z", {}, "not nested: .* the term x"),
        ("y ~ x", {}, "adds nothing"),
        ("y ~ x + z", {"tau": 0.6}, "different τ"),
        ("y ~ x + z", {"transform": "asinh"}, "different responses or transforms"),
        ("y ~ x + z", {"weights": "w"}, "Only one of the models has weights"),
        ("y ~ x + gaps", {}, "400 and 399 rows"),
    ],
)
def test_anova_refuses_what_is_not_nested(formula, changes, words, data):
    data["gaps"] = data.z.where(data.index > 0)
    with pytest.raises(qam.QAMError, match=words):
        qam.anova(qam.fit("y ~ x", data), qam.fit(formula, data, **changes))


def test_compare_pairs_the_folds_and_takes_several_tau(data):
    formulas, folds = ["y ~ g", "y ~ g + x"], {"folds": 4, "groups": data.index % 4, "exact": True}
    data.loc[data.y.idxmax(), "y"] += 100  # one fold is hard for both
    table = qam.compare(formulas, data, [0.3, 0.8], **folds)
    assert (
        table[table.tau == 0.8]
        .drop(columns="tau")
        .equals(qam.compare(formulas, data, 0.8, **folds))
    )
    losses = np.zeros((2, 4))
    for j, k in np.ndindex(2, 4):
        test = data[data.index % 4 == k]
        gaps = test.y - qam.fit(formulas[j], data.drop(test.index), 0.8, exact=True).predict(test)
        losses[j, k] = np.mean(gaps * (0.8 - (gaps < 0)))
    gaps, worse = losses[0] - losses[1], table.iloc[-1]
    assert [worse.difference, worse.difference_se] == pytest.approx(
        [gaps.mean(), stats.sem(gaps)], rel=0.05
    )


def test_tables_of_coefficients(data):
    fits = qam.fit("y ~ s(x) + z + g", data.assign(z=1000 * data.z), TAUS)
    table, fit = fits.coefficients(level=0.9).set_index(["tau", "term"]), fits[0.75]
    names = ["Intercept", "z", "g[T.b]", "g[T.c]"]
    own = pd.concat([fit.params, fit.bse, fit.conf_int(0.1), fit.pvalues], axis=1).loc[names]
    np.testing.assert_allclose(table.loc[0.75].loc[names], own)
    assert len(table) == 12
    panels = fits.plot_coefficients("g").axes
    assert [axes.get_title("left") for axes in panels] == names[2:]
    np.testing.assert_array_equal(panels[1].lines[0].get_ydata(), fits.params.loc["g[T.c]"])
    lines = [
        line for line in str(fits.summary()).splitlines() if line.endswith(")") and "=" not in line
    ]
    assert len({tuple(np.flatnonzero(np.array([*line[10:]]) == ".")) for line in lines}) == 1
    assert f"{fit.params['z']:.6f} ({fit.bse['z']:.6f})" in str(fits.summary())
    assert f"& ({fit.bse['z']:.6f}) \\\\" in fits.summary().as_latex()
    columns = summary_col(list(fits.values()), stars=True).tables[0]
    assert columns.loc["g[T.b]", "y tau=0.75"] == f"{fit.params['g[T.b]']:.4f}***"


def test_variance_components_are_those_of_the_analysis_of_variance(tmp_path):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(np.ndindex(60, 30), columns=["subject", "item"])
    d["y"] = (
        3 * rng.normal(size=60)[d.subject]
        + 0.4 * rng.normal(size=30)[d.item]
        + 2 * rng.normal(size=1800)
    )
    fits = qam.fit("y ~ s(factor(subject), bs='re') + s(factor(item), bs='re')", d, [0.5, 0.9])
    means = d.pivot(index="subject", columns="item", values="y")
    wanted = np.sqrt([means.mean(axis=1).var() - 4 / 30, means.mean().var() - 4 / 60])
    table = fits[0.5].variance_components()
    assert table.estimate.tolist() == pytest.approx(wanted, rel=0.08)
    limits = table.estimate.iloc[0] * np.sqrt(59 / stats.chi2.ppf([0.975, 0.025], 59))
    assert table.iloc[0][["lower", "upper"]].tolist() == pytest.approx(limits, rel=0.025)
    fits.save(tmp_path / "m.qam")
    assert qam.load(tmp_path / "m.qam").variance_components().equals(fits.variance_components())


def test_groups_that_differ_only_in_spread_vary_only_in_the_tails():
    rng, g = np.random.default_rng(0), np.arange(4000) % 40
    spreads = 5 * np.exp(0.3 * rng.normal(size=40))
    fits = qam.fit(
        "y ~ s(factor(g), bs='re')", {"g": g, "y": spreads[g] * rng.normal(size=4000)}, [0.5, 0.9]
    )
    median, tail = (row for _, row in fits.variance_components().iterrows())
    assert median.lower == 0
    assert tail.estimate == pytest.approx(1.2816 * spreads.std(), rel=0.15)


@pytest.mark.parametrize("sd", [0, 0.15])
def test_skewed_noise_neither_makes_nor_hides_a_variance_component(sd):
    rng, g = np.random.default_rng(0), np.arange(12_000) % 1000
    y = sd * rng.normal(size=1000)[g] + rng.exponential(size=len(g))
    fits = qam.fit("y ~ s(factor(g), bs='re')", {"g": g, "y": y}, [0.1, 0.5, 0.9])
    found = fits.variance_components()
    assert (found.lower <= sd).all() and (sd <= found.upper).all()


def test_a_steep_line_is_not_lost_among_less_certain_bends():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(50, 150, 600), "idle": rng.normal(size=600)})
    d["y"] = 3 * d.x + np.r_[900, rng.choice([0, 40], 599)] + 10 * rng.normal(size=600)
    fit = qam.fit("y ~ s(x)", d)
    assert fit.term_tests.pvalue["s(x)"] < 1e-50
    assert qam.anova(qam.fit("y ~ 1", d), fit).pvalue[1] < 1e-50


@pytest.mark.parametrize(
    ("small", "big"),
    [
        ("g + g:x", "g * x + w"),
        ("0 + g + x", "g + x + w"),
        ("g + s(x, by=g)", "g + s(x) + s(x, by=g) + w"),
    ],
)
def test_anova_leaves_out_what_the_smaller_model_spells_otherwise(small, big):
    d = draw(900).assign(y=lambda d: 5 + 3 * d.x + np.random.default_rng(1).normal(size=900))
    assert qam.anova(qam.fit(f"y ~ {small}", d), qam.fit(f"y ~ {big}", d)).pvalue[1] > 0.01


def test_anova_sees_a_larger_basis_and_a_rare_flag():
    d = draw(30_000).assign(flag=lambda d: 1.0 * (d.index < 3))
    d["y"] += 20 * d.flag
    assert qam.anova(qam.fit("y ~ 1", d), qam.fit("y ~ flag + w", d)).df[1] == 2
    d = d[3:900].assign(y=lambda d: d.y + 2 * np.sin(25 * d.x))
    table = qam.anova(qam.fit("y ~ s(x, k=4)", d), qam.fit("y ~ s(x, k=30) + w", d))
    assert table.pvalue[1] < 1e-9


def test_three_groups_far_apart_have_an_interval_that_excludes_zero():
    """With negligible noise, the sum of squares over s² is χ² with two degrees of freedom."""
    d = draw(600).assign(y=lambda d: 10 * d.g.map({"a": 0, "b": 1, "c": 2}) + d.w)
    found = qam.fit("y ~ s(g, bs='re')", d).variance_components().iloc[0]
    rises = [2 * np.log(s**2 / 100) + 200 / s**2 - 2 for s in (found.lower, found.upper)]
    assert rises == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, rel=0.05)
