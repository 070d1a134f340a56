"""The result of fitting several quantile levels."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, TypeVar

import pandas as pd

from qam._api.one_quantile import Fit
from qam._api.origin import covariates_in, observed, sample_if_dask
from qam._api.whole_distribution import WholeDistribution
from qam._errors import QAMError
from qam._pipeline.options import read_taus
from qam._results.centile_chart import chart_of
from qam._results.conformal import conformalized
from qam._results.differences import between_taus
from qam._results.effects import BandOptions
from qam._results.equality import equality_tests
from qam._results.model import Estimate, Model
from qam._results.new_rows import by_quantile, quantile_table
from qam._results.observed import Observed
from qam._threads import single_threaded_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Member = TypeVar("Member")


class UnknownTau(QAMError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class ByTau(Mapping[float, Member]):
    """A mapping from τ, in rising order, that forgives rounding in its keys."""

    _members: dict[float, Member]
    __hash__, __eq__ = object.__hash__, object.__eq__

    @property
    def taus(self) -> list[float]:
        """list of float: The fitted quantiles τ, in rising order."""
        return list(self._members)

    def __getitem__(self, tau: float) -> Member:
        if isinstance(tau, Real):
            nearest = min(self._members, key=lambda level: abs(level - tau))
            if abs(nearest - tau) <= 1e-7 * nearest:
                return self._members[nearest]
        raise UnknownTau(
            f"There is no level tau = {tau!r} in this fit; the fitted quantiles are {self.taus}."
        )

    def __iter__(self) -> Iterator[float]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


class Fits(WholeDistribution, ByTau[Fit]):
    """Several quantiles of one model. Made by `qam.fit` or `qam.load`.

    It maps each τ to its `Fit`, as in ``fits[0.9]``. With three or more quantiles that reach 0.25
    and 0.75, it also gives each row's whole distribution.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
    >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
    >>> fits = qam.fit("y ~ s(x)", data, tau=[0.1, 0.5, 0.9])
    >>> fits[0.9]
    <qam.Fit 'y ~ s(x)', tau=0.9, nobs=2000>
    >>> fits.predict(data).columns.tolist()
    [0.1, 0.5, 0.9]
    """

    __module__ = "qam"
    _KIND = "fits"

    def __init__(self, fits: Sequence[Fit]) -> None:
        super().__init__(fits[0]._model, [fit._estimate for fit in fits], fits[0]._origin)
        self._members = {fit.tau: fit for fit in fits}

    def _with(self, model: Model, estimates: Sequence[Estimate]) -> Self:
        return type(self)([Fit(model, estimate, self._origin) for estimate in estimates])

    def __repr__(self) -> str:
        return f"<qam.Fits {self.formula!r}, tau={self.taus}, nobs={self.nobs}>"

    @property
    def params(self) -> pd.DataFrame:
        """pandas.DataFrame: The coefficients on the model's scale, with a column for each quantile."""
        return pd.DataFrame({tau: fit.params for tau, fit in self.items()})

    @property
    def edf(self) -> pd.DataFrame:
        """pandas.DataFrame: Effective degrees of freedom, with a row per term and a column per τ."""
        return pd.DataFrame({tau: fit.edf for tau, fit in self.items()})

    @property
    def prsquared(self) -> pd.Series:
        """pandas.Series: `Fit.prsquared`, for each quantile."""
        return pd.Series({estimate.tau: estimate.prsquared for estimate in self._scored()})

    def predict(
        self,
        new: Any = None,
        *,
        new_levels: str = "error",
        exclude: str | Sequence[str] = (),
        outside: str = "extend",
    ) -> pd.DataFrame:
        """Predict every quantile, in the response's units.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A list with a dict for each row
            is a table too. A Dask frame gives a lazy result.
        new_levels, exclude, outside : optional
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each quantile. Each row is sorted, so the quantiles never cross.
        """
        predictor = self._predictor(new_levels, exclude, outside)
        if (values := predictor.quick_quantiles(new)) is not None:
            return by_quantile(predictor, values, new.index)
        return self._on_rows(new, predictor, "predict()", quantile_table)

    def difference(
        self,
        term: str,
        first: float,
        second: float,
        data: Any = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        points: int | None = None,
    ) -> pd.DataFrame:
        """Tabulate how a term differs between two quantiles.

        This answers "does x act differently in the tail?". The band allows for the covariance between
        the two fits. Smooths are centred, so a term that only shifts the distribution differs by zero.

        Parameters
        ----------
        term : str
            One of `terms`, or the term as the formula wrote it.
        first, second : float
            Two of `taus`. The result is the first less the second.
        data : table, optional
            The rows at which to evaluate; by default, a grid.
        level, simultaneous, derivative, points : optional
            As in `effect`.

        Returns
        -------
        pandas.DataFrame
            As `Fit.effect`.

        Examples
        --------
        Here x widens the distribution, and z does not.

        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> fits = qam.fit("y ~ s(x) + s(z)", data, tau=[0.1, 0.9])
        >>> for term in ["s(x)", "s(z)"]:
        ...     gap = fits.difference(term, 0.9, 0.1, simultaneous=True)
        ...     print(term, ((gap.lower > 0) | (gap.upper < 0)).any())
        s(x) True
        s(z) False
        """
        options = BandOptions(level, simultaneous, derivative, points)
        estimates = self[first]._estimate, self[second]._estimate
        return between_taus(self._model, *estimates, term, data, options)

    def test_equal(self, taus: Sequence[float] | None = None) -> pd.DataFrame:
        """Test, for each term, whether its effect is the same at all these quantiles.

        A term that only shifts the distribution has the same effect at every τ. A small p-value says that
        it also changes the spread or the shape, on the model's scale. For linear terms and factors
        this is the Wald test of quantreg's ``anova.rq``. It allows for `cluster`, `time`, weights and
        censoring.

        Parameters
        ----------
        taus : list of float, optional
            Two or more of `taus`; by default, all.

        Returns
        -------
        pandas.DataFrame
            ``chi2``, ``df`` and ``pvalue``, with the index of `Fit.term_tests`.

        See Also
        --------
        difference : Where, and by how much, a term differs between two quantiles.

        Examples
        --------
        Here x widens the distribution, and z does not.

        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> fits = qam.fit("y ~ s(x) + z", data, tau=[0.1, 0.5, 0.9])
        >>> (fits.test_equal().pvalue < 0.01).to_dict()
        {'z': False, 's(x)': True}
        """
        chosen = self.taus if taus is None else read_taus(taus)
        if len(chosen) < 2:
            raise QAMError(f"test_equal needs at least two quantiles to compare, not {chosen}.")
        with single_threaded_blas():
            return equality_tests(self._model, [self[tau]._estimate for tau in chosen])

    def conformalize(
        self, held_out: Any, *, weights: Any = None, new_levels: str = "error"
    ) -> "Fits":
        """Shift each quantile so that it has the split-conformal guarantee.

        If the held-out rows and a new one are exchangeable, it falls above a quantile with τ ≥ ½ with
        a chance of at most 1 - τ, and below a lower quantile with a chance of at most τ, however wrong
        the model is.

        Parameters
        ----------
        held_out : table
            Rows with the response, which the fit has not seen.
        weights : str, float or array-like, optional
            A column's name, or a weight for each row; by default, the column that the fit used. Pass 1
            to count the rows equally.
        new_levels : {"error", "typical", "marginal"}, default "error"
            What to do with an unseen level of a factor; see `Fit.predict`. Predict in the
            same way afterwards.

        Returns
        -------
        Fits
            New fits. These ones are unchanged.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> safe = qam.fit("y ~ x", data[:1000], tau=[0.1, 0.9]).conformalize(data[1000:])
        >>> round(float((data.y > safe.predict(data)[0.9])[1000:].mean()), 2)
        0.1
        """
        seen = Observed.held_out(self._predictor(new_levels), sample_if_dask(held_out), weights)
        return self._with(*conformalized(self._model, self._estimates, seen))

    def plot(
        self, along: str | None = None, *, data: Any = None, by: str | None = None, tau: Any = None
    ) -> "Figure":
        """Draw a centile chart: the quantiles along one covariate, each labelled at its curve.

        Any other covariates are held at typical values, which a note below the chart gives. Each point is
        moved to where it would lie at those values.

        Parameters
        ----------
        along : str, optional
            The covariate to draw along. One is chosen unless it is given.
        data : table, optional
            The rows to draw; by default, the training rows.
        by : str, optional
            A covariate with a few levels, each of which gets a panel with its own rows.
        tau : list of float, optional
            The quantiles to draw, whether fitted or not. By default, those that were fitted.

        Returns
        -------
        matplotlib.figure.Figure
            With one set of axes, or one for each level of `by`.
        """
        from qam._results.plots.centiles import plot_chart

        seen, table = observed(self._model, self._origin, data := sample_if_dask(data)), None
        if seen is not None and {along, by} - {None, *self._design.covariates}:
            table = covariates_in(self._model, self._origin, data, 1 if data is not None else None)[
                1
            ]
            if data is not None:
                names = [*self._design.response.names, *self._design.covariates]
                table = table[self._design.schema.encode(data, names).kept]
        taus = None if tau is None else read_taus(tau)
        return plot_chart(chart_of(self._model, self._estimates, seen, table, along, by, taus))

    def plot_coefficients(
        self, terms: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> "Figure":
        """Draw each coefficient of a linear term or a factor against τ, with its band.

        Parameters
        ----------
        terms, level : optional
            As in `coefficients`.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each coefficient. Its numbers are those of `coefficients`.
        """
        from qam._results.plots.fits import plot_coefficients

        return plot_coefficients(
            self.coefficients(terms, level=level), self._design.response.label, level
        )

    def plot_effects(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> "Figure":
        """Draw each term's effect at every quantile, in a panel of its own.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to draw; by default, all but the intercept.
        data : table, optional
            The rows behind the rugs; by default, the training rows.
        level, simultaneous : optional
            As in `effect`.

        Returns
        -------
        matplotlib.figure.Figure
            Its numbers are those of `effect`.
        """
        return self._plot_effects(terms, data, BandOptions(level, simultaneous))
