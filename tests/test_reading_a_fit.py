"""Differences, contributions, concurvity, R¹ and partial residuals."""

import numpy as np
import pandas as pd
import pytest
from conftest import draw
from scipy.linalg import subspace_angles
from scipy.stats import norm
from statsmodels.formula.api import quantreg

import qam

GRID = pd.DataFrame({"x": np.linspace(0.05, 0.95, 15)})


@pytest.mark.parametrize("terms", ["g + s(x, by=g)", "s(x) + s(g, x, bs='sz')", "s(x, g, bs='fs')"])
def test_a_difference_of_levels_is_a_contrast_of_the_coefficients(terms, data):
    fit = qam.fit(f"y ~ s(z) + {terms}", data, 0.8)
    term, means = fit.terms[-1], "by" in terms
    contrast = np.subtract(*(fit.design_matrix(GRID.assign(z=0, g=g)) for g in "ac"))
    found = fit.difference(term, "a", "c", GRID, group_means=means)
    np.testing.assert_allclose(found.estimate, contrast @ fit.params, atol=1e-12)
    np.testing.assert_allclose(found.se**2, np.diag(contrast @ fit.cov_params() @ contrast.T))
    slopes = np.subtract(*(fit.effect(term, GRID.assign(g=g), derivative=1).estimate for g in "ac"))
    np.testing.assert_allclose(fit.difference(term, "a", "c", GRID, derivative=1).estimate, slopes)
    assert (
        fit.difference(term, "a", "c", simultaneous=True).upper
        > fit.difference(term, "a", "c").upper
    ).all()


def test_levels_that_cover_the_range_share_one_grid(data):
    effect = qam.fit("y ~ g + s(x, by=g)", data).effect("s(x):g")
    assert effect.pivot(index="x", columns="g", values="estimate").shape == (200, 3)


def test_curves_and_their_differences_stay_within_their_levels_rows(data, tmp_path):
    data = data[np.where(data.g == "a", data.x < 0.6, (data.g == "b") | (data.x > 0.7))]
    qam.fit("y ~ g + s(x, by=g)", data).save(tmp_path / "m")
    fit, ends = qam.load(tmp_path / "m"), ["min", "max"]
    drawn = fit.effect("s(x):g").groupby("g", observed=True).x.agg(ends)
    np.testing.assert_array_equal(drawn, data.groupby("g").x.agg(ends))
    assert fit.difference("s(x):g", "a", "b").x.max() == drawn.loc["a", "max"]
    for arguments, message in [
        (("a", "c"), "share no values"),
        (("a", "d"), "Unknown level 'd'"),
        ((None, "a"), "one level"),
        ((["a", "b"], "c"), "one level"),
    ]:
        with pytest.raises(qam.QAMError, match=message):
            fit.difference("s(x):g", *arguments)


@pytest.mark.parametrize("exact", [False, True])
def test_a_difference_of_quantiles_has_the_error_that_it_states(exact):
    """Treating the two as independent would be several times too wide for the close pair."""
    found = {(0.9, 0.1): [], (0.6, 0.5): []}
    for seed in range(25):
        d = draw(600, seed)
        fits = qam.fit("y ~ s(x, k=10) + z + g", d, [0.1, 0.5, 0.6, 0.9], exact=exact)
        for (high, low), runs in found.items():
            band = fits.difference("s(x)", high, low, GRID)
            truth = 0.5 * (GRID.x - d.x.mean()) * (norm.ppf(high) - norm.ppf(low))
            runs.append([np.mean((band.estimate - truth) ** 2), np.mean(band.se**2)])
    for runs in found.values():
        errors, stated = np.sqrt(np.mean(runs, axis=0))
        # The default's band also allows for a change of shape, which this truth does not have.
        assert (0.7 if exact else 0.6) < errors / stated < 1.3


def test_differences_of_quantiles_survive_saving_and_many_levels(tmp_path):
    d = draw(5000).assign(id=pd.Categorical(np.arange(5000) % 2100))
    fits = qam.fit("y ~ s(x) + g + s(id, bs='re')", d, [0.2, 0.8])
    fits.save(tmp_path / "m")
    for term in ("s(x)", "s(id)"):
        found = fits.difference(term, 0.8, 0.2)
        assert found.equals(qam.load(tmp_path / "m").difference(term, 0.8, 0.2))
        assert found.se.between(1e-9, fits[0.8].effect(term).se + fits[0.2].effect(term).se).all()
    assert fits.difference("s(x)", 0.8, 0.8).se.max() < 1e-9


