import base64
import csv
import io
import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import draw

import qam

HOSTILE = "<script>alert(1)</script> $\\frac$ &"


def hostile(data):
    levels = {"a": "<b>a", "b": "=1+1", "c": '"><img src=x>'}
    return data.assign(g=data.g.map(levels)).rename(
        columns={"x": HOSTILE, "g": "=cmd()", "y": "<i>y"}
    )


def test_summary_shows_coefficients_terms_and_counts(data):
    fit = qam.fit("y ~ s(x) + z + g", data, tau=0.9)
    text = str(fit.summary())
    assert re.search(rf"g\[T.b\] +{fit.params['g[T.b]']:.4f} +{fit.bse['g[T.b]']:.5f}", text)
    assert re.search(rf"s\(x\) +19 +{fit.edf['s(x)']:.2f} .*<0.001", text)
    assert re.search(r"tau=0.9 +400 +0", text)
    assert len(fit.summary().tables) == 4


@pytest.mark.parametrize("make", [qam.fit, qam.select])
@pytest.mark.parametrize("tau", [0.5, [0.2, 0.8]])
def test_users_text_stays_text(make, tau, data, tmp_path):
    model = make("`<i>y` ~ . - w", hostile(data), tau=tau)
    html = model.to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == html
    assert not plt.get_fignums()
    assert not re.search(r'(src|href)="(?!data:)', html)
    for page in (html, model.summary()._repr_html_()):
        assert "&lt;script&gt;" in page
        assert not re.search("<script|<b>|<i>|<img src=x", page)
    assert r"\$\textbackslash{}frac\$ \&" in model.summary().as_latex()
    cells = [cell for row in csv.reader(io.StringIO(model.summary().as_csv())) for cell in row]
    assert any("=cmd" in cell for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)


def test_plot_draws_each_terms_table(data):
    fit = qam.fit("y ~ s(x) + te(z, w) + g", data)
    curve, surface, levels = fit.plot().axes[:3]
    np.testing.assert_array_equal(curve.lines[0].get_ydata(), fit.effect("s(x)").estimate)
    assert [label.get_text() for label in levels.get_xticklabels()] == ["a", "b", "c"]
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("z", "w")
    assert len(fit.plot("s( x, k=20 )").axes) == 1
    with pytest.raises(qam.QAMError, match=r"Did you mean 's\(x\)'"):
        fit.effect("s(xx)")


@pytest.mark.parametrize(
    "terms", ["1", "g", "x * g", "te(x, z, w, k=3)", "s(x, g, bs='fs', k=4)", "s(x, z, by=g, k=6)"]
)
def test_every_kind_of_term_can_be_drawn(terms, data):
    fits = qam.fit(f"y ~ {terms}", data, tau=[0.3, 0.7])
    for figure in (fits[0.3].plot(), fits.plot_effects()):
        figure.savefig(io.BytesIO(), dpi=30)
        assert bool(figure.axes) == (terms != "1")


def test_fan_moves_the_functions_of_a_covariate_together(data):
    fits = qam.fit("y ~ x + I(x^2)", data, tau=[0.1, 0.9])
    rows, upper, _ = fits.plot().axes[0].lines
    np.testing.assert_allclose(
        upper.get_ydata(), fits.predict({"x": upper.get_xdata()})[0.9], atol=1e-3
    )
    np.testing.assert_allclose(np.sort(rows.get_ydata()), np.sort(data.y))


def test_progress_shows_only_where_someone_watches(data, capsys, monkeypatch):
    monkeypatch.setattr("qam._progress._QUIET_SECONDS", 0)
    qam.fit("y ~ s(x)", data)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    qam.fit("y ~ s(x)", data)
    assert "%|" in capsys.readouterr().err
    qam.fit("y ~ s(x)", data, progress=False)
    assert capsys.readouterr() == ("", "")


def test_a_wide_report_draws_the_largest_effects_and_lists_the_rest():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(600, 30))).add_prefix("x")
    d["y"] = d.iloc[:, 3:27].sum(axis=1) + 0.1 * rng.normal(size=600)
    page = qam.fit("y ~ .", d).to_html()
    assert "The other 6</summary><p>x0; x1; x2; x27; x28; x29</p>" in page
    assert "the worst 12 covariates are shown" in page


def test_each_table_of_a_summary_escapes_text(data):
    data["g"] = data.g.replace({"b": "b<script>", "c": "a_b&c"})
    tables = qam.fit("y ~ `=x` + g", data.assign(**{"=x": data.x})).summary().tables
    for form, raw, safe in [
        ("as_html", "<script>", "&lt;script&gt;"),
        ("_repr_html_", "<script>", "&lt;script&gt;"),
        ("as_latex_tabular", "a_b&c", r"a\_b\&c"),
        ("as_csv", "\n=x", "'=x"),
    ]:
        text = "".join(getattr(table, form)() for table in tables)
        assert raw not in text
        assert safe in text


