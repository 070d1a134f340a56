"""qam leaves the user's process as it found it, and survives what it finds there."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from jupyter_client.manager import start_new_kernel
from threadpoolctl import threadpool_info

import qam
from qam import _limits, _threads
from qam._data import folds


def python(code, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def overlapping_fits():
    """The first to start ends first, and its thread lives on."""

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def fit(inside, may_leave):
        def waiting(x):
            inside.set()
            may_leave.wait(30)
            return x

        rows = {"x": range(40), "y": [j * 7 % 11 + j / 9 for j in range(40)]}
        qam.fit("y ~ waiting(x)", rows, functions={"waiting": waiting})

    assert qam.fit
    before, events = threads(), [(threading.Event(), threading.Event()) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        running = []
        for inside, may_leave in events:
            running.append(pool.submit(fit, inside, may_leave))
            inside.wait(30)
        assert threads() == {1}
        for future, (_, may_leave) in zip(running, events, strict=True):
            may_leave.set()
            future.result()
        assert threads() == before == {2}


@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS has only one thread")
def test_overlapping_fits_give_blas_its_threads_back():
    code = "import test_process; test_process.overlapping_fits()"
    python(code, OPENBLAS_NUM_THREADS="2", PYTHONPATH=os.path.dirname(__file__))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_cache_file_is_replaced(suffix, tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from qam._jit import NUMBER, kernel\n@kernel(NUMBER)\ndef double(x):\n    return 2 * x\n"
    )
    code = "import kernels; assert kernels.double(2.0) == 4"
    python(code, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path))
    (cached,) = tmp_path.glob(f"**/*.{suffix}")
    cached.write_bytes(b"")
    python(code, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path))
    assert cached.stat().st_size


def test_a_notebook_shows_each_plot_once():
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager, client = start_new_kernel(env=environment)

    def pictures(cell):
        said = []
        reply = client.execute_interactive(cell, output_hook=said.append, timeout=120)
        assert reply["content"]["status"] == "ok"
        return sum("image/png" in message["content"].get("data", ()) for message in said)

    try:
        cells = [
            "import qam; fit = qam.fit('y ~ x', {'x': range(9), 'y': [j**1.5 for j in range(9)]})",
            "fit.plot()",
            "figure = fit.plot()",
            "figure",
            "page = fit.to_html()",
            "import matplotlib.pyplot as plt; plt.plot([1, 2]);",
        ]
        assert list(map(pictures, cells)) == [0, 1, 1, 1, 0, 1]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.mark.parametrize(
    ("listed", "name"),
    [
        ("0::/slurm/job/step\n", "slurm/job/memory.max"),
        ("3:cpu:/other\n2:memory:/slurm/job/step\n", "memory/slurm/job/memory.limit_in_bytes"),
        ("0::/hidden/by/a/container\n", "memory.max"),
    ],
)
def test_the_memory_limit_is_that_of_any_group_above_the_process(
    listed, name, tmp_path, monkeypatch
):
    files = {
        "own": listed,
        name: "123456789",
        "slurm/job/step/memory.max": "max",
        "other/memory.max": "5",
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(_limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_limits, "_CGROUP_ROOT", tmp_path)
    assert _limits.memory_limit() == 123456789


def test_the_memory_limit_on_windows_is_the_machines(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert _limits.memory_limit() == psutil.virtual_memory().total


class PerThreadBlas(threading.local):
    """As MKL is under a recent threadpoolctl."""

    user_api, internal_api, prefix, num_threads = "blas", "mkl", "libmkl_rt", 8
    filepath = "libmkl_rt.so"

    def set_num_threads(self, count):
        self.num_threads = count

    def info(self, *_, **__):
        return {
            "user_api": "blas",
            "internal_api": "mkl",
            "prefix": self.prefix,
            "num_threads": self.num_threads,
        }


def test_a_limit_that_holds_for_one_thread_is_set_in_each(monkeypatch):
    blas = PerThreadBlas()
    monkeypatch.setattr(_threads._controller(), "lib_controllers", [blas])
    monkeypatch.setattr(_threads, "_per_thread", None)
    for module in (_threads, folds):
        monkeypatch.setattr(module, "thread_count", lambda: 2)

    def seen(_):
        return blas.num_threads

    def another_caller():
        with _threads.single_threaded_blas():
            inside = blas.num_threads
        return inside, blas.num_threads

    with _threads.single_threaded_blas(), ThreadPoolExecutor(1) as pool:
        assert {*_threads.in_parallel(seen, range(9)), *folds.over_folds(seen, range(9))} == {1}
        assert pool.submit(another_caller).result() == (1, 8)
    assert blas.num_threads == 8


def test_a_plain_fit_does_not_load_scipys_optimisers():
    """They would add a tenth to the time of a small command."""
    code = (
        "import sys, numpy, qam; x, y = numpy.random.default_rng(0).normal(size=(2, 200));"
        "qam.fit('y ~ s(x)', {'x': x, 'y': y}); assert 'scipy.optimize' not in sys.modules"
    )
    python(code)
