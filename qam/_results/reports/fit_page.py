"""The HTML report of a fit, at one level or several."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from qam._errors import QAMError
from qam._results.centile_chart import chart_of
from qam._results.checks import run_checks
from qam._results.effects import BandOptions
from qam._results.labels import named
from qam._results.model import Estimate, Model
from qam._results.observed import Observed
from qam._results.panels import Panel, panels, zoomed
from qam._results.plots.canvas import off_screen
from qam._results.plots.centiles import plot_chart
from qam._results.plots.effects import plot_panels
from qam._results.plots.fits import plot_centiles, plot_shares
from qam._results.reports.fit_summary import fit_summary, fits_summary
from qam._results.reports.in_words import failed_checks, nearest, topics, values_of, what_was_found
from qam._results.reports.page import element, folded, html_figure, html_table, page
from qam._results.scoring import centiles_of
from qam._terms.design import Design

_MOST_CHECK_PLOTS = 5
_MOST_PANELS, _MOST_CHECKED = 24, 12  # a person reads no more, and each takes a tenth of a second


def fit_page(
    model: Model,
    estimates: Sequence[Estimate],
    observed: Observed | None,
    advice: Sequence[str],
    title: str | None,
) -> str:
    title = f"Quantiles of {named(model.design.response.title)}" if title is None else str(title)
    with off_screen():
        return page(title, _body(model, estimates, observed, advice))


def _body(
    model: Model, estimates: Sequence[Estimate], observed: Observed | None, advice: Sequence[str]
) -> Iterator[str]:
    design = model.design
    drawn = panels(zoomed(design, observed), estimates, None, BandOptions())
    checks = {e.tau: run_checks(model, e, observed, 0.95) for e in estimates if observed}
    shares = {tau: table for tau, (table, _, _) in checks.items()}
    failures = [*(m for e in estimates for m in e.warnings), *advice, *failed_checks(shares)]
    failures += next(filter(None, (on_bases for _, _, on_bases in checks.values())), [])
    values = values_of(design, nearest(estimates, 0.5), observed, drawn)
    found = what_was_found(model, estimates, topics(design, drawn, values, observed is not None))
    yield element("p", found[0])
    yield from (element("p", message, "warning") for message in dict.fromkeys(failures))
    yield from (element("p", sentence, "finding") for sentence in found[1:])
    yield element("pre", model.formula)
    with suppress(QAMError):  # there is no covariate to draw along, or no rows to draw it with
        figure = plot_chart(chart_of(model, estimates, observed))
        yield html_figure(figure, "The fitted quantiles over the data")
    yield element("h2", "Effects")
    does = f"adds to the quantile of {named(design.response.label)}"
    if design.response.transform.name == "log":
        does = "multiplies the quantile by"
    yield element("p", f"What each term {does}. Shading and bars are 95% pointwise bands.", "hint")
    yield effects_figure(design, estimates, observed, drawn)
    yield element("h2", "Summary")
    yield (
        fits_summary(model, estimates) if len(estimates) > 1 else fit_summary(model, *estimates)
    ).body()
    for e in estimates if len(estimates) > 1 else ():
        yield folded(f"Details at τ = {e.tau:g}", [fit_summary(model, e).body()])
    if observed is not None:
        yield from _checks(model, estimates, observed, shares)


def effects_figure(
    design: Design,
    estimates: Sequence[Estimate],
    observed: Observed | None,
    drawn: list[Panel] | None = None,
) -> str:
    drawn = drawn or panels(zoomed(design, observed), estimates, None, BandOptions())
    largest = [panel.label for panel in drawn]
    if len(drawn) > _MOST_PANELS:
        values = values_of(design, nearest(estimates, 0.5), observed, drawn)
        largest = sorted(largest, key=lambda label: values[label].std())[-_MOST_PANELS:]
    shown = [_simplified(panel, estimates) for panel in drawn if panel.label in largest]
    figure = plot_panels(design, estimates, observed, shown)
    html = html_figure(figure, "The effect of each term")
    if rest := [panel.title for panel in drawn if panel.label not in largest]:
        html += element("p", f"Only the {_MOST_PANELS} largest effects are drawn.", "hint")
        html += folded(f"The other {len(rest)}", [element("p", "; ".join(rest))])
    return html


def _simplified(panel: Panel, estimates: Sequence[Estimate]) -> Panel:
    """A surface, or a sheaf of curves, would take a picture for each τ. It is drawn at the middle one."""
    is_sheaf = panel.is_interaction and panel.table[panel.factors].nunique().prod() > 3
    if len(estimates) == 1 or not (len(panel.numeric) > 1 or is_sheaf):
        return panel
    tau = nearest(estimates, 0.5).tau
    table = panel.table[panel.table["tau"] == tau]
    return replace(panel, title=f"{panel.title}, τ = {tau:g}", table=table)


def _worst_variables(shares: pd.DataFrame) -> pd.DataFrame:
    """The overall share, and the covariates with the most bins outside their limits."""
    passed = shares[1:].groupby("variable", sort=False)["ok"].mean().sort_values(kind="stable")
    return shares[shares["variable"].isin(["(all)", *passed.index[:_MOST_CHECKED]])]


def _checks(
    model: Model,
    estimates: Sequence[Estimate],
    observed: Observed,
    shares: dict[float, pd.DataFrame],
) -> Iterator[str]:
    yield element("h2", "Check")
    hint = "A share τ of the rows should lie below the fit, overall and along each covariate."
    yield element("p", f"{hint} Chance puts up to 1 bin in 20 outside its limits.", "hint")
    if (centiles := centiles_of(model, estimates, observed)) is not None:
        yield html_figure(plot_centiles(centiles), "The histogram of the rows' centiles")
    for estimate in estimates:
        table = shares[estimate.tau]
        verdict = (
            f"τ = {estimate.tau:g}: {table['below'].iloc[0]:.1%} of rows below the fit; "
            f"{(~table['ok']).sum()} of {len(table)} bins outside their limits"
        )
        if len(worst := _worst_variables(table)) < len(table):
            table, verdict = worst, f"{verdict}; the worst {_MOST_CHECKED} covariates are shown"
        if len(estimates) <= _MOST_CHECK_PLOTS:
            yield folded(verdict, [html_figure(plot_shares(table, estimate.tau), verdict)])
        else:
            yield folded(verdict, [html_table(table.set_index("variable"))])
