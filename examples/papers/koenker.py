"""Koenker (2020): the AIC and 10-fold CV curves of a total-variation smooth, and their choices.

python examples/papers/koenker.py [--quick] [--repeats N] [--output DIR]

The note's code draws new folds at every λ, and qam keeps one set. Both are drawn here.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reproduction import options, show
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import qam


def quantile(x, tau):
    return np.log(x) + 0.2 * np.log(x) ** 3 + np.log(x) * norm.ppf(tau) / 4


def draw(rows, seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 20, rows))
    return pd.DataFrame({"x": x, "y": quantile(x, rng.uniform(size=rows))})


def formula(value):
    return f"y ~ qss(x, lambda={value})"


def criterion_curves(data, lambdas):
    """Schwarz's AIC (k=-1, as in rqss) and CV. Fixing λ in the formula saves a search."""
    aic = qam.fit(formula(1), data, criterion="aic", k=-1)
    cv = qam.fit(formula(1), data, criterion="cv", folds=10)
    redrawn = [
        qam.compare([formula(value)], data, criterion="cv", seed=seed).loss[0]
        for seed, value in enumerate(lambdas)
    ]
    curves = {
        "AIC": aic.criterion_curve(lambdas=lambdas).table.criterion.to_numpy(),
        "CV, same folds": cv.criterion_curve(lambdas=lambdas).table.criterion.to_numpy(),
        "CV, new folds": redrawn,
    }
    return pd.DataFrame(curves, lambdas)


def aic_of(fit):
    """Section 2 at the median, where the check loss is half of the absolute residual."""
    return 2 * fit.nobs * np.log(fit.resid.abs().mean() / 2) + np.log(fit.nobs) * fit.edf.sum()


def fits_by_rule(data, curves, tolerance):
    """Brent's method on the note's interval stands in for R's `optimize`."""
    brent = minimize_scalar(
        lambda value: aic_of(qam.fit(formula(value), data)),
        bounds=(0.01, 10),
        options={"xatol": tolerance},
    )
    fits = {name: qam.fit(formula(curve.idxmin()), data) for name, curve in curves.items()}
    return fits | {
        "AIC, Brent": qam.fit(formula(brent.x), data),
        "AIC, qam's search": qam.fit("y ~ qss(x)", data, criterion="aic", k=-1),
        "qam's default for qss": qam.fit("y ~ qss(x)", data),
    }


def local_minima(values):
    slopes = np.sign(np.diff(values))
    return int(np.sum(np.diff(slopes[slopes != 0]) > 0))


def plot(data, curves, fits):
    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = figure.subplots(2, 2)
    for (left, right), criterion in zip(panels, ("AIC", "CV"), strict=True):
        right.plot(data.x, data.y, ".", color="0.75", markersize=3)
        right.plot(data.x, quantile(data.x, 0.5), "k--", linewidth=0.8, label="true median")
        for j, name in enumerate(name for name in fits if name.startswith(criterion)):
            value, colour = fits[name].smoothing.iloc[0], f"C{j}"
            if name in curves:
                left.plot(curves[name], color=colour)
            left.axvline(value, color=colour, linestyle=":")
            right.plot(data.x, fits[name].fittedvalues, colour, label=f"{name}: λ = {value:.3g}")
        left.set(xlabel="λ", ylabel=criterion)
        right.set(xlabel="x", ylabel="y")
        right.legend()
    return figure


def main(argv=None):
    chosen = options(__doc__, "1, as in the note", argv)
    size, step = (40, 5.0) if chosen.quick else (200, 0.4)
    lambdas, rows = np.arange(0.025, 10, step), []
    for seed in range(chosen.repeats or 1):
        data = draw(size, seed)
        curves = criterion_curves(data, lambdas)
        fits = fits_by_rule(data, curves, 2 if chosen.quick else 1.2e-4)
        if seed == 0:
            plot(data, curves, fits).savefig(chosen.output / "koenker.png")
        for name, fit in fits.items():
            rows.append(
                {
                    "seed": seed,
                    "rule": name,
                    "local minima": local_minima(curves[name]) if name in curves else np.nan,
                    "lambda": fit.smoothing.iloc[0],
                    "edf": fit.edf.sum(),
                    "AIC": aic_of(fit),
                    # The truth plunges near x = 0, and a row or two there would decide an MSE.
                    "median error": np.median(abs(fit.fittedvalues - quantile(data.x, 0.5))),
                }
            )
    table = pd.DataFrame(rows).set_index(["seed", "rule"])
    show(f"The λ chosen by each rule; the curves have {len(lambdas)} points", table)
    return curves, table


if __name__ == "__main__":
    main()
