"""The command line's reader on clean files of a million rows, beside pandas.read_csv."""

import csv
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from qam._cli.reading.files import read_table
from qam._cli.reading.options import ReadOptions, Wanted

ROWS = 1_000_000
rng = np.random.default_rng(0)
numbers = pd.DataFrame(rng.normal(size=(ROWS, 5))).add_prefix("x")
mixed = numbers.round(4).assign(
    x1=lambda d: d.x1.mask(d.x2 > 2),
    town=rng.choice(["Bonn", "Bern", "Graz"], ROWS),
    count=rng.integers(1000, size=ROWS),
)
times = pd.date_range("2020-01-01", periods=ROWS, freq="min")
FILES = {  # a table, how it is written, and what read_csv is told
    "five floats": (numbers, {}, {}),
    "labels and gaps": (mixed, {"na_rep": "NA"}, {}),
    "quoted labels": (mixed, {"quoting": csv.QUOTE_NONNUMERIC}, {}),
    "decimal commas": (mixed, *[{"sep": ";", "decimal": ","}] * 2),
    "times": (mixed.assign(t=times), {}, {"parse_dates": ["t"]}),
}

with tempfile.TemporaryDirectory() as folder:
    for name, (table, written, told) in FILES.items():
        table.to_csv(path := Path(folder, "rows.csv"), index=False, **written)
        readers = (
            partial(read_table, str(path), ReadOptions(), Wanted(others=True)),
            partial(pd.read_csv, path, **told),
        )
        ours, theirs = (min(timeit.repeat(read, number=1, repeat=5)) for read in readers)
        print(f"{name}: {ours:.2f} s, {ours / theirs:.1f} times read_csv")
