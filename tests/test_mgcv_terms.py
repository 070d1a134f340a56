"""mgcv's further bases and arguments. Each penalty is computed again from its definition."""

import numpy as np
import pandas as pd
import pytest
from conftest import draw, rmse, true_quantile
from scipy.interpolate import BSpline, CubicSpline
from scipy.special import gamma, kv, sph_harm_y
from test_bases import on_unit_interval, term_parts

import qam

SIDE = 6
BORDERS = [(j, j + 1) for j in range(SIDE**2) if (j + 1) % SIDE]
BORDERS += [(j, j + SIDE) for j in range(SIDE**2 - SIDE)]


def spans(basis, others):
    """Whether the two give the same functions, with the constant."""
    ours, theirs = (np.c_[np.ones(len(basis)), X] for X in (basis, others))
    ranks = {np.linalg.matrix_rank(X, tol=1e-7) for X in (ours, theirs, np.hstack([ours, theirs]))}
    return len(ranks) == 1


@pytest.fixture
def rich(data):
    rng = np.random.default_rng(3)
    north, region = np.arcsin(rng.uniform(-1, 1, len(data))), rng.integers(SIDE**2, size=len(data))
    return data.assign(
        lat=np.degrees(north), lon=360 * data.w - 180, region=pd.Categorical(region), h=data.w > 0.5
    )


def test_the_spheres_penalty_is_the_squared_laplacian(rich):
    """A spherical harmonic of degree l is an eigenfunction of Δ, with the eigenvalue -l(l + 1)."""
    basis, penalty = term_parts("s(lat, lon, bs='sos', k=8, sp=1)", rich)
    height, weights = np.polynomial.legendre.leggauss(60)
    polar, east = (a.ravel() for a in np.meshgrid(np.arccos(height), np.arange(120) * np.pi / 60))
    area = np.tile(weights, 120) * np.pi / 60
    values = basis(lat=90 - np.degrees(polar), lon=np.degrees(east))
    energy = 0
    for degree in range(1, 41):
        orders = np.arange(-degree, degree + 1)[:, None]
        harmonics = np.tile(sph_harm_y(degree, orders, polar[:60], 0), 120) * np.exp(
            1j * orders * east
        )
        parts = (harmonics.conj() * area) @ values * degree * (degree + 1)
        energy += (parts.conj().T @ parts).real
    np.testing.assert_allclose(np.diag(energy), np.diag(penalty), rtol=0.03)
    np.testing.assert_allclose(
        basis(lat=[90, 5], lon=[0, -180]), basis(lat=[90, 5], lon=[77, 180]), atol=1e-9
    )


@pytest.mark.parametrize(("m", "s"), [(1, 0), (1, 0.3), (2, -0.25), (2, 0.4)])
def test_a_duchon_penalty_weights_the_derivatives_spectrum(m, s, data):
    basis, penalty = term_parts(f"s(x, bs='ds', m=c({m}, {s}), k=5, sp=1)", data)
    step = 1 / 400
    reach = 2**16 if m == 1 else 2**13  # further out, second differences are lost to round-off
    u = np.arange(-reach, reach) * step  # in standard deviations
    derivative = (
        np.diff(basis(x=data.x.mean() + data.x.std(ddof=0) * u)[:, -2:], m, axis=0) / step**m
    )
    frequency = 2 * np.pi * np.fft.fftfreq(len(derivative), step)[1:]
    power = np.abs(np.fft.fft(derivative, axis=0)[1:]) ** 2 * step / len(derivative)
    np.testing.assert_allclose(
        np.abs(frequency) ** (2 * s) @ power, np.diag(penalty)[-2:], rtol=0.05
    )


def test_a_duchon_spline_with_no_s_is_a_thin_plate(data):
    fits = [qam.fit(f"y ~ s(x, z, bs='{bs}', k=12)", data) for bs in ("ds", "tp")]
    np.testing.assert_allclose(fits[0].params, fits[1].params)


def matern(smoothness):
    return lambda r: 2 * (r / 2) ** smoothness * kv(smoothness, r) / gamma(smoothness)


