"""Forecast from each origin in turn, with a model that has seen only the rows before it."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qam._errors import QAMError, QAMWarning, warn
from qam._formula.syntax import Chain
from qam._pipeline.options import GivenRows, Options, WarmStart
from qam._pipeline.origins import Origin
from qam._pipeline.stages import FittedModel, fit_table
from qam._progress import progress_bar, step
from qam._results.adaptation import carried_over, recalibrated
from qam._results.distribution import Distributions
from qam._results.new_rows import Predictor, quantile_table
from qam._results.observed import Observed

_RENEWED = 0.25  # the share of new rows from which the terms and the transform are chosen afresh
_RECENT_ROWS = 2_000  # at most, on which two models are compared


class Forecast(NamedTuple):
    origin: Origin
    quantiles: pd.DataFrame
    laws: Distributions


@dataclass
class Rolling:
    """The model in use. `given` has the whole table as a pandas frame, and names its other columns."""

    formula: str | Chain
    given: GivenRows
    tau: Any
    options: Options
    new_levels: str
    predictor: Predictor | None = None
    _fitted: FittedModel | None = None
    _searched: np.ndarray | tuple[()] = ()  # the rows of the last search
    _said: set[str] = field(default_factory=set)

    def forecasts(
        self,
        origins: Sequence[Origin],
        names: Sequence[str],
        refit: int,
        adapt: bool,
        progress: bool | str,
    ) -> list[Forecast]:
        found = []
        with progress_bar(progress, len(origins)):
            for count, (origin, name) in enumerate(zip(origins, names, strict=True)):
                with step(f"origin {name}"), self._at(name):
                    if adapt and count:
                        self._adapt(origin.arrived)
                    if count % refit == 0:
                        self._refit(origin)
                    assert self.predictor is not None
                    rows = self.predictor.encode(self._rows(origin.ahead))
                    laws = Distributions.of(self.predictor, rows)
                    found.append(Forecast(origin, quantile_table(self.predictor, rows), laws))
        return found

    @contextmanager
    def _at(self, name: str) -> Iterator[None]:
        """Messages name their origin. A warning that differs only in its numbers is given once."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", QAMWarning)
                yield
        except QAMError as error:
            raise QAMError(f"At the origin {name}: {error}") from error
        for one in caught:
            if not issubclass(one.category, QAMWarning):
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
            elif (kind := re.sub(r"[\d.,]+", "", str(one.message))) not in self._said:
                self._said.add(kind)
                warn(f"At the origin {name}: {one.message}")

    def _rows(self, positions: np.ndarray) -> pd.DataFrame:
        return self.given.data.iloc[positions]

    def _use(self, model: Any, estimates: Any) -> None:
        self.predictor = Predictor.of(model, estimates, self.new_levels, ())

    def _adapt(self, arrived: np.ndarray) -> None:
        assert self.predictor is not None
        table, weights = self._rows(arrived), self.given.weights
        is_usable = self.predictor.encode(table, self.predictor.model.design.response.names).kept
        if (is_usable & (True if weights is None else table[weights].to_numpy() > 0)).any():
            self._use(*recalibrated(self.predictor, Observed.held_out(self.predictor, table, None)))

    def _refit(self, origin: Origin) -> None:
        if not len(origin.known) and self.predictor is None:
            raise QAMError("No rows lie in its window of training data.")
        if not len(origin.known):
            warn(
                "No rows lie in its window of training data, so the previous origin's model is "
                "kept."
            )
            return
        before, given = self.predictor, replace(self.given, data=self._rows(origin.known))
        found = None
        if self._fitted and np.isin(origin.known, self._searched).mean() > 1 - _RENEWED:
            with suppress(QAMError):  # a term of the last model may no longer be possible
                found = refitted(self._fitted, given, self.options)
        if found is None:
            taus = self.tau if before is None else before.taus
            found = fit_table(self.formula, given, taus, self.options, False)[1]
            self._searched = origin.known
        self._fitted = found
        self._use(found.model, found.estimates)
        if before is not None and before.model.adaptation and self.predictor:
            recent = self._rows(origin.recent[-_RECENT_ROWS:])
            pairs = before, before.encode(recent), self.predictor, self.predictor.encode(recent)
            self._use(*carried_over(*pairs))


def refitted(last: FittedModel, given: GivenRows, options: Options) -> FittedModel:
    """On other rows, starting from the terms, the bases, the transform and the λ of the last fit."""
    warm = WarmStart(last.training.response.transform, last.training.formula.smooths)
    starts = {tau: end.start for tau, end in last.ends.items()}
    options = replace(options, warm=warm, settings=replace(options.settings, starts=starts))
    taus = [estimate.tau for estimate in last.estimates]
    return fit_table(last.training.formula.text, given, taus, options, False)[1]
