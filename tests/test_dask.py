from dataclasses import replace
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import draw, rmse, training_of, true_quantile
from distributed import Client, LocalCluster

import qam
from qam import _constants
from qam._cli.main import main
from qam._data import partitions as on_dask
from qam._data.grouping import Grouping
from qam._pipeline.options import Options
from qam._pipeline.responses import with_response
from qam._terms import partitioned
from qam._terms.model_matrix import build_model_matrix

FORMULA = "y ~ s(x, k=12) + s(z, k=6) + g"


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as running:
        yield running


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """So that the client sees only part of a table of a size that a test can afford."""
    monkeypatch.setattr(on_dask, "SAMPLE_ROWS", 2000)


def awkward(d):
    """Sorted, uneven and empty partitions."""
    d = d.sort_values("x", ignore_index=True)
    cuts = [0, 0, 7, len(d) // 3, len(d) // 3, len(d)]
    return d, dd.from_map(d.iloc.__getitem__, list(map(slice, cuts, cuts[1:])), meta=d[:0])


@pytest.mark.parametrize("memory", [1e12, 0], ids=["kept", "streamed"])
def test_partitions_give_the_in_memory_fit(memory, monkeypatch):
    monkeypatch.setattr(partitioned, "workers_memory", lambda: memory)
    d = draw(20_000).assign(n=lambda d: (3 * d.w).astype(int))
    d.loc[d.x > 0.9995, ["g", "n"]], d.loc[:9, "z"] = ["lone", 1], np.nan
    d, frame = awkward(d)
    ours, theirs = (qam.fit(FORMULA, table, tau=[0.2, 0.9], weights="n") for table in (frame, d))
    assert (ours.nobs, ours._model.dropped) == (theirs.nobs, theirs._model.dropped)
    assert ours.params.index.equals(theirs.params.index)
    assert len(ours._origin.training.weights) < 2020
    assert ours.effect("s(x)").x.iloc[[0, -1]].equals(theirs.effect("s(x)").x.iloc[[0, -1]])
    assert rmse(ours.predict(d.dropna()), theirs.predict(d.dropna())) < 0.004
    used = d.dropna().query("n > 0")
    assert np.average(used.y < ours[0.9].predict(used), weights=used.n) == pytest.approx(
        0.9, abs=1e-3
    )


@pytest.mark.parametrize("rare", [False, True])
def test_a_sample_settles_the_search_and_few_passes_finish_it(rare, monkeypatch):
    monkeypatch.setattr(partitioned, "workers_memory", lambda: 0)
    monkeypatch.setattr(on_dask, "SAMPLE_ROWS", 30_000)
    d, reads = draw(150_000), []
    if rare:
        d.loc[:59, "g"], d.loc[:59, "y"] = "rare", 5 * d.y[:60] + 10
    frame = dd.from_map(lambda part: reads.append(1) or part, [d[:70_000], d[70_000:]], meta=d[:0])
    ours = qam.fit(FORMULA, frame, 0.9).interval(d[:2000])
    assert rare or len(reads) <= 2 * 10
    monkeypatch.setattr(
        _constants, "SAMPLE_ROWS_PER_COLUMN", np.inf
    )  # the whole search on all rows
    theirs = qam.fit(FORMULA, frame, 0.9).interval(d[:2000])
    assert len(reads) > 2 * 25
    errors = (ours.estimate - theirs.estimate) / theirs.se
    assert max(rmse(errors[:60], 0), rmse(errors, 0)) < 0.5
    truth = true_quantile(d[60:2000], 0.9)
    assert rmse(ours.estimate[60:], truth) < 1.05 * rmse(theirs.estimate[60:], truth)
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.15)