@pytest.mark.parametrize(
    ("m", "correlation"),
    [
        ("-1, 0.6", lambda r: (1 - r).clip(0) ** 2 * (1 + r / 2)),
        ("-2, 0.6, 1.5", lambda r: np.exp(-(r**1.5))),
        ("3, 0.6", matern(1.5)),
        ("-4, 0.6", matern(2.5)),
        ("5, 0.6", matern(3.5)),
    ],
)
def test_a_gaussian_process_is_penalised_by_its_precision(m, correlation, data):
    """At the knots f has the density of a process with this correlation and a free trend."""
    data = data[:9].loc[np.arange(90) % 9].assign(y=data.y[:90].to_numpy())
    basis, penalty = term_parts(f"s(x, z, bs='gp', m=c({m}), k=9, sp=1)", data)
    knots = data[["x", "z"]].to_numpy()[:9]
    inverse = np.linalg.inv(
        correlation(np.linalg.norm(knots[:, None] - knots, axis=2) / 0.6 + 1e-14)
    )
    trend = np.c_[np.ones(9), knots][:, : 1 if m.startswith("-") else 3]
    precision = inverse - inverse @ trend @ np.linalg.solve(
        trend.T @ inverse @ trend, trend.T @ inverse
    )
    f = basis(x=knots[:, 0], z=knots[:, 1])
    np.testing.assert_allclose(f.T @ precision @ f, penalty, atol=1e-5 * penalty.max())


@pytest.mark.parametrize("k", ["", ", k=10"])
def test_a_markov_field_penalises_differences_between_neighbours(k, rich):
    fit = qam.fit(f"y ~ s(region, bs='mrf', sp=1{k})", rich, exact=True, neighbours=BORDERS)
    f = fit.design_matrix({"region": range(SIDE**2)})
    steps = np.array([f[a] - f[b] for a, b in BORDERS])
    assert f.shape[1] == (10 if k else SIDE**2)
    np.testing.assert_allclose(steps.T @ steps, fit.penalty_matrix(), atol=1e-9)


def test_a_region_with_no_rows_takes_the_mean_of_its_neighbours(rich, tmp_path):
    rich = rich[rich.region != 14].astype({"region": int})
    rich["y"] += rich.region % SIDE
    listed = {j: [b for a, b in BORDERS if a == j] for j in range(SIDE**2)}
    inline = ", ".join(f"'{j}'=c({', '.join(map(str, near))})" for j, near in listed.items())
    term = "y ~ s(factor(region), bs='mrf'"
    qam.fit(f"{term})", rich, neighbours=pd.DataFrame(BORDERS)).save(tmp_path / "m")
    q = qam.load(tmp_path / "m").predict({"region": range(SIDE**2)})
    assert q[14] == pytest.approx(q[[8, 13, 15, 20]].mean(), abs=1e-6)
    for more, given in [
        (")", listed),
        (")", {"region": listed}),
        (", xt=list(nb=near))", {"near": listed}),
        (f", xt=list(nb=list({inline})))", None),
    ]:
        np.testing.assert_allclose(
            qam.fit(term + more, rich, neighbours=given).predict({"region": range(SIDE**2)}), q
        )


def test_deviations_sum_to_zero_and_each_pays_for_its_curvature(rich):
    basis, penalty = term_parts("s(g, h, x, bs='sz', k=5, sp=1)", on_unit_interval(rich))
    u = np.linspace(0, 1, 2001)
    curves = np.array([[basis(g=g, h=[h] * len(u), x=u) for h in (False, True)] for g in "abc"])
    assert max(np.abs(curves.sum(axis)).max() for axis in (0, 1)) < 1e-10
    bends = (np.diff(curves, 2, axis=2) * 2000.0**2).reshape(-1, 2 * 5)
    np.testing.assert_allclose(bends.T @ bends / 2000, penalty, atol=0.005 * penalty.max())


@pytest.mark.parametrize(
    ("sp", "orders"), [("1, 0, 0", (2, 2)), ("0, 1, 0", (2, 0)), ("0, 0, 1", (0, 2))]
)
def test_t2_has_a_penalty_for_each_block(sp, orders):
    u, fine = np.linspace(0, 1, 41), np.linspace(0, 1, 401)
    grid = pd.DataFrame({"x": np.repeat(u, 41), "z": np.tile(u, 41), "y": draw(41**2).y})
    basis, penalty = term_parts(f"t2(x, z, k=4, sp=c({sp}))", grid)
    values = basis(x=np.repeat(fine, 401), z=np.tile(fine, 401)).reshape(401, 401, -1)
    lines = np.linalg.qr(np.c_[np.ones(41), u])[0] / np.sqrt(41)
    for order in orders:  # the second derivative, or else the part that is a line over the rows
        values = (
            np.diff(values, 2, axis=0) * 400**1.5
            if order
            else np.tensordot(lines.T, values[::10], 1)
        )
        values = values.swapaxes(0, 1)
    values = values.reshape(-1, 15)
    np.testing.assert_allclose(values.T @ values, penalty, atol=0.02 * penalty.max())


