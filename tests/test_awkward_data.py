import datetime
import decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import draw, rmse, true_quantile
from scipy.stats import norm

import qam
from qam._engine.estimators import Estimator

FORMULA = "y ~ s(x) + s(z) + g"


@pytest.fixture(params=["default", "exact", "select"])
def fit(request):
    if request.param == "select":
        return qam.select
    return lambda *args, **options: qam.fit(*args, exact=request.param == "exact", **options)


@pytest.mark.parametrize("distinct", [2, 3, 4, 6])
@pytest.mark.parametrize("bs", ["bs", "cr", "ps", "tp", "ad", "rk"])
def test_few_distinct_values_lower_k_and_say_so(distinct, bs):
    x = np.arange(600) % distinct
    y = x**2 + 0.1 * np.random.default_rng(0).normal(size=600)
    fit = qam.fit(f"y ~ s(x, bs='{bs}')", {"x": x, "y": y})
    np.testing.assert_allclose(
        fit.predict({"x": np.arange(distinct)}), np.arange(distinct) ** 2, atol=0.05
    )
    assert ("straight line" if distinct == 2 else f"to {distinct}") in str(fit.summary())


@pytest.mark.parametrize(
    "term", ["s(k)", "s(k, x)", "te(k, x)", "s(x, by=one)", "one", "qss(k)", "s(x, twice)"]
)
def test_constant_and_collinear_covariates(term, data):
    d = data.assign(k=3.0, one="a", twice=2 * data.x)
    fit = qam.fit(f"y ~ s(x) + s(z) + g + {term}", d)
    assert rmse(fit.predict(d), true_quantile(d, 0.5)) < 0.15
    assert fit.plot().axes


def test_a_dozen_rows(fit):
    x = np.linspace(0, 1, 12)
    d = {"x": x, "y": 3 * x + 0.1 * np.random.default_rng(0).normal(size=12)}
    assert rmse(fit("y ~ s(x)", d).predict(d), 3 * x) < 0.12


@pytest.mark.filterwarnings("ignore:The data cannot support")
@pytest.mark.parametrize("rows", [1, 2, 3])
def test_almost_no_rows(rows, fit, data):
    found = fit("y ~ s(x)", data[:rows]).predict(data[:rows])
    assert data.y[:rows].min() - 0.1 <= found.median() <= data.y[:rows].max() + 0.1


def test_more_coefficients_than_rows(fit):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(60, 8))).add_prefix("x")
    truth = 2 * np.sin(5 * d.x0)
    d["y"] = truth + 0.3 * rng.normal(size=60)
    found = fit("y ~ " + " + ".join(f"s(x{j})" for j in range(8)), d)
    assert found.converged
    assert rmse(found.predict(d), truth) < 0.3


@pytest.mark.filterwarnings("ignore::qam.QAMWarning")
@pytest.mark.parametrize("rows", [10, 12, 14, 16, 18])
def test_a_fit_that_nearly_interpolates_has_bands(rows):
    for seed in range(6):
        d = draw(rows, seed).assign(v=np.random.default_rng(seed + 9).uniform(size=rows))
        fits = qam.fit("y ~ s(x) + s(z) + s(w) + s(v) + g", d, tau=[0.1, 0.5])
        assert all(np.isfinite(fit.bse).all() for fit in fits.values())


def test_more_smooths_than_rows_favour_none_by_position(fit):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(30, 32))).add_prefix("x")
    d["y"] = 5 * d.x31 + 0.2 * rng.normal(size=30)
    new = pd.DataFrame(rng.uniform(size=(100, 32))).add_prefix("x")
    found = fit("y ~ " + " + ".join(f"s(x{j}, k=4)" for j in range(32)), d)
    assert rmse(found.predict(new), 5 * new.x31) < 0.6


