"""What a fit found, and which checks it failed, in sentences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from qam._results.contributions import term_values, values_on
from qam._results.differences import between_taus
from qam._results.effects import BandOptions, axes_of, decode, find_term, grid
from qam._results.labels import named
from qam._results.model import Estimate, Model
from qam._results.observed import Observed
from qam._results.panels import Panel
from qam._results.reports.fit_summary import on_remainder
from qam._terms.design import Design
from qam._text import counted, listed, rounded, shown

_SIZED_ROWS = 5000
_MOST_DESCRIBED, _MOST_LISTED = 5, 8
_CLEAR = 0.05  # a term's p-value
_FAILED = 0.01  # the chance that a sound fit fails any of its checks
# A curve just rises if its ends span this share of its height, and it never falls back by this much.
_END_TO_END, _SETBACK = 0.9, 0.33


class Topic(NamedTuple):
    """One term; or several in the same columns, as in g * x, which mean nothing apart."""

    panels: list[Panel]
    size: float  # the standard deviation of their sum
    span: float  # its range; NaN if that is unknown

    @property
    def labels(self) -> list[str]:
        return [panel.label for panel in self.panels]


def values_of(
    design: Design, estimate: Estimate, observed: Observed | None, panels: Sequence[Panel]
) -> dict[str, np.ndarray]:
    """Of each term: on the rows if there are any, as a grid has empty corners."""
    if observed is not None:
        return term_values(design, estimate.params, observed.thinned(_SIZED_ROWS).rows)
    return {p.label: p.table["estimate"][p.table["tau"] == estimate.tau].to_numpy() for p in panels}


def topics(
    design: Design, panels: Sequence[Panel], values: Mapping[str, np.ndarray], on_rows: bool
) -> list[Topic]:
    """The largest first."""
    terms, found = {term.label: term for term in design.terms}, []
    groups: list[tuple[set[str], list[int]]] = []
    for j, term in enumerate(terms[panel.label] for panel in panels):
        columns = set() if term.is_deviation else set(design.schema.columns_of(term.variables))
        joined = [group for group in groups if group[0] & columns]
        groups = [group for group in groups if group not in joined]
        members = sorted([j, *(i for _, others in joined for i in others)])
        groups.append((columns.union(*(theirs for theirs, _ in joined)), members))
    for _, members in groups:
        own, parts = [panels[j] for j in members], [values[panels[j].label] for j in members]
        if on_rows or len(own) == 1:
            total = np.sum(parts, axis=0)
            found.append(Topic(own, float(total.std()), float(np.ptp(total))))
        else:
            found.append(Topic(own, float(min(part.std() for part in parts)), np.nan))
    return sorted(found, key=lambda topic: -topic.size)


def what_was_found(
    model: Model, estimates: Sequence[Estimate], topics: Sequence[Topic]
) -> list[str]:
    """At the level nearest the median. `topics` come largest first."""
    design, middle = model.design, nearest(estimates, 0.5)
    subject = "the median" if middle.tau == 0.5 else f"the {middle.tau:g} quantile"
    constant = _in_place_of_intercept(design)
    tested = [topic for topic in topics if constant not in topic.labels]
    clear = [topic for topic in tested if _pvalue(design, middle, topic.labels) < _CLEAR]
    unclear = [topic for topic in tested if not any(topic is other for other in clear)]
    said = [_overall(model, estimates), *on_remainder(model, estimates)]
    said += [_effect(design, middle, topic, subject) for topic in clear[:_MOST_DESCRIBED]]
    lists = {
        "Smaller but clear effects": clear[_MOST_DESCRIBED:],
        f"No clear effect on {subject}": unclear,
        "Not judged, since with no intercept they also set the overall height": [
            topic for topic in topics if constant in topic.labels
        ],
    }
    said += [f"{words}: {_some(_labels(some))}." for words, some in lists.items() if some]
    if len(estimates) > 1 and tested:
        said.append(_across_levels(model, estimates, tested[: 3 * _MOST_LISTED]))
    return said


def nearest(estimates: Sequence[Estimate], tau: float) -> Estimate:
    return min(estimates, key=lambda estimate: abs(estimate.tau - tau))


def failed_checks(shares: dict[float, pd.DataFrame]) -> Iterator[str]:
    """From each τ's table of 95% limits: a covariate with more bins outside them than chance allows."""
    for tau, table in shares.items():
        overall, bins = table.iloc[0], table[1:].groupby("variable", sort=False)["ok"]
        reach = (overall["upper"] - overall["lower"]) / 2
        if abs(overall["below"] - tau) > 1.5 * reach and not overall["ok"]:
            yield f"Check failed: {overall['below']:.1%} of the rows lie below the fit at τ = {tau:g}."
        chances = bdtrc(bins.size() - bins.sum() - 1, bins.size(), 0.05)
        if failed := list(chances.index[chances < _FAILED / len(shares) / max(len(chances), 1)]):
            yield (
                f"Check failed at τ = {tau:g}: along {_some(failed)}, the share of rows below the fit "
                "strays further than chance explains. A larger k, a transform or an interaction may help."
            )


def _overall(model: Model, estimates: Sequence[Estimate]) -> str:
    taus = [f"{estimate.tau:g}" for estimate in estimates]
    levels = listed(taus) if len(taus) < 6 else f"{taus[0]} to {taus[-1]}"
    name = named(model.design.response.title)
    said = f"{name} was fitted at τ = {levels}, on {counted(model.nobs, 'row')}."
    if not np.isfinite(shares := [estimate.prsquared for estimate in estimates]).all():
        return said
    ends = " to ".join(dict.fromkeys(f"{max(end(shares), 0):.0%}" for end in (min, max)))
    return (
        f"{said} On those rows, the model removes {ends} of the check loss that a constant leaves."
    )


