"""missing="model", is.na(), and codes for missing."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import qam
from qam._cli.main import main
from qam._results.covariate_law import PROBITS, CovariateLaw

TAUS = [0.05, 0.5, 0.95]
MECHANISMS = {
    "completely at random": lambda d: 0.25 + 0 * d.x,
    "at random": lambda d: 0.5 * d.z,
    "not at random": lambda d: 0.6 * (d.x > 0.55),
}


def draw(rows, seed=0, chance=MECHANISMS["at random"], pair=0.0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(size=rows), "z": rng.uniform(size=rows)})
    d["g"] = rng.choice(list("abc"), rows)
    signal = 1.5 * np.sin(5 * d.x) + d.z + (d.g == "b") + pair * (d.x - 0.5) * (d.z - 0.5)
    d["y"] = signal + 0.3 * rng.normal(size=rows)
    return d.assign(x=d.x.mask(rng.uniform(size=rows) < chance(d)))


def whole(rows, seed=0, **options):
    return draw(rows, seed, lambda d: 0 * d.x, **options)


def coverage(fits, new, **options):
    limits = fits.predict(new, **options)
    return new.y.between(limits[0.05], limits[0.95]).mean()


@pytest.fixture(scope="module")
def data():
    return draw(2000).assign(g=lambda d: d.g.mask(d.index % 9 == 0))


@pytest.fixture(scope="module")
def fits(data):
    return qam.fit("y ~ s(x) + s(z) + g", data, TAUS, missing="model")


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_ranges_hold_incomplete_rows_as_they_hold_complete_ones(mechanism):
    d, new = (draw(rows, seed, MECHANISMS[mechanism]) for rows, seed in [(4000, 0), (20_000, 1)])
    fits = qam.fit("y ~ s(.)", d, TAUS, missing="model")
    assert fits.nobs == 4000
    assert 0.87 < coverage(fits, new[new.x.isna()]) < 0.93
    assert 0.87 < coverage(fits, new.dropna()) < 0.93


def test_each_tail_is_right_where_the_noise_has_a_sharp_edge_that_gaps_blur():
    def skewed(rows, seed):
        x, chance, u = np.random.default_rng(seed).uniform(size=(3, rows))
        return pd.DataFrame({"x": np.where(chance < 0.25, np.nan, x), "y": 10 * x - np.log(u)})

    new = skewed(40_000, 9)
    runs = (qam.fit("y ~ s(x)", skewed(4000, s), [0.05, 0.95], missing="model") for s in range(6))
    below = [fits.predict(new).gt(new.y, axis=0).groupby(new.x.isna()).mean() for fits in runs]
    assert_allclose(np.mean(below, axis=0), [[0.05, 0.95]] * 2, atol=0.008)


def test_gaps_leave_the_curve_as_it_is_and_have_their_own_effect():
    d = draw(3000, chance=MECHANISMS["not at random"])
    fit = qam.fit("y ~ s(x) + z + g", d, missing="model")
    curve, own = fit.effect("s(x)"), fit.effect("s(is.na(x))")
    known = 1.5 * np.sin(5 * d.x).mean()
    assert np.abs(curve.estimate - 1.5 * np.sin(5 * curve.x) + known).max() < 0.12
    median = np.median(1.5 * np.sin(5 * np.linspace(0.55, 1, 999)))
    assert np.diff(own.estimate)[0] == pytest.approx(median - known, abs=0.15)
    assert fit.contributions()["s(x)"][d.x.isna()].eq(0).all()


def test_an_effect_of_being_missing_that_the_rows_do_not_show_is_shrunk():
    def gap(term, seed):
        d = whole(300, seed).assign(w=lambda d: d.index.where(d.index % 5 > 0))
        fit = qam.fit(f"y ~ s(x) + z + g + s(w) {term}", d, missing="model")
        return np.ptp(fit.contributions().filter(like="is.na").to_numpy())

    shrunk, free = (np.mean([gap(term, seed) for seed in range(8)]) for term in ("", "+ is.na(w)"))
    assert shrunk < 0.7 * free


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("te(x, z)", {}),
        ("s(x, z)", {}),
        ("s(x) + s(z) + ti(x, z)", {}),
        ("s(x) + x * z", {}),
        ("s(x) + s(z) + s(z, by=x)", {}),
        ("s(x) + s(z)", {"interactions": "auto"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Aliased")
def test_rows_that_lack_one_covariate_of_a_pair_follow_the_other_in_their_own_way(terms, options):
    """They have x from 0.55 to 1, so their slope in z is 1 + 8 × 0.275."""
    d = draw(3000, chance=MECHANISMS["not at random"], pair=8)
    fit = qam.fit(f"y ~ {terms} + g", d, missing="model", **options)
    ends = fit.predict({"x": np.nan, "z": [0.1, 0.9], "g": "a"})
    assert np.diff(ends)[0] / 0.8 == pytest.approx(3.2, abs=0.6)
    assert qam.fit(fit.formula, d, missing="model").formula == fit.formula


@pytest.mark.parametrize("column", ["x", "g"])
@pytest.mark.parametrize("gaps", [0, 4])
def test_a_column_that_had_next_to_no_gaps_widens_the_quantiles_where_it_is_missing(column, gaps):
    new, shares = whole(2000, 99).assign(**{column: None}), []
    for seed in range(6):  # a few gaps give a noisy effect of their own
        d = whole(1500, seed)
        d.loc[: gaps - 1, column] = None
        shares.append(coverage(fits := qam.fit("y ~ s(.)", d, TAUS, missing="model"), new))
    assert 0.87 < np.mean(shares) < 0.93
    upper, rows = fits[0.95], new[:5]
    assert_allclose(upper.interval(rows).estimate, upper.predict(rows))
    assert_allclose(upper.contributions(rows).sum(axis=1), upper.predict(rows))
    assert_allclose(upper.predict(rows[3:4]), upper.predict(rows)[3:4])


def test_a_few_gaps_still_move_the_centre_if_they_clearly_differ():
    d = whole(1500)
    d.loc[:11, ["x", "y"]] = np.c_[[np.nan] * 12, d.y[:12] + 8]
    d.loc[12:40, "z"] = np.nan
    fit = qam.fit("y ~ s(.)", d, missing="model")
    assert (fit.predict(d[:12]) - d.y[:12]).mean() == pytest.approx(0, abs=1)
    assert_allclose(fit.predict(d[:12]), fit.predict(d)[:12])


def test_rows_that_lack_two_columns_are_moved_only_once():
    d = whole(1500)
    d.loc[:19, ["x", "z", "y"]] = np.c_[np.full((20, 2), np.nan), d.y[:20] + 8]
    fit = qam.fit("y ~ s(.)", d, missing="model")
    assert (fit.predict(d[:20]) - d.y[:20]).median() == pytest.approx(0, abs=0.5)


def test_a_new_gap_is_filled_from_the_columns_that_follow_it():
    def table(seed):
        x, noise, e = np.random.default_rng(seed).normal(size=(3, 3000))
        return pd.DataFrame({"x": x, "z": x + 0.3 * noise, "y": 2 * x + 0.3 * e})

    fits, new = qam.fit("y ~ x + z", table(0), TAUS, missing="model"), table(1).assign(x=np.nan)
    width = 2 * 1.645 * np.sqrt(0.09 + 4 * 0.09 / 1.09)
    assert np.ptp(fits.predict(new), axis=1).mean() == pytest.approx(width, rel=0.12)
    assert 0.87 < coverage(fits, new) < 0.93


def test_a_row_with_no_group_is_one_of_an_unknown_group_until_conformalized():
    d = whole(900).assign(id=lambda d: (d.index % 30).astype(str))
    d["y"] += np.sin(d.index % 30)
    fits, new = qam.fit("y ~ s(.)", d[:600], TAUS, missing="model"), d[:5].assign(id=None)
    assert fits.predict(new).equals(fits.predict(new.assign(id="new"), new_levels="marginal"))
    safe = fits.conformalize(d[600:])
    assert safe.predict(new).equals(safe.predict(new.assign(id="new"), new_levels="typical"))


def test_the_widening_gives_the_quantile_of_a_mixture():
    rng, taus = np.random.default_rng(0), np.array([0.1, 0.5, 0.97])
    centres, sigma = rng.exponential(size=32), rng.uniform(0.5, 1, 32)
    quantiles = (centres[:, None] + 0.7 * sigma[:, None] * norm.ppf(taus))[None]
    shifts = CovariateLaw({}, None, None, 0.7 * PROBITS).widening(quantiles, sigma[None], taus)
    roots = [
        brentq(lambda q, t=t: norm.cdf(q, centres, 0.7 * sigma).mean() - t, -9, 19) for t in taus
    ]
    assert_allclose(quantiles.mean(axis=1) + shifts, [roots], atol=1e-5)


def test_a_file_partitions_and_the_command_line_give_the_same(fits, data, tmp_path, capsys):
    new = data[:40].assign(z=lambda d: d.z.mask(d.index % 4 == 0))
    expected = fits.predict(new)
    assert expected.notna().all(axis=None)
    spread = qam.fit("y ~ s(x) + s(z) + g", dd.from_pandas(data, 3), TAUS, missing="model")
    assert_allclose(spread.predict(dd.from_pandas(new, 2)).compute(), expected, atol=0.01)
    data.to_csv(train := tmp_path / "train.csv", index=False)
    new.to_csv(rows := tmp_path / "new.csv", index=False)
    model, out = str(tmp_path / "m.qam"), str(tmp_path / "out.csv")
    flags = ["--tau", *map(str, TAUS), "--missing", "model", "--save", model]
    assert main(["fit", "y ~ s(x) + s(z) + g", str(train), *flags]) == 0
    assert "g[T.(missing)]" in capsys.readouterr().out
    assert main(["predict", model, str(rows), "--output", out]) == 0
    assert_allclose(pd.read_csv(out), expected, atol=1e-5)


def test_checks_plots_and_the_report_show_the_missing_rows(fits, data):
    new = draw(1500, 1).assign(z=lambda d: d.z.mask(d.index % 4 == 0))
    table = fits[0.5].check(new).table.set_index(["variable", "bin"])
    assert table.rows["x", "(missing)"] == new.x.isna().sum()
    assert table.rows["z", "(missing)"] == 375
    titles = [axes.get_title("left") + axes.get_title() for axes in fits.plot_effects().axes]
    assert any("is.na(x)" in title for title in titles)
    assert fits.plot("x").axes
    assert "is.na(x)" in fits.to_html()


def test_a_row_with_no_response_or_no_offset_is_still_left_out(data):
    d = data.assign(y=data.y.mask(data.index < 5), o=np.where(data.index > 1990, np.nan, 1.0))
    fit = qam.fit("y ~ s(x) + offset(o)", d, missing="model")
    assert (fit.nobs, fit.predict(d).isna().sum()) == (1986, 9)


def test_the_default_names_the_columns_that_cost_rows_and_the_option(data):
    words = rf"x \({data.x.isna().sum()}\) and g \(223\) left .* missing='model'"
    for table in data, dd.from_pandas(data, 2):
        with pytest.warns(qam.QAMWarning, match=words):
            fit = qam.fit("y ~ s(x) + s(z) + g", table)
    assert fit.predict(data).isna().equals(data.x.isna() | data.g.isna())


@pytest.mark.parametrize(
    ("expression", "by_hand"),
    [
        ("is.na(x)", lambda d: d.x.isna()),
        ("is.na(log(x + 1))", lambda d: d.x.isna()),
        ("ifelse(is.na(x), 2, x)", lambda d: d.x.fillna(2)),
        ("ifelse(is.na(x), mean(x), x)", lambda d: d.x.fillna(d.x.mean())),
        ("I(!is.na(x) & x > 0.5)", lambda d: d.x > 0.5),
        ("I(is.na(g) | g == 'a')", lambda d: d.g.fillna("a") == "a"),
    ],
)
def test_is_na_keeps_the_rows_that_it_guards(data, expression, by_hand):
    fit, d = qam.fit(f"y ~ {expression}", data), data.assign(v=by_hand(data))
    assert_allclose(fit.predict(d), qam.fit("y ~ v", d).predict(d), atol=1e-8)
    gappy = data[data.x.isna() & data.g.isna()]
    assert_allclose(fit.predict(gappy.assign(x=None, g=None)), fit.predict(gappy))


def test_a_comparison_with_a_missing_value_is_missing_and_not_false(data):
    fit = qam.fit("y ~ I(x > 0.5)", data, missing="model")
    assert fit.params.index[-1] == "I(x > 0.5)[T.(missing)]"
    with pytest.warns(qam.QAMWarning, match="missing='model'"):
        assert qam.fit("y ~ I(x > 0.5) + is.na(g)", data).nobs == data.x.count()


def test_a_dot_takes_empty_columns_flags_and_labels_as_they_come():
    d, rng = whole(900), np.random.default_rng(1)
    d = d.assign(empty=np.nan, flag=np.where(d.index % 3, np.nan, 1), row=d.index.astype(str))
    d["shop"] = rng.integers(60, size=900).astype(str)
    fit = qam.fit("y ~ s(.)", d, missing="model")
    assert set(fit.terms) == {"Intercept", "g", "s(x)", "s(z)", "s(is.na(flag))", "s(shop)"}
    assert "s(shop, bs='re')" in fit.formula
    assert np.isfinite(
        fit.predict(d[:3].assign(shop=[None, "new", "1"]), new_levels="typical")
    ).all()
    with pytest.raises(qam.QAMError, match="empty is missing in every row"):
        qam.fit("y ~ s(x) + empty", d, missing="model")


@pytest.mark.parametrize("terms", ["s(x) + s(z) + ti(x, z)", "te(x, z)", "s(x) + s(z) + x:z"])
def test_a_code_for_missing_gets_no_interaction_from_the_edge(terms):
    d = whole(2000, pair=8)
    d.loc[d.index % 7 == 0, "x"] = -1000
    ends = qam.fit(f"y ~ {terms} + g", d).predict({"x": -1000.0, "z": [0.05, 0.95], "g": "a"})
    assert np.diff(ends)[0] / 0.9 == pytest.approx(1, abs=0.5)  # at the edge it is -3
