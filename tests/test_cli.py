import io
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import qam
from qam._cli.main import main

FORMULA = "y ~ s(x) + g"


@pytest.fixture
def run(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)

    def run(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("data.csv", lambda d, name: None),
        (
            "data.txt",
            lambda d, name: d.to_csv(name, sep=";", decimal=",", index=False, encoding="utf-16"),
        ),
        ("data.parquet", lambda d, name: d.to_parquet(name)),
        ("data.xlsx", lambda d, name: d.to_excel(name, index=False)),
    ],
)
def test_fit_then_predict_gives_the_librarys_result(name, write, run, data, tmp_path):
    write(data, name)
    status, out, err = run("fit", FORMULA, name, "--tau", "0.1", "0.9", "--save", "m.qam")
    assert (status, err) == (0, "")
    assert "tau=0.9" in out
    predicted = pd.read_csv(io.StringIO(run("predict", "m.qam", name)[1]))
    assert list(predicted.columns) == ["0.1", "0.9"]
    np.testing.assert_allclose(
        predicted, qam.fit(FORMULA, data, tau=[0.1, 0.9]).predict(data), atol=1e-9
    )


def test_select_writes_a_report_and_a_model(run, data, tmp_path):
    status, out, _ = run(
        "select",
        "y ~ .",
        "data.csv",
        "--tau",
        "0.2",
        "0.5",
        "--report",
        "r.html",
        *("--label", "y", "Yield"),
        "--save",
        "m.qam",
    )
    assert status == 0
    assert "At tau = 0.5: y ~ s(x) + s(z) + g" in out
    assert "What matters for Yield" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert run("predict", "m.qam", "data.csv", "--output", "p.csv") == (0, "", "")
    np.testing.assert_allclose(pd.read_csv("p.csv"), qam.load("m.qam").predict(data))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("fit", "y ~ s(xx)", "data.csv"), "Did you mean 'x'"),
        (("fit", "y ~ s(x\n", "data.csv"), "Cannot read the formula"),
        (("fit", FORMULA, "absent.csv"), "absent.csv"),
        (("fit", FORMULA, "data.csv", "--tau", "90"), "between 0 and 1"),
        (("fit", FORMULA, "data.csv", "--tau", "high"), "--tau"),
        (("fit", FORMULA, "data.csv", "--save", "data.csv"), "overwrite"),
        (("fit", FORMULA, "data.csv", "--report", "no/folder.html"), "folder that exists"),
        (("predict", "data.csv", "data.csv"), "not a qam model"),
        (("select", FORMULA, "."), "folder"),
        ((), "COMMAND"),
    ],
)
def test_errors_are_one_line_with_a_failing_status(arguments, words, run):
    status, out, err = run(*arguments)
    assert status != 0
    assert out == ""
    assert err.count("\n") == 1
    assert words in err


def test_a_stray_word_never_makes_a_factor(run, data):
    data.assign(z=[*data.z[:-1], "broken"]).to_csv("data.csv", index=False)
    status, _, err = run("fit", "y ~ z", "data.csv")
    assert status == 1
    assert "broken" in err
    assert run("fit", FORMULA, "data.csv")[0] == 0


def test_warnings_are_one_line(run):
    status, _, err = run("fit", "y ~ x", "data.csv", "--tau", "0.0001")
    assert status == 0
    assert err.startswith("qam: warning: The data cannot support")


def test_standard_input(data):
    command = [sys.executable, "-m", "qam", "fit", FORMULA, "-"]
    done = subprocess.run(
        command, input=data.to_csv(index=False), capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == str(qam.fit(FORMULA, data).summary())


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "qam", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--tau" in done.stdout
    assert "numpy" not in done.stderr


def predicts_each_group(run, trained_on, given, *flags):
    """From one value per group. A list of text goes through a CSV, and all else through Parquet."""
    group, names = np.arange(120) % len(given), []
    y = 10 * group + np.random.default_rng(0).normal(size=120)
    for stem, values in (("old", trained_on), ("new", given)):
        frame = pd.DataFrame({"x": pd.Series(values).array.take(group), "y": y})
        is_text = isinstance(values, list) and isinstance(values[0], str)
        names.append(f"{stem}.csv" if is_text else f"{stem}.parquet")
        (frame.to_csv if is_text else frame.to_parquet)(names[-1], index=False)
    assert run("fit", "y ~ x", names[0], *flags, "--save", "m.qam")[0] == 0
    status, out, err = run("predict", "m.qam", names[1])
    assert (status, err) == (0, "")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["0.5"], 10 * group, atol=1)


