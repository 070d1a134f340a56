import numpy as np
import pytest
from conftest import check_loss, draw, rmse
from oracles import penalised_quantile
from sklearn.model_selection import KFold, LeaveOneGroupOut, TimeSeriesSplit

import qam
from qam._data.folds import make_folds
from qam._engine.solver.loss import modified_check_loss


def sine(rows, seed=0):
    d = draw(rows, seed)
    return d.assign(
        y=np.sin(6 * d.x) + d.z + 0.3 * np.random.default_rng(seed + 1).normal(size=rows)
    )


@pytest.mark.parametrize(
    "criterion", ["qgacv", "gacv", "acv", "sic", "rcv", "aic", "bic", "cv", "cvm"]
)
@pytest.mark.parametrize("exact", [False, True])
def test_every_criterion_chooses_several_lambdas(criterion, exact):
    d = sine(60 if criterion == "rcv" else 200)
    folds = {"folds": 3} if criterion in ("cv", "cvm") else {}
    fit = qam.fit("y ~ s(x, k=10) + s(z, k=5)", d, criterion=criterion, exact=exact, **folds)
    assert fit.converged
    assert len(fit.smoothing) == 2
    assert rmse(fit.predict(d), np.sin(6 * d.x) + d.z) < 2 / np.sqrt(len(d))


@pytest.mark.parametrize(("options", "k"), [({}, 2), ({"k": 7}, 7), ({"k": -1}, np.log(150))])
def test_aic_counts_interpolated_points(options, k):
    d = sine(150)
    fit = qam.fit("y ~ s(x)", d, criterion="aic", exact=True, **options)
    expected = 300 * np.log(check_loss(fit.resid, 0.5).mean()) + k * (fit.resid.abs() < 1e-6).sum()
    assert fit.trace.criterion.iloc[-1] == pytest.approx(expected)


def test_cv_matches_refits_by_an_independent_solver():
    d, splitter = sine(90).sort_values("x"), TimeSeriesSplit(3)  # every held-out x is out of range
    fit = qam.fit("y ~ s(x, k=8)", d, tau=0.33, criterion="cv", folds=splitter, exact=True)
    X, y, S = fit.design_matrix(d), d.y.to_numpy(), fit.penalty_matrix() / fit.smoothing.iloc[0]
    held_out = [
        y[test] - X[test] @ penalised_quantile(X[train], y[train], 0.33, 1e-3 * S)[1]
        for train, test in splitter.split(d)
    ]
    ours = fit.criterion_curve(lambdas=[1e-3]).table.criterion.item()
    assert ours == pytest.approx(check_loss(np.hstack(held_out), 0.33).mean(), rel=1e-4)


def test_rcv_is_cv_with_a_fold_per_row():
    d = sine(30)
    curves = [
        qam.fit("y ~ s(x, k=6)", d, **options).criterion_curve(lambdas=[1e-5, 1e-3]).table.criterion
        for options in ({"criterion": "rcv"}, {"criterion": "cv", "folds": 30})
    ]
    np.testing.assert_allclose(*curves, rtol=1e-3)


def test_nychkas_criteria_match_his_hat_matrix():
    d = sine(120)
    fit = qam.fit("y ~ s(x)", d, tau=0.3, criterion="gacv", loss="nychka")
    assert fit.converged
    loss = check_loss(fit.resid, 0.3).sum()
    assert fit.trace.criterion.iloc[-1] == pytest.approx(loss / (120 - fit.edf.sum()))
    X, weights = fit.design_matrix(d), np.abs(0.3 - (fit.resid < 0)) / fit.resid.abs().clip(1e-9)
    gram = X.T * weights.to_numpy() @ X
    edf = np.trace(np.linalg.solve(gram + 120 * fit.penalty_matrix(), gram))
    assert fit.edf.sum() == pytest.approx(edf, abs=0.05)


def test_modified_check_loss_is_equation_2():
    q, n, sigma = 0.2, 50, 1.5
    lam = 0.5 * np.exp(-2.118 - 1.097 * q) * n**0.3 / sigma
    u = np.linspace(-12, 12, 97)
    expected = np.select(
        [u >= (1 - q) / lam, u >= 0, u >= -q / lam],
        [
            q * u - q * (1 - q) / (2 * lam),
            lam / 2 * q / (1 - q) * u**2,
            lam / 2 * (1 - q) / q * u**2,
        ],
        (q - 1) * u - q * (1 - q) / (2 * lam),
    )
    np.testing.assert_allclose(modified_check_loss(u, q, n, sigma), expected)