def test_t2_counts_its_penalties_as_mgcv_does(data):
    counts = [
        len(qam.fit(f"y ~ t2(x, z, k=4{more})", data).smoothing)
        for more in ("", ", full=TRUE", ", ord=2")
    ]
    assert counts == [3, 5, 1]


def test_smooths_with_one_id_have_one_lambda(data):
    fit = qam.fit("y ~ g + s(x, by=g, id=1, k=8) + s(z, id=1, k=8) + s(w, k=8)", data, exact=True)
    shared = fit.smoothing.drop("s(w)")
    assert (len(shared), shared.nunique()) == (4, 1)
    sp = f"k=8, sp={float(shared.iloc[0])}"
    again = f"y ~ g + s(x, by=g, {sp}) + s(z, {sp}) + s(w, k=8, sp={fit.smoothing['s(w)']})"
    np.testing.assert_allclose(qam.fit(again, data, exact=True).params, fit.params, atol=1e-5)
    assert qam.fit("y ~ s(x, id='a', sp=2) + s(z, id='a')", data).smoothing.tolist() == [2, 2]


@pytest.mark.parametrize("term", ["s(x{})", "te(x, z{})", "g + s(x, by=g{})"])
def test_a_point_constraint_moves_the_zero_and_not_the_fit(term, data):
    point = ", pc=list(x=0.3, z=0.6)" if "z" in term else ", pc=0.3"
    moved, usual = (qam.fit("y ~ " + term.format(more), data, 0.8) for more in (point, ""))
    at = moved.effect(moved.terms[-1], {"x": 0.3, "z": 0.6, "g": list("abc")})
    np.testing.assert_allclose(at[["estimate", "se"]], 0, atol=1e-10)
    assert rmse(moved.predict(), usual.predict()) < 0.2 * usual.interval().se.mean()


@pytest.mark.parametrize("bs", ["", ", bs='tp'"])
def test_a_second_order_of_zero_leaves_the_line_to_another_term(bs, data):
    curved, whole = (term_parts(f"s(x, k=7, m={m}{bs})", data) for m in ("c(2, 0)", "2"))
    assert np.diag(curved[1]).all()
    assert curved[0](x=data.x).shape[1] == 5
    assert spans(np.c_[data.x, curved[0](x=data.x)], whole[0](x=data.x))


def test_an_order_of_zero_penalises_the_function_or_its_coefficients(data):
    u = (np.arange(2000) + 0.5) / 2000
    basis, penalty = term_parts("s(x, bs='bs', m=c(3, 0), k=7, sp=1)", on_unit_interval(data))
    np.testing.assert_allclose(np.cov(basis(x=u).T, ddof=0), penalty, atol=1e-4)
    basis, penalty = term_parts("s(x, bs='ps', m=c(2, 0), k=7, sp=1)", on_unit_interval(data))
    coefficients = np.linalg.lstsq(BSpline(np.arange(-3, 8) / 4, np.eye(7), 3)(u), basis(x=u))[0]
    np.testing.assert_allclose(7 * np.cov(coefficients.T, ddof=0), penalty, atol=1e-8)


KNOTS, EVEN = np.array([0, 0.1, 0.3, 0.8, 1]), np.arange(-3, 8) / 4


@pytest.mark.parametrize(
    ("arguments", "knots", "splines"),
    [
        ("bs='cr'", KNOTS, CubicSpline(KNOTS, np.eye(5), bc_type="natural")),
        ("bs='cc'", KNOTS, CubicSpline(KNOTS, np.eye(4)[[0, 1, 2, 3, 0]], bc_type="periodic")),
        ("m=2", KNOTS, BSpline(np.pad(KNOTS, 3, "edge"), np.eye(7), 3)),
        ("bs='ps', k=7", EVEN, BSpline(EVEN, np.eye(7), 3)),
        ("bs='ps', k=7", [0, 1], BSpline(EVEN, np.eye(7), 3)),
        (
            "bs='bs', k=7",
            [-1, 0.2, 0.8, 2],
            BSpline(np.pad([-1, 0.2, 0.5, 0.8, 2], 3, "edge"), np.eye(7), 3),
        ),
        ("bs='tp'", KNOTS, CubicSpline(KNOTS, np.eye(5), bc_type="natural")),
    ],
)
def test_the_users_knots_are_the_splines_knots(arguments, knots, splines, data):
    fit = qam.fit(f"y ~ s(x, {arguments})", data, knots={"x": knots})
    assert spans(fit.design_matrix(), splines(data.x))
    np.testing.assert_allclose(qam.fit(fit.formula, data).params, fit.params)


