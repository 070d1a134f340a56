"""new_levels= and exclude=."""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dependent_rows import panel, wave
from scipy.stats import norm

import qam
from qam._cli.main import main
from qam._engine.estimators import Estimator

FORMULA = "y ~ s(x) + s(id, bs='re')"


@pytest.fixture(scope="module")
def fits():
    return qam.fit(FORMULA, panel(0), [0.1, 0.9])


@pytest.fixture
def mixed():
    """Known subjects, new ones, and a row that lacks a covariate."""
    rows = pd.concat([panel(0).head(3), panel(1).head(3)], ignore_index=True)
    return rows.assign(x=rows.x.where(rows.index < 5))


@pytest.mark.parametrize("effect", [lambda z: z, lambda z: np.exp(0.8 * z)])
def test_the_marginal_quantile_has_its_share_of_new_rows_below(effect):
    def sample(seed, subjects, visits):
        d, rng = panel(seed, subjects, visits, share=0), np.random.default_rng([seed, 1])
        return d.assign(y=d.y + 2 * effect(np.repeat(rng.normal(size=subjects), visits)))

    new, shares = sample(99, 4000, 1), []
    for seed in range(12):
        fit = qam.fit(FORMULA, sample(seed, 80, 6), 0.9)
        shares.append(
            [(new.y < fit.predict(new, new_levels=k)).mean() for k in ("marginal", "typical")]
        )
    marginal, typical = np.mean(shares, axis=0)
    assert marginal == pytest.approx(0.9, abs=0.02)
    assert typical < 0.82


def test_known_groups_keep_their_effects_and_typical_ones_have_none(fits, mixed):
    fit = fits[0.9]
    fixed = fit.params["Intercept"] + fit.effect("s(x)", mixed[:5]).estimate
    np.testing.assert_allclose(fit.predict(mixed[["x"]][:5], exclude="s(id)"), fixed)
    np.testing.assert_allclose(fit.predict(mixed, new_levels="typical")[3:5], fixed[3:])
    for choice in ("typical", "marginal"):
        band = fit.interval(mixed, new_levels=choice)
        pd.testing.assert_frame_equal(band[:3], fit.interval(mixed[:3]))
        np.testing.assert_array_equal(band.estimate, fit.predict(mixed, new_levels=choice))
        assert band.iloc[5].isna().all()


def test_an_excluded_term_leaves_the_band_too(fits, mixed):
    fit, rows = fits[0.9], mixed[:3]
    X = fit.design_matrix(rows) * ~fit.params.index.str.startswith("s(x)")
    errors = np.sqrt(np.diag(X @ fit.cov_params().to_numpy() @ X.T))
    np.testing.assert_allclose(fit.interval(rows[["id"]], exclude=["s(x)"]).se, errors)


def test_each_factor_may_be_new_on_its_own():
    d, rng = panel(0, share=0.5), np.random.default_rng(1)
    item = rng.integers(30, size=len(d))
    d = d.assign(item=item.astype(str), y=np.exp(d.y + rng.normal(size=30)[item]))
    fits = qam.fit(f"{FORMULA} + s(item, bs='re')", d, [0.1, 0.9], transform="log")
    new = {"x": 0.5, "id": ["0-0", "0-0", "?", "?"], "item": ["0", "?", "0", "?"]}
    known, one, other, both = np.diff(np.log(fits.predict(new, new_levels="marginal")))[:, 0]
    assert known < min(one, other) <= max(one, other) < both
    assert both == pytest.approx(2 * 1.28 * np.sqrt(2), rel=0.25)


def test_curves_by_group_may_be_new():
    fit = qam.fit("y ~ s(x) + s(x, id, bs='fs', k=4)", panel(0, 20, 20))
    new = panel(1, 1, 50)
    assert np.abs(fit.predict(new, new_levels="typical") - wave(new.x)).mean() < 0.4


