"""A heading, titled tables and notes: what a summary says, as text or as part of a page."""

from collections.abc import Sequence
from html import escape

import pandas as pd

from qam._results.reports.page import cells, html_table


class Digest:
    def __init__(
        self, heading: str, sections: Sequence[tuple[str, pd.DataFrame]], notes: Sequence[str]
    ) -> None:
        self.heading, self.notes = heading, list(notes)
        self.sections = [(title, table) for title, table in sections if len(table)]

    def as_text(self) -> str:
        """Write the summary as plain text.

        Returns
        -------
        str
            What ``print`` shows.
        """
        tables = (_as_text(title, table) for title, table in self.sections)
        return "\n\n".join([self.heading, *tables, "\n".join(self.notes)]).rstrip()

    def body(self) -> str:
        """Write the tables and notes as HTML.

        Returns
        -------
        str
            Without the heading.
        """
        tables = (html_table(table, title) for title, table in self.sections)
        notes = (f"<p>{escape(note)}</p>" for note in self.notes)
        return "\n".join([*tables, *notes])


def _as_text(title: str, table: pd.DataFrame) -> str:
    rows = [[str(name), *row] for name, row in zip(table.index, cells(table), strict=True)]
    rows.insert(0, ["", *map(str, table.columns)])
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    header, *lines = (
        "  ".join([name.ljust(first), *map(str.rjust, row, others)]) for name, *row in rows
    )
    return "\n".join(map(str.rstrip, [title, "=" * len(header), header, "-" * len(header), *lines]))
