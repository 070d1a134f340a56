"""statsmodels summaries in which the user's text stays text."""

from collections.abc import Sequence
from html import escape

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from qam._reports.page import cells, html_table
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


class Report(Summary):
    """A heading, titled tables and notes. statsmodels escapes none of its formats."""

    def __init__(
        self, heading: str, sections: Sequence[tuple[str, pd.DataFrame]], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self.heading, self.notes = heading, list(notes)
        self.sections = [(title, table) for title, table in sections if len(table)]
        self.tables = [_simple(title, table) for title, table in self.sections]

    def as_text(self) -> str:
        tables = (
            "\n".join(line.rstrip() for line in t.as_text().splitlines()) for t in self.tables
        )
        return "\n\n".join([self.heading, *tables, "\n".join(self.notes)]).rstrip()

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        return f"<p><code>{escape(self.heading)}</code></p>\n{self.body()}"

    def body(self) -> str:
        tables = (html_table(table, title) for title, table in self.sections)
        notes = (f"<p>{escape(note)}</p>" for note in self.notes)
        return "\n".join([*tables, *notes])

    def as_latex(self) -> str:
        def line(row: Sequence[object]) -> str:
            return " & ".join(str(cell).translate(_LATEX) for cell in row) + r" \\"

        lines = []
        for title, table in self.sections:
            lines += [
                rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}",
                line([title, *table.columns]),
                r"\hline",
            ]
            lines += [
                line([name, *row]) for name, row in zip(table.index, cells(table), strict=True)
            ]
            lines += [r"\end{tabular}", ""]
        return "\n".join([*lines, *(note.translate(_LATEX) + "\n" for note in self.notes)])

    def as_csv(self) -> str:
        rows = [[self.heading]]
        for title, table in self.sections:
            rows += [[], [title, *map(str, table.columns)]]
            rows += [[str(name), *row] for name, row in zip(table.index, cells(table), strict=True)]
        return "\n".join(",".join(map(csv_field, row)) for row in rows + [[n] for n in self.notes])


def _simple(title: str, table: pd.DataFrame) -> SimpleTable:
    headers, stubs = list(map(str, table.columns)), list(map(str, table.index))
    return SimpleTable(cells(table), headers, stubs, title, txt_fmt=_PLAIN)
