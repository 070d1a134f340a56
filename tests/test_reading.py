import argparse
import csv
import datetime
import gzip
import io
import sys
import uuid
import zipfile
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qam import QAMError, QAMWarning
from qam._cli.reading.files import read_table
from qam._cli.reading.options import ReadOptions, Wanted, add_arguments, from_arguments
from qam._data.table import read_column

CLEAN = "y,x,town\n1.5,10,Köln\n-2.25,,Bonn\n3.0,1200,Köln\n"
EXPECTED = pd.DataFrame(
    {"y": [1.5, -2.25, 3.0], "x": [10, np.nan, 1200], "town": ["Köln", "Bonn", "Köln"]}
).astype({"town": "category"})


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, kinds=None, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        wanted = Wanted(columns or (), kinds or {}, others=columns is None)
        return read_table(str(path), ReadOptions(**options), wanted).reset_index(drop=True)

    return read


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("columns", [None, ["y", "x", "town"]])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace(",,", ",#N/A,").replace("1200", '"1,200"'),
        CLEAN.replace("y,x,town", ' "y" , x ,town\xa0'),
        "Sales, by town\nExported:,2024-01-01\n\n" + CLEAN,
        "Sales,,\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "y;x;town\n1,5;10;Köln\n−2,25;-;Bonn\n3;1.200;Köln\n",
    ],
)
def test_saved_forms_give_the_clean_result(read, content, columns):
    pd.testing.assert_frame_equal(read(content, columns), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("y\nKöln\n".encode("cp1252"), "--encoding cp1252", {"encoding": "cp1252"}, ["Köln"]),
        ("y;x\n1.234;1\n987;2\n", "--decimal", {"decimal": ","}, [1234, 987]),
        ('y,x\n"1,234",1\n', "--decimal", {"decimal": "."}, [1234]),
        ("y\n01/02/2024\n", "--date-order", {"date_order": "dmy"}, [pd.Timestamp("2024-02-01")]),
        ("y\n1\n2\nten\n", "row 4: 'ten'.*--factor", {"factor": ("y",)}, ["1", "2", "ten"]),
        ("y\n1\nten\n", "--na", {"na": ("ten",)}, [1, np.nan]),
        ("y\nEU\nNA\n", "--factor", {"factor": ("y",)}, ["EU", "NA"]),
        ("g,y\na,1\nb,2\nTotal,3\n", "--last-row 3", {"last_row": 3}, [1, 2]),
        ("g,y\na,1\nTotal,3\n", "--last-row 3", {"last_row": 3}, [1, 3]),
        ("g,y\na,1\nb,2\nc,3\nd,4\n,10\n", "--last-row 5", {"last_row": 5}, [1, 2, 3, 4]),
        ("g,y\na,1\nSource: us\n", "--last-row 2", {"last_row": 2}, [1]),
        ("y,2020\n1,2\n", "--header-row", {"header_row": 1}, [1]),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(read, content, message, options, expected):
    with pytest.raises(QAMError, match=message):
        read(content)
    np.testing.assert_equal(read(content, **options)["y"].tolist(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("y,x\n", "no rows"),
        ("y,x\n1,2\n1,2,3\n4,5\n", "Row 3 has 3 cells"),
        ("y,x\n1,2\n1\n4,5\n", "Row 3 has 1 cell"),
        ("y,y\n1,2\n", "2 columns named 'y'"),
        ('y,x\n1,"a\n2,b\n', "Row 2 has a quote"),
        ("y;x\n1.5;1\n2.5;1\n2,5;2\n", "row 4.*decimal mark"),
        ("y\n1.5 kg\n2.5 kg\n", "not a plain number"),
        ("y\n5%\n0.2\n", "one unit"),
        ("y\n1\n2\n1_0\n", "not a number"),
        ("y\n2024-02-30\n", "not a valid date"),
        ("y\n2024-02-03\nsoon\n", "not a date"),
        ("y\n2024-02-03 10:00Z\n2024-02-03 11:00\n", "time zone"),
        ("g,y\na,1\na Total,1\nb,2\n", "totals"),
        ("y\n2024-02-03\ntoday\n2024-02-04\n", "'today' is not a date"),
        ("y\n01.01.20\n01.02.20\n13.13.20\n", "not a valid date"),
        ("y\n2024-02-03 24:01\n", "not a valid date or time"),
        (b"\xd0\xcf\x11\xe0broken", "not a readable workbook"),
        (b"PK\x03\x04broken", "xlsx"),
        (b"PAR1\x15broken", "Parquet"),
    ],
)
def test_refusals_name_the_cause_in_one_line(read, content, message):
    with pytest.raises(QAMError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value)
    assert "data: " in str(caught.value)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,5", "2,25"], [1.5, 2.25]),
        (["$1,200.50", "($3.00)"], [1200.5, -3]),
        (["1 200,5", "7"], [1200.5, 7]),
        (["1.1%", "50%"], [0.011, 0.5]),
        (["9007199254740993"], [9007199254740993]),
        (["TRUE", "false"], [True, False]),
        (["None", "Mild"], ["None", "Mild"]),
        (["9:30", "1:15 PM"], [datetime.time(9, 30), datetime.time(13, 15)]),
        (["18.00.00", "9.30.15"], [datetime.time(18), datetime.time(9, 30, 15)]),
        (["2024-02-29 24:00", "1 March 2024 0:00"], [pd.Timestamp("2024-03-01")] * 2),
        (["36:00:00", "1 days 01:00:00"], [pd.Timedelta(hours=36), pd.Timedelta(hours=25)]),
        (["5 March 2024", "Mar 5th, 2024", "05-Mar-24"], [pd.Timestamp("2024-03-05")] * 3),
        (["3/25/2024 1:05 PM", "2024-03-25T13:05"], [pd.Timestamp("2024-03-25 13:05")] * 2),
        (["2024-03-25 13:00+01:00", "2024-03-25 12:00Z"], [pd.Timestamp("2024-03-25 12:00Z")] * 2),
    ],
)
def test_values(read, cells, expected):
    assert read("y\n" + "".join(f'"{cell}"\n' for cell in cells))["y"].tolist() == expected


