"""The QGACV poster: GACV undersmooths extreme quantiles; and what graduated optimisation gains.

python examples/papers/poster.py [--quick] [--repeats N] [--output DIR] [--only PART ...]

The poster gives no simulation design, so these are ours. The public interface always graduates, so
the second part calls the search itself.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reproduction import options, show, with_errors
from scipy.stats import norm

import qam
from qam._engine.preparation import estimator_for
from qam._engine.settings import Settings
from qam._pipeline.options import GivenRows, Options
from qam._pipeline.responses import with_response
from qam._pipeline.stages import read
from qam._terms.model_matrix import build_model_matrix

ROWS = 1000
REPEATS = {"criteria": 40, "graduation": 20}
METHODS = {  # the first two differ in nothing but the criterion
    "GACV": {"criterion": "gacv", "exact": True},
    "QGACV": {"criterion": "qgacv", "exact": True},
    "default": {},
}
MODELS = {"one λ": "y ~ s(x)", "three λ": "total ~ s(x) + s(z) + s(idle)"}
STARTS = (0, 0.25, 0.5, 0.75, 1)  # from the roughest λ that the search allows to the smoothest
TIE = 0.1  # in what one degree of freedom costs; the search stops at gains of 0.02


def quantile(x, tau):
    return np.sin(2 * np.pi * x) + (0.2 + 0.5 * x) * norm.ppf(tau)


def draw(seed):
    x, z, idle, level = np.random.default_rng(seed).uniform(size=(4, ROWS))
    y = quantile(x, level)
    return pd.DataFrame({"x": x, "z": z, "idle": idle, "y": y, "total": y + 4 * (z - 0.5) ** 2})


def criteria(repeats, taus, output):
    figure, rows = Figure(figsize=(12, 4), layout="constrained"), []
    panels = dict(zip(METHODS, figure.subplots(1, 3, sharey=True), strict=True))
    for seed in range(repeats):
        data = draw(seed).sort_values("x")
        for method, settings in METHODS.items():
            for tau in taus:
                fit, truth = qam.fit("y ~ s(x)", data, tau, **settings), quantile(data.x, tau)
                error = np.mean((fit.fittedvalues - truth) ** 2)
                # An exact fit's own edf counts interpolated rows. This is what the criterion saw.
                seen = fit.trace.query("stage == 'graduated'").edf.iloc[-1]
                edf = seen if settings.get("exact") else fit.edf.sum()
                rows.append({"tau": tau, "method": method, "MSE": error, "edf": edf})
                if seed == 0:
                    panels[method].plot(data.x, truth, "k--", linewidth=0.8)
                    panels[method].plot(data.x, fit.fittedvalues, "C3")
            if seed == 0:
                panels[method].plot(data.x, data.y, ".", color="0.75", markersize=2, zorder=0)
                panels[method].set(title=method, xlabel="x")
    figure.suptitle(f"Fitted and true (dashed) quantiles at τ = {', '.join(map(str, taus))}")
    figure.savefig(output / "poster_fits.png")
    grouped = pd.DataFrame(rows).groupby(["tau", "method"])
    show(f"Mean (standard error) over {repeats} data sets", with_errors(grouped).unstack())
    return grouped.mean()


def gains(formula, data, tau):
    """For each start, how far graduation ends below one search at the final α.

    The unit is what one degree of freedom adds to QGACV there.
    """
    training = with_response(read(formula, GivenRows(data), Options()).ordered, Options())
    estimator = estimator_for(training, build_model_matrix(training), Settings(exact=True))
    tuner = estimator.tuner(estimator.objective(tau))
    objective, search, bounds = tuner.objective, tuner.search, tuner.objective.bounds
    starts = {"qam's": objective.first_rho}
    starts |= {
        f"{share:.0%}": bounds.lower + share * (bounds.upper - bounds.lower) for share in STARTS
    }
    for name, rho in starts.items():
        graduated, single = (
            list(search.run(losses, rho, objective.start))[-1]
            for losses in (objective.schedule, objective.schedule[-1:])
        )
        price = search.criterion.cost(graduated.solution.edf)[1]
        yield name, (single.value - graduated.value) / price


def graduation(repeats, taus, output):
    rows = [
        (model, tau, start, gain)
        for seed in range(repeats)
        for model, formula in MODELS.items()
        for tau in taus
        for start, gain in gains(formula, draw(seed), tau)
    ]
    runs = pd.DataFrame(rows, columns=["model", "tau", "start", "gain"])
    runs = runs.assign(lower=runs.gain > TIE, tied=runs.gain.abs() <= TIE, higher=runs.gain < -TIE)

    def tally(key):
        grouped = runs.groupby(["model", key], sort=False)
        # Runs on one data set are not independent, so the error is over data sets.
        seed = runs.index // (len(runs) // repeats)
        means = runs.groupby(["model", key, seed], sort=False).gain.mean()
        gain = with_errors(means.groupby(level=[0, 1], sort=False), 2)
        return grouped[["lower", "tied", "higher"]].sum().assign(gain=gain)

    show(f"Graduated against one search, by start, on {repeats} data sets", tally("start"))
    show("The same, by level", tally("tau"))
    curve = qam.fit("y ~ s(x)", draw(0), taus[0], exact=True).criterion_curve()
    curve.plot().savefig(output / "poster_criterion.png")
    return runs


def main(argv=None):
    chosen = options(__doc__, "criteria 40, graduation 20", argv, tuple(REPEATS))
    if chosen.quick:
        parts = {"criteria": (criteria, 2, [0.01, 0.5]), "graduation": (graduation, 1, [0.05])}
    else:
        parts = {
            "criteria": (criteria, REPEATS["criteria"], [0.01, 0.05, 0.5, 0.95, 0.99]),
            "graduation": (graduation, REPEATS["graduation"], [0.05, 0.5, 0.99]),
        }
    return {
        part: run(chosen.repeats or repeats, taus, chosen.output)
        for part, (run, repeats, taus) in parts.items()
        if part in chosen.only
    }


if __name__ == "__main__":
    main()
