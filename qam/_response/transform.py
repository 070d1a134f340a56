"""The monotone scale on which a model is additive, and the bounds of its response.

A quantile passes through any rising map, so a fit on g(y) gives the quantiles of y by g⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from qam._errors import QAMError

Bounds = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)


class _Map(NamedTuple):
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]


TRANSFORMS = {
    "log": _Map(np.log, np.exp),
    "sqrt": _Map(np.sqrt, lambda root: np.maximum(root, 0) ** 2),
    "logit": _Map(logit, expit),
    "asinh": _Map(np.arcsinh, np.sinh),
}


@dataclass(frozen=True)
class ResponseScale:
    """The model is of g((y - origin) / unit), where g is named by `transform`."""

    transform: str | None = None
    origin: float = 0.0
    unit: float = 1.0
    bounds: Bounds = UNBOUNDED
    reach: Bounds = UNBOUNDED  # predictions stop here too, though a response may lie beyond
    discrete: bool = False  # then the model is of y + U, and predictions are rounded down
    censored: bool = False  # whether the fit takes rows with no event, or on a bound, as censored

    def forward(self, y: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return y
        return TRANSFORMS[self.transform].forward((y - self.origin) / self.unit)

    def modelled(self, y: np.ndarray) -> np.ndarray:
        """`forward`, for new rows: a value that the transform cannot take lies beyond all that it can."""
        with np.errstate(all="ignore"):
            values = self.forward(y)
        beyond = np.where(y > self.origin, np.inf, -np.inf)
        return np.where(np.isnan(values) & ~np.isnan(y), beyond, values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """In the response's units, and within its bounds."""
        if self.transform is not None:
            with np.errstate(over="ignore"):
                values = self.origin + self.unit * TRANSFORMS[self.transform].inverse(values)
        for ends in (self.reach, self.bounds):
            values = values if ends == UNBOUNDED else values.clip(*ends)
        return np.floor(values) if self.discrete else values

    def standard_error(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """In the response's units: half the width of ± one standard error, whatever the bounds."""
        if self.transform is None:
            return errors
        free = replace(self, bounds=UNBOUNDED, reach=UNBOUNDED, discrete=False)
        with np.errstate(invalid="ignore"):
            return (free.inverse(values + errors) - free.inverse(values - errors)) / 2

    def label(self, response: str) -> str:
        """The modelled quantity, as a formula would write it."""
        response += " + U" * self.discrete
        if self.origin:
            response = f"({response} {'+' if self.origin < 0 else '-'} {abs(self.origin):.6g})"
        response += f" / {self.unit:.6g}" if self.unit != 1 else ""
        return f"{self.transform}({response})" if self.transform else response


IDENTITY_SCALE = ResponseScale()


class TransformName(str):
    """A transform's name. It remembers the origin and unit that were used, so that a refit can too."""

    scale: ResponseScale

    @classmethod
    def of(cls, scale: ResponseScale) -> "TransformName | None":
        if scale.transform is None:
            return None
        name = cls(scale.transform)
        name.scale = scale
        return name


def read_bounds(bounds: Any) -> Bounds:
    if bounds is None:
        return UNBOUNDED
    ends = list(bounds) if np.iterable(bounds) and not isinstance(bounds, str) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise QAMError(f"bounds must be (lower, upper), each a number or None, not {bounds!r}.")
    low, high = (
        float(far if end is None else end) for end, far in zip(ends, UNBOUNDED, strict=True)
    )
    if not low < high:
        raise QAMError(f"The lower of the bounds must be below the upper, but they are {bounds!r}.")
    return low, high


def named_scale(
    transform: str | None, bounds: Bounds, y: np.ndarray, weights: np.ndarray
) -> ResponseScale:
    """A logit spans the bounds, by default 0 and 1, and a little more on a side that rows lie on."""
    if isinstance(transform, TransformName):
        used = transform.scale
        inherits = bounds == UNBOUNDED and used.transform == "logit"
        return ResponseScale(
            used.transform, used.origin, used.unit, used.bounds if inherits else bounds
        )
    if transform != "logit":
        return ResponseScale(transform, bounds=bounds)
    low, high = (
        end if np.isfinite(end) else usual for end, usual in zip(bounds, (0.0, 1.0), strict=True)
    )
    origin, end = low - _margin(y - low, weights), high + _margin(high - y, weights)
    return ResponseScale(transform, origin, end - origin, (low, high))


def _margin(distances: np.ndarray, weights: np.ndarray) -> float:
    """Rows on a bound are put about as far out as equally many rows beside it reach."""
    inside, share = distances > 0, np.average(distances == 0, weights=weights)
    if not share or not inside.any():
        return float(share > 0)
    reach = np.quantile(
        distances[inside], share - 1e-9 * share, method="inverted_cdf", weights=weights[inside]
    )
    return float(reach / 2)


def check_response(scale: ResponseScale, y: np.ndarray, name: str, index: Any) -> None:
    """Name the first row that lies outside the bounds, or that the transform cannot take."""
    low, high = scale.bounds
    with np.errstate(all="ignore"):
        outside, undefined = (y < low) | (y > high), ~np.isfinite(scale.forward(y))
    if not (wrong := outside | undefined).any():
        return
    row = int(wrong.argmax())
    found = f"{name} is {y[row]:g} in row {index[row]}"
    if outside[row]:
        needs = " transform='logit' needs both, and takes 0 and 1 unless told." * (
            scale.transform == "logit"
        )
        raise QAMError(f"{found}, outside its bounds ({low:g}, {high:g}).{needs}")
    raise QAMError(
        f"{found}, which transform={str(scale.transform)!r} cannot take. 'sqrt' takes zeros, 'asinh' "
        "takes any number, and 'auto' chooses."
    )