def test_one_column_with_decimal_commas(read):
    assert read("y\n1,5\n2,25\n")["y"].tolist() == [1.5, 2.25]


def test_numbers_round_trip(read):
    values = np.random.default_rng(0).lognormal(0, 50, 2000).tolist()
    assert read("y\n" + "\n".join(map(repr, values)))["y"].tolist() == values


def test_trouble_in_other_columns_does_not_matter(read):
    frame = read(b"y,a,a,d\n1,K\xf6ln,1,01/02/2024\n2,b,x,01/03/2024\n", ["y", "absent"])
    assert list(frame) == ["y", "a", "d"]
    assert frame["y"].tolist() == [1, 2]


def test_kinds_from_a_model(read):
    frame = read("g,b,d\n007,1,\n1.50,no,\n", kinds={"g": "factor", "b": "boolean", "d": "date"})
    assert frame["g"].tolist() == ["007", "1.50"]
    assert frame["b"].tolist() == [True, False]
    assert frame["d"].isna().all()
    with pytest.raises(QAMError, match="'a' is not a number"):
        read("x\na\n", kinds={"x": "number"})


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    found = read_table("-", ReadOptions(), Wanted(others=True))
    pd.testing.assert_frame_equal(found, EXPECTED.set_axis([2, 3, 4]))


def test_workbook(read):
    day = datetime.datetime(2024, 2, 1)
    rows = [["Title"], [], [None, "y", "d", "f"], [None, 1.234, day, "=1+1"], [None, "2,5", day]]
    content = workbook(Notes=[["Read me"]], Data=rows)
    frame = read(content, ["y", "d"])
    assert frame["y"].tolist() == [1.234, 2.5]
    assert frame["d"].tolist() == [day, day]
    with pytest.raises(QAMError, match="--sheet"):
        read(content)
    with pytest.raises(QAMError, match="no saved result"):
        read(content, sheet="data")


