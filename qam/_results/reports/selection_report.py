"""A selection at one level or several, as text and as a page."""

from collections.abc import Iterator, Sequence

import pandas as pd

from qam._results.model import Selected
from qam._results.observed import Observed
from qam._results.plots.canvas import off_screen
from qam._results.plots.selection import plot_importance, plot_search
from qam._results.reports.findings import by_tau, findings, remarks
from qam._results.reports.fit_page import effects_figure
from qam._results.reports.page import Digest, element, folded, html_figure, html_table, page
from qam._text import counted, listed

_RUNNERS_UP = 5
_KEY = {
    "importance": "Importance is the root mean square of a term's effect, on the model's scale.",
    "entry": "Entry is its place on the SNQR path.",
    "evidence": "Evidence is the log Bayes factor for the term, given the others that stay.",
    "frequency": "Frequency is the share of random halves of the rows in which it stays.",
}


def selection_summary(found: Sequence[Selected]) -> Digest:
    sections = []
    if len(found) > 1:
        stays = by_tau(found, "selected")
        importance = by_tau(found, "importance").where(stays)[stays.any(axis=1)]
        importance = importance.rename(columns="tau={:g}".format)
        sections.append(("Importance of the terms that stay", importance))
    for outcome, _, estimate in found:
        table = _table(outcome.table)
        count = int(table["selected"].sum())
        title = f"tau = {estimate.tau:g}: {count} of {len(table)} terms stay"
        sections.append((title, table.head(count + _RUNNERS_UP)))
    formulas = [f"At tau = {e.tau:g}: {outcome.formula}" for outcome, _, e in found]
    return Digest(_heading(found), sections, [*findings(found), *formulas, *_notes(found)])


def selection_page(found: Sequence[Selected], observed: Sequence[Observed | None]) -> str:
    with off_screen():
        return page(f"What matters for {found[0][1].design.response.name}", _body(found, observed))


def _heading(found: Sequence[Selected]) -> str:
    outcome, model, _ = found[0]
    return f"{outcome.method}: {counted(len(outcome.table), 'candidate')}, {model.nobs:.12g} rows."


def _table(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_index("term").dropna(axis=1, how="all").round({"evidence": 1, "frequency": 2})


def _notes(found: Sequence[Selected]) -> list[str]:
    model = found[0][1]
    dropped = [f"{counted(model.dropped, 'row')} dropped for missing values."] * bool(model.dropped)
    warnings = (f"Warning: {m}" for _, _, e in found for m in e.warnings)
    return [*model.design.response.notes(), *remarks(found), *dropped, *warnings]


def _body(found: Sequence[Selected], observed: Sequence[Observed | None]) -> Iterator[str]:
    stays, response = by_tau(found, "selected"), found[0][1].design.response.label
    yield element("p", _heading(found), "hint")
    if always := list(stays.index[stays.all(axis=1)]):
        where = "at every level" if len(found) > 1 else f"at τ = {found[0][2].tau:g}"
        yield element("p", f"Selected {where}: {listed(always)}.", "finding")
    elif not stays.to_numpy().any():
        said = "No term was selected: the data show no effect beyond chance."
        yield element("p", said, "finding")
    yield from (element("p", finding, "finding") for finding in findings(found))
    yield from (element("p", note, "warning") for note in _notes(found))
    figure = plot_importance(by_tau(found, "importance"), stays, response)
    yield html_figure(figure, "The importance of each term at each τ; a dash means not selected")
    shown = _table(found[0][0].table).columns
    yield element("p", " ".join(text for column, text in _KEY.items() if column in shown), "hint")
    for (outcome, model, estimate), rows in zip(found, observed, strict=True):
        table = _table(outcome.table)
        stay = list(table.index[table["selected"].astype(bool)])
        yield element("h2", f"τ = {estimate.tau:g}")
        yield element("pre", outcome.formula)
        if stay:
            yield html_table(table.loc[stay])
            yield effects_figure(model.design, [estimate], rows)
        if left := len(table) - len(stay):
            heading = "The term left out" if left == 1 else f"The {left} terms left out"
            yield folded(heading, [html_table(table.drop(stay))])
        search = plot_search(outcome.path, outcome.tuning, stay, outcome.parameters, estimate.tau)
        yield folded("Path and tuning curves", [html_figure(search, "The path and tuning curves")])
