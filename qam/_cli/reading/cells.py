"""A column of text on its way to becoming values. Each distinct text is read once."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qam._cli.reading.decoding import require_decoded
from qam._errors import QAMError


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that no decimal convention applies."""


@dataclass(frozen=True)
class Cells:
    name: str
    texts: list[str]  # in the order of their first rows
    codes: pd.Series  # by row number; -1 where missing

    @classmethod
    def of(cls, column: pd.Series) -> "Cells":
        codes, found = pd.factorize(column)
        texts = [text.strip() if type(text) is str else text for text in found.tolist()]
        texts = [text if text.isascii() else unicodedata.normalize("NFC", text) for text in texts]
        cells = cls(str(column.name), texts, pd.Series(codes, column.index, copy=False))
        for text in (text for text in texts if not text.isascii() and max(text) > "\U0010ff00"):
            require_decoded(text, cells.place(text) + ",")
        return cells

    def without(self, missing: Collection[str]) -> "Cells":
        kept = {text: None for text in self.texts if text not in missing}
        if len(kept) == len(self.texts):
            return self
        position = {text: j for j, text in enumerate(kept)}
        codes = np.array([*(position.get(text, -1) for text in self.texts), -1]).take(self.codes)
        return Cells(self.name, list(kept), pd.Series(codes, self.codes.index, copy=False))

    def spread(self, values: Any) -> pd.Series:
        """From a value for each text to one for each row."""
        found = pd.Series(values).array.take(self.codes.to_numpy(), allow_fill=True)
        return pd.Series(
            found, self.codes.index, dtype=object if found.dtype.name == "object" else None
        )

    def place(self, text: str) -> str:
        return f"Column {self.name!r}, row {(self.codes == self.texts.index(text)).idxmax()}"

    def refuse(self, text: str, problem: str) -> QAMError:
        return QAMError(f"{self.place(text)}: {text[:40] + '...' * (len(text) > 40)!r} {problem}")