def test_parquet(read):
    pytest.importorskip("pyarrow")
    pd.testing.assert_frame_equal(read(EXPECTED.to_parquet()), EXPECTED)
    assert read(EXPECTED.to_parquet(), ["x"], {"x": "factor"})["x"].dtype == "category"
    text = pd.DataFrame({"y": ["02139", "NA", "1", "x", " a"]})
    assert read(text.to_parquet())["y"].tolist() == text["y"].tolist()
    with pytest.raises(QAMError, match="not a number"):
        read(text.to_parquet(), kinds={"y": "number"})


@pytest.mark.parametrize(
    ("module", "content"), [("python_calamine", b"PK\x03\x04"), ("pyarrow", b"PAR1\x15")]
)
def test_absent_extra(read, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(QAMError, match=r"pyqam\[files\]"):
        read(content)


def test_flags():
    add_arguments(parser := argparse.ArgumentParser())
    assert from_arguments(parser.parse_args([])) == ReadOptions()
    given = parser.parse_args(["--delimiter", "tab", "--na", "-999", "--na", "x"])
    assert from_arguments(given) == ReadOptions(delimiter="\t", na=("-999", "x"))


@pytest.mark.parametrize("bands", [["5-", "10-", "15-"], ["0", "5-", "10-"], ["0.5-", "1.5-", "3"]])
def test_open_bands_are_not_negative_numbers(read, bands):
    content = "y\n" + "\n".join(bands)
    with pytest.raises(QAMError, match="--factor 'y'"):
        read(content)
    assert read(content, factor=("y",))["y"].tolist() == bands
    assert read(content, decimal=".")["y"][1] == -float(bands[1][:-1])
    assert read("y\n12.50-\n3.00")["y"].tolist() == [-12.5, 3]


@pytest.mark.parametrize("gap", ["", "NA"])
@pytest.mark.parametrize("first", [1234567890123456001, 2**63 + 1, 10**24 + 1])
def test_long_identifiers_stay_whole(read, first, gap):
    column = read(f"y,x\n{first},1\n{gap},2\n{first + 1},3\n")["y"]
    assert column.dropna().tolist() == [first, first + 1]


@pytest.mark.parametrize(
    ("name", "label", "page"),
    [("Größe", "Köln", "cp1252"), ("Długość", "Łódź", "cp1250"), ("身長", "東京", "cp932")],
)
def test_a_code_page_that_the_names_confirm_is_accepted(read, name, label, page):
    content = f"{name},g\n1,{label}\n2,x\n".encode(page)
    assert read(content, [name, "g"])["g"][0] == label
    with pytest.raises(QAMError, match="--encoding"):
        read(content, ["g"])


def test_a_code_page_in_doubt_is_named(read):
    with pytest.warns(QAMWarning, match="read as cp1252.*cp1250"):
        assert read("Durée,g\n1,crème\n".encode("cp1252"), ["Durée", "g"])["g"][0] == "crème"


@pytest.mark.parametrize("results", [None, [2, 0, 4]])
def test_formulas_that_were_never_calculated_are_refused(read, results):
    book = pytest.importorskip("xlsxwriter").Workbook(stream := io.BytesIO())
    sheet = book.add_worksheet()
    sheet.write_row(0, 0, ["x", "y"])
    for j, x in enumerate([1, 0, 2]):
        sheet.write(j + 1, 0, x)
        sheet.write_formula(j + 1, 1, f"=2*A{j + 2}", None, results[j] if results else 0)
    book.close()
    assert read(stream.getvalue(), ["x"])["x"].tolist() == [1, 0, 2]
    if results:
        assert read(stream.getvalue())["y"].tolist() == results
    else:
        with pytest.raises(QAMError, match="'y', row 2 is a formula"):
            read(stream.getvalue())


def test_parquet_checksums_are_verified(read):
    pytest.importorskip("pyarrow")
    options = {"compression": None, "use_dictionary": False, "write_page_checksum": True}
    content = pd.DataFrame({"y": np.arange(100.0)}).to_parquet(**options)
    with pytest.raises(QAMError, match="damaged"):
        read(content.replace(np.float64(50).tobytes(), np.float64(51).tobytes()))


@pytest.mark.parametrize("seed", range(40))
def test_any_table_comes_back_or_its_ragged_row_is_named(read, seed):
    """Regular files go straight to pandas, and the others row by row; both must agree with `csv`."""
    rng = np.random.default_rng(seed)
    delimiter, newline = rng.choice(list(",;\t")), rng.choice(["\n", "\r\n", "\r"])
    words = rng.choice(["a", "b c", 'say "x"', "p,q;r", "two\nlines", "é", '5" nail'], 3)
    rows = [[j, rng.choice(words), rng.choice(["", "u"]), j / 4] for j in range(300)]

    def text(rows):
        quoting = [csv.QUOTE_MINIMAL, csv.QUOTE_ALL][seed % 2 or newline == "\r"]
        stream = io.StringIO()
        writer = csv.writer(stream, delimiter=delimiter, lineterminator=newline, quoting=quoting)
        writer.writerows([["i", "g", "u", "x"], *rows])
        return stream.getvalue()

    gaps = [[], [[]], [[""] * 4]][seed % 3]
    frame = read(text(rows[:250] + gaps + rows[250:]), ["i", "g", "x"])
    assert frame[["i", "g", "x"]].to_numpy().tolist() == [[i, g, x] for i, g, _, x in rows]
    rows[260], rows[270] = rows[260][:3], [*rows[270], 1]
    with pytest.raises(QAMError, match="Row 262 has 3 cells"):
        read(text(rows), ["i"])


def test_a_stray_word_far_down_is_found(read):
    with pytest.raises(QAMError, match="row 502: 'oops'"):
        read("y,x\n" + "1.5,1\n" * 500 + "oops,2\n")
    assert read("y;x\n" + "1,5;1\n" * 500 + "1.200;2\n")["y"].iloc[-1] == 1200


@pytest.mark.parametrize("end", ["24:00", "24:00:00", "24.00.00"])
def test_an_hour_that_ends_at_24_is_the_last_of_its_day(read, end):
    column = read_column("y", read(f"y\n0:00\n23:30\n{end}\n")["y"])
    assert (column.kind, column.values.tolist()) == ("time", [0, 23.5, 24])


@pytest.mark.parametrize(
    "cell", ['"late, cold;"', '"' + "long; " * 40_000 + '"', '"a\rb"', '"a;""b"'], ids=len
)
@pytest.mark.parametrize("row", [0, 29_999])
def test_no_valid_cell_upsets_the_csv_module(read, cell, row):
    csv.field_size_limit(131_072)  # its default
    lines = [f"{j},{cell if j == row else 'ok'}\n" for j in range(30_000)]
    assert read("y,note\n" + "".join(lines), ["y"])["y"].tolist() == list(range(30_000))


def rewritten(content, *changes):
    source, stream = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as target:
        for name in source.namelist():
            target.writestr(
                name, reduce(lambda xml, c: xml.replace(*c), changes, source.read(name))
            )
    return stream.getvalue()


def formatted(values, form, **options):
    book = pytest.importorskip("xlsxwriter").Workbook(stream := io.BytesIO(), options)
    sheet = book.add_worksheet()
    sheet.write(0, 0, "y")
    sheet.write_column(1, 0, values, book.add_format({"num_format": form}))
    book.close()
    return stream.getvalue()


@pytest.mark.parametrize(
    "form", [14, 27, 31, 36, 55, 58, 'yyyy"年"m"月"d"日"', '[$-411]ggge"年"m"月"']
)
def test_a_serial_with_a_date_format_is_a_date(read, form):
    days = ["2024-01-01", "2024-01-01 12:00", "1899-12-29", "1872-08-12 18:00"]
    found = read(formatted([45292, 45292.5, -1, -10_000.25], form))["y"]
    assert found.tolist() == list(map(pd.Timestamp, days))
    on_a_mac = read(formatted([2, -5], form, date_1904=True))["y"]
    assert on_a_mac.tolist() == [pd.Timestamp("1904-01-03"), pd.Timestamp("1903-12-27")]


def test_a_workbooks_hours_may_end_at_24(read):
    column = read_column("y", read(formatted([1 / 24, 0.5, 1], "h:mm"))["y"])
    assert (column.kind, column.values.tolist()) == ("time", [1, 12, 24])


@pytest.mark.parametrize("is_strict", [False, True])
def test_a_workbooks_errors_are_missing_and_its_escapes_are_read(read, is_strict):
    rows = [["g", "y", "f"], ["a_x000D_", 1, "=1"], ["#REF!", "#DIV/0!"], ["_x005F_x000D_", 3]]
    old, new = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
    names = ((b"spreadsheetml/", b"main"), (b"officeDocument/", b"relationships"))
    strict = [(old + a + b"2006/" + b, new + a + b) for a, b in names]
    content = rewritten(workbook(Data=rows), *strict * is_strict)
    frame = read(content, ["g", "y"])
    np.testing.assert_equal(
        [frame.g.tolist(), frame.y.tolist()], [["a", np.nan, "_x000D_"], [1, np.nan, 3]]
    )
    with pytest.raises(QAMError, match="'f', row 2 is a formula"):
        read(content)


def test_a_last_row_of_formulas_with_no_results_is_not_lost(read):
    with pytest.raises(QAMError, match="'y', row 4 is a formula"):
        read(workbook(Data=[["y"], [1], [2], ["=1+2"]]))


@pytest.mark.parametrize("has_arrow_schema", [True, False])
def test_parquet_keeps_the_meaning_that_pandas_gave_it(read, has_arrow_schema):
    written = pd.DataFrame(
        {
            "size": pd.Categorical(["L", None, "M"], ["S", "M", "L"], ordered=True),
            "label": pd.Categorical(["a", "b", "a"], ["b", "a"]),
            "month": pd.PeriodIndex(["2020-01", None, "2021-07"], freq="M"),
            "wait": pd.to_timedelta([1, None, 30], unit="h"),
            "t": pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"),
        }
    )
    table = pa.table(written)
    with pq.ParquetWriter(
        stream := io.BytesIO(), table.schema, store_schema=has_arrow_schema
    ) as file:
        file.write_table(table, row_group_size=2)
        file.add_key_value_metadata({"pandas": table.schema.metadata[b"pandas"].decode()})
    found = read(stream.getvalue())
    pd.testing.assert_frame_equal(found.drop(columns="t"), written.drop(columns="t"))
    assert list(map(str, found.t)) == list(map(str, written.t))


def test_an_order_that_parquet_did_not_store_is_not_invented(read):
    written = pd.DataFrame({"y": pd.Categorical(list("LSM"), list("SML"), ordered=True)})
    with pytest.warns(QAMWarning, match="order of the levels of 'y'"):
        assert read(written.to_parquet(use_dictionary=False))["y"].dtype != "category"


def test_sparks_far_dates_and_uuids(read):
    days = [datetime.datetime(9999, 12, 31), datetime.datetime(1, 1, 1), None]
    ids = [uuid.UUID(int=1), None, uuid.UUID(int=2**127)]
    table = pa.table({"t": days, "id": pa.array([one and one.bytes for one in ids], pa.uuid())})
    pq.write_table(table, stream := io.BytesIO(), flavor="spark", store_schema=False)
    found = read(stream.getvalue())
    assert found.t.tolist()[:2] == days[:2]
    for column in (found.id, pd.Series(ids)):
        assert read_column("id", column).values.categories.tolist() == [str(ids[0]), str(ids[2])]
