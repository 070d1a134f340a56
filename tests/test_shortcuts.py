"""Each quick way to a result, against the plain way."""

import numpy as np
import pandas as pd
import pytest
from conftest import check_loss
from numpy.testing import assert_allclose
from scipy import sparse

import qam
from qam import _constants
from qam._engine.solver.banded import BrokenLine
from qam._linalg.cholesky import Cholesky
from qam._linalg.maps import lifted, reduced


def draw(rows, columns):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(rows, columns))).add_prefix("x")
    noise = np.where(d.x1 > 0.5, rng.exponential(size=rows) - 1, rng.normal(size=rows))
    return d.assign(y=np.sin(6 * d.x0) + d.x2 + (0.5 + d.x0) * noise)


@pytest.mark.parametrize("size", [1, 64, 65, 300])
def test_a_triangle_is_inverted_by_halves(size):
    rows = np.random.default_rng(0).normal(size=(2 * size, size))
    assert_allclose(Cholesky(rows.T @ rows).inverse, np.linalg.inv(rows.T @ rows), atol=1e-12)


@pytest.mark.parametrize("sides", [(), (3,), (90,)])
def test_a_factor_solves_for_one_side_or_few_or_many(sides):
    rng = np.random.default_rng(0)
    matrix, right = np.cov(rng.normal(size=(100, 300))), rng.normal(size=(100, *sides))
    assert_allclose(Cholesky(matrix).solve(right), np.linalg.solve(matrix, right), atol=1e-11)


@pytest.mark.parametrize("shape", [(5, 3), (16, 32), (50, 17)])
def test_a_sparse_map_changes_coordinates_as_an_array_does(shape):
    rng = np.random.default_rng(0)
    T = rng.normal(size=shape) * (rng.uniform(size=shape) < 0.3)
    M, N = (np.cov(rng.normal(size=(size, 99))) for size in shape)
    assert_allclose(reduced(M, sparse.csr_array(T)), T.T @ M @ T, atol=1e-12)
    assert_allclose(lifted(N, sparse.csr_array(T)), T @ N @ T.T, atol=1e-12)


@pytest.mark.parametrize(("rows", "tables"), [(800, 8), (4000, 2)])
def test_a_working_set_gives_the_loss_and_the_bands_of_all_columns(rows, tables, monkeypatch):
    d = draw(rows * tables + 3000, 17)
    new = d[-3000:]

    def loss_and_error():
        fits = (qam.fit("y ~ s(.)", d[j * rows : (j + 1) * rows], 0.9) for j in range(tables))
        bands = pd.concat(fit.interval(new) for fit in fits)
        return check_loss(np.tile(new.y, tables) - bands.estimate, 0.9).mean(), bands.se.mean()

    narrow = loss_and_error()
    monkeypatch.setattr(_constants, "WIDE", 10_000)
    whole = loss_and_error()
    assert narrow != whole
    assert narrow[0] == pytest.approx(whole[0], rel=0.004)
    assert narrow[1] == pytest.approx(whole[1], rel=0.02)


def test_many_curves_of_pure_noise_stay_near_a_constant():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(1200, 50))).add_prefix("x").assign(y=rng.normal(size=1200))
    assert qam.fit("y ~ s(.)", d[:200]).predict(d[200:]).std() < 0.3


@pytest.mark.parametrize("terms", ["qss(x0)", "qss(x0, constraint='C') + x1 + s(x2, k=5, sp=0.01)"])
def test_banded_folds_score_as_dense_ones_do(terms, monkeypatch):
    """Between two kinks a linear program leaves a held-out knot some freedom, so they differ a little."""
    d = draw(60, 3).assign(w=np.arange(60) % 3 + 1)

    def scores():
        fit = qam.fit(f"y ~ {terms}", d, 0.713, criterion="cv", folds=3, weights="w")
        return fit.criterion_curve(lambdas=np.geomspace(0.01, 10, 7)).table.criterion

    banded = scores()
    monkeypatch.setattr(BrokenLine, "of", lambda *_: None)
    dense = scores()
    assert_allclose(banded, dense, rtol=5e-3)
    assert not banded.equals(dense)


@pytest.mark.parametrize("options", [{}, {"transform": "auto"}, {"exact": True}])
def test_a_few_rows_are_predicted_as_many_are(options):
    d = draw(300, 4).assign(x3=lambda d: 1e3 + d.x3)
    d["y"] += 9 + 3 * (d.x2 > 0.5)
    fits = qam.fit("y ~ s(x0, bs='ps') + qss(x1, lambda=1) + s(x2) + x3", d, [0.2, 0.8], **options)
    new = pd.concat(
        [d[:60], d.loc[d.idxmin()], d.loc[d.idxmax()], d[:3].assign(x0=[-1, np.nan, 30])]
    )
    many = fits.predict(new)
    for size, columns in ((1, new.columns), (4, new.columns[::-1])):
        parts = [new.iloc[j : j + size][columns] for j in range(0, len(new), size)]
        pd.testing.assert_frame_equal(pd.concat(map(fits.predict, parts)), many, rtol=1e-10)
        pd.testing.assert_series_equal(
            pd.concat(map(fits[0.2].predict, parts)), fits[0.2].predict(new), rtol=1e-10
        )
    assert fits._predictor().quick_quantiles(new[:1]) is not None
