"""The columns that qam predict writes."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qam._api.many_quantiles import Fits
from qam._data.table import Table
from qam._errors import QAMError
from qam._results.predictions import rearranged_bands


@dataclass(frozen=True)
class Output:
    """Kept columns, a quantile for each level, their bands, and the response's centile and z-score."""

    model: Any
    options: dict[str, Any]  # of predict
    keep: list[str]
    bands: float | None
    centiles: bool
    zscores: bool

    @classmethod
    def of(cls, model: Any, arguments: Namespace) -> "Output":
        if (arguments.centiles or arguments.zscores) and not isinstance(model, Fits):
            raise QAMError("--centiles and --zscores need a model from qam fit with --tau all.")
        options = {"new_levels": arguments.new_levels, "exclude": arguments.exclude or ()}
        keep = list(dict.fromkeys(arguments.keep or ()))
        return cls(model, options, keep, arguments.bands, arguments.centiles, arguments.zscores)

    @property
    def column_kinds(self) -> dict[str, str]:
        """Of those to read. A column that is only kept stays text, just as it was written."""
        kinds = dict.fromkeys(self.keep, "factor") | self.model._column_kinds(**self.options)
        if self.centiles or self.zscores:
            design = self.model._design
            kinds |= design.schema.narrowed([design.response]).column_kinds
        return kinds

    def table(self, rows: pd.DataFrame) -> pd.DataFrame:
        model, options = self.model, self.options
        added = pd.DataFrame(model.predict(rows, **options)).rename(columns=str)
        if self.bands is not None:
            members = list(model.values()) if hasattr(model, "taus") else [model]
            each = [one.interval(rows, self.bands, **options) for one in members]
            bands = rearranged_bands(np.stack(each, axis=1))
            for j, one in enumerate(members):
                added[f"{one.tau} lower"], added[f"{one.tau} upper"] = bands[:, j, 2:].T
        if self.centiles:
            added["centile"] = 100 * model.cdf(rows, **options)
        if self.zscores:
            added["zscore"] = model.zscore(rows, **options)
        for name in set(self.keep) & set(added.columns):
            raise QAMError(f"--keep {name!r} has the name of a column that is written too.")
        return pd.concat([Table(rows).select(self.keep), added], axis=1)