def test_a_level_beyond_the_data_fits_and_warns(fit):
    d = draw(100)
    with pytest.warns(qam.QAMWarning, match="cannot support tau = 0.001"):
        found = fit("y ~ s(x)", d, tau=0.001)
    residuals = d.y - found.predict(d)
    assert (residuals < -1e-6).sum() <= 1
    assert residuals.min() < 0.5


@pytest.mark.parametrize("value", [0.0, 7.5, -1e18])
def test_constant_response(value, fit, data):
    found = fit(FORMULA, data.assign(y=value), tau=0.9)
    assert found.converged
    np.testing.assert_allclose(found.predict(data), value, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("curve", "error"), [(lambda x: 1 + 2 * x, 1e-6), (lambda x: np.sin(5 * x), 2e-3)]
)
def test_no_noise(curve, error, fit, data):
    found = fit("y ~ s(x) + s(z)", data.assign(y=curve(data.x)), tau=0.9)
    assert found.converged
    np.testing.assert_allclose(found.predict(data), curve(data.x), atol=error)


@pytest.mark.parametrize("zeros", [0.7, 0.95])
def test_mostly_zero_response(zeros, fit):
    d, rng = draw(rows := round(600 / (1 - zeros))), np.random.default_rng(1)  # 600 are not zero
    d["y"] = (rng.uniform(size=rows) > zeros) * (1 + 3 * d.x + rng.exponential(size=rows))
    middle, high = (fit("y ~ s(x) + s(z)", d, tau=tau) for tau in (0.5, (1 + zeros) / 2))
    assert middle.converged and high.converged
    np.testing.assert_allclose(middle.predict(d), 0, atol=1e-6)
    assert rmse(high.predict(d), 1 + 3 * d.x + np.log(2)) < 0.45


@pytest.mark.filterwarnings("ignore:.*pass discrete=True")
def test_heavy_ties(fit):
    d, rng = draw(1500), np.random.default_rng(1)
    d["y"] = 1 + 2 * (d.g == "b") + rng.choice([-1, 0, 1], 1500, p=[0.25, 0.5, 0.25])
    np.testing.assert_allclose(fit("y ~ s(x) + g", d).predict(d), 1 + 2 * (d.g == "b"), atol=1e-6)


@pytest.mark.parametrize("column", ["y", "x"])
@pytest.mark.parametrize("outlier", [1e4, -1e9, 1e18])
def test_one_outlier_value(column, outlier, fit):
    d, test = draw(800), draw(300, 1)
    d.loc[5, column] = outlier
    found = fit(FORMULA, d, tau=0.75)
    assert found.converged
    assert rmse(found.predict(test), true_quantile(test, 0.75)) < 0.14


@pytest.mark.parametrize("gap", [1e5, 1e8])
def test_a_rare_level_far_from_the_rest_is_no_outlier(gap, fit, data):
    d = data.assign(g=np.where(data.index < 12, "rare", data.g))
    d.loc[:11, "y"] += gap
    np.testing.assert_allclose(fit(FORMULA, d).predict(d), d.y, atol=3, rtol=0)


@pytest.mark.parametrize("scale", [1e-12, 1e18])
def test_selection_ignores_units(scale, data):
    scaled = data.assign(x=data.x * scale, y=data.y * scale)
    chosen, plain = qam.select("y ~ .", scaled), qam.select("y ~ .", data)
    np.testing.assert_allclose(chosen.predict(scaled) / scale, plain.predict(data), atol=1e-6)


def test_aliased_columns_are_named(data):
    d = data.assign(twice=2 * data.x + 1, h=data.g.str.upper())
    with pytest.warns(qam.QAMWarning, match=r"twice, h\[T.B\], h\[T.C\]"):
        fit = qam.fit("y ~ x + g + twice + h", d)
    np.testing.assert_allclose(fit.predict(d), qam.fit("y ~ x + g", d).predict(d), atol=1e-8)
    assert "twice" in str(fit.summary())


