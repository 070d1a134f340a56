"""One table gives one model, whichever library or file it comes through."""

import datetime
import json
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import draw

import qam
from qam._cli.main import main
from qam._data.table import as_pandas, joined, read_column

ROWS, FIRST = 90, 1234567890123456001
DAY = datetime.datetime(2024, 3, 9, 20, tzinfo=datetime.UTC)
ORDERED = pa.dictionary(pa.int8(), pa.string(), ordered=True)
# Three values in rising order, their Arrow type, a term, and the coefficients that it must have.
KINDS = {
    "identifier": ([FIRST, FIRST + 1, FIRST + 2], pa.int64(), "factor(v)", 3),
    "unsigned": ([2**63 + 1, 2**63 + 2, 2**63 + 3], pa.uint64(), "factor(v)", 3),
    "decimal": (list(map(Decimal, ["0.10", "1.15", "7.30"])), pa.decimal128(5, 2), "v", 2),
    "long decimal": ([Decimal(10**24 + j) for j in range(3)], pa.decimal128(30), "factor(v)", 3),
    "text": (["02139", "2139", "NA"], pa.string(), "v", 3),
    "ordered": (["S", "M", "L"], ORDERED, "I(v >= 'M') + I('M' < v)", 3),
    "boolean": ([False, False, True], pa.bool_(), "v", 2),
    "date": ([datetime.date(y, 12, 31) for y in (1600, 2020, 9999)], pa.date32(), "as.Date(v)", 2),
    "zoned": (
        [DAY + datetime.timedelta(hours=hours) for hours in (0, 8, 13)],
        pa.timestamp("us", "America/Los_Angeles"),
        "I(as.Date(v) == as.Date('2024-03-09')) + I(v - mean(v))",
        3,
    ),
    "duration": ([datetime.timedelta(hours=h) for h in (1, 30, 31)], pa.duration("us"), "v", 2),
    "time": ([datetime.time(h, 30) for h in (1, 9, 23)], pa.time64("us"), "v", 2),
}


def arrow_table(kind, seed):
    """Sorted by `v`, so that no partition sees every value; with gaps if the seed is odd."""
    values, form, _, _ = KINDS[kind]
    rng = np.random.default_rng(seed)
    codes = np.sort(rng.integers(3, size=ROWS))[::-1]
    gaps = (rng.random(ROWS) < 0.1) & bool(seed % 2)
    positions = pa.array(codes, pa.int8(), mask=gaps)
    if form == ORDERED:
        column = pa.DictionaryArray.from_arrays(positions, pa.array(values), ordered=True)
    else:
        column = pa.array(values, form).take(positions)
    return pa.table({"y": codes**2 + rng.normal(size=ROWS), "v": column})


def in_memory(table):
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    usual = table.to_pandas(types_mapper=nullable.get)
    polars = pl.from_arrow(table)
    if table["v"].type == ORDERED:
        polars = polars.cast({"v": pl.String}).cast({"v": pl.Enum(["S", "M", "L"])})
    return {
        "pandas": usual,
        "pandas on Arrow": table.to_pandas(types_mapper=pd.ArrowDtype),
        "Arrow": table,
        "Arrow in pieces": pa.concat_tables([table[:30], table[30:]]),
        "a batch": table.to_batches()[0],
        "Polars": polars,
        "Polars columns": {name: polars[name] for name in polars.columns},
        "Arrow columns": {name: table[name] for name in table.column_names},
        "Dask": dd.from_pandas(usual, npartitions=3),
    }


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_every_source_gives_the_same_model(kind, seed, tmp_path):
    table, formula = arrow_table(kind, seed), f"y ~ {KINDS[kind][2]}"
    sources = in_memory(table)
    fits = {name: qam.fit(formula, source) for name, source in sources.items()}
    (tmp_path / "folder").mkdir()
    pq.write_table(table, tmp_path / "one.parquet", row_group_size=40)
    for j in range(3):
        pq.write_table(table[30 * j : 30 * j + 30], tmp_path / f"folder/{j}.parquet")
    for name in ("one.parquet", "folder"):
        assert main(["fit", formula, str(tmp_path / name), "--save", str(tmp_path / "m")]) == 0
        fits[name] = qam.load(tmp_path / "m")
    wanted = fits["Arrow"].predict(table)
    assert len(fits["Arrow"].params) == KINDS[kind][3]
    assert wanted.isna().tolist() == table["v"].is_null().to_pylist()
    for name, fit in fits.items():
        assert fit.params.index.equals(fits["Arrow"].params.index), name
        np.testing.assert_allclose(fit.predict(table), wanted, atol=1e-3, err_msg=name)
    for name, source in sources.items():
        np.testing.assert_allclose(np.asarray(fits["Arrow"].predict(source)), wanted, err_msg=name)


def test_the_newer_types_of_polars_and_arrow():
    wide = pl.Series([2**100 + 1, None, 2**100 + 2], dtype=pl.Int128)
    assert read_column("v", as_pandas(wide)).values[[0, 2]].tolist() == [2**100 + 1, 2**100 + 2]
    views = pa.array(["b", "a", "b"] * 10, pa.string_view())
    table = pa.table({"y": np.arange(30.0), "v": views})
    assert list(qam.fit("y ~ v", table).params.index) == ["Intercept", "v[T.b]"]


