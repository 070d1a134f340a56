"""Quantile additive models with nothing to tune.

`fit` fits a formula at one quantile level or many, `select` finds which variables matter, `compare`
ranks formulas, `anova` tests nested ones, `backtest` tries a forecast on the past, and `load` opens a
saved model.

>>> import numpy as np, qam
>>> rng = np.random.default_rng(0)
>>> x = rng.uniform(size=1000)
>>> data = {"x": x, "y": np.sin(6 * x) + rng.normal(size=1000)}
>>> qam.fit("y ~ s(x)", data, tau=0.9)
<qam.Fit 'y ~ s(x)', tau=0.9, nobs=1000>
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from qam._errors import QAMError, QAMWarning
from qam._version import __version__ as __version__

if _TYPE_CHECKING:
    from qam._api.anova import anova
    from qam._api.backtest import Backtest, backtest
    from qam._api.diagnostics import Check, CriterionCurve
    from qam._api.fit import compare, fit, load
    from qam._api.inference import Explanation
    from qam._api.many_quantiles import Fits
    from qam._api.one_quantile import Fit
    from qam._api.regressor import QAMRegressor as QAMRegressor
    from qam._api.select import kqr, select
    from qam._api.selected_terms import Selection, Selections
    from qam._results.reports.summary import Summary

# QAMRegressor is left out, so that `from qam import *` works without scikit-learn.
__all__ = [
    "Backtest",
    "Check",
    "CriterionCurve",
    "Explanation",
    "Fit",
    "Fits",
    "QAMError",
    "QAMWarning",
    "Selection",
    "Selections",
    "Summary",
    "anova",
    "backtest",
    "compare",
    "fit",
    "kqr",
    "load",
    "select",
]

# Names load on first use, which keeps `qam --help` instant and scikit-learn optional.
_HOMES = {
    **dict.fromkeys(["fit", "compare", "load"], "_api.fit"),
    **dict.fromkeys(["backtest", "Backtest"], "_api.backtest"),
    **dict.fromkeys(["select", "kqr"], "_api.select"),
    **dict.fromkeys(["Check", "CriterionCurve"], "_api.diagnostics"),
    **dict.fromkeys(["Selection", "Selections"], "_api.selected_terms"),
    "anova": "_api.anova",
    "Explanation": "_api.inference",
    "Fit": "_api.one_quantile",
    "Fits": "_api.many_quantiles",
    "Summary": "_results.reports.summary",
    "QAMRegressor": "_api.regressor",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'qam' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"qam.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