@pytest.mark.parametrize(("formula", "origin"), [("y ~ x + g", 1e9), ("y ~ x * g + s(x)", 2000)])
def test_a_large_origin_is_not_mistaken_for_aliasing(formula, origin, data):
    far = data.assign(x=data.x + origin)
    fit, near = qam.fit(formula, far), qam.fit(formula, data)
    np.testing.assert_allclose(fit.interval(far), near.interval(data), atol=1e-5)


def test_unused_and_ordered_levels(data):
    d = data.assign(g=pd.Categorical(data.g, ["c", "never", "a", "b"], ordered=True))
    fit = qam.fit(FORMULA, d)
    assert list(fit.params.index[:3]) == ["Intercept", "g[T.a]", "g[T.b]"]
    used = qam.fit(FORMULA, d.assign(g=d.g.cat.remove_unused_categories().cat.as_unordered()))
    np.testing.assert_allclose(fit.predict(data), used.predict(data), atol=1e-12)
    # Another reference level changes the rounding, and so just where the search for λ stops.
    np.testing.assert_allclose(fit.predict(data), qam.fit(FORMULA, data).predict(data), atol=1e-4)
    with pytest.raises(qam.QAMError, match="level 'never' in g"):
        fit.predict(d.assign(g="never"))


@pytest.mark.parametrize("exact", [False, True])
def test_by_levels_with_very_few_rows(exact):
    d = draw(900)
    truth = true_quantile(d, 0.5)
    d.loc[0, "g"], d.loc[1:3, "g"] = "one", "three"
    fit = qam.fit("y ~ g + s(x, by=g) + s(z)", d, exact=exact)
    assert fit.converged
    assert rmse(fit.predict(d)[4:], truth[4:]) < 0.13
    assert fit.resid[:4].abs().max() < 2


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"g": "category"}),
        lambda d: d.assign(z=d.z.map(decimal.Decimal)),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: d.assign(junk=[[None]] * len(d), gap=np.nan, infinite=np.inf),
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: d.to_dict("list"),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).with_columns(pl.col("g").cast(pl.Categorical)),
        pa.Table.from_pandas,
        lambda d: pa.Table.from_pandas(d.astype({"g": "category"})),
    ],
)
@pytest.mark.parametrize("function", [qam.fit, qam.select])
def test_any_table_gives_the_same_fit(convert, function):
    d = draw(200).assign(flag=lambda d: d.w > 0.5)
    d.loc[3, "x"], d.loc[8, "g"] = np.nan, None
    table, formula = convert(d), FORMULA + " + flag"
    np.testing.assert_allclose(
        function(formula, table).predict(table), function(formula, d).predict(d), atol=1e-9
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
        lambda days: (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).dt.as_unit("s"),
        lambda days: pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(days, "D"),
        lambda days: pd.to_timedelta(days, "D"),
        lambda days: days.map(lambda n: datetime.date(1500, 1, 1) + datetime.timedelta(n)),
        lambda days: days.map(lambda n: datetime.time(n // 60, n % 60)),
    ],
)
def test_dates_and_times_are_covariates(convert, data):
    days = (data.x * 1000).astype(int)
    d = data.assign(x=convert(days))
    fit, plain = qam.fit("y ~ s(x)", d), qam.fit("y ~ s(x)", data.assign(x=days))
    np.testing.assert_allclose(fit.predict(d), plain.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(fit.predict(pl.from_pandas(d)), plain.fittedvalues, atol=1e-6)
    assert fit.plot().axes
    with pytest.raises(qam.QAMError, match="in training"):
        fit.predict(data)


def test_missing_rows_are_counted_and_predicted_as_nan(data):
    d = data.set_axis(data.index % 7)
    d.iloc[[1, 5], 0], d.iloc[9, 4] = np.nan, np.nan
    before = d.copy()
    fit = qam.fit(FORMULA, d)
    assert fit.nobs == len(fit.resid) == 397
    assert "3 rows dropped" in str(fit.summary())
    assert fit.predict(d).index.equals(d.index)
    assert list(np.flatnonzero(fit.predict(d).isna())) == [1, 5]
    assert fit.interval(d).iloc[1].isna().all()
    assert fit.predict(d[:0]).empty
    pd.testing.assert_frame_equal(d, before)
    with pytest.raises(qam.QAMError, match="missing value"):
        qam.fit(FORMULA, d, missing="raise")


def test_later_changes_to_the_table_do_not_reach_the_fit(data):
    arrays = {name: data[name].to_numpy(copy=True) for name in "xy"}
    fit = qam.fit("y ~ s(x)", arrays)
    before = fit.resid
    arrays["y"][:] = 0
    pd.testing.assert_series_equal(fit.resid, before)


def test_one_levels_trouble_leaves_the_others_standing(data, monkeypatch):
    real = Estimator.fit

    def fails_once(self, tau, neighbour):
        if tau == 0.5:
            raise np.linalg.LinAlgError("singular")
        return real(self, tau, neighbour)

    monkeypatch.setattr(Estimator, "fit", fails_once)
    with pytest.warns(qam.QAMWarning, match="tau = 0.5 failed"):
        fits = qam.fit(FORMULA, data, tau=[0.1, 0.5, 0.9])
    assert [fit.converged for fit in fits.values()] == [True, False, True]
    assert rmse(fits.predict(data)[0.9], true_quantile(data, 0.9)) < 0.15
    assert "failed" in fits.to_html()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"tau": 1}, "tau must be a number strictly between 0 and 1, not 1"),
        ({}, {"tau": [0.5, np.nan]}, "nan"),
        ({}, {"tau": "0.5"}, "tau must be a number"),
        ({}, {"tau": []}, "tau must hold"),
        ({}, {"tau": [0.5, 0.5]}, "twice"),
        ({"x": [np.inf, *range(399)]}, {}, "x is infinite.*row 0"),
        ({"y": -np.inf}, {}, "y is infinite"),
        ({"x": ["oops", *range(399)]}, {}, "'x'.*'oops'"),
        ({"x": ["oops", *map(str, range(399))]}, {}, "x holds text.*'oops'"),
        ({"x": np.nan}, {}, "No usable rows: 'x'"),
        ({}, {"weights": np.zeros(400)}, "No usable rows"),
        ({}, {"weights": -np.ones(400)}, "not negative"),
        ({}, {"weights": np.ones(3)}, "400 rows"),
        ({}, {"weights": pd.Series(1.0, range(1, 401))}, "index of weights"),
        ({}, {"criterion": "qgcv"}, "criterion 'qgcv'"),
        ({}, {"missing": "skip"}, "'skip'"),
        ({}, {"groups": "g"}, "apply to criterion"),
        ({}, {"progress": "yes"}, "progress"),
        ({}, {"seed": -1}, "seed"),
    ],
)
@pytest.mark.parametrize("function", [qam.fit, qam.select])
def test_bad_input_names_its_cause(change, options, message, function, data):
    if function is qam.select and "holds text" in message:  # text is a fair candidate, as a factor
        assert "identifier" in function(FORMULA, data.assign(**change)).notes[0]
        return
    with pytest.raises(qam.QAMError, match=message):
        function(FORMULA, data.assign(**change), **options)


