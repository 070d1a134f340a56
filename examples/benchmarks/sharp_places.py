"""The error and the bands of `y ~ s(x)` where the curve has a step or a spike.

    python examples/benchmarks/sharp_places.py

"Beside" is within 0.05 of the place, but for the 0.002 on each side of a step, whose exact position no
rows can show. "Elsewhere" is the rest.
"""

import numpy as np
import pandas as pd

import qam

PLACE, NOISE, RUNS = 0.47, 0.3, 20
SHAPES = {
    "smooth": lambda x: np.sin(3 * x),
    "step": lambda x: np.sin(3 * x) + 4 * (x > PLACE),
    "spike": lambda x: np.sin(3 * x) + 3 * np.exp(-(((x - PLACE) / 0.008) ** 2)),
}
GRID = pd.DataFrame({"x": np.linspace(0.01, 0.99, 981)})
DISTANCE = np.abs(GRID.x - PLACE)
REGIONS = {"beside": DISTANCE.between(0.002, 0.05), "elsewhere": DISTANCE > 0.05}


def one_run(shape, rows, seed):
    x = (rng := np.random.default_rng(seed)).uniform(size=rows)
    fit = qam.fit("y ~ s(x)", {"x": x, "y": shape(x) + NOISE * rng.normal(size=rows)})
    band, truth = fit.interval(GRID), shape(GRID.x)
    errors, covered = band.estimate - truth, truth.between(band.lower, band.upper)
    found = {f"RMSE {name}": np.sqrt(np.mean(errors[at] ** 2)) for name, at in REGIONS.items()}
    return found | {f"coverage {name}": covered[at].mean() for name, at in REGIONS.items()}


if __name__ == "__main__":
    table = {
        (name, rows): pd.DataFrame(one_run(shape, rows, seed) for seed in range(RUNS)).mean()
        for name, shape in SHAPES.items()
        for rows in (2000, 20_000)
    }
    print(pd.DataFrame(table).T.round(3).to_string())
