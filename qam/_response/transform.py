"""The rising map g of the response on whose scale a model is additive.

A quantile passes through any rising map, so a fit on g(y) gives the quantiles of y by g⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from qam._response.bounds import Limits


class _Map(NamedTuple):
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    run: Callable[[np.ndarray], np.ndarray]  # one over the slope of `forward`


TRANSFORMS = {
    "log": _Map(np.log, np.exp, np.abs),
    "sqrt": _Map(np.sqrt, lambda root: np.maximum(root, 0) ** 2, lambda y: 2 * np.sqrt(y)),
    "logit": _Map(logit, expit, lambda y: y * (1 - y)),
    "asinh": _Map(np.arcsinh, np.sinh, lambda y: np.hypot(1, y)),
}


@dataclass(frozen=True)
class Transform:
    """g((y - origin) / unit), where g is one of `TRANSFORMS`. With no name, it is the identity."""

    name: str | None = None
    origin: float = 0.0
    unit: float = 1.0

    @classmethod
    def named(
        cls, name: str | None, limits: Limits, y: np.ndarray, weights: np.ndarray
    ) -> "Transform":
        """A logit spans the `limits`, and a little more on a side where rows lie on the limit."""
        if isinstance(name, TransformName):
            return name.transform
        if name != "logit":
            return cls(name)
        low, high = limits
        origin, end = low - _margin(y - low, weights), high + _margin(high - y, weights)
        return cls(name, origin, end - origin)

    def forward(self, y: np.ndarray) -> np.ndarray:
        """A value that the transform cannot take becomes infinite, on its side of those that it can."""
        if self.name is None:
            return y
        with np.errstate(all="ignore"):
            values = TRANSFORMS[self.name].forward((y - self.origin) / self.unit)
        if (undefined := np.isnan(values) & ~np.isnan(y)).any():
            values = np.where(undefined, np.where(y > self.origin, np.inf, -np.inf), values)
        return values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        if self.name is None:
            return values
        with np.errstate(over="ignore"):
            return self.origin + self.unit * TRANSFORMS[self.name].inverse(values)

    def log_slope(self, y: np.ndarray) -> np.ndarray | float:
        """Of `forward`, which turns a density on the model's scale into one of the response."""
        if self.name is None:
            return 0.0
        return -np.log(self.unit * TRANSFORMS[self.name].run((y - self.origin) / self.unit))

    def standard_error(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """In the response's units: half the width of ± one standard error."""
        if self.name is None:
            return errors
        with np.errstate(invalid="ignore"):
            return (self.inverse(values + errors) - self.inverse(values - errors)) / 2

    def label(self, argument: str) -> str:
        """The transform of `argument`, as a formula would write it."""
        if self.origin:
            argument = f"({argument} {'+' if self.origin < 0 else '-'} {abs(self.origin):.6g})"
        argument += f" / {self.unit:.6g}" if self.unit != 1 else ""
        return f"{self.name}({argument})" if self.name else argument


class TransformName(str):
    """A transform's name. It remembers the origin, unit and bounds, so that a refit can use them."""

    transform: Transform
    limits: Limits

    @classmethod
    def of(cls, transform: Transform, limits: Limits) -> "TransformName | None":
        if transform.name is None:
            return None
        name = cls(transform.name)
        name.transform, name.limits = transform, limits
        return name


def _margin(distances: np.ndarray, weights: np.ndarray) -> float:
    """Rows on a bound are put about as far out as equally many rows beside it reach."""
    inside, share = distances > 0, np.average(distances == 0, weights=weights)
    if not share or not inside.any():
        return float(share > 0)
    reach = np.quantile(
        distances[inside], share - 1e-9 * share, method="inverted_cdf", weights=weights[inside]
    )
    return float(reach / 2)