def test_a_strong_change_in_spread(data):
    d = draw(3000)
    spread = np.exp(5 * d.x) / 20
    d["y"] = spread * np.random.default_rng(1).normal(size=3000)
    assert rmse(qam.fit("y ~ s(x)", d, tau=0.95).predict(d) / spread, norm.ppf(0.95)) < 0.15


@pytest.mark.parametrize("orders", [5, 7])
@pytest.mark.parametrize("centre", [0, 2])
def test_a_spread_over_many_orders(orders, centre):
    d = draw(4000)
    d["y"] = 10 ** (orders * d.x) * np.random.default_rng(1).normal(centre, size=4000)
    below = (qam.fit("y ~ s(x) + s(z)", d, tau=0.9).resid <= 0).groupby(d.x // 0.2).mean()
    np.testing.assert_allclose(below, 0.9, atol=0.05)


def test_the_spread_does_not_collapse_on_a_few_close_rows():
    air = pd.read_csv(Path(__file__).parent.parent / "examples/data/airquality.csv")
    fits = qam.fit("Ozone ~ s(Temp) + s(Wind) + s(Solar.R)", air, tau=[0.1, 0.9])
    new = {"Temp": np.arange(57, 98), "Wind": 9.7, "Solar.R": 207}
    width = fits[0.9].predict(new) - fits[0.1].predict(new)
    assert width.min() > 0.5 * width.median()


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-6])
def test_signal_far_above_the_noise(noise, fit, data):
    truth = 100 * data.x**3 + 50 * (data.g == "a")
    y = truth + noise * np.random.default_rng(1).normal(size=400)
    found = fit(FORMULA, data.assign(y=y), tau=0.9)
    assert found.converged
    assert rmse(found.predict(data), truth + 1.2816 * noise) < 0.5 * noise


