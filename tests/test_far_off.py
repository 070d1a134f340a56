"""A covariate's stray values must not change the fit to the rest."""

import numpy as np
import pandas as pd
import pytest
from conftest import draw, rmse

import qam
from qam._terms.far_off import bulk_of

TERMS = [
    *(f"s(x, bs='{bs}')" for bs in ("bs", "cr", "cs", "ps", "ad", "tp", "ts", "rk", "cc", "cp")),
    "s(x, z)",
    "te(x, z)",
    "s(x) + ti(x, z, bs='ps')",
    "s(x, by=g, bs='ps') + g",
    "s(x, by=z, bs='tp')",
    "s(x, g, bs='fs', xt='ps')",
    "qss(x, lambda=0.3)",
    "qss(cbind(x, z), lambda=0.3)",
]


def wave(rows=200):
    d = draw(rows)
    return d.assign(y=np.sin(2 * np.pi * d.x) + 0.3 * np.random.default_rng(1).normal(size=rows))


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("stray", [9999, -1e12])
def test_every_basis_fits_the_bulk_as_if_the_row_were_not_there(term, stray):
    clean = wave()[1:]
    d = wave().assign(x=np.r_[stray, clean.x])
    fit, without = qam.fit(f"y ~ {term}", d, 0.7), qam.fit(f"y ~ {term}", clean, 0.7)
    assert rmse(fit.predict(clean), without.fittedvalues) < 0.02
    assert abs(fit.resid[0]) < 1
    assert f"x is {stray:g} in row 0," in str(fit.summary())


def test_codes_for_missing_values_on_both_sides_keep_their_own_quantiles(tmp_path):
    d = wave(1000)
    d.loc[:199, ["x", "y"]] = d.loc[:199, ["x", "y"]].assign(x=-999, y=5 + d.z)
    d.loc[200:299, ["x", "y"]] = d.loc[200:299, ["x", "y"]].assign(x=999, y=d.z - 5)
    fit = qam.fit("y ~ s(x, bs='ps')", d)
    fit.save(tmp_path / "m.qam")
    found = qam.load(tmp_path / "m.qam").predict({"x": [-999, 0.25, 0.75, 999]})
    np.testing.assert_allclose(found, [5.5, 1, -1, -4.5], atol=0.1)
    assert fit.effect("s(x)").x.between(0, 1).all()
    assert len(fit.plot().axes) == 1


def test_a_row_that_is_far_off_twice_needs_one_constant():
    d = wave()
    d.loc[7, ["x", "z"]] = 1e6
    fit = qam.fit("y ~ s(x, bs='ps') + s(z)", d)
    assert fit.params.index.str.startswith("far-off").sum() == 1


def test_a_shape_still_holds_at_the_far_off_value():
    d = wave().assign(y=lambda d: 3 * d.x + 0.1 * d.y)
    d.loc[0, ["x", "y"]] = 9999, -5
    fit = qam.fit("y ~ s(x, bs='ps', constraint='I')", d)
    assert (np.diff(fit.predict({"x": [0, 0.5, 1, 5, 9999]})) > -1e-9).all()
    assert rmse(fit.fittedvalues[1:], 3 * d.x[1:]) < 0.1


def test_a_far_off_date_is_named():
    d = wave().assign(x=lambda d: pd.Timestamp("2020") + pd.to_timedelta((400 * d.x) // 1, "D"))
    d.loc[3, "x"] = pd.Timestamp("1900")
    assert "x is 1900-01-01" in str(qam.fit("y ~ s(x)", d).summary())


def test_a_long_tail_a_second_cluster_and_few_values_are_not_far_off():
    rng = np.random.default_rng(0)
    assert bulk_of(np.exp(rng.normal(size=5000))) is None
    assert bulk_of(np.r_[rng.uniform(size=900), 100 + rng.uniform(size=100)]) is None
    assert bulk_of(np.array([0.0, 1, 2, 100])) is None
    assert bulk_of(np.r_[np.linspace(0, 1, 50_000), 7.0]).limits == (-np.inf, 1)
