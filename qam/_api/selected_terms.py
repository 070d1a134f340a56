"""The results of `qam.select`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qam._api.base import Predicting, Result, lazily, write_page
from qam._api.many_quantiles import ByTau
from qam._api.one_quantile import Fit
from qam._api.origin import Origin, observed, with_typical
from qam._errors import unknown
from qam._results import predictions
from qam._results.influence import Population
from qam._results.labels import labelled
from qam._results.model import Selected
from qam._results.new_rows import Predictor, quantile_series
from qam._results.observed import Observed
from qam._results.reports.findings import by_tau, remarks
from qam._results.reports.page import Digest
from qam._results.storage import archive
from qam._results.storage.designs import Saved
from qam._results.storage.records import write_selections
from qam._results.typical import typical_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Reported(Result):
    def __init__(self, found: Sequence[Selected], origin: Origin | None) -> None:
        self._found, self._origin = list(found), origin
        self._design, self._estimates = found[0][1].design, [one[2] for one in found]

    @property
    def variables(self) -> list[str]:
        """list of str: The columns that were selected, at any quantile."""
        return list(dict.fromkeys(n for outcome, _, _ in self._found for n in outcome.variables))

    @property
    def notes(self) -> list[str]:
        """list of str: Remarks on constant, identifier-like, duplicated and nearly duplicated columns."""
        return remarks(self._found)

    def _digest(self) -> Digest:
        from qam._results.reports.selection_report import selection_summary

        return selection_summary(self._found)

    def _saved(self) -> Saved:
        return write_selections([(o, with_typical(m, self._origin), e) for o, m, e in self._found])

    def to_html(
        self,
        path: archive.Path | None = None,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Write a report: which variables matter, how much and in which direction, and then the details.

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
        from qam._results.reports.selection_report import selection_page

        rows = [observed(model, self._origin, None) for _, model, _ in self._found]
        with labelled(labels, {n for _, m, _ in self._found for n in m.design.schema.column_kinds}):
            return write_page(
                selection_page(self._found, rows, self._population(rows[0]), title), path
            )

    def _population(self, seen: Observed | None) -> Population | None:
        if self._origin is not None and seen is not None:
            order, copies = np.argsort(seen.outcomes.y, kind="stable"), seen.weights
            return Population(self._origin.table.iloc[order], copies[order], True)
        models = [model for _, model, _ in self._found]
        rows = [typical_rows(m.design.schema, m.typical) for m in models if m.typical is not None]
        table = pd.concat(rows, axis=1) if rows else pd.DataFrame()
        return (
            Population(table.loc[:, ~table.columns.duplicated()], np.ones(len(table)), False)
            if rows
            else None
        )

    def _plot_importance(self) -> "Figure":
        from qam._results.plots.selection import plot_importance

        tables = (by_tau(self._found, column) for column in ("importance", "selected"))
        return plot_importance(next(tables), next(tables), self._design.response.label)


class Selection(_Reported, Predicting):
    """The terms selected at one τ, and their fit. Made by `qam.select`, `qam.kqr` or `qam.load`.

    Its confidence bands do not allow for the selection. The published procedure (any criterion but the
    default) has no bands, so there they are NaN.
    """

    __module__ = "qam"
    _KIND = "selection"

    def __init__(self, found: Selected, origin: Origin | None = None) -> None:
        super().__init__([found], origin)
        Predicting.__init__(self, found[1], [found[2]], origin)
        self._outcome, self._fit = found[0], Fit(found[1], found[2], origin)

    def __repr__(self) -> str:
        return f"<qam.Selection {self.formula!r}, tau={self.tau:g}>"

    @property
    def tau(self) -> float:
        """float: The quantile at which the terms were selected."""
        return self._fit.tau

    @property
    def formula(self) -> str:
        """str: The formula of the selected terms, ready for `qam.fit`."""
        return self._outcome.formula

    @property
    def table(self) -> pd.DataFrame:
        """pandas.DataFrame: By term, whether it is ``selected``, its ``importance`` and its ``entry``.

        Importance is the standard deviation of its effect, and entry is its place in the order in
        which terms enter the `path`. The default criterion adds the log Bayes factor, ``evidence``.
        Subsamples add the ``frequency`` with which it is selected.
        """
        return self._outcome.table.set_index("term")

    @property
    def path(self) -> pd.DataFrame:
        """pandas.DataFrame: The selection path: each ``term``'s ``norm`` as the budget ``M`` grows."""
        return self._outcome.path.copy()

    @property
    def tuning(self) -> pd.DataFrame:
        """pandas.DataFrame: The ``score`` at each ``value`` of each ``parameter`` that was tuned."""
        return self._outcome.tuning.copy()

    def predict(
        self,
        new: Any = None,
        *,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str = "extend",
    ) -> pd.Series:
        """Predict the quantile from the selected terms.

        Parameters
        ----------
        new : table, optional
            Rows with the selected columns; by default, the training rows.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.Series
            As `Fit.predict`.
        """
        return self._fit.predict(new, new_levels=new_levels, exclude=exclude, outside=outside)

    def plot(self, kind: str = "components") -> "Figure":
        """Draw the selection.

        Parameters
        ----------
        kind : {"components", "importance", "path"}, default "components"
            The fitted effects, their sizes, or the path with the tuning curves.

        Returns
        -------
        matplotlib.figure.Figure
            Of that kind.
        """
        from qam._results.plots.selection import plot_search

        if kind == "components":
            return self._fit.plot()
        if kind == "importance":
            return self._plot_importance()
        if kind != "path":
            raise unknown("kind of plot", kind, ("components", "importance", "path"))
        outcome, stay = self._outcome, list(self.table.query("selected").index)
        return plot_search(outcome.path, outcome.tuning, stay, outcome.parameters, self.tau)


