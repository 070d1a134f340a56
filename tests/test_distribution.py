"""cdf, zscore, quantile, sample, score and conformalize."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import check_loss, draw, true_quantile
from scipy import stats

import qam
from qam._cli.main import main

FORMULA = "y ~ s(x) + s(z) + g"


@pytest.fixture(scope="module")
def fits():
    return qam.fit(FORMULA, draw(3000), tau="all")


def true_score(d):
    return (d.y - true_quantile(d, 0.5)) / (0.2 + 0.5 * d.x)


def test_the_grid_reaches_further_with_more_rows():
    grids = [qam.fit("y ~ x", draw(rows), tau="all").taus for rows in (40, 300, 12_000)]
    assert [(grid[0], grid[-1]) for grid in grids] == [(0.1, 0.9), (0.025, 0.975), (0.001, 0.999)]


def test_centiles_and_scores_follow_the_truth(fits):
    new = draw(4000, 1)
    assert stats.kstest(fits.cdf(new), "uniform").statistic < 0.03
    assert np.abs(fits.zscore(new) - true_score(new)).mean() < 0.1
    np.testing.assert_allclose(stats.norm.cdf(fits.zscore(new)), fits.cdf(new))
    assert fits.check(new).centiles.share.between(0.08, 0.12).all()
    with pytest.warns(qam.QAMWarning, match="The level has moved"):
        assert fits.check(new.assign(y=new.y + 0.3)).centiles.share.iloc[-1] > 0.2
    assert fits.check(new).plot().axes


@pytest.mark.parametrize("transform", [None, "log", "sqrt", "logit", "asinh"])
def test_cdf_and_quantile_undo_each_other_far_into_the_tails(transform):
    d = draw(500).assign(y=lambda d: 1 / (1 + np.exp(-d.y / 3)))
    fits, new = qam.fit(FORMULA, d, [0.1, 0.5, 0.7, 0.9], transform=transform), d.head(20)
    taus = stats.norm.cdf(np.linspace(-4.5, 4.5, 37))
    table = fits.quantile(new, taus)
    assert (np.diff(table, axis=1) >= 0).all()
    for tau in table.columns[6:]:
        np.testing.assert_allclose(fits.cdf(new, y=table[tau]), tau, rtol=1e-7)
    np.testing.assert_allclose(fits.quantile(new, fits.cdf(new)), new.y)
    np.testing.assert_allclose(fits.quantile(new, fits.taus), fits.predict(new))
    steps = fits.quantile(new, [0.9 - 1e-9, 0.9 + 1e-9])
    np.testing.assert_allclose(steps.iloc[:, 0], steps.iloc[:, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("law", "tolerance"), [(stats.t(3), 0.25), (stats.expon(), 0.1), (stats.norm(), 0.15)]
)
def test_the_tail_reaches_twenty_times_beyond_the_last_level(law, tolerance):
    found = []
    for seed in range(5):
        d = draw(4000, seed).assign(y=lambda d, seed=seed: d.x + law.rvs(4000, random_state=seed))
        found.append(qam.fit("y ~ x", d, [0.05, 0.5, 0.9, 0.98]).quantile({"x": [0.0]}, 0.999)[0])
    assert np.mean(found) == pytest.approx(law.ppf(0.999), rel=tolerance)


def test_draws_have_the_distribution(fits):
    row = draw(1, 1)
    draws = fits.sample(row, 20_000).to_numpy()[0]
    assert (
        stats.kstest(draws, lambda y: fits.cdf(row.loc[[0] * len(y)], y=y).to_numpy()).pvalue > 0.01
    )
    assert fits.sample(row, 3, seed=1).equals(fits.sample(row, 3, seed=1))
    assert not fits.sample(row, 3, seed=1).equals(fits.sample(row, 3, seed=2))


def test_missing_values_give_nan_and_partitions_agree(fits):
    new = draw(6, 1)
    new.loc[0, "x"], new.loc[1, "y"] = np.nan, np.nan
    assert fits.zscore(new).isna().tolist() == [True, True] + [False] * 4
    assert fits.sample(new, 2).isna().sum().tolist() == [1, 1]
    frame = dd.from_pandas(new, npartitions=2)
    np.testing.assert_allclose(fits.cdf(frame).compute(), fits.cdf(new))
    np.testing.assert_allclose(fits.quantile(frame, 0.33).compute(), fits.quantile(new, 0.33))
    np.testing.assert_allclose(fits.cdf(), fits.cdf(draw(3000)))


def test_the_score_is_what_its_names_say(fits):
    new = draw(3000, 1)
    score, q = fits.score(new).set_index(["measure", "level"]).value, fits.predict(new)
    assert score["pinball", 0.9] == pytest.approx(check_loss(new.y - q[0.9], 0.9).mean())
    assert score["below", 0.25] == pytest.approx((new.y <= q[0.25]).mean())
    assert score["coverage", 0.9] == pytest.approx(new.y.between(q[0.05], q[0.95]).mean())
    assert score["width", 0.5] == pytest.approx((q[0.75] - q[0.25]).mean())
    one, other = (fits.sample(new, 200, seed=seed).to_numpy() for seed in (0, 1))
    energy = np.abs(one - new[["y"]].to_numpy()).mean() - np.abs(one - other).mean() / 2
    assert score["crps"].item() == pytest.approx(energy, rel=0.01)


@pytest.mark.parametrize(
    ("taus", "ask"),
    [
        ([0.1, 0.9], lambda fits, d: fits.cdf(d)),
        ([0.8, 0.9, 0.95], lambda fits, d: fits.quantile(d, 0.5)),
        ([0.4, 0.5, 0.6], lambda fits, d: fits.sample(d, 2)),
        ([0.5], lambda fits, d: fits.quantile(d, 0.6)),
    ],
)
def test_too_few_levels_are_said_to_be(taus, ask, data):
    fits = qam.fit("y ~ x", data, taus)
    with pytest.raises(qam.QAMError, match="Too few quantiles"):
        ask(fits, data)
    np.testing.assert_allclose(fits.quantile(data, taus[-1]), fits.predict(data)[taus[-1]])
    assert "crps" not in fits.score(data).measure.values


@pytest.mark.filterwarnings("ignore:.*discrete=True")
@pytest.mark.parametrize(
    "options", [{}, {"transform": "log"}, {"discrete": True}, {"bounds": (1, 4)}]
)
def test_conformal_levels_hold_under_a_wrong_model(options):
    def rows(count, seed, wrong=1):
        d = draw(count, seed)
        y = np.exp(d.y / 2 + wrong * d.w**3).clip(*options.get("bounds", (0, None)))
        return d.assign(y=np.floor(3 * y) if "discrete" in options else y)

    fits, shares = qam.fit("y ~ x", rows(300, 0, wrong=0), [0.1, 0.9], **options), []
    for seed in range(400):
        held_out, new = (d := rows(300, seed + 1))[:29], d[29:]
        q = fits.conformalize(held_out).predict(new)
        shares.append([(new.y < q[0.1]).mean(), (new.y > q[0.9]).mean()])
    assert (new.y > fits.predict(new)[0.9]).mean() > 0.14
    errors = (np.mean(shares, axis=0) - 0.1) / stats.sem(shares)
    assert (errors < 3).all()
    if options.keys() <= {"transform"}:  # with no ties, the chance is exactly 3 in 30
        assert (errors > -3).all()


def test_conformal_levels_move_along_the_spread_and_are_saved(fits, tmp_path):
    held_out = draw(2000, 1).assign(y=lambda d: 2 * d.y - true_quantile(d, 0.5))
    moved, ends = fits.conformalize(held_out), {"x": [0.05, 0.95], "z": 0.5, "g": "a"}
    narrow, wide = moved.predict(ends)[0.9] - fits.predict(ends)[0.9]
    assert wide / narrow == pytest.approx(3, rel=0.3)
    moved.save(tmp_path / "m.qam")
    loaded = qam.load(tmp_path / "m.qam")
    assert loaded.quantile(ends, [1e-4, 0.9]).equals(moved.quantile(ends, [1e-4, 0.9]))
    assert (
        loaded.conformalize(held_out[:500])
        .predict(ends)
        .equals(moved.conformalize(held_out[:500]).predict(ends))
    )
    with pytest.raises(qam.QAMError, match="at least 99 held-out rows, but there are 98"):
        fits.conformalize(held_out[:98])


def test_the_command_line_writes_centiles_bands_and_kept_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    d = draw(300).assign(code=["007", "=1+1", "x"] * 100)
    d.to_csv("d.csv", index=False)
    assert main(["fit", FORMULA, "d.csv", "--tau", "all", "--save", "m.qam"]) == 0
    flags = "--centiles --zscores --bands 0.9 --keep code --keep x --output p.csv"
    assert main(["predict", "m.qam", "d.csv", *flags.split()]) == 0
    table, fits = pd.read_csv("p.csv", dtype={"code": str}), qam.load("m.qam")
    assert table.code[:3].tolist() == ["007", "'=1+1", "x"]
    expected = [d.x, 100 * fits.cdf(d), fits.zscore(d), fits[0.9].interval(d, 0.9).upper]
    np.testing.assert_allclose(table[["x", "centile", "zscore", "0.9 upper"]].T, expected)


def test_the_regressor_takes_several_levels(data):
    X, taus = data[["x", "z"]], [0.1, 0.9]
    model = qam.QAMRegressor(tau=taus).fit(X, data.y)
    assert model.predict(X).shape == (400, 2)
    alone = [qam.QAMRegressor(tau=tau).fit(X, data.y).score(X, data.y) for tau in taus]
    assert model.score(X, data.y) == pytest.approx(np.mean(alone), abs=1e-3)