def test_a_report_opens_with_what_was_found_and_what_failed():
    d = pd.concat(
        [draw(1500).assign(v=v) for v in (0, 1)], ignore_index=True
    )  # v has no effect at all
    opening = qam.fit("y ~ s(x) + s(z) + v + g", d, [0.1, 0.5, 0.9]).to_html().partition("<img")[0]
    for words in (
        "s(z): the median rises by",
        "highest near x = 0.2",
        "highest for b and lowest for c",
        "No clear effect on the median: v.",
        "and so change the spread: s(x).",
    ):
        assert words in opening
    assert "Check failed" not in opening
    assert "basis of s(x) looks too small" not in opening  # repeated rows leave a pattern at any k
    lines = qam.fit("y ~ x + z + g", d).to_html().partition("<img")[0]  # both truths are curved
    assert "Check failed at τ = 0.5: along x and z," in lines


def test_many_levels_lie_sideways_in_order(data):
    data["town"] = [f"town number {j % 25}" for j in range(len(data))]
    (axes,) = qam.fit("y ~ town", data.assign(y=data.y + data.index % 25 % 7)).plot().axes
    axes.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in axes.get_yticklabels()]
    assert len(boxes) == 25
    assert not any(box.count_overlaps(boxes) > 1 for box in boxes)
    assert (np.diff(axes.lines[0].get_xdata()) <= 0).all()


def test_far_off_rows_do_not_stretch_the_axes(data):
    data.loc[:1, "y"], data.loc[2, "z"] = 1e4, 500
    fits = qam.fit("y ~ s(x) + z", data, [0.1, 0.9])
    (fan,), (_, line) = fits.plot().axes, fits[0.9].plot(residuals=True).axes
    assert fan.get_ylim()[1] < 10
    assert line.get_xlim()[1] < 2
    assert "Of those, 2 lie beyond the axes" in fan.figure.get_supxlabel().replace("\n", " ")


@pytest.mark.filterwarnings("error:Glyph")
def test_a_report_keeps_every_character(data, monkeypatch):
    fit = qam.fit("y ~ s(気温) + g", data.assign(気温=data.x, g=data.g.replace("a", "東京")))
    assert "<img" in fit.to_html()
    monkeypatch.setattr("qam._results.plots.fonts._family_with", lambda character: None)
    drawings = re.findall(r"svg\+xml;base64,([^\"]*)", fit.to_html())
    assert any("東京" in base64.b64decode(drawing).decode() for drawing in drawings)


def test_a_selections_page_explains_only_what_it_shows(data):
    chosen = qam.select("y ~ x + z + w + g", data.assign(y=1e5 * data.y))
    page = chosen.to_html()
    assert "The term left out" in page
    assert "Evidence is" in page
    assert "Frequency is" not in page
    numbers = [text.get_text() for text in chosen.plot("importance").axes[0].texts]
    assert all(re.fullmatch(r"[\d,]+|–", number) for number in numbers)


def opening_of(formula, table, tau=0.5):
    return qam.fit(formula, table, tau).to_html().partition("<pre")[0]


def test_terms_that_mean_nothing_apart_are_described_together(data):
    """At year 0, which is all that g alone tells, the levels lie 800 apart the other way round."""
    data["year"] = 2000 + 20 * data.x
    data["y"] = (data.g == "b") * (5 + 8 * data.x) + 0.1 * data.w
    size = re.search(
        r"g:year: together they move the median by up to ([\d.]+)\.",
        opening_of("y ~ g * year", data),
    )
    assert float(size[1]) == pytest.approx(13, abs=0.5)
    data["y"] += 50 * (data.z - 0.5) ** 2
    assert "z and I(z^2): together" in opening_of("y ~ z + I(z^2) + g * year", data).replace(
        " ^ ", "^"
    )


def test_the_highest_level_is_found_among_those_that_are_not_drawn():
    rng, group = np.random.default_rng(0), np.arange(4200) // 6
    y = (
        rng.normal(size=700)[group]
        + 0.3 * rng.normal(size=4200)
        + 6 * (group == 1)
        - 6 * (group == 3)
    )
    assert "highest for 1 and lowest for 3," in opening_of(
        "y ~ s(factor(g), bs='re')", {"y": y, "g": group}
    )


def test_a_factor_that_stands_for_the_intercept_is_not_called_an_effect(data):
    said = opening_of("w ~ 0 + g", data, [0.1, 0.9])
    assert "also set the overall height: g." in said
    assert "highest for" not in said and "change the spread" not in said


def test_a_narrow_range_keeps_its_digits(data):
    data = data.assign(
        north=51.5 + data.z.round(1) / 50, t=pd.to_timedelta(20 * data.z.round(1), "min")
    )
    assert "from 51.5 to 51.52." in opening_of("y ~ s(x) + north + g", data)
    assert "to 0 days 00:20:00." in opening_of("y ~ s(x) + t + g", data)