class Selections(_Reported, ByTau[Selection]):
    """Selections at several quantiles. Made by `qam.select`, `qam.kqr` or `qam.load`.

    It maps each τ to its `Selection`, as in ``chosen[0.9]``.
    """

    __module__ = "qam"
    _KIND = "selections"

    def __init__(self, found: Sequence[Selected], origin: Origin | None = None) -> None:
        super().__init__(found, origin)
        self._members = {one[2].tau: Selection(one, origin) for one in found}

    def __repr__(self) -> str:
        return f"<qam.Selections {self.variables}, tau={self.taus}>"

    @property
    def table(self) -> pd.DataFrame:
        """pandas.DataFrame: Each quantile's `Selection.table`, stacked, with a column ``tau``."""
        return self._stacked("table")

    @property
    def path(self) -> pd.DataFrame:
        """pandas.DataFrame: Each quantile's `Selection.path`, stacked, with a column ``tau``."""
        return self._stacked("path").reset_index(drop=True)

    @property
    def tuning(self) -> pd.DataFrame:
        """pandas.DataFrame: Each quantile's `Selection.tuning`, stacked, with a column ``tau``."""
        return self._stacked("tuning").reset_index(drop=True)

    def predict(
        self,
        new: Any = None,
        *,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str = "extend",
    ) -> pd.DataFrame:
        """Predict every quantile, each from its own terms.

        Parameters
        ----------
        new : table, optional
            Rows with the selected columns; by default, the training rows.
        new_levels : {"error", "typical", "marginal"}, default "error"
            What to do with an unseen level of a factor; see `Fit.predict`.
        exclude : str or list of str, optional
            Terms to set to zero. Each must have been selected at every quantile.
        outside : {"extend", "warn", "nan", "raise"}, default "extend"
            What to do where a covariate lies beyond its range in training; see `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each quantile. Each row is sorted, so the quantiles never cross.
        """
        fits = [one._fit for one in self.values()]
        if new is None:
            return _side_by_side(
                [
                    fit.predict(new_levels=new_levels, exclude=exclude, outside=outside)
                    for fit in fits
                ]
            )
        return lazily(new, partial(_predict, self._predictors(new_levels, exclude, outside)))

    def plot(self) -> "Figure":
        """Draw each term's importance at each quantile.

        Returns
        -------
        matplotlib.figure.Figure
            A heat map with a row for each term.
        """
        return self._plot_importance()

    def _column_kinds(self, **options: Any) -> dict[str, str]:
        return {
            n: kind for one in self.values() for n, kind in one._column_kinds(**options).items()
        }

    def _predictors(self, new_levels: str, exclude: Any, outside: str) -> list[Predictor]:
        return [one._predictor(new_levels, exclude, outside) for one in self.values()]

    def _stacked(self, name: str) -> pd.DataFrame:
        return pd.concat(
            {tau: getattr(one, name) for tau, one in self.items()}, names=["tau"]
        ).reset_index(0)


def _predict(predictors: Sequence[Predictor], new: Any) -> pd.DataFrame:
    return _side_by_side([quantile_series(one, one.encode(new)) for one in predictors])


def _side_by_side(columns: Sequence[pd.Series]) -> pd.DataFrame:
    """Levels may use different columns, so a row can be missing at some levels only."""
    values = np.column_stack(columns)
    known = ~np.isnan(values)
    ordered = predictions.rearranged(values.copy())
    values[known] = ordered[~np.isnan(ordered)]
    return pd.DataFrame(values, columns[0].index, [column.name for column in columns])
