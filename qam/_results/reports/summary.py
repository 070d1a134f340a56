"""statsmodels summaries in which the user's text stays text.

statsmodels escapes none of its formats. It is slow to import, so the command line does without.
"""

from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from qam._results.reports.page import Digest, cells, plain_cell
from qam._text import csv_field

_PLAIN = {
    "table_dec_above": "=",
    "table_dec_below": "",
    "header_dec_below": "-",
    "colsep": "  ",
    "title_align": "l",
    "data_aligns": "r",
    "stubs_align": "l",
}
_WORDS = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}
_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {c: f"\\text{w}{{}}" for c, w in _WORDS.items()}
    | {"[": "{[}"}
)


class Summary(Digest, summary.Summary):
    """What each ``summary()`` returns: a statsmodels summary that escapes your text in every format.

    Attributes
    ----------
    heading : str
        Its first line: for a fit, the formula.
    sections : list of (str, pandas.DataFrame)
        Each table, with its title.
    tables : list of statsmodels.iolib.table.SimpleTable
        The same tables, as statsmodels holds them.
    notes : list of str
        The remarks and warnings below them.
    """

    __module__ = "qam"

    def __init__(self, digest: Digest) -> None:
        summary.Summary.__init__(self)
        Digest.__init__(self, digest.heading, digest.sections, digest.notes, digest._errors)
        self.tables = [
            _simple(title, table, self._errors.get(title)) for title, table in self.sections
        ]

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        """Write the summary as HTML.

        Returns
        -------
        str
            The heading and `body`, to go inside a page.
        """
        return f"<p><code>{escape(self.heading)}</code></p>\n{self.body()}"

    def as_latex(self) -> str:
        """Write the summary as LaTeX.

        Returns
        -------
        str
            A ``tabular`` for each table, then the notes. Standard errors stand below their estimates.
        """

        def line(row: Sequence[object]) -> str:
            return " & ".join(str(cell).translate(_LATEX) for cell in row) + r" \\"

        lines = []
        for title, table in self.sections:
            lines.append(rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}")
            lines += [line([title, *table.columns]), r"\hline"]
            for name, row in zip(table.index, cells(table, self._errors.get(title)), strict=True):
                if title not in self._errors:
                    lines.append(line([name, *row]))
                    continue
                estimates, _, errors = zip(*(cell.partition(" ") for cell in row), strict=True)
                # The width of a parenthesis follows each estimate, so that the decimals line up.
                padded = line([name, *(text + "\0" for text in estimates)]).replace(
                    "\0", r"\phantom{)}"
                )
                lines += [padded, line(["", *map(str.strip, errors)])]
            lines += [r"\end{tabular}", ""]
        return "\n".join([*lines, *(note.translate(_LATEX) + "\n" for note in self.notes)])

    def as_csv(self) -> str:
        """Write the summary as CSV.

        Returns
        -------
        str
            Text that a spreadsheet would run has a leading apostrophe.
        """
        rows = [[self.heading]]
        errors = (
            (f"Standard errors of the {title.lower()}", t) for title, t in self._errors.items()
        )
        for title, table in (*self.sections, *errors):
            rows += [[], [title, *map(str, table.columns)]]
            rows += [[str(name), *map(plain_cell, row)] for name, *row in table.itertuples()]
        return "\n".join(",".join(map(csv_field, row)) for row in rows + [[n] for n in self.notes])


class _Table(SimpleTable):
    """One of `Summary.tables`. Its cells are as they were; each format escapes its own."""

    def as_html(self, **options: Any) -> str:
        return self._escaped(escape).as_html(**options)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        table = self._escaped(lambda text: text.translate(_LATEX))
        return table.as_latex_tabular(center, **{"replacements": {}} | options)

    def as_csv(self, **options: Any) -> str:
        return self._escaped(csv_field).as_csv(**options)

    def _escaped(self, escaped: Callable[[str], str]) -> SimpleTable:
        headers, *rows = ([escaped(str(cell)) for cell in row] for row in self.data)
        body, stubs = [row[1:] for row in rows], [row[0] for row in rows]
        return SimpleTable(body, headers[1:], stubs, escaped(self.title))


def _simple(title: str, table: pd.DataFrame, errors: pd.DataFrame | None) -> SimpleTable:
    headers, stubs = list(map(str, table.columns)), list(map(str, table.index))
    return _Table(cells(table, errors), headers, stubs, title, txt_fmt=_PLAIN)
