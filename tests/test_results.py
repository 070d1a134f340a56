"""A result describes the fit that was made."""

import numpy as np
import pytest
from conftest import draw, rmse

import qam


def sine(rows, seed=0):
    d = draw(rows, seed)
    return d.assign(y=np.sin(6 * d.x) + 0.3 * np.random.default_rng(seed + 1).normal(size=rows))


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_smoothing_is_the_sp_that_comes_nearest_to_the_default_fit(tau):
    d = sine(500)
    fit = qam.fit("y ~ s(x)", d, tau)
    distances = [
        rmse(qam.fit(f"y ~ s(x, sp={sp})", d, tau).fittedvalues, fit.fittedvalues)
        for sp in fit.smoothing["s(x)"] * 3.0 ** np.arange(-3, 4)
    ]
    assert distances[3] < min(1.15 * min(distances), 0.04)


def test_smoothing_reproduces_several_terms_and_gives_the_penalty():
    d = draw(1500).assign(y=lambda d: d.y + 2 * np.sin(4 * d.z * d.w))
    fit = qam.fit("y ~ g + s(x, by=g) + te(z, w)", d, 0.7)
    by, tensor = (", ".join(map(str, part)) for part in np.split(fit.smoothing.to_numpy(), [3]))
    again = qam.fit(f"y ~ g + s(x, by=g, sp=c({by})) + te(z, w, sp=c({tensor}))", d, 0.7)
    assert rmse(again.fittedvalues, fit.fittedvalues) < 0.6 * fit.interval().se.mean()
    np.testing.assert_allclose(again.penalty_matrix(), fit.penalty_matrix())
