"""What must not change a fit, on seeded data."""

from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from conftest import draw

import qam
from qam import _threads

FORMULA = "y ~ s(x) + s(z, w, k=15) + te(x, z, k=4) + w:g + g"

pytestmark = pytest.mark.parametrize("seed", [1, 2])


@pytest.fixture(params=[False, True], ids=["default", "exact"])
def predict(request):
    def fitted(train, new, tau=0.8, **options):
        return qam.fit(FORMULA, train, tau=tau, exact=request.param, **options).predict(new)

    return fitted


def same(left, right):
    np.testing.assert_allclose(left, right, atol=2e-5)


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-12), (-3e18, 1e18)])
def test_units_of_y(shift, scale, predict, seed):
    d = draw(300, seed)
    same((predict(d.assign(y=shift + scale * d.y), d) - shift) / scale, predict(d, d))


@pytest.mark.parametrize(("shift", "scale"), [(100, 1), (0, 1e-12), (1e18, 1e18)])
def test_units_of_covariates(shift, scale, predict, seed):
    d = draw(300, seed)
    moved = d.assign(x=shift + scale * d.x, z=3 * d.z - 7, w=shift + scale * d.w)
    same(predict(moved, moved), predict(d, d))


def test_order_of_rows_and_names_of_levels(predict, seed):
    d = draw(300, seed)
    renamed = d.assign(g=d.g.map({"a": "z", "b": "m", "c": "k"}))
    same(predict(renamed.sample(frac=1, random_state=seed), renamed), predict(d, d))


def test_tau_mirrors(predict, seed):
    d = draw(300, seed)
    same(-predict(d.assign(y=-d.y), d, tau=0.2), predict(d, d))


def test_weights_are_repeated_and_deleted_rows(predict, seed):
    d = draw(300, seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(d))
    same(predict(d, d, weights=counts), predict(d.loc[d.index.repeat(counts)], d))


def test_thread_count_changes_nothing(seed, monkeypatch):
    d, found = draw(25_000, seed), []
    for threads in (1, 3):
        monkeypatch.setattr(_threads, "thread_count", lambda threads=threads: threads)
        found.append(qam.fit("y ~ s(x) + g", d).params)
    np.testing.assert_array_equal(*found)


def test_fits_from_many_threads_and_processes(seed):
    tables = [draw(21_000, seed + j) for j in range(3)]
    before = threadpoolctl.threadpool_info()
    alone = [qam.fit("y ~ s(x)", d).params for d in tables]
    with ThreadPoolExecutor(3) as pool:
        threaded = list(pool.map(lambda d: qam.fit("y ~ s(x)", d).params, tables))
    workers = joblib.Parallel(2)(joblib.delayed(qam.fit)("y ~ s(x)", d) for d in tables)
    np.testing.assert_allclose(threaded, alone, atol=1e-10)
    np.testing.assert_allclose([fit.params for fit in workers], alone, atol=1e-10)
    assert threadpoolctl.threadpool_info()[: len(before)] == before
