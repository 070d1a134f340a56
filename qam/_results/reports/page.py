"""A summary's tables and notes, as text or in one self-contained HTML file. Users' text is escaped here."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

_MOST_DECIMALS = 6


def cells(table: pd.DataFrame, errors: pd.DataFrame | None = None) -> list[list[str]]:
    """A column's numbers have the same decimals, so they line up. `errors` follow in parentheses."""
    columns = [
        _aligned(table.iloc[:, j])
        if errors is None
        else _with_errors(table.iloc[:, j], errors.iloc[:, j])
        for j in range(table.shape[1])
    ]
    return [list(row) for row in zip(*columns, strict=True)] if columns else [[]] * len(table)


def _decimals(numbers: np.ndarray, digits: int) -> int | None:
    """Enough to give each of them so many digits, or all that it has. None if that would be unwieldy."""
    numbers = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    for decimals in range(_MOST_DECIMALS + 1) if numbers.max(initial=0) < 1e10 else ():
        is_exact = np.abs(numbers - numbers.round(decimals)) <= 1e-9 * numbers
        if (is_exact | (numbers * 10.0**decimals >= 10 ** (digits - 1))).all():
            return decimals
    return None


def _aligned(column: pd.Series) -> list[str]:
    numbers = column.to_numpy() if column.dtype == float else None
    if numbers is None:
        return list(map(plain_cell, column.astype(object)))
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
    choices = (
        _decimals(numbers, 4),
        _decimals(numbers, 2),
        _MOST_DECIMALS if 1e-2 < largest < 1e10 else None,
    )
    return _fixed(numbers, next((d for d in choices if d is not None), None))


def _with_errors(estimates: pd.Series, errors: pd.Series) -> list[str]:
    """To about three digits of the smallest standard error."""
    choices = _decimals(errors.to_numpy(), 3), _decimals(errors.to_numpy(), 2)
    decimals = next((d for d in choices if d is not None), None) if errors.gt(0).any() else None
    first, second = (_fixed(column.to_numpy(), decimals) for column in (estimates, errors))
    second = [f"({text})" * bool(text) for text in second]
    return [f"{a} {b.rjust(max(map(len, second)))}" for a, b in zip(first, second, strict=True)]


def _fixed(numbers: np.ndarray, decimals: int | None) -> list[str]:
    form = ".3e" if decimals is None else f"z.{decimals}f"
    return ["" if np.isnan(x) else format(x, form) for x in numbers]


def plain_cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e10 else f"{value + 0.0:.4g}"
    return str(value)


def html_table(table: pd.DataFrame, caption: str = "", errors: pd.DataFrame | None = None) -> str:
    head = "".join(f"<th>{escape(str(name))}</th>" for name in ("", *table.columns))
    body = "".join(
        f"<tr><th>{escape(str(name))}</th>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>"
        for name, row in zip(table.index, cells(table, errors), strict=True)
    )
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    table_html = f"<table>{title}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="scroll">{table_html}</div>'


def html_figure(figure: Any, description: str) -> str:
    """If this machine has no font for some character, the reader's browser draws the text."""
    import matplotlib as mpl

    from qam._results.plots.fonts import lacks_glyphs

    image, kind = io.BytesIO(), "svg+xml" if lacks_glyphs(figure) else "png"
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format=kind[:3], dpi=130)
    source = f"data:image/{kind};base64,{base64.b64encode(image.getvalue()).decode()}"
    width = f"{figure.get_figwidth() * 90:.0f}"
    return f'<img src="{source}" alt="{escape(description)}" width="{width}">'


def element(tag: str, text: str, kind: str = "") -> str:
    return f"<{tag}{f' class={kind!r}' if kind else ''}>{escape(text)}</{tag}>"


def folded(summary: str, body: Iterable[str]) -> str:
    return f"<details><summary>{escape(summary)}</summary>{''.join(body)}</details>"


def page(title: str, body: Iterable[str]) -> str:
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{element('title', title)}<style>{style}</style></head><body><main>",
            element("h1", title),
            *body,
            "</main></body></html>\n",
        ]
    )


class Digest:
    def __init__(
        self,
        heading: str,
        sections: Sequence[tuple[str, pd.DataFrame]],
        notes: Sequence[str],
        errors: Mapping[str, pd.DataFrame] | None = None,
    ) -> None:
        """`errors` has the standard errors of a section's estimates, by its title."""
        self.heading, self.notes, self._errors = heading, list(notes), dict(errors or {})
        self.sections = [(title, table) for title, table in sections if len(table)]

    def as_text(self) -> str:
        """Write the summary as plain text.

        Returns
        -------
        str
            What ``print`` shows.
        """
        tables = (_as_text(title, table, self._errors.get(title)) for title, table in self.sections)
        return "\n\n".join([self.heading, *tables, "\n".join(self.notes)]).rstrip()

    def body(self) -> str:
        """Write the tables and notes as HTML.

        Returns
        -------
        str
            Without the heading.
        """
        tables = (
            html_table(table, title, self._errors.get(title)) for title, table in self.sections
        )
        notes = (f"<p>{escape(note)}</p>" for note in self.notes)
        return "\n".join([*tables, *notes])


def _as_text(title: str, table: pd.DataFrame, errors: pd.DataFrame | None) -> str:
    rows = [[str(name), *row] for name, row in zip(table.index, cells(table, errors), strict=True)]
    rows.insert(0, ["", *map(str, table.columns)])
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    header, *lines = (
        "  ".join([name.ljust(first), *map(str.rjust, row, others)]) for name, *row in rows
    )
    return "\n".join(map(str.rstrip, [title, "=" * len(header), header, "-" * len(header), *lines]))
