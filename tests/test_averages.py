"""Average slopes and comparisons, and the explanation of one row."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from conftest import draw

import qam


@pytest.fixture(scope="module")
def wages():
    d = draw(600).assign(
        x=lambda d: d.x + 1, flag=lambda d: (d.w > 0.5) * 1, k=lambda d: d.index % 3 + 1
    )
    d["y"] = np.exp(d.y / 3 + 0.3 * d.flag * d.x)
    return d, qam.fit("y ~ s(z) + log(x) * flag + g", d, [0.2, 0.8], transform="log", weights="k")


def by_hand(fit, low, high, weights):
    """The mean change, and its standard error by the delta method."""
    X, Z = fit.design_matrix(low), fit.design_matrix(high)
    before, after = np.exp(X @ fit.params), np.exp(Z @ fit.params)
    gradient = np.average(after[:, None] * Z - before[:, None] * X, 0, weights)
    return np.average(after - before, 0, weights), np.sqrt(gradient @ fit.cov_params() @ gradient)


def test_a_slope_passes_through_functions_products_and_the_transform(wages):
    d, fits = wages
    found = fits.avg_slopes("x", by="g").set_index(["tau", "g"])
    for level, own in d.groupby("g"):
        wanted = np.divide(
            by_hand(fits[0.8], own.assign(x=own.x - 1e-5), own.assign(x=own.x + 1e-5), own.k), 2e-5
        )
        assert found.loc[(0.8, level), ["estimate", "se"]].tolist() == pytest.approx(
            wanted, rel=1e-3
        )
    pd.testing.assert_frame_equal(fits.avg_slopes("x", d, by="g"), fits.avg_slopes("x", by="g"))


def test_comparisons_change_one_column_on_every_row(wages):
    d, fits = wages
    fit, found = fits[0.2], fits[0.2].avg_comparisons(weights=1).set_index(["variable", "contrast"])
    changes = {("flag", "1 - 0"): (0, 1), ("g", "c - a"): ("a", "c"), ("x", "+1"): (d.x, d.x + 1)}
    for key, ends in changes.items():
        wanted = by_hand(fit, *(d.assign(**{key[0]: end}) for end in ends), None)
        assert found.loc[key, ["estimate", "se"]].tolist() == pytest.approx(wanted, rel=1e-3)
    back = fit.avg_comparisons("g", values=("c", "a"), weights=1).iloc[0]
    assert back.estimate == pytest.approx(-found.estimate["g", "c - a"])
    assert fit.avg_slopes("g").equals(fit.avg_comparisons("g"))


def test_a_slope_is_whole_at_the_ends_of_a_flat_fit_and_skips_gaps():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(
        {"x": rng.integers(3, size=600) + 1.0, "day": pd.date_range("2020", periods=600)}
    )
    d["y"] = 2 * d.x + 0.01 * d.index + 0.1 * rng.normal(size=600)
    d.loc[::5, "x"] = np.nan
    found = qam.fit("y ~ x + day", d, missing="model", transform="auto").avg_slopes()
    assert found.contrast.tolist() == ["slope", "slope per day"]
    assert found.estimate.tolist() == pytest.approx([2, 0.01], rel=0.05)


@pytest.mark.parametrize(
    ("formula", "call", "words"),
    [
        ("y ~ floor(4 * x)", {"variables": "x"}, "moves in steps"),
        ("y ~ x + I(x > 0.5)", {"variables": "x"}, "moves in steps"),
        ("y ~ x", {"variables": "z"}, "Unknown column 'z'"),
        ("y ~ x", {"by": "g"}, "needs the table as data"),
        ("y ~ 1", {}, "no covariate"),
        ("y ~ g + interaction(g, x > 0.5)", {"variables": "g"}, "is nested in g"),
    ],
)
@pytest.mark.filterwarnings("ignore:Aliased")
def test_what_has_no_slope_is_refused(formula, call, words, data):
    with pytest.raises(qam.QAMError, match=words):
        qam.fit(formula, data).avg_slopes(**call)


def test_an_explanation_is_the_mean_over_all_orders(wages):
    d, fits = wages
    fit, (row, other), names = fits[0.8], (d.iloc[0], d.iloc[3]), ["x", "z", "flag", "g"]
    wanted = dict.fromkeys(names, 0.0)
    for order in permutations(names):
        steps = [other.to_dict() | row[list(order[:j])].to_dict() for j in range(5)]
        for name, change in zip(order, np.diff(fit.predict(steps)), strict=True):
            wanted[name] += change / 24
    explanation = fit.explain(row, other)
    assert explanation.table.change.dropna().to_dict() == pytest.approx(wanted)
    assert explanation.table.loc["x", ["value", "versus"]].tolist() == [row.x, other.x]
    bars = explanation.plot().axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx(
        explanation.table.change.dropna().tolist()
    )


def test_the_typical_row_has_medians_and_an_average_group(data):
    fit = qam.fit("y ~ x + I(x^2) + s(g, bs='re')", data[1:])
    table, median = fit.explain(data[:1]).table, data.x[1:].median()
    assert table.versus.dropna().to_dict() == {"x": median, "g": "(average)"}
    assert table.total.iloc[0] == pytest.approx(
        fit.predict({"x": [median], "g": ["?"]}, new_levels="typical")[0]
    )
    for row, words in ((data[:2], "one row, not 2"), ({"x": None, "g": "a"}, "x is missing")):
        with pytest.raises(qam.QAMError, match=words):
            fit.explain(row)


def test_many_columns_still_add_up():
    d = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 16))).add_prefix("x")
    fit = qam.fit("y ~ .", d.assign(y=d.sum(axis=1) + d.x0 * d.x1))
    changes = fit.explain(d.iloc[0], d.iloc[1]).table.change[d.columns]
    np.testing.assert_allclose(changes, (d.iloc[0] - d.iloc[1]) * fit.params[d.columns])


def test_slopes_near_zero_where_a_function_is_steep(data):
    data["skewed"] = np.exp(4 * np.random.default_rng(1).normal(size=len(data)))
    fit = qam.fit("y ~ log(skewed)", data)
    expected = fit.params.iloc[1] * np.mean(1 / data.skewed)
    assert fit.avg_slopes().estimate.item() == pytest.approx(expected, rel=1e-3)
    data["dose"] = (10 * data.x).round()
    with pytest.warns(qam.QAMWarning, match="abruptly at some values of dose"):
        found = qam.fit("I(sqrt(dose) + w / 10) ~ sqrt(dose)", data).avg_slopes()
    assert 0.2 < found.estimate.item() < 0.4


def test_a_comparison_beyond_the_range_says_so(data):
    with pytest.warns(qam.QAMWarning, match="this comparison extrapolates"):
        qam.fit("y ~ x", data).avg_comparisons(values=(0.5, 12))


def test_an_aliased_column_gets_no_effect_of_exactly_zero(data):
    with pytest.warns(qam.QAMWarning, match="Aliased"):
        fit = qam.fit("y ~ x + twice + offset(z)", data.assign(twice=2 * data.x))
    assert fit.avg_slopes().variable.tolist() == ["x", "z"]
    with pytest.raises(qam.QAMError, match="effect of twice is unknown"):
        fit.avg_comparisons("twice")
