"""Rows unlike those of training: unseen levels of fixed factors, new combinations, and `outside=`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import qam
from qam._cli.main import main

TAUS = [0.1, 0.5, 0.9]


def shops(rows, seed, count=40):
    rng = np.random.default_rng(seed)
    shop, x = rng.integers(count, size=rows), rng.uniform(size=rows)
    effects = np.random.default_rng(seed).normal(size=count)
    y = np.sin(5 * x) + effects[shop] + 0.4 * rng.normal(size=rows)
    return pd.DataFrame({"x": x, "shop": [f"{seed}-{j}" for j in shop], "y": y})


def coverage(fits, new, **options):
    limits = fits.predict(new, **options)
    return new.y.between(limits[0.1], limits[0.9]).mean()


@pytest.fixture(scope="module")
def data():
    return shops(2000, 0)


@pytest.fixture(scope="module")
def fits(data):
    return qam.fit("y ~ s(x) + shop", data, TAUS)


def test_a_typical_level_of_a_fixed_factor_is_the_average_one(fits, data):
    average = fits.predict(data.assign(x=0.3)).mean()
    found = fits.predict({"x": [0.3], "shop": ["new"]}, new_levels="typical")
    assert_allclose(found.iloc[0], average, atol=0.12)
    with pytest.raises(qam.QAMError, match="Pass new_levels"):
        fits.predict({"x": [0.3], "shop": ["new"]})


def test_a_marginal_level_of_a_fixed_factor_covers_the_rows_of_all(fits, data, tmp_path):
    fits.save(tmp_path / "m.qam")
    new = data.assign(shop="new")
    assert coverage(qam.load(tmp_path / "m.qam"), new, new_levels="marginal") == pytest.approx(
        0.8, abs=0.04
    )
    assert coverage(fits, new, new_levels="typical") < 0.5
    assert fits.predict(data, new_levels="marginal").equals(fits.predict(data))


def test_a_new_pair_of_known_levels_is_a_new_group(tmp_path):
    rng, site, plot = np.random.default_rng(0), np.arange(3840) // 48, np.arange(3840) // 6 % 8
    effects = 2 * rng.normal(size=80)[site] + 1.5 * rng.normal(size=(80, 8))[site, plot]
    d = pd.DataFrame({"site": site.astype(str), "plot": plot.astype(str)})
    d["y"], is_new = effects + 0.5 * rng.normal(size=3840), (plot >= 5) & (site % 3 > 0)
    qam.fit("y ~ s(site, bs='re') + s(site, plot, bs='re')", d[~is_new], TAUS).save(tmp_path / "m")
    fits = qam.load(tmp_path / "m")
    assert coverage(fits, d[is_new], new_levels="marginal") == pytest.approx(0.8, abs=0.09)
    assert fits.predict(d[~is_new], new_levels="marginal").equals(fits.predict(d[~is_new]))


@pytest.mark.parametrize("method", ["predict", "interval", "contributions", "quantile", "sample"])
def test_outside_says_blanks_or_refuses(fits, data, method):
    new, call = data[:3].assign(x=[0.5, 12.0, 0.2]), getattr(fits, method)
    words = r"x is 12 in row 1, outside its range in training, 0\.0\d+ to 0\.99"
    with pytest.warns(qam.QAMWarning, match=words):
        assert call(new, outside="warn").equals(call(new))
    with pytest.raises(qam.QAMError, match=words):
        call(new, outside="raise")
    blanked = pd.DataFrame(call(new, outside="nan")).drop(columns="tau", errors="ignore")
    assert blanked.loc[[1]].isna().all(axis=None)
    assert blanked.loc[[0, 2]].notna().all(axis=None)


@pytest.mark.parametrize("method", ["cdf", "zscore"])
def test_centiles_warn_by_default(fits, data, method):
    getattr(fits, method)(data.assign(x=data.x + 0.01))
    with pytest.warns(qam.QAMWarning, match="x is 12"):
        getattr(fits, method)(data[:1].assign(x=12.0))
    with pytest.raises(qam.QAMError, match="choice for outside"):
        getattr(fits, method)(data, outside="clip")


def test_a_cycle_an_offset_and_a_known_code_are_never_outside(data):
    d = data[["x", "y"]].assign(z=np.where(data.index % 9, data.x[::-1], -999), o=data.x)
    fit = qam.fit("y ~ s(x, bs='cc', period=1) + s(z) + offset(o)", d)
    assert np.isfinite(fit.predict({"x": [7.0], "z": -999.0, "o": 50.0}, outside="raise")).all()


def test_the_command_line_takes_outside(fits, data, tmp_path, capsys):
    fits.save(model := str(tmp_path / "m.qam"))
    data[:2].assign(x=[0.5, 12]).to_csv(rows := str(tmp_path / "new.csv"), index=False)
    assert main(["predict", model, rows, "--outside", "nan"]) == 0
    assert capsys.readouterr().out.splitlines()[-1] == ",,"
    assert main(["predict", model, rows, "--zscores", "--centiles"]) == 0
    assert capsys.readouterr().err.count("x is 12") == 1


def test_the_regressor_scores_every_fold_of_a_raw_table():
    d = shops(900, 0, 300).assign(x=lambda d: d.x.mask(d.index % 6 == 0))
    model = qam.QAMRegressor(missing="model", new_levels="marginal")
    assert (cross_val_score(model, d[["x", "shop"]], d.y, cv=3, error_score="raise") > 0.25).all()
    with pytest.warns(qam.QAMWarning) as caught:
        scores = cross_val_score(qam.QAMRegressor(), d[["x"]], d.y, cv=2, error_score="raise")
    assert (scores > 0.05).all()
    assert "left out of the score: 75 of 450" in str(caught[-1].message)


def test_the_regressor_takes_one_hot_columns_and_skips_its_cluster(data):
    encoder = make_column_transformer((OneHotEncoder(), ["shop"]), remainder="passthrough")
    X = data[["x", "shop"]]
    assert make_pipeline(encoder, qam.QAMRegressor()).fit(X, data.y).score(X, data.y) > 0.6
    assert qam.QAMRegressor().fit(X, data.y, cluster="shop").fit_.formula == "y ~ s(x)"


def test_only_the_far_off_values_of_training_pass_outside(data, tmp_path):
    coded = data[["y"]].assign(x=data.x.mask(data.index < 5, -1000))
    qam.fit("y ~ s(x)", coded).save(tmp_path / "model.qam")
    found = qam.load(tmp_path / "model.qam").predict({"x": [-1000, -500, -3, 0.5]}, outside="nan")
    assert found.isna().tolist() == [False, True, True, False]


@pytest.mark.filterwarnings("ignore:Aliased")
@pytest.mark.parametrize("terms", ["site + plot", "site/plot", "site/bed"])
def test_a_new_nested_level_is_like_those_of_its_own_site(terms, tmp_path):
    rng, plot = np.random.default_rng(0), np.repeat(np.arange(30), 40)
    y = 3 * rng.normal(size=3)[plot // 10] + rng.normal(size=30)[plot] + rng.normal(size=1200) / 2
    d = pd.DataFrame({"site": plot // 10, "plot": plot, "bed": plot % 10 + plot // 20}).astype(str)
    qam.fit(f"y ~ {terms}", d.assign(y=y), TAUS).save(tmp_path / "model.qam")
    new = {"site": ["0", "1", "2", "0", "new"], "plot": ["new"] * 3 + ["29", "new"]}
    new["bed"] = ["new"] * 3 + ["10", "new"]
    found = qam.load(tmp_path / "model.qam").predict(new, new_levels="marginal").to_numpy()
    below = [
        np.mean(y[plot // 10 == s, None] < found[j], axis=0) for j, s in enumerate([0, 1, 2, 0])
    ]
    assert_allclose([*below, np.mean(y[:, None] < found[4], axis=0)], [TAUS] * 5, atol=0.05)


def test_the_names_of_many_levels_do_not_move_a_new_one():
    d, new = shops(2000, 0, 100), {"x": [0.5], "shop": ["new"]}
    first, second = (
        qam.fit("y ~ s(x) + shop", own, TAUS).predict(new, new_levels="marginal")
        for own in (d, d.assign(shop=d.shop.str[::-1]))
    )
    assert_allclose(first, second, atol=0.02)
