"""What one fit and a set of fits do alike."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qam._api.origin import Origin, observed, rows_needed, whole
from qam._data.partitions import as_stored, is_dask_frame
from qam._data.variables import Encoded
from qam._dependence.undeclared import advice_on, clear
from qam._files import replacing
from qam._response.transform import TransformName
from qam._results import predictions
from qam._results.effects import BandOptions
from qam._results.goodness import with_prsquared
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.storage import archive
from qam._results.storage.records import write_fits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fitted:
    _KIND: str  # its name in a saved file

    def __init__(self, model: Model, estimates: Sequence[Estimate], origin: Origin | None) -> None:
        self._model, self._estimates, self._origin = model, list(estimates), origin
        self._design = model.design
        self._last_predictor = Predictor(model, self._estimates, "error", frozenset())

    @property
    def formula(self) -> str:
        """str: The formula, ready to be refitted: ``s(.)`` is spelled out, and chosen pairs are added.

        Refitted without the "auto" options, its curves continue straight beyond the data, where
        those of an automatic fit stay flat.
        """
        return self._model.formula

    @property
    def transform(self) -> str | None:
        """str or None: The scale on which the model is additive.

        `params` and `effect` live on it. Passed back to `qam.fit`, it brings the origin and unit that a
        logit or an asinh used.
        """
        return TransformName.of(self._design.response_scale)

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """tuple: The limits of predictions and bands, as stated or as ``transform="auto"`` noticed.

        An open end is None.
        """
        low, high = (
            end if np.isfinite(end) else None for end in self._design.response_scale.bounds
        )
        return low, high

    @property
    def nobs(self) -> int | float:
        """int or float: The number of rows used, each counted by its frequency weight."""
        count = self._model.nobs
        return int(count) if count.is_integer() else count

    @property
    def terms(self) -> list[str]:
        """list of str: The labels of the terms, which `effect` takes."""
        return [term.label for term in self._design.terms]

    @property
    def converged(self) -> bool:
        """bool: Whether every search converged. One that did not has also warned."""
        return all(estimate.converged for estimate in self._estimates)

    def design_matrix(self, data: Any = None) -> Any:
        """Build the model matrix X, in the basis of `params`.

        Parameters
        ----------
        data : table, optional
            Rows with the formula's covariates; by default, the training rows.

        Returns
        -------
        numpy.ndarray
            Dense, with NaN in a row that lacks a covariate. ``X @ params``, plus any offset, is the
            prediction on the model's scale.
        """
        return predictions.design_matrix(self._design, self._encode(data, "design_matrix()"))

    def save(self, path: archive.Path) -> None:
        """Write the model to a file that `qam.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str or path-like
            The file to write. It holds no training rows and no code.
        """
        archive.write(path, self._KIND, write_fits(self._model, self._scored()))

    def to_html(self, path: archive.Path | None = None) -> str:
        """Write a report: findings and failed checks in sentences, then plots, summary and checks.

        Parameters
        ----------
        path : str or path-like, optional
            A file to write the page to.

        Returns
        -------
        str
            One self-contained page of HTML.
        """
        from qam._results.reports.fit_page import fit_page

        seen = observed(self._model, self._origin, None)
        advice = (
            [*advice_on(clear(self._origin.findings)), *self._origin.advice] if self._origin else []
        )
        return write_page(fit_page(self._model, self._scored(), seen, advice), path)

    def _scored(self) -> list[Estimate]:
        """With their R¹, which takes a pass over the rows that a fit need not wait for."""
        if self._origin is not None and any(np.isnan(e.prsquared) for e in self._estimates):
            rows = Observed.in_training(self._model, self._origin.in_table)
            self._estimates = with_prsquared(self._design, self._estimates, rows)
        return self._estimates

    def _column_kinds(self, new_levels: str = "error", exclude: Any = ()) -> dict[str, str]:
        """Of the columns that `predict` reads."""
        variables = Predictor.of(self._model, self._estimates, new_levels, exclude).variables
        return self._design.schema.narrowed(variables).column_kinds

    def _predictor(self, new: Any, new_levels: str = "error", exclude: Any = ()) -> Predictor:
        predictor = Predictor.of(self._model, self._estimates, new_levels, exclude)
        last = self._last_predictor
        if (predictor.excluded, new_levels) == (last.excluded, last.new_levels):
            predictor = last  # a service calls with the same options each time
        self._last_predictor = predictor
        return predictor.for_workers() if is_dask_frame(new) else predictor

    def _on_rows(
        self, new: Any, predictor: Predictor, what: str, table: Callable[[Predictor, Encoded], Any]
    ) -> Any:
        """On `new`, lazily if it is a Dask frame; or else on the training rows."""
        if new is None:
            return table(predictor, self._encode(None, what))
        return lazily(new, partial(_on_table, predictor, table))

    def _encode(self, data: Any, what: str) -> Encoded:
        if data is not None:
            return predictions.encode(self._design, data)
        training = whole(self._origin, f"{what} with no table").in_table
        return Encoded(training.values, training.kept, training.index)

    def _plot_effects(
        self, terms: Any, data: Any, options: BandOptions, residuals: bool = False
    ) -> "Figure":
        from qam._results.plots.effects import plot_effects

        find = rows_needed if residuals else observed
        seen = find(self._model, self._origin, data)
        return plot_effects(self._design, self._estimates, seen, terms, options, residuals)


def _on_table(predictor: Predictor, table: Callable[[Predictor, Encoded], Any], data: Any) -> Any:
    return table(predictor, predictor.encode(data))


def lazily(data: Any, on_table: Callable[[Any], pd.Series | pd.DataFrame]) -> Any:
    """On a Dask frame, partition by partition and only when asked."""
    if not is_dask_frame(data):
        return on_table(data)
    data = as_stored(data)
    return data.map_partitions(on_table, meta=on_table(data._meta))


def write_page(html: str, path: archive.Path | None) -> str:
    if path is not None:
        with replacing(path) as file:
            file.write(html.encode())
    return html
