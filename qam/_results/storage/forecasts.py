"""What a model keeps for forecasts, paths and recalibration. Files before format 3 have none of it."""

from qam._dependence.noise import Noise
from qam._forecast.combination import Combination
from qam._forecast.errors import ForecastErrors
from qam._forecast.outlook import Outlook, Paths
from qam._forecast.smoothers import Smoothers
from qam._forecast.volatility import Volatility
from qam._results.model import Adaptation, Model
from qam._results.storage.designs import Saved, fields_of, picked, require
from qam._terms.design import Design

_OUTLOOK = "time by origin step last_fitted noise lean"
_SMOOTHERS, _COMBINATION = "memories sums ends latest", "horizons shares"
_ERRORS, _VOLATILITY = "memories span variances covariances within", "horizons factors"


def write_forecasting(model: Model) -> Saved:
    outlook, state = model.outlook, model.adaptation
    return fields_of(model, "median noise_range noises") | {
        "outlook": outlook and _write_outlook(outlook),
        "adaptation": state and (state.common, list(state.own.items())),
    }


def read_forecasting(saved: Saved, design: Design) -> Saved:
    """Fields of a `Model`."""
    if (median := saved.get("median")) is None:
        return {}
    outlook, state, (low, high) = saved["outlook"], saved["adaptation"], saved["noise_range"]
    require(median.shape == (sum(design.widths),), "median")
    require(bool(outlook) == any(term.is_trend for term in design.terms), "outlook")
    return {
        "median": median,
        "noise_range": (float(low), float(high)),
        "noises": tuple(Noise(str(role), float(m), float(a)) for role, m, a in saved["noises"]),
        "outlook": outlook and _read_outlook(outlook, design),
        "adaptation": state and Adaptation(float(state[0]), dict(state[1])),
    }


def _write_outlook(outlook: Outlook) -> Saved:
    paths = [
        fields_of(one.smoothers, _SMOOTHERS) | fields_of(one.combination, _COMBINATION)
        for one in filter(None, (outlook.common, outlook.own))
    ]
    return fields_of(outlook, _OUTLOOK) | {
        "paths": paths,
        "errors": fields_of(outlook.errors, _ERRORS),
        "volatility": fields_of(outlook.volatility, _VOLATILITY),
    }


def _read_outlook(saved: Saved, design: Design) -> Outlook:
    common, *own = (
        Paths(Smoothers(**picked(one, _SMOOTHERS)), Combination(**picked(one, _COMBINATION)))
        for one in saved["paths"]
    )
    errors, variables = ForecastErrors(**picked(saved["errors"], _ERRORS)), design.schema.variables
    series = len(variables[saved["by"]].levels) if own else 1
    is_sound = common.is_sound(1) and all(paths.is_sound(series) for paths in own)
    is_sound &= errors.is_sound() and saved["last_fitted"].shape == (series,)
    volatility = Volatility(**picked(saved["volatility"], _VOLATILITY))
    is_sound &= volatility.is_sound(series)
    require(is_sound and saved["time"] in variables and saved["step"] > 0, "outlook")
    paths: Saved = {"common": common, "own": next(iter(own), None)}
    return Outlook(errors=errors, volatility=volatility, **paths, **picked(saved, _OUTLOOK))
