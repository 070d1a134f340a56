"""What an analyst reports from a fit: coefficients, average effects, and one row's explanation."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from qam._api.base import Fitted
from qam._api.origin import covariates_in, segments_in, with_typical
from qam._errors import QAMError
from qam._results.averages import Averages, Change, columns_to_vary, comparisons, slopes
from qam._results.coefficients import coefficient_table, parametric_columns, variance_table
from qam._results.explanation import explained, one_row
from qam._results.new_rows import Predictor
from qam._results.panels import stacked_by_tau
from qam._results.predictions import check_probability
from qam._results.typical import MIDDLE, typical_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Explanation:
    """Why one row's prediction differs from another's. Made by `Fit.explain` and `Fits.explain`.

    Attributes
    ----------
    table : pandas.DataFrame
        It starts at the other row's quantile and ends at this row's. Between them is a row for each
        variable, the largest first: its ``value`` here, its value in the other row (``versus``), the
        ``change`` that it makes in the response's units, and the running ``total``. For `Fits`, the
        tables of the quantiles are stacked, with a column ``tau``.
    """

    __module__ = "qam"

    def __init__(self, table: pd.DataFrame, by_tau: bool, response: str, other: str) -> None:
        self._by_tau, self._response, self._other = table, response, other
        self.table = table.copy() if by_tau else table.drop(columns="tau")

    def plot(self) -> "Figure":
        """Draw the changes as a waterfall, from the other row's quantile to this row's.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each τ, or for three of them if there are over six.
        """
        from qam._results.plots.waterfall import plot_waterfall

        return plot_waterfall(self._by_tau, self._response, self._other)

    def __repr__(self) -> str:
        return self.table.to_string(na_rep="", float_format="{:.6g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(na_rep="", float_format="{:.6g}".format)


class Analysed(Fitted):
    """The estimates that `Fit` and `Fits` give alike."""

    def coefficients(
        self, terms: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Tabulate the coefficients of the lines and factors, at each τ.

        A smooth's coefficients mean nothing one by one, so they are left out. `effect` gives its curve.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, or the names of single coefficients; by default, all.
        level : float, default 0.95
            The confidence of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``tau``, the coefficient's name as ``term``, then ``estimate``, ``se``, ``lower``, ``upper``
            and ``pvalue``. They are on the model's scale, which ``attrs["scale"]`` names.
        """
        columns = parametric_columns(self._design, [terms] if isinstance(terms, str) else terms)
        tables = [coefficient_table(self._design, e, columns, level) for e in self._estimates]
        return stacked_by_tau(tables, self._estimates, ignore_index=True)

    def variance_components(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give the standard deviation of each random effect, with an interval.

        It describes the population of groups. The fitted effects vary less, because they are shrunk.

        Parameters
        ----------
        level : float, default 0.95
            The confidence of the intervals.

        Returns
        -------
        pandas.DataFrame
            For each term with ``bs='re'``: the number of ``levels`` that had rows, and the ``estimate``,
            ``se``, ``lower`` and ``upper`` of the standard deviation of their effects on this quantile.
            It is on the model's scale. For `Fits`, the tables are stacked, with a column ``tau``.
        """
        tables = [variance_table(self._design, estimate, level) for estimate in self._estimates]
        return stacked_by_tau(tables, self._estimates) if self._KIND == "fits" else tables[0]

    def avg_slopes(
        self,
        variables: str | Sequence[str] | None = None,
        data: Any = None,
        *,
        by: Any = None,
        weights: Any = None,
        level: float = 0.95,
        new_levels: str = "error",
    ) -> pd.DataFrame:
        """Give the quantile's slope in a column, averaged over the rows, in the response's units.

        The slope passes through every term that reads the column, and through the transform. A label
        or a 0/1 column has no slope, and gets `avg_comparisons` instead.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the table; by default, all that the formula reads, but for random effects.
        data : table, optional
            The rows to average over; by default, the training rows.
        by : str, list of str or array-like, optional
            Divides the rows into groups, which are averaged apart, as in `Fits.score`.
        weights : str, float or array-like, optional
            A column's name, or a weight for each row; by default, those that the fit used. Pass 1 to
            count the rows equally.
        level : float, default 0.95
            The confidence of the intervals.
        new_levels : {"error", "typical", "marginal"}, default "error"
            What to do with an unseen group of a random effect; see `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            ``tau``, ``variable``, ``contrast`` and any groups, then ``estimate``, ``se``, ``lower``,
            ``upper`` and ``pvalue``. The rows count as fixed, so the interval is for their own average.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = 3 * data.x**2 + rng.normal(size=2000) / 4
        >>> qam.fit("y ~ x + I(x^2)", data).avg_slopes("x").estimate.round().tolist()
        [3.0]
        """
        return self._averages(slopes, variables, data, by, weights, level, new_levels)

    def avg_comparisons(
        self,
        variables: str | Sequence[str] | None = None,
        data: Any = None,
        *,
        values: Any = None,
        by: Any = None,
        weights: Any = None,
        level: float = 0.95,
        new_levels: str = "error",
    ) -> pd.DataFrame:
        """Give the change in the quantile when a column changes, averaged over the rows.

        Every row is predicted twice, with only that column changed. Each level of a label is set against
        the first, and a number against itself plus 1. The change is in the response's units.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the table; by default, all that the formula reads, but for random effects.
        data : table, optional
            The rows to average over; by default, the training rows.
        values : float or tuple, optional
            Another step than 1, or the two values to compare, as ``(from, to)``.
        by, weights, level, new_levels : optional
            As in `avg_slopes`.

        Returns
        -------
        pandas.DataFrame
            As `avg_slopes`. ``contrast`` says what was compared, as in ``"b - a"`` or ``"+1"``.
        """

        def changes(predictor: Predictor, table: pd.DataFrame, column: str) -> Iterator[Change]:
            return comparisons(predictor.model.design, table, column, values)

        return self._averages(changes, variables, data, by, weights, level, new_levels)

    def explain(self, row: Any, versus: Any = None, *, new_levels: str = "error") -> Explanation:
        """Show how each variable takes the quantile from a typical row's to this row's.

        The changes are in the response's units, and they add up exactly. Where variables interact, or
        the response is transformed, each gets its Shapley value: its mean change over the orders in
        which the variables could be changed.

        Parameters
        ----------
        row : table, pandas.Series or dict
            One row, with the covariates.
        versus : table, pandas.Series or dict, optional
            The row to start from. By default it has each number's median and each label's commonest
            value in training, and belongs to an average group.
        new_levels : {"error", "typical", "marginal"}, default "error"
            What to do with an unseen level of a factor; see `Fit.predict`.

        Returns
        -------
        Explanation
            A table, and a plot of it.
        """
        if versus is not None:
            other = one_row(versus, "versus")
        elif (typical := with_typical(self._model, self._origin).typical) is not None:
            other = typical_rows(self._design.schema, typical).loc[[MIDDLE]]
        else:
            raise QAMError(
                "This model was saved before fits kept a typical row. Pass one yourself, as versus=."
            )
        table = explained(self._predictor(new_levels), one_row(row, "row"), other, versus is None)
        name = "a typical row" if versus is None else "the other row"
        return Explanation(table, self._KIND == "fits", self._design.response.title, name)

    def _averages(
        self,
        changes: Callable[[Predictor, pd.DataFrame, str], Iterator[Change]],
        variables: Any,
        data: Any,
        by: Any,
        weights: Any,
        confidence: float,
        new_levels: str,
    ) -> pd.DataFrame:
        check_probability(confidence)
        columns, predictor = columns_to_vary(self._model, variables), self._predictor(new_levels)
        data, table, frequency = covariates_in(self._model, self._origin, data, weights)
        segments = segments_in(self._model, self._origin, data, by) if by is not None else table[[]]
        averages = Averages(predictor, table, frequency, segments, confidence)
        return averages.of([one for name in columns for one in changes(predictor, table, name)])
