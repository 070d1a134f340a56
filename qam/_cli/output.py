"""The columns that qam predict and qam backtest write, and writing them as CSV."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qam._api.backtest import Backtest
from qam._api.many_quantiles import Fits
from qam._data.table import Table
from qam._errors import QAMError
from qam._files import replacing
from qam._results.predictions import rearranged_bands
from qam._text import csv_field

ROWS_PER_BLOCK = 50_000


@dataclass(frozen=True)
class Output:
    """Kept columns, a quantile for each level, their bands, and the response's centile and z-score."""

    model: Any
    options: dict[str, Any]  # of predict
    outside: str | None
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
        is_wary = arguments.centiles or arguments.zscores
        outside = arguments.outside or (None if is_wary else "extend")
        return cls(
            model, options, outside, keep, arguments.bands, arguments.centiles, arguments.zscores
        )

    @property
    def column_kinds(self) -> dict[str, str]:
        """Of those to read. A column that is only kept stays text, just as it was written."""
        kinds = dict.fromkeys(self.keep, "factor") | self.model._column_kinds(**self.options)
        if self.centiles or self.zscores:
            design = self.model._design
            kinds |= design.schema.narrowed([design.response.name]).column_kinds
        return kinds

    def table(self, rows: pd.DataFrame) -> pd.DataFrame:
        model = self.model
        quantiles = model.predict(rows, **self.options, outside=self.outside)
        added = pd.DataFrame(quantiles).rename(columns=str)
        # That call has given any warning, so the others need only blank the same rows.
        options = self.options | {"outside": "nan" if self.outside == "nan" else "extend"}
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


def forecast_table(run: Backtest, keep: list[str]) -> pd.DataFrame:
    """The kept columns, the origin, the outcome, and a quantile for each level."""
    design = run.model._design
    kept = Table(run._rows).select(
        list(dict.fromkeys([*keep, *design.schema.columns_of(design.response.names)]))
    )
    origins = run.origins.rename("origin_" if "origin" in kept else "origin")
    return pd.concat([kept, origins, run.predictions.rename(columns=str)], axis=1)


def write_csv(frames: Iterable[pd.DataFrame], destination: str | None) -> None:
    """In UTF-8, without the index."""
    write_bytes(_lines(frames), destination)


def write_bytes(parts: Iterable[bytes], destination: str | None) -> None:
    """To a file, or to standard output for None or "-".

    BrokenPipeError passes through, so that the caller can end quietly under `| head`.
    """
    if destination is not None and destination != "-":
        with replacing(destination) as stream:
            stream.writelines(parts)
        return
    try:
        # Bytes, because the console's code page may lack characters in the data.
        sys.stdout.flush()
        sys.stdout.buffer.writelines(parts)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise QAMError(f"Cannot write to standard output: {error.strerror}.") from None


def _lines(frames: Iterable[pd.DataFrame]) -> Iterator[bytes]:
    for position, frame in enumerate(frames):
        if position == 0:
            yield (",".join(map(csv_field, frame.columns)) + "\n").encode()
        yield from _blocks(frame)


def _blocks(frame: pd.DataFrame) -> Iterator[bytes]:
    for start in range(0, len(frame), ROWS_PER_BLOCK):
        block = frame.iloc[start : start + ROWS_PER_BLOCK]
        columns = [_fields(column) for _, column in block.items()]
        # A lone missing value is quoted, or readers would skip it as an empty line.
        lines = (",".join(row) or '""' for row in zip(*columns, strict=True))
        yield ("\n".join(lines) + "\n").encode()


def _fields(column: pd.Series) -> list[str]:
    if column.dtype.kind in "iuf" and not column.hasnans:
        return list(map(str, column.tolist()))
    spell = str if column.dtype.kind in "iufbM" else csv_field
    values = column.astype(str) if column.dtype.kind == "M" else column
    return [
        "" if missing else spell(value)
        for value, missing in zip(values.tolist(), column.isna().tolist(), strict=True)
    ]
