"""How a fit or a selection is shipped without Python."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qam._errors import QAMError
from qam._files import as_path, replacing
from qam._results.new_rows import Predictor
from qam._results.storage import archive


class Exportable(ABC):
    def to_sql(
        self,
        table: str | Sequence[str],
        dialect: str = "duckdb",
        *,
        keep: str | Sequence[str] = (),
        contributions: bool = False,
        new_levels: str = "error",
        exclude: str | Sequence[str] = (),
        outside: str = "extend",
    ) -> str:
        """Write a query that gives what `predict` gives, for each row of a table in a database.

        A row that `predict` would refuse, such as one with an unseen label, gets NULL.

        Parameters
        ----------
        table : str or list of str
            The name of a table or a view, such as ``"orders"`` or ``"sales.orders"``. If a part of the
            name holds a dot, give the parts as a list. Names are quoted, so their case must be right.
        dialect : str, default "duckdb"
            The database, as SQLGlot names it: "duckdb", "sqlite", "postgres", "bigquery", "snowflake",
            "spark" and others.
        keep : str or list of str, optional
            Columns of the table to return too, such as its key. They come first.
        contributions : bool, default False
            Whether to add a column for each term and quantile, with what `Fit.contributions` gives.
        new_levels, exclude : optional
            As in `Fit.predict`.
        outside : {"extend", "nan"}, default "extend"
            Whether a row with a covariate beyond its range in training is extrapolated, or gets NULL.

        Returns
        -------
        str
            One SELECT, with a column for each quantile in order, named ``q0.1`` and so on.

        Examples
        --------
        >>> import duckdb, numpy as np, pandas as pd, qam
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
        >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
        >>> fits, database = qam.fit("y ~ s(x)", data, tau=[0.1, 0.9]), duckdb.connect()
        >>> found = database.register("data", data).sql(fits.to_sql("data")).df()
        >>> list(found.columns), np.allclose(found, fits.predict(data))
        (['q0.1', 'q0.9'], True)
        """
        with _needing_the_extra("to_sql"):
            from qam._export.lowering import lowered
            from qam._export.sql import to_sql

        graph = lowered(self._predictors(new_levels, exclude, outside))
        return to_sql(graph, table, dialect, keep, contributions)

    def to_onnx(
        self,
        path: archive.Path,
        *,
        new_levels: str = "error",
        exclude: str | Sequence[str] = (),
        outside: str = "extend",
    ) -> None:
        """Write an ONNX model that gives what `predict` gives.

        It has an input of shape [n] for each column, by the column's name, and one output of shape
        [n, quantiles]. Text goes in as strings, where the empty string is missing. All else goes in as
        float64, where NaN is missing, and a date is its days since 1970. A row that `predict` would
        refuse gets NaN.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        new_levels, exclude : optional
            As in `Fit.predict`.
        outside : {"extend", "nan"}, default "extend"
            Whether a row with a covariate beyond its range in training is extrapolated, or gets NaN.
        """
        with _needing_the_extra("to_onnx"):
            from qam._export.lowering import lowered
            from qam._export.onnx_model import to_onnx

        path = as_path(path)
        content = to_onnx(lowered(self._predictors(new_levels, exclude, outside)))
        with replacing(path) as file:
            file.write(content)

    @abstractmethod
    def _predictors(self, new_levels: str, exclude: Any, outside: str) -> list[Predictor]:
        """One for all the quantiles, or else one for each."""


@contextmanager
def _needing_the_extra(method: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise QAMError(f"{method} needs the package {error.name}: install pyqam[export].") from None