def test_files_pickles_partitions_and_flags_give_the_same(fits, mixed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = fits.predict(mixed, new_levels="marginal")
    fits.save("m.qam")
    for other in (qam.load("m.qam"), pickle.loads(pickle.dumps(fits))):
        pd.testing.assert_frame_equal(other.predict(mixed, new_levels="marginal"), expected)
    lazy = fits.predict(dd.from_pandas(mixed, npartitions=2), new_levels="marginal")
    np.testing.assert_allclose(lazy.compute(), expected)
    mixed.to_csv("new.csv", index=False)
    assert (
        main(["predict", "m.qam", "new.csv", "--new-levels", "marginal", "--output", "p.csv"]) == 0
    )
    np.testing.assert_allclose(pd.read_csv("p.csv"), expected)
    mixed[["x", "b"]].to_csv("new.csv", index=False)
    assert main(["predict", "m.qam", "new.csv", "--exclude", "s(id)", "--output", "p.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("p.csv"), fits.predict(mixed, exclude="s(id)"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {}, "Unknown level '1-0' .* new_levels='marginal'"),
        (FORMULA, {"new_levels": "mean"}, "Unknown choice for new_levels"),
        (FORMULA, {"exclude": "s(z)"}, "Unknown term"),
        (FORMULA, {"exclude": ["Intercept", "s(x)", "s(id)"]}, "every term"),
    ],
)
def test_refusals_name_their_cause(formula, options, message, mixed):
    with pytest.raises(qam.QAMError, match=message):
        qam.fit(formula, panel(0)).predict(mixed, **options)


def test_a_model_saved_without_a_marginal_fit_says_so():
    folder = Path(__file__).parent / "formats"
    old, new = qam.load(folder / "1-groups.qam"), {"x": [0.5], "g": "new"}
    assert old.predict(new, new_levels="typical").equals(old.predict(new, exclude="s(g)"))
    with pytest.raises(qam.QAMError, match="holds no marginal fit for new levels of g"):
        old.predict(new, new_levels="marginal")


def test_reading_and_saving_a_model_fit_nothing(mixed, tmp_path, monkeypatch):
    fit = qam.fit(FORMULA, panel(0), 0.9)
    monkeypatch.setattr(Estimator, "fit", None)
    fit.save(tmp_path / "m.qam")
    assert (
        qam.load(tmp_path / "m.qam").interval(mixed[:5], new_levels="marginal").notna().all().all()
    )


def test_the_widening_is_a_quantile_of_the_residuals_moved_out_for_new_rows():
    """(11.11). With no covariate, w is constant, and the typical group is the intercept."""
    d = panel(0, 30, 8)
    fit, tau = qam.fit("y ~ s(id, bs='re')", d, 0.8), 0.8
    (found,) = fit.predict({"id": ["new"]}, new_levels="marginal")
    signs = (d.y < d.y.median()) - 0.5
    design_effect = (signs.groupby(d.id).sum() ** 2).sum() * 30 / 29 / (240 / 4)
    reach = 2 * np.sqrt(tau * (1 - tau) / 240) / norm.pdf(norm.ppf(tau))
    nodes = np.linspace(-1, 1, 21)
    nearby = np.quantile(d.y, norm.cdf(norm.ppf(tau) + reach * nodes), method="hazen")
    gap = np.average(nearby, weights=1 - nodes**2) - d.y.median()
    assert design_effect > 3
    assert found - d.y.median() == pytest.approx(gap / (1 - design_effect / 240), rel=0.004)


def test_a_random_slope_widens_the_range_where_it_acts():
    def sample(seed, groups, visits):
        rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), visits)
        x, slopes = rng.uniform(size=len(g)), 3 * rng.normal(size=groups)
        y = slopes[g] * x + rng.normal(size=len(g))
        return pd.DataFrame({"x": x, "y": y, "id": [f"{seed}-{j}" for j in g]})

    fits = qam.fit("y ~ s(x) + s(x, id, bs='re')", sample(0, 400, 8), [0.1, 0.9])
    x = np.array([0.1, 0.5, 0.9])
    widths = np.diff(fits.predict({"x": x, "id": "new"}, new_levels="marginal"))[:, 0]
    np.testing.assert_allclose(widths, 2 * 1.2816 * np.sqrt(1 + 9 * x**2), rtol=0.15)


def test_groups_that_stood_in_for_the_intercept_may_be_new():
    d = panel(0).assign(y=lambda d: d.y + 5)
    fit = qam.fit("y ~ 0 + s(id, bs='re')", d)
    assert fit.predict({"id": ["new"]}, new_levels="marginal")[0] == pytest.approx(
        d.y.median(), abs=0.1
    )
