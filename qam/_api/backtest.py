"""qam.backtest, and its result."""

from collections.abc import Sequence
from inspect import signature
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qam._api.fit import call_of, fit
from qam._api.many_quantiles import Fits
from qam._api.one_quantile import Fit
from qam._data.grouping import clusters_in
from qam._data.partitions import is_dask_frame
from qam._data.rows import per_row, read_carried
from qam._data.table import Table
from qam._data.variables import Encoded
from qam._errors import QAMError, unknown
from qam._formula.formula import read_formula
from qam._options import refuse
from qam._pipeline.backtest import Forecast, Rolling
from qam._pipeline.origins import Schedule
from qam._results.new_rows import NEW_LEVELS, Predictor
from qam._results.observed import Observed
from qam._results.scoring import score_table
from qam._results.segments import segments_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_FIT = {
    name: parameter.default
    for name, parameter in signature(fit).parameters.items()
    if parameter.kind == parameter.KEYWORD_ONLY and name not in ("time", "progress")
}


def backtest(
    formula: str,
    data: Any,
    tau: Any = 0.5,
    *,
    time: Any,
    start: Any = None,
    every: Any = None,
    horizon: Any = None,
    window: Any = None,
    gap: Any = None,
    refit: int | None = 1,
    adapt: bool = False,
    new_levels: str = "marginal",
    progress: bool | str = "auto",
    **options: Any,
) -> "Backtest":
    """Forecast the past from a series of origins, to see how a model would have done.

    An origin is a time from which a forecast is made. At each origin the model has seen only earlier
    rows, and whatever is automatic was chosen on those alone. It then forecasts the rows up to the
    next origin. Their covariates are taken as they stand in the table, so each must be one that you
    would have known at the origin.

    A length of time is text such as ``"12h"``, ``"7D"`` or ``"3M"``, a timedelta, or a number in the
    units of the times, which for dates are days.

    Parameters
    ----------
    formula : str
        As `fit` takes it.
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays. It may hold many series, in any order.
    tau : float, list of float or "all", default 0.5
        The quantiles to forecast.
    time : str or array-like
        A column's name, or a date or number for each row. It is passed on to `fit`.
    start : date or number, optional
        The first origin; by default, the middle time. A row at an origin is forecast from it.
    every : length of time, optional
        The distance between origins; by default, there are ten.
    horizon : length of time, optional
        How far each origin forecasts; by default, to the next. If it is longer, a row is forecast from
        several origins.
    window : length of time, optional
        How far back a fit looks; by default, to the first row.
    gap : length of time, optional
        How long an outcome takes to arrive. Rows within this time before an origin count as not yet
        known.
    refit : int or None, default 1
        The model is fitted again at every so many origins, or with None only at the first. A refit
        starts from the terms, transform and smoothing of the one before, until a quarter of its rows
        are new.
    adapt : bool, default False
        Whether to call `Fits.recalibrate` at each origin, on the outcomes that have just arrived. A
        refit keeps what those steps have learned.
    new_levels : {"marginal", "typical", "error"}, default "marginal"
        For a series or a factor's level that appears after the last fit; see `Fit.predict`.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar, as in `fit`.
    **options
        Other arguments of `fit`, such as `cluster`, `transform` or `half_life`.

    Returns
    -------
    Backtest
        The forecasts, with their scores and a plot.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"when": pd.date_range("2020-01-01", periods=400)})
    >>> data["y"] = data.when.dt.day_of_week + np.cumsum(rng.normal(size=400)) / 4
    >>> formula = "y ~ trend(when) + season(when)"
    >>> run = qam.backtest(formula, data, [0.1, 0.9], time="when", start="2021-01-01", every="7D")
    >>> run
    <qam.Backtest of 34 forecasts from 5 origins, tau=[0.1, 0.9]>
    >>> run.score().measure.tolist()
    ['pinball', 'pinball', 'below', 'below', 'coverage', 'width']
    """
    for name in options.keys() - _OF_FIT.keys():
        raise unknown("argument", name, [*_OF_FIT, *signature(backtest).parameters], "backtest")
    if is_dask_frame(data):
        refuse({"rows in memory": "backtest()", "dask": ""})
    if refit is not None and (not isinstance(refit, Integral) or refit < 0):
        raise QAMError(f"refit must be a whole number of origins, or None, not {refit!r}.")
    if adapt not in (True, False):
        raise QAMError(f"adapt must be True or False, not {adapt!r}.")
    if not isinstance(new_levels, str) or new_levels not in NEW_LEVELS:
        raise unknown("choice for new_levels", new_levels, NEW_LEVELS)
    if time is None:
        raise QAMError("A backtest needs time=, which puts the rows in order.")
    frame, named = _as_columns(data, {"time": time} | _OF_FIT | options)
    tree, given, checked = call_of(formula, frame, **named)
    if (
        adapt
        and read_formula(tree, list(map(str, frame)), given.functions).outcome.event is not None
    ):
        refuse({"recalibrate": "", "censored": ""})
    times = read_carried({"time": given.time}, Table(frame), frame.index)["time"]
    origins = list(schedule := Schedule(times, start, every, horizon, window, gap))
    labels = schedule.labels(np.array([origin.time for origin in origins]))
    names = [
        f"{x:.12g}" if isinstance(x, float) else str(x).removesuffix(" 00:00:00") for x in labels
    ]
    rolling = Rolling(tree, given, tau, checked, new_levels)
    forecasts = rolling.forecasts(origins, names, int(refit or len(origins)), adapt, progress)
    assert rolling.predictor is not None
    return Backtest(frame, schedule, forecasts, rolling.predictor, np.iterable(tau))


