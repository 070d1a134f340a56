"""Formula functions, names and labels in an export."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import sqlglot
from engines import DATABASES, assert_exports_agree, exported, query
from sqlglot import exp

import qam
from qam._export.dialects import Dialect
from qam._formula.functions import FUNCTIONS, OPERATORS

pytestmark = pytest.mark.filterwarnings("ignore::qam.QAMWarning")

SMOOTH = [
    *(
        f"{name}(u)"
        for name in ("sqrt", "log", "log2", "log10", "qlogis", "qnorm", "asin", "acos", "np.log")
    ),
    *(
        f"{name}(x)"
        for name in ("abs", "exp", "expm1", "sin", "cos", "sinh", "cosh", "tanh", "asinh")
    ),
    *(
        "atan(9 * x)",
        "tan(u)",
        "log1p(u)",
        "plogis(x)",
        "pnorm(x)",
        "log(u, 3)",
        "log(u, base=k + 5)",
        "qnorm(u^20)",
    ),
    *(
        "I(x^3)",
        "I(u^x)",
        "I(2**x)",
        "I(-x / u + pi)",
        "I(1 / (k + 0.5))",
        "I(k / 2)",
        "I((x < 0)^2 - -u)",
    ),
    *("scale(x):center(u)", "I((x - mean(x)) / sd(u) * (max(x) - min(u)))", "as.numeric(digits)"),
]
STEPPED = [
    *(f"{name}(k / 2)" for name in ("sign", "floor", "ceil", "ceiling", "trunc", "round")),
    *(
        "round(x, 1)",
        "round(25 * k, -1)",
        "floor(log10(10^k))",
        "floor(log2(2^k))",
        "I(k %% 0.1)",
        "I(k %/% 0.1)",
    ),
    *(
        "I(x %% -2)",
        "I(k %/% 3)",
        "pmin(x, u)",
        "pmax(log(abs(k)), -1)",
        "pmin(1 / abs(k), 2)",
        "I(log(abs(k)) < 1)",
    ),
    *(
        "ifelse(x > 0, log(x), u)",
        "ifelse(k, 1, 0):x",
        "I(x >= 0 & u <= 0.5 | !flag)",
        "I(k != 1)",
        "I(k == 2)",
    ),
    *(
        "I(k %in% c(1, 3))",
        "I(k %in% -2:0)",
        "I(g %in% c('a', 'c')):u",
        "I(g == 'b'):x",
        "I('a' != g):k",
        "I(g == h)",
    ),
    *(
        "I(size >= 'M'):x",
        "I(ordered(g, levels=c('c', 'a', 'b')) < 'b')",
        "I(flag + 1):u",
        "I(coded == 2)",
    ),
    *(
        "is.na(some)",
        "ifelse(is.na(some), 0, log(some - 2))",
        "I(!is.na(some) & log(some - 2) > -1)",
    ),
]
LABELS = [
    *(
        "factor(k)",
        "as.factor(round(u, 1))",
        "C(g, Treatment('b'))",
        "relevel(h, ref='c')",
        "size",
        "flag",
        "coded",
    ),
    *(
        "interaction(g, k > 0, coded)",
        "interaction(dotted, h, sep='.')",
        "s(g:factor(k), bs='re')",
        "factor(long)",
    ),
    *(
        "ifelse(x > 1, 'high', ifelse(flag, g, 'low'))",
        "factor(digits, levels=c('1', '2', '10'))",
        "factor(k %% 2 == 0)",
    ),
]
CLOCKS = [
    f"{name}(WHEN)"
    for name in ("hour", "yday", "year", "time.of.day", "day.of.year", "as.Date", "day.of.week")
]
CLOCKS += [
    "wday(WHEN, week_start=3):u",
    "month(WHEN, label=TRUE)",
    "month(WHEN):u",
    "I(wday(WHEN, label=TRUE) > 'Tue'):x",
]
CLOCKS += [
    "I(WHEN >= as.Date('2020-03-29')):x",
    "I(WHEN - day):u",
    "hour(WHEN - 0.25, tz='America/St_Johns')",
]


def table(rows=900):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(
        {"x": rng.normal(size=rows), "u": rng.random(rows), "k": rng.integers(-3, 5, rows)}
    )
    for name, labels in {
        "g": "abc",
        "h": "bcd",
        "digits": ("1", "2", "10"),
        "dotted": ("a", "a.b", "b."),
    }.items():
        d[name] = rng.choice(list(labels), rows)
    days = rng.choice(
        pd.to_datetime(
            ["1904-02-27", "1969-12-30", "2000-02-27", "2020-03-27", "2020-10-23", "2096-12-29"]
        ),
        rows,
    )
    when = pd.Series(days) + pd.to_timedelta(rng.integers(4 * 48, size=rows) * 30, "min")
    return d.assign(
        flag=rng.random(rows) < 0.4,
        size=pd.Categorical(rng.choice(list("SML"), rows), list("SML"), ordered=True),
        coded=pd.Categorical(rng.integers(1, 4, rows)),
        long=2**60 + rng.integers(3, size=rows),
        some=np.where(rng.random(rows) < 0.3, np.nan, 2 + rng.random(rows)),
        plain=when,
        zoned=when.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"),
        day=when.dt.normalize() + pd.to_timedelta(rng.integers(96, size=rows) * 30, "min"),
        span=pd.to_timedelta(rng.integers(10**6, size=rows), "s"),
        clock=[datetime.time(*divmod(int(j), 60)) for j in rng.integers(1440, size=rows)],
        y=rng.normal(size=rows),
    )


@pytest.mark.parametrize(
    "terms",
    [SMOOTH[::2], SMOOTH[1::2], STEPPED[::2], STEPPED[1::2], LABELS[:7], LABELS[7:], ["clock"]]
    + [[term.replace("WHEN", name) for term in CLOCKS] for name in ("plain", "zoned")],
    ids=lambda terms: terms[0],
)
def test_every_function(terms):
    """Each term is a random slope or effect of its own size, so that none is lost as a repeat of others."""
    d = table()
    fit = qam.fit(f"y ~ {' + '.join(terms)}", d)
    (estimate,) = fit._estimates
    assert len(fit.terms) == len(terms) + 1
    estimate.params[:] = np.random.default_rng(0).normal(size=len(estimate.params)) / (
        fit.design_matrix(d).std(axis=0) + 0.1
    )
    assert_exports_agree(fit, d.drop(columns="span"))


def test_no_function_is_forgotten():
    text = " ".join([*SMOOTH, *STEPPED, *LABELS, *CLOCKS])
    assert not [name for name in FUNCTIONS if f"{name}(" not in text]
    assert not [operator for operator in OPERATORS if operator not in text]


def test_a_duration_which_sqlite_lacks():
    fit = qam.fit("y ~ span", d := table(100))
    assert_exports_agree(fit, d, [*(name for name in DATABASES if name != "sqlite"), "onnx"])
    with pytest.raises(qam.QAMError, match=r"'span' holds a duration.*sqlite"):
        fit.to_sql("t", "sqlite")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(mine(x))", r"mine\(\) is your own function"),
        ("log(u)", r"log\(\) is your own function"),
        ("I(g < 'b')", "an order of its own"),
        ("hour(offset)", "no named zone"),
        ("factor(long) + I(long %% 2)", "both as a label and as a number"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(term, message, tmp_path):
    d = table(100)
    d["offset"] = d.zoned.dt.tz_convert(datetime.timezone(datetime.timedelta(hours=2)))
    fit = qam.fit(f"y ~ k + {term}", d, functions={"mine": np.tanh, "log": np.sqrt})
    with pytest.raises(qam.QAMError, match=message):
        fit.to_sql("t")
    with pytest.raises(qam.QAMError, match=message):
        fit.to_onnx(tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


AWKWARD = [
    "it's",
    'a"b',
    "back\\",
    "\\'; --",
    "/* x",
    "*/",
    "-- y\nz",
    "`]",
    "{0} %s $$ ?",
    "é 漢",
    "A",
    "a",
    "a ",
    "NULL",
]


def awkward_model(repeats):
    """With more than 32 labels, they are a table and not a CASE."""
    labels, rng = (
        [f"{label}{j or ''}" for j in range(repeats) for label in AWKWARD],
        np.random.default_rng(0),
    )
    d = pd.DataFrame({AWKWARD[3]: labels * 6}).assign(
        **{n: rng.random(len(labels) * 6) for n in ('a"b', "select", "R")}
    )
    d["y"] = d.index % len(labels) + d["select"]
    return qam.fit("y ~ .", d), d.assign(**{"*/ key": d.index}), labels


@pytest.mark.parametrize("repeats", [1, 3])
def test_names_and_labels_stay_text_on_real_engines(repeats):
    fit, d, _ = awkward_model(repeats)
    assert_exports_agree(fit, d)
    for database in DATABASES:
        for name in ('x"; --.y', "columns", "Variables"):
            found = query(
                database, fit.to_sql([name], database, keep="*/ key", contributions=True), d, name
            )
            assert list(found.columns) == ["*/ key", "q0.5", *fit.terms]
            np.testing.assert_allclose(found["q0.5"], fit.predict(d))


@pytest.mark.parametrize("repeats", [1, 3])
def test_names_and_labels_stay_text_in_every_dialect(repeats):
    fit, d, labels = awkward_model(repeats)
    for dialect in sorted(
        {name.lower() for name in sqlglot.dialects.DIALECTS} - {"dax", "prql", "solr", "tableau"}
    ):
        (tree,) = sqlglot.parse(fit.to_sql("my db.t's", dialect), dialect)
        texts = {
            node.this
            for node in tree.find_all(exp.Literal, exp.National)
            if node.is_string or node.key == "national"
        }
        assert texts - {"NaN"} == set(labels), dialect
        assert {node.name for node in tree.find_all(exp.Column)} >= set(d.columns[:4]), dialect
        assert ("my db", "t's") in {(node.db, node.name) for node in tree.find_all(exp.Table)}, (
            dialect
        )


def test_the_empty_string_may_be_a_label():
    d = table(400).assign(g=lambda d: d.g.map({"a": "", "b": "b"}), y=lambda d: d.y + (d.g == ""))
    d = d[["y", "g"]]
    fit = qam.fit("y ~ g", d, missing="model")
    assert fit.predict(d).nunique() == 3
    assert_exports_agree(fit, d, DATABASES)
    assert_exports_agree(fit, d.fillna({"g": "(missing)"}), ["onnx"], fit.predict(d))


def test_warehouse_dialects_parse_with_dates_and_copied_rows():
    d = table(200)
    fits = qam.fit("y ~ s(x, k=5) + hour(zoned) + plain + flag", d, [0.1, 0.9])
    for dialect in (
        "bigquery",
        "snowflake",
        "spark",
        "redshift",
        "mysql",
        "trino",
        "tsql",
        "clickhouse",
    ):
        assert (
            len(sqlglot.parse_one(fits.to_sql("t", dialect, new_levels="typical"), dialect).selects)
            == 2
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dialect": "duck"}, "dialect.*duckdb"),
        ({"table": "a..b"}, "table must be a name"),
        ({"table": pd.DataFrame()}, "table must be a name"),
        ({"table": "a\0"}, "cannot be written"),
        ({"keep": 1}, "keep must name"),
        ({"keep": "Q0.5"}, "two columns named"),
        ({"contributions": "x"}, "True or False"),
        ({"new_levels": "x"}, "new_levels"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(qam.QAMError, match=message):
        qam.fit("y ~ x", table(30)).to_sql(**{"table": "t"} | arguments)


def test_sqlite_reads_numbers_in_text_and_never_takes_other_text_for_zero():
    fit = qam.fit("y ~ x", table(30))
    found = query("sqlite", fit.to_sql("t", "sqlite"), pd.DataFrame({"x": ["1.5", "n/a", ""]}))
    np.testing.assert_allclose(found["q0.5"], fit.predict({"x": [1.5, np.nan, np.nan]}))
    assert Dialect.named("PostgreSQL").name == "postgres"


@pytest.mark.parametrize("database", DATABASES)
def test_a_time_with_the_wrong_kind_of_zone_is_refused(database):
    naive = pd.DataFrame({"t": pd.date_range("2023-01-01", periods=200, freq="7h")})
    zoned = naive.assign(t=naive.t.dt.tz_localize("Asia/Tokyo"))
    for one, other in ((naive, zoned), (zoned, naive)):
        fit = qam.fit("y ~ hour(t)", one.assign(y=np.sin(np.arange(200))), missing="model")
        assert_exports_agree(fit, one, [database])
        assert np.isnan(exported(database, fit, other)).all()


def test_what_sqlite_cannot_read_is_refused_and_not_missing():
    d = table(300)[["y", "x", "plain", "flag"]]
    fit = qam.fit("y ~ x + plain + flag", d, missing="model")
    good = {"x": 0.5, "plain": "2023-02-28 12:00", "flag": 1}
    wrong = {"x": ["8,5", "abc"], "flag": ["true", 0.4]}
    wrong["plain"] = ["2023", "12:00", "2023-02-31 12:00", "01/05/2023", 1672531200]
    rows = [good, good | {"x": ""}, *(good | {n: x} for n, own in wrong.items() for x in own)]
    found = exported("sqlite", fit, pd.DataFrame(rows, dtype=object))[:, 0]
    assert found[:2] == pytest.approx(fit.predict([good, good | {"x": None}]).to_numpy())
    assert np.isnan(found[2:]).all()


@pytest.mark.parametrize("labels", [("10", "2.5"), ("10.0", "2.5")])
def test_labels_in_digits_match_floats(labels):
    d = pd.DataFrame({"g": np.tile(labels, 50), "y": np.arange(100) % 2 + np.sin(np.arange(100))})
    databases = [name for name in DATABASES if name != "postgres" or "10" in labels]
    assert_exports_agree(qam.fit("y ~ g", d), pd.DataFrame({"g": [10, 2.5, None]}), databases)


def test_a_fraction_is_no_boolean_and_case_tells_no_columns_apart():
    d = table(200).assign(X=lambda d: d.x**2)
    for database in DATABASES:
        found = exported(database, qam.fit("y ~ flag", d), pd.DataFrame({"flag": [1, 0.4]}))
        assert np.isnan(found[:, 0]).tolist() == [False, True]
    with pytest.raises(qam.QAMError, match="cannot tell the columns 'x' and 'X' apart"):
        qam.fit("y ~ x + X", d).to_sql("t", "duckdb")


def test_sqlite_looks_a_label_up_in_an_index():
    d = pd.DataFrame({"g": [f"a{j % 300}" for j in range(1500)], "y": np.arange(1500) % 300})
    sql = qam.fit("y ~ s(g, bs='re')", d.assign(y=d.y + np.sin(d.index))).to_sql("t", "sqlite")
    joins = [
        step for step in query("sqlite", f"EXPLAIN QUERY PLAN {sql}", d).detail if "t1" in step
    ]
    assert joins
    assert all("INDEX" in step for step in joins)


def test_one_record_may_omit_what_the_model_can_do_without():
    d = table(300).rename(columns={"x": "weight"})
    fit = qam.fit("y ~ weight + flag + plain", d, missing="model")
    one, other = (
        {"flag": True, "plain": "2023-01-05"},
        {"flag": 1, "plain": datetime.date(2023, 1, 5)},
    )
    assert fit.predict([one]).equals(fit.predict([one | {"weight": None}]))
    both = fit.predict([one | {"weight": Decimal("0.5")}, other | {"weight": 0.5}])
    assert both[0] == both[1]
    with pytest.raises(qam.QAMError, match="needs the column 'weight'"):
        fit.predict([one | {"Wieght": 0.5}])
