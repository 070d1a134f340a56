"""The result of fitting one quantile level."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtr

from qam._api.diagnostics import CriterionCurve
from qam._api.inference import Analysed
from qam._api.origin import Origin, whole
from qam._errors import QAMError
from qam._pipeline.refits import criterion_curve
from qam._results import predictions
from qam._results.differences import between_levels
from qam._results.effects import BandOptions
from qam._results.model import Estimate, Model
from qam._results.new_rows import quantile_series
from qam._results.observed import Observed
from qam._terms.cost import check_array
from qam._threads import single_threaded_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Analysed):
    """One conditional quantile. Made by `qam.fit` or `qam.load`.

    A default fit has two parts. The *pilot* is a model of the centre and the spread, learned from all
    rows. The *departure* is a penalised correction to the pilot's quantile at this τ.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
    >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
    >>> fit = qam.fit("y ~ s(x) + z", data, tau=0.9)
    >>> fit.terms
    ['Intercept', 'z', 's(x)']
    >>> (fit.term_tests.pvalue < 0.001).to_dict()
    {'z': False, 's(x)': True}
    """

    __module__ = "qam"
    _KIND = "fit"

    def __init__(self, model: Model, estimate: Estimate, origin: Origin | None = None) -> None:
        super().__init__(model, [estimate], origin)

    @property
    def _estimate(self) -> Estimate:
        return self._estimates[0]

    def _with(self, model: Model, estimates: Sequence[Estimate]) -> Self:
        return type(self)(model, estimates[0], self._origin)

    def __repr__(self) -> str:
        return f"<qam.Fit {self.formula!r}, tau={self.tau:g}, nobs={self.nobs}>"

    @property
    def tau(self) -> float:
        """float: The quantile that was fitted, such as 0.5 for the median."""
        return self._estimate.tau

    @property
    def params(self) -> pd.Series:
        """pandas.Series: The coefficients, by name, on the model's scale (after any transform)."""
        return pd.Series(self._estimate.params, self._design.columns, copy=True)

    @property
    def bse(self) -> pd.Series:
        """pandas.Series: The standard errors of `params`."""
        return pd.Series(self._estimate.term_root.errors(), self._design.columns)

    @property
    def tvalues(self) -> pd.Series:
        """pandas.Series: The t statistics, `params` divided by `bse`."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """pandas.Series: For each of `params`, the two-sided p-value of its being zero."""
        ratios = self.tvalues
        return pd.Series(2 * stdtr(self._estimate.residual_df, -ratios.abs()), ratios.index)

    @property
    def model(self) -> SimpleNamespace:
        """types.SimpleNamespace: The names that statsmodels reads, so that ``summary_col`` takes a fit."""
        name = f"{self._design.response.label} tau={self.tau:g}"
        return SimpleNamespace(endog_names=name, exog_names=self._design.columns)

    @property
    def edf(self) -> pd.Series:
        """pandas.Series: The effective degrees of freedom of each term. They sum to the model's.

        They include those of the pilot (see `Fit`), and exclude what a shape constraint holds fixed.
        """
        return pd.Series([self._estimate.edf[at].sum() for at in self._design.slices], self.terms)

    @property
    def prsquared(self) -> float:
        """float: Koenker and Machado's R¹, the counterpart of R² for a quantile.

        It is the share by which the model lowers the check loss of an intercept-only model. It is
        measured on the training rows, in the response's units. It is NaN if responses are censored, or
        if the model was saved in format 1.
        """
        return self._scored()[0].prsquared

    @property
    def smoothing(self) -> pd.Series:
        """pandas.Series: The smoothing parameters λ, as ``sp=`` takes it (``lambda=`` for a ``qss`` term).

        Refitting with these reproduces the curves exactly, except for the default estimator. That
        shrinks towards its pilot (see `Fit`) and not towards zero, so they give only the nearest
        curves. The λ of its departure from the pilot are in `trace`.
        """
        return pd.Series(self._estimate.smoothing, dtype=float)

    @property
    def trace(self) -> pd.DataFrame:
        """pandas.DataFrame: A row for each stage of the search for the smoothing parameters λ.

        ``alpha`` is the width over which the loss is rounded, and ``steps`` and ``iterations`` count
        the work. The last row's ``edf`` is the fit's. ``criterion edf`` is the degrees of freedom that
        the criterion counted. In a default fit, that column and the λ here describe only the departure
        from the pilot (see `Fit`).
        """
        return pd.DataFrame(self._estimate.trace)

    @property
    def term_tests(self) -> pd.DataFrame:
        """pandas.DataFrame: For each term, a Wald test that it has no effect at this quantile."""
        return self._estimate.term_tests()

    @property
    def fittedvalues(self) -> pd.Series:
        """pandas.Series: The quantile on the training rows that were used."""
        rows = self._training_rows("fittedvalues").rows
        return pd.Series(
            predictions.quantiles(self._design, [self._estimate.params], rows)[:, 0], rows.index
        )

    @property
    def resid(self) -> pd.Series:
        """pandas.Series: The response less `fittedvalues`. Without censoring, a share τ is negative."""
        return self._training_rows("resid").outcomes.y - self.fittedvalues

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of `params`, with the pilot's uncertainty and the smoothing bias.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient.
        """
        names = self._design.columns
        check_array("cov_params()", len(names), len(names), "bse and interval() need no such array")
        return pd.DataFrame(self._estimate.term_root.covariance(), names, names, copy=False)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns 0 and 1 are the lower and upper limits, as in statsmodels.
        """
        predictions.check_probability(alpha, "alpha")
        reach = predictions.band_multiplier(1 - alpha, self._estimate.residual_df) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def penalty_matrix(self) -> np.ndarray:
        """Give the penalty S = Σ λⱼSⱼ at the λ of `smoothing`.

        An exact fit minimises mean(check loss) + ½ β'Sβ, plus any total variation. The default fit does
        not: it penalises its departure from the pilot, and S is the penalty about zero that comes nearest
        to having that effect.

        Returns
        -------
        numpy.ndarray
            Dense, in the basis of `params`.
        """
        size = len(self._estimate.penalty)
        check_array("penalty_matrix()", size, size, "smoothing has its λ")
        return np.diag(self._estimate.penalty)

    def predict(
        self,
        new: Any = None,
        *,
        new_levels: str = "error",
        exclude: str | Sequence[str] = (),
        outside: str = "extend",
    ) -> pd.Series:
        """Predict the quantile, in the response's units.

        Parameters
        ----------
        new : table, optional
            Rows with the covariates; by default, the training rows. A list with a dict for each row
            is a table too. A Dask frame gives a lazy result.
        new_levels : {"error", "typical", "marginal"}, default "error"
            What to do with an unseen level of a factor. "typical" gives it the average effect, for the
            quantile within an average group. "marginal" gives the quantile for a row of an unknown
            group, which lies further from the median, since it includes the variation between groups.
        exclude : str or list of str, optional
            Terms to set to zero.
        outside : {"extend", "warn", "nan", "raise"}, default "extend"
            What to do where a covariate lies beyond its range in training: predict as usual, do so
            with a warning that names the column, give NaN, or raise `QAMError`.

        Returns
        -------
        pandas.Series
            On the rows' index. It is NaN where a covariate is missing, unless the model was fitted with
            ``missing="model"``.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> qam.fit("y ~ s(x)", data).predict({"x": [0.25, 0.75, None]}).round().tolist()
        [1.0, -1.0, nan]
        """
        predictor = self._predictor(new_levels, exclude, outside)
        if (values := predictor.quick_quantiles(new)) is not None:
            return pd.Series(values[:, 0], new.index, name=self.tau, copy=False)
        return self._on_rows(new, predictor, "predict()", quantile_series)

    def difference(
        self,
        term: str,
        first: Any,
        second: Any,
        data: Any = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        derivative: int = 0,
        points: int | None = None,
        group_means: bool = False,
    ) -> pd.DataFrame:
        """Tabulate how a term differs between two levels of its factor.

        The band allows for the covariance between the two curves.

        Parameters
        ----------
        term : str
            A term with a factor, such as ``"s(x):g"`` for ``s(x, by=g)``.
        first, second : object
            Two levels of that factor. The result is the first less the second.
        data : table, optional
            The rows at which to evaluate; by default, a grid over the range that both levels cover.
        level, simultaneous, derivative, points : optional
            As in `effect`.
        group_means : bool, default False
            Whether to add every other term that holds the factor, which gives the whole gap between the
            levels. Curves by level are centred, so without it the result compares only their shapes.

        Returns
        -------
        pandas.DataFrame
            As `effect`, without the factor's column.

        See Also
        --------
        Fits.difference : The same between two quantiles.

        Examples
        --------
        >>> import numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> data["g"] = np.where(data.z > 0.5, "a", "b")
        >>> data["y"] += 4 * data.x * (data.g == "a")
        >>> fit = qam.fit("y ~ g + s(x, by=g)", data)
        >>> gap = fit.difference("s(x):g", "a", "b", {"x": [0.25, 0.75]}, group_means=True)
        >>> gap.estimate.round().tolist()
        [1.0, 3.0]
        """
        options = BandOptions(level, simultaneous, derivative, points)
        return between_levels(
            self._design, self._estimate, term, (first, second), data, options, group_means
        )

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        residuals: bool = False,
    ) -> "Figure":
        """Draw each term's effect with its band, in a panel of its own.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to draw; by default, all but the intercept.
        data : table, optional
            The rows behind the rugs; by default, the training rows.
        level, simultaneous : optional
            As in `effect`.
        residuals : bool, default False
            Whether to add partial residuals: the term's value plus the residual. A share τ of them
            should lie below the curve, unless rows have weights, or are censored and so left out.

        Returns
        -------
        matplotlib.figure.Figure
            Its numbers are those of `effect`.
        """
        return self._plot_effects(terms, data, BandOptions(level, simultaneous), residuals)

    def criterion_curve(self, term: str | None = None, lambdas: Any = None) -> CriterionCurve:
        """Compute the criterion along one λ, at each width α of the smoothed loss. This refits.

        Parameters
        ----------
        term : str, optional
            A term, or the name of a λ in `trace`; by default, the first.
        lambdas : array-like, optional
            The values to try; by default, all that matter. In a default fit they penalise the
            departure from the pilot (see `Fit`).

        Returns
        -------
        CriterionCurve
            A table, and a plot of it.
        """
        origin = whole(self._origin, "criterion_curve()")
        if (end := origin.ends.get(self.tau)) is None:
            raise QAMError(f"The fit at tau = {self.tau:g} failed, so its criterion has no curve.")
        with single_threaded_blas():
            found = criterion_curve(origin.training, origin.options.settings, end, term, lambdas)
        return CriterionCurve(self._model.criterion, *found)

    def _training_rows(self, what: str) -> Observed:
        return Observed.in_training(self._model, whole(self._origin, what).in_table)
