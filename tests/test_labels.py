"""Labels with many or rare levels under s(.): which are kept, and the ranges for their next rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import qam

TAUS = [0.05, 0.5, 0.95]


def customers(rows, seed=0, levels=400, centre=0.0, spread=0.0):
    """Every table has the same customers. `title` follows x, and tells nothing beyond it."""
    rng, of_level = np.random.default_rng(seed), np.random.default_rng(99).normal(size=(2, levels))
    x, who, noise = rng.uniform(size=rows), rng.integers(levels, size=rows), rng.normal(size=rows)
    y = 10 * x + centre * of_level[0, who] + np.exp(spread * of_level[1, who]) * noise
    return pd.DataFrame(
        {"y": y, "x": x, "who": who.astype(str), "title": (300 * x // 1).astype(str)}
    )


@pytest.mark.parametrize("effect", [{"centre": 0.4}, {"spread": 0.5}], ids=str)
def test_a_label_stays_if_it_moves_the_centre_or_the_spread(effect):
    fit = qam.fit("y ~ s(.)", d := customers(5000, **effect), 0.9, missing="model")
    assert set(fit.terms) == {"Intercept", "s(x)", "s(who)"}
    assert "title tells nothing beyond the other columns" in str(fit.summary())
    assert fit.predict(d.drop(columns="title")).notna().all()


def test_a_label_that_a_stronger_one_hides_stays():
    d, rng = customers(6000, centre=8), np.random.default_rng(5)
    shop = rng.integers(250, size=6000)
    d = d.assign(shop=shop.astype(str), y=d.y + 0.6 * rng.normal(size=250)[shop])
    assert "s(shop)" in qam.fit("y ~ s(.)", d, missing="model").terms


def test_a_random_effect_that_the_formula_names_is_never_set_aside():
    fit = qam.fit("y ~ s(.) + s(who, bs='re')", customers(2000), missing="model")
    assert set(fit.terms) == {"Intercept", "s(x)", "s(who)"}


def test_ranges_hold_the_next_rows_of_rare_levels(tmp_path):
    d, new = (customers(rows, seed, 1500, centre=2) for rows, seed in [(3000, 0), (20_000, 1)])
    fits, new = qam.fit("y ~ s(.)", d, TAUS, missing="model"), new[new.who.isin(d.who)]
    plain = qam.fit(fits.formula.replace(", widen=TRUE", ""), d, TAUS, missing="model")
    found, narrow = (
        new.y.between(*f.predict(new)[[0.05, 0.95]].T.values).mean() for f in (fits, plain)
    )
    assert narrow < 0.85 < 0.875 < found < 0.925
    assert fits.predict(new).equals(qam.fit(fits.formula, d, TAUS, missing="model").predict(new))
    fits.save(tmp_path / "m.qam")
    assert qam.load(tmp_path / "m.qam").predict(new).equals(fits.predict(new))


def test_each_level_is_widened_as_a_normal_model_would():
    d = customers(6000, levels=2000, centre=2)
    fits = (qam.fit(f"y ~ x + s(who, bs='re', widen={w})", d, 0.9) for w in ("TRUE", "FALSE"))
    variance = 1 / (d.who.map(d.who.value_counts()) + 1 / 4)
    step = next(fits).predict() - next(fits).predict()
    assert_allclose(step, norm.ppf(0.9) * (np.sqrt(1 + variance) - 1), rtol=0.15)


@pytest.mark.parametrize("term", ["s(x, widen=TRUE)", "s(who, x, bs='re', widen=TRUE)"])
def test_only_the_random_effect_of_one_factor_is_widened(term):
    with pytest.raises(qam.QAMError, match=r"widen.*random effect of one factor"):
        qam.fit(f"y ~ {term}", customers(300))


@pytest.mark.parametrize("scale", [1e-3, 50])
def test_the_scale_of_sampling_weights_does_not_choose_the_terms(scale):
    d, w = customers(1200, centre=1)[["y", "x", "who"]], np.linspace(0.5, 1.5, 1200)
    d.loc[:29, "x"] = np.nan
    usual, scaled = (
        qam.fit("y ~ s(.)", d, 0.9, weights=s * w, weight_type="sampling", missing="model")
        for s in (1, scale)
    )
    assert "widen=TRUE" in scaled.formula
    assert_allclose(scaled.predict(), usual.predict(), rtol=1e-5, atol=1e-5)