def test_folds_are_seeded_and_keep_groups_whole():
    groups = np.arange(100) // 7
    folds = make_folds(100, 4, groups, seed=3)
    assert sorted(np.hstack([fold.test for fold in folds])) == list(range(100))
    assert all(set(groups[fold.train]).isdisjoint(groups[fold.test]) for fold in folds)
    assert np.array_equal(folds[0].test, make_folds(100, 4, groups, seed=3)[0].test)
    assert not np.array_equal(folds[0].test, make_folds(100, 4, groups, seed=4)[0].test)
    d = sine(100)
    ours, theirs = (
        qam.fit("y ~ s(x)", d, criterion="cv", groups="g", folds=folds)
        for folds in (10, LeaveOneGroupOut())
    )
    np.testing.assert_allclose(ours.trace.criterion, theirs.trace.criterion)


@pytest.mark.parametrize("criterion", ["cv", "cvm"])
def test_compare_ranks_formulas_on_shared_rows(criterion):
    d = sine(300)
    d.loc[:9, "z"] = np.nan
    formulas = ["y ~ x", "y ~ s(x) + z", "y ~ ns(x, df=5)"]
    table = qam.compare(formulas, d, criterion=criterion, folds=5)
    assert list(table.index) == [1, 2, 0]
    np.testing.assert_allclose(
        table.loss, qam.compare(formulas, d[10:], criterion=criterion, folds=5).loss
    )


def test_compare_is_the_held_out_check_loss():
    d, splitter = sine(95), KFold(5)
    fits = (
        (qam.fit("y ~ x + z", d.iloc[a], tau=0.3, exact=True), d.iloc[b])
        for a, b in splitter.split(d)
    )
    expected = np.mean([check_loss(test.y - fit.predict(test), 0.3) for fit, test in fits])
    table = qam.compare(["y ~ x + z"], d, 0.3, criterion="cv", exact=True, folds=splitter)
    assert table.loss.item() == pytest.approx(expected, rel=1e-6)
    with pytest.raises(qam.QAMError, match="same response"):
        qam.compare(["y ~ x", "z ~ x"], d)


def test_curve_shows_each_alpha_and_bottoms_at_the_chosen_lambda():
    fit = qam.fit("y ~ s(x) + s(z)", sine(400), tau=0.7, exact=True)
    curve = fit.criterion_curve("s(x)")
    np.testing.assert_allclose(curve.table.alpha.unique(), fit.trace.alpha[:3])
    last = curve.table[curve.table.alpha == fit.trace.alpha[2]]
    assert last.criterion.min() == pytest.approx(fit.trace.criterion[2], rel=2e-3)
    assert last.edf.iloc[0] > last.edf.iloc[-1] + 10
    assert len(curve.plot().axes[0].get_legend().get_texts()) == 4


def test_gacv_undersmooths_a_tail_where_qgacv_does_not():
    def edf(criterion):
        fits = (
            qam.fit("y ~ s(x)", sine(300, s), tau=0.95, criterion=criterion, exact=True)
            for s in range(6)
        )
        return np.mean([fit.edf.sum() for fit in fits])

    assert edf("gacv") > edf("qgacv") + 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("exact", [False, True])
def test_folds_that_lack_a_whole_level(seed, exact):
    d = sine(100, seed)
    table = qam.compare(["y ~ g", "y ~ s(x, k=6) + g"], d, criterion="cv", exact=exact, groups="g")
    assert table.loss.max() < 1
    fit = qam.fit("y ~ s(x, k=6) + g", d, criterion="cv", exact=exact, groups="g")
    assert fit.converged
    assert rmse(fit.fittedvalues, np.sin(6 * d.x) + 0.5) < 0.25


def test_a_qss_lambda_means_the_same_in_every_fold():
    d, options = sine(60), {"criterion": "cv", "folds": 4}
    curve = qam.fit("y ~ qss(x)", d, tau=0.41, **options).criterion_curve(lambdas=[0.2]).table
    compared = qam.compare(["y ~ qss(x, lambda=0.2)"], d, 0.41, **options)
    # The minimiser is not unique at a held-out knot, so the two agree only closely.
    assert curve.criterion.item() == pytest.approx(compared.loss.item(), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"cluster": "fold"}])
@pytest.mark.filterwarnings("ignore:There are too few clusters")
def test_a_splitter_counts_the_tables_rows_though_some_are_missing(data, options):
    from sklearn.model_selection import PredefinedSplit

    data = data[:120].assign(x=data.x.mask(data.index % 50 == 5), fold=np.arange(120) % 3)
    whole = data.dropna()
    losses = [
        qam.compare(["y ~ x"], rows, folds=PredefinedSplit(folds.fold), **options).loss[0]
        for rows, folds in ((whole, whole), (data, data), (data, whole))
    ]
    assert losses == pytest.approx([losses[0]] * 3, rel=1e-12)
    split = PredefinedSplit(data.fold)
    assert qam.fit("y ~ s(x)", data, criterion="cv", folds=split, **options).nobs == 117
    assert qam.select("y ~ x + z", data, criterion="cv", folds=split, **options).variables