def test_categories_that_differ_by_partition_stay_a_factor(data):
    data["store"] = np.arange(len(data)) // 100 * 5
    parted = dd.from_pandas(data, npartitions=2).astype({"store": "category"})
    whole = qam.fit("y ~ store", data.astype({"store": "category"}))
    pd.testing.assert_series_equal(qam.fit("y ~ store", parted).params, whole.params, atol=1e-3)


def test_pieces_of_an_ordered_column_must_imply_one_order():
    def pieces(*orders):
        return [pd.Series(pd.Categorical(list(o), list(o), ordered=True)) for o in orders]

    assert list(joined(pieces("ML", "SM")).cat.categories) == ["S", "M", "L"]
    with pytest.raises(qam.QAMError, match="one order"):
        joined(pieces("SM", "SL"))


def test_long_identifiers_keep_every_digit(data):
    data["id"] = FIRST + np.arange(len(data)) % 4
    terms = f"I(id == {FIRST + 1}) + I(id %in% c({FIRST + 2}, 7)) + I(id %% 4 == 0)"
    matrix = qam.fit(f"y ~ {terms}", data).design_matrix(data[:4])
    np.testing.assert_array_equal(matrix[:, 1:], np.eye(4)[:, 1:])
    with pytest.raises(qam.QAMError, match="cannot tell long identifiers apart"):
        qam.fit("y ~ factor(id)", data).predict(data.astype({"id": float}))


def test_days_end_at_midnight_in_the_columns_zone(data):
    times = pd.date_range("2024-03-01", periods=len(data), freq="h", tz="America/Los_Angeles")
    days = [(day - datetime.date(1970, 1, 1)).days for day in times.date]
    offsets = pd.Series(
        [datetime.datetime.fromisoformat(t.isoformat()) for t in times], dtype=object
    )
    for t in (times, times.tz_localize(None), times.astype(str), offsets):
        fit = qam.fit("y ~ as.Date(t)", data.assign(t=t))
        np.testing.assert_array_equal(fit.design_matrix()[:, 1], days)
    fit = qam.fit("y ~ as.Date(t)", data.assign(t=times))
    np.testing.assert_array_equal(fit.design_matrix({"t": times.tz_convert("UTC")})[:, 1], days)
    last = qam.fit("y ~ as.Date(t)", data.assign(t=["9999-12-31", "1500-01-01"] * 200))
    assert last.design_matrix()[:2, 1].tolist() == [2932896, -171664]


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Los_Angeles", "America/Havana", "+05:30"])
def test_a_date_beside_a_zoned_time_starts_at_local_midnight(zone, data, tmp_path):
    """Havana's clocks skipped midnight on that day."""
    t = pd.Series(pd.date_range("2024-03-01", periods=len(data), freq="h", tz="UTC")).dt.tz_convert(
        zone
    )
    clock, day = t.dt.tz_localize(None), "as.Date('2024-03-10')"
    start = t[(clock >= "2024-03-10").argmax()].floor("h", nonexistent="shift_forward")
    days = (t - start).dt.total_seconds() / 86_400
    d = data.assign(t=t, due=pd.Timestamp("2024-03-10"))
    for term, wanted in {
        f"t >= {day}": days >= 0,
        "due > t": days < 0,
        f"t + 1 < ({day} + 3)": t + pd.Timedelta(days=1) < pd.Timestamp("2024-03-13", tz=zone),
        f"pmax(t - {day}, 0)": days.clip(0),
        f"pmax(t, {day}) - min(t)": days.clip(0) - days[0],
        f"as.Date(t) >= {day}": days >= 0,
        "t >= as.Date('2024-03-10', tz='UTC')": t >= pd.Timestamp("2024-03-10", tz="UTC"),
    }.items():
        qam.fit(f"y ~ I({term})", d).save(tmp_path / "m")
        new = d if zone[0] == "+" else d.assign(t=t.dt.tz_convert("Europe/Oslo"))
        found = qam.load(tmp_path / "m").design_matrix(new)[:, 1]
        np.testing.assert_allclose(found, wanted, atol=1e-9, err_msg=term)


@pytest.mark.parametrize("word", ["today", "now"])
def test_no_date_is_read_from_the_clock(word, data):
    with pytest.raises(qam.QAMError, match=f"'{word}' is not a date"):
        qam.fit("y ~ as.Date(t)", data.assign(t=["2024-01-01", word] * 200))


def test_a_list_of_records_as_a_service_receives_them():
    d = draw(300).assign(id=lambda d: 2**60 + d.index % 3, flag=lambda d: d.w > 0.5)
    d["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(d.index, "D")
    fits = qam.fit("y ~ s(x) + g + flag + factor(id) + when", d, [0.1, 0.9], missing="model")
    records = json.loads(d[:4].to_json(orient="records", date_format="iso", double_precision=15))
    del records[1]["x"]
    records[2] |= {"g": None, "id": None, "flag": None, "unused": {"a": [1]}}
    new = d[:4].astype({"id": "Int64", "flag": "boolean"})
    new.loc[1, "x"], new.loc[2, ["g", "id", "flag"]] = np.nan, None
    pd.testing.assert_frame_equal(fits.predict(records), fits.predict(new))
    pd.testing.assert_series_equal(fits[0.9].predict(records[:1]), fits[0.9].predict(new[:1]))
    assert fits.predict([]).shape == (0, 2)
    faults = {"item 1 is 3": [records[0], 3], "needs the column 'x'": [records[1] | {"X": 0.5}]}
    for message, wrong in (faults | {"'x' must hold only": [records[0] | {"x": [1, 2]}]}).items():
        with pytest.raises(qam.QAMError, match=message):
            fits.predict(wrong)
