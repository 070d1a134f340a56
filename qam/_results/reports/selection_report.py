"""A selection at one level or several, as text and as a page."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from qam._results.effects import BandOptions
from qam._results.influence import FEW_ROWS, Influence, Population, influences
from qam._results.labels import named
from qam._results.model import Selected
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.panels import panels, zoomed
from qam._results.plots.canvas import off_screen
from qam._results.plots.selection import plot_importance, plot_influences, plot_search
from qam._results.reports.findings import by_tau, findings, remarks
from qam._results.reports.fit_page import effects_figure
from qam._results.reports.page import Digest, element, folded, html_figure, html_table, page
from qam._text import counted, listed, quantile_name, rounded, shown

_RUNNERS_UP, _MOST_DESCRIBED, _MOST_DRAWN = 5, 5, 18
_KEY = {
    "importance": "Importance is the root mean square of a term's effect, on the model's scale.",
    "entry": "Entry is the order in which the terms come in as the selection is relaxed.",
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


def selection_page(
    found: Sequence[Selected],
    observed: Sequence[Observed | None],
    population: Population | None,
    title: str | None,
) -> str:
    """A model that was saved without a typical row has no `population`."""
    response = named(found[0][1].design.response.title)
    predictors = [Predictor.of(model, [estimate], "typical", ()) for _, model, estimate in found]
    kept = [] if population is None else influences(predictors, population)
    with off_screen():
        body = chain(
            _answer(found, kept, population, response), _details(found, observed, bool(kept))
        )
        return page(f"What matters for {response}" if title is None else str(title), body)


def _answer(
    found: Sequence[Selected],
    kept: Sequence[Influence],
    population: Population | None,
    response: str,
) -> Iterator[str]:
    """Which variables matter, how much, and in which direction."""
    taus, rows = [estimate.tau for *_, estimate in found], counted(found[0][1].nobs, "row")
    names = [one.column for one in kept]
    names = list(
        map(named, dict.fromkeys([*names, *(n for o, _, _ in found for n in o.variables)]))
    )
    if not names:
        yield element(
            "p", "No term was selected: the data show no effect beyond chance.", "finding"
        )
        return
    order = ", with those that account for most of its variation first" * (len(kept) > 1)
    yield element(
        "p", f"These variables matter for {response}{order}: {listed(names)}. That rests on {rows}."
    )
    if not kept or population is None:
        return
    yield from (element("p", _in_words(one, response), "finding") for one in kept[:_MOST_DESCRIBED])
    table = pd.DataFrame([_row_of(one, taus) for one in kept], [named(one.column) for one in kept])
    yield html_table(table.fillna("–"), f"Change in {response}, with a 95% interval")
    others = (
        "as they are, and is averaged over the rows" if population.is_whole else "at typical values"
    )
    yield element(
        "p",
        f"Each change leaves the other variables {others}. A measurement is compared within the middle "
        f"80% of its values. A level with fewer than {FEW_ROWS} rows is compared only if there is no "
        "other. A dash means that no effect was found at that quantile. The intervals do not allow for the "
        "search, and an association need not be a cause.",
        "hint",
    )
    figure = plot_influences(kept[:_MOST_DRAWN], taus, response)
    yield html_figure(figure, "The change in each quantile along each variable")
    if len(kept) > _MOST_DRAWN:
        yield element("p", f"Only the {_MOST_DRAWN} strongest variables are drawn.", "hint")


def _row_of(one: Influence, taus: Sequence[float]) -> dict[str, str | None]:
    cells: dict[str, str | None] = dict.fromkeys(map(quantile_name, taus))
    for own in one.contrast.itertuples():
        band = f"\n({rounded(own.lower)} to {rounded(own.upper)})" * bool(np.isfinite(own.se))
        cells[quantile_name(own.tau)] = f"{'+' * (own.estimate > 0)}{rounded(own.estimate)}{band}"
    return {"going from": f"{_level(one, 0)} to {_level(one, 1)}", **cells}


def _level(one: Influence, end: int) -> str:
    value = one.ends[end]
    count = np.nan if one.rows is None else one.rows.loc[[value]].iloc[0]
    return shown(value) + (f" ({counted(count, 'row')})" if np.isfinite(count) else "")


def _in_words(one: Influence, response: str) -> str:
    """At the τ nearest the median, and then at the outer ones."""
    changes = one.contrast.set_index("tau")["estimate"]
    tau = min(changes.index, key=lambda tau: abs(tau - 0.5))
    way, (first, last) = "raises" if changes[tau] > 0 else "lowers", map(shown, one.ends)
    said = (
        f"{named(one.column)}: going from {first} to {last} {way} the {quantile_name(tau)} of {response} "
        f"by {rounded(abs(changes[tau]))}."
    )
    if outer := [t for t in dict.fromkeys(changes.index[[0, -1]]) if t != tau]:
        others = [
            f"{'+' * bool(changes[t] > 0)}{rounded(changes[t])} at the {quantile_name(t)}"
            for t in outer
        ]
        said += f" The change is {listed(others)}."
    if one.rows is not None and (fewest := one.rows.loc[list(one.ends)].min()) < FEW_ROWS:
        said += f" That rests on only {counted(fewest, 'row')}."
    return said + " The curve turns, so the direction is not the same everywhere." * one.turns


def _heading(found: Sequence[Selected]) -> str:
    outcome, model, _ = found[0]
    return f"{outcome.method}: {counted(len(outcome.table), 'candidate')}, {model.nobs:.12g} rows."


def _table(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_index("term").dropna(axis=1, how="all").round({"evidence": 1, "frequency": 2})


def _notes(found: Sequence[Selected]) -> list[str]:
    model = found[0][1]
    dropped = [f"{counted(model.dropped, 'row')} dropped for missing values."] * bool(model.dropped)
    warnings = (f"Warning: {m}" for _, _, e in found for m in e.warnings)
    return [*map(named, model.design.response.notes()), *remarks(found), *dropped, *warnings]


def _details(
    found: Sequence[Selected], observed: Sequence[Observed | None], are_drawn: bool
) -> Iterator[str]:
    """For the statistician. If the variables have been drawn, only interactions remain to be."""
    stays, response = by_tau(found, "selected"), found[0][1].design.response.label
    yield element("h2", "How the terms were chosen")
    yield element("p", _heading(found), "hint")
    if always := list(map(named, stays.index[stays.all(axis=1)])):
        where = "at every quantile" if len(found) > 1 else f"at τ = {found[0][2].tau:g}"
        yield element("p", f"Selected {where}: {listed(always)}.", "finding")
    yield from (element("p", finding, "finding") for finding in findings(found))
    yield from (element("p", note, "warning") for note in _notes(found))
    figure = plot_importance(by_tau(found, "importance"), stays, response)
    yield html_figure(figure, "The importance of each term at each τ; a dash means not selected")
    columns = _table(found[0][0].table).columns
    yield element("p", " ".join(text for column, text in _KEY.items() if column in columns), "hint")
    for (outcome, model, estimate), rows in zip(found, observed, strict=True):
        table = _table(outcome.table)
        stay = list(table.index[table["selected"].astype(bool)])
        yield element("h2", f"τ = {estimate.tau:g}")
        yield element("pre", outcome.formula)
        if stay:
            yield html_table(table.loc[stay])
            drawn = panels(zoomed(model.design, rows), [estimate], None, BandOptions())
            if drawn := [p for p in drawn if len(p.numeric + p.factors) > 1 or not are_drawn]:
                yield effects_figure(model.design, [estimate], rows, drawn)
        if left := len(table) - len(stay):
            heading = "The term left out" if left == 1 else f"The {left} terms left out"
            yield folded(heading, [html_table(table.drop(stay))])
        search = plot_search(outcome.path, outcome.tuning, stay, outcome.parameters, estimate.tau)
        yield folded("Path and tuning curves", [html_figure(search, "The path and tuning curves")])
