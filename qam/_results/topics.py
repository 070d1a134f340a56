"""Terms, gathered into what a sentence can speak of, and ranked by how far they move the rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qam._results.contributions import term_values
from qam._results.model import Estimate
from qam._results.observed import Observed
from qam._results.panels import Panel
from qam._terms.design import Design
from qam._terms.term import Term

_SIZED_ROWS = 5000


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
        columns = set() if _is_deviation(term) else set(design.schema.columns_of(term.variables))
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


def _is_deviation(term: Term) -> bool:
    """Such a term averages zero over each of its covariates, so main effects keep their meaning."""
    return term.kind == "random" or term.source.startswith("ti(")
