"""A column of text on its way to becoming values."""

from dataclasses import dataclass, replace

import numpy as np

from qam._errors import QAMError


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that no decimal convention applies."""

    __slots__ = ()


@dataclass(frozen=True)
class Cells:
    name: str
    texts: np.ndarray
    row_numbers: np.ndarray

    def where(self, keep: np.ndarray) -> "Cells":
        return replace(self, texts=self.texts[keep], row_numbers=self.row_numbers[keep])

    def refuse(self, text: str, problem: str) -> QAMError:
        """The error that points at the first cell holding `text`."""
        row = self.row_numbers[self.texts.tolist().index(text)]
        return QAMError(f"Column {self.name!r}, row {row}: {excerpt(text)} {problem}")


def excerpt(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")
