import gc

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from qam._data.grouping import INDEPENDENT_ROWS, OrderedRows
from qam._data.rows import read_rows
from qam._engine.preparation import estimator_for
from qam._engine.settings import Settings
from qam._pipeline.options import Options
from qam._pipeline.responses import with_response
from qam._terms.model_matrix import build_model_matrix

matplotlib.use("Agg")


def pytest_collection_finish():
    """The collector would otherwise scan every imported module, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def true_quantile(d, tau):
    level = d["g"].map({"a": 0.0, "b": 1.0, "c": -0.5}).astype(float)
    return np.sin(2 * np.pi * d["x"]) + d["z"] ** 2 + level + (0.2 + 0.5 * d["x"]) * norm.ppf(tau)


def draw(rows, seed=0):
    """x moves the centre and the spread, z and g the centre, and w nothing."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(size=(rows, 3)), columns=["x", "z", "w"])
    d["g"] = rng.choice(list("abc"), rows)
    return d.assign(y=true_quantile(d, rng.uniform(size=rows)))


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2)))


def check_loss(residuals, tau):
    residuals = np.asarray(residuals)
    return residuals * (tau - (residuals < 0))


def training_of(formula, data, carried=None, weights=None, grouping=INDEPENDENT_ROWS):
    rows = read_rows(formula, data, weights, "drop", None, carried)
    return with_response(OrderedRows.arranged(rows, grouping), Options())


def estimator_of(formula, data, carried=None, **settings):
    training = training_of(formula, data, carried)
    return estimator_for(training, build_model_matrix(training), Settings(**settings))


@pytest.fixture
def data():
    return draw(400)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
