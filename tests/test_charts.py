"""Centile charts, worm plots, a selection's opening, and labels that stay whole."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats

import qam

LONG = "Households in the north-eastern coastal district"


def children(rows, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"age": rng.uniform(1, 18, rows), "sex": rng.choice(["boy", "girl"], rows)})
    d["town"] = rng.choice(["A", "B"], rows, p=[0.3, 0.7])
    return d.assign(
        y=5 * d.age**0.5 + 4 * (d.sex == "boy") + 2 * (d.town == "A") + rng.normal(size=rows)
    )


@pytest.fixture(scope="module")
def growth():
    return qam.fit("y ~ sqrt(age) + sex + town", children(1200), "all")


def texts_in(figure):
    """Those that are drawn, which must all lie within the figure."""
    figure.canvas.draw()
    axes = [axis for one in figure.axes for axis in (one.xaxis, one.yaxis)]
    ticks = {tick.label1 for axis in axes for tick in axis.majorTicks}
    drawn = {tick.label1 for axis in axes for tick in axis._update_ticks()}
    texts = [
        t
        for t in figure.findobj(Text)
        if t.get_visible() and t.get_text() and t not in ticks - drawn
    ]
    for text in texts:
        assert all(
            figure.bbox.padded(1).contains(*p) for p in text.get_window_extent().corners()
        ), text
    return [" ".join(text.get_text().split()) for text in texts]


def test_a_chart_has_a_panel_for_each_group_and_a_label_at_each_curve(growth):
    taus, d = [0.004, 0.02, 0.03, 0.5, 0.91, 0.996], children(1200)
    figure = growth.plot("age", by="sex", tau=taus)
    for axes, sex in zip(figure.axes, ["boy", "girl"], strict=True):
        points, *curves = axes.lines
        wanted = growth.quantile({"age": curves[0].get_xdata(), "sex": sex, "town": "B"}, taus)
        np.testing.assert_allclose([curve.get_ydata() for curve in curves[::-1]], wanted.T)
        assert (axes.get_title("left"), len(points.get_xdata())) == (
            f"sex = {sex}",
            (d.sex == sex).sum(),
        )
        assert [text.get_text() for text in axes.texts] == [
            "0.4th",
            "2nd",
            "3rd",
            "50th",
            "91st",
            "99.6th",
        ]
        assert [text.xy[1] for text in axes.texts] == pytest.approx(wanted.iloc[-1].tolist())
    assert any(
        "are for town = B. The points are all 1,200 rows, each moved" in t for t in texts_in(figure)
    )


def test_every_curve_is_labelled_apart_and_a_sample_is_named(growth, monkeypatch):
    monkeypatch.setattr("qam._results.centile_chart._MOST_ROWS", 500)
    (axes,) = growth.plot().axes
    assert any("a random 500 of the 1,200 rows" in text for text in texts_in(axes.figure))
    boxes = [Text.get_window_extent(text) for text in axes.texts]
    assert len(boxes) == len(growth.taus) > 9
    assert not any(box.count_overlaps(boxes) > 1 for box in boxes)


def test_worms_show_what_pooling_hides(growth):
    d = children(3000, 1)
    right = growth.check(by="age")
    assert right.q_tests.pvalue.min() > 0.001
    assert right.worms.deviation.between(right.worms.lower, right.worms.upper).mean() > 0.9
    moved = d.assign(y=d.y + 0.3 * np.sign(d.age - 9.5))
    wrong = growth.check(moved, by="age")
    assert abs(growth.zscore(moved).mean()) < 0.1
    assert wrong.q_tests.pvalue["mean"] < 1e-20
    first, z = wrong.q_statistics.iloc[0], growth.zscore(moved)
    assert first["mean"] == pytest.approx(
        z[d.age <= first.age.right].mean() * np.sqrt(first.rows), rel=0.07
    )
    assert wrong.q_tests.pvalue["variance"] == pytest.approx(
        stats.chi2.sf((wrong.q_statistics.variance**2).sum(), 9)
    )
    assert "low mean" in texts_in(wrong.plot())
    assert len(growth.check(by=["sex", "age"]).q_statistics) == 16
    with pytest.raises(qam.QAMError, match=r"check\(by=\)"):
        growth[0.5].check(by="age")


def test_worms_allow_for_clusters():
    def table(seed):
        rng, id_ = np.random.default_rng(seed), np.arange(3000) // 20
        return pd.DataFrame(
            {"id": id_, "x": id_ / 150, "y": rng.normal(size=150)[id_] + rng.normal(size=3000)}
        )

    tests = qam.fit("y ~ x", table(0), "all", cluster="id").check(table(1), by="x").q_tests
    assert tests.Q.max() < stats.chi2.ppf(0.999, 9)


def test_a_flag_is_two_points_and_no_label_is_cut(data, tmp_path):
    data = data.assign(**{LONG: (data.w > 0.5) * 1}, g=data.g + " " + LONG)
    qam.fit(f"y ~ `{LONG}` + g", data, [0.2, 0.8]).save(tmp_path / "m.qam")
    fits = qam.load(tmp_path / "m.qam")
    figure = fits[0.8].plot(data=data, residuals=True)
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["0", "1"]
    assert figure.axes[0].lines[0].get_ydata().tolist() == pytest.approx(
        [0, fits[0.8].params.iloc[1]]
    )
    chart = fits.plot(LONG, data=data).axes[0]
    assert [label.get_text() for label in chart.get_xticklabels()] == ["0", "1"]
    assert [line.get_xdata().tolist() for line in chart.lines[1:]] == [[0, 1]] * 2
    for drawn in (figure, fits.plot_coefficients(), fits.explain(data[:1]).plot(), fits.plot("g")):
        said = texts_in(drawn)
        assert any(
            f"b {LONG}".replace("-", "") in text.replace("- ", "").replace("-", "") for text in said
        )
        assert not any("…" in text for text in said)


def test_a_selections_report_opens_with_the_answer(tmp_path):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"area": rng.uniform(50, 150, 600), "idle": rng.normal(size=600)})
    d["kind"] = np.r_[["castle"], rng.choice(["flat", "house"], 599)]
    extra = d.kind.map({"castle": 900, "flat": 0, "house": 40})
    d["price"] = 3 * d.area + extra + 10 * rng.normal(size=600)
    chosen = qam.select("price ~ .", d, [0.2, 0.8])
    chosen.save(tmp_path / "m.qam")
    page = chosen.to_html(title="Prices <2024>", labels={"area": "Floor <area>"})
    opening = page.partition("<img")[0]
    assert "<h1>Prices &lt;2024&gt;</h1>" in opening
    assert "variation first: Floor &lt;area&gt; and kind." in opening
    assert f"flat ({(d.kind == 'flat').sum()} rows) to house" in opening
    assert "castle" not in opening
    for text in (opening, qam.load(tmp_path / "m.qam").to_html()):
        low, high, change = map(
            float, re.search(r"from ([\d.]+) to ([\d.]+) raises .*? by (\d+)", text).groups()
        )
        assert change == pytest.approx(3 * (high - low), rel=0.03)
    assert "s(Floor area): the median rises" in qam.fit("price ~ s(area)", d).to_html(
        labels={"area": "Floor area"}
    )


def test_a_misspelt_label_is_pointed_out(data):
    fit = qam.fit("y ~ height", data.assign(height=data.x))
    with pytest.warns(qam.QAMWarning, match="Did you mean 'height'"):
        fit.to_html(labels={"hieght": "Height"})