@pytest.mark.parametrize("options", [{}, {"new_levels": "marginal"}, {"exclude": "s(x)"}])
def test_contributions_sum_to_the_prediction_on_the_models_scale(options, data):
    data = data.assign(y=np.exp(data.y), id=(np.arange(len(data)) % 40).astype(str))
    fit = qam.fit("y ~ s(x) + z + g + s(id, bs='re') + offset(w / 9)", data, 0.7, transform="log")
    new = data[:4].assign(
        x=[0.1, np.nan, 0.5, 0.9], id=["1", "2", "new" if "new_levels" in options else "3", "4"]
    )
    parts = fit.contributions(new, **options)
    assert list(parts) == [*fit.terms, "offset(w / 9)"]
    np.testing.assert_allclose(parts.sum(axis=1, skipna=False), np.log(fit.predict(new, **options)))
    np.testing.assert_allclose(fit.contributions()["z"], fit.effect("z", data).estimate)


def test_concurvity_is_that_of_a_regression_on_the_other_terms(data):
    fit = qam.fit("y ~ s(x, k=6) + s(v, k=6) + g", data.assign(v=np.sin(3 * data.x) + 0.3 * data.w))
    X = pd.DataFrame(fit.design_matrix(), columns=fit.params.index).pipe(lambda X: X - X.mean())
    own = X.filter(like="s(x)")
    for found, others in [
        (fit.concurvity().loc["s(x)"], X.drop(columns=["Intercept", *own])),
        (fit.concurvity(full=False).loc["s(x)", "g"], X.filter(like="g[")),
    ]:
        projected = others.to_numpy() @ np.linalg.lstsq(others, own)[0]
        beta = fit.params[own.columns]
        wanted = [
            np.cos(subspace_angles(own, others).min()) ** 2,
            np.sum((projected @ beta) ** 2) / np.sum((own @ beta) ** 2),
            np.sum(projected**2) / np.sum(own.to_numpy() ** 2),
        ]
        np.testing.assert_allclose(found[["worst", "observed", "estimate"]], wanted, atol=1e-6)
    assert qam.fit("y ~ s(x) + s(exp(x))", data).concurvity().worst.min() > 0.999


def test_prsquared_is_that_of_statsmodels_and_is_saved(data, tmp_path):
    fits = qam.fit("y ~ x + g", data, [0.3, 0.8], exact=True)
    wanted = [quantreg("y ~ x + g", data).fit(q=tau).prsquared for tau in fits]
    fits.save(tmp_path / "m")
    for found in (
        fits.prsquared,
        qam.load(tmp_path / "m").prsquared,
        [f.prsquared for f in fits.values()],
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    assert f"{fits[0.8].prsquared:.3f}".rstrip("0") in str(fits[0.8].summary())
    assert np.isnan(qam.fit("Surv(y, w > 0.1) ~ x", data).prsquared)


def test_partial_residuals_lie_about_their_term(data):
    fit = qam.fit("y ~ s(x) + s(z) + g", data, 0.8)
    curve, _, levels = fit.plot(residuals=True).axes
    x, y = curve.collections[1].get_offsets().T
    np.testing.assert_allclose([x, y], [data.x, fit.contributions()["s(x)"] + fit.resid])
    assert len(levels.collections[1].get_offsets()) == len(data)


@pytest.mark.parametrize("derivative", [0, 1])
def test_the_whole_gap_between_levels_is_that_of_their_predictions(derivative):
    d = draw(600).assign(y=lambda d: d.y + (d.g == "b") * (2 * d.x + d.z))
    fit = qam.fit("y ~ g * x + g * z + s(x, by=g)", d)
    rows = pd.DataFrame({"x": [0.3, 0.7], "z": 0.2})

    def gap(x):
        return fit.predict(rows.assign(x=x, g="b")) - fit.predict(rows.assign(x=x, g="a"))

    expected = (gap(rows.x + 1e-5) - gap(rows.x - 1e-5)) / 2e-5 if derivative else gap(rows.x)
    found = fit.difference("s(x):g", "b", "a", rows, group_means=True, derivative=derivative)
    np.testing.assert_allclose(found.estimate, expected, atol=1e-5)
    with pytest.raises(qam.QAMError, match="also depends on g:z"):
        fit.difference("s(x):g", "b", "a", group_means=True)


@pytest.mark.parametrize(
    "terms", ["g + s(x, by=g) + I(g == 'b'):z", "factor(g) + s(x, by=g)", "s(x) + s(x, g, bs='fs')"]
)
def test_the_whole_gap_follows_the_factor_into_other_terms(terms):
    d = draw(600).assign(y=lambda d: d.y + (d.g == "b") * 2 * d.z)
    fit, rows = qam.fit(f"y ~ {terms}", d), pd.DataFrame({"x": [0.3, 0.7], "z": 0.9})
    found = fit.difference(fit.terms[-1], "b", "a", rows, group_means=True).estimate
    np.testing.assert_allclose(
        found, fit.predict(rows.assign(g="b")) - fit.predict(rows.assign(g="a"))
    )
