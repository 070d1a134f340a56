"""A model of UK electricity load that is not refitted for a year, with and without adapt=True.

    QAM_DATA=FOLDER python examples/benchmarks/drift.py

FOLDER/ukload.csv is the table UKload of the R package qgam. Each row of the output has the share of days
below each level.
"""

import os
import warnings
from pathlib import Path

import pandas as pd

import qam

TAUS = [0.05, 0.25, 0.5, 0.75, 0.95]
FORMULA = "NetDemand ~ s(wM) + s(wM_s95) + s(Posan, bs='cc') + Dow + Holy"


def measure(load, start, adapt):
    rows = load[load.Date < pd.Timestamp(start) + pd.DateOffset(years=1)]
    schedule = {"start": start, "every": "1D", "refit": None, "adapt": adapt}
    scores = qam.backtest(FORMULA, rows, TAUS, time="Date", **schedule).score()
    by_measure = scores.set_index(["measure", "level"]).value
    return {**by_measure["below"], "pinball": by_measure["pinball"].mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", qam.QAMWarning)
    load = pd.read_csv(Path(os.environ.get("QAM_DATA", ".")) / "ukload.csv", parse_dates=["Date"])
    starts = "2013-01-01", "2014-01-01", "2015-01-01", "2015-07-01"
    table = {(s, adapt): measure(load, s, adapt) for adapt in (False, True) for s in starts}
    print(pd.DataFrame(table).T.rename_axis(["start", "adapt"]).round(3).to_string())
