"""A fit from Parquet on a local Dask cluster of two workers.

    python examples/benchmarks/partitions.py FOLDER --rows 50000000 --worker-memory 900MB
    python examples/benchmarks/partitions.py FOLDER --rows 5000000 --worker-memory 8GB --in-memory

The files are written to FOLDER, which must be new or hold an earlier run's of the same size.
"""

import argparse
import resource
import time
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
from cases import CASES
from distributed import Client, LocalCluster

import qam
from qam._engine import preparation
from qam._terms.partitioned import PartitionedRows

CASE, TAU, PER_FILE = CASES["four-terms"], 0.9, 500_000


def write_files(folder, rows):
    folder.mkdir(parents=True, exist_ok=True)
    for j in range(rows // PER_FILE):
        if not (path := folder / f"part.{j}.parquet").exists():
            CASE.draw(PER_FILE, 100 + j).to_parquet(path, use_dictionary=False)


def timed_fit(what, table):
    start, test = time.perf_counter(), CASE.draw(2000, 1)
    fit = qam.fit(CASE.formula, table, tau=TAU)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error = CASE.error(test, fit.predict(test), TAU)
    print(
        f"{what}: {fit.nobs:,} rows, {seconds:.1f} s, RMSE {error:.4f}, client {peak / 2**20:.2f} GiB"
    )


def load_kernels():
    qam.fit(CASE.formula, CASE.draw(1000, 0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--worker-memory", default="900MB")
    parser.add_argument("--in-memory", action="store_true", help="also fit in memory, to compare")
    parser.add_argument("--whole-search", action="store_true", help="search for λ on all rows")
    arguments = parser.parse_args()
    if arguments.whole_search:
        preparation._can_lead = lambda *_: False
    write_files(arguments.folder, arguments.rows)
    passes, real = [], PartitionedRows.sum
    PartitionedRows.sum = lambda *given: passes.append(1) or real(*given)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": arguments.worker_memory}
    load_kernels()
    with LocalCluster(**local, **size) as cluster, Client(cluster) as client:
        client.run(load_kernels)
        timed_fit("Dask", dd.read_parquet(arguments.folder))
    print(f"passes: {len(passes) + 1}; the table holds {arguments.rows * 40 / 1e9:.1f} GB")
    if arguments.in_memory:
        timed_fit("in memory", pd.read_parquet(arguments.folder))
