"""Exports give what `predict` gives, on real engines. test_option_pairs.py tries them with each option."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import draw
from engines import (
    DATABASES,
    ENGINES,
    assert_close,
    assert_exports_agree,
    exported,
    query,
    session_of,
)

import qam
from qam._bases.basis import SAVED_FUNCTIONS
from qam._bases.elementary import Indicators
from qam._cli.main import main
from qam._export.bases import combined

pytestmark = pytest.mark.filterwarnings("ignore::qam.QAMWarning")
KEPT, TAUS = Path(__file__).parent / "formats", [0.1, 0.5, 0.9]


def table(rows=300, seed=0):
    d, rng = draw(rows, seed), np.random.default_rng([seed, 1])
    d = d.assign(
        h=rng.choice(["p", "q"], rows),
        id=rng.integers(12, size=rows),
        item=rng.integers(5, size=rows),
    )
    return d.assign(lat=160 * d.z - 80, lon=360 * d.w - 180, y=d.y + np.sin(d.id) + d.item / 4)


def wide(rows=60):
    """Its numbers reach a whole range beyond those of training, and some rows are those of training."""
    d = table(rows, 1)
    return pd.concat(
        [d.assign(**{n: 3 * d[n] - 1 for n in "xzw"}), table()[:20]], ignore_index=True
    )


def with_gaps(d, shares, seed=0):
    rng = np.random.default_rng(seed)
    return d.assign(**{n: d[n].where(rng.random(len(d)) >= share) for n, share in shares.items()})


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x * g + z:w + g:h - 1",
        "poly(x, 3) + ns(z, df=3) + bs(w, df=5, degree=2) + offset(x / 2)",
        "s(x, bs='cr') + s(z, bs='ps', m=c(3, 2)) + s(w, bs='ad', k=70, m=2)",
        "s(x, bs='cc', period=1) + s(z, bs='cp', period=c(-1, 2)) + s(w, bs='rk') + s(g, bs='rk')",
        "s(x, z, k=15) + s(w, bs='ts', m=3)",
        "s(x, z, w, bs='ds', k=20) + s(x, bs='ds', m=c(1, 0.25))",
        "s(x, bs='gp', m=c(1, 0.5)) + s(z, bs='gp', m=c(2, 0.5, 1.5)) + s(w, bs='gp', m=-5)",
        "s(lat, lon, bs='sos', k=12) + s(lat / 2, lon, bs='sos', k=8, m=-1)",
        "te(x, z, w, k=3) + ti(x, g, bs=c('bs', 'rk'), k=4)",
        "t2(x, z, k=4) + te(x, z, w, d=c(2, 1), k=c(5, 3), by=h) + h",
        "s(x, by=g, k=6) + g + s(z, by=w, k=5, pc=0.5)",
        "s(x, factor(id), bs='fs', k=4) + s(g, z, bs='sz', k=5) + s(w, h, bs='re')",
        "qss(x, lambda=0.1) + qss(cbind(z, w), lambda=0.2)",
        "s(x, k=5) + g + s(x, z, g, bs='remainder', k=190)",
        "s(x, bs='cc', period=1, k=5) + s(x, w, bs='remainder', k=10) + s(I(0 * z))",
    ],
)
def test_every_basis_within_and_beyond_the_data(terms):
    d = table(60 if "qss" in terms else 300)
    assert_exports_agree(qam.fit(f"y ~ {terms}", d, [0.3, 0.8]), wide())


def test_no_kind_of_basis_is_forgotten():
    from qam._export import terms  # noqa: F401

    unknown = combined.dispatch(object)
    assert [kind for kind in SAVED_FUNCTIONS.values() if combined.dispatch(kind) is unknown] == [
        Indicators
    ]


def test_regions_steps_and_far_off_codes():
    d = table(1500).assign(k=np.arange(1500) % 300 * 2.0)
    d = d.assign(y=d.y + 6 * (d.k > 301), z=d.z.where(d.index % 20 > 0, -1000))
    neighbours = {j: [(j + 1) % 12] for j in range(12)}
    fit = qam.fit(
        "y ~ s(k) + s(z) + s(factor(id), bs='mrf')", d, neighbours=neighbours, interactions="auto"
    )
    new = d[:200].assign(k=np.arange(200.0, 400), z=np.resize([-1000, -999, -5, 0.3, 7], 200))
    assert np.abs(np.diff(fit.predict(new.assign(z=0.5, id=1)))).max() > 2
    assert_exports_agree(fit, new)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("exp(y)", {"transform": "log"}),
        ("y**2", {"transform": "sqrt"}),
        ("y**3", {"transform": "asinh"}),
        ("1 / (1 + exp(-y))", {"transform": "logit"}),
        ("y * (y > 0)", {"transform": "auto"}),
        ("y * (y > 0)", {"bounds": (0, 9)}),
        ("exp(y) // 1", {"discrete": True}),
    ],
)
def test_transforms_bounds_and_counts(y, options):
    assert_exports_agree(
        qam.fit("y ~ s(x) + z + g", table().eval(f"y = {y}"), TAUS, **options), wide()
    )


def test_a_count_with_an_exposure_and_new_groups():
    d = table(800).assign(n=lambda d: 10 ** (3 * d.w - 1))
    d["y"] = np.random.default_rng(0).poisson(d.n * np.exp(d.x + np.sin(d.id) / 2))
    fits = qam.fit(
        "y ~ s(x) + s(factor(id), bs='re') + offset(log(n))",
        d,
        TAUS,
        discrete=True,
        transform="log",
    )
    assert fits._design.expected
    assert_exports_agree(fits, d[:200].assign(id=d.id + 4), new_levels="marginal")


def test_levels_are_sorted_where_they_cross_and_may_be_moved():
    taus = np.linspace(0.1, 0.9, 11)
    fits, later = qam.fit("y ~ x + z", table(40), taus, exact=True), table(200, 2)
    assert (np.diff(np.column_stack([fit.predict(wide()) for fit in fits.values()])) < 0).any()
    for model in (fits, fits[0.5], fits.conformalize(later), fits.recalibrate(later)):
        assert_exports_agree(model, wide())


@pytest.mark.parametrize("new_levels", ["typical", "marginal"])
@pytest.mark.parametrize(
    "terms",
    [
        "s(x) + g + s(factor(id), bs='re') + s(z, factor(item), bs='re')",
        "s(x, by=g, k=5) + g * h + s(factor(id), factor(item), bs='re')",
        "z + s(x, factor(id), bs='fs', k=4) - 1",
        "z + g / factor(plot)",
    ],
)
def test_new_levels(terms, new_levels):
    d = table(150).assign(plot=lambda d: d.item % 2 + 2 * (d.g == "a") + 4 * (d.g == "b"))
    new = table(90, 1).assign(id=np.arange(90) % 15, item=np.arange(90) % 7, plot=np.arange(90) % 8)
    new.loc[::4, "g"], new.loc[::9, "h"] = "new", "other"
    assert_exports_agree(qam.fit(f"y ~ {terms}", d, [0.2, 0.9]), new, new_levels=new_levels)


@pytest.mark.parametrize("new_levels", ["error", "typical", "marginal"])
def test_missing_values_whether_or_not_training_had_them(new_levels):
    d = table(600).assign(
        v=lambda d: (5 * d.x + d.z).round(), flag=lambda d: (d.w > 0.5).astype(object)
    )
    d = with_gaps(d, {"z": 0.2, "x": 0.02, "g": 0.2, "h": 0.01})
    formula = (
        "y ~ s(x, k=6) + s(z, k=5) + ti(x, z, k=3) + w + v + g + h + flag + s(factor(id), bs='re')"
    )
    fits = qam.fit(formula, d, [0.2, 0.9], missing="model")
    new = with_gaps(d[:80], dict.fromkeys(["x", "z", "w", "v", "g", "h", "id", "flag"], 0.25), 1)
    new.loc[0] = np.nan
    if new_levels != "error":
        new.loc[1::5, "h"], new.loc[2::7, "id"] = "new", 99
    assert fits.predict(new, new_levels=new_levels).notna().all(axis=None)
    assert_exports_agree(fits, new, new_levels=new_levels)


def series(days=150):
    rng, when = np.random.default_rng(0), pd.date_range("2023-01-01", periods=days)
    walks = np.cumsum(rng.normal(size=(3, days)) * np.c_[[0.1, 0.3, 0.6]], axis=1) + (
        when.day_of_week > 4
    )
    d = pd.DataFrame(
        {"when": np.tile(when, 3), "shop": np.repeat(list("abc"), days), "x": rng.random(3 * days)}
    )
    return d.assign(y=walks.ravel() + d.x + rng.exponential(0.3, len(d)))[:-20]


def test_a_forecast_at_every_horizon_and_after_recalibrating():
    d = series().query("shop == 'a'")
    fits = qam.fit("y ~ trend(when) + season(when) + x", d[:-10], [0.001, 0.5, 0.9], time="when")
    days = np.r_[-200, -30, np.arange(-12, 12, 0.75), 40, 400, 40_000]
    new = pd.DataFrame({"when": d.when.max() + pd.to_timedelta(days, "D"), "x": 0.5})
    assert_exports_agree(fits, new)
    assert_exports_agree(fits.recalibrate(d[-10:]), new, exclude="season(when)")


@pytest.mark.parametrize("options", [{"new_levels": "marginal"}, {"exclude": "trend(when):shop"}])
def test_a_forecast_of_many_series_with_gaps(options):
    d = series()
    fits = qam.fit(
        "y ~ trend(when, by=shop) + x", d, [0.2, 0.9], time="when", cluster="shop", missing="model"
    )
    new = d[::7].assign(when=d.when + pd.Timedelta(days=90))
    new = with_gaps(new.assign(shop=new.shop.where(new.index % 5 > 0, "new")), {"x": 0.2})
    options = (
        {"exclude": fits.terms[-1], "new_levels": "typical"} if "exclude" in options else options
    )
    assert_exports_agree(fits, new, **options)


@pytest.mark.parametrize("options", [{}, {"criterion": "cv", "lambda0": 1e-5, "budget": 2}])
def test_selections(options):
    d = table(400).assign(
        y=lambda d: d.y + 6 * d.w * np.random.default_rng(0).exponential(size=400) ** 2
    )
    chosen = qam.select("y ~ x + z + w + g", d, [0.05, 0.5, 0.9], **options)
    new = with_gaps(wide(), {"w": 0.2, "z": 0.2})
    assert options or chosen.predict(new).isna().sum(axis=1).isin([1, 2]).any()
    assert_exports_agree(chosen, new)
    assert_exports_agree(chosen[0.5], new)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["fit", "fits", "selection", "selections"])
def test_files_of_every_format(kind, version):
    model, new = (
        qam.load(KEPT / f"{version}-{kind}.qam"),
        pd.read_csv(KEPT / f"{version}-rows.csv", parse_dates=["day"]),
    )
    assert_exports_agree(model, new, new_levels="marginal" if version == 2 else "error")


def test_files_keep_their_old_meanings():
    new = pd.read_csv(KEPT / "1-meanings.csv", parse_dates=["t"])
    assert_exports_agree(qam.load(KEPT / "1-meanings.qam"), new, expected=new.q)
    far = json.loads((KEPT / "1-far-off.json").read_text())
    assert_exports_agree(
        qam.load(KEPT / "1-far-off.qam"), pd.DataFrame({"x": far["x"]}), expected=far["q"]
    )
    rows = pd.DataFrame(json.loads((KEPT / "3-expected.json").read_text())["rows"])
    assert_exports_agree(qam.load(KEPT / "3-fits.qam"), rows, new_levels="marginal")


def test_a_row_that_predict_refuses_is_blank_and_the_others_are_not():
    d = table().assign(size=lambda d: pd.Categorical(d.g, list("abc"), ordered=True))
    fits = qam.fit(
        "y ~ s(x) + log(z) + I(1 / w) + h + factor(id) + I(size > 'a') + s(lat, lon, bs='sos', k=6)",
        d,
        TAUS,
    )
    faults = [
        ("x", np.inf),
        ("x", np.nan),
        ("z", 0),
        ("z", -1),
        ("w", 0),
        ("h", "P"),
        ("h", "p "),
        ("h", None),
    ]
    faults += [("id", 12), ("id", 1.5), ("size", "d"), ("lat", 91)]
    new = d[:20].astype({"id": float, "size": object})
    for row, (name, value) in enumerate(faults):
        new.loc[row, name] = value
    expected = fits.predict(new[len(faults) :]).reindex(new.index)
    assert_exports_agree(fits, new, expected=expected)


def test_a_new_group_with_no_other_term_is_blank():
    fit, new = qam.fit("y ~ s(factor(id), bs='re') - 1", table()), pd.DataFrame({"id": [1, 99]})
    assert_exports_agree(
        fit, new, expected=fit.predict(new[:1]).reindex(new.index), new_levels="typical"
    )


def test_outside_and_exclude():
    fits = qam.fit("y ~ s(x) + s(z, bs='cc', period=1) + w + g", table(), TAUS)
    assert_exports_agree(fits, wide(), outside="nan")
    assert_exports_agree(fits, wide().drop(columns=["x", "g"]), exclude=["s(x)", "g"])
    with pytest.raises(qam.QAMError, match="cannot take outside='warn'"):
        fits.to_sql("t", outside="warn")


@pytest.mark.parametrize("database", DATABASES)
def test_keys_and_contributions(database):
    d = series()
    fits = qam.fit(
        "y ~ trend(when) + x + s(shop, bs='re') + offset(x)",
        d,
        [0.2, 0.9],
        time="when",
        missing="model",
    )
    new = d[::9].assign(
        when=d.when + pd.Timedelta(days=60),
        key=d.index.to_series(),
        shop=d.shop.replace("c", "new"),
    )
    options = {"new_levels": "marginal"}
    found = query(
        database,
        fits.to_sql("t", database, keep=["key", "shop"], contributions=True, **options),
        new,
    )
    assert list(found.columns[:4]) == ["key", "shop", "q0.2", "q0.9"]
    assert (found.key.tolist(), found.shop.tolist()) == (new.key.tolist(), new.shop.tolist())
    for tau, fit in fits.items():
        expected = fit.contributions(new, **options)
        assert_close(
            found[[f"{label} q{tau}" for label in expected]].to_numpy(float), expected, database
        )
    alone = query(database, fit.to_sql("t", database, contributions=True, **options), new)
    assert list(alone.columns) == ["q0.9", *expected]


def test_a_large_factor_is_a_join_and_each_term_a_named_step():
    d = table(6000).assign(shop=lambda d: [f"shop {j}" for j in d.index // 2])
    fits = qam.fit(
        "y ~ s(x) + te(z, w) + s(shop, bs='re')", d.assign(y=d.y + np.sin(d.index // 2)), TAUS
    )
    sql = fits.to_sql("t")
    assert sql.count("WHEN") < 100
    assert [sql.count(f'"{step}" AS (') for step in ("s_x", "te_z_w", "s_shop")] == [1, 1, 1]
    assert_exports_agree(
        fits, d[::50].assign(shop=d.shop + np.where(d.index % 200, "", "!")), new_levels="typical"
    )


def test_many_terms_and_no_rows():
    d = pd.DataFrame(np.random.default_rng(0).random((900, 70))).add_prefix("x")
    fits = qam.fit(
        f"y ~ {' + '.join(f'bs({x}, df=3)' for x in d)}",
        d.assign(y=d.sum(axis=1) + np.sin(d.index)),
        [0.2, 0.8],
    )
    assert_exports_agree(fits, d[:5])
    assert [exported(engine, fits, d[:0]).shape for engine in ENGINES] == [(0, 2)] * len(ENGINES)


def test_the_onnx_model_is_valid_and_names_its_inputs(tmp_path):
    import onnx

    d = table().rename(columns={"x": "quantiles", "z": "_0", "g": "a b"})
    fits = qam.fit("y ~ s(quantiles) + `_0` + `a b` + factor(id)", d, TAUS, missing="model")
    fits.to_onnx(tmp_path / "m.onnx")
    onnx.checker.check_model(tmp_path / "m.onnx", full_check=True)
    session = session_of(fits)
    kinds = {"quantiles": "double", "_0": "double", "a b": "string", "id": "double"}
    assert {i.name: (i.type, i.shape) for i in session.get_inputs()} == {
        n: (f"tensor({k})", ["rows"]) for n, k in kinds.items()
    }
    assert [output.shape for output in session.get_outputs()] == [["rows", 3]]
    assert json.loads(session.get_modelmeta().custom_metadata_map["taus"]) == TAUS
    assert_exports_agree(fits, d[:5], ["onnx"])


def test_the_command_line_writes_both(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits = qam.fit("y ~ s(x) + z + g", table(), TAUS)
    fits.save("m.qam")
    flags = "--new-levels typical --exclude z --outside nan"
    options = {"new_levels": "typical", "exclude": "z", "outside": "nan"}
    assert (
        main(f"export m.qam --sql a.t --dialect sqlite --keep w --contributions {flags}".split())
        == 0
    )
    assert (
        capsys.readouterr().out
        == fits.to_sql("a.t", "sqlite", keep="w", contributions=True, **options) + "\n"
    )
    assert main(f"export m.qam --onnx found.onnx {flags}".split()) == 0
    fits.to_onnx("expected.onnx", **options)
    assert Path("found.onnx").read_bytes() == Path("expected.onnx").read_bytes()
    for words, message in {
        "--onnx m.qam": "overwrite",
        "--onnx a.onnx --keep w": "--keep goes with --sql",
    }.items():
        assert main(f"export m.qam {words}".split()) == 1
        assert message in capsys.readouterr().err


def test_the_extra_is_named_if_it_is_absent(monkeypatch):
    for module in ("qam._export.sql", "qam._export.dialects"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    monkeypatch.setitem(sys.modules, "sqlglot", None)
    with pytest.raises(qam.QAMError, match=r"sqlglot: install pyqam\[export\]"):
        qam.fit("y ~ x", table(30)).to_sql("t")
