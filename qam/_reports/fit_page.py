"""The HTML report of a fit, at one level or several."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from qam._errors import QAMError
from qam._plots.canvas import off_screen
from qam._plots.diagnostics import plot_centiles, plot_shares
from qam._plots.effects import plot_effects
from qam._plots.fan import plot_fan
from qam._reports.fit_summary import fit_summary, fits_summary
from qam._reports.page import element, folded, html_figure, html_table, page
from qam._results.checks import run_checks
from qam._results.fan import fan
from qam._results.model import Estimate, Model
from qam._results.observed import Observed
from qam._results.panels import hidden_ranges, panels
from qam._results.scoring import centiles_of

_MOST_CHECK_PLOTS = 5
_MOST_PANELS, _MOST_CHECKED = 24, 12  # a person reads no more, and each takes a tenth of a second


def fit_page(
    model: Model, estimates: Sequence[Estimate], observed: Observed | None, advice: Sequence[str]
) -> str:
    with off_screen():
        return page(
            f"Quantiles of {model.design.response}", _body(model, estimates, observed, advice)
        )


def _body(
    model: Model, estimates: Sequence[Estimate], observed: Observed | None, advice: Sequence[str]
) -> Iterator[str]:
    design = model.design
    yield element("pre", model.formula)
    yield from (element("p", message, "warning") for e in estimates for message in e.warnings)
    yield from (element("p", message, "warning") for message in advice)
    try:
        curves, rows = fan(design, estimates, observed, None)
    except QAMError:
        pass  # there is no covariate to draw along, or no rows to draw it with
    else:
        figure = plot_fan(
            curves,
            rows,
            design.response,
            held=len(design.covariates) > 1,
            hidden=hidden_ranges(design, estimates, curves.index.name),
        )
        yield html_figure(figure, "The fitted quantiles over the data")
    yield element("h2", "Effects")
    does = f"adds to the quantile of {design.modelled}"
    if design.response_scale.transform == "log":
        does = "multiplies the quantile by"
    yield element("p", f"What each term {does}, with 95% pointwise bands.", "hint")
    yield effects_figure(model, estimates, observed)
    yield element("h2", "Summary")
    if len(estimates) == 1:
        yield fit_summary(model, estimates[0]).body()
    else:
        yield fits_summary(model, estimates).body()
        yield from (
            folded(f"Details at τ = {e.tau:g}", [fit_summary(model, e).body()]) for e in estimates
        )
    if observed is not None:
        yield from _checks(model, estimates, observed)


def effects_figure(model: Model, estimates: Sequence[Estimate], observed: Observed | None) -> str:
    design = model.design
    rows = None if observed is None else observed.table(design)
    drawn = panels(design, estimates, None)
    sizes = [np.nan_to_num(panel.table["estimate"].std()) for panel in drawn]
    largest = set(np.argsort(sizes, kind="stable")[-_MOST_PANELS:])
    figure = plot_effects(
        [drawn[j] for j in sorted(largest)], rows, design, [e.tau for e in estimates]
    )
    html = html_figure(figure, "The effect of each term")
    if rest := [panel.title for j, panel in enumerate(drawn) if j not in largest]:
        html += element("p", f"Only the {_MOST_PANELS} largest effects are drawn.", "hint")
        html += folded(f"The other {len(rest)}", [element("p", "; ".join(rest))])
    return html


def _worst_variables(shares: pd.DataFrame) -> pd.DataFrame:
    """The overall share, and the covariates with the most bins outside their limits."""
    passed = shares[1:].groupby("variable", sort=False)["ok"].mean().sort_values(kind="stable")
    return shares[
        shares["variable"].isin([shares["variable"].iloc[0], *passed.index[:_MOST_CHECKED]])
    ]


def _checks(model: Model, estimates: Sequence[Estimate], observed: Observed) -> Iterator[str]:
    yield element("h2", "Check")
    yield element(
        "p",
        "A share τ of the rows should lie below the fit, overall and along each covariate. "
        "Chance puts up to 1 bin in 20 outside its limits.",
        "hint",
    )
    if (centiles := centiles_of(model, estimates, observed)) is not None:
        yield html_figure(plot_centiles(centiles), "The histogram of the rows' centiles")
    for estimate in estimates:
        table, _, advice = run_checks(model, estimate, observed, 0.95)
        yield from (element("p", message, "warning") for message in advice)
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