def _in_place_of_intercept(design: Design) -> str | None:
    """The factor, if any, whose test is of its levels against zero and not against each other."""
    if any(term.kind == "intercept" for term in design.terms):
        return None
    plain = (term for term in design.terms if term.kind == "parametric")
    return next((term.label for term in plain if not axes_of(design, term)[0]), None)


def _pvalue(design: Design, estimate: Estimate, labels: Sequence[str]) -> float:
    """Of several terms or parts, the least, by Bonferroni's rule."""
    parts = {part for term in design.terms if term.label in labels for part in term.parts}
    own = [row[-1] for row in estimate.tests if row[0] in parts and np.isfinite(row[-1])]
    return min(own) * len(own) if own else np.nan


def _effect(design: Design, estimate: Estimate, topic: Topic, subject: str) -> str:
    panel, *others = topic.panels
    reach = f" by up to {_amount(design, topic.span)}" * bool(np.isfinite(topic.span))
    if others:
        return f"{_some(topic.labels)}: together they move {subject}{reach}."
    if panel.is_multiplied or panel.is_interaction:
        return f"{named(panel.label)}: this interaction moves {subject}{reach}."
    describe = _curve if panel.numeric else _levels
    return f"{named(panel.label)}: {subject} {describe(design, estimate, panel)}."


def _levels(design: Design, estimate: Estimate, panel: Panel) -> str:
    """Of all the levels, where a panel may draw only some."""
    term = design.terms[j := find_term(design, panel.label)]
    rows = grid(design, term, 2)
    values = values_on(term, estimate.params[design.slices[j]], rows)
    cells = pd.DataFrame({name: decode(design, name, x) for name, x in rows.values.items()})
    high, low = (
        cells.iloc[[values.argmax(), values.argmin()]]
        .astype(object)
        .map(shown)
        .agg(":".join, axis=1)
    )
    return f"is highest for {high} and lowest for {low}, by {_amount(design, np.ptp(values))}"


def _curve(design: Design, estimate: Estimate, panel: Panel) -> str:
    (name,), table = panel.numeric, panel.table[panel.table["tau"] == estimate.tau]
    x, values = table[name].tolist(), table["estimate"].to_numpy()
    first, last, top, bottom = (
        _shown(x[at], x[-1] - x[0]) for at in (0, -1, values.argmax(), values.argmin())
    )
    change = values[-1] - values[0]
    upward, height = np.sign(change) * values, np.ptp(values)
    setback = np.max(np.maximum.accumulate(upward) - upward)
    chance = min(2 * np.nan_to_num(table["se"].median()), height / 4)  # such a wiggle is no finding
    if abs(change) + chance >= _END_TO_END * height and setback - chance <= _SETBACK * height:
        way, size = "rises" if change > 0 else "falls", _amount(design, abs(change))
        return f"{way} by {size} as {named(name)} goes from {first} to {last}"
    return f"is highest near {named(name)} = {top} and lowest near {bottom}, by {_amount(design, height)}"


def _amount(design: Design, change: float) -> str:
    if design.response.transform.name == "log":
        return f"a factor of {rounded(np.exp(min(change, 700)))}"
    label = design.response.label
    return rounded(change) + f" in {named(label)}" * (label != design.response.title)


def _across_levels(model: Model, estimates: Sequence[Estimate], topics: Sequence[Topic]) -> str:
    """Between the levels nearest 0.1 and 0.9, or else the outer two, by simultaneous bands."""
    low, high = nearest(estimates, 0.1), nearest(estimates, 0.9)
    low, high = (estimates[0], estimates[-1]) if low is high else (low, high)
    differs, panels = [], [panel for topic in topics for panel in topic.panels]
    for panel in panels:
        options = BandOptions(1 - _CLEAR / len(panels), True, points=12 if panel.numeric else None)
        table = between_taus(model, high, low, panel.label, None, options)
        if ((table["lower"] > 0) | (table["upper"] < 0)).any():
            differs.append(panel.label)
    levels = f"τ = {low.tau:g} and τ = {high.tau:g}"
    if not differs:
        return f"No effect clearly differs between {levels}."
    return f"Effects that differ between {levels}, and so change the spread: {_some(differs)}."


def _labels(topics: Sequence[Topic]) -> list[str]:
    return [label for topic in topics for label in topic.labels]


def _some(labels: Sequence[str]) -> str:
    labels, more = list(map(named, labels)), len(labels) - _MOST_LISTED
    return listed([*labels[:_MOST_LISTED], f"{more} more"] if more > 1 else labels)


def _shown(value: Any, span: Any) -> str:
    """To about a hundredth of the covariate's span."""
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        units = (unit for unit in ("D", "h", "min") if span > 50 * pd.Timedelta(1, unit))
        clock = value.tz_localize(None) if isinstance(value, pd.Timestamp) else value
        return str(clock.round(next(units, "s"))).removesuffix(" 00:00:00")
    digits = 3 + int(np.log10(np.clip(abs(value) / (span or 1), 1, 1e9)))
    text = rounded(value, max(digits, 4) if 1000 <= abs(value) < 10_000 else digits)
    return text.replace(",", "") if abs(value) < 10_000 else text  # it may be a year