def test_predict_is_lazy(data):
    fits = qam.fit(FORMULA, data, tau=[0.1, 0.9])
    frame = awkward(data)[1]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = fits.predict(frame), fits[0.9].predict(frame), fits[0.9].interval(frame)
    whole = frame.compute()
    for found, expected in zip(
        lazy,
        (fits.predict(whole), fits[0.9].predict(whole), fits[0.9].interval(whole)),
        strict=True,
    ):
        np.testing.assert_allclose(found.compute(), expected)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda f: qam.fit("y ~ qss(x)", f), r"qss\(x\)"),
        (lambda f: qam.fit(FORMULA, f, criterion="rcv"), "rcv"),
        (lambda f: qam.fit(FORMULA, f, exact=True), "exact"),
        (lambda f: qam.fit("y ~ x - 1", f), "intercept"),
        (lambda f: qam.fit(FORMULA, f, weights=np.ones(400)), "name of a column"),
        (lambda f: qam.select(FORMULA, f), "select"),
        (lambda f: qam.compare([FORMULA], f), "compare cannot run"),
        (lambda f: qam.fit(FORMULA, f).resid, "resid"),
        (lambda f: qam.fit(FORMULA, f.assign(x=np.nan)), "No usable rows"),
    ],
)
def test_what_cannot_run_on_partitions_is_refused_by_name(call, name, data):
    with pytest.raises(qam.QAMError, match=name):
        call(dd.from_pandas(data, npartitions=2))


def test_cluster_is_as_accurate_and_survives_a_restart(cluster, monkeypatch):
    d, frame = awkward(draw(30_000))
    test, real, passes = draw(2000, 1), partitioned.PartitionedRows.sum, []

    def restarting(self, *arguments):
        passes.append(arguments)
        if len(passes) == 4:
            client.restart_workers([next(iter(client.who_has().values()))[0]])
        return real(self, *arguments)

    with Client(cluster) as client:
        calm = qam.fit(FORMULA, frame, tau=0.9)
        workers = set(client.nthreads())
        monkeypatch.setattr(partitioned.PartitionedRows, "sum", restarting)
        shaken = qam.fit(FORMULA, frame, tau=0.9)
        assert set(client.nthreads()) != workers
    ours, theirs = (
        rmse(fit.predict(test), true_quantile(test, 0.9))
        for fit in (calm, qam.fit(FORMULA, d, tau=0.9))
    )
    assert ours == pytest.approx(theirs, rel=0.05)
    np.testing.assert_allclose(shaken.params, calm.params, atol=1e-10)


def test_command_line_takes_a_folder_and_a_scheduler(cluster, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dd.from_pandas(data, npartitions=3).to_parquet("parts")
    assert (
        main(["fit", FORMULA, "parts", "--save", "m.qam", "--scheduler", cluster.scheduler_address])
        == 0
    )
    assert main(["predict", "m.qam", "parts", "--output", "p.csv"]) == 0
    np.testing.assert_allclose(
        pd.read_csv("p.csv")["0.5"], qam.fit(FORMULA, data).predict(data), atol=1e-8
    )


@pytest.mark.parametrize("where", ["memory", "kept", "streamed"])
def test_carried_columns_stay_beside_their_rows(where, monkeypatch):
    """Through dropped rows, chunks, partitions and a map that changes them."""
    monkeypatch.setattr(partitioned, "workers_memory", lambda: 1e12 * (where == "kept"))
    d = draw(25_000).assign(n=lambda d: (3 * d.w).astype(int), site=lambda d: d.g.str.upper())
    d.loc[::50, "x"] = np.nan
    d, frame = awkward(d)

    carried = {"site": "site", "time": "z"}
    if where == "memory":
        model_matrix = build_model_matrix(training_of("y ~ x", d, carried, "n"))
    else:
        surveyed = on_dask.survey(
            on_dask.Request("y ~ x", "n", "drop", None, 0, carried, Grouping()), frame
        )
        model_matrix = build_model_matrix(
            with_response(surveyed.sample, Options()),
            partial(partitioned.partitioned_rows, surveyed),
        )

    def later(chunk):
        return replace(chunk, carried={**chunk.carried, "time": chunk.carried["time"] + 1})

    def total(chunk):
        return ((chunk.y * chunk.carried["time"]) @ (chunk.carried["site"] == "B"),)

    used = d.dropna().query("n > 0 and site == 'B'")
    assert model_matrix.rows.map(later).sum(total)[0] == pytest.approx(used.y @ (used.z + 1))


def test_bands_and_checks_take_a_dask_frame(data):
    fits = qam.fit("y ~ s(x) + s(z) + g", data, [0.1, 0.9])
    parted = dd.from_pandas(data, npartitions=3)
    lazy = fits.interval(parted).compute().sort_values("tau", kind="stable")
    pd.testing.assert_frame_equal(lazy, fits.interval(data))
    pd.testing.assert_frame_equal(fits.check(parted).table, fits.check(data).table)
