"""A folder of Parquet files gives what pyarrow.dataset gives, and says what it leaves out."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import qam
from qam._cli.main import main
from qam._cli.reading.folders import read_folder
from qam._cli.reading.options import ReadOptions, Wanted
from qam._data.partitions import stacked


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, table in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(table), name)


def read(location="h", **options):
    frame = read_folder(location, ReadOptions(**options), Wanted(others=True))
    return stacked([part.compute() for part in frame.to_delayed()])


def test_the_files_are_those_that_pyarrow_reads():
    names = "h/a.parquet h/000000_0 h/c.parquet.gzip h/in/d.pq o/e h/.g.parquet"
    write({name: {"x": [j, j]} for j, name in enumerate(names.split())})
    Path("h/linked").symlink_to("../o")
    Path("h/_SUCCESS").touch()
    wanted = ds.dataset("h").to_table()["x"].to_pylist()
    Path("h/in/up").symlink_to("..")  # pyarrow would go round 40 times
    assert read().x.to_dict() == dict(enumerate(wanted, 1))
    assert read("h/*").x.count() > read("h/*.parquet").x.count() >= 2


def test_whatever_is_left_out_is_named():
    write({"h/a.parquet": {"x": [1], "y": [2]}, "h/b.parquet": {"y": [3]}})
    Path("h/notes.txt").write_text("x,y")
    write({"h/_old/c.parquet": {"x": [1]}})
    with pytest.warns(qam.QAMWarning) as said:
        assert read().x.isna().tolist() == [False, True]
    assert "not Parquet files" in str(said[0].message) and re.search(
        "_old.*notes.txt", str(said[0].message)
    )
    assert "'x' is missing" in str(said[1].message) and "b.parquet" in str(said[1].message)
    Path("h/unmounted").symlink_to("nowhere")
    with pytest.raises(qam.QAMError, match="unmounted"):
        read()


DAY = pd.Timestamp("2024-01-01")


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [
        ([1, 2], [2.5, None], [1, 2, 2.5]),
        (pa.array([1], pa.int8()), [2**60 + 1, None], [1, 2**60 + 1]),
        (pa.nulls(1), ["a"], ["a"]),
        (pa.array(["b"]).dictionary_encode(), pa.array(["a"], pa.large_string()), ["b", "a"]),
        ([1], ["2"], [1, 2]),
        ([True], [2], [1, 2]),
        ([DAY.date()], [DAY.replace(hour=6)], [DAY, DAY.replace(hour=6)]),
    ],
)
def test_a_column_has_one_type_in_all_files(first, second, wanted):
    write({"h/a.parquet": {"x": first}, "h/b.parquet": {"x": second}})
    assert read().x.dropna().tolist() == wanted


def test_types_that_would_change_a_value_are_not_forced():
    write({"h/a.parquet": {"x": [7]}, "h/b.parquet": {"x": ["007"]}})
    assert read(factor=("x",)).x.tolist() == ["7", "007"]
    write({"h/a.parquet": {"x": [DAY]}, "h/b.parquet": {"x": [DAY.tz_localize("Asia/Tokyo")]}})
    with pytest.raises(qam.QAMError, match=r"zone in .*b\.parquet, and none in .*a\.parquet"):
        read()


@pytest.mark.parametrize(
    "texts",
    [
        ["01", "09", "10"],
        ["-1", "2", "10"],
        ["1", "2", "x"],
        ["a%2Fb", "c d", "__HIVE_DEFAULT_PARTITION__"],
    ],
)
def test_a_key_has_the_type_that_pyarrow_gives_it(texts):
    write({f"h/k={text}/a.parquet": {"x": [j]} for j, text in enumerate(texts)})
    wanted = ds.dataset("h", partitioning="hive").to_table().sort_by("x")["k"].drop_null()
    assert read().sort_values("x").k.dropna().tolist() == wanted.to_pylist()


def test_a_key_that_is_asked_for_as_labels_keeps_its_zeros():
    write({"h/zip=02139/a": {"x": [1]}, "h/zip=10001/a": {"x": [-9]}})
    found = read(factor=("zip",), na=("-9",))
    assert (found.zip.tolist(), found.x.count()) == (["02139", "10001"], 1)


@pytest.mark.parametrize(
    "kinds", [(int, float), (int, "Int64"), (str, "category"), ("category", int)]
)
def test_clusters_are_the_same_whatever_type_a_file_gives_them(kinds, data):
    d = data.assign(id=np.arange(len(data)) % 20)
    d["y"] += np.sin(d.id)
    d.loc[399, "x"] = np.nan
    ids = d.id.astype(str) if str in kinds else d.id
    parts = [d.assign(id=ids.astype(kind))[200 * j : 200 * j + 200] for j, kind in enumerate(kinds)]
    write({"h/a": parts[0], "h/b": parts[1], "h/c": d[:2].assign(id=None)})
    assert main(["fit", "y ~ x", "h", "--cluster", "id", "--save", "m"]) == 0
    wanted = qam.fit("y ~ x", d.dropna(), cluster="id").bse
    np.testing.assert_allclose(qam.load("m").bse, wanted, rtol=0.01)


@pytest.mark.parametrize(
    "values",
    [[0.5, 1, 2], ["01", "02", "10"], [False, True], pd.date_range("2024-01-01", periods=3).date],
    ids=["number", "text", "boolean", "date"],
)
@pytest.mark.parametrize("on_folder", [False, True])
def test_a_model_predicts_each_row_of_its_own_folder(values, on_folder, data, capsys):
    d = data.assign(k=np.resize(values, len(data)), row=range(len(data)))
    d.to_parquet("h", partition_cols=["k"])
    assert main(["fit", "y ~ x + k", "h", "--save", "m"]) == 0
    if not on_folder:
        qam.fit("y ~ x + k", d).save("m")
    capsys.readouterr()
    assert main(["predict", "m", "h", "--keep", "row"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out)).sort_values("row")["0.5"]
    model = qam.fit("y ~ x + factor(k)" if on_folder else "y ~ x + k", d)
    np.testing.assert_allclose(found, model.predict(d), atol=0.01)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path, d: path.write_bytes(path.read_bytes()[:900]), "damaged"),
        (lambda path, d: path.write_bytes(b""), "damaged"),
        (
            lambda path, d: d.assign(x="high").to_parquet(path),
            "Column 'x' cannot be read as double",
        ),
    ],
)
def test_a_bad_file_is_named(spoil, words, data, capsys):
    write({"h/a.parquet": data, "h/b.parquet": data})
    spoil(Path("h/b.parquet"), data)
    assert main(["fit", "y ~ x", "h"]) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert "b.parquet" in said and words in said


def test_folders_named_for_a_value_are_a_factor(data, capsys):
    data.assign(year=2020 + np.arange(len(data)) % 3).to_parquet("h", partition_cols=["year"])
    assert main(["fit", "y ~ x + year", "h"]) == 0
    assert "year[T.2022]" in capsys.readouterr().out


def test_a_key_can_be_the_time(data):
    d = data.assign(year=2000 + np.arange(len(data)) // 10).eval("y = y + sin(year / 2)")
    d.to_parquet("h", partition_cols=["year"])
    assert main(["fit", "y ~ x", "h", "--time", "year", "--save", "m"]) == 0
    np.testing.assert_allclose(qam.load("m").bse, qam.fit("y ~ x", d, time="year").bse, rtol=0.01)
