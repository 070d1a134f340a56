"""Quantile additive models with nothing to tune.

>>> fit = qam.fit("y ~ s(x1) + s(x2, x3) + te(x4, x5) + g", data, tau=0.9)
>>> chosen = qam.select("y ~ .", data, tau=[0.1, 0.5, 0.9])
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from qam._errors import QAMError, QAMWarning
from qam._version import __version__ as __version__

if _TYPE_CHECKING:
    from qam._api.compare import compare
    from qam._api.fit import fit
    from qam._api.load import load
    from qam._api.many_quantiles import Fits
    from qam._api.one_quantile import Fit
    from qam._api.regressor import QAMRegressor as QAMRegressor
    from qam._api.select import kqr, select
    from qam._api.selected_terms import Selection, Selections

# QAMRegressor is left out, so that `from qam import *` works without scikit-learn.
__all__ = [
    "Fit",
    "Fits",
    "QAMError",
    "QAMWarning",
    "Selection",
    "Selections",
    "compare",
    "fit",
    "kqr",
    "load",
    "select",
]

# Names load on first use, which keeps `qam --help` instant and scikit-learn optional.
_HOMES = {
    "fit": "fit",
    "compare": "compare",
    "select": "select",
    "kqr": "select",
    "load": "load",
    "Fit": "one_quantile",
    "Fits": "many_quantiles",
    "Selection": "selected_terms",
    "Selections": "selected_terms",
    "QAMRegressor": "regressor",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'qam' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"qam._api.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