def test_two_knots_of_a_cycle_are_its_period_and_few_knots_cap_a_basis(data):
    fit = qam.fit("y ~ te(x, z, bs=c('cc', 'cr'))", data, knots={"x": (0, 1)})
    assert fit.params.equals(qam.fit("y ~ te(x, z, bs=c('cc', 'cr'), period=c(0, 1))", data).params)
    assert len(qam.fit("y ~ s(x, z, xt=list(max.knots=15))", data).params) == 15


def test_other_spellings_of_arguments(data):
    short = qam.fit(
        "y ~ te(x, z, w, d=c(2, 1), bs=c('ds', 'cr'), k=rep(5, 2), m=list(c(1, .5), rep(0, 0)))",
        data,
    )
    full = qam.fit("y ~ te(x, z, w, d=c(2, 1), bs=c('ds', 'cr'), k=5, m=list(c(1, .5), 2))", data)
    assert short.params.equals(full.params)
    ranked = qam.compare(["y ~ x", "y ~ s(x)"], data, folds=2, knots=pd.DataFrame({"x": KNOTS}))
    spelled = qam.compare(["y ~ x", f"y ~ s(x, knots={KNOTS.tolist()})"], data, folds=2)
    assert ranked.loss.equals(spelled.loss)


@pytest.mark.parametrize(
    "terms",
    [
        "s(x, bs='gp') + s(z, bs='ds') + g",
        "s(x, z, bs='ds', m=c(1, 0.5)) + g",
        "t2(x, z, k=c(7, 4)) + g",
        "s(x) + s(g, x, bs='sz') + s(z)",
        "s(x, id=1) + s(z, id=1) + g + s(lat, lon, bs='sos', m=-1)",
        "s(z) + ti(z, x, mc=c(FALSE, TRUE), k=c(3, 8)) + g",
        "s(x) + s(z) + g + te(region, w, bs=c('mrf', 'cr')) + s(lat, lon, bs='sos')",
    ],
)
def test_each_finds_the_truth_and_can_be_saved_and_drawn(terms, rich, tmp_path):
    given = BORDERS if "mrf" in terms else None
    fit = qam.fit(f"y ~ {terms}", rich, 0.8, neighbours=given)
    truth, surface = true_quantile(rich, 0.8), qam.fit("y ~ s(x, z) + g", rich, 0.8)
    assert rmse(fit.predict(), truth) < 1.25 * rmse(surface.predict(), truth)
    fit.save(tmp_path / "m")
    assert qam.load(tmp_path / "m").interval(rich).equals(fit.interval(rich))
    assert fit.plot().axes


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(x, z, bs='so')", {}, "soap film"),
        ("s(region, bs='mrf')", {}, "needs neighbours="),
        ("s(region, bs='mrf')", {"neighbours": BORDERS[:5]}, "region 6 of region is not among"),
        ("s(x)", {"neighbours": BORDERS}, "applies to a term with bs='mrf'"),
        ("s(lon, lat, bs='sos')", {}, "latitude first"),
        ("s(x, z, bs='ds', m=c(1, 0))", {}, "m must be"),
        ("s(x, id=1) + te(z, w, id=1)", {}, "same number of penalties"),
        ("s(x, id=1, sp=1) + s(z, id=1, sp=2)", {}, "another sp"),
        ("s(x, bs='cr', xt=list(max.knots=9))", {}, "only to the radial"),
        ("s(x, bs='cr', k=9)", {"knots": {"x": KNOTS}}, "does not agree"),
        ("s(x) + z", {"knots": {"z": KNOTS}}, "Unknown smoothed covariate 'z'"),
        ("s(x, z, pc=1)", {}, "pc must"),
        ("s(g, bs='mrf')", {"neighbours": {"a": [2], "b": [1, 3], "c": [2]}}, "not by position"),
        ("s(x, bs='ps', m=c(NA, 1))", {}, "NA before a number"),
        ("s(x, xt=list(max.knots=0))", {}, "must be positive"),
        ("te(x, z, k=rep(4, 0.5))", {}, "whole number of times"),
    ],
)
def test_refusals(terms, options, message, rich):
    with pytest.raises(qam.QAMError, match=message):
        qam.fit(f"y ~ {terms}", rich, **options)