def _as_columns(data: Any, arguments: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Values for each row join the table under a name of their own, so that they are cut as it is."""
    table = Table(data)
    frame = table.select(table.names)

    def named(role: str, source: Any) -> Any:
        if source is None or isinstance(source, str):
            return source
        frame[name := f"({role})"] = per_row(source, table, frame.index, role.split()[-1]).array
        return name

    clusters = [
        named(*pair) for pair in clusters_in(arguments["cluster"]).items() if pair[1] is not None
    ]
    found = {role: named(role, arguments[role]) for role in ("time", "weights", "groups")}
    return frame, arguments | found | {"cluster": clusters or None}


class Backtest:
    """The forecasts of a model from rolling origins. Made by `qam.backtest`.

    Attributes
    ----------
    predictions : pandas.DataFrame
        A column for each τ, on the index of the rows that were forecast, in the order of their origins.
    origins : pandas.Series
        The origin of each of those forecasts.
    model : Fit or Fits
        The model as it stood at the last origin, with any recalibration. It can be saved.
    """

    __module__ = "qam"

    def __init__(
        self,
        frame: pd.DataFrame,
        schedule: Schedule,
        forecasts: Sequence[Forecast],
        last: Predictor,
        has_levels: bool,
    ) -> None:
        positions = np.hstack([one.origin.ahead for one in forecasts])
        starts = np.hstack([np.full(len(one.quantiles), one.origin.time) for one in forecasts])
        self._rows = frame.iloc[positions]
        self._last = last
        self._laws = [f.laws for f in forecasts]
        self._times = schedule.labels(schedule.times.values[positions])
        self.predictions = pd.concat([one.quantiles for one in forecasts])
        self.origins = pd.Series(schedule.labels(starts), self._rows.index, name="origin")
        fits = [Fit(last.model, estimate) for estimate in last.estimates]
        self.model = Fits(fits) if has_levels else fits[0]

    def __repr__(self) -> str:
        sizes = f"{len(self.predictions):,} forecasts from {self.origins.nunique():,} origins"
        return f"<qam.Backtest of {sizes}, tau={self._last.taus}>"

    def _responses(self) -> Encoded:
        """Of the rows that have both a forecast and an outcome."""
        design, is_forecast = self._last.model.design, self.predictions.notna().all(axis=1)
        return design.schema.encode(self._rows, design.response.names, is_forecast.to_numpy())

    def score(self, by: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Score the forecasts against the outcomes, as `Fits.score` does.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the table, or expressions such as ``"month(when)"``, by which to divide the rows.
            ``"origin"`` and ``"horizon"`` serve too, unless the table has such columns.
        level : float, default 0.95
            The confidence of the limits within which a share would lie by chance if the model were
            right.

        Returns
        -------
        pandas.DataFrame
            As `Fits.score`. A row with no outcome or no forecast is left out.
        """
        model, rows = self._last.model, self._responses()
        seen = Observed.of_rows(model, self._rows, rows)
        ends = np.cumsum([len(laws.knots) for laws in self._laws[:-1]], dtype=int)
        parts = [
            laws.take(kept)
            for laws, kept in zip(self._laws, np.split(rows.kept, ends), strict=True)
        ]
        if by is None:
            return score_table(parts, seen)
        own = {"origin": self.origins.array, "horizon": self._times - pd.Index(self.origins)}
        table = self._rows.assign(**{name: x for name, x in own.items() if name not in self._rows})
        segments = segments_of(table, by, table.index, model.design.schema.functions)
        return score_table(parts, seen, segments[rows.kept], level)

    def plot(self, by: str | None = None, series: Any = None) -> "Figure":
        """Draw the forecasts over the outcomes, with their coverage in a moving window.

        Parameters
        ----------
        by : str, optional
            The column that tells series apart; by default, that of `cluster` or of ``trend(by=)``.
        series : label or list of labels, optional
            Those to draw; by default, up to six.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each series, and one for the share.
        """
        from qam._results.plots.backtest import plot_backtest

        model, known = self._last.model, self._responses()
        design, table = model.design, Table(self._rows)
        if by is None and model.outlook and model.outlook.by:
            by = design.schema.columns_of([model.outlook.by])[0]
        by = by or model.grouping.cluster
        rows = pd.DataFrame({"time": self._times, "origin": self.origins.array})
        rows["y"] = known.spread(design.response.recorded(known.values))
        rows["series"] = "" if by is None else table.select([by])[by].array
        wanted = np.ones(len(rows), bool)
        if series is not None:
            for label in (labels := [series] if np.ndim(series) == 0 else list(series)):
                if not (rows["series"] == label).any():
                    raise unknown("series", label, rows["series"].unique().tolist())
            wanted = rows["series"].isin(labels).to_numpy()
        names = design.response.name, str(model.grouping.time).strip("()")
        return plot_backtest(self.predictions[wanted], rows[wanted], *names)
