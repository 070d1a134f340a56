import csv
import io

import numpy as np
import pandas as pd
import pytest

from qam import QAMError
from qam._cli.output import write_csv


def written(frame, capsys):
    write_csv([frame], None)
    return list(csv.reader(io.StringIO(capsys.readouterr().out, newline="")))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "\r=1"])
def test_formulas_stay_text(text, dtype, capsys):
    frame = pd.DataFrame({text: pd.Series([text], dtype=dtype)})
    assert written(frame, capsys) == [["'" + text], ["'" + text]]


def test_numbers_keep_sign_and_precision(capsys):
    values = [-0.1 - 0.2, 1e-300, -1 / 3]
    frame = pd.DataFrame({"x": values, "mixed": [-1, "-2.5", None]})
    _, *rows = written(frame, capsys)
    assert [float(row[0]) for row in rows] == values
    assert [row[1] for row in rows] == ["-1", "-2.5", ""]


def test_text_dates_and_missing_values(capsys):
    frame = pd.DataFrame({"t": ['é, "b"', "a\rb"], "d": pd.to_datetime(["2024-01-02", None])})
    assert written(frame, capsys)[1:] == [['é, "b"', "2024-01-02"], ["a\rb", ""]]
    assert written(pd.DataFrame({"x": [np.nan, 1.0]}), capsys) == [["x"], [""], ["1.0"]]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    class Unprintable:
        def __str__(self):
            raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    write_csv([pd.DataFrame({"x": [1]})], str(path))
    with pytest.raises(QAMError, match="No space left"):
        write_csv([pd.DataFrame({"x": [Unprintable()]})], str(path))
    assert path.read_text() == "x\n1\n"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["absent/out.csv", "."])
def test_unwritable_destination(tmp_path, name):
    with pytest.raises(QAMError, match="Cannot write"):
        write_csv([pd.DataFrame({"x": [1]})], str(tmp_path / name))