@pytest.mark.parametrize(
    ("trained_on", "given"),
    [
        ([0.0, 1.5, 100.0], ["0", "1.5", "100"]),
        ([0.0, 1.5, 100.0], ["0.0", "1.5", "100.0"]),
        (["0", "1.5", "100"], [0.0, 1.5, 100.0]),
        (["0", "1.5", "100"], list(map(Decimal, ["0.00", "1.50", "100.00"]))),
        (["1.10", "1.1", "1.100"], ["1.10", "1.1", "1.100"]),
    ],
)
def test_a_stored_number_finds_its_level_as_written(trained_on, given, run):
    predicts_each_group(run, trained_on, given, "--factor", "x")


@pytest.mark.parametrize(
    ("trained_on", "given"),
    [
        (["Köln", "Bonn"], ["Köln".encode(), b"Bonn"]),
        (["Köln".encode(), b"Bonn"], ["Köln", "Bonn"]),
        ([0.0, 1.0], pd.Categorical(["0", "1"])),
        ([False, True], pd.Categorical([0, 1])),
        ([False, True], pd.Categorical(["FALSE", "TRUE"])),
    ],
)
def test_parquet_gives_the_model_the_kind_that_it_expects(trained_on, given, run):
    predicts_each_group(run, trained_on, given)


@pytest.mark.parametrize("columns", [["x"], ["x", "g"]])
@pytest.mark.parametrize("gaps", [[1], [0, 2, 3], [0, 1, 2, 3]])
@pytest.mark.parametrize("name", ["pandas.csv", "polars.csv", "new.parquet", "new.xlsx"])
def test_predict_writes_a_row_for_each_that_it_was_given(name, gaps, columns, run, data):
    new = pd.concat([data[columns][:4].drop(gaps).reindex(range(4)), data[columns][4:5]])
    new = new if name == "new.xlsx" else new[:4]  # a workbook stores no empty row at its end
    {
        "pandas.csv": lambda: new.to_csv(name, index=False),
        "polars.csv": lambda: pl.from_pandas(new).write_csv(name),
        "new.parquet": lambda: new.to_parquet(name),
        "new.xlsx": lambda: new.to_excel(name, index=False),
    }[name]()
    (fit := qam.fit("y ~ " + " + ".join(columns), data)).save("m.qam")
    status, out, _ = run("predict", "m.qam", name)
    assert status == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["0.5"], fit.predict(new))


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("oops", "not a number"),
        ("-1", "log(x) is not a number"),
        ('"1', "has a quote"),
        ("1,2", "3 cells"),
    ],
)
def test_every_message_counts_rows_as_a_spreadsheet_does(cell, words, run):
    rows = [f"{j},{cell if j == 9 else j}" for j in range(1, 40)]
    Path("t.csv").write_text('"A title on\ntwo lines"\n\ny,x\n\n' + "\n".join(rows))
    status, _, said = run("fit", "y ~ log(x)", "t.csv")
    assert status == 1 and words in said and "row 13" in said.lower()


@pytest.mark.parametrize("twin", ["NEW YORK", "New  York", "NewYork"])
def test_labels_that_differ_only_in_case_or_spaces_get_a_warning(twin, run, data):
    data.assign(g=data.g.map({"a": "New York", "b": twin, "c": "Rome"})).to_csv(
        "t.csv", index=False
    )
    for arguments in ([FORMULA, "t.csv"], ["y ~ x", "t.csv", "--cluster", "g"]):
        status, _, said = run("fit", *arguments)
        assert status == 0 and "differ only in case or spaces" in said and repr(twin) in said
