"""qam.backtest against a loop written out by hand."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import tqdm
from conftest import check_loss
from numpy.testing import assert_allclose

import qam
from qam._cli.main import main
from qam._search.terms import TermSearch

TAUS = [0.1, 0.5, 0.9]
LINE = "y ~ x + region"


@pytest.fixture(scope="module")
def data():
    """Two regions over 200 days, shuffled, on an index of their own."""
    rng, day = np.random.default_rng(0), np.arange(400) // 2
    d = pd.DataFrame({"when": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")})
    d = d.assign(region=list("ab") * 200, x=rng.uniform(size=400))
    d["y"] = 2 * d.x + (d.region == "b") + day / 200 + rng.normal(size=400)
    return d.set_axis(1000 + np.arange(400)).sample(frac=1, random_state=0)


def between(d, first, last):
    return d[(first <= d.when) & (d.when < last)]


@pytest.mark.parametrize(
    ("window", "gap", "refit"), [(None, None, 1), ("60D", "5D", 1), (None, "3D", 2)]
)
def test_each_origin_is_a_fit_to_the_rows_that_were_known(data, window, gap, refit):
    schedule = {"start": "2020-06-01", "every": "14D", "window": window, "gap": gap, "refit": refit}
    run = qam.backtest(LINE, data, TAUS, time="when", **schedule)
    for count, origin in enumerate(pd.date_range("2020-06-01", periods=4, freq="14D")):
        if count % refit == 0:
            cut = origin - pd.Timedelta(gap or 0)
            known = between(data, cut - pd.Timedelta(window or "999D"), cut)
            fits = qam.fit(LINE, known, TAUS, time="when")
        ahead = between(data, origin, origin + pd.Timedelta("14D"))
        assert run.origins.index[run.origins == origin].equals(ahead.index)
        # A warm search for λ ends a little elsewhere: by a fraction of the standard error.
        slack = fits.interval(ahead).se.mean() / 3 * bool(count)
        assert_allclose(run.predictions.loc[ahead.index], fits.predict(ahead), atol=slack)
    assert run.model.nobs == fits.nobs and run.predictions.columns.tolist() == TAUS


@pytest.mark.filterwarnings("ignore::qam.QAMWarning")
def test_nothing_that_comes_later_reaches_a_forecast(data):
    def predictions(d):
        options = {
            "transform": "auto",
            "interactions": "auto",
            "half_life": "90D",
            "cluster": "region",
        }
        schedule = {"start": "2020-06-01", "every": "10D", "gap": "2D", "refit": 2, "adapt": True}
        formula = "y ~ trend(when, by=region) + season(when, 'weekly') + s(scale(x))"
        return qam.backtest(formula, d, TAUS, time="when", **schedule, **options).predictions

    is_later, is_unknown = data.when >= "2020-06-25", data.when >= "2020-06-19"
    changed = data.assign(
        y=data.y.mask(is_unknown, 1e3),
        x=data.x.mask(is_later, 50),
        region=data.region.mask(is_later, "c"),
    )
    usual, other = predictions(data), predictions(changed)
    earlier = usual.index.intersection(data.index[~is_later])
    assert usual.loc[earlier].equals(other.loc[earlier]) and not usual.equals(other)


def test_adapt_takes_the_steps_of_recalibrate(data):
    run = qam.backtest(
        LINE, data, TAUS, time="when", start="2020-06-01", every="1W", refit=None, adapt=True
    )
    fits = qam.fit(LINE, data[data.when < "2020-06-01"], TAUS, time="when")
    for origin in pd.date_range("2020-06-01", periods=7, freq="7D"):
        ahead = between(data, origin, origin + pd.Timedelta("7D"))
        assert_allclose(run.predictions.loc[ahead.index], fits.predict(ahead))
        fits = fits.recalibrate(ahead)


@pytest.mark.filterwarnings("ignore:.*too short")
def test_a_refit_keeps_the_steps_that_it_has_not_itself_taken_up():
    rng, t = np.random.default_rng(0), np.arange(900)
    d = pd.DataFrame({"t": t, "y": 3 * (t >= 500) + rng.normal(size=900)})
    for window in (None, 100):  # the first refits still lie low, and the second do not
        schedule = {"start": 500, "every": 10, "refit": 10, "window": window}
        run = qam.backtest("y ~ 1", d, 0.5, time="t", adapt=True, **schedule)
        assert_allclose(run.predictions[0.5][100:], 3, atol=1)


def test_a_warm_refit_keeps_its_terms_and_lands_near_a_fresh_fit(monkeypatch):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(1000, 2)), columns=["x", "z"]).assign(t=np.arange(1000))
    d["y"] = np.exp(np.sin(6 * d.x) + 4 * (d.x - 0.5) * (d.z - 0.5) + rng.normal(size=1000) / 4)
    options = {"time": "t", "transform": "auto", "interactions": "auto"}
    fresh, searches = qam.fit("y ~ s(.)", d[:950], TAUS, **options), []
    search = TermSearch.with_pairs
    monkeypatch.setattr(TermSearch, "with_pairs", lambda *a: searches.append(1) or search(*a))
    run = qam.backtest("y ~ s(.)", d, TAUS, start=850, every=50, **options)
    assert (len(searches), run.model.formula, run.model.transform) == (1, fresh.formula, "log")
    assert_allclose(run.predictions[-50:], fresh.predict(d[950:]), rtol=0.03)


@pytest.mark.parametrize(
    ("every", "second"),
    [("1D", "2021-03-28"), ("2D", "2021-03-29"), ("48h", "2021-03-29 01:00"), ("1M", "2021-04-27")],
)
def test_days_and_months_follow_the_local_calendar(every, second):
    when = pd.date_range(
        "2021-03-01", "2021-04-30" if every == "1M" else "2021-03-30", freq="h", tz="Europe/Berlin"
    )
    d = {"when": when, "y": np.random.default_rng(0).normal(size=len(when))}
    run = qam.backtest("y ~ 1", d, time="when", start="2021-03-27", every=every, refit=None)
    assert run.origins.unique()[1] == pd.Timestamp(second, tz="Europe/Berlin")


def test_scores_are_those_of_the_forecasts_and_leave_out_unknown_outcomes(data):
    d = data.assign(y=data.y.mask(data.when >= "2020-07-15"), w=1 + data.index % 2)
    weights = d.w.to_numpy()
    run = qam.backtest(
        LINE, pl.from_pandas(d), TAUS, time="when", horizon="20D", refit=5, weights=weights
    )
    rows = d.iloc[run.predictions.index]
    assert run.predictions.notna().all(axis=None) and run.predictions.index.has_duplicates
    losses = pd.Series(
        check_loss(rows.y.to_numpy() - run.predictions[0.9].to_numpy(), 0.9), rows.index
    )
    own = run.score(by="region").query("measure == 'pinball' and level == 0.9")
    assert_allclose(own.value, losses.groupby(rows.region.to_numpy()).mean())
    total = run.score().query("measure == 'pinball' and level == 0.9").value
    assert_allclose(total, np.average(losses.dropna(), weights=rows.w[rows.y.notna()]))
    assert (
        run.score(by="horizon").horizon.nunique() == 5
        and run.score("origin").origin.nunique() == 10
    )
    assert len(run.plot(by="region").axes) == 3 and len(run.plot("region", "a").axes) == 2


def test_the_bar_counts_origins_and_a_warning_comes_once(data, capsys, monkeypatch):
    monkeypatch.setattr(tqdm, "tqdm", partial(tqdm.tqdm, mininterval=0))
    with pytest.warns(qam.QAMWarning, match="At the origin 2020-07-01: .*Aliased") as caught:
        qam.backtest(
            "y ~ x + I(2 * x)", data, time="when", start="2020-07-01", every="6D", progress=True
        )
    assert len(caught) == 1 and "origin 2020-07-13" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "2019-01-01"}, "The times run from 2020-01-01 to 2020-07-18"),
        ({"start": "soon"}, "start must be a date"),
        ({"every": "-1D"}, "every must be a positive length"),
        ({"window": "long"}, "window must be a positive length"),
        ({"start": "01/06/2020"}, "start must be a date"),
        ({"every": "1m"}, "could mean minutes or months"),
        ({"refit": 1.5}, "refit must be a whole number"),
        ({"evry": "1D"}, "Did you mean 'every'"),
        ({"time": "x", "every": "1D"}, "every must be a number"),
        ({"gap": "1D", "window": "1h"}, "At the origin 2020-04-10: No rows lie in its window"),
    ],
)
def test_mistakes_are_named(data, options, words):
    with pytest.raises(qam.QAMError, match=words):
        qam.backtest(LINE, data, **{"time": "when", **options})


def test_the_command_line_scores_writes_draws_and_saves(data, tmp_path, capsys):
    data.assign(note="=1+1").to_csv(table := tmp_path / "d.csv", index=False)
    files = {"--output": "f.csv", "--plot": "f.png", "--save": "f.qam"}
    words = [word for flag, name in files.items() for word in (flag, str(tmp_path / name))]
    flags = "--time when --start 2020-07-01 --every 7D --refit 0 --adapt --half-life 200D"
    flags += " --by region --keep note --tau 0.1 0.9"
    assert main(["backtest", LINE, str(table), *words, *flags.split()]) == 0
    schedule = {"start": "2020-07-01", "every": "7D", "refit": None, "adapt": True}
    schedule["half_life"] = "200D"
    run = qam.backtest(LINE, data, [0.1, 0.9], time="when", **schedule)
    written = pd.read_csv(tmp_path / "f.csv")
    assert written.columns.tolist() == ["when", "note", "y", "origin", "0.1", "0.9"]
    assert_allclose(written[["0.1", "0.9"]], run.predictions)
    assert_allclose(qam.load(tmp_path / "f.qam").predict(data), run.model.predict(data))
    assert "coverage" in capsys.readouterr().out and written.note[0] == "'=1+1"
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
