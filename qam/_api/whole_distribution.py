"""What several levels say together: each row's distribution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from qam import _limits
from qam._api.base import lazily
from qam._api.inference import Analysed
from qam._api.origin import whole
from qam._data.partitions import is_dask_frame
from qam._data.rows import per_row
from qam._data.table import Table, read_column
from qam._data.variables import Encoded, Values
from qam._errors import QAMError, warn
from qam._options import refuse
from qam._pipeline.options import check_seed, read_taus
from qam._results.any_quantile import bands_at
from qam._results.distribution import Distributions
from qam._results.joint import joint_scores, labels_for
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.scoring import score_table
from qam._results.segments import segments_of

_DRAWS_AT_ONCE = 50_000


class WholeDistribution(Analysed):
    """The methods of `Fits` that join its quantiles into one distribution for each row."""

    def cdf(
        self,
        new: Any = None,
        y: Any = None,
        *,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str | None = None,
    ) -> pd.Series:
        """Give each row's probability that the response is at most y.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A Dask frame gives a lazy result.
        y : float, str or array-like, optional
            A number, a column's name or a value for each row; by default, the row's own response.
        new_levels, exclude, outside : optional
            As in `Fit.predict`. By default it warns of a covariate that lies beyond its range in
            training by over 2% of that range.

        Returns
        -------
        pandas.Series
            From 0 to 1, on the rows' index.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> fits = qam.fit("y ~ s(x)", data, tau="all")
        >>> fits.cdf({"x": [0.25]}, y=1).round(1).tolist()
        [0.5]
        """
        return self._at_responses(
            "cdf", _cdf, new, y, self._predictor(new_levels, exclude, outside)
        )

    def pdf(
        self,
        new: Any = None,
        y: Any = None,
        *,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str | None = None,
    ) -> pd.Series:
        """Give each row's density at y: the slope of `cdf`.

        Parameters
        ----------
        new, y, new_levels, exclude, outside : optional
            As in `cdf`.

        Returns
        -------
        pandas.Series
            Per unit of the response. For a count, or a response on a bound that many rows share, it is
            the chance of exactly y. The density steps at each fitted quantile, so fit many.
        """
        return self._at_responses(
            "pdf", _pdf, new, y, self._predictor(new_levels, exclude, outside)
        )

    def zscore(
        self,
        new: Any = None,
        y: Any = None,
        *,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str | None = None,
    ) -> pd.Series:
        """Give each row's z-score, the standard normal quantile of `cdf`, as growth charts do.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A Dask frame gives a lazy result.
        y : float, str or array-like, optional
            A number, a column's name or a value for each row; by default, the row's own response.
        new_levels, exclude, outside : optional
            As in `Fit.predict`. By default it warns of a covariate that lies beyond its range in
            training by over 2% of that range.

        Returns
        -------
        pandas.Series
            For a count, or a response on a bound, it is that of the middle of the step in `cdf`.
        """
        return self._at_responses(
            "zscore", Distributions.zscores, new, y, self._predictor(new_levels, exclude, outside)
        )

    def quantile(
        self,
        new: Any = None,
        tau: Any = 0.5,
        *,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str = "extend",
    ) -> Any:
        """Predict any quantile, whether or not it was fitted.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A Dask frame gives a lazy result.
        tau : float, list of float or pandas.Series, default 0.5
            A quantile, or several. A Series gives each row a τ of its own, so that this undoes `cdf`.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            For a list of quantiles, a column each.
        """
        if not isinstance(tau, pd.Series):
            table = partial(_at_levels, read_taus(tau), np.iterable(tau))
            return self._on_rows(
                new, self._predictor(new_levels, exclude, outside), "quantile()", table
            )
        _refuse_dask(new, "A tau for each row")
        return self._on_rows(
            new,
            self._predictor(new_levels, exclude, outside),
            "quantile()",
            partial(_at_own_levels, tau),
        )

    def interval(
        self,
        new: Any = None,
        level: float = 0.95,
        *,
        tau: Any = None,
        new_levels: str = "error",
        exclude: str | Sequence[str] = (),
        outside: str = "extend",
    ) -> pd.DataFrame:
        """Give quantiles with pointwise confidence bands, in the response's units.

        A band says how well a quantile is known. For the range of a new response, use two quantiles.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A Dask frame gives a lazy result.
        level : float, default 0.95
            The confidence of the bands.
        tau : float or list of float, optional
            Any quantiles, as in `quantile`; by default, those that were fitted. Beyond those, the band
            allows for the uncertainty of the tail's shape and scale, and is usually lopsided.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            ``tau``, ``estimate``, ``se``, ``lower`` and ``upper``. Each τ's rows come in turn, on the
            table's index, and the quantiles never cross.
        """
        if tau is None:
            return super().interval(
                new, level, new_levels=new_levels, exclude=exclude, outside=outside
            )
        predictor = self._predictor(new_levels, exclude, outside)
        return self._on_rows(new, predictor, "interval()", partial(bands_at, read_taus(tau), level))

    def expected_shortfall(
        self,
        new: Any = None,
        tau: Any = 0.95,
        *,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str = "extend",
    ) -> Any:
        """Give each row's mean response beyond its τ quantile.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A Dask frame gives a lazy result.
        tau : float or list of float, default 0.95
            From 0.5 up, the mean is of the responses above that quantile: 0.99 gives the highest 1%. Under
            0.5 it is of those below, so 0.01 gives the lowest 1%.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            In the response's units; for a list, a column for each τ. It is infinite, with a warning, where
            the fitted tail is too heavy to have a mean.
        """
        table = partial(_shortfalls, read_taus(tau), np.iterable(tau))
        predictor = self._predictor(new_levels, exclude, outside)
        return self._on_rows(new, predictor, "expected_shortfall()", table)

    def sample(
        self,
        new: Any = None,
        size: int = 1,
        seed: int = 0,
        *,
        joint: bool = False,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str = "extend",
    ) -> pd.DataFrame:
        """Draw responses for each row, from its predicted distribution.

        Parameters
        ----------
        new : table, optional
            Rows with the formula's covariates; by default, the training rows.
        size : int, default 1
            The number of draws for each row.
        seed : int, default 0
            For the random numbers.
        joint : bool, default False
            Whether the rows of one draw are correlated as the fit estimated, so that each column is a
            path and its total has the right spread. The table then needs the columns of `cluster` and
            `time`. By default the rows are independent.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each draw.
        """
        if isinstance(size, bool) or not isinstance(size, Integral) or size < 1:
            raise QAMError(f"size must be a whole number from 1, not {size!r}.")
        _refuse_dask(new, "sample()")
        check_seed(seed)
        if joint not in (True, False):
            raise QAMError(f"joint must be True or False, not {joint!r}.")

        def draws(predictor: Predictor, rows: Encoded) -> pd.DataFrame:
            labels = None
            if joint and new is None:
                labels = whole(self._origin, "sample()").in_table.carried
            elif joint:
                labels = labels_for(predictor, new, rows)
            return _draws(int(size), seed, labels, predictor, rows)

        return self._on_rows(new, self._predictor(new_levels, exclude, outside), "sample()", draws)

    def score(
        self,
        new: Any,
        *,
        by: Any = None,
        level: float = 0.95,
        weights: Any = None,
        new_levels: str = "error",
        exclude: Any = (),
        outside: str = "extend",
    ) -> pd.DataFrame:
        """Score the predictions against observed responses.

        Parameters
        ----------
        new : table
            Rows with the response, best held out.
        by : str, list of str or array-like, optional
            Divides the rows into segments, which are scored apart. It is a column, an expression such as
            ``"hour(when)"``, or a label for each row. A measurement with many values is cut into fifths.
        level : float, default 0.95
            With `by`, the confidence of the ``lower`` and ``upper`` limits.
        weights : str, float or array-like, optional
            A column's name, or a weight for each row; by default, the column that the fit used. Pass 1
            to count the rows equally.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            ``measure``, ``level`` and ``value``, in the response's units. "pinball" and "below" are at
            each quantile, whose τ is in ``level``. "coverage" and "width" are for each central
            interval that two quantiles form. If the quantiles give a whole distribution, there are
            also "crps" and "log score", the mean of minus the log of `pdf`. Less is better for both.
            With `by` there are also the segment, its ``rows``, and the ``lower`` and ``upper`` limits
            within which a share would lie by chance if the model were right. They allow for `cluster`
            and `time`.
        """
        _refuse_dask(new, "score()")
        predictor = self._predictor(new_levels, exclude, outside)
        seen, segments = Observed.held_out(predictor, new, weights), None
        if by is not None:
            rows = replace(predictor, outside="nan" if outside == "nan" else "extend").encode(
                new, self._design.response.names
            )
            segments = segments_of(new, by, rows.index, self._design.schema.functions)[rows.kept]
        return score_table([Distributions.of(predictor, seen.rows)], seen, segments, level)

    def _at_responses(
        self,
        name: str,
        function: Callable[..., np.ndarray],
        new: Any,
        y: Any,
        predictor: Predictor,
    ) -> pd.Series:
        if new is None:
            rows = self._encode(None, f"{name}()")
            own = rows.spread(self._design.response.recorded(rows.values)) if y is None else None
            values = _numbers(y, Table({}), rows.index) if own is None else own
            return _at_values(name, function, predictor, rows, values)
        if np.ndim(y):
            _refuse_dask(new, "y as a value for each row")
        return lazily(new, partial(_in_table, name, function, predictor, y))


def _refuse_dask(new: Any, what: str) -> None:
    if is_dask_frame(new):
        refuse({"rows in memory": what, "dask": ""})


def _cdf(laws: Distributions, y: np.ndarray) -> np.ndarray:
    return ndtr(laws.probits(y)[1])


def _pdf(laws: Distributions, y: np.ndarray) -> np.ndarray:
    return np.exp(laws.log_densities(y))


def _shortfalls(taus: Sequence[float], as_table: bool, predictor: Predictor, rows: Encoded) -> Any:
    laws = Distributions.of(predictor, rows)
    lowest, highest = 0.0 if taus[0] < 0.5 else taus[0], 1.0 if taus[-1] >= 0.5 else taus[-1]
    laws.require("expected_shortfall()", lowest, highest)
    table = pd.DataFrame(
        np.column_stack([laws.shortfalls(tau) for tau in taus]), rows.index, list(taus)
    )
    if np.isinf(table).any(axis=None):
        warn(
            "The fitted tail is too heavy to have a mean, so the expected shortfall is infinite. "
            "The summary gives the tail's shape. If the response has a limit, pass it in bounds=; "
            "otherwise try another transform."
        )
    return table if as_table else table.iloc[:, 0]


def _in_table(
    name: str, function: Callable[..., np.ndarray], predictor: Predictor, y: Any, new: Any
) -> pd.Series:
    rows, design = predictor.encode(new), predictor.model.design
    if y is not None:
        return _at_values(name, function, predictor, rows, _numbers(y, Table(new), rows.index))
    if absent := set(design.schema.columns_of([design.response.name])) - set(Table(new).names):
        raise QAMError(
            f"{name}() needs the response's column {absent.pop()!r} in the table, or y=."
        )
    own = design.schema.encode(new, [design.response.name])
    values = design.response.recorded(own.values)
    return _at_values(name, function, predictor, rows, own.spread(values))


def _numbers(y: Any, table: Table, index: pd.Index) -> np.ndarray:
    is_one = not isinstance(y, str) and not np.ndim(y)
    column = read_column("y", per_row(np.full(len(index), y) if is_one else y, table, index, "y"))
    if column.kind == "factor":
        raise QAMError("y must hold numbers, not text.")
    return np.where(column.missing, np.nan, np.asarray(column.values, dtype=float))


def _at_values(
    name: str,
    function: Callable[..., np.ndarray],
    predictor: Predictor,
    rows: Encoded,
    y: np.ndarray,
) -> pd.Series:
    laws = Distributions.of(predictor, rows)
    laws.require(f"{name}()")
    return pd.Series(function(laws, y), rows.index, name=name)


def _at_levels(taus: Sequence[float], as_table: bool, predictor: Predictor, rows: Encoded) -> Any:
    laws = Distributions.of(predictor, rows)
    laws.require("that quantile", taus[0], taus[-1])
    table = pd.DataFrame(laws.quantiles(ndtri(taus)[None]), rows.index, list(taus))
    return table if as_table else table.iloc[:, 0]


def _at_own_levels(tau: pd.Series, predictor: Predictor, rows: Encoded) -> pd.Series:
    laws, levels = Distributions.of(predictor, rows), _numbers(tau, Table({}), rows.index)
    if ((levels < 0) | (levels > 1)).any():
        raise QAMError("Each row's tau must lie from 0 to 1.")
    known = levels[~np.isnan(levels)]
    laws.require("those quantiles", known.min(initial=1), known.max(initial=0))
    return pd.Series(laws.quantiles(ndtri(levels)[:, None])[:, 0], rows.index, name="quantile")


def _draws(
    size: int, seed: int, labels: Values | None, predictor: Predictor, rows: Encoded
) -> pd.DataFrame:
    """With `labels`, the rows are drawn jointly."""
    if size * len(rows.index) > _limits.DRAWS:
        raise QAMError(
            f"That is over {_limits.DRAWS:,} draws; lower size, or pass fewer rows at a time."
        )
    laws = Distributions.of(predictor, rows)
    laws.require("sample()")
    rng = np.random.default_rng(seed)
    if labels is None or not rows.rows:
        draws = rng.normal(size=(len(rows.index), size))
    else:
        draws = rows.spread(joint_scores(predictor, rows, labels, size, rng))
    for start in range(0, len(draws), step := max(_DRAWS_AT_ONCE // size, 1)):
        some, part = slice(start, start + step), laws.take(slice(start, start + step))
        for at in (slice(j, j + _DRAWS_AT_ONCE) for j in range(0, size, _DRAWS_AT_ONCE)):
            draws[some, at] = part.quantiles(draws[some, at])
    return pd.DataFrame(draws, rows.index, copy=False)
