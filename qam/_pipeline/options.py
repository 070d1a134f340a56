"""What a call asked for, checked: which rows there are, and what model to make of them."""

from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from qam import _constants as constants
from qam import _limits
from qam._data.grouping import Grouping, clusters_in
from qam._data.partitions import is_dask_frame
from qam._data.rows import Sources
from qam._engine.settings import Settings
from qam._errors import QAMError, unknown
from qam._formula.formula import Formula
from qam._formula.functions import Functions
from qam._formula.smooths import SmoothSpec
from qam._formula.survival import WITHIN
from qam._options import InUse, refuse
from qam._response.bounds import read_bounds
from qam._response.transform import TRANSFORMS, Transform


@dataclass(frozen=True)
class GivenRows:
    """The arguments that say which rows there are, how they count, and how they belong together."""

    data: Any
    weights: Any = None
    weight_type: str = "frequency"
    cluster: Any = None
    time: Any = None
    groups: Any = None
    folds: Any = None
    seed: int = 0
    missing: str = "drop"
    functions: Functions | None = None
    half_life: Any = None

    keep: np.ndarray | bool = True  # the rows of the table that may be used

    def __post_init__(self) -> None:
        check_seed(self.seed)

    @property
    def grouping(self) -> Grouping:
        return Grouping.declared(
            self.cluster, self.time, self.weights, self.weight_type, self.half_life
        )

    @property
    def carried(self) -> Sources:
        return {"groups": self.groups, **clusters_in(self.cluster), "time": self.time}

    def in_use(self, usual_folds: int | None = None) -> InUse:
        """Its rows in the table of options. Folds count as given if they are not the usual ones."""
        is_given = {
            "dask": is_dask_frame(self.data),
            "weights": self.weights is not None,
            "missing": self.missing == "model",
            "folds": usual_folds is not None
            and (self.groups is not None or not np.array_equal(self.folds, usual_folds)),
        }
        return {name: name for name, given in is_given.items() if given} | self.grouping.arguments


class WarmStart(NamedTuple):
    """What a search found on nearly the same rows. The formula then has its interactions already."""

    transform: Transform
    smooths: tuple[SmoothSpec, ...]

    def with_sizes(self, smooths: tuple[SmoothSpec, ...]) -> tuple[SmoothSpec, ...]:
        """A remainder is always learned again, since its functions hold the codes of levels."""
        grown = {spec.source: spec for spec in self.smooths if not spec.is_remainder}
        return tuple(grown.get(spec.source, spec) for spec in smooths)


@dataclass(frozen=True)
class Options:
    """The arguments that shape the model. `context` has the call's other rows in the table of options."""

    settings: Settings = field(default_factory=Settings)
    transform: str | None = None
    bounds: Any = None
    discrete: bool = False
    interactions: str | None = None
    context: InUse = field(default_factory=dict)
    neighbours: Any = None
    warm: WarmStart | None = None

    def __post_init__(self) -> None:
        if self.transform not in (None, *TRANSFORMS, "auto"):
            raise unknown("transform", self.transform, (*TRANSFORMS, "auto"))
        if self.interactions not in (None, "auto", "all"):
            raise QAMError(
                f"interactions must be None, 'auto' or 'all', not {self.interactions!r}."
            )
        if self.discrete not in (True, False):
            raise QAMError(f"discrete must be True or False, not {self.discrete!r}.")
        object.__setattr__(self, "bounds", read_bounds(self.bounds))
        refuse(self.in_use())

    @property
    def is_automatic(self) -> bool:
        return self.transform == "auto" or self.interactions is not None

    def in_use(self, formula: Formula | None = None) -> InUse:
        """The rows of the table of options that can conflict, with those of a formula."""
        settings = self.settings
        found = {
            settings.rule.option: f"criterion={settings.criterion!r}",
            "exact": "exact=True" * bool(settings.exact),
            "nychka": "loss='nychka'" * (settings.loss == "nychka"),
            "k": "k" * (settings.k is not None),
            "auto transform": "transform='auto'" * (self.transform == "auto"),
            "count": "discrete=True" * bool(self.discrete),
        }
        if formula is not None:
            found["no intercept"] = "A formula with no intercept" * (not formula.intercept)
            found["offset"] = f"offset({formula.offsets[0]})" if formula.offsets else ""
            found["late entry"] = str(formula.left) * (formula.outcome.entry is not None)
            found["intervals"] = str(formula.left) * (formula.outcome.side == WITHIN)
            for spec in formula.smooths:
                shapes = {"convex" if c in "VC" else "monotone" for c in spec.margins[0].constraint}
                kinds = {spec.kind, "remainder" * spec.is_remainder} & {"qss", "remainder"}
                kinds |= {spec.source.function} if spec.time else set()
                found |= dict.fromkeys(shapes | kinds, str(spec.source))
        return {name: words for name, words in found.items() if name and words} | {**self.context}


def read_taus(tau: Any) -> list[float]:
    """One level or several, in rising order."""
    taus = list(tau) if np.iterable(tau) and not isinstance(tau, str) else [tau]
    taus = [value.item() if isinstance(value, np.ndarray) else value for value in taus]
    for value in taus:
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise QAMError(f"tau must be a number strictly between 0 and 1, not {value!r}.")
    # Rounding lets fits[0.3] find the level that np.arange made as 0.30000000000000004.
    taus = sorted(
        float(f"{value:.7g}" if isinstance(value, np.float32) else f"{float(value):.15g}")
        for value in taus
    )
    if not 0 < len(taus) <= _limits.TAUS:
        raise QAMError(f"tau must hold from 1 to {_limits.TAUS:,} quantiles.")
    for lower, upper in pairwise(taus):
        if lower == upper:
            raise QAMError(f"tau holds {lower} twice.")
    return taus


def all_taus(rows: float, is_lumpy: bool = False) -> list[float]:
    """What tau="all" stands for: further into the tails, the more rows there are."""
    lower = [tau for tau, needed in constants.LEVELS.items() if rows >= needed]
    if is_lumpy:
        lower = list({*lower, *constants.LUMPY_LEVELS})
    return read_taus([0.5, *lower, *(1 - tau for tau in lower)])


def check_seed(seed: Any) -> None:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise QAMError(f"seed must be a whole number that is not negative, not {seed!r}.")