@pytest.mark.parametrize("term", ["s(x, sp=1e9)", "s(x, constraint='V')", "qss(x, lambda=1e6)"])
@pytest.mark.parametrize("exact", [False, True])
def test_a_model_that_cannot_follow_a_clean_signal(term, exact, data):
    d = data.assign(y=np.sin(np.pi * data.x) + 1e-4 * np.random.default_rng(1).normal(size=400))
    fit, line = qam.fit(f"y ~ {term}", d, exact=exact), qam.fit("y ~ x", d, exact=True)
    assert fit.converged
    assert fit.resid.abs().mean() == pytest.approx(line.resid.abs().mean(), rel=0.01)


def test_contamination_on_one_side(fit):
    d, test = draw(2000), draw(300, 1)
    d.loc[:199, "y"] += 1e3
    assert rmse(fit(FORMULA, d, tau=0.45).predict(test), true_quantile(test, 0.5)) < 0.07


def test_likely_mistakes_are_warned_of(data):
    with pytest.warns(qam.QAMWarning, match="pass weight_type='sampling'"):
        qam.fit("y ~ x", data, weights=data.w / 10)
    with pytest.warns(qam.QAMWarning, match="nearly one for each row"):
        qam.fit("y ~ name", data[:30].assign(name=lambda d: (d.index % 20).astype(str)))


def test_dates_written_as_text(data):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta((data.x * 900).astype(int), "D")
    text, real = data.assign(x=dates.astype(str)), data.assign(x=dates)
    fit = qam.fit("y ~ s(as.Date(x)) + I(as.Date(x) > as.Date('2021-01-01'))", text)
    expected = qam.fit("y ~ s(x) + I(x > as.Date('2021-01-01'))", real).fittedvalues
    np.testing.assert_allclose(fit.predict(text), expected)


def test_new_rows_may_give_one_value_for_all_but_must_name_every_column(data):
    fit = qam.fit(FORMULA, data)
    np.testing.assert_allclose(
        fit.predict({"x": data.x.to_numpy(), "z": 0.5, "g": "b"}),
        fit.predict(data.assign(z=0.5, g="b")),
    )
    with pytest.raises(qam.QAMError, match="needs the column 'z'"):
        fit.predict(data.drop(columns="z"))


@pytest.mark.parametrize("terms", [".", ".^2"])
def test_a_dot_sets_an_identifier_aside(terms):
    d = draw(7000)[["x", "z", "y"]]
    with pytest.warns(qam.QAMWarning, match="id looks like an identifier"):
        fit = qam.fit(f"y ~ {terms}", d.assign(id=d.index.astype(str)))
    np.testing.assert_allclose(fit.predict(d), qam.fit(f"y ~ {terms}", d).predict(d))
