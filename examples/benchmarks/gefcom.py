"""A replay of the four tracks of the Global Energy Forecasting Competition 2014 (Hong et al. 2016).

    QAM_DATA=FOLDER python examples/benchmarks/gefcom.py [--practice] [TRACK ...]

FOLDER/gefcom2014 holds a table for each track, and the organisers' leaderboard. Each task asks for 99
quantiles, and every model is refitted for each task on the rows before it. Tasks 4 to 15 count: a rating
is the gain in pinball loss over the organisers' benchmark, with the tasks weighted 1 to 12.

The formulas were chosen on the rows before task 4, which --practice scores, and use only what a contestant
had. It is still a replay with hindsight: the contestants' methods were known, and they had a week a task.
"""

import json
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.tseries.holiday import USFederalHolidayCalendar

import qam

LEVELS = np.arange(1, 100) / 100
TAUS = [0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98]
DATA = Path(os.environ.get("QAM_DATA", ".")) / "gefcom2014"


def around(values, hours):
    """A weather forecast is more often right about a few hours than about one."""
    return values.rolling(2 * hours + 1, center=True, min_periods=1).mean()


def moved(values, hours):
    return values.shift(hours).bfill().ffill()


def load(past, future):
    """A month ahead, with no temperatures: demand given the weather, over the weather of earlier years."""
    holidays = USFederalHolidayCalendar().holidays("2000", "2013")
    weather = past.set_index("time").filter(regex=r"^w\d").mean(axis=1)

    def columns(times, temperature):
        """`temperature` may start earlier than the times."""
        lagging = {f"t{hours}": temperature.ewm(halflife=hours).mean() for hours in (3, 24)}
        found = pd.DataFrame({"t": temperature, **lagging})[-len(times) :].reset_index(drop=True)
        return found.assign(
            time=times.to_numpy(), holiday=times.dt.normalize().isin(holidays).to_numpy()
        )

    def scenarios():
        """Each starts from the last day's temperature, and forgets it over a few days."""
        hours = np.arange(len(future))
        for years in range(1, past.time.dt.year.nunique()):
            for days in range(-12, 13, 3):
                first = weather.index.searchsorted(
                    future.time.min() - pd.Timedelta(days=365.25 * years // 1 + days)
                )
                if first >= 24:
                    excess = weather[-24:].mean() - weather[first - 24 : first].mean()
                    own = weather[first : first + len(hours)].to_numpy() + excess * np.exp(
                        -hours / 48
                    )
                    yield columns(future.time, pd.Series(np.r_[weather[-240:], own]))

    formula = (
        "y ~ trend(time) + holiday + s(t, k=12) + s(t3, k=8) + s(t24, k=8)"
        " + season(time, 'daily') + season(time, 'weekly') + season(time, 'yearly', k=16)"
        " + season(time, 'daily', 'weekly') + season(time, 'daily', 'yearly', k=c(12, 8))"
        " + ti(t, hour(time), bs=c('bs', 'cc'), period=c(0, 24), k=c(6, 8)) + ti(t, t24, k=4)"
    )
    rows = columns(past.time, weather).assign(y=past.LOAD.to_numpy())
    fits = qam.fit(formula, rows, [0.05, 0.5, 0.95], time="time", transform="log", half_life="730D")
    draws = fits.sample(pd.concat(scenarios()), 10).to_numpy().reshape(-1, len(future), 10)
    return np.quantile(draws, LEVELS, axis=(0, 2)).T


def price_columns(d):
    p, total, zonal = np.log([d.price, d.total_load_forecast, d.zonal_load_forecast])
    d = d.assign(p=p, total=total, zonal=zonal, hour=d.time.dt.hour)
    daily = d.groupby(day := d.time.dt.normalize())

    def last_night(values):
        return values.shift(24).groupby(day).transform("last")

    def usual(values):
        return values.groupby(d.hour).transform(lambda v: v.shift(1).rolling(7).median())

    def to_next(values):
        return (values.groupby(day).shift(-1) - values).fillna(0)

    return d.assign(
        **{f"lag{hours}": d.p.shift(hours) for hours in (24, 48, 72, 168)},
        **{f"change{hours}": d.total.diff(hours) for hours in (1, 24, 48, 168)},
        **{name: daily.p.transform(name).shift(24) for name in ("mean", "max", "min", "last")},
        week=last_night(d.p.rolling(168).mean()),
        unrest=np.log(last_night(d.p.diff(24).abs().rolling(72).mean())),
        rise=last_night(d.p.diff(24)),
        usual=usual(d.p),
        rose=d.p.diff().shift(24),
        rose_next=to_next(d.p.shift(24)),
        change_next=to_next(d.total),
        over_usual=d.total - usual(d.total),
        over_week=d.total - last_night(d.total.rolling(168).mean()),
        zonal_change=d.zonal.diff(24),
        peak=daily.total.transform("max"),
        peak_change=daily.total.transform("max").diff(24),
    )


def price(past, future):
    """A day ahead, from the last days' prices and the load forecasts: the mean of four models."""

    def by_hour(*names, k=3):
        return "".join(f" + ti({n}, hour, bs=c('bs', 'cc'), period=24, k=c({k}, 8))" for n in names)

    curves = (
        "price ~ s(hour, bs='cc', period=24) + factor(wday(time)) + s(lag24, k=6) + lag48 + lag168"
        " + s(mean, k=5) + max + min + s(last, k=5) + week + s(total, k=10) + s(zonal, k=5)"
        " + s(change24, k=6) + zonal_change + s(peak, k=6) + peak_change + s(unrest, k=4) + rise"
        " + ti(total, change24, k=4) + ti(total, lag24, k=4)"
        " + s(yday(time), bs='cc', period=c(1, 367), k=6)"
        " + ti(yday(time), hour, bs='cc', period=list(c(1, 367), 24), k=c(5, 8))"
        f"{by_hour('last', 'lag24', 'change24')}{by_hour('total', k=4)}"
    )
    more = (
        f"{curves} + change1 + change_next + rose + rose_next + change48 + change168 + lag72"
        " + over_week + usual + over_usual"
    )
    sloped = "lag24 + lag48 + last + mean + min + max + usual + over_usual + change24 + change48"
    lines = (
        "price ~ s(hour, bs='cc', period=24, k=16) + factor(wday(time)) + s(total, k=6) + lag168"
        f" + change168 + week + unrest + rise + change1 + change_next + peak_change + {sloped}"
        + by_hour(*sloped.split(" + "), "total", "peak_change")
    )
    d, found = price_columns(pd.concat([past, future], ignore_index=True)), []
    for formula, half_life in (curves, None), (more, None), (more, "365D"), (lines, None):
        rows = d[: len(past)].dropna()
        fits = qam.fit(formula, rows, TAUS, time="time", transform="log", half_life=half_life)
        found.append(fits.quantile(d[len(past) :], LEVELS))
    return np.mean(found, axis=0)


def wind(past, future):
    """Each farm's power curve; then its quantiles, given the curves of all farms over nearby hours."""
    both = pd.concat([past, future]).pivot(index="time", columns="ZONEID")
    is_past, compass = both.index < future.time.min(), "period=list(NULL, c(-180, 180))"

    def weather(farm):
        u, v, speed = both.U100[farm], both.V100[farm], np.hypot(both.U100[farm], both.V100[farm])
        return pd.DataFrame(
            {
                "time": both.index,
                "y": both.TARGETVAR[farm],
                "speed": speed,
                "direction": np.degrees(np.arctan2(u, v)),
                "before": moved(around(speed, 1), 2),
                "after": moved(around(speed, 1), -2),
                "far": around(speed, 4),
                "shear": speed - np.hypot(both.U10[farm], both.V10[farm]),
                "gust": speed.rolling(7, center=True, min_periods=1).std(),
            }
        )

    curve = (
        "y ~ s(speed, k=10) + s(before, k=6) + s(after, k=6) + s(far, k=6) + s(shear, k=6)"
        " + s(direction, bs='cc', period=c(-180, 180)) + s(hour(time), bs='cc', period=24)"
        f" + ti(speed, direction, bs=c('bs', 'cc'), {compass}, k=c(5, 12))"
        " + ti(speed, hour(time), bs=c('bs', 'cc'), period=24, k=c(4, 6))"
        " + ti(hour(time), direction, bs='cc', period=list(24, c(-180, 180)), k=c(5, 6))"
    )
    tables = {farm: weather(farm) for farm in both.U100}
    options = {"time": "time", "transform": "logit"}
    power = pd.DataFrame(
        {f: qam.fit(curve, d[is_past], **options).predict(d) for f, d in tables.items()}
    )
    nearby, found = around(power, 1), {}
    rising = moved(nearby, -3) - moved(nearby, 3)
    others = "".join(f" + s(other{f}, k=5) + s(rising{f}, k=3, bs='cs')" for f in power)
    for farm, p in power.items():
        d = tables[farm].join(
            [nearby.sub(p, axis=0).add_prefix("other"), rising.add_prefix("rising")]
        )
        d = d.assign(
            p=p, near=around(p, 2) - p, day=around(p, 6) - p, ramp=moved(p, -2) - moved(p, 2)
        )
        formula = "y ~ s(p, k=10) + s(speed, k=6) + near + day + ramp + gust" + others
        found[farm] = qam.fit(formula, d[is_past], TAUS, **options).quantile(d[~is_past], LEVELS)
    return pd.concat(found).loc[pd.MultiIndex.from_frame(future[["ZONEID", "time"]])].to_numpy()


def solar(past, future):
    """By day, from the forecast at the three plants together. By night there is no power."""
    d = pd.concat([past, future], ignore_index=True)
    summed = {"VAR169": "sun", "VAR175": "thermal", "VAR178": "top", "VAR228": "rain"}
    hourly = (
        d.groupby(["ZONEID", "issued"])[list(summed)]
        .diff()
        .fillna(d)
        .clip(lower=0)
        .rename(columns=summed)
    )
    hourly = (hourly / 3600).assign(
        rain=np.sqrt(hourly.rain), cloud=d.VAR164, water=np.sqrt(d.VAR78)
    )
    region = hourly.groupby(d.time).mean()

    def shared(values):
        return values.loc[d.time].to_numpy()

    d = d.assign(
        y=d.POWER.clip(0, 1),
        hour=(d.time.dt.hour + 10) % 24,
        sun=shared(region.sun),
        top=hourly.top,
        thermal=hourly.thermal,
        clear=shared(around(region.sun, 1) / (around(region.top, 1) + 20)),
        clear_day=shared(around(region.sun, 4) / (around(region.top, 4) + 20)),
        own=(hourly.sun - shared(region.sun)) / (shared(region.top) + 20),
        cloud=shared(around(region.cloud, 1)),
        water=shared(around(region.water, 1)),
        rain=shared(around(region.rain, 2)),
        humidity=d.VAR157,
        temperature=d.VAR167,
    )
    formula = (
        "y ~ s(sun, k=8) + s(top, k=6) + s(hour, k=8) + s(yday(time), bs='cc', period=c(1, 367), k=8)"
        " + ti(hour, yday(time), bs=c('bs', 'cc'), period=c(1, 367), k=6) + ti(sun, hour, k=c(4, 5))"
        " + s(clear, k=6) + ti(clear, top, k=4) + s(cloud, k=5) + s(water, k=5)"
        " + s(humidity, k=5) + s(temperature, k=5) + ti(top, hour, k=c(4, 5))"
        " + rain + thermal + own + clear_day"
    )
    found = np.zeros((len(future), len(LEVELS)))
    for _, rows in d[shared(region.top) > 1].groupby("ZONEID"):
        ahead = rows[rows.index >= len(past)]
        fits = qam.fit(formula, rows.drop(ahead.index), TAUS, time="time", transform="logit")
        found[ahead.index - len(past)] = fits.quantile(ahead, LEVELS)
    return found


TRACKS = {  # the forecaster, and the columns that it may not see in the rows that it forecasts
    "load": (load, ["LOAD", *(f"w{j}" for j in range(1, 26))]),
    "price": (price, ["price"]),
    "wind": (wind, ["TARGETVAR"]),
    "solar": (solar, ["POWER"]),
}


def losses(track, tasks):
    """The mean pinball loss of each task."""
    (forecaster, hidden), found = TRACKS[track], {}
    d = pd.read_csv(DATA / f"{track}.csv.xz", parse_dates=["time"])
    for task in tasks:
        test = d[d.task == task]
        quantiles = forecaster(d[d.time < test.time.min()], test.drop(columns=hidden))
        errors = test[hidden[:1]].to_numpy() - quantiles
        assert np.isfinite(quantiles).all()
        found[task] = np.nanmean(errors * (LEVELS - (errors < 0)))
    return pd.Series(found)


def rated(track):
    board, start = json.loads((DATA / "leaderboard.json").read_text())[track], time.process_time()
    found, ratings = losses(track, range(4, 16)), np.sort(board["ratings"])[::-1]
    rating = np.average(1 - found / list(board["benchmark"].values()), weights=np.arange(1, 13))
    return {
        "rating": rating,
        "winner": ratings[0],
        "third": ratings[2],
        "place": 1 + np.sum(ratings > rating),
        "teams": len(ratings),
        "pinball": found.mean(),
        "seconds a task": (time.process_time() - start) / len(found),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", qam.QAMWarning)
    chosen = [word for word in sys.argv[1:] if word in TRACKS] or list(TRACKS)
    measure = (lambda track: losses(track, range(1, 4))) if "--practice" in sys.argv else rated
    print(
        pd.DataFrame({track: measure(track) for track in chosen}).T.to_string(float_format="%.4g")
    )
