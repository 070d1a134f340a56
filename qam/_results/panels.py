"""The tables behind a plot of effects, one per term."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qam._design.design import Design
from qam._design.term import Term
from qam._results.effects import axes_of, column_name, effect, find_term
from qam._results.model import Estimate


@dataclass(frozen=True)
class Panel:
    """`table` is the term's effect, with a column `tau`; `numeric` and `factors` name its others."""

    title: str
    table: pd.DataFrame
    numeric: list[str]
    factors: list[str]


def panels(
    design: Design,
    estimates: Sequence[Estimate],
    terms: str | Sequence[str] | None,
    confidence: float = 0.95,
    simultaneous: bool = False,
) -> list[Panel]:
    if terms is None:
        chosen = [j for j, term in enumerate(design.terms) if _has_picture(term)]
        chosen.sort(key=lambda j: design.terms[j].kind == "parametric")
    else:
        chosen = [find_term(design, name) for name in (np.atleast_1d(terms).tolist())]
    made = []
    for j in chosen:
        term = design.terms[j]
        numeric, factors = (
            [column_name(name) for name in names] for names in axes_of(design, term)
        )
        table = effects_by_tau(
            design, estimates, term.label, confidence=confidence, simultaneous=simultaneous
        )
        title = term.label
        edf = estimates[0].edf[design.slices[j]].sum()
        if term.kind != "parametric" and len(estimates) == 1 and np.isfinite(edf):
            title += f", edf {max(edf, 0):.1f}"
        made.append(Panel(title, table, numeric, factors))
    return made


def _has_picture(term: Term) -> bool:
    return bool(term.columns and term.variables) and not term.is_far_off


def effects_by_tau(
    design: Design, estimates: Sequence[Estimate], term: str, **options: object
) -> pd.DataFrame:
    tables = [effect(design, estimate, term, **options) for estimate in estimates]  # type: ignore[arg-type]
    for table, estimate in zip(tables, estimates, strict=True):
        table.insert(0, "tau", estimate.tau)
    return pd.concat(tables, ignore_index=options.get("data") is None)
