"""What the results of a fit and of a selection do alike."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from qam._api.diagnostics import Check, checked
from qam._api.exporting import Exportable
from qam._api.origin import Origin, observed, rows_needed, sample_if_dask, whole, with_typical
from qam._data.partitions import as_stored, is_dask_frame
from qam._data.variables import Encoded
from qam._dependence.undeclared import advice_on, clear
from qam._files import replacing
from qam._response.transform import TransformName
from qam._results import predictions
from qam._results.adaptation import recalibrated
from qam._results.ahead import continued
from qam._results.contributions import concurvity, contributions
from qam._results.effects import BandOptions, column_name, effect
from qam._results.labels import labelled
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor, band_table
from qam._results.observed import Observed
from qam._results.panels import stacked_by_tau
from qam._results.reports.page import Digest
from qam._results.scoring import with_prsquared
from qam._results.storage import archive
from qam._results.storage.designs import Saved
from qam._results.storage.records import write_fits
from qam._terms.design import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qam._results.reports.summary import Summary


class Result(Exportable):
    """What every fit and selection has."""

    _KIND: str  # its name in a saved file
    _design: Design
    _estimates: list[Estimate]

    @property
    def transform(self) -> str | None:
        """str or None: The transform of the response, after which the model is additive.

        `params` and `effect` are on the model's scale, that of the transformed response. If you pass
        this value back to `qam.fit`, a logit or an asinh keeps the same origin and unit.
        """
        response = self._design.response
        return TransformName.of(response.transform, response.bounds.limits)

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """tuple: The limits of predictions and bands, as stated or as ``transform="auto"`` noticed.

        An open end is None.
        """
        low, high = (
            end if np.isfinite(end) else None for end in self._design.response.bounds.limits
        )
        return low, high

    @property
    def converged(self) -> bool:
        """bool: Whether every search converged. One that did not has also warned."""
        return all(estimate.converged for estimate in self._estimates)

    def summary(self) -> "Summary":
        """Summarise a fit's size, R¹, coefficients and tests, or the terms that a selection kept.

        Returns
        -------
        Summary
            Print it, or show it in a notebook.
            Several quantiles stand side by side.
        """
        from qam._results.reports.summary import Summary

        return Summary(self._digest())

    def save(self, path: archive.Path) -> None:
        """Write the model to a file that `qam.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str or path-like
            The file to write. It holds no training rows and no code.
        """
        archive.write(path, self._KIND, self._saved())

    @abstractmethod
    def _digest(self) -> Digest: ...

    @abstractmethod
    def _saved(self) -> Saved: ...


class Predicting(Result):
    """A result that has one model."""

    def __init__(self, model: Model, estimates: Sequence[Estimate], origin: Origin | None) -> None:
        self._model, self._estimates, self._origin = model, list(estimates), origin
        self._design = model.design
        self._last_predictor = Predictor(model, self._estimates, "error", frozenset())

    def interval(
        self,
        new: Any = None,
        level: float = 0.95,
        *,
        new_levels: str = "error",
        exclude: str | Sequence[str] = (),
        outside: str = "extend",
    ) -> pd.DataFrame:
        """Give the quantile with a pointwise confidence band, in the response's units.

        The band says how well the quantile is known. For the range of a new response, fit two
        quantiles.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A Dask frame gives a lazy result.
        level : float, default 0.95
            The confidence of the bands.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, on the rows' index.
            For `Fits` they are sorted as in `predict`, and stacked, with a column ``tau``.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> band = qam.fit("y ~ s(x)", data).interval({"x": [0.25]}).iloc[0]
        >>> bool(band.lower < np.sin(6 * 0.25) < band.upper)
        True
        """
        table = partial(_bands, level, self._KIND == "fits")
        return self._on_rows(
            new, self._predictor(new_levels, exclude, outside), "interval()", table
        )

    def effect(
        self,
        term: str,
        data: Any = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        points: int | None = None,
    ) -> pd.DataFrame:
        """Tabulate what one term adds to the quantile, with a band.

        Parameters
        ----------
        term : str
            One of `terms`, or the term as the formula wrote it.
        data : table, optional
            The rows at which to evaluate; by default, a grid. If a level of a factor has no rows over
            an end of that grid, each level's grid covers only the range of its own rows.
        level : float, default 0.95
            The confidence of the bands.
        simultaneous : bool, default False
            Whether the band is simultaneous, covering the whole curve at once, and not pointwise.
        derivative : {0, 1, 2}, default 0
            The order of the derivative in the term's first numeric covariate.
        points : int, optional
            The size of the grid for each numeric covariate.

        Returns
        -------
        pandas.DataFrame
            The term's covariates, then ``estimate``, ``se``, ``lower`` and ``upper``. A covariate with
            such a name gets a trailing underscore. The effect is on the model's scale (after any
            transform of the response), which ``attrs["scale"]`` names. With a log transform,
            exp(effect) is a ratio.
            For `Fits`, the tables of the quantiles are stacked, with a column ``tau``.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> slope = qam.fit("y ~ s(x)", data).effect("s(x)", {"x": [0.1, 0.5]}, derivative=1)
        >>> bool(slope.lower[0] > 0), bool(slope.upper[1] < 0)
        (True, True)
        """
        options = BandOptions(level, simultaneous, derivative, points)
        tables = [
            continued(
                effect(self._design, e, term, data, options), self._model, e, term, data, options
            )
            for e in self._estimates
        ]
        return (
            stacked_by_tau(tables, self._estimates, data is None)
            if self._KIND == "fits"
            else tables[0]
        )

    def contributions(
        self,
        new: Any = None,
        *,
        new_levels: str = "error",
        exclude: str | Sequence[str] = (),
        outside: str = "extend",
    ) -> pd.DataFrame:
        """Split each row's prediction into its terms.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A Dask frame gives a lazy result.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each term and offset. A row sums to the prediction on the model's scale: after
            any transform of the response, and before any bound or rounding.
            For `Fits` they are stacked, with a column ``tau``, and are not sorted where curves cross.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> fit = qam.fit("y ~ s(x) + z", data)
        >>> np.allclose(fit.contributions(data).sum(axis=1), fit.predict(data))
        True
        """
        table = _stacked_contributions if self._KIND == "fits" else contributions
        return self._on_rows(
            new, self._predictor(new_levels, exclude, outside), "contributions()", table
        )

    def _column_kinds(self, new_levels: str = "error", exclude: Any = ()) -> dict[str, str]:
        """Of the columns that `predict` reads."""
        variables = Predictor.of(self._model, self._estimates, new_levels, exclude).variables
        return self._design.schema.narrowed(variables).column_kinds

    def _predictor(
        self, new_levels: str = "error", exclude: Any = (), outside: str | None = "extend"
    ) -> Predictor:
        predictor = Predictor.of(self._model, self._estimates, new_levels, exclude, outside)
        last = self._last_predictor
        if (predictor.excluded, new_levels, outside) == (
            last.excluded,
            last.new_levels,
            last.outside,
        ):
            predictor = last  # a service calls with the same options each time
        self._last_predictor = predictor
        return predictor

    def _predictors(self, new_levels: str, exclude: Any, outside: str) -> list[Predictor]:
        return [self._predictor(new_levels, exclude, outside)]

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


class Fitted(Predicting):
    """What `Fit` and `Fits` share."""

    @property
    def formula(self) -> str:
        """str: The formula, ready to be refitted: ``s(.)`` is spelled out, and chosen pairs are added.

        Refitted without the "auto" options, its curves continue straight beyond the data, where
        those of an automatic fit stay flat.
        """
        return self._model.formula

    @property
    def nobs(self) -> int | float:
        """int or float: The number of rows used, each counted by its frequency weight."""
        count = self._model.nobs
        return int(count) if count.is_integer() else count

    @property
    def terms(self) -> list[str]:
        """list of str: The labels of the terms, which `effect` takes."""
        return [term.label for term in self._design.terms]

    def concurvity(self, data: Any = None, *, full: bool = True) -> pd.DataFrame:
        """Measure how far other terms can stand in for each term, from 0 to 1.

        Near 1, predictions stay sound but the split between those terms is not to be trusted.

        Parameters
        ----------
        data : table, optional
            The rows to measure on, with the response; by default, the training rows.
        full : bool, default True
            Whether to set each term against all the others together, or against each one alone.

        Returns
        -------
        pandas.DataFrame
            By term, or by pair of terms: the share of variance that the others explain for the term's
            ``worst`` function, for the ``observed`` one that was fitted, and (``estimate``) over its
            whole basis.
            For `Fits`, the tables of the quantiles are stacked, with a column ``tau``.
        """
        rows = rows_needed(self._model, self._origin, data)
        tables = [concurvity(self._design, estimate, rows, full) for estimate in self._estimates]
        return stacked_by_tau(tables, self._estimates) if self._KIND == "fits" else tables[0]

    def check(
        self,
        data: Any = None,
        *,
        by: Any = None,
        weights: Any = None,
        level: float = 0.95,
        new_levels: str = "error",
    ) -> Check:
        """Check that a share τ of the rows lies below the fit, overall and along each covariate.

        It warns if a basis looks too small, if a transform, an interaction or a bound would help, or if
        rows depend on one another and that was not declared. On new rows, it warns if the response has
        shifted up or down, or its spread has changed.

        Parameters
        ----------
        data : table, optional
            Rows with the response; by default, the training rows. Held-out rows are the sterner test.
        by : str, list of str or array-like, optional
            A covariate, such as ``"age"``, in whose ranges to check the whole distribution, by worm plots
            and Q statistics. It needs three or more quantiles, and is best with ``tau="all"``.
        weights : str, float or array-like, optional
            A column's name, or a weight for each row; by default, the column that the fit used. Pass 1
            to count the rows equally.
        level : float, default 0.95
            The confidence of the limits within which a share would lie by chance if the model were
            right.
        new_levels : {"error", "typical", "marginal"}, default "error"
            What to do with an unseen level of a factor; see `Fit.predict`.

        Returns
        -------
        Check
            Tables, and a plot of them.
            For `Fits`, the tables have a column ``tau``, and the rows' centiles are checked too.
        """
        return checked(
            self._predictor(new_levels),
            self._origin,
            data,
            weights,
            level,
            self._KIND == "fits",
            by,
        )

    def recalibrate(self, latest: Any, *, weights: Any = None, new_levels: str = "error") -> Self:
        """Move the quantiles towards the latest outcomes, without refitting.

        Call it whenever outcomes arrive, and the share of them below each quantile stays near τ even
        if the response drifts. One row makes a small step, and many rows move each fitted quantile all
        the way to where those rows put it. The quantiles never cross. A ``trend()`` also starts its
        forecasts from these rows.

        Parameters
        ----------
        latest : table
            Rows with the response, which neither the fit nor an earlier call has seen.
        weights : str, float or array-like, optional
            A column's name, or a weight for each row; by default, the column that the fit used.
        new_levels : {"error", "typical", "marginal"}, default "error"
            What to do with an unseen level of a factor; see `Fit.predict`.

        Returns
        -------
        Fit or Fits
            A new model, which `save` keeps whole. This one is unchanged.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> fits, later = qam.fit("y ~ s(x)", data[:1000], tau=[0.1, 0.9]), data[1000:].eval("y = y + 2")
        >>> round(float((later.y < fits.recalibrate(later).predict(later)[0.9]).mean()), 1)
        0.9
        """
        predictor = self._predictor(new_levels)
        seen = Observed.held_out(predictor, sample_if_dask(latest), weights)
        return self._with(*recalibrated(predictor, seen))

    @abstractmethod
    def _with(self, model: Model, estimates: Sequence[Estimate]) -> Self: ...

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

    def to_html(
        self,
        path: archive.Path | None = None,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Write a report: findings and failed checks in sentences, then plots, summary and checks.

        Parameters
        ----------
        path : str or path-like, optional
            A file to write the page to.
        title : str, optional
            The page's heading.
        labels : dict of str to str, optional
            What to call each column in sentences and pictures, as in ``{"sqft": "Floor area"}``.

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
        with labelled(labels, self._design.schema.column_kinds):
            return write_page(fit_page(self._model, self._scored(), seen, advice, title), path)

    def _digest(self) -> Digest:
        from qam._results.reports.fit_summary import fit_summary, fits_summary

        model, estimates = self._model, self._scored()
        if self._KIND == "fits":
            return fits_summary(model, estimates)
        return fit_summary(model, *estimates)

    def _saved(self) -> Saved:
        return write_fits(with_typical(self._model, self._origin), self._scored())

    def _scored(self) -> list[Estimate]:
        """With their R¹, which takes a pass over the rows that a fit need not wait for."""
        if self._origin is not None and any(np.isnan(e.prsquared) for e in self._estimates):
            rows = Observed.in_training(self._model, self._origin.in_table)
            self._estimates = with_prsquared(self._design, self._estimates, rows)
        return self._estimates

    def _plot_effects(
        self, terms: Any, data: Any, options: BandOptions, residuals: bool = False
    ) -> "Figure":
        from qam._results.plots.effects import plot_effects

        find = rows_needed if residuals else observed
        seen = find(self._model, self._origin, data)
        return plot_effects(self._design, self._estimates, seen, terms, options, residuals)


def _stacked_contributions(predictor: Predictor, rows: Encoded) -> pd.DataFrame:
    tables = [contributions(predictor, rows, j) for j in range(len(predictor.estimates))]
    tables = [table.rename(columns={"tau": column_name("tau")}) for table in tables]
    return stacked_by_tau(tables, predictor.estimates)


def _bands(confidence: float, by_tau: bool, predictor: Predictor, rows: Encoded) -> pd.DataFrame:
    table = band_table(predictor, rows, confidence)
    if by_tau:
        table.insert(0, "tau", np.repeat([e.tau for e in predictor.estimates], len(rows.index)))
    return table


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
