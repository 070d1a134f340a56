"""How fast an exported model of four smooths predicts three quantiles, in ONNX Runtime and in DuckDB.

    python examples/benchmarks/exports.py

The ONNX model is timed in a process of its own, which never imports qam.
"""

import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

ROWS, CALLS = 1_000_000, 2_000


def score_with_onnx(path):
    start = time.perf_counter()
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    row = {column.name: np.array([0.3]) for column in session.get_inputs()}
    session.run(None, row)
    first = time.perf_counter() - start
    times = timeit.repeat(lambda: session.run(None, row), number=1, repeat=CALLS)
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    many = {name: np.random.default_rng(0).random(ROWS) for name in row}
    all_rows = min(timeit.repeat(lambda: session.run(None, many), number=1, repeat=3))
    assert "qam" not in sys.modules
    print(
        f"ONNX Runtime: one row in {np.median(times) * 1e3:.3f} ms (the median of {CALLS:,} calls)"
    )
    print(
        f"  {first:.2f} s to import it and answer once; a peak of {int(peak.split()[1]) / 1024:.0f} MiB"
    )
    print(f"  {ROWS:,} rows in {all_rows:.2f} s")


def main():
    import duckdb
    from cases import CASES

    import qam

    case = CASES["four-terms"]
    fits, new = qam.fit(case.formula, case.draw(10_000, 0), [0.1, 0.5, 0.9]), case.draw(ROWS, 1)
    with tempfile.TemporaryDirectory() as folder:
        fits.to_onnx(path := Path(folder) / "model.onnx")
        print(f"The ONNX file has {path.stat().st_size / 1e3:.0f} kB", flush=True)
        subprocess.run([sys.executable, __file__, path], check=True)
    database, query = duckdb.connect(), fits.to_sql("orders")
    database.register("new", new).execute("CREATE TABLE orders AS FROM new")
    times = timeit.repeat(lambda: database.execute(query).fetchnumpy(), number=1, repeat=3)
    error = np.abs(database.execute(query).df().to_numpy() - fits.predict(new).to_numpy()).max()
    print(f"DuckDB: {ROWS:,} rows in {np.median(times):.2f} s, at most {error:.0e} from predict")
    print(f"  The query has {len(query) / 1e3:.0f} kB")


if __name__ == "__main__":
    score_with_onnx(sys.argv[1]) if sys.argv[1:] else main()
