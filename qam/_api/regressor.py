"""The scikit-learn estimator."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import d2_pinball_score
    from sklearn.utils import validation
except ImportError as error:
    raise ImportError("QAMRegressor needs scikit-learn: install pyqam[sklearn].") from error

from qam._api.fit import fit
from qam._data.grouping import clusters_in
from qam._data.table import Table, read_column
from qam._errors import QAMError, warn
from qam._formula.formula import read_formula
from qam._formula.syntax import Name
from qam._pipeline.warnings import is_worth_keeping, rows_lost
from qam._terms.cost import check_array

_NOT_OF_FIT = ("formula", "new_levels", "outside")


class QAMRegressor(RegressorMixin, BaseEstimator):
    """A quantile additive model as a scikit-learn estimator.

    For an uncleaned table, with missing values and new labels, pass ``missing="model"`` and
    ``new_levels="marginal"``.

    Parameters
    ----------
    formula : str, optional
        The terms, as in ``"s(age) + sex"`` or ``"y ~ s(age) + sex"``. An array's columns are x0, x1
        and so on. By default every numeric column is smoothed, and the others are factors; with
        ``missing="model"`` the default is ``"s(.)"``. It leaves out a column that `cluster` names.
    tau : float, list of float or "all", default 0.5
        The quantile, between 0 and 1, or several.
    transform : str, optional
        As in `qam.fit`. Read it with `get_params`, since scikit-learn takes whatever has this
        attribute for a transformer.
    bounds : tuple, optional
        As in `qam.fit`.
    interactions : {"auto", "all"}, optional
        As in `qam.fit`.
    discrete : bool, default False
        As in `qam.fit`.
    missing : {"drop", "raise", "model"}, default "drop"
        As in `qam.fit`. With "drop", a row with NaN is left out of `fit` and `score`, and predicted as NaN.
    new_levels : {"error", "typical", "marginal"}, default "error"
        As in `Fit.predict`.
    outside : {"extend", "warn", "nan", "raise"}, default "extend"
        As in `Fit.predict`.
    half_life : length of time, optional
        As in `qam.fit`. It needs `time` in `fit`.

    Attributes
    ----------
    fit_ : Fit or Fits
        The fitted model, with its summary, bands and plots.
    n_features_in_ : int
        The number of columns in training.
    feature_names_in_ : numpy.ndarray
        Their names, if they had any.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
    >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
    >>> model = qam.QAMRegressor(tau=0.9).fit(data[["x", "z"]], data.y)
    >>> model.fit_.formula
    'y ~ s(x) + s(z)'
    """

    __module__ = "qam"

    def __init__(
        self,
        formula: str | None = None,
        tau: Any = 0.5,
        transform: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        interactions: str | None = None,
        discrete: bool = False,
        missing: str = "drop",
        new_levels: str = "error",
        outside: str = "extend",
        half_life: Any = None,
    ) -> None:
        self.formula = formula
        self.tau = tau
        self.transform = transform
        self.bounds = bounds
        self.interactions = interactions
        self.discrete = discrete
        self.missing = missing
        self.new_levels = new_levels
        self.outside = outside
        self.half_life = half_life

    @property
    def transform(self) -> str | None:
        """scikit-learn takes whatever has this attribute for a transformer, so it cannot be read."""
        raise AttributeError(
            "QAMRegressor is not a transformer. To read its transform option, use "
            "get_params()['transform']."
        )

    @transform.setter
    def transform(self, name: str | None) -> None:
        self._transform = name

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the constructor's arguments.

        Parameters
        ----------
        deep : bool, default True
            Part of scikit-learn's interface. No argument is itself an estimator.

        Returns
        -------
        dict
            By name.
        """
        names = (name for name in self._get_param_names() if name != "transform")
        return {name: getattr(self, name) for name in names} | {"transform": self._transform}

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        cluster: Any = None,
        time: Any = None,
        weight_type: str = "frequency",
    ) -> "QAMRegressor":
        """Fit the model.

        Parameters
        ----------
        X : table or array-like of shape (rows, columns)
            The covariates.
        y : array-like of shape (rows,)
            The response.
        sample_weight : array-like of shape (rows,), optional
            The rows' weights.
        cluster, time : str or array-like, optional
            A column of X, or a value for each row. `cluster` also takes a list of two; see `qam.fit`.
        weight_type : {"frequency", "sampling"}, default "frequency"
            What the weights mean; see `qam.fit`.

        Returns
        -------
        QAMRegressor
            This estimator.
        """
        self.__dict__.pop("fit_", None)
        if y is None:
            raise QAMError("QAMRegressor requires y to be passed, but the target y is None.")
        frame = self._frame(X, reset=True)
        y = validation.check_array(y, ensure_2d=False, input_name="y")
        y = validation.column_or_1d(y, warn=True)
        validation.check_consistent_length(frame, y)
        clusters = [_by_position(one) for one in clusters_in(cluster).values() if one is not None]
        formula, response = self._formula(frame, {c for c in clusters if isinstance(c, str)})
        weights = None if sample_weight is None else np.asarray(sample_weight)
        table = frame.assign(**{response: y.astype(float)})
        options = {name: x for name, x in self.get_params().items() if name not in _NOT_OF_FIT}
        rows = {"cluster": clusters or None, "time": _by_position(time), "weights": weights}
        self.fit_ = fit(formula, table, weight_type=weight_type, **rows, **options)
        assert self.fit_._origin is not None
        read = self.fit_._origin.in_table
        if read.dropped and not is_worth_keeping(read):  # or the fit has warned already
            count = f"Rows with a missing value in X were left out: {read.dropped} of {len(frame)}."
            warn(f"{count} {rows_lost(read)}".strip())
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def predict(self, X: Any) -> np.ndarray:
        """Predict the quantile.

        Parameters
        ----------
        X : table or array-like of shape (rows, columns)
            The covariates.

        Returns
        -------
        numpy.ndarray
            A value for each row; with several quantiles, a column each, in rising order.
        """
        validation.check_is_fitted(self)
        options = {"new_levels": self.new_levels, "outside": self.outside}
        return self.fit_.predict(self._frame(X, reset=False), **options).to_numpy(copy=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give the pinball D²: the share by which the model lowers an intercept-only model's check loss.

        Parameters
        ----------
        X : table or array-like of shape (rows, columns)
            The covariates.
        y : array-like of shape (rows,)
            The response.
        sample_weight : array-like of shape (rows,), optional
            The rows' weights.

        Returns
        -------
        float
            At most 1. With several quantiles, their mean. Rows that get no prediction are left out.
        """
        columns = np.column_stack([self.predict(X)]).T
        validation.check_consistent_length(columns.T, y, sample_weight)
        if not (kept := ~np.isnan(columns[0])).any():
            raise QAMError("No row of X has a prediction to score. Fit with missing='model'.")
        if not kept.all():
            warn(
                f"Rows with no prediction were left out of the score: {np.sum(~kept)} of {len(kept)}."
            )
        weights = None if sample_weight is None else np.asarray(sample_weight)[kept]
        score = partial(d2_pinball_score, np.asarray(y)[kept], sample_weight=weights)
        pairs = zip(columns[:, kept], self.fit_._estimates, strict=True)
        return float(np.mean([score(column, alpha=estimate.tau) for column, estimate in pairs]))

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """Tables keep their types, so that factors and dates reach the formula."""
        named = hasattr(X, "columns")
        X = validation.validate_data(
            self,
            X,
            reset=reset,
            skip_check_array=named,
            ensure_all_finite="allow-nan",
            accept_sparse="csr",
        )
        if sparse.issparse(X):
            check_array(
                "A sparse X",
                X.shape[0],
                X.shape[1],
                "pass the labels themselves, with no one-hot encoding",
            )
            X = X.toarray()
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        frame = Table(X).select(Table(X).names) if named else pd.DataFrame(X)
        return frame.set_axis(list(names), axis=1)

    def _formula(self, frame: pd.DataFrame, clusters: set[str]) -> tuple[str, str]:
        """The whole formula, and the name under which y joins the table."""
        if self.formula and "~" in self.formula and self.formula.partition("~")[0].strip():
            response = read_formula(self.formula, list(frame.columns)).response
            if not isinstance(response, Name) or response.name in frame.columns:
                raise QAMError(
                    f"The response {response} must be a plain name that is not a column of X."
                )
            return self.formula, response.name
        name = "y"
        while name in frame.columns:
            name += "_"
        if self.formula is not None:
            return f"{name} ~ {self.formula.strip().removeprefix('~')}", name
        if self.missing == "model":
            return f"{name} ~ s(.)", name
        factors = {c for c in frame if read_column(c, frame[c]).kind in ("factor", "boolean")}
        terms = (
            str(Name(c)) if c in factors else f"s({Name(c)})" for c in frame if c not in clusters
        )
        return f"{name} ~ {' + '.join(terms) or 1}", name


def _by_position(labels: Any) -> Any:
    """scikit-learn never aligns on an index."""
    return labels.array if isinstance(labels, pd.Series) else labels
