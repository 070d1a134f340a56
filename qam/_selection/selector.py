"""Run a selection at each τ, with subsampling on request."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
import pandas as pd

from qam._data.folds import Fold
from qam._engine.settings import Settings
from qam._errors import QAMError, unknown
from qam._options import InUse
from qam._progress import step
from qam._selection.components import Sample
from qam._selection.evidence import ridge_and_sigma, select_by_evidence
from qam._selection.published import CrossValidation, Published, Schwarz, Scorer
from qam._selection.snqr import SNQR, Choice

CRITERIA = ("evidence", "cv", "cvm", "sic")
_STRETCHES = 10


@dataclass(frozen=True)
class SelectionOptions:
    criterion: str
    adaptive: bool = True
    one_step: bool = True
    lambda0: float | None = None
    budget: float | None = None
    subsamples: int = 0
    seed: int = 0
    keep: Sequence[str] = ()
    all_pairs: bool = False
    garrote: bool = True  # without it, the fit is a KQR

    def __post_init__(self) -> None:
        if self.criterion not in CRITERIA[not self.garrote :]:
            raise unknown("criterion", self.criterion, CRITERIA[not self.garrote :])
        is_tuned = self.lambda0 is None and self.budget is None and self.one_step
        if self.criterion == "evidence" and not is_tuned:
            raise QAMError("lambda0, budget and one_step belong to criterion='cv', 'cvm' or 'sic'.")
        lambda0, budget = self.lambda0, self.budget
        if lambda0 is not None and not (isinstance(lambda0, Real) and 0 < lambda0 < np.inf):
            raise QAMError(f"lambda0 must be a positive number, not {self.lambda0!r}.")
        if budget is not None and not (isinstance(budget, Real) and 0 <= budget < np.inf):
            raise QAMError(f"budget must be a number that is not negative, not {self.budget!r}.")
        if not isinstance(self.subsamples, Integral) or self.subsamples < 0:
            raise QAMError(f"subsamples must be a whole number from 0, not {self.subsamples!r}.")

    def in_use(self) -> InUse:
        """Its rows in the table of options."""
        found = {"select": "select" if self.garrote else "kqr"}
        words = f"criterion={self.criterion!r}"
        if self.criterion != "evidence":
            found |= {
                "published": words,
                "select by sic" if self.criterion == "sic" else "cv": words,
            }
        return found

    @property
    def method(self) -> str:
        name = f"{'Adaptive ' * self.adaptive}SNQR"
        name = name if self.garrote else "Kernel quantile regression"
        return f"{name}, by {self.criterion}"


@dataclass(frozen=True)
class Selector:
    """`sample.y` is centred and has the given `spread`. `folds` splits any of its rows."""

    sample: Sample
    spread: float
    forced: np.ndarray
    options: SelectionOptions
    settings: Settings
    folds: Callable[[np.ndarray], Sequence[Fold]]

    def choose(self, tau: float, rows: np.ndarray | None = None) -> Choice:
        sample, options = self.sample, self.options
        if not sample.slices or np.ptp(sample.y) == 0:
            return self._nothing()
        if rows is not None:
            sample = sample.take(rows)
            means = sample.weights @ sample.features / sample.count
            sample = replace(sample, features=sample.features - means)
        snqr = SNQR(tau, np.ones(len(self.forced)), self.forced, options.one_step)
        if options.criterion == "evidence":
            family = self.settings.loss_family
            return select_by_evidence(sample, snqr, options.adaptive, self.spread, family)
        scorer = self._scorer(sample, snqr, np.arange(len(sample.y)) if rows is None else rows)
        published = Published(sample, snqr, scorer, self.spread, options.lambda0, options.budget)
        return published.select(options.adaptive) if options.garrote else published.kqr()

    def frequencies(self, tau: float) -> np.ndarray:
        """How often each component stays in a random half of the rows (Meinshausen and Bühlmann 2010)."""
        rng, units, stays = np.random.default_rng(self.options.seed), self._units(), []
        for _ in range(self.options.subsamples):
            with step(f"tau = {tau:g}, subsample"):
                half = rng.permutation(units.max() + 1)[: units.max() // 2 + 1]
                stays.append(self.choose(tau, np.flatnonzero(np.isin(units, half))).selected)
        return np.mean(stays, axis=0)

    def _units(self) -> np.ndarray:
        """What a half takes whole: clusters, else stretches of time, else rows. Numbered from 0."""
        carried, rows = self.sample.carried, len(self.sample.y)
        if ways := [way for way in self.sample.grouping.ways if way.clusters > 1]:
            return pd.factorize(carried[min(ways, key=lambda way: way.clusters).role])[0]
        if "time" in carried:
            starts = np.searchsorted(carried["time"], carried["time"])
            return pd.factorize(starts * _STRETCHES // rows)[0]
        return np.arange(rows)

    def _scorer(self, sample: Sample, snqr: SNQR, rows: np.ndarray) -> Scorer:
        if self.options.criterion == "cv":
            return CrossValidation(sample, snqr.tau, self.folds(rows))
        sigma = ridge_and_sigma(sample, snqr, self.spread)[1]
        if self.options.criterion == "cvm":
            return CrossValidation(sample, snqr.tau, self.folds(rows), sigma)
        return Schwarz(sample, snqr.tau, sigma / 4, self.options.seed)

    def _nothing(self) -> Choice:
        zeros = np.zeros(len(self.forced))
        tuning = pd.DataFrame(columns=["parameter", "value", "score"])
        return Choice(self.forced, zeros, zeros, np.zeros(1), zeros[None], tuning, {}, None, True)
