import formulaic
import numpy as np
import pandas as pd
import pytest
from conftest import draw
from scipy.interpolate import CubicSpline

import qam


def columns(formula, data):
    fit = qam.fit(formula, data)
    return pd.DataFrame(fit.design_matrix(data), columns=fit.params.index)


@pytest.mark.parametrize(
    "terms",
    ["x + g", "x * g", "g - 1", "0 + x:g", "g:h", "g * h", "(x + z + g)^2", "g / x", "x + g:h - 1"],
)
def test_parametric_columns_are_formulaics(terms, data):
    data["h"] = np.where(data.w > 0.5, "hi", "lo")
    ours, theirs = columns(f"y ~ {terms}", data), formulaic.model_matrix(terms, data)
    assert sorted(ours.columns) == sorted(theirs.columns)
    np.testing.assert_allclose(ours[theirs.columns], theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda d: d.x**2),
        ("I(x**2)", lambda d: d.x**2),
        ("I(-x^2 + 2^-1)", lambda d: 0.5 - d.x**2),
        ("I(2^x^2)", lambda d: 2 ** (d.x**2)),
        ("I(x - z - w / 2 / z)", lambda d: d.x - d.z - d.w / 2 / d.z),
        ("log(x, 2)", lambda d: np.log2(d.x)),
        ("np.sqrt(x)", lambda d: np.sqrt(d.x)),
        ("sin(2 * pi * x)", lambda d: np.sin(2 * np.pi * d.x)),
        ("I(x > 0.5 & g != 'a')", lambda d: (d.x > 0.5) & (d.g != "a")),
        ("I(g %in% c('a', \"c\"))", lambda d: d.g != "b"),
        ("ifelse(g == 'b', x, 0)", lambda d: d.x * (d.g == "b")),
        ("pmax(x - 0.3, 0)", lambda d: np.maximum(d.x - 0.3, 0)),
        ("scale(x)", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("I((x - mean(x))^2)", lambda d: (d.x - d.x.mean()) ** 2),
    ],
)
def test_expressions_mean_what_they_do_in_r(term, expected, data):
    fit = qam.fit(f"y ~ {term}", data)
    # A few rows alone must get the training state, not their own.
    np.testing.assert_allclose(fit.design_matrix(data[:9])[:, 1], expected(data)[:9], atol=1e-12)


def test_poly_is_orthonormal_and_spans_the_powers(data):
    basis = columns("y ~ poly(x, 3)", data).to_numpy()
    np.testing.assert_allclose(basis.T @ basis / len(data), np.eye(4), atol=1e-10)
    powers = columns("y ~ poly(x, degree=3, raw=TRUE)", data).to_numpy()
    np.testing.assert_allclose(powers, np.vander(data.x, 4, increasing=True))
    np.testing.assert_allclose(basis @ (basis.T @ powers) / len(data), powers, atol=1e-10)


def test_ns_spans_the_natural_splines(data):
    basis = columns("y ~ ns(x, knots=c(0.3, 0.6))", data)
    spline = CubicSpline([data.x.min(), 0.3, 0.6, data.x.max()], [1, -2, 0, 3], bc_type="natural")
    assert basis.shape[1] == 4
    assert np.linalg.lstsq(basis, spline(data.x))[1] < 1e-20


def test_reference_levels_can_be_chosen(data):
    for term in ("relevel(g, ref='b')", "C(g, Treatment('b'))", "factor(g, levels=c('b','a','c'))"):
        assert [name[-5:] for name in qam.fit(f"y ~ {term}", data).params.index[1:]] == [
            "[T.a]",
            "[T.c]",
        ]


def test_response_transform_offset_dot_and_intercept_only(data):
    direct = qam.fit("y ~ s(x)", data.assign(y=data.y - 3 * data.z))
    written = qam.fit("log(e) ~ s(x) + offset(3 * z)", data.assign(e=np.exp(data.y)))
    np.testing.assert_allclose(written.predict(data), direct.predict(data) + 3 * data.z, atol=1e-7)
    assert qam.fit("y ~ . - w", data).terms == ["Intercept", "x", "z", "g"]
    assert qam.fit("y ~ .", data, weights="w").terms == ["Intercept", "x", "z", "g"]
    only = qam.fit("y ~ 1", data[:399], exact=True)
    assert only.params["Intercept"] == pytest.approx(data.y[:399].median(), abs=1e-7)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("Solar.R", "Solar.R"),
        ("class", "class"),
        ("lambda", "lambda"),
        ("s", "s"),
        ("c", "c"),
        ("C", "C"),
        ("T", "T"),
        ("pi", "pi"),
        ("größe", "größe"),
        ("se", "se"),
        ("my col (kg) ~ `x`", r"`my col (kg) ~ \`x\``"),
    ],
)
def test_any_column_name_works(name, written, data):
    renamed = data.rename(columns={"x": name})
    fit = qam.fit(f"y ~ s({written}, k=c(8)) + C(g)", renamed)
    np.testing.assert_allclose(
        fit.predict(renamed), qam.fit("y ~ s(x, k=8) + g", data).predict(data)
    )
    assert fit.effect(f"s({written})").shape[1] == 5


