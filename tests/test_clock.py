"""hour() and its kin, and the cycles of season()."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qam
from qam._data.rows import read_rows

BY_PANDAS = {
    "hour(when)": lambda t: t.hour,
    "wday(when)": lambda t: (t.day_of_week + 1) % 7 + 1,
    "wday(when, week_start=1)": lambda t: t.day_of_week + 1,
    "yday(when)": lambda t: t.day_of_year,
    "month(when)": lambda t: t.month,
    "year(when)": lambda t: t.year,
    "time.of.day(when)": lambda t: t.hour + t.minute / 60,
    "day.of.year(when)": lambda t: t.day_of_year + ((t.month > 2) & ~t.is_leap_year),
}


def moments(zone):
    """At random over 80 years, and every half hour through both changes of the clocks."""
    minutes = np.random.default_rng(0).integers(-20 * 525_600, 60 * 525_600, 500)
    around = [pd.date_range(f"2021-{day}", periods=800, freq="30min") for day in ("03-13", "10-25")]
    when = pd.to_datetime(minutes, unit="m").append(around)
    return when if zone is None else when.tz_localize("UTC").tz_convert(zone)


def values_of(term, when):
    return read_rows(
        f"y ~ {term}", {"when": when, "y": np.ones(len(when))}, None, "drop", None
    ).values[term]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "America/New_York", "Asia/Kathmandu"])
def test_each_function_reads_the_local_clock(zone):
    for term, of_pandas in BY_PANDAS.items():
        assert_allclose(values_of(term, moments(zone)), of_pandas(moments(zone)), err_msg=term)


def test_text_and_offsets_are_read_as_they_are_written():
    when = moments("America/New_York")[500:]
    assert_array_equal(values_of("hour(when)", when.astype(str)), when.hour)
    assert_array_equal(
        values_of("hour(when, tz='Asia/Tokyo')", when), when.tz_convert("Asia/Tokyo").hour
    )
    assert_array_equal(values_of("wday(as.Date(when))", when), values_of("wday(when)", when))


def test_the_same_moment_in_another_zone_gets_the_same_prediction(tmp_path):
    d = pd.DataFrame({"when": moments("Europe/Berlin")})
    d["y"] = d.when.dt.hour + np.random.default_rng(0).normal(size=len(d))
    qam.fit("y ~ hour(when) + month(when, label=TRUE)", d).save(tmp_path / "m.qam")
    elsewhere = d.assign(when=d.when.dt.tz_convert("Asia/Tokyo"))
    assert_allclose(qam.load(tmp_path / "m.qam").predict(elsewhere), d.when.dt.hour, atol=0.8)


def test_a_users_functions_keep_their_names():
    d = pd.DataFrame({"x": np.linspace(0, 3, 50), "g": list("ab") * 25})
    d["y"] = 2 * np.sin(d.x) + np.cos(d.x) + np.random.default_rng(0).normal(size=50) / 100
    own = {"trend": np.sin, "hour": np.cos, "season": np.add}
    fit = qam.fit("y ~ trend(x) + hour(x) + season(x, x):g", d, functions=own)
    assert_allclose(fit.params[["trend(x)", "hour(x)"]], [2, 1], atol=0.05)


@pytest.mark.parametrize(
    ("step", "rows", "parts"),
    [
        ("h", 24 * 3, "daily"),
        ("h", 24 * 20, "daily weekly daily,weekly daily,drift"),
        ("D", 365, "weekly weekly,drift"),
        ("B", 600, "weekly yearly weekly,yearly weekly,drift"),
        ("W", 300, "yearly yearly,drift"),
        ("MS", 30, "yearly"),
        ("QE", 40, "yearly yearly,drift"),
        ("YS", 40, ""),
    ],
)
def test_season_takes_the_cycles_that_the_span_and_the_step_support(step, rows, parts):
    d = {"when": pd.date_range("2001-01-01", periods=rows, freq=step), "y": np.arange(rows)}
    with nullcontext() if parts else pytest.warns(qam.QAMWarning, match="found no cycle"):
        found = read_rows("y ~ season(when)", d, None, "drop", None)
    labels = [spec.label[len("season(when, ") : -1] for spec in found.formula.smooths]
    assert [label.replace("'", "").replace(" ", "") for label in labels] == parts.split()
    assert bool(found.notes) == (not parts)


@pytest.fixture(scope="module")
def hourly():
    """The daily cycle follows the local clock, is gone at weekends, and doubles over the weeks."""
    when = pd.date_range("2021-03-01", periods=24 * 56, freq="h", tz="Europe/Berlin")
    size = np.linspace(1, 2, len(when)) - (when.day_of_week > 4)
    d = pd.DataFrame({"when": when, "truth": size * np.sin(np.pi * when.hour / 12)})
    d["y"] = d.truth + np.random.default_rng(0).normal(size=len(d)) / 4
    return d, qam.fit("y ~ season(when)", d[:-48], time="when")


def test_cycles_interact_and_drift_and_then_stay_as_they_ended(hourly):
    d, fit = hourly
    assert np.std(fit.predict(d) - d.truth) < 0.09
    later = d[-24:].assign(when=lambda own: own.when + pd.Timedelta(weeks=10))
    assert_allclose(fit.predict(later), fit.predict(d[-24:]))
    assert_allclose(qam.fit(fit.formula, d[:-48], time="when").predict(d), fit.predict(d))
    assert np.ptp(fit.predict(d, exclude="season(when)")) == 0


def test_each_cycle_has_a_panel_with_clock_or_calendar_labels(hourly):
    when = pd.date_range("2001-01-01", periods=36, freq="MS")
    monthly = qam.fit(
        "y ~ season(when)", {"when": when, "y": np.sin(when.month) + np.sin(range(36)) / 9}
    )
    panels = [*hourly[1].plot("season(when)").axes[:2], *monthly.plot().axes]
    ticks = [{tick.get_text() for tick in axes.get_xticklabels()} for axes in panels]
    assert all(label in own for label, own in zip(["06:00", "Sat", "Mar"], ticks, strict=True))


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("hour(x)", "needs dates or times"),
        ("season(x)", "needs a column of dates"),
        ("season(when, 'hourly')", "Unknown cycle 'hourly'"),
        ("season(when, 'drift')", "must name one cycle"),
        ("season(when, k=5)", "need one cycle"),
        ("trend(g)", "holds labels"),
        ("trend(when) + trend(x)", "only one trend"),
        ("trend(when):g", "cannot enter an interaction"),
        ("wday(when, week_start=0)", "week_start must be"),
    ],
)
def test_mistakes_are_named(terms, words):
    d = {"when": pd.date_range("2020-01-01", periods=40), "x": np.arange(40), "g": list("ab") * 20}
    with pytest.raises(qam.QAMError, match=words):
        qam.fit(f"y ~ {terms}", d | {"y": np.arange(40.0)})
