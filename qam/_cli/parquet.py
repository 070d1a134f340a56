"""From Parquet to a data frame."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qam._cli.cells import Cells, StoredNumber
from qam._cli.header import clean_name
from qam._cli.layout import locate_columns
from qam._cli.numerals import DecimalClues
from qam._cli.read_options import ReadOptions
from qam._cli.values import convert
from qam._errors import QAMError


def read_parquet(
    content: bytes, options: ReadOptions, wanted: Collection[str] | None, kinds: Mapping[str, str]
) -> tuple[list[str], dict[str, pd.Series], int]:
    """All names, the wanted columns and the number of rows."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise QAMError("Reading Parquet needs pyarrow: pip install 'pyqam[files]'.") from None
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        stored = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        header = [clean_name(name) for name in stored]
        columns = {}
        for name, position in locate_columns(header, wanted).items():
            column = file.read([stored[position]]).column(0)
            if pa.types.is_nested(column.type):
                raise QAMError(f"Column {name!r} holds lists or records, not single values.")
            if pa.types.is_decimal(column.type):
                # Through text, because Arrow's direct cast is not correctly rounded.
                column = column.cast(pa.string()).cast(pa.float64())
            series = column.to_pandas(date_as_object=False)
            columns[name] = _as_kind(name, series, kinds.get(name), options)
            header[position] = name
    except (pa.ArrowException, OSError) as error:
        raise QAMError("The Parquet file is damaged or incomplete.") from error
    if not file.metadata.num_rows:
        raise QAMError("The file has no rows of data.")
    return list(dict.fromkeys(header)), columns, file.metadata.num_rows


def _as_kind(name: str, series: pd.Series, kind: str | None, options: ReadOptions) -> pd.Series:
    """Keep a stored type that suits; read anything else as the same cells of a CSV would be."""
    content = pd.api.types.infer_dtype(series)
    stored_kind = {
        "floating": "number",
        "integer": "number",
        "boolean": "boolean",
        "datetime64": "date",
        "timedelta64": "duration",
        "time": "time",
        "categorical": "factor",
    }.get(content)
    if stored_kind and kind in (None, stored_kind) and not options.na:
        return series.astype("boolean") if content == "boolean" and series.hasnans else series
    texts = np.array([_text(value) for value in series.astype(object)], dtype=object)
    cells = Cells(name, texts, np.arange(1, len(texts) + 1))
    return convert(cells, kind or stored_kind, options, DecimalClues())


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return StoredNumber(repr(value).removesuffix(".0")) if type(value) is float else str(value)