@pytest.mark.parametrize(
    "terms",
    [
        's(x, bs="cr", k=10L) + s(z, k=-1, fx=FALSE)',
        "te(x, z, k=c(4, 5), bs=c('cr', 'ps'), fx=c(T, F))",
        "s(x) + s(z) + ti(x, z) + ti(x, z, w, k=3)",
        "te(x, z, w, d=c(2, 1), k=c(12, 4))",
        "s(x, z, w, k=30)",
        "s(x, m=1) + s(z, bs='ps', m=c(2, 1)) + s(w, bs='bs', m=c(4, 3))",
        "s(x, g, bs='fs', k=6, xt=list(bs='cr'), m=2)",
        "s(x) + s(g, bs='re') + s(z, g, bs='re')",
        "g + te(x, z, by=g, k=4)",
        "te(x, g, bs=c('cr', 're'))",
        "te(x, z, bs=c('cc', 'cr'), period=c(0, 1))",
        "s(x, by=as.numeric(g == 'a')) +\n  s(x)",
    ],
)
def test_formulas_pasted_from_mgcv_fit(terms, data):
    fit = qam.fit(f"y ~ {terms}", data, tau=0.7)
    assert fit.converged
    assert (fit.resid < 0).mean() == pytest.approx(0.7, abs=0.04)
    assert fit.resid.std() < 0.85 * data.y.std()


@pytest.mark.parametrize(
    "terms",
    [
        "I(__import__('os').system('touch {}'))",
        "open('{}', 'w')",
        "s(x, k=open('{}', 'w'))",
        "np.save('{}', x)",
        "x.to_csv('{}')",
        "{{open('{}', 'w')}}",
        "I([open('{}', 'w') for x in 'a'])",
        "eval(\"open('{}', 'w')\")",
        "`open('{}', 'w')`",
    ],
)
def test_a_formula_runs_no_code(terms, data, tmp_path):
    with pytest.raises(qam.QAMError):
        qam.fit("y ~ " + terms.format(tmp_path / "made"), data)
    assert not list(tmp_path.iterdir())


def test_only_functions_passed_explicitly_are_visible(data):
    def double(x):
        x *= 2
        return x

    with pytest.raises(qam.QAMError, match="double"):
        qam.fit("y ~ double(x)", data)
    fit = qam.fit("y ~ double(x)", data, functions={"double": double})
    np.testing.assert_allclose(fit.design_matrix(data)[:, 1], 2 * draw(400).x)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(xx)", "column 'xx'.*Did you mean 'x'"),
        ("y ~ s(x, bs='crr')", "basis 'crr'.*Did you mean 'cr'"),
        ("y ~ s(x, kk=3)", "argument 'kk'"),
        ("y ~ s(g)", r"s\(g\) needs numbers.*'a'"),
        ("g ~ s(x)", "response needs numbers"),
        ("y ~ s(x, k=1)", "k must lie"),
        ("y ~ s(x, k=2.5)", "whole"),
        ("y ~ te(x, z, k=c(3, 4, 5))", "one per margin"),
        ("y ~ s(x, sp=c(1, 2))", "sp must have"),
        ("y ~ s(x, z, bs='cr')", "one covariate"),
        ("y ~ x + s(x, constraint='I')", "constraint cannot hold"),
        ("y ~ relevel(g, ref='q')", "reference level 'q'"),
        ("y ~ s(x, sp=1e300)", "limit"),
        ("y ~ s(x, period=1)", "cyclic"),
        ("y ~ s(x, constraint='up')", "constraint 'up'"),
        ("y ~ s(x, bs='re')", r"factor\(x\)"),
        ("y ~ s(x):g", "interaction"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ 2 * x", r"I\("),
        ("y ~ (1 | g)", "bs='re'"),
        ("y ~ s(x", "expected '\\)'"),
        ("y ~ x +", "at its end"),
        ("s(x)", "one '~'"),
        ("y ~ y + x", "response"),
        ("y ~ 0", "nothing to fit"),
        ("y ~ log(x - 0.5)", r"log\(x - 0.5\) is not a number"),
        ("y ~ I(g > 1)", "text cannot be compared"),
        ("y ~ s(x, k=100000)", "limit"),
        ("y ~ te(x, z, w, k=100)", "limit"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nesting limit"),
        ("y ~ " + "x + " * 20_000 + "x", "characters; the limit"),
        ("y ~ " + "*".join(f"I(x + {j})" for j in range(40)), "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_formulas_name_their_cause(formula, message, data):
    with pytest.raises(qam.QAMError, match=message):
        qam.fit(formula, data)


def test_new_rows_need_neither_the_reference_level_nor_the_order(data):
    order = pd.CategoricalDtype(["c", "a", "b"], ordered=True)
    d = data.assign(g=data.g.astype(order), h=np.where(data.w > 0.5, "hi", "lo"))
    fit = qam.fit("y ~ I(g > 'c') + relevel(h, ref='lo')", d)
    rows = d.query("h == 'hi'")
    np.testing.assert_allclose(fit.predict(rows.astype({"g": str})), fit.predict(d)[rows.index])


def test_a_comparison_stays_one_term_when_a_dot_is_spelled_out(data):
    fit = qam.fit("y ~ s(.) + (w > 0.5):g", data)
    np.testing.assert_allclose(qam.fit(fit.formula, data).predict(), fit.predict())
    assert "w > 0.5:g" in fit.terms
