"""transform=, bounds= and s(.)."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import check_loss, draw, rmse
from scipy.special import expit
from scipy.stats import gamma, norm
from sklearn.base import clone
from sklearn.model_selection import KFold

import qam
from qam._cli.main import main

FORMULA = "y ~ s(x) + s(z) + g"


def signal(d):
    return np.sin(6 * d.x) + 2 * d.z**2 + 0.5 * (d.g == "b")


def through(inverse, rows=600, seed=0):
    d = draw(rows, seed)
    return d.assign(y=inverse(signal(d) + 0.4 * norm.ppf(d.w))).drop(columns="w")


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"criterion": "gacv"}])
@pytest.mark.parametrize(
    ("name", "written", "inverse"),
    [
        ("log", "log", np.exp),
        ("sqrt", "sqrt", lambda v: (v + 4) ** 2),
        ("logit", "qlogis", expit),
        ("asinh", "asinh", np.sinh),
    ],
)
def test_a_transform_is_the_fit_on_that_scale_taken_back(name, written, inverse, options):
    d, back = through(inverse), np.square if name == "sqrt" else inverse
    fit = qam.fit(FORMULA, d, 0.8, transform=name, **options)
    by_hand = qam.fit(f"{written}(y) ~ s(x) + s(z) + g", d, 0.8, **options)
    ours, theirs, ends = fit.interval(d), by_hand.interval(d), ["estimate", "lower", "upper"]
    assert fit.transform == name
    np.testing.assert_allclose(fit.params, by_hand.params, atol=1e-6)
    np.testing.assert_allclose(ours[ends], back(theirs[ends]), rtol=1e-5, atol=1e-6)
    slope = (back(theirs.estimate + 1e-6) - back(theirs.estimate)) / 1e-6
    np.testing.assert_allclose(ours.se, slope * theirs.se, rtol=0.02)
    np.testing.assert_allclose(fit.resid, d.y - ours.estimate)
    np.testing.assert_allclose(fit.check().table.below, by_hand.check().table.below, atol=0.02)
    assert fit.effect("s(x)").attrs["scale"] == f"{name}(y)"
    assert f"on the scale of {name}(y)" in str(fit.summary())


@pytest.mark.parametrize(
    ("inverse", "expected"),
    [
        (lambda v: v, None),
        (lambda v: v + 10, None),
        (lambda v: -np.exp(v), "asinh"),
        (np.exp, "log"),
        (lambda v: 1e-9 * np.exp(v), "log"),
        (lambda v: np.maximum(v, 0) ** 2, "sqrt"),
        (lambda v: expit(2 * v - 2), "logit"),
        (lambda v: np.sinh(2 * v), "asinh"),
    ],
)
def test_auto_finds_the_scale_and_its_name_brings_the_fit_back(inverse, expected, tmp_path):
    d = through(inverse, 1500)
    fits = qam.fit(FORMULA, d, [0.1, 0.9], transform="auto")
    assert fits.transform == fits[0.9].transform == expected
    truth = inverse(signal(d) + 0.4 * norm.ppf(0.9 if inverse(1.0) > inverse(0.5) else 0.1))
    assert rmse(fits[0.9].fittedvalues, truth) < 0.2 * truth.std()
    fits.save(tmp_path / "m.qam")
    loaded = qam.load(tmp_path / "m.qam")
    assert loaded.interval(d).equals(fits.interval(d))
    name = pickle.loads(pickle.dumps(loaded.transform))
    again = qam.fit(fits.formula, d, fits.taus, transform=name, bounds=loaded.bounds)
    np.testing.assert_allclose(again.params, fits.params)


def test_auto_keeps_the_identity_for_additive_skewed_noise():
    chosen = []
    for seed in range(10):
        d = draw(500, seed)
        d["y"] = 1.2 + signal(d) + gamma.ppf(d.w, 2)
        chosen.append(qam.fit(FORMULA, d, transform="auto").transform)
    assert chosen.count(None) >= 9


def test_auto_notices_a_floor_and_a_ceiling():
    d = through(lambda v: np.clip(v + 5, 4.8, 7))
    fits = qam.fit(FORMULA, d, [0.05, 0.95], transform="auto")
    assert fits.bounds == (4.8, 7)
    assert fits.interval(d)[["lower", "upper"]].stack().between(4.8, 7).all()
    assert qam.fit(FORMULA, through(lambda v: v + 5), transform="auto").bounds == (0, None)
    assert qam.fit(FORMULA, through(lambda v: v), transform="auto").bounds == (None, None)


@pytest.mark.parametrize("option", ["transform", "interactions"])
def test_automatic_predictions_do_not_run_away(option):
    d = through(np.exp)
    fit = qam.fit("y ~ s(x) + z + I(z^2) + g", d, **{option: "auto"})
    far, edge = (
        {"x": x, "z": z, "g": "a"} for x, z in [([-1e6], [1e6]), ([d.x.min()], [d.z.max()])]
    )
    assert fit.predict(far).item() == pytest.approx(fit.predict(edge).item(), rel=0.01)


def test_a_cycle_is_not_held_in_the_automatic_mode():
    fit = qam.fit("y ~ s(x, bs='cc', period=1) + z + g", through(np.exp), transform="auto")
    assert np.ptp(fit.predict({"x": [0.3, 7.3], "z": 0.5, "g": "a"})) < 1e-9


def test_bounds_hold_predictions_and_bands():
    d = through(lambda v: np.clip(40 * v, 0, 100))
    free, fit = (qam.fit(FORMULA, d, 0.3, bounds=bounds) for bounds in (None, (0, 100)))
    ends = ["estimate", "lower", "upper"]
    assert free.interval().lower.min() < 0
    assert (fit.interval()[ends].min(axis=None), fit.interval()[ends].max(axis=None)) == (0, 100)
    exact = [
        qam.fit(FORMULA, d, 0.3, bounds=b, exact=True).interval()[ends] for b in (None, (0, 100))
    ]
    np.testing.assert_allclose(exact[1], exact[0].clip(0, 100))
    on_logit = qam.fit(FORMULA, d, 0.3, bounds=(0, 100), transform="logit")
    truth = np.clip(40 * (signal(d) + 0.4 * norm.ppf(0.3)), 0, 100)
    assert rmse(on_logit.fittedvalues, truth) < 10


def test_an_offset_is_on_the_named_scale():
    d = through(np.exp).assign(n=lambda d: 1 + d.index % 9)
    fit = qam.fit("I(n * y) ~ s(x) + s(z) + g + offset(log(n))", d, transform="log")
    np.testing.assert_allclose(
        fit.fittedvalues / d.n, qam.fit(FORMULA, d, transform="log").fittedvalues
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            FORMULA,
            {"transform": "log"},
            r"y is -[\d.]+ in row \d+, which transform='log' cannot take",
        ),
        (FORMULA, {"transform": "sqrt"}, "transform='sqrt' cannot take"),
        (FORMULA, {"transform": "logit"}, "takes 0 and 1 unless told"),
        (FORMULA, {"transform": "ln"}, "Unknown transform 'ln'"),
        (FORMULA, {"transform": np.log}, "Unknown transform"),
        (FORMULA, {"bounds": (None, 2)}, r"outside its bounds \(-inf, 2\)"),
        (FORMULA, {"bounds": (0, None), "transform": "auto"}, "outside its bounds"),
        (FORMULA, {"bounds": (3, 3)}, "below the upper"),
        (FORMULA, {"bounds": (np.nan, 9)}, "below the upper"),
        (FORMULA, {"bounds": 0}, r"must be \(lower, upper\)"),
        ("y ~ x + offset(z)", {"transform": "auto"}, r"offset\(z\) means something else"),
        ("y ~ s(x, constraint='V')", {"transform": "auto"}, "means something else"),
    ],
)
@pytest.mark.parametrize("call", [qam.fit, qam.select, lambda f, d, **o: qam.compare([f], d, **o)])
def test_bad_scales_name_their_cause(call, formula, options, message):
    with pytest.raises(qam.QAMError, match=message):
        call(formula, through(lambda v: v, 200), **options)


def test_log_effects_are_drawn_and_listed_as_ratios():
    fit = qam.fit("y ~ te(x, z) + g", through(np.exp), transform="log")
    axis = fit.plot("g").axes[0].yaxis
    ratios = [float(label.get_text()[1:]) for label in axis.get_ticklabels()]
    np.testing.assert_allclose(np.log(ratios), axis.get_ticklocs())
    assert f"{np.exp(fit.params['g[T.b]']):.4g}" in str(fit.summary())
    assert "multiplies the quantile by" in fit.to_html()


def test_compare_scores_in_the_responses_units_and_chooses_in_each_fold():
    d = through(np.exp, 300)
    splitter = KFold(3)
    options = {"transform": "auto", "interactions": "auto"}
    residuals = [
        d.y[test] - qam.fit(FORMULA, d.iloc[train], 0.7, **options).predict(d.iloc[test])
        for train, test in splitter.split(d)
    ]
    automatic, on_log, plain = (
        qam.compare([FORMULA], d, 0.7, folds=splitter, **given).loss.item()
        for given in (options, {"transform": "log"}, {})
    )
    assert automatic == pytest.approx(check_loss(pd.concat(residuals), 0.7).mean())
    assert automatic == pytest.approx(on_log, rel=0.02)
    assert on_log < 0.85 * plain


@pytest.mark.parametrize("criterion", ["evidence", "cv"])
def test_select_works_on_the_scale(criterion):
    d = through(np.exp, 200).assign(idle=draw(200, 5).x)
    chosen = qam.select("y ~ s(.)", d, 0.8, transform="auto", criterion=criterion)
    by_hand = qam.select("log(y) ~ s(.)", d, 0.8, criterion=criterion)
    assert (chosen.transform, chosen.bounds[0]) == ("log", 0)
    pd.testing.assert_frame_equal(chosen.table, by_hand.table)
    np.testing.assert_allclose(np.log(chosen.predict(d)), by_hand.predict(d))


def test_every_option_reaches_dask_scikit_learn_and_the_command_line(tmp_path, monkeypatch):
    d = through(np.exp, 800).assign(y=lambda d: d.y * np.exp(3 * d.x * d.z))
    options = {"transform": "auto", "interactions": "auto", "bounds": (0.01, None)}
    fit = qam.fit("y ~ s(.)", d, **options)
    assert (fit.formula, fit.transform) == ("y ~ s(x) + s(z) + ti(x, z) + g", "log")
    on_dask = qam.fit("y ~ s(.)", dd.from_pandas(d, npartitions=3), **options)
    regressor = clone(qam.QAMRegressor("s(.)").set_params(**options)).fit(d.drop(columns="y"), d.y)
    monkeypatch.chdir(tmp_path)
    d.to_csv("d.csv", index=False)
    flags = "--transform auto --interactions auto --bounds 0.01 none --save m.qam"
    assert main(["fit", "y ~ s(.)", "d.csv", *flags.split()]) == 0
    for other in (on_dask, regressor.fit_, qam.load("m.qam")):
        assert (other.formula, other.bounds) == (fit.formula, (0.01, None))
        np.testing.assert_allclose(other.predict(d), fit.predict(d), rtol=1e-5)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("s(.)", "s(x) + s(z) + s(`a day`) + g + few"),
        ("s(., k=6) - z - few", "s(x, k=6) + s(`a day`, k=6) + g"),
        ("s(.) + s(x, k=5) + log(z) - 1", "s(x, k=5) + s(`a day`) + log(z) + g + few - 1"),
        ("s(.) + ti(x, z) + g:few", "ti(x, z) + s(x) + s(z) + s(`a day`) + g + few + g:few"),
        ("s(.) + te(x, z) + s(g, bs='re')", "te(x, z) + s(g, bs='re') + s(`a day`) + few"),
    ],
)
def test_a_smooth_of_the_dot(right, expected):
    d = draw(300).assign(
        few=lambda d: d.index % 5, same=1.0, name=lambda d: "n" + d.index.astype(str)
    )
    d["a day"] = pd.Timestamp("2020") + pd.to_timedelta(d.index % 41, "D")
    fit = qam.fit(f"y ~ {right}", d, weights="w", missing="raise")
    assert fit.formula == f"y ~ {expected}"
    assert "same is constant" in str(fit.summary())
    assert "name looks like an identifier" in str(fit.summary())
    assert fit.predict(d.drop(columns=["same", "name"])).equals(
        qam.fit(fit.formula, d, weights="w").predict(d)
    )
