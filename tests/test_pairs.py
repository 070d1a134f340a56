"""interactions="auto", and the advice of check()."""

import numpy as np
import pandas as pd
import pytest
from conftest import draw, rmse
from scipy.stats import norm

import qam
from qam._search import pairs


def table(rows, seed=0, columns=3):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(size=(rows, columns))).add_prefix("x")
    return d.assign(g=rng.choice(list("abc"), rows), h=rng.choice(list("pq"), rows))


def noise(rows, seed=0):
    return np.random.default_rng([seed, 1]).normal(size=rows)


@pytest.mark.parametrize(
    ("term", "effect"),
    [
        ("ti(x0, x1)", lambda d: np.sin(5 * d.x0) * np.cos(4 * d.x1)),
        ("ti(x2, g)", lambda d: np.sin(6 * d.x2) * (d.g == "a")),
        ("ti(g, h)", lambda d: 1.0 * (d.g == "a") * (d.h == "p")),
    ],
)
def test_each_kind_of_pair_is_found_drawn_and_can_be_pasted_back(term, effect):
    d = table(1500)
    truth = d.x0**2 + effect(d)
    d["y"] = truth + 0.4 * noise(1500)
    fit = qam.fit("y ~ s(.)", d, interactions="auto")
    (added,) = set(fit.terms) - {"Intercept", "s(x0)", "s(x1)", "s(x2)", "g", "h"}
    assert set(added.partition("(")[2][:-1].split(", ")) == set(
        term.partition("(")[2][:-1].split(", ")
    )
    assert rmse(fit.fittedvalues, truth) < 0.08
    assert any(axes.get_title("left").startswith(added) for axes in fit.plot().axes)
    if added == "ti(x2, g)":
        assert np.ptp(fit.effect(added).groupby("x2").estimate.sum()) < 1e-9
    assert qam.fit(fit.formula, d).params.equals(fit.params)


@pytest.mark.parametrize("law", [lambda d, z: z, lambda d, z: np.exp(0.7 * z + d.x0)])
def test_additive_truths_in_correlated_covariates_get_no_pair(law):
    added = []
    for seed in range(20):
        d = table(600, seed, 4).assign(x1=lambda d: norm.cdf(norm.ppf(d.x0) + norm.ppf(d.x1)))
        d["y"] = 2 * np.sin(7 * d.x0) + 3 * d.x1**3 + (d.g == "a") + 0.5 * law(d, noise(600, seed))
        added.append(len(qam.fit("y ~ s(.)", d, interactions="auto").terms) > 7)
    assert sum(added) <= 2


def test_forty_columns_are_screened(monkeypatch):
    offered, real = [], pairs.component_terms
    monkeypatch.setattr(pairs, "component_terms", lambda t, c: offered.extend(c) or real(t, c))
    d = table(1000, columns=40)
    d["y"] = d.x0 + 6 * (d.x7 - 0.5) * (d.x31 - 0.5) + 0.5 * noise(1000)
    assert qam.fit("y ~ s(., k=4)", d, interactions="auto").terms[43:] == ["ti(x7, x31)"]
    assert len(offered) <= 3 * 12  # of 861: two rounds on the centre, and one on the spread


def test_pairs_respect_cycles_shapes_and_given_terms():
    d = table(1500)
    d["y"] = (np.sin(2 * np.pi * d.x0) + 3 * d.x2 + (d.g == "a")) * 2 * d.x1 + 0.3 * noise(1500)
    formula = "y ~ s(x0, bs='cc', period=c(0, 1)) + s(x2, constraint='I') + x1 * g"
    fit = qam.fit(formula, d, interactions="auto")
    (added,) = set(fit.terms) - set(qam.fit(formula, d).terms)
    assert added == "ti(x1, x0)"
    assert np.ptp(fit.predict({"x0": [0.2, 1.2], "x1": 0.9, "x2": 0.5, "g": "a"})) < 1e-9


def test_true_is_not_a_choice_of_interactions(data):
    with pytest.raises(qam.QAMError, match="None, 'auto' or 'all'"):
        qam.fit("y ~ x + z", data, interactions=True)


@pytest.mark.parametrize(
    ("inverse", "pair", "said"),
    [
        (np.exp, 0, r"With the log transform.* Add transform='auto' to"),
        (np.exp, 1, r"log transform.*ti\(x, z\).* Add transform='auto', interactions='auto' to"),
        (lambda v: v, 1, r"^The data show interactions: with ti\(x, z\).* Add interactions='auto'"),
    ],
)
def test_check_and_the_report_advise(inverse, pair, said, tmp_path):
    d = draw(800)
    d["y"] = inverse(2 * d.x + d.z + pair * np.sin(6 * d.x) * np.cos(6 * d.z) + 0.3 * noise(800))
    fit = qam.fit("y ~ s(x) + s(z)", d)
    fit.save(tmp_path / "m.qam")
    for check in (fit.check, lambda: qam.load(tmp_path / "m.qam").check(d)):
        with pytest.warns(qam.QAMWarning, match=said):
            assert "qam.fit('y ~ s(x) + s(z)', data" in repr(check())
    assert "=&#x27;auto&#x27;" in fit.to_html()
    followed = qam.fit("y ~ s(x) + s(z)", d, transform="auto", interactions="auto")
    assert "auto" not in repr(followed.check())


@pytest.mark.parametrize("by", ["z", "g"])
def test_a_pair_with_a_sphere_keeps_it_whole(by):
    rng = np.random.default_rng(0)
    d = draw(1500).assign(lat=rng.uniform(-60, 60, 1500), lon=rng.uniform(-180, 180, 1500))
    size = 1 + 3 * (d.z if by == "z" else d.g == "a")
    d["y"] = np.sin(np.radians(d.lon)) * size + 0.3 * rng.normal(size=1500)
    fit = qam.fit("y ~ s(lat, lon, bs='sos') + s(z) + g", d, interactions="auto")
    assert f"ti(lat, lon, {by})" in fit.terms
    new = {"lat": 0.0, "lon": [-180.0, 180.0, 90.0], "z": 0.95, "g": "a"}
    west, east, peak = fit.predict(new)
    assert abs(west - east) < 1e-9 and abs(peak - 3.9) < 0.5
    np.testing.assert_allclose(qam.fit(fit.formula, d).predict(new), [west, east, peak], atol=1e-6)
